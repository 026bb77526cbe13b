import jax
import pytest

from experiments.__main__ import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a subcommand on two devices, and returns its status and output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax, "local_devices", lambda **_: jax.devices()[:2])
    monkeypatch.setattr(jax, "local_device_count", lambda: 2)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
