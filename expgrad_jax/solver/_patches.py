"""The entries that one second-order step may move: all, or a working set."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax.penalties._elastic_net import Terms
from expgrad_jax.solver._curvature import DENSE_LIMIT, Dense, Implicit
from expgrad_jax.solver._problem import ABSENT, Function, Point, Problem, Rough

WORKING_SETS = (64, 256)
FULL = 0.85  # The share of a working set that non-zero entries may fill.


class Patch(NamedTuple):
    """The problem on some ``entries``, or on all. The others are 0, and stay so."""

    entries: jax.Array | None
    loss: Function
    rough: Rough
    kind: type[Dense] | type[Implicit]

    def take(self, vector: jax.Array) -> jax.Array:
        """Returns the patch's part of a vector."""
        return vector if self.entries is None else vector[self.entries]

    def put(self, values: jax.Array, vector: jax.Array) -> jax.Array:
        """Replaces the patch's part of a vector."""
        return values if self.entries is None else vector.at[self.entries].set(values)

    def suffices(self, values: jax.Array) -> jax.Array:
        """Whether the least promising entry stays at 0, as those left out must."""
        return jnp.ones((), bool) if self.entries is None else values[-1] == 0


@dataclasses.dataclass(frozen=True)
class Patches:
    """The ways to patch a problem, from the cheapest up, until orthants take over."""

    problem: Problem

    @property
    def sizes(self) -> list[int]:
        """The entries in each."""
        dimension = self.problem.rough.offsets[-1]
        pays = (
            self.problem.regulariser.zeroes_entries
            and not self.problem.factored.is_sparse
        )
        few = [n for n in WORKING_SETS if pays and 4 * n <= dimension]
        return few[:1] if self.problem.needs_orthants else [*few, dimension]

    def cheapest(self, x: jax.Array) -> jax.Array:
        """Returns the size of the first patch that has room around ``x``."""
        nonzeros = (x != 0).sum(dtype="int32")
        size = jnp.asarray(x.size, "int32")
        for smaller in reversed([n for n in self.sizes if n < x.size]):
            size = jnp.where(nonzeros <= int(FULL * smaller), smaller, size)
        return size

    def around(self, point: Point, size: int) -> Patch:
        """Returns the non-zero entries, and then those that pull hardest."""
        problem, x = self.problem, point.x
        if size == x.size:
            return whole_patch(problem)
        rough = problem.rough.convex_at(x)
        terms = rough.terms(x)
        pulls = promise(point.gradient, terms, rough.regulariser.searches)
        # On CPUs, only float32 has a fast `top_k`.
        _, entries = jax.lax.top_k(jnp.where(x == 0, pulls, jnp.inf), size)
        terms = Terms(
            **{
                name: getattr(terms, name)[entries]
                for name in ABSENT
                if any(
                    getattr(t, name) is not None for t in rough.regulariser.net.terms
                )
            }
        )
        few = Rough(rough.regulariser.on_entries(terms), [(size,)])
        return Patch(entries, problem.loss_on(entries), few, Dense)


def whole_patch(problem: Problem) -> Patch:
    """Returns the patch of every entry."""
    kind = Dense if problem.rough.offsets[-1] <= DENSE_LIMIT else Implicit
    return Patch(None, problem.loss, problem.rough, kind)


def promise(gradient: jax.Array, terms: Terms, coupled: bool) -> jax.Array:
    """Ranks entries at 0, in float32: none leaves 0 unless all above it would."""
    up = jnp.where(terms.upper > 0, -gradient, -jnp.inf)
    excess = jnp.maximum(up, jnp.where(terms.lower < 0, gradient, -jnp.inf)) - terms.l1
    unit = jnp.maximum(jnp.abs(gradient).max(), jnp.finfo(gradient.dtype).tiny)
    if not coupled:  # A weight has the units of its entry's gradient.
        free = jnp.where(terms.l1.max() > 0, unit * 1e-9, unit)
        unit = jnp.where(terms.l1 > 0, terms.l1, free)
    return jnp.clip(excess / unit, -1e30, 1e30).astype("float32")
