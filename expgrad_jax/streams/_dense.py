"""`ada_exp` as an Optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from expgrad_jax import _checks
from expgrad_jax._composite import Composite
from expgrad_jax._trees import PyTree, cast, like, working_dtype
from expgrad_jax.numerics._sharding import check_not_mapped
from expgrad_jax.numerics._tally import Tally
from expgrad_jax.streams import _rounds, _rule, _weights
from expgrad_jax.streams._sums import Sums, Totals


class AdaExpState(NamedTuple):
    """The state of `ada_exp`.

    Attributes:
        count: The number of updates.
        sums: Eight trees like the parameters.
        totals: The numbers that all entries share.
        penalties: The sums of ``l1`` and ``l2``, each round's times its learning rate.
    """

    count: jax.Array  # type: ignore[assignment]
    sums: Sums
    totals: Totals
    penalties: Tally


def ada_exp(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    lower: PyTree = None,
    upper: PyTree = None,
    groups: PyTree = None,
) -> optax.GradientTransformationExtraArgs:
    """The exponentiated update with a step and a unit for each entry.

    Minimises ``loss(x) + l1·‖x‖₁ + l2/2·‖x‖₂²`` over a box, and suits sparse features
    and unscaled columns. The rule is this library's, and has no proof. An entry sums
    its negated gradients in ``θ`` and their squares in ``σ²``, and takes the largest as
    its unit ``u``. From a start at 0, and with no box or ``l2``,

    ``x = sgn(θ) · β · expm1(A · max(|θ| - t·l1, 0) / σ)``,

    where ``β = gain·L/(2·(1 + N)^0.9·u)`` and ``A = sqrt(ln(2 + N))/3``. ``N`` is the
    number of entries that are active in a round, ``L`` is the size of the loss, and the
    gain tunes itself. The manual's page on streams has the whole rule.

    A loss is taken to be about as large as a log loss. For any other, such as a squared
    error in the target's own units, pass it as ``update(..., value=loss)``.

    The state holds the iterate, in eight numbers for each entry, so edits to ``params``
    are undone. It goes last in a chain, and after no other optimiser.

    Args:
        learning_rate: Weighs each round's gradient and penalties. A number or a
            schedule.
        l1: The weight of the ℓ1 norm: a number, a schedule, or a pytree prefix of
            the parameters that holds these or arrays.
        l2: The weight of half the squared ℓ2 norm, in the forms of ``l1``.
        lower: The lower bound: a number, or a pytree prefix of numbers and arrays.
        upper: The upper bound, in the forms of ``lower``.
        groups: Makes the ℓ2 norms of groups take the place of entries, as in `exp_md`.

    Returns:
        An Optax optimiser.

    Examples:
        >>> optimizer, x = eg.ada_exp(l1=0.5), jnp.zeros(3)
        >>> updates, state = optimizer.update(
        ...     jnp.array([-2.0, 0.1, 1.0]), optimizer.init(x), x
        ... )
        >>> print(jnp.sign(optax.apply_updates(x, updates)))
        [ 1.  0. -1.]
    """
    _checks.check_scalar("learning_rate", learning_rate, schedules=True)
    composite = Composite(l1, l2, lower=lower, upper=upper, groups=groups)

    def by_field(sums: list[Sums], params: PyTree) -> Sums:
        fields = range(len(Sums._fields))
        return Sums(*(like(params, [leaf[k] for leaf in sums]) for k in fields))

    def init(params: PyTree) -> AdaExpState:
        sums, totals = _rounds.begin(composite, params)
        penalties = _rounds.no_penalties(composite.weights(0, params))
        count = jnp.zeros((), jnp.int32)
        return AdaExpState(count, by_field(sums, params), totals, penalties)

    def update(
        updates: PyTree,
        state: AdaExpState,
        params: PyTree = None,
        *,
        value: Any = None,
        **_: Any,
    ) -> tuple[PyTree, AdaExpState]:
        _checks.check_update(updates, params)
        if not jax.tree.leaves(updates):
            return updates, state
        _checks.check_alike("state", state.sums.start, params)
        dtype = working_dtype(state.totals)
        grads = jax.tree.leaves(cast(updates, dtype))
        check_not_mapped(grads)
        rate = _rounds.rate_at(learning_rate, state.count, dtype)
        sums, totals = _rule.learn(
            list(map(Sums, *map(jax.tree.leaves, state.sums))),
            state.totals,
            composite.bind(params, state.penalties.total),
            grads,
            rate,
            _rounds.checked_value(value, dtype),
        )
        penalties = _rounds.charge(
            state.penalties, composite.weights(state.count, params), rate
        )
        owed = composite.bind(params, penalties.total)
        # Without the barrier, a TPU keeps two more copies of the weights.
        sums, totals = jax.lax.optimization_barrier((sums, totals))
        target = _weights.weights(sums, totals, owed)
        count = optax.safe_increment(state.count)
        state = AdaExpState(count, by_field(sums, params), totals, penalties)
        return owed.updates(params, target), state

    return optax.GradientTransformationExtraArgs(init, update)
