"""One step of `proximal`: the user's optimiser, run on Robinson's normal map."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, largest, select, total
from expgrad_jax.numerics._elementary import (
    divide_or_zero,
    nan_unless_finite,
    stored_on_cpu,
)
from expgrad_jax.numerics._loops import cond
from expgrad_jax.optimizers._euclidean import euclidean_prox
from expgrad_jax.optimizers.proximal._frozen import Frozen, held_in_ties, rounding
from expgrad_jax.optimizers.proximal._weights import Weights
from expgrad_jax.optimizers.proximal._window import (
    Window,
    least_input,
    per_leaf,
    pooled,
)
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers._subgradients import (
    has_subdifferential,
    nearest_subgradient,
)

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
    x, steps = weights.point(), window.step_sizes(r)
    if has_subdifferential(r):  # A schedule or loaded weights may have outdated `s`.
        stored, (x, s) = s, nearest_subgradient(r, x, s, weights.spacing())
        x = weights.unrounded(x, _map(lambda a, b, λ: λ * (a - b), stored, s, steps))

    u, inner = inner_step(_map(jnp.add, g, s))
    u = [stored_on_cpu(nan_unless_finite(leaf, leaf)) for leaf in u]
    z = _map(lambda x, u, s, λ: x + u + λ * s, x, u, s, steps)
    # Unlike `g + s`, which the inner optimiser also reads, `-g - s` needs no buffer.
    residuals, least = _means(r, _map(lambda g, s: -g - s, g, s)), least_input(r, g, s)
    outputs, inputs = _means(r, u), _map(jnp.maximum, residuals, least)
    is_still = [output == 0 for output in outputs]
    if has_subdifferential(r):
        z = list(map(stored_on_cpu, z))
        x = held_in_ties(r, is_still, x, euclidean_prox(r, z, steps))
        window = window.after(r, x, outputs, inputs)
        return Point(x, _map(_subgradient, z, x, steps), window), inner

    # Here `s` is known only through the prox, which a frozen leaf must be spared.
    flags = r.layout.across_ties(is_still, jnp.logical_and)
    frozen = Frozen(flags, x, _means(r, x))
    z = list(map(stored_on_cpu, frozen.put_back(z)))
    new_x, ball = frozen.prox(r, z, steps, window.ball)
    # As the rate falls to 0, `λ·s` must not be lost in the rounding error of `x`.
    outputs = _map(lambda u, x: u + rounding(x) * x, outputs, frozen.sizes)
    outputs, inputs = frozen.left_out(outputs), frozen.left_out(inputs)
    longer = window.after(r, x, outputs, inputs)
    new = Point(new_x, _map(_subgradient, z, new_x, steps), longer._replace(ball=ball))
    new = _guarded(r, Point(x, s, window), new, u, z, weights.spacing(), frozen)
    s = frozen.probed(r, s, new.s, pooled(r, largest, least))
    return Point(held_in_ties(r, is_still, x, frozen.held(new.x)), s, new.window), inner


def _subgradient(z: jax.Array, x: jax.Array, step: jax.Array) -> jax.Array:
    return (z - x) * divide_or_zero(1, step)


def _means(r: Regulariser, leaves: Leaves) -> Leaves:
    """Returns the mean absolute value of each leaf, and 0 for an empty one."""
    rows = zip(leaves, r.layout.structures, strict=True)
    sums = [per_leaf(jnp.sum, abs(leaf), structure.joined) for leaf, structure in rows]
    return _map(lambda sum, leaf: sum / max(leaf.size // sum.size, 1), sums, leaves)


def _guarded(
    r: Regulariser,
    old: Point,
    new: Point,
    u: Leaves,
    z: Leaves,
    spacing: Leaves,
    frozen: Frozen,
) -> Point:
    """Replaces a step that went too far by a projected one, and shortens the window.

    If ``s`` is a subgradient of a convex ``r``, the prox moves ``x`` by at most
    ``‖u‖``. A longer move means that ``x`` was infeasible, that ``s`` is out of date,
    or that ``λ`` is too long for a set that is not convex. The nearest point of any set
    is within ``2·‖u‖``. A window of 1 gives a plain proximal step, which may go as far
    as it likes: on a set that is not convex, it may have to jump.
    """
    allowed = 2 * _norm(u) + rounding(z[0]) * _norm(z) + _norm(spacing)
    (x, s, window), moved = old, _norm(_map(jnp.subtract, new.x, old.x))
    too_far = (moved > allowed) & (window.length > 1)

    def projected() -> Leaves:
        zeros = [jnp.zeros_like(window.length)] * len(x)
        return frozen.prox(r, _map(jnp.add, x, u), zeros, window.ball)[0]

    shorter = jnp.maximum(window.length / CUT, 1)
    return Point(
        cond(too_far, projected, lambda: new.x),
        list(map(stored_on_cpu, select(too_far, s, new.s))),
        new.window._replace(length=jnp.where(too_far, shorter, new.window.length)),
    )


def _norm(leaves: Leaves) -> jax.Array:
    return jnp.sqrt(total([leaf * leaf for leaf in jax.lax.stop_gradient(leaves)]))


def _map(function: Callable[..., jax.Array], *lists: list[Any]) -> Leaves:
    return [function(*row) for row in zip(*lists, strict=True)]
