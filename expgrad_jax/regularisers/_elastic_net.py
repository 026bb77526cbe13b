"""The elastic net over a box and an ℓ1 ball, to which every other penalty adds."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from expgrad_jax._trees import Leaves, largest, total
from expgrad_jax._value import Value
from expgrad_jax.numerics._elementary import clip, ramp, stored, with_sign
from expgrad_jax.numerics._norms import peak
from expgrad_jax.numerics._threshold import Threshold, WarmStart, find_threshold
from expgrad_jax.regularisers.geometries._geometry import Geometry
from expgrad_jax.regularisers.structures._layout import Layout
from expgrad_jax.regularisers.structures._stacks import Stacks


class Terms(NamedTuple):
    """The penalty weights and the bounds of one leaf. ``None`` skips that term.

    ``metric`` holds each value's inverse step size, if the step sizes differ.
    """

    l1: Any = None
    l2: Any = None
    lower: Any = None
    upper: Any = None
    metric: Any = None

    @property
    def boxed(self) -> bool:
        """Whether there is a bound."""
        return self.lower is not None or self.upper is not None

    def times(self, step: ArrayLike) -> "Terms":
        """Scales the weights."""
        l1, l2 = (None if w is None else w * step for w in (self.l1, self.l2))
        return self._replace(l1=l1, l2=l2)

    def plus(self, **weights: jax.Array) -> "Terms":
        """Adds to the weights that are named."""
        for name, weight in weights.items():
            if (own := getattr(self, name)) is not None:
                weights[name] = own + weight
        return self._replace(**weights)

    def value(self, size: jax.Array) -> jax.Array:
        """Returns the penalty on a leaf's sizes."""
        l1, l2 = (0 if w is None else w for w in (self.l1, self.l2))
        return (size * (l1 + l2 / 2 * size)).sum()


class Solution(NamedTuple):
    """The result of a prox, as a primal and a dual point, and the next warm start.

    ``values`` are the entries, group norms or singular values of ``primal``.
    """

    primal: Leaves
    dual: Leaves
    values: Leaves
    warm_start: WarmStart | None


@dataclasses.dataclass(frozen=True)
class ElasticNet(Value):
    """``l1·Σ s + l2/2·Σ s²`` over the sizes ``s``, in a box, with ``Σ s ≤ radius``."""

    layout: Layout
    terms: list[Terms]
    radius: jax.Array | None

    def value(self, sizes: Leaves) -> jax.Array:
        """Returns the penalty."""
        return total(list(map(Terms.value, self.terms, sizes)))

    def joined(self, stacks: Stacks) -> "ElasticNet":
        """Returns the net for leaves that ``stacks`` has joined."""
        return self._with(
            layout=stacks.layout(self.layout), terms=stacks.join(self.terms)
        )

    def by_leaf(self) -> list["ElasticNet"]:
        """Returns a net for each leaf. There must be no ball."""
        rows = zip(self.layout.structures, self.terms, strict=True)
        tree = jax.tree.structure(0)
        return [
            ElasticNet(
                self.layout._with(structures=[structure], tree=tree), [term], None
            )
            for structure, term in rows
        ]

    def contains(self, x: Leaves) -> jax.Array:
        """Returns whether ``x`` is feasible, up to the rounding of its norm."""
        tests = [jnp.ones((), bool)] + [
            jnp.all(leaf == jnp.clip(leaf, term.lower, term.upper))
            for leaf, term in zip(x, self.terms, strict=True)
            if term.boxed
        ]
        if self.radius is not None:
            tests.append(at_most(total(self.layout.sizes(x)), self.radius))
        return jnp.stack(tests).all()

    @jax.jit
    def prox(self, geometry: Geometry, z: Leaves, guess: WarmStart | None) -> Solution:
        """Minimises the penalty plus ``φ(x) - ⟨z, x⟩``.

        Each value of the result has the sign of the corresponding value of ``z``. Its
        size ``s`` solves ``m(s) + l2·s = max(|z| - l1 - λ, 0)``, and the value is then
        clipped to the box. ``λ ≥ 0`` is the smallest multiplier that puts the result in
        the ball.
        """
        z, rebuild = self.layout.split(z)
        threshold = None
        if self.radius is not None and z:
            # The search and the result must use the same rounding of `z`. If XLA
            # recomputed `z` in two fused kernels, they could differ.
            z = list(map(stored, z))
            ceiling = largest(list(map(_largest_excess, z, self.terms)))
            threshold, guess, z = find_threshold(
                _norm_at,
                z,
                (geometry, self.terms),
                self.radius,
                (jnp.zeros_like(ceiling), ceiling),
                guess or WarmStart.cold(ceiling.dtype),
            )
        sizes = dual_sizes(geometry, z, self.terms, threshold)
        costly = threshold is not None or any(t.l2 is not None for t in self.terms)
        primal, dual = into_box(geometry, sizes, z, self.terms, store=costly)
        return Solution(rebuild(primal), rebuild(dual), primal, guess)


