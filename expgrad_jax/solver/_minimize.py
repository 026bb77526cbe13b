"""Solves a composite problem in one call."""

from collections.abc import Callable
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, working_dtype
from expgrad_jax.numerics._precision import full_precision
from expgrad_jax.numerics._sharding import vary_over, varying_axes
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers.structures._layout import Spectral
from expgrad_jax.solver import _arguments, _compiled, _penalties
from expgrad_jax.solver._result import MinimizeResult
from expgrad_jax.solver.programs._inspection import check_collectives
from expgrad_jax.solver.programs._program import Program, trace


@overload
def minimize(
    fun: Callable[..., Any], params: PyTree, *, has_aux: Literal[True], **options: Any
) -> tuple[MinimizeResult, Any]: ...
@overload
def minimize(
    fun: Callable[..., Any], params: PyTree, **options: Any
) -> MinimizeResult: ...
def minimize(
    fun: Callable[..., Any],
    params: PyTree,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: PyTree = None,
    method: str = "auto",
    steps: int = 1000,
    tol: ArrayLike | None = None,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    **options: Any,
) -> MinimizeResult | tuple[MinimizeResult, Any]:
    """Minimises ``fun(x) + l1·‖x‖₁ + l2/2·‖x‖₂²`` over a box, an ℓ1 ball or both.

    The entries need no scaling, and there is no step size to choose. The first call
    compiles the solver. Later calls reuse it for other values of the start, the
    weights, the bounds and the arrays that ``fun`` reads. It works under ``jax.jit``
    and ``jax.vmap``, and the solution is differentiable in those weights, bounds and
    arrays. Matrix products use full precision, unless you have chosen a precision.

    Args:
        fun: The scalar loss ``fun(params, *args)``, without the penalty. It may be any
            function that ``jax.grad`` accepts, and may have kinks. A point where it
            is NaN or infinite counts as outside its domain.
        params: The starting point, a pytree.
        l1: The weight of the ℓ1 norm, as in `exp_md`, but not a schedule.
        l2: The weight of half the squared ℓ2 norm, in the same forms as ``l1``.
        radius: The radius of an ℓ1 ball that holds the solution.
        lower: The lower bound, as in `exp_md`.
        upper: The upper bound, as in `exp_md`.
        spectral: Whether the norms act on singular values, as in `exp_md`.
        groups: The groups of a group lasso, as in `exp_md`.
        penalty: A further penalty or constraint, from `expgrad_jax.penalties`, or a
            pytree prefix of them.
        method: ``"auto"`` for a damped Newton method, or the name of a first-order
            optimiser of this package, such as ``"fista"``. An optimiser that has the
            option ``accelerate`` gets it by default.
        steps: The largest number of steps to take.
        tol: The residual that counts as converged. The default is 1e-9 in float64,
            1e-4 in float32, and 2e-2 in 16 bits. While a run makes progress it
            continues towards ``tol²``, because the parameters are accurate to only
            half as many digits as the objective.
        args: Further arguments of ``fun``. Data frames and series become arrays, and
            SciPy's sparse matrices become ``BCOO``. Integers and strings are static.
        has_aux: Whether ``fun`` returns a pair ``(loss, aux)``.
        **options: Further arguments of the optimiser, such as ``learning_rate``, if
            ``method`` names one.

    Returns:
        A `MinimizeResult`, paired with ``aux`` at the solution if ``has_aux``. A run
        that fails raises no error, so check ``converged``.

    Examples:
        >>> def loss(x):
        ...     return jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> result = eg.minimize(loss, jnp.zeros(2), l1=1.0)
        >>> print(jnp.array_str(result.params, precision=2), result.converged)
        [2. 0.] True
    """
    composite = Options(l1, l2, radius, lower, upper, spectral, groups, penalty)
    _checks.check_choice("method", method, ["auto", *_arguments.METHODS])
    _checks.check_choice("has_aux", has_aux, (False, True))
    _checks.check_count("steps", steps)
    _arguments.check_spelling(options, method)
    if method != "auto":
        _arguments.make_optimizer(method, vars(composite), options)
    params = _checked_start(params, composite)
    args, loss = _arguments.as_data(args), _arguments.scalar_loss(fun, has_aux)
    loss, composite = _penalties.with_uneven_ridge_in_loss(loss, composite, params)
    with full_precision():
        program, params = _traced_loss(loss, params, args, composite)
        arrays = [*jax.tree.leaves(params), *program.types]
        goal = _arguments.make_goal(tol, arrays, working_dtype(params))
        as_written = trace(jax.value_and_grad(loss), (params,), args)
        result = _compiled.solve(
            program, as_written, params, composite, method, options, goal, int(steps)
        )
    return (result, fun(result.params, *args)[1]) if has_aux else result


def _traced_loss(
    loss: Callable[..., Any], params: PyTree, args: Any, composite: Options
) -> tuple[Program, PyTree]:
    """Under `shard_map`, a shard with a problem of its own gets its own parameters."""
    program = trace(loss, (params,), args)
    if axes := varying_axes((params, program.types, vars(composite))):
        params = vary_over(params, axes)
        program = trace(loss, (params,), args)
    check_collectives(program.code.jaxpr, axes)
    return program, params


def _checked_start(params: PyTree, composite: Options) -> PyTree:
    params = jax.tree.map(lambda leaf: _checks.as_array("params", leaf), params)
    if not any(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(params)):
        raise ValueError("`params` holds no array. Give a starting point.")
    if any(map(callable, jax.tree.leaves((composite.l1, composite.l2)))):
        raise ValueError(
            "`l1` and `l2` cannot be schedules: `minimize` solves one problem. "
            "For a path of penalties, `jax.vmap` over them."
        )
    composite.check(params, has_smooth_ridge=True)
    # Each leaf gets a strong type, as a solution that is passed back in has.
    return jax.tree.map(lambda x: _arguments.as_numbers(x, jnp.result_type(x)), params)
