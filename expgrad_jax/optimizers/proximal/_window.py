"""The step size ``λ`` of the prox in `proximal`."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, select, total
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.numerics._threshold import WarmStart
from expgrad_jax.regularisers._regulariser import Regulariser

LONGEST = 1000.0
# The optimiser's step size is measured over this share of the window. With less, `λ`
# falls as fast as a decaying rate, and more zeros are lost at the end of a run.
MEMORY = 0.25


class Window(NamedTuple):
    """Sets ``λ`` to ``length`` steps of the inner optimiser.

    The inner optimiser's own step size is the ratio of its output to its input.

    Attributes:
        length: The number of steps.
        sizes: For each leaf, running sums of ``‖u‖₁`` and of ``‖g + s‖₁``.
        ball: The warm start of the search for a constraint's multiplier.
    """

    length: jax.Array
    sizes: Any
    ball: WarmStart

    @classmethod
    def first(cls, leaves: int, dtype: jnp.dtype) -> Self:
        """Returns the window of the first step, at which ``λ`` is 0."""
        zeros = [(jnp.zeros((), dtype), jnp.zeros((), dtype)) for _ in range(leaves)]
        # `optax.tree.map_params` needs the state of an empty tree to be a prefix of
        # every other state, which a number is and an empty list is not.
        sizes = zeros or jnp.zeros((), dtype)
        return cls(jnp.ones((), dtype), sizes, WarmStart.cold(dtype))

    def step_sizes(self, shared: bool) -> Leaves:
        """Returns ``λ`` for each leaf.

        It depends only on earlier steps, so a step needs one pass over the arrays.
        """
        if shared:
            sums = [total([pair[k] for pair in self.sizes]) for k in range(2)]
            return [_step_size(self.length, *sums)] * len(self.sizes)
        return [_step_size(self.length, *sums) for sums in self.sizes]

    def after(self, updates: Leaves, residuals: Leaves, growth: float) -> Self:
        """Returns the window of the next step."""
        steps = MEMORY * self.length
        extend = functools.partial(_extended, steps / (steps + 1))
        return self._replace(
            length=jnp.minimum(self.length + growth, LONGEST),
            sizes=list(map(extend, self.sizes, updates, residuals)),
        )


def growth(r: Regulariser) -> float:
    """Returns the share of the steps so far that the window spans, up to `LONGEST`.

    A long window holds zeros against noise, but it slows ``s``, which must grow to a
    constraint's multiplier. Optimisers with bounded steps, such as Lion, would then end
    before they arrive. On a curved boundary, the point depends on ``s`` the most.
    """
    return 0.1 if r.is_curved else 0.25 if r.searches else 0.5


@jax.jit
def _step_size(length: jax.Array, update: jax.Array, residual: jax.Array) -> jax.Array:
    step = length * divide_or_zero(update, residual)
    return jnp.minimum(step, jnp.finfo(step.dtype).max ** 0.75)


@jax.jit
def _extended(decay: jax.Array, sums: Any, u: jax.Array, residual: jax.Array) -> Any:
    # A stack of leaves has a sum for each.
    axes = tuple(range(1, u.ndim)) if sums[0].ndim else None
    new = [
        abs(jax.lax.stop_gradient(x)).sum(axes).reshape(sums[0].shape)
        for x in (u, residual)
    ]
    extended = tuple(decay * a + b for a, b in zip(sums, new, strict=True))
    # An inner `optax.apply_if_finite` may have skipped a gradient with NaN in it.
    return select(jnp.isfinite(new[1]), extended, tuple(sums))
