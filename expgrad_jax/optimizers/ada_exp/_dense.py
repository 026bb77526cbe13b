"""`ada_exp` as an Optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from expgrad_jax import _checks
from expgrad_jax._trees import (
    Leaves,
    PyTree,
    aligned,
    cast,
    largest,
    like,
    select,
    total,
    working_dtype,
)
from expgrad_jax.kernels._net import Net
from expgrad_jax.numerics._checksum import are_replaced, no_checksum, with_checksum
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.numerics._loops import cond
from expgrad_jax.numerics._sharding import check_not_mapped
from expgrad_jax.numerics._tally import Tally, is_too_coarse
from expgrad_jax.optimizers.ada_exp import _options, _rule
from expgrad_jax.optimizers.ada_exp._options import Record
from expgrad_jax.optimizers.ada_exp._rule import Sums, Totals, each_leaf, unzip
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers._subgradients import holding
from expgrad_jax.regularisers.structures._stacks import Stacks
from expgrad_jax.regularisers.structures._structure import Entries


class AdaExpState(NamedTuple):
    """The state of `ada_exp`.

    Attributes:
        count: The number of updates.
        sums: A tree like the parameters for each field of `Sums`.
        totals: The numbers that all entries share.
        penalties: The sums over steps of ``l1`` and ``l2``, times the learning rate.
        record: The options that `upgrade_state` needs.
        checksum: A checksum of the parameters after the last update.
    """

    count: jax.Array  # type: ignore[assignment]
    sums: Sums
    totals: Totals
    penalties: Tally
    # The defaults let pickles of earlier versions open.
    record: Record | None = None
    checksum: jax.Array | None = None


def by_field(sums: list[Sums], params: PyTree) -> Sums:
    """Turns the sums of each leaf into one tree for each field."""
    fields = range(len(Sums._fields))
    return Sums(*(like(params, [leaf[k] for leaf in sums]) for k in fields))


def by_leaf(sums: Sums) -> list[Sums]:
    """Undoes `by_field`."""
    return list(map(Sums, *(aligned(sums.start, field) for field in sums)))


def ada_exp(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    lower: PyTree = None,
    upper: PyTree = None,
    groups: PyTree = None,
) -> optax.GradientTransformationExtraArgs:
    """An exponentiated update for sparse features and unscaled columns.

    Minimises ``loss(x) + l1·‖x‖₁ + l2/2·‖x‖₂²`` over a box, with no learning rate to
    tune. Each entry has its own step size. It sums its negated gradients in ``θ`` and
    their squares in ``σ²``. From a start at 0, after ``t`` steps, its weight is about

    ``x = sgn(θ) · β · expm1(max(|θ| - t·l1, 0) / σ)``,

    with a cap for entries whose gradients are large. The factor ``β`` is learnt. This
    rule is inspired by the paper, but is not in it and has no regret bound. The
    manual's page on streams gives it in full.

    The first step assumes that the loss is about as large as a log loss, and later
    steps correct that guess. For a better start on any other loss, such as a squared
    error, call ``update(..., value=loss)``. Then avoid clipping or scaling the
    gradients, because the first steps grow with the ratio of the loss to the gradients.

    Put the optimiser last in an ``optax.chain``, and never after another optimiser.

    Args:
        learning_rate: A number or a schedule that multiplies each step's gradient and
            penalties. At 0, a step changes no weight.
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
    composite = _options.checked(l1, l2, lower, upper, groups)

    def init(params: PyTree) -> AdaExpState:
        sums, totals = _options.begin(composite, params)
        return AdaExpState(
            jnp.zeros((), jnp.int32),
            by_field(sums, params),
            totals,
            _options.no_penalties(composite.weights(0, params)),
            _options.record(composite.groups),
            no_checksum(),
        )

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
        restart = are_replaced(params, state) | (state.count == 0)
        _checks.check_alike("state", state.sums.start, params)
        dtype = working_dtype(state.totals)
        grads = jax.tree.leaves(cast(updates, dtype))
        check_not_mapped(grads)
        rate = _options.value_at(learning_rate, state.count, dtype)
        current = composite.weights(state.count, params)
        count = optax.safe_increment(state.count)
        before = composite.bind(params, state.penalties.total)
        now, x = composite.bind(params, current), jax.tree.leaves(cast(params, dtype))
        stacks = Stacks.of(before.layout, grads, before.nets)
        old = _Run(stacks, by_leaf(state.sums), state.totals, before)
        is_coarse = is_too_coarse(state.count, lambda: old.cancellation(x))
        sums, totals = cond(
            restart | is_coarse,
            lambda: old.restarted(x, grads, now, is_coarse),
            lambda: (old.sums, old.totals),
        )
        start = by_field(sums, state.sums.start).start
        nothing = optax.tree.zeros_like(state.penalties)
        paid = select(is_coarse, nothing, state.penalties)
        penalties = _options.charge(paid, current, rate)
        summed = composite.bind(params, penalties.total)
        sums, totals = _rule.learn(
            stacks.join(sums),
            totals,
            composite.bind(params, paid.total).joined(stacks),
            now.joined(stacks),
            stacks.join(grads),
            count=count,
            rate=rate,
            value=_options.checked_value(value, dtype),
        )
        # Without the barrier, a TPU keeps two more copies of the weights.
        sums, totals = jax.lax.optimization_barrier((sums, totals))
        target = stacks.split(_rule.weights(sums, totals, summed.joined(stacks)))
        # `learn` leaves `start` alone, so it is not copied back from the stacks.
        fields = by_field(stacks.split(sums), start)._replace(start=start)
        updates, checksum = with_checksum(summed.updates(params, target), params)
        state = AdaExpState(count, fields, totals, penalties, state.record, checksum)
        return updates, state

    return optax.GradientTransformationExtraArgs(init, update)