def at_most(norm: jax.Array, limit: jax.Array) -> jax.Array:
    """Returns whether a norm is within its limit, up to rounding error."""
    return norm <= limit * (1 + 32 * jnp.finfo(limit.dtype).eps)


def dual_sizes(
    geometry: Geometry, z: Leaves, terms: list[Terms], threshold: Threshold | None
) -> Leaves:
    """Returns ``m(s)`` for the multiplier ``λ = threshold``, before the box acts."""
    return [
        shrunk(geometry, _excess(leaf, term), term, threshold)
        for leaf, term in zip(z, terms, strict=True)
    ]


def shrunk(
    geometry: Geometry, excess: jax.Array, term: Terms, threshold: Threshold | None
) -> jax.Array:
    """Returns ``m(s)``, given the multiplier at which each size would reach 0."""
    if threshold is not None:
        excess = ramp(excess - threshold.coarse - threshold.fine)
    if term.metric is not None:
        excess = excess / term.metric
    return excess if term.l2 is None else geometry.shrink(excess, term.l2)


def clipped(
    geometry: Geometry, sizes: Leaves, signs: Leaves, terms: list[Terms]
) -> Leaves:
    """Returns the primal sizes after clipping. This is a cheaper `into_box`."""
    rows = zip(geometry.to_primal(sizes), signs, terms, strict=True)
    return [jnp.abs(jnp.clip(with_sign(x, z), t.lower, t.upper)) for x, z, t in rows]


def into_box(
    geometry: Geometry, sizes: Leaves, signs: Leaves, terms: list[Terms], store: bool
) -> tuple[Leaves, Leaves]:
    """Clips to the box, and returns the primal and the dual values.

    With ``store``, XLA computes ``sizes`` once, instead of once for each use.
    """
    dual = [
        clip(with_sign(size, sign), *_dual_box(geometry, term))
        for size, sign, term in zip(sizes, signs, terms, strict=True)
    ]
    if store:
        dual = list(map(stored, dual))
    sizes = geometry.to_primal([jnp.abs(leaf) for leaf in dual])
    primal = [
        _onto_box(geometry, with_sign(size, leaf), leaf, term)
        for size, leaf, term in zip(sizes, dual, terms, strict=True)
    ]
    return primal, dual


def _excess(z: jax.Array, term: Terms) -> jax.Array:
    """The ball's threshold at which each size reaches zero."""
    excess = jnp.abs(z) if term.l1 is None else _less(jnp.abs(z), term.l1)
    if term.metric is not None:
        return ramp(excess * term.metric)
    return excess if term.l1 is None else ramp(excess)


@jax.custom_jvp
def _less(size: jax.Array, l1: jax.Array) -> jax.Array:
    """Returns ``size - l1``, with a zero derivative in ``l1`` where ``size`` is 0."""
    return size - l1


_less.defjvps(lambda d, *_: d, lambda d, _, size, __: jnp.where(size == 0, 0, -d))


def _largest_excess(z: jax.Array, term: Terms) -> jax.Array:
    by_entry = np.ndim(term.l1) or np.ndim(term.metric)
    return _excess(z if by_entry else peak(z), term)


def _norm_at(
    z: Leaves, options: tuple[Geometry, list[Terms]], threshold: Threshold
) -> jax.Array:
    geometry, terms = options
    sizes = dual_sizes(geometry, z, terms, threshold)
    if any(term.boxed for term in terms):
        return total(clipped(geometry, sizes, z, terms))
    return geometry.primal_norm(sizes)


@jax.jit
def _dual_box(geometry: Geometry, term: Terms) -> list[jax.Array | None]:
    return [
        None if x is None else with_sign(geometry.to_dual([jnp.abs(x)])[0], x)
        for x in (term.lower, term.upper)
    ]


@jax.jit
def _onto_box(
    geometry: Geometry, x: jax.Array, dual: jax.Array, term: Terms
) -> jax.Array:
    """Sets each clipped entry exactly to its bound, which rounding could miss."""
    lower, upper = _dual_box(geometry, term)
    x = x if lower is None else jnp.where(dual <= lower, term.lower, x)
    x = x if upper is None else jnp.where(dual >= upper, term.upper, x)
    return x
