"""Everything compiles with the real TPU compiler, where that is installed."""

import importlib.util
import json
import subprocess
import sys

import pytest

from tests.support import NAMED, ROOT


@pytest.mark.parametrize("chips", ["1", "4"])
@pytest.mark.skipif(not importlib.util.find_spec("libtpu"), reason="needs libtpu")
def test_scratch_is_one_copy_but_three_for_proximal_in_a_ball_and_more_if_spectral(
    tmp_path, chips
):
    command = ["-m", "experiments", "tpu", "--out", tmp_path, "--chips", chips]
    subprocess.run([sys.executable, *command], cwd=ROOT, check=True)
    results = json.loads((tmp_path / f"tpu-{chips}.json").read_text())["results"]
    rows = {row["program"]: row for row in results}
    assert {name.split(",")[0] for name in rows} >= {*NAMED, "lazy_ada_exp"}
    assert rows["minimize, float64"]["cycles"] > 0
    assert 1 < rows["sparsify, 2:4"]["over_adam"] <= 4
    assert 1 < rows["proximal, l1"]["over_adam"] <= 2
    assert 1 < rows["ada_exp, l1"]["over_adam"] <= 2.5
    # The tenth is for norms and counts.
    large = [name for name, row in rows.items() if row.get("copies", 0) > 1.1]
    # With a constraint, `proximal` keeps the old point until it has judged the new one.
    guarded = ["proximal, ℓ1 ball", "proximal, ℓ2 ball for each row"]
    assert [name for name in large if name not in guarded] == ["exp_md, spectral"]
    assert all(rows[name]["copies"] < 3.1 for name in guarded)
