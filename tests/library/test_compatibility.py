"""Released names, signatures and saved states keep working.

The files in ``tests/data`` record what was released. Add to them, but change no entry.
"""

import inspect
import json
import subprocess
import sys

import jax
import numpy as np
import pytest

import expgrad_jax as eg
from tests.support import DATA, OPTIMIZERS, assert_close, bowl, offered, quick_jit, step

PARAMS = {"w": np.float32([[0.3, -0.2], [0.1, 0.4]]), "b": np.float32([0.1, 0])}


def default(parameter):
    required = parameter.default is parameter.empty
    return "required" if required else repr(parameter.default)


def public_api():
    """Maps each exported name to its parameters, as kind and default."""
    return {
        f"{module.__name__}.{name}": {
            p.name: f"{p.kind.name} = {default(p)}"
            for p in inspect.signature(getattr(module, name)).parameters.values()
        }
        for module in (eg, eg.explain, eg.kernels, eg.links)
        for name in module.__all__
        if callable(getattr(module, name))
    }


def test_the_exports_and_their_signatures_are_the_released_ones():
    released, current = json.loads((DATA / "api.json").read_text()), public_api()
    assert current.keys() == released.keys()
    for name, parameters in released.items():
        assert list(current[name].items()) == list(parameters.items()), name


def saved_optimizer(name):
    make = OPTIMIZERS[name]
    options = offered(make, l1={"w": 0.05, "b": 0.0}, l2=0.1, radius=2.0, lower=-0.3)
    optimizer = make(**options)
    return optimizer, quick_jit(lambda carry: step(optimizer, bowl, *carry))


def by_path(tree):
    return {jax.tree_util.keystr(p): x for p, x in jax.tree.leaves_with_path(tree)}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_saved_state_restores_and_continues(name):
    saved = json.loads((DATA / "states-v1.json").read_text())[name]
    optimizer, advance = saved_optimizer(name)
    layout = jax.eval_shape(lambda: (PARAMS, optimizer.init(PARAMS)))
    leaves = {path: np.array(*entry) for path, entry in saved["step 3"].items()}
    assert [(path, x.shape, x.dtype) for path, x in leaves.items()] == [
        (path, x.shape, x.dtype) for path, x in by_path(layout).items()
    ]
    carry = jax.tree.unflatten(jax.tree.structure(layout), leaves.values())
    for _ in range(3):
        carry = advance(carry)
    assert_close(carry[0], {k: np.array(v) for k, v in saved["step 6"].items()}, 1e-4)


def test_importing_changes_no_setting_and_loads_no_extra():
    program = """
import sys, jax, optax
settings, modules = dict(jax.config.values), set(sys.modules)
import expgrad_jax
assert jax.config.values == settings
new = {name.partition(".")[0] for name in set(sys.modules) - modules}
assert new - sys.stdlib_module_names == {"expgrad_jax"}, new
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=DATA.parents[1])
