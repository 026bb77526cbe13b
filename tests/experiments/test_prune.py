import json

import numpy as np
import pytest

from experiments.pruning import magnitude, studies, training
from experiments.pruning.magnitude import Target
from tests.support import exhaustive


def test_the_baseline_drops_the_smallest_entries_channels_or_parts_of_a_run():
    w = np.array([[1.0, -8], [2, 0.1], [-3, 7], [4, 6]])

    def kept(target):
        return (w * magnitude.keep([w], target, 1.0)[0]).T.tolist()

    assert kept(Target(0.5)) == [[0, 0, 0, 4], [-8, 0, 7, 6]]
    assert kept(Target(0.5, channels=True)) == [[0, 0, 0, 0], [-8, 0.1, 7, 6]]
    assert kept(Target("2:4")) == [[0, 0, -3, 4], [-8, 0, 7, 0]]


@exhaustive
def test_prune_reaches_its_sparsities_and_resumes(run, tmp_path, monkeypatch):
    study = studies.mnist()._replace(targets=[Target(0.9)])
    monkeypatch.setattr(studies, "mnist", lambda: study)
    assert run("prune", "--steps", 100)[0] == 0
    monkeypatch.setattr(training.Trainer, "__call__", None)
    assert run("prune", "--steps", 100)[0] == 0
    report = json.loads((tmp_path / "results/prune-lenet-300-100.json").read_text())
    for by_target in report["results"].values():
        assert by_target["90%"][0]["zeros"] == pytest.approx(0.9, abs=1e-5)
        assert by_target["90%"][0]["accuracy"] > 0.6


@exhaustive
def test_another_network_meets_both_baselines(run, tmp_path, monkeypatch):
    study = studies.fine_tuning(validate=True)._replace(targets=[Target("2:4")])
    monkeypatch.setitem(studies.ON_DIGITS, "fine-tuning", lambda validate: study)
    assert run("prune", "--network", "fine-tuning", "--validate", "--steps", 40)[0] == 0
    path = tmp_path / "results/prune-fine-tuning-validation.json"
    results = json.loads(path.read_text())["results"]
    assert [by_target["2:4"][0]["zeros"] for by_target in results.values()] == [0.5] * 3