class _Run(NamedTuple):
    """The state before a step. ``summed`` holds the penalties of all steps so far."""

    stacks: Stacks
    sums: list[Sums]
    totals: Totals
    summed: Regulariser

    def restarted(
        self, x: Leaves, grads: Leaves, current: Regulariser, forget: jax.Array
    ) -> tuple[list[Sums], Totals]:
        """Starts at ``x``, with the nearest ``θ`` that holds it there, or with 0."""
        begun, fresh = _rule.begin(x, current, x[0].dtype)
        x, join = [own.start for own in begun], self.stacks.join
        summed, now = (r.joined(self.stacks) for r in (self.summed, current))

        def of_leaf(structure: Entries, terms: Net, *leaf: Any) -> tuple[Any, Any]:
            now, own, x, g = leaf
            size = abs(structure.split(x)[0])
            if terms.l1 is not None:  # `holding` compares it with the summed `l1`.
                step = _rule.step_size(structure, terms, own, self.totals).times(now.l1)
                steps = divide_or_zero(size, step)
                size = jnp.where(step > 0, steps * terms.l1, jnp.inf)
            slope = g + _rule.penalty_gradient(structure, now, x)
            return size, (slope * (x - own.start)).sum()

        sums = join(self.sums)
        columns = summed.nets, now.nets, sums, join(x), join(grads)
        distances, slopes = unzip(each_leaf(summed.layout, of_leaf, *columns))
        duals = holding(summed, join(x), [own.dual for own in sums], distances)
        parts = zip(self.sums, x, self.stacks.split(duals), strict=True)
        return [
            own._replace(start=start, dual=jnp.where(forget, 0, dual))
            for own, start, dual in parts
        ], select(self.totals.unit == 0, fresh, self._tuned(total(slopes)))

    def _tuned(self, slope: jax.Array) -> Totals:
        """Learns the gains from the move that was really made, as a restart erases it.

        Otherwise they would never adapt in a pipeline that edits every update.
        """
        slope = jnp.nan_to_num(slope / _rule.slope_unit(self.totals)).clip(-1, 1)
        return self.totals._replace(gains=_rule.tuned(self.totals, [slope / 2] * 2))

    def cancellation(self, x: Leaves) -> jax.Array:
        """Returns the most that ``l1`` has taken from a weight, over the largest."""

        def taken(structure: Entries, terms: Net, own: Sums, leaf: jax.Array) -> Any:
            if terms.l1 is None:
                return jnp.zeros((), leaf.dtype)
            step = _rule.step_size(structure, terms, own, self.totals)
            is_free = structure.split(leaf)[0] != 0
            return step.times(terms.l1).max(where=is_free, initial=0)

        summed, x = self.summed.joined(self.stacks), self.stacks.join(x)
        sums = self.stacks.join(self.sums)
        most = each_leaf(summed.layout, taken, summed.nets, sums, x)
        return divide_or_zero(largest(most), largest(list(map(jnp.abs, x))))
