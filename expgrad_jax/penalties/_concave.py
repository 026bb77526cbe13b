"""Concave penalties, which shrink large weights less than the ℓ1 norm does."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree
from expgrad_jax.regularisers._penalty import Concave, Penalty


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
    """The minimax concave penalty, MCP (Zhang, 2010).

    The penalty on an entry of absolute value ``s`` is ``w·s - s²/(2γ)`` up to
    ``s = γ·w``, and constant beyond. So small entries become zero as with ``l1``, and
    large entries are not shrunk at all. The problem is not convex, so the optimisers
    find a stationary point.

    Args:
        weight: ``w``, the slope at 0. Like ``l1``, it can be a number, an array or a
            pytree prefix of the parameters.
        gamma: ``γ``, which must be positive. The larger it is, the closer the penalty
            is to ``l1=weight``.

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
    """The smoothly clipped absolute deviation, SCAD (Fan and Li, 2001).

    The penalty's slope is ``weight`` for entries of absolute value up to ``weight``. It
    then falls linearly, and is 0 from ``gamma·weight`` on. The arguments are as in
    `mcp`, except that ``gamma`` must be above 1.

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
