"""One step of `proximal`: the user's optimiser, run on Robinson's normal map."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, select, total
from expgrad_jax.numerics._elementary import (
    divide_or_zero,
    nan_unless_finite,
    stored_on_cpu,
)
from expgrad_jax.numerics._loops import cond
from expgrad_jax.optimizers.proximal._selection import Weights
from expgrad_jax.optimizers.proximal._window import Window, growth
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.geometries._euclidean import Euclidean

CUT = 16.0  # A step that goes too far divides the window by this.


class Point(NamedTuple):
    """``x``, a subgradient ``s`` of the penalty there, and the window for ``λ``."""

    x: Leaves
    s: Leaves
    window: Window


def step(
    r: Regulariser,
    inner_step: Callable[[Leaves], tuple[Leaves, Any]],
    weights: Weights,
    g: Leaves,
    s: Leaves,
    window: Window,
) -> tuple[Point, Any]:
    """Returns the next point, and what else ``inner_step`` returned.

    With the gradient ``g`` of the loss, and the convex penalty ``r``::

        u = optimizer.update(g + s)
        z = x + u + λ·s
        x = prox(z), for λ·r
        s = (z - x) / λ
    """
    x, steps = weights.point(), window.step_sizes(shared=r.couples_leaves)
    if r.has_subdifferential:  # A schedule or loaded weights may have outdated `s`.
        x, s = r.nearest_subgradient(x, s, weights.spacing())

    u, inner = inner_step(_map(jnp.add, g, s))
    u = [stored_on_cpu(nan_unless_finite(leaf, leaf)) for leaf in u]
    z = _map(lambda x, u, s, λ: stored_on_cpu(x + u + λ * s), x, u, s, steps)
    solution, _ = r.euclidean_prox(z, steps, window.ball)
    new_s = _map(
        lambda z, x, λ: (z - x) * divide_or_zero(1, λ), z, solution.primal, steps
    )

    # Unlike `g + s`, which the inner optimiser also reads, `-g - s` needs no buffer.
    residuals = _map(lambda g, s: -g - s, g, s)
    if r.has_subdifferential:
        return Point(
            solution.primal, new_s, window.after(u, residuals, growth(r))
        ), inner
    # As the rate or the residual falls to 0, neither `x` nor `λ·s` may be lost in the
    # rounding error of the other.
    longer = window.after(
        _map(lambda u, x: abs(u) + _rounding(x) * abs(x), u, x),
        _map(lambda e, s: abs(e) + 100 * _rounding(s) * abs(s), residuals, s),
        growth(r),
    )
    new = Point(
        solution.primal, new_s, longer._replace(ball=solution.warm_start or window.ball)
    )
    return _guarded(r, Point(x, s, window), new, u, z, weights.spacing()), inner


def _guarded(
    r: Regulariser,
    old: Point,
    new: Point,
    u: Leaves,
    z: Leaves,
    spacing: Leaves,
) -> Point:
    """Replaces a step that went too far by a projected one, and shortens the window.

    If ``s`` is a subgradient of a convex ``r``, the prox moves ``x`` by at most
    ``‖u‖``. A longer move means that ``x`` was infeasible, that ``s`` is out of date,
    or that ``λ`` is too long for a set that is not convex. The nearest point of any set
    is within ``2·‖u‖``. A window of 1 gives a plain proximal step, which may go as far
    as it likes: on a set that is not convex, it may have to jump.
    """
    allowed = 2 * _norm(u) + _rounding(z[0]) * _norm(z) + _norm(spacing)
    (x, s, window), moved = old, _norm(_map(jnp.subtract, new.x, old.x))
    too_far = (moved > allowed) & (window.length > 1)
    shorter = jnp.maximum(window.length / CUT, 1)
    return Point(
        cond(
            too_far, lambda: r.project(Euclidean(), _map(jnp.add, x, u)), lambda: new.x
        ),
        list(map(stored_on_cpu, select(too_far, s, new.s))),
        new.window._replace(length=jnp.where(too_far, shorter, new.window.length)),
    )


def _rounding(array: jax.Array) -> float:
    """Returns a bound on the relative error of a search or of an SVD."""
    return 64 * float(jnp.finfo(array.dtype).eps)


def _norm(leaves: Leaves) -> jax.Array:
    return jnp.sqrt(total([leaf * leaf for leaf in jax.lax.stop_gradient(leaves)]))


def _map(function: Callable[..., jax.Array], *lists: list[Any]) -> Leaves:
    return [function(*row) for row in zip(*lists, strict=True)]
