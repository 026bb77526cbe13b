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


class Problem(NamedTuple):
    """Asks for the least threshold in ``limits`` whose norm is at most ``radius``.

    If ``radius`` has axes, every array begins with them, and they index problems.
    """

    z: Leaves
    options: Any
    radius: jax.Array
    limits: tuple[jax.Array, jax.Array]

    def norm(self, norm_at: NormAt, threshold: Threshold) -> jax.Array:
        """Evaluates ``norm_at`` for each of the problems."""
        return mapped(norm_at, self.radius.ndim)(self.z, self.options, threshold)


def mapped(function: Callable[..., Any], axes: int) -> Callable[..., Any]:
    """Maps a function over so many leading axes."""
    for _ in range(axes):
        function = jax.vmap(function)
    return function


class Root(NamedTuple):
    """A solved `Problem`. With this ``z``, XLA need not copy a donated buffer."""

    threshold: Threshold
    warm_start: WarmStart
    z: Leaves


class _Search(NamedTuple):
    """The state of the search. Positions are relative to ``origin``, the last trial."""

    origin: jax.Array
    trial: jax.Array
    low: jax.Array
    high: jax.Array
    previous: jax.Array
    previous_norm: jax.Array
    decay: jax.Array
    done: jax.Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def find_thresholds(
    norm_at: NormAt, problems: list[Problem], guess: WarmStart | None
) -> list[Root]:
    """Solves all the problems in one loop, since a GPU waits for the host in each.

    The norm must not increase with the threshold. The search is a secant method with
    bisection as a safeguard. Each iteration evaluates one sum and no derivative, so
    devices exchange only scalars.
    """

    def is_going(carry: Any) -> jax.Array:
        return ~jnp.stack([search.done.all() for search in carry[1]]).all()

    def advance(carry: Any) -> Any:
        steps, searches, points = carry
        # Every decision must see the same rounding of the norm and of the trial.
        norms = stored(
            [
                problem._replace(z=z).norm(norm_at, Threshold(s.origin, s.trial))
                for problem, s, z in zip(problems, searches, points, strict=True)
            ]
        )
        rows = zip(problems, searches, norms, strict=True)
        searches, trials = zip(*(_narrowed(*row, steps) for row in rows), strict=True)
        searches = list(map(_moved, searches, stored(trials), norms))
        # Without the barrier, XLA hoists |z| to a new buffer.
        return steps + 1, searches, jax.lax.optimization_barrier(points)

    searches = [_first(problem, guess) for problem in problems]
    start = jnp.zeros((), jnp.int32), searches, [problem.z for problem in problems]
    _, searches, points = while_loop(is_going, advance, start)
    return [
        Root(Threshold(end.origin, end.trial), WarmStart(end.origin, end.decay), z)
        for end, z in zip(searches, points, strict=True)
    ]


def _first(problem: Problem, guess: WarmStart | None) -> _Search:
    zero, (floor, ceiling) = jnp.zeros_like(problem.radius), problem.limits
    guess = guess or WarmStart.cold(zero.dtype)
    origin = jnp.clip(guess.threshold, floor, ceiling)
    origin = jnp.where(problem.radius == 0, ceiling, origin)
    return _Search(
        origin=origin,
        trial=zero,
        low=zero - jnp.inf,  # So that the first bisection tries the floor.
        high=(ceiling - origin) * (1 + jnp.finfo(zero.dtype).eps),
        previous=zero,
        previous_norm=zero + jnp.nan,
        decay=zero + guess.decay,
        done=zero != 0,
    )


@jax.jit
def _narrowed(
    problem: Problem, s: _Search, norm: jax.Array, steps: jax.Array
) -> tuple[_Search, jax.Array]:
    """Returns the search with its new bracket, and the next trial or the result."""
    radius, floor = problem.radius, problem.limits[0] - s.origin
    eps, outside = jnp.finfo(radius.dtype).eps, norm > radius
    low = jnp.where(outside, s.trial, s.low)
    high = jnp.where(outside, s.high, s.trial)
    is_near = ~(jnp.abs(norm - radius) > max(16 * eps, 1e-14) * radius)
    found = s.done | is_near | (high <= floor)
    stuck = ~(high - low > 8 * eps * eps * jnp.abs(s.origin)) | (steps >= MAX_STEPS)

    # The norm is nearly exponential in the threshold if many entries are non-zero,
    # and nearly linear if few are. So a secant is tried for each shape.
    run = s.trial - s.previous
    decay = jnp.where(steps == 0, s.decay, jnp.log(s.previous_norm / norm) / run)
    exponential = s.trial + jnp.log(norm / radius) / decay
    linear = s.trial + run * ((norm - radius) / (s.previous_norm - norm))
    trusted = (steps < FREE_SECANT_STEPS) | (steps % 2 == 0)
    trial = (low + high) / 2
    for secant in (linear, exponential):
        trial = jnp.where(trusted & (low < secant) & (secant < high), secant, trial)
    trial = jnp.where(stuck, high, jnp.maximum(trial, floor))
    decay = jnp.where((decay > 0) & jnp.isfinite(decay), decay, s.decay)
    narrowed = s._replace(low=low, high=high, decay=decay, done=found | stuck)
    return narrowed, jnp.where(found, s.trial, trial)


@jax.jit
def _moved(s: _Search, trial: jax.Array, norm: jax.Array) -> _Search:
    origin = jnp.where(s.done, s.origin, s.origin + trial)
    moved = origin - s.origin
    slack = jnp.finfo(moved.dtype).eps * abs(moved)  # Rounding must not lose the root.
    return s._replace(
        origin=origin,
        trial=trial - moved,
        low=s.low - moved - slack,
        high=s.high - moved + slack,
        previous=s.trial - moved,
        previous_norm=norm,
    )


@find_thresholds.defjvp
def _implicit_derivative(norm_at: NormAt, primals: Any, tangents: Any) -> Any:
    """Differentiates the condition that the norm equals the radius, if it holds."""

    def tangent(root: Root, problem: Problem, change: Problem) -> Root:
        coarse, fine = threshold = root.threshold
        _, norm_change = jax.jvp(
            lambda p: p.norm(norm_at, threshold), (problem,), (change,)
        )
        _, slope = jax.jvp(
            lambda fine: problem.norm(norm_at, Threshold(coarse, fine)),
            (fine,),
            (jnp.ones_like(fine),),
        )
        binds = coarse + fine > problem.limits[0]
        response = jnp.where(binds, divide_or_zero(1, slope), 0)
        zero, shift = jnp.zeros_like(slope), (change.radius - norm_change) * response
        return Root(Threshold(zero, shift), WarmStart(zero, zero), change.z)

    roots = find_thresholds(norm_at, *primals)
    return roots, list(map(tangent, roots, primals[0], tangents[0]))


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
