"""The Euclidean prox with several step sizes, as `proximal` and the solver take it."""

from typing import Any

import jax.numpy as jnp

from expgrad_jax._trees import Leaves, largest, working_dtype
from expgrad_jax.kernels._geometry import Euclidean
from expgrad_jax.kernels._net import Net, elastic_net
from expgrad_jax.penalties._group_lasso import GroupLasso
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers._joint import Ball, Joint
from expgrad_jax.regularisers._penalty import Solution
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.structures._layout import Layout


def euclidean_prox(r: Regulariser, z: Leaves, steps: Leaves) -> Leaves:
    """Minimises ``r(x) + Σ (x - z)² / (2·steps)``, for the `shared_steps`.

    Each leaf has one step size, or one for each entry. They may be 0.
    """
    return r.merged(
        block_prox(b, b.pick(z), b.pick(steps), None).primal for b in r.blocks
    )


def shared_steps(r: Regulariser, steps: Leaves) -> Leaves:
    """Gives entries that must share a step size the smallest of theirs."""
    return r.merged(_shared(block, block.pick(steps)) for block in r.blocks)


def block_prox(block: Block, z: Leaves, steps: Leaves, guess: Any) -> Solution:
    """`euclidean_prox` for one block."""
    steps = _shared(block, steps)
    if norms := _own_groups(block, steps):
        nets = list(map(Net.times, block.nets, steps))
        rows = zip(nets, steps, strict=True)
        damped = [step if net.l2 is None else step / (1 + net.l2) for net, step in rows]
        x = euclidean_prox(norms, elastic_net(Euclidean(), z, nets)[0], damped)
        return Solution(x, x, x, guess)
    if _has_one_step(block, steps):
        return block.prox(Euclidean(), z, largest(steps), None, guess)
    if isinstance(block.term, Ball):  # Its search needs a finite metric.
        least = jnp.finfo(working_dtype(steps)).tiny ** 0.5
        steps = [jnp.where(step > 0, step, least) for step in steps]
    return block.prox(Euclidean(), z, 1.0, _metric(block.layout, steps), guess)


def _shared(block: Block, steps: Leaves) -> Leaves:
    """The entries of a group, of a matrix, or of a Euclidean prox share a step size."""
    if norms := _own_groups(block, steps):
        return shared_steps(norms, steps)
    if _has_one_step(block, steps):
        least = 1 / largest([1 / step for step in steps])
        return [jnp.full_like(step, least) for step in steps]
    metric = block.layout.across_ties(_metric(block.layout, steps), jnp.maximum)
    rows = zip(block.layout.structures, metric, steps, strict=True)
    return [1 / (s.repeat(w, step) if step.ndim else w) for s, w, step in rows]


def _own_groups(block: Block, steps: Leaves) -> Regulariser | None:
    """Unlike other Euclidean terms, `group_lasso` can take a step size for each group.

    The solver needs that for columns of very different scales.
    """
    if isinstance(block.term, GroupLasso) and any(step.ndim for step in steps):
        return block.term.norms(block.layout.tree.unflatten(steps))
    return None


def _metric(layout: Layout, steps: Leaves) -> Leaves:
    rows = zip(layout.structures, steps, strict=True)
    return [s.pool(1 / step) if step.ndim else 1 / step for s, step in rows]


def _has_one_step(block: Block, steps: Leaves) -> bool:
    """With one step for each leaf, the leaves of a ball also take the smallest."""
    is_coupled = not (block.term._by_leaf or any(step.ndim for step in steps))
    return is_coupled or not isinstance(block.term, Joint)
