"""The prox of a low-rank matrix, from the leading directions of the last step.

``z`` changes little in a step, so one round of subspace iteration keeps up with it. A
matrix is decomposed exactly, in the same step, if its directions do not suffice.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves
from expgrad_jax.numerics import _gram
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.numerics._norms import unit_sized
from expgrad_jax.numerics._sharding import with_automatic_axes
from expgrad_jax.optimizers.proximal._frozen import Frozen
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers._joint import Ball, Joint
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.structures._layout import Layout
from expgrad_jax.regularisers.structures._singular import Diagonal, Factors, Singular

SPARE = 0.125  # The prox must remove this share of the directions.
NEWS = 0.25  # At most this share of a direction that it keeps may be new.
STIRRING = 0.1

# The tracked left singular vectors, as rows, by the position of their leaf.
Bases = dict[int, jax.Array]


def no_directions(layout: Layout, leaves: Leaves, dtype: jnp.dtype) -> jax.Array:
    """Returns zeros for the state's field, which holds all the bases end to end."""
    size = sum(map(math.prod, _shapes(layout, leaves).values()))
    return jnp.zeros(max(size, 1), dtype)  # Orbax cannot store an empty array.


def unpacked(directions: jax.Array | None, layout: Layout, leaves: Leaves) -> Bases:
    """Returns the bases in the state's field."""
    if directions is None or not (shapes := _shapes(layout, leaves)):
        return {}
    parts = jax.lax.split(directions, list(map(math.prod, shapes.values())))
    return dict(zip(shapes, map(jnp.reshape, parts, shapes.values()), strict=True))


def packed(bases: Bases) -> jax.Array:
    """Undoes `unpacked`."""
    return jnp.concatenate([bases[k].ravel() for k in sorted(bases)])


def sizes(layout: Layout, x: Leaves, directions: jax.Array | None) -> Leaves:
    """Returns the sizes of the last step's result, which its bases usually span."""
    bases = unpacked(directions, layout, x)
    own = [
        _values_within(layout.structures[k], leaf, bases[k]) if k in bases else leaf
        for k, leaf in enumerate(x)
    ]
    return _of_values(layout, bases).by_gram().sizes(own)


def prox(
    r: Regulariser, frozen: Frozen, z: Leaves, steps: Leaves, guess: Any, bases: Bases
) -> tuple[Leaves, Any, Bases]:
    """Takes `Frozen.prox` of each block. Also returns a warm start and the bases."""
    x, bases = list(z), dict(bases)
    for block in r.blocks:
        tracked = [k for k in bases if k in block.indices and _can_track(block, k)]
        for part in _independent_parts(block, tracked):
            own = {n: bases[k] for n, k in enumerate(part.indices) if k in tracked}
            # Without their positions, matrices of one shape are traced once.
            anywhere = part._with(indices=tuple(range(len(part.indices))))
            inputs = anywhere, part.pick(z), part.pick(steps), guess
            flags = Frozen(*map(part.pick, frozen))
            if own:
                primal, guess, own = _tracked_prox(flags, *inputs, own)
            else:
                primal, *_, guess = flags.prox(*inputs)
            for k, leaf in zip(part.indices, primal, strict=True):
                x[k] = leaf
            bases |= {part.indices[n]: basis for n, basis in own.items()}
    return x, guess, bases


def _shapes(layout: Layout, leaves: Leaves) -> dict[int, tuple[int, ...]]:
    """A longer side gets more directions, since its exact way costs more."""
    shapes = {}
    for k, (structure, leaf) in enumerate(zip(layout.structures, leaves, strict=True)):
        if isinstance(structure, Singular):
            *stack, rows, columns = structure.block_shape(leaf)
            side = min(rows, columns)
            if side >= 2 * (count := 16 * math.ceil(math.sqrt(side / 200))):
                shapes[k] = (*stack, count, side)
    return shapes


def _of_values(layout: Layout, bases: Bases) -> Layout:
    """Returns the layout in which singular values stand for each tracked matrix."""
    rows = enumerate(layout.structures)
    return layout._with(structures=[Diagonal() if k in bases else s for k, s in rows])


def _can_track(block: Block, index: int) -> bool:
    """Whether the prox sets the small singular values of this leaf to 0."""
    term, net = block.term, block.nets[block.indices.index(index)]
    if isinstance(term, Ball):
        return term.axis is None and (term._power == 1 or net.l1 is not None)
    return isinstance(term, Joint) and net.l1 is not None


def _independent_parts(block: Block, tracked: list[int]) -> list[Block]:
    """Lets each matrix choose its own way, unless a constraint couples it to others."""
    if not (tracked and block.term._by_leaf):
        return [block]
    rest = [n for n, k in enumerate(block.indices) if k not in tracked]
    alone = [[block.indices.index(k)] for k in tracked]
    return [block.part(own, None) for own in (*alone, rest) if own]


