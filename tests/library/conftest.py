"""Fixtures for the tests of the library."""

import pytest

from tests.commands import Command


@pytest.fixture
def expgrad(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)
