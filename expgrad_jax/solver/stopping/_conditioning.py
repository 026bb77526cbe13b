"""Finds directions that are too flat for the residual to show their decrease.

Such a direction does no harm if columns are exactly dependent, as one-hot ones are. If
they are only nearly so, as the powers of a year are, it can hide most of the objective.
Curvatures here are relative to the Hessian's diagonal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.solver._loop import Goal, Run
from expgrad_jax.solver._problem import Problem
from expgrad_jax.solver.models._algebra import dot, norm
from expgrad_jax.solver.models._working_set import SMALL
from expgrad_jax.solver.steps._orthant import Orthant

FAINT = 1e3  # A curvature below so many roundings may be noise.
RESOLVED = 4e-9  # Above this curvature, the residual can be trusted in float32 too.
SLACK = 10  # The decrease along flat directions may be this many times `tol`.
CANCELLING = 1e4  # Nearly dependent entries outweigh the objective by more than this.
PASSES, SAMPLES = 3, 4  # The products that find a flat direction, and that test it.

Probe = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


class _Found(NamedTuple):
    flattest: jax.Array  # The least curvature that is more than noise.
    decrease: jax.Array  # What undamped steps along the flat directions may gain.
    tied: jax.Array  # Flags the entries of the directions that show no curvature.


def hides_decrease(problem: Problem, goal: Goal, run: Run) -> jax.Array:
    """Whether the objective may fall far along a flat direction of `SMALL` entries."""
    point, x, eps = run.point, run.point.x, problem.eps
    root, orthant = jnp.sqrt(run.curvature), Orthant.around(problem, point)
    sizes = jnp.abs(x) * root
    is_free = (x != 0) & (orthant.lower < x) & (x < orthant.upper)
    # It may be only rounding that holds an entry at 0 or on a bound.
    is_free |= jnp.abs(orthant.slope) / root <= 4 * eps * sizes.sum()
    # The search takes a product for each entry, so it needs a reason.
    is_suspect = dot(sizes, sizes) > CANCELLING * point.magnitude
    if x.size <= SMALL and problem.is_separable:
        is_suspect |= run.estimate.residual > 10 * eps
    ranks = jnp.where(is_free, sizes, -1).astype("float32")
    _, entries = jax.lax.top_k(ranks, min(SMALL, x.size))
    ridge = (problem.nonsmooth.term("l2", x) / run.curvature)[entries]
    size = jnp.minimum(run.estimate.scale, point.magnitude)

    def probe(v: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns the Hessian's product and the slope, rounded anew for each ``k``."""
        move = jnp.zeros_like(x).at[entries].set(v) / root
        # Moving the point also exposes curvature that an exact minimum would not have.
        shift, factor = jnp.sin(2 * k) * eps**0.5 * x, 2 * k + 1
        gradient, image = jax.jvp(
            jax.grad(problem.loss), (x + shift,), (factor * move,)
        )
        image /= factor
        slope = dot(move, gradient - point.gradient + orthant.slope) - dot(shift, image)
        return (image / root)[entries] + ridge * v, slope

    def advance(carry: Any) -> Any:
        flags, _, count = carry
        found = _examine(probe, ridge, flags, eps)
        # No slope is known better than to its rounding.
        decrease = found.decrease + eps**2 * size / found.flattest / 2
        falls = decrease > SLACK * goal.tol * size
        # The second round has only the tied entries. Exactly dependent columns are
        # otherwise well apart, but the curvatures of powers fade into the rounding.
        fades = found.flattest < FAINT * eps
        return found.tied & fades, jnp.where(count == 0, falls, fades), count + 1

    first = is_free[entries] & is_suspect, jnp.zeros((), bool), jnp.zeros((), "int32")
    return while_loop(lambda c: c[0].any() & ~c[1] & (c[2] < 2), advance, first)[1]


def _examine(probe: Probe, ridge: jax.Array, flags: jax.Array, eps: float) -> _Found:
    """Makes the flagged entries conjugate, by pivoted Gram-Schmidt.

    A formed Hessian would lose curvatures below ``eps``. Products keep ``eps²``.
    """
    zero, flat = jnp.zeros_like(ridge[0]), min(FAINT * eps, RESOLVED)
    floor = (2 * eps) ** 2

    def add(carry: Any) -> Any:
        left, basis, images, old = carry
        j = jnp.argmin(jnp.where(left, (images**2).sum(0), jnp.inf))

        def refine(carry: Any) -> Any:
            v, _, overlaps, before, noise, square, count = carry
            v -= (overlaps[:, None] * basis).sum(0)
            v /= norm(v)
            image, slope = probe(v, count)
            curvature, is_sample = dot(v, image), (count >= PASSES).astype(v.dtype)
            noise = jnp.maximum(noise, is_sample * 4 * jnp.abs(curvature - before))
            square += is_sample * slope**2 / SAMPLES
            overlaps = (basis * image[None]).sum(1)
            return v, image, overlaps, curvature, noise, square, count + 1

        def is_unsure(carry: Any) -> jax.Array:
            *_, curvature, noise, _, count = carry
            is_faint = (jnp.abs(curvature) > noise) & (curvature < FAINT * eps)
            return (count == 0) | (is_faint & (count < PASSES + SAMPLES))

        v = jnp.zeros_like(ridge).at[j].set(1)
        first = v, v, images[:, j], zero, zero + floor, zero, zero
        v, image, _, curvature, noise, square, _ = while_loop(is_unsure, refine, first)
        of_ridge = dot(v, ridge * v)
        # A tiny `l2` on exact copies is no sign that they differ.
        is_real = curvature > noise + (1 + 8 * eps) * of_ridge
        is_null = ~is_real & (of_ridge < flat)
        decrease = jnp.where(is_real & (curvature < flat), square / curvature / 2, 0)
        found = _Found(
            jnp.minimum(old.flattest, jnp.where(is_real, curvature, jnp.inf)),
            old.decrease + decrease,
            # An entry takes part if the direction would be curved without it.
            old.tied | (is_null & (v**2 > floor * (basis**2).sum(0))),
        )
        weight = jnp.where(is_null, 0, jax.lax.rsqrt(curvature))
        basis, images = basis.at[j].set(weight * v), images.at[j].set(weight * image)
        return left.at[j].set(False), basis, images, found

    empty = jnp.zeros((flags.size, flags.size), ridge.dtype)
    first = flags, empty, empty, _Found(zero + jnp.inf, zero, jnp.zeros_like(flags))
    return while_loop(lambda carry: carry[0].any(), add, first)[-1]
