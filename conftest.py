"""Settings for the tests and the doctests."""

import collections
import gc
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
import pytest

import expgrad_jax as eg

jax.config.update("jax_num_cpu_devices", 8)
# The tests spend their time tracing, which source locations and collections slow down.
jax.config.update("jax_traceback_in_locations_limit", 0)
# The tests use the newest names for these.
if not hasattr(jax, "enable_x64"):
    from jax.experimental import enable_x64

    jax.enable_x64 = enable_x64
if not hasattr(jax, "set_mesh"):
    jax.set_mesh, jax.P = jax.sharding.use_mesh, jax.sharding.PartitionSpec
gc.set_threshold(50_000)
CASES = 1  # Of each test in a plain run. Nearly every case is a compilation.
FINISHED = itertools.count(1)


def pytest_addoption(parser: pytest.Parser) -> None:
    """Adds ``--exhaustive``."""
    parser.addoption("--exhaustive", action="store_true", help="Run every case.")


def pytest_collection_modifyitems(config: pytest.Config, items: list[Any]) -> None:
    """Keeps a few evenly spaced cases of each test, unless all are asked for."""
    if config.getoption("--exhaustive"):
        return
    by_test = collections.defaultdict(list)
    for item in items:
        if not item.get_closest_marker("exhaustive"):
            by_test[item.nodeid.partition("[")[0]].append(item)
    kept = []
    for cases in by_test.values():
        mark = cases[0].get_closest_marker("cases")
        kept += cases[:: math.ceil(len(cases) / (mark.args[0] if mark else CASES))]
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


@pytest.fixture(autouse=True)
def strict_promotion(request: pytest.FixtureRequest) -> Iterator[None]:
    """Forbids implicit dtype and rank promotion in the library's tests."""
    if request.path.parent.name != "library":
        yield
        return
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True)
def doctest_names(doctest_namespace: dict[str, Any]) -> None:
    """Gives the docstring examples their usual imports."""
    doctest_namespace.update(eg=eg, jax=jax, jnp=jnp, optax=optax)


@pytest.fixture
def x64() -> Iterator[None]:
    """Enables float64."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def release_executables() -> Iterator[None]:
    """Keeps thousands of compiled programs from exhausting the memory maps."""
    yield
    if next(FINISHED) % 250 == 0:
        jax.clear_caches()
