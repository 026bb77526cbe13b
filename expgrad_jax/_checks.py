"""Argument checks. A traced value cannot be inspected, so it always passes."""

import numbers
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import PyTree


def concrete(value: Any) -> np.ndarray | None:
    """Returns the value in float64, or ``None`` if it is traced or not available."""
    if value is None or callable(value) or isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array) and not value.is_fully_addressable:
        return None
    return np.asarray(value, np.float64)


def is_off(weight: Any) -> bool:
    """Whether a weight is the scalar 0. Arrays never count, as they may be traced."""
    return isinstance(weight, numbers.Real | np.bool_) and weight == 0


def check_values(
    name: str,
    option: PyTree,
    holds: Callable[[np.ndarray], Any],
    wanted: str,
    *,
    schedules: bool = False,
) -> None:
    """Checks that each leaf is real, and that ``holds`` is true of known values."""
    for leaf in jax.tree.leaves(option):
        if schedules and callable(leaf):
            _check_schedule(name, leaf)
            continue
        is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
        if not (isinstance(leaf, numbers.Real) or is_array) or np.iscomplexobj(leaf):
            raise TypeError(f"`{name}` must be {wanted}, but got {leaf!r}.")
        values = concrete(leaf)
        if values is not None and not np.all(good := holds(values)):
            raise ValueError(f"`{name}` must be {wanted}, but got {values[~good][0]}.")


def _check_schedule(name: str, function: Callable[[Any], Any]) -> None:
    """Refuses a function of the parameters, such as Optax takes for a mask."""
    tree = {"kernel": np.zeros((1, 1), "float32")}
    try:
        answer = function(tree)
    except Exception:  # A schedule is free to fail on anything but a number.
        return
    if isinstance(answer, dict) and answer is not tree:
        raise TypeError(
            f"`{name}` is a function that returns a pytree, but a function is taken "
            "for a schedule, and is called with the step count. If it is a function of "
            f"the parameters, pass its result instead: `{name}=function(params)`."
        )


def check_scalar(
    name: str, value: Any, *, positive: bool = False, schedules: bool = False
) -> None:
    """Checks for one finite number that is not negative."""
    wanted = f"one finite number {'above' if positive else 'of at least'} 0"
    if not (callable(value) or np.isscalar(value) or getattr(value, "ndim", 1) == 0):
        raise ValueError(f"`{name}` must be {wanted}, but got {value!r}.")
    check_values(
        name,
        value,
        lambda x: np.isfinite(x) & (x > 0 if positive else x >= 0),
        wanted,
        schedules=schedules,
    )


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Checks for a Python or NumPy integer."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(
            f"`{name}` must be an integer of at least {least}, but got {value!r}."
        )


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Checks for one of a few fixed values."""
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"`{name}` must be one of {listed}, but got {value!r}.")


def check_floating(params: PyTree) -> None:
    """Checks that every leaf is real and floating-point."""
    for path, leaf in jax.tree.leaves_with_path(params):
        dtype = getattr(leaf, "dtype", type(leaf))
        if dtype is not float and not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(
                f"`params` must hold real floating-point arrays, but "
                f"params{jax.tree_util.keystr(path)} is {dtype}. Cast it, split a "
                "complex leaf in two, or leave it out with `optax.partition`."
            )


def check_update(grads: PyTree, params: PyTree) -> None:
    """Checks that ``update`` got parameters, and gradients that match them."""
    if params is None and jax.tree.leaves(grads):
        raise ValueError("`params` is needed: call `update(grads, state, params)`.")
    if params is not None:
        check_alike("grads", grads, params)


def check_state(is_ours: bool) -> None:
    """Raises unless a state has the form that the optimiser's ``init`` gives."""
    if not is_ours:
        raise ValueError(
            "`state` is not this optimiser's. If an earlier version stored it, go on "
            "from `eg.upgrade_state(state, optimizer.init(params))`."
        )


def check_alike(name: str, tree: PyTree, params: PyTree) -> None:
    """Checks that a tree is real, and has the structure and shapes of ``params``."""
    got, wanted = (jax.tree.map(lambda x: str(np.shape(x)), t) for t in (tree, params))
    if jax.tree.flatten(got) != jax.tree.flatten(wanted):
        raise ValueError(
            f"`{name}` must have the structure and shapes of `params`, {wanted}, "
            f"but has {got}."
        )
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(tree)):
        raise TypeError(f"`{name}` must be real; pass its real part.")


def check_broadcasts(name: str, value: Any, shape: tuple[int, ...]) -> None:
    """Checks that an option's array broadcasts to the shape of its leaf."""
    given = np.shape(value)
    pairs = zip(given[::-1], shape[::-1], strict=False)
    if len(given) > len(shape) or any(own not in (1, full) for own, full in pairs):
        raise ValueError(
            f"`{name}` has shape {given} for a leaf of shape {shape}. "
            "Give a number, or an array that broadcasts to the leaf."
        )


def check_weights(name: str, option: PyTree, *, schedules: bool = False) -> None:
    """Checks a pytree of a penalty's weights."""
    check_values(
        name,
        option,
        lambda x: np.isfinite(x) & (x >= 0),
        "finite and at least 0",
        schedules=schedules,
    )


def as_array(name: str, leaf: Any) -> Any:
    """Converts a data frame or series to an array, and returns other values as is."""
    if not hasattr(leaf, "to_numpy"):
        return leaf
    array = np.asarray(leaf.to_numpy())
    try:
        return array if array.dtype.kind in "biuf" else array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` holds a {type(leaf).__name__} with text or missing values. "
            "Encode and fill them, as with `pandas.get_dummies(frame).fillna(0)`."
        ) from None
