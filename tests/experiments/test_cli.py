import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.__main__ import SUBCOMMANDS, main
from experiments.common import files
from experiments.common.devices import map_on_devices
from experiments.online import study
from experiments.online.streams import Stream, loss
from tests.support import exhaustive


@pytest.mark.parametrize("name", SUBCOMMANDS)
def test_help(run, name):
    status, out, _ = run(name, "--help")
    assert status == 0
    assert "--out" in out


def test_the_papers_studies_come_first_in_the_help(capsys):
    assert main(["--help"]) == 0
    _options, studies, *others = capsys.readouterr().out.split("\n\n")[2:]
    assert studies.startswith("The paper's studies:")
    assert {"logistic", "multitask", "cem"} <= set(studies.split())
    assert "bench" in " ".join(others).split()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("spars", "No such command"),
        ("sparse --step 3", "--steps"),
        ("sparse --steps 0", "--steps"),
        ("sparse --data missing.mat", "missing.mat does not exist"),
        ("explain missing.png", "missing.png does not exist"),
        ("logistic --rounds 70", "multiple of 50"),
        ("train --data .", "has no train images"),
    ],
)
def test_a_mistake_gets_one_line(run, arguments, cause):
    status, _, error = run(*arguments.split())
    assert status != 0
    assert cause in error
    assert error.count("\n") == 1


def test_regularisers_draws_its_figure(run, tmp_path):
    assert run("regularisers")[0] == 0
    assert (tmp_path / "results/regularisers.png").read_bytes().startswith(b"\x89PNG")


@exhaustive
def test_bench_reports_ratios(run, tmp_path):
    assert run("bench", "--quick")[0] == 0
    rows = json.loads((tmp_path / "results/bench-quick.json").read_text())["results"]
    memory = {row["case"]: row["ratio"] for row in rows if "memory" in row["peer"]}
    assert memory["exp_md, l1"] < memory["exp_ftrl, l1"]


@exhaustive
def test_an_online_study_resumes_without_repeating_a_trial(run, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "METHODS", ("exp_ftrl", "ada_md"))
    monkeypatch.setattr(study, "TUNED", ("ada_md",))

    def finals(trials):
        assert run("logistic", "--rounds", 100, "--trials", trials)[0] == 0
        report = json.loads((tmp_path / "results/logistic.json").read_text())
        assert report["format_version"] == 1
        return np.array(report["results"]["regret"]["exp_ftrl"]["final_by_trial"])

    first, calls, trial = finals(1), [], study.regret_by_block
    monkeypatch.setattr(
        study, "regret_by_block", lambda *a: calls.append(a) or trial(*a)
    )
    np.testing.assert_array_equal(finals(2)[:, :1], first)
    assert len(calls) == 1
    assert "other settings" in run("logistic", "--rounds", 50)[2]


@pytest.mark.parametrize("stream", [Stream((300,), 3), Stream((6, 20), 2)])
def test_a_streams_target_has_its_structure_and_minimises_the_loss(stream):
    target, norm = stream.target(jax.random.key(0))
    values = np.linalg.svdvals(target) if stream.spectral else np.abs(target)
    assert (values > 1e-4).sum() == stream.nonzeros
    np.testing.assert_allclose(values.sum(), norm, 1e-5)
    keys = jax.random.split(jax.random.key(1), 5000)
    examples = jax.vmap(stream.example, (0, None))(keys, target)
    assert np.argmin([loss(f * target, examples) for f in (0.5, 1, 2)]) == 1


def test_jobs_use_every_device():
    done = dict(map_on_devices(lambda _: jnp.ones(1).device.id, range(32)))
    assert set(done.values()) == {device.id for device in jax.local_devices()}


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "report.json"
    files.save_report(path, {}, [1])
    with pytest.raises(TypeError):
        files.save_report(path, {}, object())
    assert json.loads(path.read_text())["results"] == [1]
    assert list(tmp_path.iterdir()) == [path]


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", format_version=2)
    with pytest.raises(files.InputError, match="upgrade"):
        files.load_arrays(tmp_path / "new.npz", "weights")
