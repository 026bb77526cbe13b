"""Trains any Optax optimiser to a named sparsity, by dual averaging."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, copy, like
from expgrad_jax.numerics._elementary import clip, nan_unless_finite, with_sign
from expgrad_jax.pruning._clock import Clock
from expgrad_jax.pruning._parts import Options, Part
from expgrad_jax.pruning._rule import Keep, Rule


class SparsifyState(NamedTuple):
    """``dual`` is the dense sum of the updates, for the leaves that are selected.

    ``threshold`` has an entry for each value of a ``sparsity`` that is a tree.
    """

    count: jax.Array  # type: ignore[assignment]
    inner_state: PyTree
    dual: PyTree
    threshold: jax.Array


def sparsify(
    inner: optax.GradientTransformation,
    sparsity: PyTree,
    *,
    steps: int,
    mask: PyTree | Callable[[PyTree], PyTree] = None,
    groups: PyTree = None,
    axis: PyTree = -2,
) -> optax.GradientTransformationExtraArgs:
    """Makes an optimiser end with a given share of exact zeros in the parameters.

    The updates of ``inner`` are summed in a dense dual ``z``, which starts at the
    parameters, so a weight that was pruned can come back. The parameters are those
    entries of ``z`` that are largest for their layer, and 0 elsewhere. ``inner`` sees
    ``z`` as its parameters, so that is where weight decay acts. Once the zeros have
    settled, ``inner`` trains the other weights alone.

    It goes last in a chain, and after no other optimiser: that one is ``inner``. Call
    ``init`` on the weights that training starts from.

    Args:
        inner: Any Optax optimiser. It gets the further arguments of ``update``.
        sparsity: The share of zeros among all selected entries or groups, in [0, 1).
            Or a pattern such as ``"2:4"``, which keeps 2 of every 4 along ``axis``. Or
            ``"keep"``, to train on with the zeros that ``init`` sees. Or a pytree
            prefix of these, with ``None`` for what stays dense.
        steps: The updates that training will take. The sparsity rises over the first
            quarter. From half way, the zeros stay where they are, also past ``steps``.
        mask: The leaves to prune, as in ``optax.masked``: a pytree prefix of booleans,
            or a function that gives one. By default the kernels: leaves with two or
            more axes, unless they are named as biases, norm scales or embeddings.
        groups: As in `exp_md`. With ``-1``, whole output channels of Flax layers go.
        axis: The input axis, for a pattern: -2 in Flax and Haiku, and 1 in Equinox. Or
            a pytree prefix of axes. For -2, the heads of Flax's attention and their
            features count as one axis.

    Examples:
        >>> optimizer = eg.sparsify(optax.sgd(0.1), 0.5, steps=2)
        >>> w = jnp.array([[4.0, -0.1], [0.2, -3.0]])
        >>> updates, state = optimizer.update(0 * w, optimizer.init(w), w)
        >>> print(jnp.array_str(optax.apply_updates(w, updates), precision=2))
        [[ 4.  0.]
         [ 0. -3.]]
    """
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError("`inner` must be an optimiser, such as `optax.adamw(1e-3)`.")
    if not isinstance(steps, jax.Array):
        _checks.check_count("steps", steps)
    options = Options(sparsity, mask, groups, axis)
    options.check()
    inner = optax.with_extra_args_support(inner)

    def init(params: PyTree) -> SparsifyState:
        parts, leaves = options.parts(params), jax.tree.leaves(params)
        chosen = {k: leaves[k] for part in parts for k in part.places}
        _checks.check_floating(list(chosen.values()))
        dual = _placed(params, [optax.MaskedNode()] * len(leaves), copy(chosen))
        threshold = jnp.zeros(len(parts) if len(parts) > 1 else (), jnp.float32)
        return SparsifyState(jnp.int32(0), inner.init(params), dual, threshold)

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, SparsifyState]:
        _checks.check_update(updates, params)
        parts, leaves = options.parts(params), jax.tree.leaves(params)
        clock = Clock.at(jnp.asarray(optax.safe_increment(state.count)), steps)
        stored = _stored_dual(state, params, parts)
        rules = {k: rule for places, rule in parts if rule for k in places}
        dual = {k: stored[k] for part in parts for k in part.places}
        alive = {k: _alive(leaves[k], dual[k], rules[k], clock) for k in rules}
        learns = {k: alive[k] | rules[k].revives(clock) for k in rules}

        # A product, so that a NaN among the gradients is not hidden.
        grads = jax.tree.leaves(updates)
        heard = {
            k: grads[k] * learns[k].astype(jnp.result_type(grads[k])) for k in rules
        }
        updates, inner_state = inner.update(
            _placed(updates, grads, heard),
            state.inner_state,
            _placed(params, leaves, dual),
            **extra_args,
        )
        moves = jax.tree.leaves(updates)
        dual = optax.apply_updates(dual, {k: moves[k] for k in dual})
        dual |= {k: jnp.where(learns[k], dual[k], 0) for k in rules}

        thresholds, pruned = list(jnp.atleast_1d(state.threshold)), {}
        for number, (places, rule) in enumerate(parts):
            if rule is None:
                continue
            sizes, old = ([tree[k] for k in places] for tree in (dual, leaves))
            choice = rule.choose(sizes, old, thresholds[number], clock)
            thresholds[number] = choice.threshold
            for k, kept in zip(places, choice.kept, strict=True):
                kept = jnp.where(choice.is_new, kept, alive[k])
                pruned[k] = _update(leaves[k], dual[k], kept)
        return _placed(updates, moves, pruned), SparsifyState(
            clock.count,
            inner_state,
            like(state.dual, list((stored | dual).values())),
            jnp.stack(thresholds).reshape(jnp.shape(state.threshold)),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _stored_dual(state: Any, params: PyTree, parts: list[Part]) -> dict[int, Any]:
    """Returns the duals by place. An older release may have selected more leaves."""
    rows = jax.tree.leaves_with_path(params)
    by_path = dict(jax.tree.leaves_with_path(state.dual))
    stored = {k: by_path[path] for k, (path, _) in enumerate(rows) if path in by_path}
    needed = sorted({*stored, *(k for part in parts for k in part.places)})
    _checks.check_alike("state", list(by_path.values()), [rows[k][1] for k in needed])
    return dict(zip(needed, by_path.values(), strict=True))


def _alive(param: jax.Array, z: jax.Array, rule: Rule, clock: Clock) -> jax.Array:
    """A zero at the start is just a start, unless it is to be kept."""
    if isinstance(rule, Keep):
        return (param != 0) & (z != 0)
    return (param != 0) | (clock.count == 1)


def _update(param: jax.Array, z: jax.Array, kept: jax.Array) -> jax.Array:
    """Returns the update that leads to 0 exactly, or to an entry that is surely not."""
    info = jnp.finfo(jnp.result_type(param))
    dtype = jnp.float64 if info.bits == 64 else jnp.float32
    param, z = jnp.asarray(param, dtype), z.astype(dtype)
    least = 2 * float(info.eps) * jnp.abs(param) + max(float(info.tiny), 1e-30)
    size = clip(jnp.abs(z), least, None)
    target = nan_unless_finite(jnp.where(kept, with_sign(size, z), 0), z)
    return (target - param).astype(info.dtype)


def _placed(tree: PyTree, leaves: list[Any], new: dict[int, Any]) -> PyTree:
    """Returns a tree of ``leaves``, with those at the places of ``new`` replaced."""
    return like(tree, [new.get(*row) for row in enumerate(leaves)])
