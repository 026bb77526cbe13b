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
from expgrad_jax.optimizers.proximal import _tracking
from expgrad_jax.optimizers.proximal._frozen import Frozen, held_in_ties, rounding
from expgrad_jax.optimizers.proximal._weights import Weights
from expgrad_jax.optimizers.proximal._window import Window, least_input, means, pooled
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers._subgradients import (
    has_subdifferential,
    nearest_subgradient,
)

CUT = 16.0  # A step that goes too far divides the window by this.
# A prox that decomposes a matrix may be off by this share of it. JAX uses Jacobi's
# method on a GPU, whose error has been measured at 3e-4, and a step has several.
DECOMPOSITION_ERROR = 4e-3


class Point(NamedTuple):
    """``x``, a subgradient ``s`` there, the window for ``λ``, and the tracked bases."""

    x: Leaves
    s: Leaves
    window: Window
    bases: _tracking.Bases


def step(
    r: Regulariser,
    inner_step: Callable[[Leaves], tuple[Leaves, Any]],
    weights: Weights,
    g: Leaves,
    s: Leaves,
    window: Window,
    bases: _tracking.Bases,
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
    residuals, least = means(r, _map(lambda g, s: -g - s, g, s)), least_input(r, g, s)
    outputs = means(r, u)
    is_still = [output == 0 for output in outputs]
    if has_subdifferential(r):
        z = list(map(stored_on_cpu, z))
        x = held_in_ties(r, is_still, x, euclidean_prox(r, z, steps))
        inputs = window.inputs(r, steps, residuals, least, outputs)
        window = window.after(r, x, outputs, inputs)
        return Point(x, _map(_subgradient, z, x, steps), window, bases), inner

    # Here `s` is known only through the prox, which a frozen leaf must be spared.
    flags = r.layout.across_ties(is_still, jnp.logical_and)
    frozen, fast = Frozen(flags, x, means(r, x)), r.with_gram()
    z = list(map(stored_on_cpu, frozen.put_back(z)))
    new_x, ball, bases = _tracking.prox(fast, frozen, z, steps, window.ball, bases)
    too_far = _is_too_far(r, x, new_x, u, z, weights.spacing())
    too_far &= window.length > 1
    # This changes no number, but XLA now reads the old `s` first, and need not copy it.
    least = _map(lambda a, b: jnp.where(b < 0, 0, a), least, residuals)
    new_s = select(too_far, s, _map(_subgradient, z, new_x, steps))
    s = list(map(stored_on_cpu, frozen.probed(r, s, new_s, pooled(r, largest, least))))

    def moved() -> Leaves:
        # This is `x + u`, in a form for which XLA need not keep `u` or the old `s`.
        return frozen.put_back(_map(lambda z, s, λ: z - λ * s, z, s, steps))

    def projected() -> Leaves:
        zeros = [jnp.zeros_like(window.length)] * len(x)
        return _tracking.prox(r, frozen, moved(), zeros, ball, {})[0]

    if r.has_constraints:
        new_x = cond(too_far, projected, lambda: new_x)
    else:
        new_x = select(too_far, moved(), new_x)
    # As the rate falls to 0, `λ·s` must not be lost in the rounding error of `x`.
    outputs = _map(lambda u, x: u + rounding(x) * x, outputs, frozen.sizes)
    inputs = window.inputs(r, steps, residuals, least, outputs)
    longer = window.after(r, x, frozen.left_out(outputs), frozen.left_out(inputs))
    length = jnp.where(too_far, jnp.maximum(window.length / CUT, 1), longer.length)
    x = held_in_ties(r, is_still, x, frozen.held(new_x))
    return Point(x, s, longer._replace(length=length, ball=ball), bases), inner


def _subgradient(z: jax.Array, x: jax.Array, step: jax.Array) -> jax.Array:
    return (z - x) * divide_or_zero(1, step)


def _is_too_far(
    r: Regulariser, x: Leaves, new: Leaves, u: Leaves, z: Leaves, spacing: Leaves
) -> jax.Array:
    """Whether to replace the step by a projected one, and to shorten the window.

    If ``s`` is a subgradient of a convex ``r``, the prox moves ``x`` by at most
    ``‖u‖``. A longer move means that ``x`` was infeasible, that ``s`` is out of date,
    or that ``λ`` is too long for a set that is not convex. The nearest point of any set
    is within ``2·‖u‖``. A window of 1 gives a plain proximal step, which may go as far
    as it likes: on a set that is not convex, it may have to jump.
    """
    may_decompose = r.layout.is_spectral or r.is_custom
    error = DECOMPOSITION_ERROR if may_decompose else rounding(z[0])
    allowed = 2 * _norm(u) + error * _norm(z) + _norm(spacing)
    return _norm(_map(jnp.subtract, new, x)) > allowed


def _norm(leaves: Leaves) -> jax.Array:
    return jnp.sqrt(total([leaf * leaf for leaf in jax.lax.stop_gradient(leaves)]))


def _map(function: Callable[..., jax.Array], *lists: list[Any]) -> Leaves:
    return [function(*row) for row in zip(*lists, strict=True)]
