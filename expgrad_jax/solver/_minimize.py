"""Solves a composite problem in one call."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._composite import Composite, is_off
from expgrad_jax._trees import PyTree, cast, copy, working_dtype
from expgrad_jax.geometries._euclidean import Euclidean
from expgrad_jax.numerics._norms import max_norm
from expgrad_jax.optimizers import _adaptive
from expgrad_jax.optimizers._fista import FistaState, exp_fista, fista
from expgrad_jax.optimizers._sparse import sparse_params
from expgrad_jax.penalties._penalty import Penalty
from expgrad_jax.penalties._regulariser import Regulariser

METHODS: dict[str, Callable[..., optax.GradientTransformationExtraArgs]] = {
    "exp_fista": exp_fista,
    "fista": fista,
    "exp_md": _adaptive.exp_md,
    "exp_ftrl": _adaptive.exp_ftrl,
    "ada_md": _adaptive.ada_md,
    "ada_ftrl": _adaptive.ada_ftrl,
    "hu": _adaptive.hu,
    "pnorm": _adaptive.pnorm,
    "eg_pm": _adaptive.eg_pm,
}
TOLERANCE_BY_BITS = {16: 2e-2, 32: 1e-5, 64: 1e-7}


class MinimizeResult(NamedTuple):
    """What `minimize` found.

    Attributes:
        params: The sparse iterate.
        value: The objective there, penalty included.
        steps: The optimiser's updates. Each takes one gradient.
        converged: Whether ``residual ≤ tol``. It is false after a NaN.
        residual: The largest entry of the proximal gradient at ``params``, over the
            largest entry of the loss's gradient there or at the start. It is 0 exactly
            at a solution.
        history: The objective after each update. Its length is the step limit, and
            entries past ``steps`` repeat ``value``.
    """

    params: PyTree
    value: jax.Array
    steps: jax.Array
    converged: jax.Array
    residual: jax.Array
    history: jax.Array


class _Run(NamedTuple):
    params: PyTree
    state: Any
    steps: jax.Array
    history: jax.Array
    first_gradient: jax.Array
    estimate: jax.Array  # The residual where the last gradient was taken.
    threshold: jax.Array  # The estimate at which the true residual is worth a gradient.
    residual: jax.Array


def minimize(
    fun: Callable[[PyTree], ArrayLike],
    params: PyTree,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    spectral: bool = False,
    groups: PyTree = None,
    penalty: Penalty | None = None,
    method: str = "exp_fista",
    steps: int = 1000,
    tol: ArrayLike | None = None,
    **options: Any,
) -> MinimizeResult:
    """Minimises ``fun(x) + l1·‖x‖₁ + l2/2·‖x‖₂²`` over a box, an ℓ1 ball or both.

    It works under ``jax.jit`` and ``jax.vmap``, but not ``jax.grad``. Before it stops,
    it spends a further gradient on the residual of the point that it returns.

    Args:
        fun: The smooth scalar loss, without the penalty.
        params: The starting point, a pytree.
        l1: As in `exp_md`, but not a schedule.
        l2: As in `exp_md`, but not a schedule.
        radius: As in `exp_md`.
        lower: As in `exp_md`.
        upper: As in `exp_md`.
        spectral: As in `exp_md`.
        groups: As in `exp_md`.
        penalty: As in `exp_md`.
        method: The name of any optimiser of this package. Those that can be
            accelerated are, unless ``options`` say otherwise.
        steps: The most updates to take.
        tol: The residual at which to stop. By default 1e-7 in float64, 1e-5 in
            float32, and 2e-2 in 16 bits.
        **options: Further arguments of the method, such as ``learning_rate``.

    Returns:
        A `MinimizeResult`. Failure shows there, and raises nothing.

    Examples:
        >>> def loss(x):
        ...     return jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> result = eg.minimize(loss, jnp.zeros(2), l1=1.0)
        >>> print(jnp.array_str(result.params, precision=2), result.converged)
        [2. 0.] True
    """
    composite = Composite(l1, l2, radius, lower, upper, spectral, groups, penalty)
    optimizer = _optimizer(method, composite, options)
    _check_problem(fun, params, composite)
    _checks.check_count("steps", steps)
    params = copy(params)
    if tol is None:
        bits = min(jnp.finfo(leaf.dtype).bits for leaf in jax.tree.leaves(params))
        tol = TOLERANCE_BY_BITS[max(bits, 16)]
    _checks.check_scalar("tol", tol)
    dtype = working_dtype(params)
    tolerance, zero = jnp.asarray(tol, dtype), jnp.zeros((), dtype)
    regulariser = composite.bind(params)

    def objective(state: Any, params: PyTree) -> jax.Array:
        if isinstance(state, FistaState):
            return state.objective
        x = sparse_params(state, params)
        return cast(fun(x), dtype) + regulariser.value(jax.tree.leaves(cast(x, dtype)))

    def advance(run: _Run) -> _Run:
        value, grads = jax.value_and_grad(fun)(run.params)
        updates, state = optimizer.update(
            grads, run.state, run.params, value=value, value_fn=fun
        )
        moved = optax.apply_updates(run.params, updates)
        size = max_norm(jax.tree.leaves(cast(grads, dtype)))
        first = jnp.where(run.steps == 0, size, run.first_gradient)
        reached = objective(state, moved)
        estimate = _residual(run.params, grads, first, regulariser) + 0 * reached
        return run._replace(
            params=moved,
            state=state,
            steps=run.steps + 1,
            history=run.history.at[run.steps].set(reached),
            first_gradient=first,
            estimate=estimate,
        )

    def advance_and_verify(run: _Run) -> _Run:
        run = jax.lax.while_loop(
            lambda r: (r.estimate > r.threshold) & (r.steps < steps),
            advance,
            run._replace(estimate=zero + jnp.inf),
        )
        x = sparse_params(run.state, run.params)
        residual = _residual(x, jax.grad(fun)(x), run.first_gradient, regulariser)
        return run._replace(
            residual=residual + 0 * run.estimate, threshold=run.threshold / 2
        )

    start = _Run(
        params=params,
        state=optimizer.init(params),
        steps=jnp.zeros((), jnp.int32),
        history=jnp.zeros(steps, dtype),
        first_gradient=zero,
        estimate=zero,
        threshold=tolerance,
        residual=zero + jnp.inf,
    )
    end = jax.lax.while_loop(
        lambda r: (r.residual > tolerance) & (r.steps < steps),
        advance_and_verify,
        start,
    )
    value = end.history[end.steps - 1]
    return MinimizeResult(
        params=sparse_params(end.state, end.params),
        value=value,
        steps=end.steps,
        converged=end.residual <= tolerance,
        residual=end.residual,
        history=jnp.where(
            jnp.arange(steps, dtype="int32") < end.steps, end.history, value
        ),
    )


def _residual(
    x: PyTree,
    grads: PyTree,
    first_gradient: jax.Array,
    regulariser: Regulariser,
) -> jax.Array:
    """Returns ``‖x - prox(x - s·g)‖∞ / s`` over the gradient's scale.

    The step ``s`` is the scale of ``x`` over that of the gradient, so the units of
    both cancel, and it does not depend on how small the method's own step has become.
    """
    point, gradient = map(jax.tree.leaves, cast((x, grads), first_gradient.dtype))
    size, slope = max_norm(point), jnp.maximum(max_norm(gradient), first_gradient)
    size = jnp.maximum(size, jnp.finfo(size.dtype).eps ** 2)
    step = size / jnp.where(slope == 0, 1, slope)
    z = [leaf - step * g for leaf, g in zip(point, gradient, strict=True)]
    convex = regulariser.linearised(regulariser.slopes(point))
    moved = convex.times(step).prox(Euclidean(), z).primal
    return max_norm(jax.tree.map(jnp.subtract, point, moved)) / size


def _optimizer(
    method: str, composite: Composite, options: dict[str, Any]
) -> optax.GradientTransformationExtraArgs:
    _checks.check_choice("method", method, METHODS)
    accepted = inspect.signature(METHODS[method]).parameters
    chosen = options | {
        name: value
        for name, value in vars(composite).items()
        if name in accepted or not (is_off(value) if name == "l2" else value is None)
    }
    if "accelerate" in accepted:
        chosen.setdefault("accelerate", True)
    if refused := chosen.keys() - accepted:
        raise ValueError(
            f"`method={method!r}` takes no `{min(refused)}`. Leave it out, or choose "
            "another method."
        )
    return METHODS[method](**chosen)


def _check_problem(
    fun: Callable[[PyTree], ArrayLike], params: PyTree, composite: Composite
) -> None:
    if not jax.tree.leaves(params):
        raise ValueError("`params` holds no array. Give a starting point.")
    if any(map(callable, jax.tree.leaves((composite.l1, composite.l2)))):
        raise ValueError(
            "`l1` and `l2` cannot be schedules: `minimize` solves one problem. "
            "For a path of penalties, `jax.vmap` over them."
        )
    composite.check(params)
    if (shape := getattr(jax.eval_shape(fun, params), "shape", "a tree")) != ():
        raise ValueError(f"`fun` must return a scalar, not {shape}. Sum or average it.")
