"""`expgrad demo` shows what it claims to."""

import re

from expgrad_jax import demo
from expgrad_jax.learner.command._main import run
from tests.support import exhaustive

ROW = re.compile(r"^(.*?) +(0\.\d+) +([\d.]+)% +([\d,]+)$", re.MULTILINE)


@exhaustive
def test_all_learn_the_digits_and_only_a_prox_gives_zeros(
    standard_promotion, tmp_path, capsys
):
    assert run(["demo", "--out", str(tmp_path / "plot.png")]) == 0
    rows = {
        name: (float(objective), float(accuracy), int(count.replace(",", "")))
        for name, objective, accuracy, count in ROW.findall(capsys.readouterr().out)
    }
    assert list(rows) == list(demo.chains())
    assert all(accuracy > 96 for _, accuracy, _ in rows.values())
    assert rows["proximal around Adam"][0] < rows["Adam, l1 in the loss"][0]
    assert 2 * rows["exp_ftrl"][2] < rows["Adam, l1 in the loss"][2]
    assert 5 * rows["proximal around Adam"][2] < rows["Adam, l1 in the loss"][2]


def test_the_plot_replaces_only_an_earlier_plot_of_the_demo(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "run", demo.Figure)
    ours, other = tmp_path / "ours.png", tmp_path / "other.png"
    demo.Figure().savefig(other)
    before = other.read_bytes()
    assert [run(["demo", "--out", str(path)]) for path in (ours, ours, other)] == [
        0,
        0,
        1,
    ]
    assert ours.read_bytes().startswith(b"\x89PNG")
    assert other.read_bytes() == before
