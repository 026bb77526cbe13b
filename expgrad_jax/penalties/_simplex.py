"""The simplex: entries that are not negative, and have a given sum."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from expgrad_jax import _checks, _trees
from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._elementary import stored
from expgrad_jax.numerics._threshold import Threshold, WarmStart, find_threshold
from expgrad_jax.penalties._slices import along
from expgrad_jax.regularisers._elastic_net import (
    ElasticNet,
    Solution,
    Terms,
    at_most,
    clipped,
    into_box,
    shrunk,
)
from expgrad_jax.regularisers._penalty import Axes, Box, Penalty, Spread, separable
from expgrad_jax.regularisers.geometries._geometry import Geometry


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
    return along(_Simplex(total), axis)


@dataclasses.dataclass(frozen=True)
class _Simplex(Penalty):
    _refuses: ClassVar[tuple[str, ...]] = ("radius", "groups", "spectral")
    _remedy: ClassVar[str] = (
        "The simplex fixes the sum of the entries, so leave that option out."
    )
    _searches: ClassVar[bool] = True
    _couples_leaves: ClassVar[bool] = True
    total: Any

    def _check_box(self, boxes: list[Box], axes: Axes = None) -> None:
        total = _checks.concrete(self.total)
        least = sum(np.maximum(lower, 0).sum(axes) for lower, _ in boxes)
        most = sum(upper.sum(axes) for _, upper in boxes)
        misses = total is not None and np.any(
            (total < least * (1 - 1e-6)) | (total > most * (1 + 1e-6))
        )
        if boxes and (misses or any(np.any(upper < 0) for _, upper in boxes)):
            raise ValueError(
                "The box misses the simplex of `penalty`. Widen `lower` and `upper`, "
                "so that entries of at least 0 can sum to `total`."
            )

    def _adapt(self, geometry: Geometry) -> Geometry:
        return separable(geometry, "simplex")

    def _bind(
        self, net: ElasticNet, spread: Spread, dtype: jnp.dtype
    ) -> tuple[ElasticNet, Penalty]:
        zero = jnp.zeros((), dtype)
        terms = [
            t._replace(lower=zero if t.lower is None else jnp.maximum(t.lower, zero))
            for t in net.terms
        ]
        return super()._bind(net._with(terms=terms), spread, dtype)

    def _contains(self, net: ElasticNet, x: Leaves) -> jax.Array:
        mass = _trees.total(x)
        return net.contains(x) & at_most(mass, self.total) & at_most(self.total, mass)

    def _centred(self, leaves: Leaves) -> Leaves:
        mean = _trees.total(leaves) / max(sum(leaf.size for leaf in leaves), 1)
        return [leaf - mean for leaf in leaves]

    @jax.jit
    def _prox(
        self,
        net: ElasticNet,
        geometry: Geometry,
        z: Leaves,
        step: Any,
        guess: WarmStart | None,
    ) -> Solution:
        """Like the ℓ1 ball's prox, but with a signed ``z`` and a signed ``λ``."""
        terms = _tamed(net.terms, self.total.dtype)
        excess = [
            stored(_weighed(leaf - term.l1, term))
            for leaf, term in zip(z, terms, strict=True)
        ]
        threshold, guess, excess = find_threshold(
            _sum_at,
            excess,
            (geometry, terms),
            self.total,
            (self._floor(geometry, excess, terms), _trees.largest(excess)),
            guess or WarmStart.cold(self.total.dtype),
        )
        sizes = _sizes(geometry, excess, terms, threshold)
        primal, dual = into_box(geometry, sizes, sizes, terms, store=True)
        return Solution(primal, dual, primal, guess)

    def _floor(
        self, geometry: Geometry, excess: Leaves, terms: list[Terms]
    ) -> jax.Array:
        """Returns a multiplier at which the sum is surely too large."""
        (dual,) = geometry.to_dual([2 * self.total])
        alone = [
            leaf - _weighed(dual + 2 * self.total * (0 if t.l2 is None else t.l2), t)
            for leaf, t in zip(excess, terms, strict=True)
        ]
        capped = any(term.upper is not None for term in terms)
        floor = (
            -_trees.largest([-x for x in alone]) if capped else _trees.largest(alone)
        )
        return floor - 4 * jnp.finfo(floor.dtype).eps * jnp.abs(floor)


def _tamed(terms: list[Terms], dtype: jnp.dtype) -> list[Terms]:
    """Makes the weights finite, and subtracts the smallest ``l1`` from all of them.

    On the simplex, the subtraction changes the objective only by a constant.
    """
    huge, zero = jnp.finfo(dtype).max ** 0.5, jnp.zeros((), dtype)
    l1 = [_weighed(zero if t.l1 is None else jnp.minimum(t.l1, huge), t) for t in terms]
    least = -_trees.largest([-weight for weight in l1])
    return [
        t._replace(
            l1=w - least if t.metric is None else (w - least) / t.metric,
            l2=None if t.l2 is None else jnp.minimum(t.l2, huge),
        )
        for t, w in zip(terms, l1, strict=True)
    ]


def _weighed(array: jax.Array, term: Terms) -> jax.Array:
    return array if term.metric is None else array * term.metric


def _sizes(
    geometry: Geometry, excess: Leaves, terms: list[Terms], threshold: Threshold
) -> Leaves:
    rows = zip(excess, terms, strict=True)
    return [shrunk(geometry, leaf, term, threshold) for leaf, term in rows]


def _sum_at(
    excess: Leaves, options: tuple[Geometry, list[Terms]], threshold: Threshold
) -> jax.Array:
    geometry, terms = options
    sizes = _sizes(geometry, excess, terms, threshold)
    return _trees.total(clipped(geometry, sizes, sizes, terms))
