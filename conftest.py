"""Settings for the tests and the doctests."""

import gc
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
LIBRARY_TESTS = Path(__file__).parent / "tests" / "library"
FINISHED = itertools.count(1)


def pytest_addoption(parser: pytest.Parser) -> None:
    """Adds ``--exhaustive``, which lifts the default ``-m "not exhaustive"``."""
    parser.addoption(
        "--exhaustive",
        action="store_const",
        dest="markexpr",
        const="",
        help="Run every case.",
    )


def pytest_configure() -> None:
    """Gives each worker process one BLAS and one OpenMP thread.

    The workers already use every core, and further threads would spin while they wait.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")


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
