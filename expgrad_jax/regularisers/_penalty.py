"""The base class of all penalties and constraints."""

from collections.abc import Callable, Collection
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves, PyTree, total
from expgrad_jax._value import Value
from expgrad_jax.numerics._threshold import WarmStart
from expgrad_jax.regularisers._elastic_net import ElasticNet, Solution
from expgrad_jax.regularisers.geometries._geometry import Geometry

# Takes an option's name and value, and returns its weights for each leaf.
Spread = Callable[[str, PyTree], list[Any]]
# The lower and upper bounds of a leaf's entries. A traced bound counts as infinite.
Box = tuple[np.ndarray, np.ndarray]
Axes = tuple[int, ...] | None


class Penalty(Value):
    """The base class of the values that the option ``penalty`` accepts.

    Create a penalty with one of the functions in this module, or by subclassing
    `Concave`. An instance of this class itself adds nothing to the objective. Every
    penalty is a pytree, so its weights work with ``jit``, ``vmap`` and ``grad``.
    """

    # The options that this penalty cannot be combined with, and the advice to give.
    _refuses: ClassVar[tuple[str, ...]] = ()
    _remedy: ClassVar[str] = ""
    # Whether its prox searches for a multiplier, which the next search can start from.
    _searches: ClassVar[bool] = False
    # Whether its prox of one leaf depends on the other leaves.
    _couples_leaves: ClassVar[bool] = False
    # Whether it may be a set with a curved boundary.
    _is_curved: ClassVar[bool] = False
    # Whether its prox takes one step size for all entries.
    _isotropic: ClassVar[bool] = False
    # Whether it acts through `_slopes` alone.
    _concave: ClassVar[bool] = False

    @property
    def _has_value(self) -> bool:
        """Whether `_value` is known."""
        return True

    def _check_beside(self, options: Collection[str]) -> None:
        """Raises if it does not combine with one of the options that are in use."""
        for name in self._refuses:
            if name in options:
                raise ValueError(
                    f"This `penalty` does not combine with `{name}`. {self._remedy}"
                )

    def _check_box(self, boxes: list[Box], axes: Axes = None) -> None:
        """Raises if no point of the box is feasible. Its sums run over ``axes``."""

    def _check_leaves(self, net: ElasticNet, leaves: Leaves) -> None:
        """Raises if it does not fit the shapes and structures of the leaves."""

    def _adapt(self, geometry: Geometry) -> Geometry:
        """Returns the geometry in which to take its prox, or raises."""
        return geometry

    def _traced(self, trace: Callable[..., Any], point: PyTree) -> "Penalty":
        """Replaces the user's functions by ``trace(function, arguments, given)``."""
        return self

    def _bind(
        self, net: ElasticNet, spread: Spread, dtype: jnp.dtype
    ) -> tuple[ElasticNet, "Penalty"]:
        """Fits the penalty to a parameter tree. The methods below need that result."""
        return net, jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self)

    def _value(self, net: ElasticNet, x: Leaves, sizes: Leaves) -> Any:
        """Returns what it adds to the objective at a feasible point."""
        return 0.0

    def _slopes(self, net: ElasticNet, x: Leaves) -> Leaves | None:
        """Returns the ``l1`` weights that stand in for a concave part at ``x``."""
        return None

    def _contains(self, net: ElasticNet, x: Leaves) -> jax.Array:
        """Returns whether ``x`` is feasible."""
        return net.contains(x)

    def _beyond_ball(self, net: ElasticNet, x: Leaves) -> Leaves:
        """Returns, for each leaf, which entries belong to an exceeded ball."""
        if net.radius is None:
            return [jnp.zeros((), bool)] * len(x)
        return [total(net.layout.sizes(x)) > net.radius] * len(x)

    def _centred(self, leaves: Leaves) -> Leaves:
        """Removes from a gradient the part that no feasible move can follow."""
        return leaves

    def _prox(
        self,
        net: ElasticNet,
        geometry: Geometry,
        z: Leaves,
        step: Any,
        guess: WarmStart | None,
    ) -> Solution:
        """Minimises ``net + step·self + φ(x) - ⟨z, x⟩``, without a concave part."""
        return net.prox(geometry, z, guess)


def separable(geometry: Geometry, name: str) -> Geometry:
    """Refuses a geometry that couples the entries, and returns any other."""
    if not geometry.separable:
        raise ValueError(
            f"`penalty={name}(...)` needs a geometry that acts on each entry alone, "
            "unlike those of `pnorm` and `eg_pm`. Use `exp_md`, or any other optimiser."
        )
    return geometry
