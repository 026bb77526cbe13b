"""Released names, signatures and saved states keep working.

The files in ``tests/data`` record what was released. Add to them, but change no entry.
"""

import functools
import inspect
import json
import pickle
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import expgrad_jax as eg
from expgrad_jax import linear
from expgrad_jax.learner.command._main import expgrad
from tests.support import DATA, OPTIMIZERS, assert_close, bowl, offered, quick_jit, step

PARAMS = {"w": np.float32([[0.3, -0.2], [0.1, 0.4]]), "b": np.float32([0.1, 0])}
RELEASED = json.loads((DATA / "api.json").read_text())
FLAGS = json.loads((DATA / "flags.json").read_text())
SAVED = json.loads((DATA / "states-v1.json").read_text())


def default(parameter):
    required = parameter.default is parameter.empty
    return "required" if required else repr(parameter.default)


def describe(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: f"{p.kind.name} = {default(p)}" for p in parameters}


def exports():
    """Returns each exported callable, and the methods that our estimators define."""
    found = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (eg, eg.explain, eg.kernels, linear, eg.links, eg.penalties)
        for name in module.__all__
        if callable(getattr(module, name))
    }
    return found | {
        f"expgrad_jax.linear.{kind.__name__}.{name}": method
        for kind in (linear.Classifier, linear.Regressor)
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_") and method.__module__.startswith("expgrad_jax")
    }


def public_api():
    """Maps each exported name to its parameters, as kind and default."""
    return {name: describe(export) for name, export in exports().items()}


def flags():
    """Maps each subcommand's arguments and flags to the values that they take."""

    def takes(parameter):
        if getattr(parameter, "is_flag", False):
            return "nothing"
        return "values" if parameter.multiple or parameter.nargs < 0 else "a value"

    return {
        name: {
            spelling: takes(parameter)
            for parameter in command.params
            for spelling in (*parameter.opts, *parameter.secondary_opts)
        }
        for name, command in expgrad.commands.items()
    }


def breaks(released, current, is_tuple=False):
    """Whether a call, or an unpacking, that worked with ``released`` could fail."""
    # The default method may improve, as long as it solves the same problem.
    if current.get("method", "").endswith("'auto'"):
        current = current | {"method": released["method"]}
    kept = [(name, kind) for name, kind in current.items() if name in released]
    added = [kind for name, kind in current.items() if name not in released]
    by_position = [name for name, kind in released.items() if "POSITIONAL" in kind]
    return (
        kept != list(released.items())
        or list(current)[: len(by_position)] != by_position
        or any(kind.endswith("required") and "VAR" not in kind for kind in added)
        or (is_tuple and bool(added))
    )


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_has_only_gained_options(name):
    export = exports()[name]
    assert not breaks(RELEASED[name], describe(export), hasattr(export, "_fields"))


def test_the_command_has_the_flags_on_record():
    assert flags() == FLAGS, "Keep every released flag, and add new ones to flags.json."


def test_every_export_is_on_record():
    assert {name: set(options) for name, options in public_api().items()} == {
        name: set(options) for name, options in RELEASED.items()
    }, "Add the new names and options to api.json."


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, *, c=2, d=3, e=4: 0, False),
        (lambda a, b=1, e=4, *, c=2, d=3, **more: 0, False),
        (lambda a, e=4, b=1, *, c=2, d=3: 0, True),
        (lambda a, b=1, *, c=2, d=3, e: 0, True),
        (lambda a, b=1, *, d=3, c=2: 0, True),
        (lambda a, *, b=1, c=2, d=3: 0, True),
        (lambda a, b=0, *, c=2, d=3: 0, True),
        (lambda z, b=1, *, c=2, d=3: 0, True),
        (lambda a, b=1, *, c=2: 0, True),
    ],
)
def test_the_guard_accepts_additions_and_nothing_else(changed, broken):
    released = describe(lambda a, b=1, *, c=2, d=3: 0)
    assert breaks(released, describe(changed)) == broken
    assert breaks(released, describe(changed), is_tuple=True)


@pytest.mark.parametrize(
    "name",
    [
        "applications._minimize.MinimizeResult",
        "geometries._exponentiated.Entropic",
        "pruning._sparsify.SparsifyState",
        "regularisers.geometries._euclidean.Euclidean",
        "streams._dense.AdaExpState",
        "streams._lazy.LazyAdaExpState",
        "streams._options.Record",
        "streams._rule.Gain",
    ],
)
def test_a_pickle_finds_what_an_earlier_release_kept_in_another_folder(name):
    module, _, attribute = f"expgrad_jax.{name}".rpartition(".")
    found = pickle.loads(f"c{module}\n{attribute}\n.".encode())
    assert found.__module__ != module
    assert found is getattr(sys.modules[found.__module__], attribute)


def test_pickles_of_the_first_release_open():
    objects = pickle.loads((DATA / "objects-v1.pickle").read_bytes())
    assert isinstance(objects["result"], eg.MinimizeResult)
    assert objects["geometry"] == eg.kernels.Entropic(0.5)
    for name, state in objects["states"].items():
        optimizer, _ = saved_optimizer(name)
        upgraded = eg.upgrade_state(state, jax.eval_shape(optimizer.init, PARAMS))
        *kept, checksum = jax.tree.leaves(upgraded)
        np.testing.assert_equal(list(map(np.asarray, kept)), jax.tree.leaves(state))
        assert checksum == 0


def saved_optimizer(name):
    make = OPTIMIZERS[name]
    options = offered(make, l1={"w": 0.05, "b": 0.0}, l2=0.1, radius=2.0, lower=-0.3)
    optimizer = make(**options)
    return optimizer, quick_jit(lambda carry: step(optimizer, bowl, *carry))


def nested(entries):
    """Rebuilds the containers that paths such as ``[1][2].dual['w']`` name."""
    tree = {}
    for path, entry in entries.items():
        *parents, name = re.findall(r"\w+", path)
        node = functools.reduce(
            lambda node, key: node.setdefault(key, {}), parents, tree
        )
        node[name] = np.array(*entry)
    return tree


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_state_restores_and_continues(name):
    saved = SAVED[name]
    optimizer, advance = saved_optimizer(name)
    params, state = nested(saved["step 3"]).values()
    carry = params, eg.upgrade_state(state, jax.eval_shape(optimizer.init, PARAMS))
    for _ in range(3):
        carry = advance(carry)
    assert_close(carry[0], {k: np.array(v) for k, v in saved["step 6"].items()}, 1e-4)


def test_importing_changes_no_setting_and_loads_no_extra():
    program = """
import sys, jax, optax
finders = list(sys.meta_path)
settings, modules = dict(jax.config.values), set(sys.modules)
import expgrad_jax
assert jax.config.values == settings and sys.meta_path == finders
new = {name.partition(".")[0] for name in set(sys.modules) - modules}
assert new - sys.stdlib_module_names == {"expgrad_jax"}, new
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=DATA.parents[1])
