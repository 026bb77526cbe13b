"""Makes the state of `ada_exp` stand for weights that the caller has supplied."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, largest, select, total
from expgrad_jax.kernels._net import Net
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.optimizers.ada_exp import _rule
from expgrad_jax.optimizers.ada_exp._leaves import each_leaf
from expgrad_jax.optimizers.ada_exp._rule import Sums, Totals
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers._subgradients import holding
from expgrad_jax.regularisers.structures._stacks import Stacks
from expgrad_jax.regularisers.structures._structure import Entries


class Run(NamedTuple):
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
                size = jnp.where(
                    step > 0, divide_or_zero(size, step) * terms.l1, jnp.inf
                )
            slope = g + _rule.penalty_gradient(structure, now, x)
            return size, (slope * (x - own.start)).sum()

        sums, columns = join(self.sums), (summed.nets, now.nets)
        rows = each_leaf(summed.layout, of_leaf, *columns, sums, join(x), join(grads))
        distances, slopes = map(list, zip(*rows, strict=True))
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
        first, second = _rule.tuned(self.totals, [slope / 2] * 2)
        return self.totals._replace(gains=(first, second))

    def cancellation(self, x: Leaves) -> jax.Array:
        """Returns the most that ``l1`` has taken from a weight, over the largest."""

        def taken(structure: Entries, terms: Net, own: Sums, leaf: jax.Array) -> Any:
            if terms.l1 is None:
                return jnp.zeros((), leaf.dtype)
            step = _rule.step_size(structure, terms, own, self.totals)
            is_free = structure.split(leaf)[0] != 0
            return step.times(terms.l1).max(where=is_free, initial=0)

        summed, x = self.summed.joined(self.stacks), self.stacks.join(x)
        most = each_leaf(
            summed.layout, taken, summed.nets, self.stacks.join(self.sums), x
        )
        return divide_or_zero(largest(most), largest(list(map(jnp.abs, x))))
