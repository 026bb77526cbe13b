"""Settings for the tests and the doctests."""

import collections
import gc
import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import optax
import pytest

import expgrad_jax as eg

jax.config.update("jax_num_cpu_devices", 8)
# Tracing takes much of the tests' time, and recording source locations slows it down.
jax.config.update("jax_traceback_in_locations_limit", 0)
# The tests use the names of recent JAX versions, which JAX 0.6 lacks.
if not hasattr(jax, "enable_x64"):
    from jax.experimental import enable_x64

    jax.enable_x64 = enable_x64
if not hasattr(jax, "set_mesh"):
    jax.set_mesh, jax.P = jax.sharding.use_mesh, jax.sharding.PartitionSpec
gc.set_threshold(50_000)  # Frequent garbage collection also slows tracing down.
CASES = 1  # A plain run keeps this many cases of each test, as most cases compile.
LIBRARY_TESTS = Path(__file__).parent / "tests" / "library"
FINISHED = itertools.count(1)


def pytest_addoption(parser: pytest.Parser) -> None:
    """Adds ``--exhaustive``, and the option with which CI runs no case needlessly."""
    parser.addoption("--exhaustive", action="store_true", help="Run every case.")
    parser.addoption(
        "--skip-passed",
        type=Path,
        metavar="REPORT",
        help="Leave out the cases that passed in this --junitxml report.",
    )


def pytest_configure() -> None:
    """Gives each worker process one BLAS and one OpenMP thread.

    The workers already use every core, and further threads would spin while they wait.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_modifyitems(config: pytest.Config, items: list[Any]) -> None:
    """Chooses the cases to run."""
    kept = items if config.getoption("--exhaustive") else plain_cases(items)
    if report := config.getoption("--skip-passed"):
        passed = passed_cases(report)
        kept = [item for item in kept if item.nodeid not in passed]
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept
    for item in items:  # A report's own names for the cases are not node ids.
        item.user_properties.append(("nodeid", item.nodeid))


def plain_cases(items: list[Any]) -> list[Any]:
    """Returns a few evenly spaced cases of each test that is not marked exhaustive."""
    by_test = collections.defaultdict(list)
    for item in items:
        if not item.get_closest_marker("exhaustive"):
            by_test[item.nodeid.partition("[")[0]].append(item)
    kept = []
    for cases in by_test.values():
        mark = cases[0].get_closest_marker("cases")
        chosen = cases[:: math.ceil(len(cases) / (mark.args[0] if mark else CASES))]
        always = cases[0].get_closest_marker("always")
        for name in always.args if always else ():
            named = [case for case in cases if name in case_words(case)]
            chosen += [case for case in named[:1] if case not in chosen]
        kept += chosen
    return kept


def case_words(case: Any) -> list[str]:
    """Returns the parts of a case's id."""
    return case.name.partition("[")[2].removesuffix("]").split("-")


def passed_cases(report: Path) -> set[str]:
    """Returns the node ids of the cases that ran and passed. A skip is no pass."""
    return {
        node_id.attrib["value"]
        for case in ElementTree.parse(report).iter("testcase")
        if not {child.tag for child in case} & {"skipped", "failure", "error"}
        for node_id in case.iterfind("properties/property[@name='nodeid']")
    }


@pytest.fixture(autouse=True)
def strict_promotion(request: pytest.FixtureRequest) -> Iterator[None]:
    """Forbids implicit dtype and rank promotion in the library's tests."""
    if not request.path.is_relative_to(LIBRARY_TESTS):
        yield
        return
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True)
def doctest_names(doctest_namespace: dict[str, Any]) -> None:
    """Gives the docstring examples their usual imports."""
    doctest_namespace.update(eg=eg, jax=jax, jnp=jnp, optax=optax)


@pytest.fixture
def standard_promotion(strict_promotion: None) -> Iterator[None]:
    """Allows the implicit promotion on which Adam and its relatives rely."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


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