@jax.jit
def _tracked_prox(
    frozen: Frozen, block: Block, z: Leaves, steps: Leaves, guess: Any, bases: Bases
) -> tuple[Leaves, Any, Bases]:
    matrices: list[Any] = block.layout.structures
    on_values = block._with(layout=_of_values(block.layout, bases))

    def solved(parts: dict[int, Factors]) -> tuple[Leaves, Callable[[], Any]]:
        """Returns the prox with values in the place of matrices, and the last stage."""
        given = [parts[k].values if k in parts else y for k, y in enumerate(z)]
        new, *_, warm_start = frozen.prox(on_values, given, steps, guess)
        return new, lambda: (
            [parts[k].rebuild(y) if k in parts else y for k, y in enumerate(new)],
            warm_start,
            {k: parts[k].basis[..., : b.shape[-2], :] for k, b in bases.items()},
        )

    def exact(passes: int) -> Any:
        def decomposed(s: Singular, leaf: jax.Array) -> Factors:
            return s.by_gram(leaf, passes) if s.suits_gram(leaf) else s.by_svd(leaf)

        return solved({k: decomposed(matrices[k], z[k]) for k in bases})[1]()

    parts = {k: _followed(matrices[k], z[k], basis) for k, basis in bases.items()}
    new, by_tracking = solved(parts)
    suffices = [_suffices(bases[k], parts[k], new[k]) for k in bases]

    def needs_two_passes(k: int) -> jax.Array:
        kink = block.term._first_kink(block.nets[k].times(steps[k]), guess)
        return frozen.flags[k] | (kink < _gram.resolution(parts[k].values)).any()

    passes = 1 + jnp.stack(list(map(needs_two_passes, bases))).any().astype("int32")
    ways = [by_tracking, lambda: exact(1), lambda: exact(2)]
    return jax.lax.switch(jnp.where(jnp.stack(suffices).all(), 0, passes), ways)


def _followed(structure: Singular, leaf: jax.Array, basis: jax.Array) -> Factors:
    """Returns the leading factors after a round of subspace iteration, then zeros."""

    def compressed(leaf: jax.Array, basis: jax.Array) -> Leaves:
        # With the thin factor on the left, XLA copies no transpose of the leaf.
        rows = structure.rows(leaf)
        right, _ = unit_sized(_gram.product(_stirred(basis), rows))
        left, _ = unit_sized(_gram.product(right, rows.mT))
        frame = _gram.orthonormal(left)
        thin = _gram.product(frame, rows)
        values, turn = _spectrum(thin)
        return [values, _gram.product(frame.mT, turn.mT), _gram.product(turn, thin)]

    everywhere = with_automatic_axes(compressed, leaf, replicated=True)
    values, columns, right = everywhere(leaf, basis)

    def rebuild(new: jax.Array) -> jax.Array:
        factors = divide_or_zero(new[..., : values.shape[-1]], values)
        return structure.combined(columns * factors[..., None, :], right, leaf)

    return Factors(_padded(values, basis), rebuild, columns.mT)


def _stirred(basis: jax.Array) -> jax.Array:
    """Adds noise to the spare rows, so that no direction is at right angles to all."""
    noise = STIRRING * _gram.generic_rows(basis.shape, basis.dtype)
    # Along the leading directions, the iteration would amplify it beyond all else.
    noise -= _gram.product(_gram.product(noise, basis.mT), basis)
    return basis + noise.at[..., : _most_kept(basis), :].set(0)


def _suffices(old: jax.Array, part: Factors, new: jax.Array) -> jax.Array:
    """Whether there are directions to spare, and the others had been known before."""
    known = (_gram.product(part.basis, old.mT) ** 2).sum(-1)
    # If the directions are wrong, the prox may keep none, so the first always counts.
    matters = (new.at[..., 0].set(part.values[..., 0]) > 0)[..., : old.shape[-2]]
    is_lost = matters & (known < 1 - NEWS)
    return (new[..., _most_kept(old)] == 0).all() & ~is_lost.any()


@jax.jit
def _values_within(structure: Singular, leaf: jax.Array, basis: jax.Array) -> jax.Array:
    def thin(leaf: jax.Array, basis: jax.Array) -> jax.Array:
        return _spectrum(_gram.product(basis, structure.rows(leaf)))[0]

    values = with_automatic_axes(thin, leaf, replicated=True)(leaf, basis)
    # What is left of a zero after rounding is far below this.
    least = float(jnp.finfo(leaf.dtype).eps) ** 0.5 * values[..., 0]
    return jax.lax.cond(
        (values[..., -1] <= least).all() & basis.any(),
        lambda: _padded(values, basis),
        lambda: structure._with(may_square=True).split(leaf)[0],
    )


def _spectrum(thin: jax.Array) -> _gram.Spectrum:
    rows, scale = unit_sized(thin)
    values, basis = _gram.second_pass(thin, scale, *_gram.first_pass(rows))
    return values * scale, basis


def _padded(values: jax.Array, basis: jax.Array) -> jax.Array:
    *stack, count, side = basis.shape
    return jnp.pad(values, [(0, 0)] * len(stack) + [(0, side - count)])


def _most_kept(basis: jax.Array) -> int:
    return round((1 - SPARE) * basis.shape[-2])
