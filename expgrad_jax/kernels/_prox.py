"""The Bregman prox of the elastic net over a box and a ball."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from expgrad_jax._trees import Leaves, largest, total
from expgrad_jax.kernels._ball import Threshold, WarmStart, find_threshold
from expgrad_jax.kernels._elementary import clip, ramp, stored, with_sign
from expgrad_jax.kernels._geometry import Euclidean, Geometry
from expgrad_jax.kernels._norms import peak
from expgrad_jax.kernels._spectral import decompose


class Terms(NamedTuple):
    """The penalties and bounds of one leaf. What is ``None`` costs nothing.

    ``metric`` weighs each entry's potential, where the entries have their own steps.
    """

    l1: Any = None
    l2: Any = None
    lower: Any = None
    upper: Any = None
    metric: Any = None

    def times(self, step: ArrayLike) -> "Terms":
        """Scales the penalties."""
        l1, l2 = (None if term is None else term * step for term in self[:2])
        return self._replace(l1=l1, l2=l2)

    def penalty(self, values: jax.Array) -> jax.Array:
        """Returns the penalty on a leaf's entries, or on its singular values."""
        l1, l2 = (0 if term is None else term for term in self[:2])
        return (jnp.abs(values) * (l1 + l2 / 2 * jnp.abs(values))).sum()


class Solution(NamedTuple):
    """A prox's result in both spaces, and where the next search should start.

    ``values`` are the entries, or the singular values, of ``primal``.
    """

    primal: Leaves
    dual: Leaves
    values: Leaves
    warm_start: WarmStart | None


def to_dual(geometry: Geometry, points: Leaves, spectral: bool = False) -> Leaves:
    """Applies the mirror map to signed entries, or to singular values."""
    if isinstance(geometry, Euclidean):  # Spare the decomposition.
        return points
    values, rebuild = decompose(points, spectral)
    sizes = geometry.to_dual([jnp.abs(value) for value in values])
    return rebuild(list(map(with_sign, sizes, values)))


@jax.jit(static_argnames="spectral")
def bregman_prox(
    geometry: Geometry,
    z: Leaves,
    terms: list[Terms],
    radius: jax.Array | None = None,
    guess: WarmStart | None = None,
    spectral: bool = False,
) -> Solution:
    """Minimises ``l1·‖x‖₁ + l2/2·‖x‖₂² + φ(x) - ⟨z, x⟩`` over the box and the ball.

    Each entry has the sign of ``z``, and its size solves
    ``m(|x|) + l2·|x| = max(|z| - l1 - λ, 0)``. Then it is clipped to the box.
    ``λ ≥ 0`` is the least value that puts the result in the ball.
    """
    z, rebuild = decompose(z, spectral)
    threshold = None
    if radius is not None and z:
        # The search and the result must see one rounding of `z`, not two fusions'.
        z = list(map(stored, z))
        guess = guess or WarmStart.cold(radius.dtype)
        ceiling = largest(list(map(_largest_excess, z, terms)))
        threshold, guess, z = find_threshold(
            _norm_at, z, (geometry, terms), radius, ceiling, guess
        )
    sizes = _dual_sizes(geometry, z, terms, threshold)
    dual = [
        clip(with_sign(size, sign), *_dual_box(geometry, term))
        for size, sign, term in zip(sizes, z, terms, strict=True)
    ]
    if threshold is not None or any(term.l2 is not None for term in terms):
        dual = list(map(stored, dual))
    sizes = geometry.to_primal([jnp.abs(leaf) for leaf in dual])
    primal = [
        _onto_box(geometry, with_sign(size, leaf), leaf, term)
        for size, leaf, term in zip(sizes, dual, terms, strict=True)
    ]
    return Solution(rebuild(primal), rebuild(dual), primal, guess)


def _excess(z: jax.Array, term: Terms) -> jax.Array:
    """The ball's threshold at which each entry reaches zero."""
    excess = jnp.abs(z) if term.l1 is None else jnp.abs(z) - term.l1
    if term.metric is not None:
        return ramp(excess * term.metric)
    return excess if term.l1 is None else ramp(excess)


def _largest_excess(z: jax.Array, term: Terms) -> jax.Array:
    by_entry = np.ndim(term.l1) or np.ndim(term.metric)
    return _excess(z if by_entry else peak(z), term)


def _dual_sizes(
    geometry: Geometry, z: Leaves, terms: list[Terms], threshold: Threshold | None
) -> Leaves:
    sizes = []
    for leaf, term in zip(z, terms, strict=True):
        size = _excess(leaf, term)
        if threshold is not None:
            size = ramp(size - threshold.coarse - threshold.fine)
        if term.metric is not None:
            size = size / term.metric
        sizes.append(size if term.l2 is None else geometry.shrink(size, term.l2))
    return sizes


def _norm_at(
    z: Leaves, options: tuple[Geometry, list[Terms]], threshold: Threshold
) -> jax.Array:
    geometry, terms = options
    sizes = _dual_sizes(geometry, z, terms, threshold)
    if all(term.lower is None and term.upper is None for term in terms):
        return geometry.primal_norm(sizes)
    rows = zip(geometry.to_primal(sizes), z, terms, strict=True)
    return total(
        [jnp.abs(jnp.clip(with_sign(x, z), t.lower, t.upper)) for x, z, t in rows]
    )


@jax.jit
def _dual_box(geometry: Geometry, term: Terms) -> list[jax.Array | None]:
    return [
        None if bound is None else to_dual(geometry, [bound])[0]
        for bound in (term.lower, term.upper)
    ]


@jax.jit
def _onto_box(
    geometry: Geometry, x: jax.Array, dual: jax.Array, term: Terms
) -> jax.Array:
    """Puts an entry that the box stopped exactly on its bound."""
    lower, upper = _dual_box(geometry, term)
    x = x if lower is None else jnp.where(dual <= lower, term.lower, x)
    x = x if upper is None else jnp.where(dual >= upper, term.upper, x)
    return x
