"""`ada_exp` for tables, of which a step touches only a few rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, like, select, working_dtype
from expgrad_jax.numerics._tally import Tally
from expgrad_jax.optimizers.ada_exp import _options, _rule, _table
from expgrad_jax.optimizers.ada_exp._batch import Batch, Part
from expgrad_jax.optimizers.ada_exp._options import Record
from expgrad_jax.optimizers.ada_exp._rule import Totals


class LazyAdaExpState(NamedTuple):
    """The state of `lazy_ada_exp`.

    Attributes:
        count: The number of updates that were made.
        tables: For each leaf, its sums along a new last axis, so that a row is one
            piece of memory.
        totals: The numbers that all entries share.
        penalties: The sums over steps of ``l1`` and ``l2``, times the learning rate.
            An array never changes, so it is summed as a 1, and multiplied in later.
        row_tables: For each leaf with several entries in a row, the sums that a row
            keeps once. Other leaves have those in ``tables``, and ``None`` here.
        skipped: The number of updates that were skipped for a non-finite gradient.
        record: The options that `upgrade_state` needs.
    """

    count: jax.Array  # type: ignore[assignment]
    tables: PyTree
    totals: Totals
    penalties: Tally
    # The defaults let pickles of version 0.3 open.
    row_tables: PyTree = None
    skipped: Any = None
    record: Record | None = None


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

    The gradients of repeated ids add up. An id of -1 is padding, and reads 0. Any other
    id outside the table reads NaN. An update with a NaN or infinite gradient for any
    row changes nothing, except that ``state.skipped`` counts it.

    Donate the state to a jitted step, or carry it through ``jax.lax.scan``. Otherwise
    each step copies the tables.

    Args:
        learning_rate: As in `ada_exp`.
        l1: As in `ada_exp`. It applies to every row at every step, read or not.
        l2: As in `ada_exp`, and it applies as ``l1`` does.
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
    composite = _options.checked(l1, l2, lower, upper, groups)

    def init(params: PyTree) -> LazyAdaExpState:
        composite.check(params)
        tables, row_tables, totals = jax.jit(packed)(params)
        return LazyAdaExpState(
            count=jnp.zeros((), jnp.int32),
            tables=tables,
            totals=totals,
            penalties=_options.no_penalties(factors(0, totals)),
            row_tables=row_tables,
            skipped=jnp.zeros((), jnp.int32),
            record=_options.record(composite.groups, composite.l1, composite.l2),
        )

    def packed(params: PyTree) -> tuple[PyTree, PyTree, Totals]:
        sums, totals = _options.begin(composite, params)
        return *_table.as_trees(params, list(map(_table.pack, sums))), totals

    def factors(count: Any, totals: Totals) -> PyTree:
        def factor(weight: Any) -> jax.Array:
            weight = 1 if np.ndim(weight) else weight
            return _options.value_at(weight, count, working_dtype(totals))

        return jax.tree.map(factor, (composite.l1, composite.l2))

    def batch_of(state: LazyAdaExpState, ids: PyTree) -> Batch:
        _checks.check_state(state.record is not None)
        return Batch(state.tables, state.row_tables, ids)

    def read(state: LazyAdaExpState, ids: PyTree = None) -> PyTree:
        batch = batch_of(state, ids)
        summed = batch.penalties(composite, state.penalties.total)
        weights = _rule.weights(batch.sums, state.totals, summed)
        return like(state.tables, list(map(Part.shaped, batch.parts, weights)))

    def update(
        grads: PyTree, state: LazyAdaExpState, ids: PyTree = None, *, value: Any = None
    ) -> LazyAdaExpState:
        batch, dtype = batch_of(state, ids), working_dtype(state.totals)
        batch.check(grads)
        rows = list(map(Part.merged, batch.parts, jax.tree.leaves(grads)))
        merged, targets = [g for g, _ in rows], [target for _, target in rows]
        # A step with no gradient and a learning rate of 0 changes nothing.
        is_finite = jnp.array([jnp.isfinite(g).all() for g in merged], bool).all()
        rate = _options.value_at(learning_rate, state.count, dtype)
        rate = jnp.where(is_finite, rate, 0)
        count = jnp.where(is_finite, optax.safe_increment(state.count), state.count)
        current = factors(state.count, state.totals)
        sums, totals = _rule.learn(
            batch.sums,
            state.totals,
            batch.penalties(composite, state.penalties.total),
            batch.penalties(composite, current),
            [jnp.where(is_finite, g, 0) for g in merged],
            count=count,
            rate=rate,
            value=_options.checked_value(value, dtype),
        )
        written = list(map(Part.written, batch.parts, sums, targets))
        tables, row_tables = _table.as_trees(state.tables, written)
        penalties = _options.charge(state.penalties, current, rate)
        return state._replace(
            count=count,
            tables=tables,
            totals=totals,
            penalties=select(is_finite, penalties, state.penalties),
            row_tables=row_tables,
            skipped=jnp.where(is_finite, state.skipped, state.skipped + 1),
        )

    return LazyLearner(init, read, update)
