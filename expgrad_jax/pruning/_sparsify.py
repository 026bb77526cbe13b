"""Trains any Optax optimiser to a named sparsity, by dual averaging."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._composite import is_off
from expgrad_jax._trees import PyTree, copy, like, spread
from expgrad_jax.numerics._elementary import clip, nan_unless_finite, with_sign
from expgrad_jax.pruning._pattern import Pattern
from expgrad_jax.pruning._share import Clock, Share
from expgrad_jax.structures._groups import group_structure
from expgrad_jax.structures._layout import Layout

RAMP = 0.25  # The share of `steps` over which the sparsity rises.
HARDNESS = 16  # 1 is a soft threshold, which biases. A hard one makes weights jump.
REACH = 0.99  # Below 1, so that a size at the threshold keeps a part of itself.


class SparsifyState(NamedTuple):
    """``dual`` is the dense sum of the updates, for the leaves that are selected."""

    count: jax.Array  # type: ignore[assignment]
    inner_state: PyTree
    dual: PyTree
    threshold: jax.Array


def sparsify(
    inner: optax.GradientTransformation,
    sparsity: ArrayLike | str,
    *,
    steps: int,
    mask: PyTree | Callable[[PyTree], PyTree] = None,
    groups: PyTree = None,
    axis: int = -2,
) -> optax.GradientTransformationExtraArgs:
    """Makes an optimiser end with a given share of exact zeros in the parameters.

    The updates of ``inner`` are summed in a dense dual ``z``, which starts at the
    parameters, so a weight that was pruned can come back. The parameters are 0 where
    ``|z|`` is below a threshold ``τ``, and near ``z·(1 - (τ/z)¹⁶)`` elsewhere.
    ``inner`` sees ``z`` as its parameters, so that is where weight decay acts.

    It goes last in a chain, and after no other optimiser: that one is ``inner``. Call
    ``init`` on the weights that training starts from.

    Args:
        inner: Any Optax optimiser. It gets the further arguments of ``update``.
        sparsity: The share of zeros among all selected entries or groups, in [0, 1).
            Or a pattern such as ``"2:4"``, which keeps 2 of every 4 along ``axis``.
        steps: The updates that training will take. The sparsity rises over the first
            quarter, and then stays, also past ``steps``.
        mask: The leaves to prune, as in ``optax.masked``: a pytree prefix of booleans,
            or a function that gives one. By default those with two or more axes.
        groups: As in `exp_md`. With ``-1``, whole output channels of Flax layers go.
        axis: The input axis, for a pattern: -2 in Flax and Haiku, and 1 in Equinox.

    Examples:
        >>> optimizer = eg.sparsify(optax.sgd(0.1), 0.5, steps=2)
        >>> w = jnp.array([[4.0, -0.1], [0.2, -3.0]])
        >>> updates, state = optimizer.update(0 * w, optimizer.init(w), w)
        >>> print(jnp.array_str(optax.apply_updates(w, updates), precision=2))
        [[ 4.  0.]
         [ 0. -3.]]
    """
    pattern = _check(inner, sparsity, steps, groups, axis)
    inner = optax.with_extra_args_support(inner)

    def rule(params: PyTree, places: list[int]) -> Share | Pattern:
        given, leaves = spread(groups, params, "groups"), jax.tree.leaves(params)
        structures = [group_structure(given[k], leaves[k]) for k in places]
        return pattern or Share(sparsity, Layout(structures, None))

    def init(params: PyTree) -> SparsifyState:
        places, rows = _selected(mask, params), jax.tree.leaves_with_path(params)
        chosen = [rows[k][1] for k in places]
        _checks.check_floating(chosen)
        names = [jax.tree_util.keystr(rows[k][0]) for k in places]
        rule(params, places).check(names, chosen)
        dual = _placed(params, [optax.MaskedNode()] * len(rows), places, copy(chosen))
        count, threshold = jnp.zeros((), jnp.int32), jnp.zeros((), jnp.float32)
        return SparsifyState(count, inner.init(params), dual, threshold)

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, SparsifyState]:
        _checks.check_update(updates, params)
        leaves, places = jax.tree.leaves(params), _selected(mask, params)
        old, dual = [leaves[k] for k in places], jax.tree.leaves(state.dual)
        _checks.check_alike("state", dual, old)
        dense = _placed(params, leaves, places, dual)
        updates, inner_state = inner.update(
            updates, state.inner_state, dense, **extra_args
        )
        moves = jax.tree.leaves(updates)
        dual = optax.apply_updates(dual, [moves[k] for k in places])
        count, threshold = (
            jnp.asarray(optax.safe_increment(state.count)),
            state.threshold,
        )
        if places and not is_off(sparsity):
            clock = _clock(count, steps)
            kept, ratios, threshold = rule(params, places).choose(
                dual, old, threshold, clock
            )
            rows = zip(old, dual, kept, ratios, strict=True)
            pruned = [_update(*row, clock.progress) for row in rows]
            updates = _placed(updates, moves, places, pruned)
        return updates, SparsifyState(
            count, inner_state, like(state.dual, dual), threshold
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _clock(count: jax.Array, steps: Any) -> Clock:
    """The ramp is the cubic one of Zhu and Gupta (2017)."""
    end = jnp.maximum(jnp.float32(steps) * RAMP, 1).astype(jnp.int32)
    left = jnp.maximum(end - count, 0).astype(jnp.float32) / end.astype(jnp.float32)
    return Clock(count, end, 1 - left**3)


def _update(
    param: jax.Array,
    z: jax.Array,
    kept: jax.Array,
    ratio: jax.Array,
    progress: jax.Array,
) -> jax.Array:
    """Returns the update that leads to 0 exactly, or to an entry that is surely not."""
    info = jnp.finfo(jnp.result_type(param))
    dtype = jnp.float64 if info.bits == 64 else jnp.float32
    param, z = jnp.asarray(param, dtype), z.astype(dtype)
    factor = (1 - (REACH * progress * ratio) ** HARDNESS).astype(dtype)
    least = 2 * float(info.eps) * jnp.abs(param) + max(float(info.tiny), 1e-30)
    size = clip(jnp.abs(z) * factor, least, None)
    target = nan_unless_finite(jnp.where(kept, with_sign(size, z), 0), z)
    return (target - param).astype(info.dtype)


def _placed(tree: PyTree, leaves: list[Any], places: list[int], new: Any) -> PyTree:
    """Returns a tree of ``leaves``, with those at ``places`` replaced."""
    replaced = dict(zip(places, new, strict=True))
    return like(tree, [replaced.get(*row) for row in enumerate(leaves)])


def _selected(mask: Any, params: PyTree) -> list[int]:
    """Returns the places of the leaves to prune."""
    leaves = jax.tree.leaves(params)
    if not leaves:
        return []
    if mask is None:
        flags = [np.ndim(leaf) >= 2 for leaf in leaves]
    else:
        # A mask in the shape of an Equinox model is callable too.
        is_function = callable(mask) and all(map(callable, jax.tree.leaves(mask)))
        flags = spread(mask(params) if is_function else mask, params, "mask")
    if any(np.ndim(flag) or isinstance(flag, jax.core.Tracer) for flag in flags):
        raise TypeError("`mask` must hold one plain boolean for each leaf, not arrays.")
    places = [k for k, flag in enumerate(flags) if flag and np.size(leaves[k])]
    if not places:
        raise ValueError(
            "`mask` selects nothing. By default it takes the leaves with two or more "
            "axes: pass `mask=True` to prune every leaf."
        )
    return places


def _check(inner: Any, sparsity: Any, steps: Any, groups: Any, axis: Any) -> Any:
    """Checks the arguments, and returns the pattern if there is one."""
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError("`inner` must be an optimiser, such as `optax.adamw(1e-3)`.")
    if not isinstance(steps, jax.Array):
        _checks.check_count("steps", steps)
    if isinstance(sparsity, str):
        if groups is not None:
            raise ValueError("`groups` does not combine with a pattern. Drop one.")
        return Pattern.parse(sparsity, axis)
    wanted = 'one number in [0, 1), such as 0.9, or a pattern such as "2:4"'
    if sparsity is None or np.ndim(sparsity):
        raise ValueError(f"`sparsity` must be {wanted}, but got {sparsity!r}.")
    _checks.check_values("sparsity", sparsity, lambda x: (x >= 0) & (x < 1), wanted)
    return None
