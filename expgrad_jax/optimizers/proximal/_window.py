"""The step size ``λ`` of the prox in `proximal`."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves, select, total
from expgrad_jax.numerics._elementary import divide_or_zero, stored_on_cpu
from expgrad_jax.numerics._threshold import WarmStart
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers._joint import Ball, Joint
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.structures._singular import Singular
from expgrad_jax.regularisers.structures._stacks import Stacks
from expgrad_jax.regularisers.structures._structure import Entries

LONGEST = 1000.0
# The optimiser's step size is measured over this share of the window. With less, `λ`
# falls as fast as a decaying rate, and more zeros are lost at the end of a run.
MEMORY = 0.5
SPIKE = 16  # One step counts for at most so many typical ones.
# In a group or a matrix, up to so many entries for each size get the whole of `l1`.
FEW_ENTRIES = 16


class Window(NamedTuple):
    """Sets ``λ`` to ``length`` steps of the inner optimiser.

    The inner optimiser's own step size is the ratio of its output to its input. See
    `inputs` for how a small input counts.

    Attributes:
        length: The number of steps.
        sizes: Running sums of ``‖u‖₁`` and of ``‖g + s‖₁``, each with an entry for each
            leaf. Inside a step, it is a list with such a pair for each stack.
        ball: The warm start of the search for a constraint's multiplier.
    """

    length: jax.Array
    sizes: Any
    ball: WarmStart

    @classmethod
    def first(cls, leaves: int, dtype: jnp.dtype) -> Self:
        """Returns the window of the first step, at which ``λ`` is 0."""
        sizes = [jnp.zeros(leaves if leaves > 1 else (), dtype) for _ in range(2)]
        return cls(jnp.ones((), dtype), tuple(sizes), WarmStart.cold(dtype))

    def joined(self, stacks: Stacks) -> Self:
        """Gives each stack its sums, in a shape that broadcasts to it."""

        def pair(members: list[int], ndim: int) -> tuple[jax.Array, ...]:
            shape = (-1, *[1] * ndim) if len(members) > 1 else ()
            return tuple(
                x.ravel()[np.array(members, "int32")].reshape(shape) for x in self.sizes
            )

        return self._replace(sizes=list(map(pair, stacks.members, stacks.ndims)))

    def split(self, stacks: Stacks) -> Self:
        """Undoes `joined`."""
        order = np.int32(np.argsort(np.concatenate(stacks.members)))
        columns = zip(*self.sizes, strict=True)
        sizes = (jnp.concatenate([x.ravel() for x in column]) for column in columns)
        return self._replace(sizes=tuple(x[order].squeeze() for x in sizes))

    def step_sizes(self, r: Regulariser) -> Leaves:
        """Returns ``λ`` for each stack. It depends only on earlier steps."""
        sums = (pooled(r, total, column) for column in zip(*self.sizes, strict=True))
        return list(map(_step_size, self._lengths(r), *sums))

    def inputs(
        self,
        r: Regulariser,
        steps: Leaves,
        given: Leaves,
        least: Leaves,
        outputs: Leaves,
    ) -> Leaves:
        """Raises each leaf's mean ``|g + s|`` to its `least_input`, within a limit.

        The limit keeps ``λ`` from falling below one step of the inner optimiser as the
        run converges. Each step would then overshoot in ``s``, by more than the last.
        It never raises ``λ``, since Adam's own step is huge where a gradient is tiny.
        """
        eps = float(jnp.finfo(self.length.dtype).eps)  # `g + s` may round to exactly 0.

        def raised(e: Any, floor: Any, u: Any, length: Any, step: Any) -> jax.Array:
            holding = jnp.where(step > 0, divide_or_zero(u, step), jnp.inf)
            return jnp.clip(floor, e, length * jnp.maximum(e + eps * floor, holding))

        return list(map(raised, given, least, outputs, self._lengths(r), steps))

    def after(self, r: Regulariser, x: Leaves, outputs: Leaves, inputs: Leaves) -> Self:
        """Returns the next window, given each leaf's mean ``|u|`` and ``|g + s|``."""
        entries = [leaf.size / u.size for leaf, u in zip(x, outputs, strict=True)]
        rows = zip(self._lengths(r), self.sizes, outputs, inputs, entries, strict=True)
        return self._replace(
            length=jnp.minimum(self.length + min(map(_growth, r.blocks)), LONGEST),
            sizes=[_extended(span, old, n * u, n * e) for span, old, u, e, n in rows],
        )

    def _lengths(self, r: Regulariser) -> Leaves:
        """``length`` is that of the block whose window grows most slowly."""
        slowest = min(map(_growth, r.blocks))

        def of_block(block: Block) -> jax.Array:
            if (ratio := _growth(block) / slowest) == 1:
                return self.length
            return jnp.minimum(1 + ratio * (self.length - 1), LONGEST)

        return r.merged([of_block(block)] * len(block.nets) for block in r.blocks)


