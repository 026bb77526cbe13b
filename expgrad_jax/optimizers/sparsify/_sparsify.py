"""Wraps any Optax optimiser so that it trains to a given sparsity."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, like
from expgrad_jax.numerics._elementary import clip, nan_unless_finite, with_sign
from expgrad_jax.numerics._loops import cond
from expgrad_jax.optimizers.sparsify._clock import Clock
from expgrad_jax.optimizers.sparsify._parts import Options, Part
from expgrad_jax.optimizers.sparsify._rule import Keep, Rule


class SparsifyState(NamedTuple):
    """The state of `sparsify`.

    Attributes:
        count: The number of updates so far.
        inner_state: The state of the inner optimiser.
        dual: For each selected leaf, the values that its pruned weights have gone on
            learning. It is not read where a parameter is not 0.
        threshold: The most recent pruning threshold. If ``sparsity`` is a pytree with
            several values, it has one entry for each.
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
    """Wraps an optimiser so that training ends with a given fraction of exact zeros.

    The method is a form of dual averaging. It keeps a dense copy ``z`` of the
    parameters, and adds the updates of ``inner`` to it. The parameters equal ``z`` at
    the entries that are largest relative to their layer, and are 0 elsewhere. A pruned
    weight keeps learning in ``z``, so it can return. ``inner`` receives ``z`` as its
    parameters, so weight decay acts on ``z``. Once the zeros are fixed, ``inner``
    trains only the remaining weights.

    In an ``optax.chain``, put `sparsify` last, and pass the optimiser as ``inner``
    instead of chaining it.

    Args:
        inner: Any Optax optimiser. It receives the extra arguments of ``update``.
        sparsity: The fraction of the selected entries or groups to set to zero, in [0,
            1). A pattern such as ``"2:4"`` instead keeps 2 of every 4 consecutive
            entries along ``axis``, and ``"keep"`` preserves the zeros that the
            parameters have. A pytree prefix of such values prunes each part separately,
            and ``None`` in it leaves a part dense.
        steps: The number of updates that training will take. The sparsity rises over
            the first quarter of them. From halfway on, the positions of the zeros are
            fixed, even if training continues beyond ``steps``.
        mask: The leaves to prune, as in ``optax.masked``: a pytree prefix of booleans,
            or a function of the parameters that returns one. The default selects the
            kernels, which are the leaves with two or more axes whose names do not mark
            them as biases, normalisation scales or embeddings.
        groups: The groups of entries that are pruned together, as in `exp_md`. Pass
            ``-1`` to prune whole output channels of Flax layers.
        axis: The input axis, along which a pattern runs, or a pytree prefix of axes.
            The default of -2 stands for the input axis of a layer of Flax, Haiku or
            Equinox, wherever that layer has it.

    Returns:
        An Optax optimiser, whose ``update`` needs ``params``.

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
        chosen = {k: leaves[k] for part in parts for k in part.indices}
        _checks.check_floating(list(chosen.values()))
        zeros = {k: jnp.zeros_like(x, jnp.result_type(x)) for k, x in chosen.items()}
        dual = _with_leaves(params, [optax.MaskedNode()] * len(leaves), zeros)
        threshold = jnp.zeros(len(parts) if len(parts) > 1 else (), jnp.float32)
        return SparsifyState(jnp.int32(0), inner.init(params), dual, threshold)

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, SparsifyState]:
        _checks.check_update(updates, params)
        parts, leaves = options.parts(params), jax.tree.leaves(params)
        clock = Clock.at(jnp.asarray(optax.safe_increment(state.count)), steps)
        stored = _stored_dual(state, params, parts)
        rules = {k: rule for indices, rule in parts if rule for k in indices}
        visible, hidden = ({k: tree[k] for k in rules} for tree in (leaves, stored))
        dual = _dense(visible, hidden, clock)
        alive = {k: _alive(leaves[k], rules[k], clock) for k in rules}
        is_trained = {k: alive[k] | rules[k].revives(clock) for k in rules}

        # Multiplying by the mask, unlike selecting with it, lets a NaN gradient
        # propagate.
        grads = jax.tree.leaves(updates)
        masked_grads = {
            k: grads[k] * is_trained[k].astype(jnp.result_type(grads[k])) for k in rules
        }
        updates, inner_state = inner.update(
            _with_leaves(updates, grads, masked_grads),
            state.inner_state,
            _with_leaves(params, leaves, dual),
            **extra_args,
        )
        inner_updates = jax.tree.leaves(updates)
        dual = optax.apply_updates(dual, {k: inner_updates[k] for k in dual})
        dual |= {k: jnp.where(is_trained[k], dual[k], 0) for k in rules}

        thresholds, pruned = list(jnp.atleast_1d(state.threshold)), {}
        for number, (indices, rule) in enumerate(parts):
            if rule is None:
                continue
            sizes, old = ([tree[k] for k in indices] for tree in (dual, leaves))
            choice = rule.choose(sizes, old, thresholds[number], clock)
            thresholds[number] = choice.threshold
            for k, kept in zip(indices, choice.kept, strict=True):
                kept = jnp.where(choice.is_new, kept, alive[k])
                pruned[k] = _update(leaves[k], dual[k], kept)
                dual[k] = jnp.where(kept, 0, dual[k])
        return _with_leaves(updates, inner_updates, pruned), SparsifyState(
            clock.count,
            inner_state,
            like(state.dual, list((stored | dual).values())),
            jnp.stack(thresholds).reshape(jnp.shape(state.threshold)),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _stored_dual(state: Any, params: PyTree, parts: list[Part]) -> dict[int, Any]:
    """Returns the dense copies in the state, by the index of their leaf.

    A state that an older release saved may hold more leaves than are now selected.
    """
    rows = jax.tree.leaves_with_path(params)
    by_path = dict(jax.tree.leaves_with_path(state.dual))
    stored = {k: by_path[path] for k, (path, _) in enumerate(rows) if path in by_path}
    needed = sorted({*stored, *(k for part in parts for k in part.indices)})
    _checks.check_alike("state", list(by_path.values()), [rows[k][1] for k in needed])
    return dict(zip(needed, by_path.values(), strict=True))


def _dense(params: PyTree, stored: PyTree, clock: Clock) -> PyTree:
    """Fills the zeros with their stored values, unless those are another model's."""

    def is_foreign() -> jax.Array:
        # A weight that is in use has no other value in the state.
        clashes = [
            ((x != 0) & (z != 0) & (abs(z - x) > abs(x) / 64)).any()
            for x, z in zip(*map(jax.tree.leaves, (params, stored)), strict=True)
        ]
        return jnp.stack([jnp.zeros((), bool), *clashes]).any()

    forget = cond(clock.settled, lambda: jnp.zeros((), bool), is_foreign)
    return jax.tree.map(lambda x, z: jnp.where((x != 0) | forget, x, z), params, stored)


