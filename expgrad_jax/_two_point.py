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
    """Makes a function that estimates a gradient from values of ``fun`` alone.

    The estimate is ``(1/b)·Σ (δ/μ)·(f(x + μ·v) - f(x))·v``, where the sum runs over
    ``b`` random directions ``v``.

    Args:
        fun: The scalar function ``f``. Each estimate calls it once, under ``jax.vmap``,
            on ``samples + 1`` points. If it is not written in JAX, wrap it in
            ``jax.pure_callback``. The callback gets one point at a time, or all of them
            at once with ``vmap_method="expand_dims"``.
        smoothing: The finite-difference step ``μ``. It must be large enough that the
            differences of ``f`` exceed their rounding error.
        samples: The number of directions, ``b``.
        directions: ``"rademacher"`` draws each entry of ``v`` as ±1, with ``δ = 1``. It
            suits `exp_md` and `exp_ftrl`. ``"sphere"`` draws unit vectors, and ``δ`` is
            the number of entries.

    Returns:
        A function ``estimate(params, key)``, whose result has the structure of
        ``params``.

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
        # f(x) is evaluated in the same batch, so that all values are rounded alike.
        batch = [
            jnp.concatenate([x[None], x[None] + mu * v])
            for x, v in zip(point, drawn, strict=True)
        ]
        values = jnp.asarray(_at_each(fun, narrowed(batch)), mu.dtype)
        if values.ndim != 1:
            raise ValueError(
                f"`fun` must return a scalar, but its shape is {values.shape[1:]}. "
                "Sum or average it."
            )
        delta = sum(x.size for x in point) if directions == "sphere" else 1
        return narrowed([delta * combine(values, v, mu) for v in drawn])

    return estimate


def _at_each(fun: Callable[[PyTree], ArrayLike], points: PyTree) -> ArrayLike:
    try:
        return jax.vmap(fun)(points)
    except NotImplementedError:  # A callback with no `vmap_method` cannot be batched.
        return jax.lax.map(fun, points)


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
