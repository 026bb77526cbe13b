"""The link that sets the step size from the errors so far."""

from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, like, widened_copy, working_dtype
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.links._round import MeanRate, Round, Rule, ScheduledRound, check_round
from expgrad_jax.numerics._sharding import check_not_mapped
from expgrad_jax.numerics._tally import add_unbiased
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers.structures._layout import Spectral


class StepSizeState(NamedTuple):
    """The rounds so far, and ``sqrt(Σ ‖e_s‖²)``."""

    count: jax.Array  # type: ignore[assignment]
    error_norm: PyTree


class MeanRateState(NamedTuple):
    """The `StepSizeState` of FTRL with a learning rate that can change.

    Attributes:
        mean_rate: The mean of the learning rates so far, weighted by ``a_t``.
        has_mean_rate: Whether ``mean_rate`` is known. If it is not, the next learning
            rate is used in its place.
    """

    count: jax.Array  # type: ignore[assignment]
    error_norm: PyTree
    mean_rate: jax.Array
    has_mean_rate: jax.Array


def adaptive_step(
    geometry: Geometry,
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    radius: ArrayLike | None = None,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: PyTree = None,
    rule: Rule = "md",
) -> optax.GradientTransformationExtraArgs:
    """The second link of the chain, which sets the step size of a `Round`.

    It accumulates the errors of the hints, and computes the inverse step size
    ``α_{t+1}`` from them by the rule of ``geometry``.

    Args:
        geometry: The geometry, such as ``eg.kernels.Entropic()``.
        learning_rate: A factor on the step size. It can be a number or a schedule.
        radius: The constant ``D`` in the step size, which is 1 by default. This link
            does not enforce the constraint.
        spectral: As in `exp_md`.
        groups: As in `exp_md`.
        penalty: As in `exp_md`. Here it decides whether each entry can have its own
            step size. On a simplex, a constant that all entries of the gradient share
            has no effect on the solution, so this link subtracts it.
        rule: The same ``rule`` as in `composite_prox`. With ``"ftrl"``, each round is
            weighted by its learning rate, so lowering the rate undoes no earlier step.
    """
    _checks.check_scalar("learning_rate", learning_rate, schedules=True)
    _checks.check_choice("rule", rule, get_args(Rule))
    varies = callable(learning_rate) or isinstance(learning_rate, jax.Array)
    keeps_mean = varies and rule == "ftrl"
    composite = Options(
        radius=radius, spectral=spectral, groups=groups, penalty=penalty
    )
    geometry = composite.adapt(geometry)

    def init(params: PyTree) -> StepSizeState | MeanRateState:
        leaves = jax.tree.leaves(widened_copy(params))
        norm = composite.layout(params).measure(geometry.initial_error_norm, leaves)
        count, dtype = jnp.zeros((), jnp.int32), working_dtype(params)
        norm = (
            like(params, norm) if isinstance(norm, list) else jnp.asarray(norm, dtype)
        )
        if keeps_mean:
            return MeanRateState(count, norm, jnp.zeros((), dtype), jnp.zeros((), bool))
        return StepSizeState(count, norm)

    def update(
        updates: Any, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[Any, StepSizeState | MeanRateState]:
        check_round(updates, "adaptive_step", after="optimism", needs="error")
        r = composite.bind(updates.error)
        updates = Round(*map(r.centred, updates[:3]), *updates[3:])
        errors, dtype = jax.tree.leaves(updates.error), working_dtype(updates.error)
        layout = r.layout
        dimension = layout.dimension(errors)
        sized = geometry.sized(dimension, dtype)
        size = layout.measure(sized.error_size, errors)
        if not isinstance(size, list) or not layout.entrywise:
            check_not_mapped(errors)
        if isinstance(size, list):
            size = like(updates.error, size)
            _checks.check_alike("state", state.error_norm, size)
        scale = sized.step_scale(
            dimension, jnp.asarray(1 if radius is None else radius, dtype)
        )
        factor = (
            learning_rate(state.count) if callable(learning_rate) else learning_rate
        )
        factor = jnp.asarray(factor, dtype)
        count = jnp.asarray(optax.safe_increment(state.count))
        if not (keeps_mean or isinstance(state, MeanRateState)):
            updates = ScheduledRound(*updates) if callable(learning_rate) else updates
            norm = jax.tree.map(_accumulate, state.error_norm, size)
            updates = updates._replace(error_norm=norm, rate=factor * scale)
            return updates, StepSizeState(count, norm)

        mean = _mean_rate(factor, state, updates)
        # Scale the error down with the learning rate. Otherwise `α` would keep growing
        # at a rate of 0, and would shrink the iterate.
        size = optax.tree.scale(jax.lax.stop_gradient(jnp.minimum(mean.now, 1)), size)
        norm = jax.tree.map(_accumulate, state.error_norm, size)
        rate = mean._replace(value=mean.value * scale)
        return updates._replace(error_norm=norm, rate=rate), MeanRateState(
            count, norm, mean.value, jnp.ones((), bool)
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _mean_rate(now: jax.Array, state: Any, news: Round) -> MeanRate:
    """Adds this round's learning rate to their weighted mean."""
    before = now  # The run may have begun with a plain number as its rate.
    if isinstance(state, MeanRateState):
        before = jnp.where(state.has_mean_rate, state.mean_rate, now)
    change = news.weight / news.total_weight * (now - before)
    mean = add_unbiased(before, change, state.count)
    unit = jnp.where(mean > 0, mean, 1)
    return MeanRate(mean, *(jnp.where(mean > 0, x / unit, 1) for x in (now, before)))


def _accumulate(norm: jax.Array, size: jax.Array) -> jax.Array:
    """Returns ``sqrt(norm² + size²)``, or NaN if the new error is infinite."""
    return jnp.where(jnp.isinf(size), jnp.nan, jnp.hypot(norm, size.astype(norm.dtype)))
