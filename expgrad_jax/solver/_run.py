"""The state of a run of Newton steps, and when it ends."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from expgrad_jax.solver._certificate import Certificate, Goal
from expgrad_jax.solver._problem import Point

FIRST_LENGTH, GROWTH = 30.0, 10.0
IDLE_STEPS = 12  # With no progress, before a run gives up.
# A residual is progress below these shares of the best: before `tol` is met, and after.
ANY_PROGRESS, CLEAR_PROGRESS = 0.999, 0.5


class Outcome(NamedTuple):
    """A solution as a vector, with the fields of `MinimizeResult` that describe it."""

    x: jax.Array
    steps: jax.Array
    residual: jax.Array
    history: jax.Array

    @classmethod
    def before(cls, x: jax.Array, limit: int) -> Self:
        """Returns the outcome of no steps, out of at most ``limit``."""
        unknown = jnp.full_like(x[0], jnp.nan)
        return cls(x, jnp.zeros((), "int32"), unknown, jnp.zeros(limit, x.dtype))


class Move(NamedTuple):
    """What one step did. The first fields are those of `Run`.

    Attributes:
        noise: How far rounding can move the objective.
        is_cruising: Whether it succeeded at once with the least damping.
        is_stuck: Whether no damping helped.
        is_gainful: Whether it made progress that the values may be too coarse to show.
    """

    point: Point
    metric: jax.Array
    length: jax.Array
    certificate: Certificate
    gain: jax.Array
    products: jax.Array
    noise: jax.Array
    is_cruising: jax.Array
    is_stuck: jax.Array
    is_gainful: jax.Array


class Run(NamedTuple):
    """The state between steps.

    Attributes:
        point: The iterate.
        metric: The last estimate of each entry's curvature.
        length: The inverse of the damping. When short, it gives a first-order step.
        last_move: The last step, which momentum repeats.
        streak: The steps in a row at the longest length.
        certificate: That of the last step's start, which was no better than ``point``.
        mark: The objective when it last fell visibly.
        best: The least residual since then.
        gain: The decrease so far that the models promise.
        idle: The steps in a row without progress.
        products: The Hessian products so far.
    """

    point: Point
    metric: jax.Array
    length: jax.Array
    last_move: jax.Array
    streak: jax.Array
    certificate: Certificate
    mark: jax.Array
    best: jax.Array
    gain: jax.Array
    idle: jax.Array
    steps: jax.Array
    products: jax.Array
    done: jax.Array
    history: jax.Array

    @classmethod
    def begin(cls, start: Point, steps: jax.Array, history: jax.Array) -> Self:
        """Starts at a feasible point, which ``steps`` have led to."""
        zero, count = jnp.zeros_like(start.loss), jnp.zeros((), jnp.int32)
        reach, info = jnp.where(start.x == 0, 1, start.x), jnp.finfo(zero.dtype)
        metric = jnp.where(start.loss == 0, 1, jnp.abs(start.loss)) / reach / reach
        return cls(
            point=start,
            metric=jnp.clip(metric, info.tiny**0.25, info.max**0.25),
            length=zero + FIRST_LENGTH,
            last_move=jnp.zeros_like(start.x),
            streak=zero,
            certificate=Certificate(*[zero + jnp.nan] * 4),
            mark=start.objective,
            best=zero + jnp.inf,
            gain=zero,
            idle=count,
            steps=steps,
            products=count,
            done=~start.finite,
            history=history,
        )

    def outcome(self) -> Outcome:
        """Returns where it stands."""
        return Outcome(
            self.point.x, self.steps, self.certificate.residual, self.history
        )

    def reach(self) -> jax.Array:
        """Returns a typical move of each entry."""
        reach = jnp.sqrt(jnp.abs(self.point.objective) / self.metric)
        reach += jnp.abs(self.point.x)
        return jnp.where(reach > 0, reach, 1)

    def after(self, move: Move, goal: Goal) -> Self:
        """Records a step. The run is done at its aim, or when rounding is the limit."""
        objective, certificate = move.point.objective, move.certificate
        met, fell = certificate.residual <= goal.tol, self.mark - objective > move.noise
        share = jnp.where(met, CLEAR_PROGRESS, ANY_PROGRESS)
        progress = fell | move.is_gainful | (certificate.residual < share * self.best)
        idle = jnp.where(progress, 0, self.idle + 1)
        exact = certificate.predicted <= jnp.maximum(goal.aim, certificate.floor)
        return type(self)(
            point=move.point,
            metric=move.metric,
            length=move.length,
            last_move=move.point.x - self.point.x,
            streak=jnp.where(move.is_cruising, self.streak + 1, 0),
            certificate=certificate,
            mark=jnp.where(fell, objective, self.mark),
            best=jnp.fmin(certificate.residual, jnp.where(fell, jnp.nan, self.best)),
            gain=self.gain + move.gain,
            idle=idle,
            steps=self.steps + 1,
            products=self.products + move.products,
            done=(met & (exact | (idle >= 2))) | (idle >= IDLE_STEPS) | move.is_stuck,
            history=self.history.at[self.steps].set(objective),
        )
