"""The second-order model of the objective at a point, and its minimiser.

A model is stated in scaled entries, in which the Hessian's diagonal is at most 1, and
in units of the objective's size. So nothing here depends on the user's units.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.solver._curvature import Dense, Implicit, dot, finite, norm
from expgrad_jax.solver._problem import Function, Rough

SEARCH_STEPS = 30
PRODUCTS_PER_SOLVE = 300


class Step(NamedTuple):
    """The minimiser of a damped model.

    Attributes:
        point: The minimiser, in the user's units.
        move: The scaled step to it.
        bent: The Hessian times ``move``.
        error: The slope that the model still has there, beyond rounding.
        solved: Whether that is small.
        iterations: The linear systems that it took.
        products: The Hessian products that they took.
    """

    point: jax.Array
    move: jax.Array
    bent: jax.Array
    error: jax.Array
    solved: jax.Array
    iterations: jax.Array
    products: jax.Array


@dataclasses.dataclass(frozen=True)
class Model:
    """``gradient·s + ½·s·hessian·s + r(x + s/scale)/unit``.

    Attributes:
        scale: What an entry is multiplied by.
        share: Each entry's curvature over the one that the prox made it pool with.
    """

    rough: Rough
    x: jax.Array
    gradient: jax.Array
    hessian: Dense | Implicit
    unit: jax.Array
    scale: jax.Array
    share: jax.Array

    @classmethod
    def at(
        cls,
        rough: Rough,
        x: jax.Array,
        gradient: jax.Array,
        hessian: Dense | Implicit,
        objective: jax.Array,
        memory: Any = 0.0,
    ) -> Self:
        """Scales the derivatives at ``x``. No curvature counts as below ``memory``."""
        rough, info = rough.convex_at(x), jnp.finfo(x.dtype)
        fixed = jax.lax.stop_gradient
        l1, l2 = (rough.by_entry(name, 0.0, x) for name in ("l1", "l2"))
        slope = jnp.abs(gradient) + l1
        unit = jnp.abs(objective) + dot(jnp.abs(x), slope)
        unit = fixed(jnp.where(unit < info.tiny**0.9, 1, unit))
        # Where the loss is straight, the slope alone must say how far is far.
        own = fixed(hessian.diagonal() + l2 + (slope / jnp.sqrt(unit)) ** 2)
        own = jnp.maximum(own, memory)
        least = jnp.min(own, where=own > 0, initial=jnp.inf)
        stand_in = jnp.where(jnp.isfinite(least), least, unit)
        metric = rough.pool(jnp.where(own > 0, own, stand_in))
        metric = jnp.clip(metric, info.tiny**0.75, info.max**0.9)
        share = jnp.where((own > 0) | (slope > 0), own / metric, 1)
        root = jnp.sqrt(metric)
        return cls(
            rough,
            x,
            gradient / root / jnp.sqrt(unit),
            hessian.scaled(1 / root),
            unit,
            root / jnp.sqrt(unit),
            jnp.clip(share, info.tiny**0.75, 1),
        )

    @property
    def metric(self) -> jax.Array:
        """The curvature, in the user's units, that a scaled entry has as 1."""
        return (self.scale * jnp.sqrt(self.unit)) ** 2

    def land(self, offset: jax.Array, length: Any = 1.0) -> jax.Array:
        """Returns the prox, for a step ``length``, at a scaled offset from ``x``."""
        return self.rough.prox(self.x + offset / self.scale, self.metric / length)

    def move(self, offset: jax.Array, length: Any = 1.0) -> jax.Array:
        """Returns `land` as a scaled step."""
        return (self.land(offset, length) - self.x) * self.scale

    def slope(self, offset: jax.Array) -> Function:
        """Returns the derivative of `move`, a symmetric map between 0 and ``I``."""
        return jax.linearize(self.move, offset)[1]

    def minimise(self, length: jax.Array, active: jax.Array) -> Step:
        """Minimises the model plus ``‖s‖²/(2·length)``, if ``active``.

        For a guess ``u`` at the step, the prox of ``-length·(gradient + hessian·u)``
        gives a step ``s(u)``. The minimiser has ``s(u) = u``. That is where a concave
        dual function peaks, so Newton's method with a line search finds it from
        anywhere, and needs nothing of the penalty but its prox.
        """
        eps, zero = jnp.finfo(self.x.dtype).eps, jnp.zeros_like(self.x)
        sizes, short = jnp.abs(self.x * self.scale), jnp.minimum(length, 1)

        def beyond_rounding(difference: jax.Array) -> jax.Array:
            if self.rough.regulariser.searches:  # A multiplier's error is spread out.
                return norm(difference) - 32 * eps * norm(sizes)
            rounding = 16 * eps * self.rough.pool(sizes)
            return norm(jnp.maximum(jnp.abs(difference) - rounding, 0))

        def response(bent: jax.Array) -> jax.Array:
            return self.move(-length * (self.gradient + bent), length)

        def advance(carry: tuple[Step, jax.Array, jax.Array, jax.Array]) -> Any:
            (_, u, bent, _, _, iterations, products), s, first, _ = carry
            slope = self.slope(s - self.gradient - bent - s / length)
            lag = slope(s - u)
            direction, cost = self.hessian.plus(zero + 1 / length).solve(
                slope, s - u - lag + lag / length, 1e-2, PRODUCTS_PER_SOLVE
            )
            # A prox may have no derivative here. Then follow the dual's gradient.
            direction = jnp.where(jnp.isfinite(direction).all(), direction, s - u)
            turned = finite(self.hessian(direction))
            first = jnp.where(iterations == 0, norm(s) / length, first)
            share, s = _peak(response, u, bent, s, direction, turned)
            u, bent = u + share * direction, bent + share * turned

            # Unlike `s`, a short prox step from `u` does not magnify rounding.
            point = self.land(u - short * (u / length + self.gradient + bent), short)
            noise = 8 * eps * (norm(self.gradient) + norm(u) + norm(bent))
            error = jnp.maximum(
                beyond_rounding(s - u) / length - noise,
                beyond_rounding((point - self.x) * self.scale - u) / short - noise,
            )
            solved = error <= 0.3 * norm(u) / length + self.hessian.forcing * first
            counts = iterations + 1, products + cost + 1
            step = Step(point, u, bent, jnp.maximum(error, 0), solved, *counts)
            going = ~solved & (share > 0) & (iterations + 1 < self.hessian.patience)
            return step, s, first, going

        count, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        blank = Step(self.x, zero, zero, zero.sum(), no, count, count)
        start = blank, response(zero), zero.sum(), active
        return while_loop(lambda carry: carry[-1], advance, start)[0]


