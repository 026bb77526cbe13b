"""The base class of all penalties and constraints."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves, PyTree, cast, largest, working_dtype
from expgrad_jax._value import Value
from expgrad_jax.kernels._geometry import Euclidean, Geometry, Isotropic
from expgrad_jax.kernels._net import Net, elastic_net
from expgrad_jax.numerics._norms import max_norm

if TYPE_CHECKING:
    from expgrad_jax.regularisers._block import Block

# The lower and upper bounds of a leaf, not yet broadcast. A traced one is infinite.
Box = tuple[np.ndarray, np.ndarray]


class Solution(NamedTuple):
    """The result of a prox, as a primal and a dual point, and the next warm start.

    ``values`` are the entries, group norms or singular values of ``primal``.
    """

    primal: Leaves
    dual: Leaves
    values: Leaves
    warm_start: Any


class Penalty(Value):
    """A penalty or a constraint ``h``. To add one, define `value` and `prox`.

    Such a subclass works with `proximal`, `minimize`, `fista`, `ada_md` and `ada_ftrl`,
    and beside ``l2``. It is a pytree, so its attributes may be traced.
    """

    # A subclass may declare these traits. The defaults are right for every penalty.
    # Whether it is a sum over the leaves, so that `prox` may get each leaf by itself.
    _by_leaf: ClassVar[bool] = False
    # Whether it may be infinite, as a constraint is. `proximal` is then more careful.
    _may_constrain: ClassVar[bool] = True
    # The options that it combines with. With "l1", `prox` follows a soft threshold.
    _takes: ClassVar[tuple[str, ...]] = ("l2",)
    _remedy: ClassVar[str] = (
        "The prox of a sum is not the composition of the proxes: write one prox for "
        "both, or add a smooth term to the loss."
    )

    def value(self, x: PyTree, /) -> ArrayLike:
        """Returns ``h(x)`` at a feasible point, which is 0 for a constraint."""
        return 0.0

    def prox(self, x: PyTree, step: jax.Array, /) -> PyTree:
        """Returns the ``y`` that minimises ``step·h(y) + ½‖y - x‖₂²``."""
        raise TypeError(f"`penalty` has no prox. Define `prox` in {type(self)}.")

    # The methods below derive what an optimiser needs from the two above.

    @property
    def _has_value(self) -> bool:
        return type(self).value is not Penalty.value

    def _adapt(self, geometry: Geometry) -> Geometry:
        """Returns the geometry in which to take its prox, or raises."""
        if not isinstance(geometry, Euclidean):
            raise ValueError(
                "This `penalty` has only a Euclidean prox. Use `fista`, `ada_md`, "
                "`ada_ftrl`, `proximal`, or `minimize` with its default method."
            )
        return Isotropic()

    def _for_each_leaf(self, x: PyTree) -> list["Penalty"]:
        """Returns the part for each leaf, if it is a sum over them."""
        return [self] * len(jax.tree.leaves(x))

    def _bind(self, block: "Block", dtype: jnp.dtype) -> "Block":
        """Returns its block, once that is fitted to it."""
        return block

    def _check(self, block: "Block", leaves: Leaves, boxes: list[Box]) -> None:
        """Raises if it does not fit the leaves, or their boxes if there are any."""
        block.project(Euclidean(), cast(leaves, working_dtype(leaves)))

    def _centred(self, grads: Leaves) -> Leaves:
        """May remove from a gradient a part that no feasible move can follow."""
        return grads

    def _contains(self, block: "Block", x: Leaves) -> jax.Array:
        distance = max_norm(list(map(jnp.subtract, x, block.project(Euclidean(), x))))
        return distance <= 32 * jnp.finfo(distance.dtype).eps * max_norm(x)

    def _first_kink(self, net: Net, guess: Any) -> Any:
        """Returns a value below which its prox treats all singular values alike."""
        return 0.0

    def _solve(
        self, block: "Block", geometry: Geometry, z: Leaves, step: Any, guess: Any
    ) -> Solution:
        """Minimises the block's nets plus ``step·h(x) + φ(x) - ⟨z, x⟩``."""
        dtype, step = z[0].dtype, jnp.asarray(step, z[0].dtype)
        # A projection could turn NaN into a finite point, and so hide bad input.
        failed = jnp.isnan(max_norm(z))
        if jax.tree.leaves(block.nets):
            l1 = [net.l1 for net in block.nets if "l1" not in self._takes]
            l2 = [jnp.asarray(0 if n.l2 is None else n.l2, dtype) for n in block.nets]
            ridge = largest(l2)
            # The checks could not refuse a traced `l1`, or a traced `l2` that differs.
            for excess in jax.tree.leaves([l1, [weight - ridge for weight in l2]]):
                failed |= jnp.any(excess != 0)
            z, step = elastic_net(geometry, z, block.nets)[0], step / (1 + ridge)
        point = block.layout.tree.unflatten(z)
        # Many proximal operators divide 0 by 0 if the step is exactly 0.
        result = self.prox(point, jnp.maximum(step, jnp.finfo(dtype).tiny ** 0.75))
        _checks.check_alike("penalty", result, point)
        x = [
            jnp.where(failed, jnp.nan, y) for y in jax.tree.leaves(cast(result, dtype))
        ]
        return Solution(x, x, x, guess)


class Concave(Penalty, abc.ABC):
    """The base class for a concave penalty of your own. Override `value`.

    The penalty is the sum of `value` over all sizes. A size is the absolute value of an
    entry, the norm of a group with ``groups``, or a singular value with
    ``spectral=True``. The function must be concave, non-decreasing, and 0 at 0.

    Each step replaces the function by its tangent at the current parameters. The
    tangent is a weighted ℓ1 norm, so the penalty works with every optimiser.

    Like ``l1``, each attribute of a subclass can be a number, an array or a pytree
    prefix of the parameters, but it cannot be a schedule. `value` is called once for
    each leaf, with the attributes set to that leaf's values.
    """

    @abc.abstractmethod
    def value(self, size: jax.Array, /) -> jax.Array:
        """Returns the penalty for each element of an array of non-negative sizes."""

    def _adapt(self, geometry: Geometry) -> Geometry:
        return geometry
