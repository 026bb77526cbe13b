import jax
import jax.numpy as jnp
import numpy as np
import pytest

import expgrad_jax as eg
from tests.support import assert_close, bowl, extra

PARAMS = {"w": jnp.full((2, 2), 0.3), "b": jnp.zeros(())}


@pytest.mark.parametrize("directions", ["rademacher", extra("sphere")])
def test_the_mean_estimate_is_the_gradient(directions):
    estimate = eg.two_point_grad(
        bowl, smoothing=1e-2, samples=40_000, directions=directions
    )
    assert_close(
        jax.jit(estimate)(PARAMS, jax.random.key(0)), jax.grad(bowl)(PARAMS), 0.04
    )


def test_a_numpy_function_is_called_once_for_all_the_points():
    shapes = []

    def on_host(batch):
        shapes.append(batch.shape)
        return 2 * np.asarray(batch)[:, 0]

    def fun(x):
        scalar = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, scalar, x, vmap_method="expand_dims")

    grads = eg.two_point_grad(fun, smoothing=0.5, samples=4)(
        jnp.zeros(3), jax.random.key(0)
    )
    assert grads[0] == 2
    assert shapes == [(5, 3)]


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_plain_callback_gives_the_estimate_of_the_same_function_in_jax(transform):
    def square(tree):
        return (tree["w"] ** 2).sum() + tree["b"]

    def on_host(tree):
        return jax.pure_callback(
            lambda tree: square(jax.tree.map(np.asarray, tree)),
            jax.ShapeDtypeStruct((), "float32"),
            tree,
        )

    found, expected = (
        transform(eg.two_point_grad(fun, smoothing=0.1, samples=3))(
            PARAMS, jax.random.key(0)
        )
        for fun in (on_host, square)
    )
    assert_close(found, expected)


@pytest.mark.parametrize(
    "bad", [{"smoothing": 0.0}, {"samples": 0}, {"directions": "gauss"}]
)
def test_bad_arguments(bad):
    with pytest.raises(ValueError, match=f"`{next(iter(bad))}` must be"):
        eg.two_point_grad(bowl, **{"smoothing": 0.1} | bad)
