import jax
import pytest


@pytest.fixture(autouse=True)
def standard_promotion(strict_promotion):
    """Flax's layers and Optax's Adam promote. The conformance tests are strict."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
