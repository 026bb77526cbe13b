"""The link that accelerates an online learner by averaging its iterates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, cast, copy, select, widened_copy, working_dtype
from expgrad_jax.numerics._loops import cond
from expgrad_jax.numerics._tally import add_unbiased
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers.structures._layout import Spectral


class AverageState(NamedTuple):
    """The latest iterate, and the average of the iterates in at least float32.

    ``feasible`` is true once the average is known to obey the constraints.
    """

    count: jax.Array  # type: ignore[assignment]
    iterate: PyTree
    average: PyTree
    feasible: jax.Array


def accelerated_average(
    *,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: PyTree = None,
) -> optax.GradientTransformationExtraArgs:
    """Makes the parameters a weighted average of the iterates, for acceleration.

    Update ``t`` moves the parameters a fraction ``2/(t+2)`` of the way to the new
    iterate. Use it as the last link of a chain that starts with
    ``optimism(accelerate=True)``.

    Pass the same constraints as to `composite_prox`. A starting point that violates
    them is left out of the average, so the parameters are feasible after the first
    update if the constraints are convex.
    """
    constraints = Options(0.0, 0.0, radius, lower, upper, spectral, groups, penalty)

    def init(params: PyTree) -> AverageState:
        return AverageState(
            count=jnp.zeros((), jnp.int32),
            iterate=copy(params),
            average=widened_copy(params),
            feasible=jnp.zeros((), bool),
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        restart: Any = False,
        **extra_args: Any,
    ) -> tuple[PyTree, AverageState]:
        _checks.check_update(updates, params)
        dtype, regulariser = working_dtype(params), constraints.bind(params)
        count = jnp.where(restart, 1, optax.safe_increment(state.count))
        iterate = optax.apply_updates(params, updates)
        x, share = cast(iterate, dtype), 2 / (count.astype(dtype) + 2)
        old = jax.tree.map(_arrived, state.average, params)
        old = select(count == 1, cast(params, dtype), old)
        average = jax.tree.map(
            lambda a, x: add_unbiased(a, share * (x - a), count), old, x
        )
        if regulariser.has_constraints:
            feasible = cond(
                state.feasible & (count > 1),
                lambda: jnp.ones((), bool),
                lambda: regulariser.contains(jax.tree.leaves(cast(params, dtype))),
            )
            average = select(feasible, average, x)
        return (
            regulariser.updates(params, average),
            AverageState(count, iterate, average, jnp.ones((), bool)),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _arrived(average: jax.Array, param: jax.Array) -> jax.Array:
    """Returns the stored average, or ``param`` where the two differ beyond rounding.

    The stored average is more precise. But if a later transformation has shortened the
    updates, the gradients come from ``param``, and using the average would diverge.
    """
    rounding = max(4 * float(jnp.finfo(jnp.result_type(param)).eps), 1e-4)
    param = jnp.asarray(param, average.dtype)
    return jnp.where(
        jnp.abs(param - average) > rounding * jnp.abs(average), param, average
    )
