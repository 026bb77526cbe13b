"""All of a problem's penalties and constraints, behind one interface."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, PyTree, inner, largest, like, working_dtype
from expgrad_jax._value import Value
from expgrad_jax.numerics._elementary import clip, with_sign
from expgrad_jax.numerics._landing import update_towards
from expgrad_jax.numerics._threshold import WarmStart
from expgrad_jax.regularisers._elastic_net import ElasticNet, Solution, Terms
from expgrad_jax.regularisers._penalty import Penalty
from expgrad_jax.regularisers.geometries._euclidean import Euclidean
from expgrad_jax.regularisers.geometries._geometry import Geometry
from expgrad_jax.regularisers.structures._layout import Layout, layout_of
from expgrad_jax.regularisers.structures._stacks import Stacks
from expgrad_jax.regularisers.structures._structure import Entries


@dataclasses.dataclass(frozen=True)
class Regulariser(Value):
    """The function ``r = net + penalty``, for one parameter tree.

    A step calls `linearised`, and then `euclidean_prox`, or `prox` in another geometry.
    `ada_exp` is the exception: it reads ``net``, and has its own formula for the prox.
    """

    net: ElasticNet
    penalty: Penalty

    @property
    def layout(self) -> Layout:
        """The structure of each leaf."""
        return self.net.layout

    @property
    def searches(self) -> bool:
        """Whether `prox` searches for the multiplier of a ball or a simplex."""
        return self.net.radius is not None or self.penalty._searches

    @property
    def couples_leaves(self) -> bool:
        """Whether `prox` of one leaf depends on the other leaves."""
        return self.net.radius is not None or self.penalty._couples_leaves

    @property
    def is_curved(self) -> bool:
        """Whether the feasible set may have a curved boundary."""
        on_norms = self.net.radius is not None and not self.layout.entrywise
        return on_norms or self.penalty._is_curved

    @property
    def acts(self) -> list[bool]:
        """For each leaf, whether any penalty or constraint applies to it."""
        on_all = self.searches or self.is_custom or self.penalty._concave
        return [on_all or bool(jax.tree.leaves(term)) for term in self.net.terms]

    @property
    def has_subdifferential(self) -> bool:
        """Whether `nearest_subgradient` has a formula."""
        return not (self.searches or self.is_custom or self.layout.is_spectral)

    @property
    def has_constraints(self) -> bool:
        """Whether some points may be infeasible."""
        is_boxed = any(term.boxed for term in self.net.terms)
        return is_boxed or self.searches or self.is_custom

    @property
    def is_cheap(self) -> bool:
        """Whether `prox` is a formula for each entry."""
        return self.layout.entrywise and not (self.searches or self.is_custom)

    @property
    def is_custom(self) -> bool:
        """Whether `prox` is the user's."""
        return self.penalty._isotropic

    @property
    def has_value(self) -> bool:
        """Whether `value` is complete. A user's prox may come without a value."""
        return self.penalty._has_value

    @property
    def zeroes_entries(self) -> bool:
        """Whether ``r`` can hold an entry at exactly 0, independently of the others."""
        if self.is_custom or (self.searches and not self.couples_leaves):
            return False
        kinked = any(term.boxed or term.l1 is not None for term in self.net.terms)
        kinked |= self.net.radius is not None or self.penalty._concave
        return kinked and self.layout.entrywise

    def value(self, x: Leaves, values: Leaves | None = None) -> jax.Array:
        """Returns ``r(x)`` at a feasible point, whose values may be known already."""
        sizes = self.layout.sizes(x) if values is None else list(map(jnp.abs, values))
        return self.net.value(sizes) + self.penalty._value(self.net, x, sizes)

    def contains(self, x: Leaves) -> jax.Array:
        """Returns whether ``x`` is feasible, up to rounding."""
        return self.penalty._contains(self.net, x)

    def beyond_ball(self, x: Leaves) -> Leaves:
        """Returns, for each leaf, which entries belong to an exceeded ball."""
        return self.penalty._beyond_ball(self.net, x)

    def centred(self, grads: Leaves) -> Leaves:
        """On a simplex, removes the constant that all entries of a gradient share."""
        return self.penalty._centred(grads)

    def smooth_part(self, x: Leaves) -> tuple[list[Any], Self]:
        """Returns the gradient of the ``l2`` term, and ``r`` without that term."""
        rows = zip(self.layout.structures, self.net.terms, x, strict=True)
        slopes = [0 if t.l2 is None else s.repeat(t.l2, y) * y for s, t, y in rows]
        return slopes, self._with_terms([t._replace(l2=None) for t in self.net.terms])

    def nearest_subgradient(
        self, x: Leaves, s: Leaves, slack: list[Any]
    ) -> tuple[Leaves, Leaves]:
        """Clips ``x`` to the box, and projects ``s`` on the subdifferential there.

        An entry within ``slack`` of a bound counts as on it. There must be no ``l2``.
        """
        x = [clip(y, t.lower, t.upper) for y, t in zip(x, self.net.terms, strict=True)]
        structures, terms = self.layout.structures, self.net.terms
        return x, list(map(_nearest_subgradient, structures, terms, x, s, slack))

    def holding(self, x: Leaves, pulls: Leaves, distances: Leaves) -> Leaves:
        """Returns the subgradient at ``x`` that is nearest to the ``pulls``.

        A dual averaging method that takes it for its sum stays at ``x``, and its zeros
        keep the evidence that holds them. ``distances`` are the sizes of ``x`` over the
        step size. A size that two steps of ``l1`` would remove counts as 0, since
        shortened updates approach 0 without reaching it.
        """
        ridge, rest = self.smooth_part(x)
        values, rebuild = self.layout.split(x)
        rows = zip(values, distances, self.net.terms, strict=True)
        x = rebuild(
            [v if t.l1 is None else jnp.where(d < 2 * t.l1, 0, v) for v, d, t in rows]
        )
        pulls = list(map(jnp.subtract, pulls, ridge))
        _, nearest = rest.nearest_subgradient(x, pulls, [0] * len(x))
        return list(map(jnp.add, nearest, ridge))

    def stacks(self, leaves: Leaves, *others: list[Any]) -> Stacks:
        """Chooses leaves to join. The ``others`` of joined leaves agree in type too."""
        if self.is_custom:  # A user's prox needs the user's tree.
            return Stacks.apart(leaves)
        return Stacks.of(
            self.layout, leaves, list(zip(self.net.terms, *others, strict=True))
        )

    def joined(self, stacks: Stacks) -> Self:
        """Returns the convex part of ``r``, for leaves that ``stacks`` has joined."""
        return self._with(net=self.net.joined(stacks))

    def slopes(self, x: Leaves) -> Leaves | None:
        """Returns the slope of the concave part at each size, if there is one."""
        return self.penalty._slopes(self.net, x)

    def linearised(self, slopes: Leaves | None) -> Self:
        """Adds a tangent of the concave part, which `prox` leaves out, to ``l1``."""
        if slopes is None:
            return self
        rows = zip(self.net.terms, slopes, strict=True)
        return self._with_terms([term.plus(l1=slope) for term, slope in rows])

    def bend(self, x: Leaves, slopes: Leaves | None) -> Any:
        """Returns the concave part minus its tangent, up to a constant."""
        if slopes is None:
            return 0.0
        sizes = self.layout.sizes(x)
        return self.penalty._value(self.net, x, sizes) - inner(slopes, sizes)

    def by_entry(self, name: str, absent: float, x: Leaves) -> Leaves:
        """Returns a field of `Terms` for each entry of ``x``."""
        fields = [getattr(term, name) for term in self.net.terms]
        return [
            jnp.full_like(leaf, absent) if field is None else s.repeat(field, leaf)
            for s, field, leaf in zip(self.layout.structures, fields, x, strict=True)
        ]

    def on_entries(self, terms: Terms) -> Self:
        """Returns the convex part for one vector of entries, with the others at 0."""
        net = ElasticNet(layout_of(0.0), [terms], self.net.radius)
        return self._with(
            net=net, penalty=Penalty() if self.penalty._concave else self.penalty
        )

    def prox(
        self,
        geometry: Geometry,
        z: Leaves,
        step: Any = 1.0,
        metric: Leaves | None = None,
        guess: WarmStart | None = None,
    ) -> Solution:
        """Minimises ``step·r(x) + Σ metric·(φ(x) - ⟨z, x⟩)``.

        ``step`` is one number, which may be 0. ``metric`` holds a positive weight for
        each size. A user's prox takes no metric.
        """
        terms = [term.times(step) for term in self.net.terms]
        if metric is not None:
            assert not self.is_custom
            terms = [
                term.times(1 / w)._replace(metric=w if self.searches else None)
                for term, w in zip(terms, metric, strict=True)
            ]
        net = self.net._with(terms=terms)
        if self.is_cheap or self.is_custom:
            return self.penalty._prox(net, geometry, z, step, guess)
        stacks = Stacks.of(self.layout, z, terms)
        *points, warm_start = self.penalty._prox(
            net.joined(stacks), geometry, stacks.join(z), step, guess
        )
        primal, dual, values = map(stacks.split, points)
        return Solution(primal, dual, values, warm_start)

    def project(self, geometry: Geometry, z: Leaves) -> Leaves:
        """Returns the feasible point that is nearest to the dual point ``z``."""
        terms = [term._replace(l1=None, l2=None) for term in self.net.terms]
        return self._with_terms(terms).prox(geometry, z, 0.0).primal

    def euclidean_prox(
        self, z: Leaves, steps: Leaves, guess: WarmStart | None = None
    ) -> tuple[Solution, Leaves]:
        """Minimises ``r(x) + Σ (x - z)² / (2·steps)``, and returns the steps it used.

        Each leaf has one step size, or one for each entry. They may be 0, and pass
        through `shared_steps` first.
        """
        steps = self.shared_steps(steps)
        if self._has_one_step(steps):
            return self.prox(Euclidean(), z, largest(steps), guess=guess), steps
        if self.searches:  # The search multiplies by the metric, so it must be finite.
            least = jnp.finfo(working_dtype(steps)).tiny ** 0.5
            steps = [jnp.where(step > 0, step, least) for step in steps]
        rows = zip(self.layout.structures, steps, strict=True)
        metric = [s.pool(1 / step) if step.ndim else 1 / step for s, step in rows]
        return self.prox(Euclidean(), z, 1.0, metric, guess), steps

    def shared_steps(self, steps: Leaves) -> Leaves:
        """Gives entries that must share a step size the smallest of theirs.

        They are those of a group, of a matrix in spectral mode, and of a user's prox.
        """
        if self._has_one_step(steps):
            least = 1 / largest([1 / step for step in steps])
            return [jnp.full_like(step, least) for step in steps]
        return [
            1 / s.repeat(s.pool(1 / step), step) if step.ndim else step
            for s, step in zip(self.layout.structures, steps, strict=True)
        ]

    def _has_one_step(self, steps: Leaves) -> bool:
        """With one step for each leaf, the leaves of a ball also take the smallest."""
        by_leaf = not any(step.ndim for step in steps)
        return self.is_custom or (self.couples_leaves and by_leaf)

    def stop_at_kinks(self, ahead: Leaves, now: Leaves) -> Leaves:
        """Stops momentum at 0, since the next prox would mostly undo a sign change."""
        stopped = []
        rows = zip(self.layout.structures, self.net.terms, ahead, now, strict=True)
        for structure, term, leaf, before in rows:
            if self.net.radius is not None:
                leaf = structure.stop_at_zero(leaf, before, True)
            elif term.l1 is not None:
                leaf = structure.stop_at_zero(leaf, before, term.l1 > 0)
            stopped.append(leaf)
        return stopped

    def updates(
        self,
        params: PyTree,
        target: PyTree,
        origins: list[Any] | None = None,
        inward: list[Any] | None = None,
    ) -> PyTree:
        """Returns the updates that take ``params`` to a feasible ``origins + target``.

        In a ball, entries are rounded towards the origin, or only where ``inward``.
        """
        terms, structures = self.net.terms, self.layout.structures
        rows = zip(
            *map(jax.tree.leaves, (params, target)),
            terms,
            [self.searches and structure.monotone for structure in structures],
            inward or [True] * len(terms),
            origins or [None] * len(terms),
            strict=True,
        )
        updates = [
            update_towards(x, y, t.lower, t.upper, where if in_ball else None, origin)
            for x, y, t, in_ball, where, origin in rows
        ]
        return like(params, updates)

    def _with_terms(self, terms: list[Terms]) -> Self:
        return self._with(net=self.net._with(terms=terms))


@jax.jit  # So that leaves of one shape are traced once.
def _nearest_subgradient(
    structure: Entries, term: Terms, x: jax.Array, s: jax.Array, slack: jax.Array
) -> jax.Array:
    nearest = jnp.zeros_like(x)
    if (l1 := term.l1) is not None:
        (values, along_x), (slopes, along_s) = structure.split(x), structure.split(s)
        nearest = jnp.where(
            structure.scatter(values == 0, x),
            along_s(clip(slopes, -l1, l1)),
            along_x(with_sign(l1, values)),
        )
    # On a bound, the subdifferential has no end in the outward direction.
    if term.lower is not None:
        nearest = jnp.where((x <= term.lower + slack) & (s < nearest), s, nearest)
    if term.upper is not None:
        nearest = jnp.where((x >= term.upper - slack) & (s > nearest), s, nearest)
    return nearest
