"""Checks and converts what users pass to `minimize`."""

import inspect
import re
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree
from expgrad_jax.optimizers import _adaptive
from expgrad_jax.optimizers._fista import exp_fista, fista
from expgrad_jax.solver._loop import Goal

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
# The default `tol` and aim for each width of float, a little above its rounding.
GOALS_BY_BITS = {16: (2e-2, 4e-4), 32: (1e-4, 1e-10), 64: (1e-9, 1e-14)}
FOREIGN_DATA = (
    "`fun` must compute with JAX. Pass a frame or a SciPy matrix in `args`, where it "
    "is converted, or use `.to_numpy()` and `BCOO.from_scipy_sparse`."
)
FOREIGN_TYPES = "pandas|polars|scipy.sparse|DataFrame|Series|Sparse|cs[rc]_"
# What other libraries call our arguments.
SYNONYMS = {
    "data": "args",
    "maxiter": "steps",
    "max_iter": "steps",
    "max_steps": "steps",
    "x0": "params",
    "init_params": "params",
    "bounds": "lower` and `upper",
    "prox": "penalty",
    "projection": "penalty",
    "rtol": "tol",
    "atol": "tol",
}


def check_spelling(options: dict[str, Any], method: str) -> None:
    """Refuses an unknown option. ``"auto"`` has none of its own."""
    takers = [] if method == "auto" else METHODS.values()
    known = {name for make in takers for name in inspect.signature(make).parameters}
    for name in sorted(options.keys() - known):
        if name in SYNONYMS:
            remedy = f"Use `{SYNONYMS[name]}`."
        elif name in inspect.signature(METHODS["exp_md"]).parameters:
            remedy = 'Leave it out, or name a method that has it, such as "exp_md".'
        else:
            remedy = "To hand data to `fun`, use `args`. To limit the run, use `steps`."
        raise ValueError(
            f"`minimize` with `method={method!r}` takes no `{name}`. {remedy}"
        )


def make_optimizer(
    method: str, composite: dict[str, Any], options: dict[str, Any]
) -> optax.GradientTransformationExtraArgs:
    """Returns the optimiser of a first-order method."""
    accepted = inspect.signature(METHODS[method]).parameters
    chosen = options | {
        name: value
        for name, value in composite.items()
        if name in accepted
        or not (_checks.is_off(value) if name == "l2" else value is None)
    }
    if "accelerate" in accepted:
        chosen.setdefault("accelerate", True)
    if refused := chosen.keys() - accepted:
        raise ValueError(
            f"`method={method!r}` takes no `{min(refused)}`. Leave it out, or choose "
            "another method."
        )
    return METHODS[method](**chosen)


def make_goal(tol: Any, arrays: list[Any], dtype: jnp.dtype) -> Goal:
    """Returns the goal for ``tol``, or the default for the narrowest of the arrays."""
    if tol is None:
        bits = min(jnp.finfo(array.dtype).bits for array in arrays)
        return Goal(*as_numbers(GOALS_BY_BITS[max(bits, 16)], dtype))
    _checks.check_scalar("tol", tol)
    # The distance to the solution is about the root of the objective's excess.
    return Goal(*as_numbers((tol, tol * tol), dtype))


def as_numbers(option: PyTree, dtype: jnp.dtype) -> PyTree:
    """Gives the numbers one type, so that new ones need no new compilation."""
    return jax.tree.map(
        lambda x: x.astype(dtype) if isinstance(x, jax.Array) else np.asarray(x, dtype),
        option,
    )


def as_data(args: Any) -> tuple[Any, ...]:
    """Turns frames and series into arrays, and SciPy's sparse matrices into JAX's."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple, but is a {type(args).__name__}. Write "
            "`args=(data,)`."
        )

    def convert(leaf: Any) -> Any:
        scipy_sparse = sys.modules.get("scipy.sparse")
        if scipy_sparse and scipy_sparse.issparse(leaf):
            from jax.experimental import sparse

            return sparse.BCOO.from_scipy_sparse(leaf)
        return _checks.as_array("args", leaf)

    return tuple(jax.tree.map(convert, tuple(args)))


def scalar_loss(fun: Callable[..., Any], has_aux: bool) -> Callable[..., jax.Array]:
    """Returns ``fun`` without its auxiliary result, and with checks on the rest."""

    def loss(*arguments: Any) -> jax.Array:
        try:
            value = fun(*arguments)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            # JAX's message about another library's array does not mention `args`.
            is_foreign = isinstance(error, jax.errors.TracerArrayConversionError)
            if is_foreign or re.search(FOREIGN_TYPES, str(error)):
                error.args = (f"{FOREIGN_DATA}\n\n{error}",)
            raise
        if has_aux:
            if not isinstance(value, tuple | list) or len(value) != 2:
                raise ValueError(
                    "With `has_aux=True`, `fun` must return a pair `(loss, aux)`."
                )
            value = value[0]
        if isinstance(value, tuple | list | dict) or value is None:
            raise ValueError(
                "`fun` must return a scalar, not a tree. For a pair `(loss, aux)`, "
                "pass `has_aux=True`."
            )
        if jnp.ndim(value) or jnp.iscomplexobj(value):
            raise ValueError(
                f"`fun` must return a scalar that is real, not {jax.typeof(value)}. "
                "Sum or average it."
            )
        return jnp.asarray(value, jnp.result_type(value, 1.0))

    return loss
