"""Spreads the weights and bounds that a user gave over the leaves of a tree."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, spread, working_dtype
from expgrad_jax.kernels._net import Net
from expgrad_jax.numerics._sharding import placed_like
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers.structures._groups import Groups
from expgrad_jax.regularisers.structures._layout import Layout
from expgrad_jax.regularisers.structures._singular import Diagonal


def weights(
    name: str, option: PyTree, params: PyTree, layout: Layout, now: PyTree = None
) -> list[Any]:
    """Returns each leaf's weights. ``now`` is ``option`` with its schedules read."""
    given, fitted = spread(option, params, name), []
    current = given if now is None else spread(now, params, name)
    leaves, dtype = jax.tree.leaves(params), working_dtype(params)
    for structure, leaf, raw, value in zip(
        layout.structures, leaves, given, current, strict=True
    ):
        if now is None:
            value = 0.0 if value is None else value
        elif _checks.is_off(raw):
            value = None
        weight = _fitted(name, value, leaf, dtype)
        if weight is not None and weight.ndim:
            structure.check_weight(name, raw, leaf)
            weight = structure.shared(weight)
        fitted.append(weight)
    for tie in layout.ties:
        # Whether traced or scheduled weights are equal is known only when they run.
        known = [_checks.concrete(0.0 if given[k] is None else given[k]) for k in tie]
        values = {x.item() if x.ndim == 0 else None for x in known if x is not None}
        if len(values) > 1 or None in values:
            raise ValueError(
                f"`{name}` differs within a group. Give all the arrays that `Units` "
                "ties the same number."
            )
        if any(x is None for x in known):
            each = [0 if fitted[k] is None else fitted[k] for k in tie]
            own = jnp.stack([jnp.asarray(weight, dtype) for weight in each])
            fitted[tie[0]] = jnp.where((own == own[0]).all(), own[0], jnp.nan)
    return fitted


def by_leaf(block: Block, params: PyTree) -> dict[int, Any]:
    """Gives each leaf a copy of a concave term, with that leaf's attributes."""
    columns = {
        name: weights(name, option, params, block.layout)
        for name, option in vars(block.term).items()
    }
    return {
        index: block.term._with(**{name: own[k] for name, own in columns.items()})
        for k, index in enumerate(block.indices)
    }


def boxes(lower: PyTree, upper: PyTree, params: PyTree, layout: Layout) -> list[Net]:
    """Returns, for each leaf, a net that has only its box."""
    dtype = working_dtype(params)

    def box(structure: Any, leaf: jax.Array, lower: Any, upper: Any) -> Net:
        if isinstance(structure, Diagonal):
            if (
                lower is not None
                or np.ndim(upper)
                or (_checks.concrete(upper) or 0) < 0
            ):
                raise ValueError(
                    "With `spectral`, `upper` is a number of at least 0 that bounds "
                    "the singular values, and there is no `lower`. To bound a leaf's "
                    "entries, make `spectral` a pytree with `False` for that leaf."
                )
            lower = None if upper is None else -upper  # No entry is any larger.
        bounds = (
            _fitted("lower", lower, leaf, dtype),
            _fitted("upper", upper, leaf, dtype),
        )
        if isinstance(structure, Groups):
            bounds = _cone("lower", lower, bounds[0]), _cone("upper", upper, bounds[1])
        return Net(None, None, *bounds)

    given = spread(lower, params, "lower"), spread(upper, params, "upper")
    return list(map(box, layout.structures, jax.tree.leaves(params), *given))


def _cone(name: str, given: Any, bound: Any) -> Any:
    """Refuses the bound of a group unless it is 0, or gives NaN if it is traced."""
    known = _checks.concrete(given)
    if known is not None and np.any(np.isfinite(known) & (known != 0)):
        raise ValueError(
            f"`{name}` does not combine with `groups` on one leaf, unless it is 0. "
            f"Give the grouped leaves 0 or `None` in `{name}`."
        )
    if bound is None or known is not None:
        return bound
    return jnp.where((bound == 0) | jnp.isinf(bound), bound, jnp.nan)


def _fitted(name: str, value: Any, leaf: Any, dtype: Any) -> Any:
    """Returns an option as a scalar, or as an array of the leaf's shape."""
    if value is None:
        return None
    _checks.check_broadcasts(name, value, np.shape(leaf))
    value = jnp.asarray(value, dtype)
    return (
        placed_like(jnp.broadcast_to(value, np.shape(leaf)), leaf)
        if value.ndim
        else value
    )