def _growth(block: Block) -> float:
    """Returns the share of the steps so far that the window spans, up to `LONGEST`.

    A long window holds zeros against noise, but it slows ``s``, which must grow to a
    constraint's multiplier. Optimisers with bounded steps, such as Lion, would then end
    before they arrive. On a curved boundary, the point depends on ``s`` the most.
    """
    term, rows = block.term, zip(block.layout.structures, block.nets, strict=True)
    if isinstance(term, Ball):
        return 0.25 if term._power == 1 and block.layout.entrywise else 0.1
    if isinstance(term, Joint):
        return 0.1 if any(isinstance(s, Singular) and n.boxed for s, n in rows) else 0.5
    return 0.1 if term._may_constrain else 0.5


def pooled(r: Regulariser, pool: Callable[[Leaves], Any], numbers: Any) -> Leaves:
    """Gives one number to the leaves that a constraint couples, or that `Units` tie."""
    scopes = [block.indices for block in r.blocks if not block.term._by_leaf]
    shared: dict[int, Any] = {}
    for scope in (*r.layout.ties, *scopes):
        shared |= dict.fromkeys(scope, pool([numbers[k] for k in scope]))
    return [shared.get(*row) for row in enumerate(numbers)]


def least_input(r: Regulariser, g: Leaves, s: Leaves) -> Leaves:
    """Returns, for each leaf, the width of the interval that ``s`` spans at a zero.

    To free a zero, ``z`` may have to travel ``λ`` times that width. If the gradients
    were smaller than the width, that would take far longer than the window. A
    constraint has no ``l1``, so the largest entry of ``s`` stands in for it. That
    counts only up to the gradient, or a swing of ``s`` would shorten ``λ`` and so grow.
    """
    widths = []
    rows = zip(r.layout.structures, r.nets, r.terms, g, s, strict=True)
    for structure, net, term, gradient, leaf in rows:
        l1 = jnp.zeros((), leaf.dtype)
        if net.l1 is not None and leaf.size:
            # The entries of a large group or matrix make that journey together.
            share = jnp.asarray(structure.count(leaf), leaf.dtype) / leaf.size
            l1 = _per_leaf(jnp.mean, net.l1, structure)
            l1 *= jnp.minimum(FEW_ENTRIES * share, 1) ** 0.5
        if (net.boxed or type(term) is not Joint) and leaf.size:
            force = jnp.minimum(abs(leaf), abs(gradient))
            l1 = jnp.maximum(l1, _per_leaf(jnp.max, force, structure))
        widths.append(2 * l1)
    return widths


def means(r: Regulariser, leaves: Leaves) -> Leaves:
    """Returns the mean absolute value of each leaf, and 0 for an empty one."""

    def mean(structure: Entries, leaf: jax.Array) -> jax.Array:
        sums = _per_leaf(jnp.sum, abs(leaf), structure)
        return sums / max(leaf.size // sums.size, 1)

    return list(map(mean, r.layout.structures, leaves))


def _per_leaf(reduce: Callable, stack: jax.Array, structure: Entries) -> jax.Array:
    """Reduces each leaf of a stack to a number, in a shape that broadcasts to it."""
    stack = jax.lax.stop_gradient(stack)
    if not structure.joined:
        return reduce(stack)
    return reduce(stack, tuple(range(1, stack.ndim)), keepdims=True)


@jax.jit
def _step_size(length: jax.Array, output: jax.Array, given: jax.Array) -> jax.Array:
    step = length * (output / jnp.where(given > 0, given, 1))
    return stored_on_cpu(jnp.minimum(step, jnp.finfo(step.dtype).max ** 0.75))


@jax.jit
def _extended(length: jax.Array, sums: Any, output: jax.Array, given: jax.Array) -> Any:
    decay = MEMORY * length / (MEMORY * length + 1)
    # The optimiser may clip a spike, which must then not shorten `λ`.
    limit = SPIKE * (1 - decay) * sums[1]
    weight = jnp.where((limit > 0) & (given > limit), divide_or_zero(limit, given), 1)
    extended = decay * sums[0] + weight * output, decay * sums[1] + weight * given
    # An inner `optax.apply_if_finite` may have skipped a gradient with NaN in it.
    return select(jnp.isfinite(given), extended, tuple(sums))
