"""The group lasso as a penalty of its own, so that ``l1`` can act on the entries."""

import dataclasses
from typing import ClassVar

import jax

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, like, spread
from expgrad_jax._value import Arguments
from expgrad_jax.kernels._geometry import Euclidean
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers._penalty import Penalty
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.units._units import units_in


def group_lasso(weight: PyTree, groups: PyTree) -> Penalty:
    """``weight`` times the sum of the groups' ℓ2 norms.

    Beside the option ``l1``, this is the sparse group lasso, which has zeros within the
    groups that it keeps. ``weight`` takes the forms of ``l1``, apart from a schedule,
    and ``groups`` those of the option ``groups``. A leaf with no groups is left alone.

    Examples:
        >>> def loss(x):
        ...     return jnp.sum((x - jnp.array([[4.0, 0.5], [1.5, 1.5]])) ** 2) / 2
        >>> rows = eg.penalties.group_lasso(1.0, 0)
        >>> result = eg.minimize(loss, jnp.zeros((2, 2)), l1=1.0, penalty=rows)
        >>> print(jnp.array_str(result.params, precision=2))
        [[2. 0.]
         [0. 0.]]
    """
    _checks.check_weights("weight", weight)
    if not jax.tree.leaves(groups):
        raise ValueError("`groups` of `group_lasso` names no group. Give an axis.")
    return GroupLasso(weight, Arguments.of(groups))


@dataclasses.dataclass(frozen=True)
class GroupLasso(Penalty):
    _takes: ClassVar[tuple[str, ...]] = ("l1", "l2")
    _may_constrain: ClassVar[bool] = False
    weight: PyTree
    groups: Arguments

    @property
    def _by_leaf(self) -> bool:  # type: ignore[override]
        return not units_in(self.groups.tree())

    def _for_each_leaf(self, x: PyTree) -> list[Penalty]:
        groups = map(Arguments.of, spread(self.groups.tree(), x, "groups"))
        return list(map(GroupLasso, spread(self.weight, x, "weight"), groups))

    def value(self, x: PyTree, /) -> jax.Array:
        return self.norms(x).value(jax.tree.leaves(x))

    def prox(self, x: PyTree, step: jax.Array, /) -> PyTree:
        return like(x, self.norms(x).prox(Euclidean(), jax.tree.leaves(x), step).primal)

    def norms(self, x: PyTree) -> Regulariser:
        """Returns the same function, as the options `l1` and `groups` give it."""
        r = Options(self.weight, groups=self.groups.tree()).bind(x)
        rows = zip(r.layout.structures, r.nets, strict=True)
        return r.with_nets([n._replace(l1=None) if s.entrywise else n for s, n in rows])
