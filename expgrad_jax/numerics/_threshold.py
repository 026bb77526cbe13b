"""Finds a constraint's multiplier as the root of a monotone function, with no sort."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, select
from expgrad_jax.numerics._elementary import divide_or_zero, stored
from expgrad_jax.numerics._loops import while_loop

FREE_SECANT_STEPS = 8  # After these, every other step bisects.
MAX_STEPS = 400


class Threshold(NamedTuple):
    """The number ``coarse + fine``, which has twice the working precision.

    A single float32 is not precise enough to shrink entries near 1e8 into a ball of
    radius 1.
    """

    coarse: jax.Array
    fine: jax.Array


class WarmStart(NamedTuple):
    """A guess at the threshold, and at the rate at which ``ln(norm)`` falls there."""

    threshold: jax.Array
    decay: jax.Array

    @classmethod
    def cold(cls, dtype: jnp.dtype) -> "WarmStart":
        """Returns the guess for a first search."""
        return cls(jnp.zeros((), dtype), jnp.ones((), dtype))

    def times(self, unit: jax.Array) -> "WarmStart":
        """Returns the guess with its threshold in other units."""
        return self._replace(threshold=self.threshold * unit)


NormAt = Callable[[Leaves, Any, Threshold], jax.Array]


class _Search(NamedTuple):
    """The state of the search. Positions are relative to ``origin``, the last trial."""

    z: Leaves
    origin: jax.Array
    trial: jax.Array
    low: jax.Array
    high: jax.Array
    previous: jax.Array
    previous_norm: jax.Array
    decay: jax.Array
    steps: jax.Array
    done: jax.Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def find_threshold(
    norm_at: NormAt,
    z: Leaves,
    options: Any,
    radius: jax.Array,
    limits: tuple[jax.Array, jax.Array],
    guess: WarmStart | None,
) -> tuple[Threshold, WarmStart, Leaves]:
    """Finds the least threshold in ``limits`` with ``norm_at(z, options, ·) ≤ radius``.

    The norm must not increase with the threshold. The search is a secant method with
    bisection as a safeguard. Each iteration evaluates one sum and no derivative, so
    devices exchange only scalars.

    Returns the threshold, a warm start for the next search, and ``z`` unchanged. Use
    that ``z`` afterwards, so that XLA can keep it in a donated buffer without a copy.
    """
    floor, ceiling = limits
    guess = guess or WarmStart.cold(radius.dtype)
    eps = jnp.finfo(radius.dtype).eps
    tolerance = max(16 * eps, 1e-14) * radius

    def advance(s: _Search) -> _Search:
        # Every decision below must see the same rounding of the norm and the trial.
        norm = stored(norm_at(s.z, options, Threshold(s.origin, s.trial)))
        outside = norm > radius
        low = jnp.where(outside, s.trial, s.low)
        high = jnp.where(outside, s.high, s.trial)
        found = ~(jnp.abs(norm - radius) > tolerance) | (high <= floor - s.origin)
        stuck = ~(high - low > 8 * eps * eps * jnp.abs(s.origin))
        stuck |= s.steps >= MAX_STEPS

        # The norm is nearly exponential in the threshold if many entries are non-zero,
        # and nearly linear if few are. So a secant is tried for each shape.
        run = s.trial - s.previous
        decay = jnp.where(s.steps == 0, s.decay, jnp.log(s.previous_norm / norm) / run)
        exponential = s.trial + jnp.log(norm / radius) / decay
        linear = s.trial + run * ((norm - radius) / (s.previous_norm - norm))
        trusted = (s.steps < FREE_SECANT_STEPS) | (s.steps % 2 == 0)
        trial = (low + high) / 2
        for secant in (linear, exponential):
            trial = jnp.where(trusted & (low < secant) & (secant < high), secant, trial)
        trial = stored(jnp.maximum(trial, floor - s.origin))

        done = found | stuck
        trial = jnp.where(done, jnp.where(found, s.trial, high), trial)
        origin = jnp.where(done, s.origin, s.origin + trial)
        moved = origin - s.origin
        slack = eps * jnp.abs(moved)  # Rounding must not push the root out.
        return _Search(
            z=jax.lax.optimization_barrier(s.z),  # Else XLA hoists |z| to a new buffer.
            origin=origin,
            trial=trial - moved,
            low=low - moved - slack,
            high=high - moved + slack,
            previous=s.trial - moved,
            previous_norm=norm,
            decay=jnp.where((decay > 0) & jnp.isfinite(decay), decay, s.decay),
            steps=s.steps + 1,
            done=done,
        )

    zero = jnp.zeros_like(radius)
    origin = jnp.where(radius == 0, ceiling, jnp.clip(guess.threshold, *limits))
    start = _Search(
        z=z,
        origin=origin,
        trial=zero,
        low=zero - jnp.inf,  # So that the first bisection tries the floor.
        high=(ceiling - origin) * (1 + eps),
        previous=zero,
        previous_norm=zero + jnp.nan,
        decay=guess.decay,
        steps=jnp.zeros((), jnp.int32),
        done=jnp.zeros((), bool),
    )
    end = while_loop(lambda s: ~s.done, advance, start)
    return Threshold(end.origin, end.trial), WarmStart(end.origin, end.decay), end.z


@find_threshold.defjvp
def _implicit_derivative(norm_at: NormAt, primals: Any, tangents: Any) -> Any:
    """Differentiates the condition that the norm equals the radius, if it holds."""
    threshold, guess, z = find_threshold(norm_at, *primals)
    _, norm_change = jax.jvp(
        lambda z, options: norm_at(z, options, threshold), primals[:2], tangents[:2]
    )
    slope = jax.grad(
        lambda fine: norm_at(z, primals[1], threshold._replace(fine=fine))
    )(threshold.fine)
    binds = threshold.coarse + threshold.fine > primals[3][0]
    response = jnp.where(binds, divide_or_zero(1, slope), 0)
    zero, change = jnp.zeros_like(slope), (tangents[2] - norm_change) * response
    return (threshold, guess, z), (
        Threshold(zero, change),
        WarmStart(zero, zero),
        tangents[0],
    )


class _Bracket(NamedTuple):
    """The count is ``over`` too high at ``low``, and ``under`` too low at ``high``."""

    low: jax.Array
    high: jax.Array
    over: jax.Array
    under: jax.Array
    trial: jax.Array
    steps: jax.Array


def find_integer_threshold(
    count_at: Callable[[jax.Array], jax.Array],
    wanted: jax.Array,
    ceiling: jax.Array,
    guess: jax.Array,
    active: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Finds a threshold at which a non-increasing count equals ``wanted``.

    The count can jump past ``wanted``. The result is then the first threshold at which
    it is lower. Returns the threshold, which is between -1 and ``ceiling``, and whether
    the count equals ``wanted`` there. If ``active`` is false, it returns ``ceiling``
    without searching. If ``guess`` is an array, one search runs for each of its
    elements, and they share the calls of ``count_at``.
    """

    def going(s: _Bracket) -> jax.Array:
        return active & (s.low + 1 < s.high) & (s.under != 0)

    def advance(s: _Bracket) -> _Bracket:
        excess = count_at(s.trial) - wanted
        low, over = select(excess > 0, (s.trial, excess), (s.low, s.over))
        high, under = select(excess > 0, (s.high, s.under), (s.trial, -excess))
        half = (high >> 1) - (low >> 1)
        # First, growing steps away from the guess bracket the threshold. Secant steps
        # then narrow the bracket. They are slow if the count jumps, so the search
        # finally switches to bisection.
        near, far = select(excess > 0, (over, under), (under, over))
        share = near.astype("float32") / (near + far).astype("float32")
        secant = (2 * share * half.astype("float32")).astype("int32")
        step = jnp.where(s.steps < FREE_SECANT_STEPS + 4, secant, half)
        stride = jnp.minimum(2**16 << jnp.minimum(3 * s.steps, 14), half)
        step = jnp.maximum(jnp.where(far < 0, stride, step), 1)
        trial = jnp.where(excess > 0, low + step, high - step)
        return _Bracket(low, high, over, under, trial, s.steps + 1)

    zero = jnp.zeros_like(guess)
    end = while_loop(
        lambda s: going(s).any(),
        lambda s: select(going(s), advance(s), s),
        _Bracket(zero - 2, zero + ceiling, zero - 1, zero - 1, guess, zero),
    )
    return end.high, end.under == 0
