"""The solver's one loop, and the state that its steps and stopping tests share."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.solver._problem import Point


class Goal(NamedTuple):
    """A run has converged at a residual of ``tol``, but continues towards ``aim``."""

    tol: jax.Array
    aim: jax.Array


class Estimate(NamedTuple):
    """How far the objective may lie above its minimum."""

    predicted: jax.Array  # The decrease that the model predicts, relative to `scale`.
    residual: jax.Array  # `predicted`, plus what damping and an inexact solve may hide.
    floor: jax.Array  # The relative cost of merely rounding the point.
    scale: jax.Array  # The size of the objective.
    noise: jax.Array  # How far rounding can move the objective.


class Run(NamedTuple):
    """The state of a run."""

    point: Point  # The iterate. Its gradient is up to date whenever `estimate` is.
    curvature: jax.Array  # The latest estimate of the Hessian's diagonal.
    estimate: Estimate  # The latest estimate of the distance to the minimum.
    decrease: jax.Array  # What the model promised for the last step, over the scale.
    products: jax.Array  # The Hessian-vector products so far.
    steps: jax.Array
    history: jax.Array  # The objective after each step. Its length is the step limit.
    done: jax.Array

    @classmethod
    def starting_at(cls, point: Point, limit: int) -> Self:
        """Returns a run of no steps, with room for ``limit``."""
        zero, count = jnp.zeros_like(point.loss), jnp.zeros((), "int32")
        # Until a model knows better, zeroing any entry is assumed to double the loss.
        size, info = jnp.where(point.x == 0, 1, point.x), jnp.finfo(zero.dtype)
        curvature = jnp.where(point.loss == 0, 1, jnp.abs(point.loss)) / size / size
        return cls(
            point=point,
            curvature=jnp.clip(curvature, info.tiny**0.25, info.max**0.25),
            estimate=Estimate(*[zero + jnp.nan] * len(Estimate._fields)),
            decrease=zero,
            products=count,
            steps=count,
            history=jnp.zeros(limit, zero.dtype),
            done=~point.finite,
        )

    def has_converged(self, goal: Goal) -> jax.Array:
        """Whether the residual is within the tolerance."""
        return self.estimate.residual <= goal.tol

    def typical_move(self) -> jax.Array:
        """Returns the scale of each entry, for finite differences."""
        move = jnp.sqrt(jnp.abs(self.point.objective) / self.curvature)
        move += jnp.abs(self.point.x)
        return jnp.where(move > 0, move, 1)

    def with_residual(self, residual: jax.Array) -> Self:
        """Replaces the residual."""
        return self._replace(estimate=self.estimate._replace(residual=residual))


class Step(NamedTuple):
    """Moves ``run.point``. Like an Optax optimiser, it has a state of its own."""

    init: Callable[[Run], Any]
    update: Callable[[Run, Any], tuple[Run, Any]]


class StoppingTest(NamedTuple):
    """Sets ``run.done``. A costly test gives ``is_due``, to skip most steps."""

    init: Callable[[Run], Any]
    update: Callable[[Run, Any], tuple[Run, Any]]
    is_due: Callable[[Run, Any], jax.Array] | None = None


def iterate(step: Step, test: StoppingTest, run: Run, limit: Any) -> Run:
    """Steps until the test ends the run, or ``run.steps`` reaches ``limit``."""

    def is_going(run: Run) -> jax.Array:
        return ~run.done & (run.steps < limit)

    def advance(carry: tuple[Run, Any]) -> tuple[Run, Any]:
        run, state = step.update(*carry)
        history = run.history.at[run.steps].set(run.point.objective, mode="drop")
        return run._replace(steps=run.steps + 1, history=history), state

    def advance_and_test(carry: tuple[Run, Any, Any]) -> tuple[Run, Any, Any]:
        start, step_state, test_state = carry
        if (is_due := test.is_due) is None:
            run, step_state = advance((start, step_state))
        else:
            # Under `vmap`, a `cond` would run the test after every step.
            run, step_state = while_loop(
                lambda c: (
                    is_going(c[0])
                    & ((c[0].steps == start.steps) | ~is_due(c[0], test_state))
                ),
                advance,
                (start, step_state),
            )
        run, test_state = test.update(run, test_state)
        return run, step_state, test_state

    first = run, step.init(run), test.init(run)
    return while_loop(lambda carry: is_going(carry[0]), advance_and_test, first)[0]
