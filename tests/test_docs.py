"""Every example in the README and the manual runs."""

import os
import re
import runpy
import socket
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from tests.support import ROOT, choose, exhaustive

EXAMPLES = ROOT / "docs" / "examples"
PYTHON_BLOCK = re.compile(r"^ *```py(?:thon)?\n(.*?)```", re.DOTALL | re.MULTILINE)
BLOCKS = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := PYTHON_BLOCK.findall(page.read_text("utf-8")))
}
# The filters that pyproject.toml gives to pytest.
STRICT_WARNINGS = """import warnings
warnings.simplefilter("error")
warnings.filterwarnings("ignore", category=DeprecationWarning, module="orbax.*")
"""


@pytest.mark.parametrize("page", choose(BLOCKS, "README.md"))
def test_a_page_prints_what_its_comments_say(page, tmp_path):
    # Each page has its own process, so it can change JAX's settings. The eight devices
    # give the sharding examples something to do.
    program = "\n".join(map(textwrap.dedent, BLOCKS[page]))
    (tmp_path / "page.py").write_text(STRICT_WARNINGS + program, "utf-8")
    output = subprocess.check_output(
        [sys.executable, "-X", "utf8", "page.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT), "JAX_NUM_CPU_DEVICES": "8"},
        encoding="utf-8",
    )
    promised = re.findall(r"^print\(.*\)  # (.*)$", program, re.MULTILINE)
    assert promised
    assert output.splitlines() == promised


@exhaustive
def test_a_network_trains_to_sparsity(capsys):
    runpy.run_path(str(EXAMPLES / "sparse_network.py"))
    rows = re.findall(r"`(.*)` \| (.*)% \| (.*)%", capsys.readouterr().out)
    accuracy, zeros = {name: row for name, *row in rows}["exp_ftrl(l1=1e-3, beta=0.1)"]
    assert float(accuracy) > 93
    assert float(zeros) > 80


def run_twice_at_once(example):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, EXAMPLES / example, address]
    processes = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        return [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


@exhaustive
def test_two_processes_learn_one_table_and_hold_half_each():
    command = [sys.executable, EXAMPLES / "sharded_table.py"]
    rows, norm = subprocess.check_output(command, text=True).split()
    assert float(norm) > 1
    for output in run_twice_at_once("sharded_table.py"):
        assert int(output.split()[-2]) == int(rows) // 2
        assert float(output.split()[-1]) == pytest.approx(float(norm), rel=1e-5)


@exhaustive
def test_two_processes_fit_one_lasso():
    outputs = run_twice_at_once("two_processes.py")
    rows = np.random.default_rng(0).normal(size=(100, 400))
    targets = 2 * rows[:, 0] - rows[:, -1]
    w = Lasso(0.1, fit_intercept=False, tol=1e-10).fit(rows, targets).coef_
    optimum = np.mean((rows @ w - targets) ** 2) / 2 + 0.1 * np.abs(w).sum()
    for output in outputs:
        value, nonzeros = output.split()[-2:]
        assert float(value) == pytest.approx(optimum, rel=1e-5)
        assert int(nonzeros) == np.count_nonzero(w)