def _peak(
    response: Function,
    u: jax.Array,
    bent: jax.Array,
    s: jax.Array,
    direction: jax.Array,
    turned: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Returns the share of ``direction`` at which the dual peaks, and ``s`` there.

    The dual's slope is close to piecewise linear, and plunges at a kink. So the secant
    through two points beyond the peak is better than one across it.
    """
    weights = divide_or_zero(turned, jnp.abs(turned).max())
    first = dot(weights, s - u)

    def advance(carry: Any) -> Any:
        share, _, low, low_slope, high, high_slope, steps, _ = carry
        s = response(bent + share * turned)
        slope = dot(weights, s - u - share * direction)
        done = (slope >= -0.2 * first) & ((share == 1) | (slope <= 0.2 * first))
        beyond = share - slope * (high - share) / (high_slope - slope)
        short = slope > 0
        low, low_slope = (
            jnp.where(short, share, low),
            jnp.where(short, slope, low_slope),
        )
        high = jnp.where(short, high, share)
        high_slope = jnp.where(short, high_slope, slope)
        across = low + low_slope * (high - low) / (low_slope - high_slope)
        trial = jnp.where((steps % 2 == 1) & (across > low), across, (low + high) / 2)
        trial = jnp.where(~short & (low < beyond) & (beyond < high), beyond, trial)
        # Where rounding hides the dual's slope, the whole step is the best guess.
        done |= (steps >= SEARCH_STEPS) | ~(first > 0)
        share = jnp.where(done, share, trial)
        return share, s, low, low_slope, high, high_slope, steps + 1, done

    one = jnp.ones_like(first)
    count, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    start = one, s, 0 * one, first, one, one * jnp.nan, count, no
    return while_loop(lambda carry: ~carry[-1], advance, start)[:2]
