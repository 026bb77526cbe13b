"""Running sums that keep growing after 2²⁴ terms in float32."""

from typing import NamedTuple

import jax

from expgrad_jax._trees import PyTree


class Tally(NamedTuple):
    """A sum, and the part of it that rounding has left out of ``total`` so far."""

    total: PyTree
    remainder: PyTree


def add(tally: Tally, terms: PyTree) -> Tally:
    """Adds to each leaf, by Kahan's summation."""
    owed = jax.tree.map(lambda term, rest: term + rest, terms, tally.remainder)
    total = jax.tree.map(lambda old, term: old + term, tally.total, owed)
    remainder = jax.tree.map(
        lambda term, new, old: term - (new - old), owed, total, tally.total
    )
    return Tally(total, remainder)