def _alive(param: jax.Array, rule: Rule, clock: Clock) -> jax.Array:
    """Returns a mask of the entries that are not pruned.

    A weight that was initialised to 0 does not count as pruned, except under
    ``"keep"``.
    """
    if isinstance(rule, Keep):
        return param != 0
    return (param != 0) | (clock.count == 1)


def _update(param: jax.Array, z: jax.Array, kept: jax.Array) -> jax.Array:
    """Returns an update that makes pruned entries exactly 0, and kept ones nonzero."""
    info = jnp.finfo(jnp.result_type(param))
    dtype = jnp.float64 if info.bits == 64 else jnp.float32
    param, z = jnp.asarray(param, dtype), z.astype(dtype)
    min_size = 2 * float(info.eps) * jnp.abs(param) + max(float(info.tiny), 1e-30)
    size = clip(jnp.abs(z), min_size, None)
    target = nan_unless_finite(jnp.where(kept, with_sign(size, z), 0), z)
    return (target - param).astype(info.dtype)


def _with_leaves(tree: PyTree, leaves: list[Any], new: dict[int, Any]) -> PyTree:
    """Returns ``leaves`` in the structure of ``tree``, replacing those in ``new``."""
    return like(tree, [new.get(*row) for row in enumerate(leaves)])
