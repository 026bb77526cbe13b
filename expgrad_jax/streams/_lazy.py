"""`ada_exp` for tables, of which a step touches only a few rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax import _checks
from expgrad_jax._composite import Composite
from expgrad_jax._trees import PyTree, like, working_dtype
from expgrad_jax.numerics._tally import Tally
from expgrad_jax.streams import _rounds, _rule, _weights
from expgrad_jax.streams._batch import Batch
from expgrad_jax.streams._sums import Totals


class LazyAdaExpState(NamedTuple):
    """The state of `lazy_ada_exp`.

    Attributes:
        count: The number of updates.
        tables: For each leaf, its sums along a new last axis, so that a row is one
            piece of memory.
        totals: The numbers that all entries share.
        penalties: The sums of ``l1`` and ``l2``, each round's times its learning rate.
            An array never changes, so it is summed as a 1, and multiplied in later.
    """

    count: jax.Array  # type: ignore[assignment]
    tables: PyTree
    totals: Totals
    penalties: Tally


class LazyLearner(NamedTuple):
    """The three pure functions that `lazy_ada_exp` returns."""

    init: Callable[[PyTree], LazyAdaExpState]
    read: Callable[..., PyTree]
    update: Callable[..., LazyAdaExpState]


def lazy_ada_exp(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    lower: PyTree = None,
    upper: PyTree = None,
    groups: PyTree = None,
) -> LazyLearner:
    """`ada_exp` for tables, at a cost that follows the rows that a batch names.

    It gives the weights that `ada_exp` would, but computes a row only when it is read.
    JAX has no sparse gradients, so differentiate with respect to the rows:

    - ``init(params)`` returns the state, which holds the weights from then on.
    - ``read(state, ids)`` returns ``table[ids]`` for each leaf. ``ids`` is a pytree
      prefix of the parameters that holds integers of any shape, or ``None`` for a
      whole leaf. So ``read(state)`` returns all parameters.
    - ``update(grads, state, ids, value=None)`` takes the gradient with respect to
      those rows, and returns the new state. ``value`` is as in `ada_exp`.

    Repeated ids add up. An id of -1 is padding, which reads 0. Any other id outside the
    table reads NaN. Neither changes a row. Donate the state to a jitted step, or carry
    it through ``jax.lax.scan``, or else each step copies the tables.

    Args:
        learning_rate: As in `ada_exp`.
        l1: As in `ada_exp`. It is charged to every row in every round, read or not.
        l2: As in `ada_exp`, and charged like ``l1``.
        lower: As in `ada_exp`.
        upper: As in `ada_exp`.
        groups: As in `ada_exp`. A leaf that is read by rows takes ``None``, or 0, which
            makes whole rows zero.

    Returns:
        A named tuple of ``init``, ``read`` and ``update``.

    Examples:
        >>> learner = eg.lazy_ada_exp()
        >>> state, ids = learner.init(jnp.zeros(5)), jnp.array([3, 0, 3, -1])
        >>> grads = jax.grad(lambda rows: jax.nn.softplus(-rows.sum()))(
        ...     learner.read(state, ids)
        ... )
        >>> print(learner.read(learner.update(grads, state, ids)) > 0)
        [ True False False  True False]
    """
    _checks.check_scalar("learning_rate", learning_rate, schedules=True)
    composite = Composite(l1, l2, lower=lower, upper=upper, groups=groups)

    def init(params: PyTree) -> LazyAdaExpState:
        composite.check(params)
        tables, totals = jax.jit(packed)(params)
        penalties = _rounds.no_penalties(factors(0, totals))
        return LazyAdaExpState(jnp.zeros((), jnp.int32), tables, totals, penalties)

    def packed(params: PyTree) -> tuple[PyTree, Totals]:
        sums, totals = _rounds.begin(composite, params)
        return like(params, [jnp.stack(leaf, -1) for leaf in sums]), totals

    def factors(count: Any, totals: Totals) -> PyTree:
        def factor(weight: Any) -> jax.Array:
            weight = 1 if np.ndim(weight) else weight
            return _rounds.rate_at(weight, count, working_dtype(totals))

        return jax.tree.map(factor, (composite.l1, composite.l2))

    def read(state: LazyAdaExpState, ids: PyTree = None) -> PyTree:
        batch = Batch(state.tables, ids)
        owed = batch.regulariser(composite, state.penalties.total)
        return batch.shaped(_weights.weights(batch.sums(), state.totals, owed))

    def update(
        grads: PyTree, state: LazyAdaExpState, ids: PyTree = None, *, value: Any = None
    ) -> LazyAdaExpState:
        batch, dtype = Batch(state.tables, ids), working_dtype(state.totals)
        merged, targets = batch.merged(grads)
        rate = _rounds.rate_at(learning_rate, state.count, dtype)
        sums, totals = _rule.learn(
            batch.sums(),
            state.totals,
            batch.regulariser(composite, state.penalties.total),
            merged,
            rate,
            _rounds.checked_value(value, dtype),
        )
        penalties = _rounds.charge(state.penalties, factors(state.count, totals), rate)
        count = optax.safe_increment(state.count)
        return LazyAdaExpState(count, batch.written(sums, targets), totals, penalties)

    return LazyLearner(init, read, update)
