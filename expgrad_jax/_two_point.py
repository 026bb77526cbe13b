"""Gradient estimates from function values alone."""

from collections.abc import Callable
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves, PyTree, like, widened_copy
from expgrad_jax.numerics._norms import power_norm

Directions = Literal["rademacher", "sphere"]


def two_point_grad(
    fun: Callable[[PyTree], ArrayLike],
    *,
    smoothing: ArrayLike,
    samples: int = 1,
    directions: Directions = "rademacher",
) -> Callable[[PyTree, jax.Array], PyTree]:
    """Makes the estimator ``(1/b)·Σ (δ/μ)·(f(x + μ·v) - f(x))·v`` of a gradient.

    Args:
        fun: The scalar function ``f``. It is called once, under ``jax.vmap``, on
            ``samples + 1`` points. Wrap other code in ``jax.pure_callback``.
        smoothing: ``μ``. It must be large enough for the differences of ``f`` to
            stand out from their rounding.
        samples: The number ``b`` of directions ``v``.
        directions: ``"rademacher"`` draws entries of ±1, with ``δ = 1``, and suits the
            exponentiated optimisers. ``"sphere"`` draws unit vectors, with ``δ = d``.

    Returns:
        A function from the parameters and a random key to the estimate.

    Examples:
        >>> estimate = eg.two_point_grad(lambda x: 3 * x[0], smoothing=0.01, samples=4)
        >>> print(f"{estimate(jnp.zeros(5), jax.random.key(0))[0]:.2f}")
        3.00
    """
    _checks.check_scalar("smoothing", smoothing, positive=True)
    _checks.check_count("samples", samples)
    _checks.check_choice("directions", directions, get_args(Directions))

    def estimate(params: PyTree, key: jax.Array) -> PyTree:
        _checks.check_floating(params)
        point = jax.tree.leaves(widened_copy(params))
        mu = jnp.asarray(smoothing, point[0].dtype)

        def narrowed(leaves: Leaves) -> PyTree:
            return jax.tree.map(
                lambda x, p: x.astype(jnp.result_type(p)), like(params, leaves), params
            )

        drawn = draw_directions(key, point, samples, directions)
        # One batch holds f(x) too, so that both sides of a difference round alike.
        batch = [
            jnp.concatenate([x[None], x[None] + mu * v])
            for x, v in zip(point, drawn, strict=True)
        ]
        values = jnp.asarray(jax.vmap(fun)(narrowed(batch)), mu.dtype)
        if values.ndim != 1:
            raise ValueError(
                f"`fun` must return a scalar, but its shape is {values.shape[1:]}. "
                "Sum or average it."
            )
        delta = sum(x.size for x in point) if directions == "sphere" else 1
        return narrowed([delta * combine(values, v, mu) for v in drawn])

    return estimate


def draw_directions(
    key: jax.Array, point: Leaves, samples: int, directions: Directions
) -> Leaves:
    """Returns random directions, along a new first axis of each leaf."""
    draw = jax.random.normal if directions == "sphere" else jax.random.rademacher
    drawn = [
        draw(leaf_key, (samples, *leaf.shape), leaf.dtype)
        for leaf_key, leaf in zip(jax.random.split(key, len(point)), point, strict=True)
    ]
    if directions == "sphere":
        return jax.vmap(lambda v: [leaf / power_norm(v, 2) for leaf in v])(drawn)
    return drawn


def combine(values: jax.Array, drawn: jax.Array, smoothing: jax.Array) -> jax.Array:
    """Averages directions by their slopes. ``values[0]`` is the value at the centre."""
    slopes = (values[1:] - values[0]) / (smoothing * len(drawn))
    return jnp.tensordot(slopes, drawn, 1, precision="highest")
