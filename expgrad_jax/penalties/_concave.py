"""Penalties that shrink large sizes less than the ℓ1 norm does."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves, PyTree, total
from expgrad_jax.penalties._elastic_net import ElasticNet
from expgrad_jax.penalties._penalty import Penalty, Spread


class Concave(Penalty, abc.ABC):
    """The sum over all sizes of a function that is concave, rising and 0 at 0.

    Each step replaces the function by its tangent at the parameters. That is a weighted
    ℓ1 norm which lies above it, so it works in every geometry and structure.
    Attributes take the forms of ``l1``, but not schedules: `value` sees one leaf's.
    """

    @abc.abstractmethod
    def value(self, size: jax.Array) -> jax.Array:
        """Returns the penalty on each size."""

    def _bind(
        self, net: ElasticNet, spread: Spread, dtype: jnp.dtype
    ) -> tuple[ElasticNet, Penalty]:
        columns = {name: spread(name, option) for name, option in vars(self).items()}
        return net, _ByLeaf(
            [
                self._with(**{name: column[leaf] for name, column in columns.items()})
                for leaf in range(len(net.terms))
            ]
        )


@dataclasses.dataclass(frozen=True)
class _ByLeaf(Penalty):
    _concave: ClassVar[bool] = True
    parts: list[Concave]

    def _value(self, net: ElasticNet, x: Leaves, sizes: Leaves) -> jax.Array:
        return total([p.value(size) for p, size in zip(self.parts, sizes, strict=True)])

    def _slopes(self, net: ElasticNet, x: Leaves) -> Leaves:
        return [
            jax.jvp(part.value, (size,), (jnp.ones_like(size),))[1]
            for part, size in zip(self.parts, net.layout.sizes(x), strict=True)
        ]


@dataclasses.dataclass(frozen=True)
class _Minimax(Concave):
    weight: Any
    gamma: Any

    def value(self, size: jax.Array) -> jax.Array:
        rising = jnp.minimum(size, self.gamma * self.weight)
        return rising * (self.weight - rising / (2 * self.gamma))


@dataclasses.dataclass(frozen=True)
class _Clipped(Concave):
    weight: Any
    gamma: Any

    def value(self, size: jax.Array) -> jax.Array:
        rising = jnp.minimum(size, self.gamma * self.weight)
        bent = jnp.maximum(rising - self.weight, 0)
        return self.weight * rising - bent * bent / (2 * (self.gamma - 1))


def mcp(weight: PyTree, gamma: PyTree = 3.0) -> Penalty:
    """The minimax concave penalty (Zhang, 2010), ``w·s - s²/(2γ)`` up to ``s = γ·w``.

    It is constant beyond, so large sizes ``s`` are not shrunk at all. The problem is
    not convex: the optimisers find a stationary point.

    Args:
        weight: ``w``, the slope at 0: a number, or a pytree prefix as for ``l1``.
        gamma: ``γ``. The penalty nears ``l1=weight`` as it grows.

    Examples:
        >>> def loss(x):
        ...     return jnp.sum((x - jnp.array([4.0, 0.5])) ** 2) / 2
        >>> result = eg.minimize(loss, jnp.zeros(2), penalty=eg.penalties.mcp(1.0))
        >>> print(jnp.array_str(result.params, precision=2))
        [4. 0.]
    """
    _check(weight, gamma, least_gamma=0)
    return _Minimax(weight, gamma)


def scad(weight: PyTree, gamma: PyTree = 3.7) -> Penalty:
    """The smoothly clipped absolute deviation (Fan and Li, 2001).

    Its slope is ``weight`` up to a size of ``weight``, and falls evenly to 0 at
    ``gamma·weight``. The arguments are those of `mcp`.

    Examples:
        >>> def loss(x):
        ...     return jnp.sum((x - jnp.array([4.0, 1.5])) ** 2) / 2
        >>> result = eg.minimize(loss, jnp.zeros(2), penalty=eg.penalties.scad(1.0))
        >>> print(jnp.array_str(result.params, precision=2))
        [4.  0.5]
    """
    _check(weight, gamma, least_gamma=1)
    return _Clipped(weight, gamma)


def _check(weight: PyTree, gamma: PyTree, least_gamma: int) -> None:
    _checks.check_weights("weight", weight)
    _checks.check_values(
        "gamma",
        gamma,
        lambda x: np.isfinite(x) & (x > least_gamma),
        f"finite and above {least_gamma}",
    )
