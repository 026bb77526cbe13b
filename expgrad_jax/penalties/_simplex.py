"""The simplex: entries that are not negative, and have a given sum."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from expgrad_jax import _checks, _trees
from expgrad_jax._trees import Leaves
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.kernels._net import Net, Solved, clipped, into_box, shrunk
from expgrad_jax.numerics._elementary import stored_on_cpu
from expgrad_jax.numerics._threshold import Problem, Threshold
from expgrad_jax.regularisers import _slices
from expgrad_jax.regularisers._block import Block, all_at_most
from expgrad_jax.regularisers._joint import NET, Ball
from expgrad_jax.regularisers._penalty import Box, Penalty


def simplex(
    total: ArrayLike = 1.0, axis: int | tuple[int, ...] | None = None
) -> Penalty:
    """The constraint ``x ≥ 0`` and ``Σ x = total``, by default on all leaves together.

    It can be combined with ``l1``, ``l2`` and a box. For example, ``upper`` limits how
    much of the total any one entry can take.

    Args:
        total: The sum of the entries.
        axis: The axis or axes that the sum runs over, as in ``numpy.sum``. Each slice
            of each leaf is then constrained by itself, so ``axis=1`` makes each row
            of a matrix sum to ``total``.

    Examples:
        >>> def loss(x):
        ...     return jnp.sum((x - jnp.array([0.4, 0.2, -1.0])) ** 2)
        >>> result = eg.minimize(loss, jnp.zeros(3), penalty=eg.penalties.simplex())
        >>> print(jnp.array_str(result.params, precision=2))
        [0.6 0.4 0. ]
    """
    _checks.check_scalar("total", total)
    return Simplex(total, _slices.as_axes(axis))


class Simplex(Ball):
    """The face of an ℓ1 ball on which no entry is negative."""

    _name: ClassVar[str] = "simplex"
    _takes: ClassVar[tuple[str, ...]] = NET
    _remedy: ClassVar[str] = (
        "It fixes the sum of the entries, so leave that option out."
    )

    def _check(self, block: Block, leaves: Leaves, boxes: list[Box]) -> None:
        super()._check(block, leaves, [])
        total = _checks.concrete(self.bound)
        columns = [np.maximum(lower, 0) for lower, _ in boxes], [x for _, x in boxes]
        least, most = (_slices.bound_sums(x, leaves, self.axis) for x in columns)
        for low, high, (_, upper) in zip(least, most, boxes, strict=True):
            misses = total is not None and (total < low * (1 - 1e-6)) | (
                total > high * (1 + 1e-6)
            )
            if np.any(misses) or np.any(upper < 0):
                raise ValueError(
                    "The box misses the simplex of `penalty`. Widen `lower` and "
                    "`upper`, so that entries of at least 0 can sum to `total`."
                )

    def _bind(self, block: Block, dtype: jnp.dtype) -> Block:
        zero = jnp.zeros((), dtype)
        nets = [
            n._replace(lower=zero if n.lower is None else jnp.maximum(n.lower, zero))
            for n in block.nets
        ]
        return super()._bind(block._with(nets=nets), dtype)

    def _contains(self, block: Block, x: Leaves) -> jax.Array:
        sums, totals = self._norms(block, x), [self.bound] * len(x)
        return all_at_most([*sums, *totals], [*totals, *sums])

    def _centred(self, grads: Leaves) -> Leaves:
        sums = _slices.sums(grads, self.axis)
        size = sum(leaf.size for leaf in grads)
        return [
            leaf
            - own / max(size if self.axis is None else leaf.size // max(own.size, 1), 1)
            for leaf, own in zip(grads, sums, strict=True)
        ]

    def _problem(self, geometry: Geometry, z: Leaves, nets: list[Net]) -> Problem:
        """Like the ℓ1 ball's, but with a signed ``z`` and a signed ``λ``."""
        nets = _tamed(nets, self.bound.dtype)
        excess = [
            stored_on_cpu(_weighed(leaf - net.l1, net))
            for leaf, net in zip(z, nets, strict=True)
        ]
        limits = self._floor(geometry, excess, nets), _trees.largest(excess)
        return Problem(excess, (geometry, nets), self.bound, limits)

    @staticmethod
    def _norm_at(z: Leaves, options: Any, threshold: Threshold) -> jax.Array:
        geometry, nets = options
        sizes = _sizes(geometry, z, nets, threshold)
        return _trees.total(clipped(geometry, sizes, sizes, nets))

    def _at(self, problem: Problem, threshold: Threshold) -> Solved:
        geometry, nets = problem.options
        sizes = _sizes(geometry, problem.z, nets, threshold)
        return into_box(geometry, sizes, sizes, nets, store=True)

    def _floor(self, geometry: Geometry, excess: Leaves, nets: list[Net]) -> jax.Array:
        """Returns a multiplier at which the sum is surely too large."""
        (dual,) = geometry.to_dual([2 * self.bound])
        alone = [
            leaf - _weighed(dual + 2 * self.bound * (0 if t.l2 is None else t.l2), t)
            for leaf, t in zip(excess, nets, strict=True)
        ]
        capped = any(net.upper is not None for net in nets)
        floor = (
            -_trees.largest([-x for x in alone]) if capped else _trees.largest(alone)
        )
        return floor - 4 * jnp.finfo(floor.dtype).eps * jnp.abs(floor)


def _tamed(nets: list[Net], dtype: jnp.dtype) -> list[Net]:
    """Makes the weights finite, and subtracts the smallest ``l1`` from all of them.

    On the simplex, the subtraction changes the objective only by a constant.
    """
    huge, zero = jnp.finfo(dtype).max ** 0.5, jnp.zeros((), dtype)
    l1 = [_weighed(zero if t.l1 is None else jnp.minimum(t.l1, huge), t) for t in nets]
    least = -_trees.largest([-weight for weight in l1])
    return [
        t._replace(
            l1=w - least if t.metric is None else (w - least) / t.metric,
            l2=None if t.l2 is None else jnp.minimum(t.l2, huge),
        )
        for t, w in zip(nets, l1, strict=True)
    ]


def _weighed(array: jax.Array, net: Net) -> jax.Array:
    return array if net.metric is None else array * net.metric


def _sizes(
    geometry: Geometry, excess: Leaves, nets: list[Net], threshold: Threshold
) -> Leaves:
    rows = zip(excess, nets, strict=True)
    return [shrunk(geometry, leaf, net, threshold) for leaf, net in rows]
