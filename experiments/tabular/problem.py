"""ℓ1 logistic regression with no intercept, and traces of Optax optimisers on it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.experimental.sparse import BCOO

import expgrad_jax as eg
from experiments.speed.timing import median_seconds

ADAM_RATES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)


class Problem(NamedTuple):
    """Standardised rows, each times its label, and the weight of the ℓ1 norm."""

    rows: Any  # An array or a `BCOO`.
    l1: jax.Array

    @classmethod
    def at_fraction(
        cls, features: Any, labels: np.ndarray, fraction: float
    ) -> "Problem":
        """Sets ``l1`` to a fraction of the value that zeroes every weight."""
        rows = scipy.sparse.diags_array(labels) @ features
        l1 = jnp.asarray(fraction * np.abs(rows.mean(axis=0)).max() / 2, float)
        convert = BCOO.from_scipy_sparse if scipy.sparse.issparse(rows) else jnp.asarray
        return cls(convert(rows), l1)

    def on_host(self) -> Any:
        """The rows, for NumPy or SciPy."""
        if not isinstance(self.rows, BCOO):
            return np.asarray(self.rows)
        entries = np.asarray(self.rows.data), np.asarray(self.rows.indices).T
        return scipy.sparse.csr_array(entries, self.rows.shape)

    def loss(self, weights: jax.Array) -> jax.Array:
        """The mean logistic loss."""
        return jax.nn.softplus(-(self.rows @ weights)).mean()

    def objective(self, weights: jax.Array) -> jax.Array:
        """The loss and the penalty."""
        return self.loss(weights) + self.l1 * jnp.abs(weights).sum()

    def start(self) -> jax.Array:
        """All weights at zero."""
        return jnp.zeros(self.rows.shape[1], self.rows.dtype)


class Point(NamedTuple):
    """A solver's answer so far, and the loss values it took beside its gradients."""

    weights: jax.Array
    evaluations: Any = 0


class Solver(NamedTuple):
    """An iterative method. Each ``step`` takes one gradient."""

    init: Callable[[Problem], Any]
    step: Callable[[Problem, Any], tuple[Any, Point]]


def ours(method: str, *, average: bool = False) -> Solver:
    """One of this package's optimisers, accelerated if it has no line search."""
    searches = method.endswith("fista")

    def optimizer(problem: Problem) -> optax.GradientTransformationExtraArgs:
        options = {} if searches else {"accelerate": True}
        return getattr(eg, method)(l1=problem.l1, **options)

    def step(problem: Problem, carry: Any) -> tuple[Any, Point]:
        weights, state = carry
        value, grads = jax.value_and_grad(problem.loss)(weights)
        updates, state = optimizer(problem).update(
            grads, state, weights, value=value, value_fn=problem.loss
        )
        weights = optax.apply_updates(weights, updates)
        answer = weights if average else eg.sparse_params(state, weights)
        return (weights, state), Point(answer, state.evaluations if searches else 0)

    return Solver(lambda p: (p.start(), optimizer(p).init(p.start())), step)


def adam(learning_rate: Any) -> Solver:
    """Adam on a subgradient of the whole objective, which is 0 at a zero weight."""
    optimizer = optax.adam(learning_rate)

    def step(problem: Problem, carry: Any) -> tuple[Any, Point]:
        weights, state = carry
        grads = jax.grad(problem.loss)(weights) + problem.l1 * jnp.sign(weights)
        updates, state = optimizer.update(grads, state)
        weights = optax.apply_updates(weights, updates)
        return (weights, state), Point(weights)

    return Solver(lambda p: (p.start(), optimizer.init(p.start())), step)


def best_adam_rate(problem: Problem, steps: int) -> float:
    """Returns the rate of the grid that ends with the lowest objective."""
    final = jax.jit(lambda p, rate: p.objective(solve(adam(rate), p, steps)))
    return min(ADAM_RATES, key=lambda rate: float(final(problem, rate)))


def solve(solver: Solver, problem: Problem, steps: int) -> jax.Array:
    """Returns the weights after so many steps, and records nothing on the way."""
    start = solver.init(problem), problem.start()

    def step(_: int, carry: Any) -> Any:
        state, point = solver.step(problem, carry[0])
        return state, point.weights

    return jax.lax.fori_loop(0, steps, step, start)[1]


@functools.partial(jax.jit, static_argnums=(0, 2))
def trace(solver: Solver, problem: Problem, steps: int) -> dict[str, jax.Array]:
    """Returns the objective, non-zeros and loss values used after each step."""

    def step(state: Any, _: None) -> tuple[Any, dict[str, jax.Array]]:
        state, point = solver.step(problem, state)
        return state, {
            "objective": problem.objective(point.weights),
            "nonzeros": jnp.count_nonzero(point.weights),
            "evaluations": point.evaluations,
        }

    return jax.lax.scan(step, solver.init(problem), length=steps)[1]


def timed_solve(
    solver: Solver, problem: Problem, steps: int
) -> tuple[jax.Array, float]:
    """Returns the weights, and the median seconds of three compiled runs."""
    run = functools.partial(jax.jit(functools.partial(solve, solver)), problem, steps)
    return run(), median_seconds({"solve": run}, rounds=3, warm_up=1)["solve"]
