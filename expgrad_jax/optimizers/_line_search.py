"""A backtracking line search for a proximal step in any geometry."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax._trees import (
    Leaves,
    PyTree,
    cast,
    entries,
    inner,
    like,
    total,
    working_dtype,
)
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.numerics._elementary import nan_unless_finite
from expgrad_jax.numerics._loops import cond, while_loop
from expgrad_jax.numerics._precision import chosen_precision, full_precision
from expgrad_jax.regularisers._penalty import Solution
from expgrad_jax.regularisers._regulariser import Regulariser

MAX_HALVINGS = 80
# The limit on a slope's correction, as a multiple of the error in the caller's value.
LARGEST_CORRECTION = 8
# With this many entries, recomputing the last prox is better than storing its result.
LARGE_TREE = 2**20


class Loss(NamedTuple):
    """The smooth loss ``f`` at the point ``v`` where a line search starts.

    Attributes:
        function: ``f``, as a function of a list of leaves in the working dtype.
        point: ``v``.
        value: ``f(v)``.
        grads: ``g``, the gradient at ``v``.
        eps: The machine epsilon of the caller's value.
        noise: A bound on the rounding error of ``value``. It is NaN if the value or the
            gradient is not finite.
        coarseness: The error of the caller's value if that exceeds ``noise``, and 0
            otherwise. Such an error shows that the caller used reduced precision, so
            ``g`` is inexact too. It is ``None`` when this check does not apply.
    """

    function: Callable[[Leaves], jax.Array]
    point: Leaves
    value: jax.Array
    grads: Leaves
    eps: float
    noise: jax.Array
    coarseness: jax.Array | None


class Trial(NamedTuple):
    """A prox step from ``v`` to ``x⁺``.

    Attributes:
        step: The step size, in the dual.
        solution: ``x⁺``.
        loss: ``f(x⁺)``.
        slope: ``⟨g, x⁺ - v⟩``.
        allowance: ``⟨m(x⁺) - m(v), x⁺ - v⟩ / (2·step)``.
    """

    step: jax.Array
    solution: Any
    loss: jax.Array
    slope: jax.Array
    allowance: jax.Array


def backtrack(
    convex: Regulariser, geometry: Geometry, loss: Loss, dual: Leaves, step: jax.Array
) -> tuple[Trial, jax.Array]:
    """Halves the step until ``f(x⁺) ≤ f(v) + ⟨g, x⁺ - v⟩ + allowance``.

    A violation within the rounding error ``loss.noise`` is accepted, so that the search
    ends in any precision. Returns the last trial and the number of trials.
    """
    # Storing a trial takes up to three copies of the weights, so a large tree
    # recomputes the last prox instead.
    is_cheap = convex.is_plain and convex.layout.entrywise
    repeats = is_cheap and sum(map(np.size, loss.point)) >= LARGE_TREE

    def prox_step(step: jax.Array) -> tuple[Solution, Leaves]:
        start = dual
        if repeats:  # Without the barrier, XLA would still keep the dual.
            point, _ = jax.lax.optimization_barrier((loss.point, step))
            start = geometry.mirror(point, convex.layout)
        z = [m - step * g for m, g in zip(start, loss.grads, strict=True)]
        return convex.prox(geometry, z, step), start

    def attempt(step: jax.Array) -> Trial:
        solution, start = prox_step(step)
        move = minus(solution.primal, loss.point)
        allowance = inner(minus(solution.dual, start), move) / (2 * step)
        value = loss.function(solution.primal)
        slope = _slope(loss, solution.primal, value)
        return Trial(step, None if repeats else solution, value, slope, allowance)

    def fails(carry: tuple[Trial, jax.Array]) -> jax.Array:
        (trial, count), noise = carry, loss.noise
        limit = loss.value + trial.slope + trial.allowance + noise
        passes = (trial.loss <= limit) | (trial.allowance <= noise)
        passes &= jnp.isfinite(trial.loss + trial.allowance)
        return (count == 0) | (~passes & (count < MAX_HALVINGS) & ~jnp.isnan(noise))

    # Starting from a blank trial compiles the loss once, not twice.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, step))
    trial, count = while_loop(
        fails,
        lambda carry: (attempt(carry[0].step / 2), carry[1] + 1),
        (blank._replace(step=2 * step), jnp.zeros((), jnp.int32)),
    )
    if repeats:
        trial = trial._replace(solution=prox_step(trial.step)[0])
    return trial, count


def _slope(loss: Loss, end: Leaves, value: jax.Array) -> jax.Array:
    """Returns ``⟨g, x⁺ - v⟩``, given ``x⁺`` and ``f(x⁺)``.

    If ``g`` was computed in reduced precision, its error would make the line search
    reject every short step. The slope is then estimated from a parabola through three
    values of ``f``. A parabola can fit ``f`` badly along a long step, so the estimate
    may exceed the inner product only by as much as rounding can explain.
    """
    slope = inner(loss.grads, minus(end, loss.point))
    if loss.coarseness is None:
        return slope
    highest = slope + LARGEST_CORRECTION * loss.coarseness

    def by_values() -> jax.Array:
        middle = loss.function(jax.tree.map(lambda v, x: (v + x) / 2, loss.point, end))
        return jnp.minimum(4 * (middle - loss.value) - (value - loss.value), highest)

    return cond(loss.coarseness > 0, by_values, lambda: slope)


def minus(left: Leaves, right: Leaves) -> Leaves:
    return jax.tree.map(jnp.subtract, left, right)


def read_loss(params: PyTree, grads: PyTree, extra_args: dict[str, Any]) -> Loss:
    """Builds a `Loss` from the arguments of ``update``."""
    value, value_fn = extra_args.get("value"), extra_args.get("value_fn")
    if value is None or not callable(value_fn) or jnp.ndim(value):
        raise ValueError(
            "A line search needs the scalar `value` and its function `value_fn`: call "
            "`update(grads, state, params, value=loss, value_fn=loss_fn)`."
        )
    keywords = _keywords(value_fn, extra_args)
    dtype, leaves = working_dtype(params), jax.tree.leaves(params)

    def loss_fn(x: Leaves) -> jax.Array:
        narrow = [a.astype(jnp.result_type(p)) for a, p in zip(x, leaves, strict=True)]
        try:
            with full_precision():
                return jnp.asarray(value_fn(like(params, narrow), **keywords), dtype)
        except (AttributeError, TypeError, ValueError) as error:
            if any(isinstance(x, optax.MaskedNode) for x in entries(params).values()):
                raise ValueError(
                    "`value_fn` failed on one group of a partition, where it sees only "
                    "that group's leaves. Give the line search the whole tree, with "
                    "penalties and bounds for each leaf."
                ) from error
            raise

    eps = float(jnp.finfo(jnp.result_type(value, 1.0)).eps)
    point, grads, value = cast((leaves, jax.tree.leaves(grads), value), dtype)
    noise = 4 * eps * jnp.abs(value) + _jitter(params, point, grads)
    noise, coarseness = nan_unless_finite(noise, value), None
    if dtype == jnp.float32 and chosen_precision() is None:
        # On a GPU or TPU, the caller's matrix products may have had reduced precision.
        exact = loss_fn(point)
        is_rounded = jnp.abs(exact - value) > noise
        coarseness = jnp.where(is_rounded, jnp.abs(exact - value), 0)
        value = jnp.where(is_rounded, exact, value)
    return Loss(loss_fn, point, value, grads, eps, noise, coarseness)


def _keywords(
    value_fn: Callable[..., Any], extra_args: dict[str, Any]
) -> dict[str, Any]:
    """Returns the extra arguments of ``update`` that ``value_fn`` accepts.

    A function with ``**kwargs`` gets all of them, except those meant for optimisers.
    """
    parameters = list(inspect.signature(value_fn).parameters.values())[1:]
    names = {parameter.name for parameter in parameters}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names |= extra_args.keys() - {"value", "value_fn", "grad", "hint"}
    return {name: value for name, value in extra_args.items() if name in names}


def _jitter(params: PyTree, point: Leaves, grads: Leaves) -> jax.Array:
    """Returns how far the loss can move when the parameters are rounded."""
    eps = [float(jnp.finfo(jnp.result_type(p)).eps) for p in jax.tree.leaves(params)]
    rows = zip(eps, point, grads, strict=True)
    return total([e * jnp.abs(x * g) for e, x, g in rows])
