"""Wraps an Optax optimiser so that it trains to a given sparsity."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, like
from expgrad_jax.optimizers._wrapping import (
    Selection,
    inner_optimizer,
    own_center,
    replaced,
)
from expgrad_jax.optimizers.sparsify._clock import Clock
from expgrad_jax.optimizers.sparsify._entries import EntryStep
from expgrad_jax.optimizers.sparsify._parts import check_options, plan_for
from expgrad_jax.optimizers.sparsify._weight import Weight
from expgrad_jax.optimizers.sparsify._wholes import UnitStep
from expgrad_jax.units._units import units_in


class SparsifyState(NamedTuple):
    """The state of `sparsify`.

    Attributes:
        count: The number of updates so far.
        inner_state: The state of the inner optimiser.
        dual: For each leaf whose entries are pruned one by one, the values that the
            pruned ones have gone on learning. It is 0 for the others.
        threshold: The most recent pruning threshold. If ``sparsity`` is a pytree with
            several values, it has one entry for each.
    """

    count: jax.Array  # type: ignore[assignment]
    inner_state: PyTree
    dual: PyTree
    threshold: jax.Array


class UnitsState(NamedTuple):
    """The state of `sparsify` with `Units`.

    Attributes:
        count: The number of updates so far.
        inner_state: The state of the inner optimiser.
        scores: A vector with the running score of every unit.
    """

    count: jax.Array  # type: ignore[assignment]
    inner_state: PyTree
    scores: jax.Array


def sparsify(
    inner: optax.GradientTransformation,
    sparsity: PyTree,
    *,
    steps: int,
    mask: PyTree | Callable[[PyTree], PyTree] = None,
    groups: PyTree = None,
    axis: PyTree = -2,
    center: PyTree = None,
) -> optax.GradientTransformationExtraArgs:
    """Wraps an optimiser so that training ends with a given fraction of exact zeros.

    Single weights are pruned by a form of dual averaging. It keeps a dense copy ``z``
    of the parameters, and adds the updates of ``inner`` to it. The parameters equal
    ``z`` at the entries that are largest relative to their layer, and are 0 elsewhere.
    A pruned weight keeps learning in ``z``, so it can return. ``inner`` receives ``z``
    as its parameters, so weight decay acts on ``z``. Once the zeros are fixed,
    ``inner`` trains only the remaining weights.

    Whole groups fade out and never return, so they need no copy. `Units` are ranked by
    a running mean of ``(Σ g·w)²`` over their slices, where ``Σ g·w`` is the change of
    the loss without the unit, to first order (Molchanov et al., 2019). The groups of
    one leaf are ranked by their norms.

    In an ``optax.chain``, put `sparsify` last, and pass the optimiser as ``inner``
    instead of chaining it.

    Args:
        inner: Any Optax optimiser. It receives the extra arguments of ``update``.
        sparsity: The fraction of the selected entries or groups to set to zero, in [0,
            1). A pattern such as ``"2:4"`` instead keeps 2 of every 4 consecutive
            entries along ``axis``, and ``"keep"`` preserves the zeros that the
            parameters have. A pytree prefix of such values prunes each part separately,
            and ``None`` in it leaves a part dense. With `Units`, give one value, or a
            tuple with a value for each `Units`.
        steps: The number of updates that training will take. The sparsity rises within
            the first half of them. From halfway on, the positions of the zeros are
            fixed, even if training continues beyond ``steps``.
        mask: The leaves to prune, as in ``optax.masked``: a pytree prefix of booleans,
            or a function of the parameters that returns one. The default selects the
            kernels, which are the leaves with two or more axes whose names do not mark
            them as biases, normalisation scales or embeddings. With `Units`, the
            default selects every layer that has them.
        groups: A `Units` or a tuple of them, to remove neurons, heads or channels that
            `shrink` can then cut out. Or the groups within each leaf, as in `exp_md`,
            such as ``-1`` for the output channels of a Flax kernel.
        axis: The input axis, along which a pattern runs, or a pytree prefix of axes.
            The default of -2 stands for the input axis of a layer of Flax, Haiku or
            Equinox, wherever that layer has it.
        center: A pytree like the parameters, such as pretrained weights. The sparsity
            then applies to ``params - center``, and a weight that is not chosen equals
            its centre. It is copied, and is not in the state.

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
    inner, center = inner_optimizer("inner", inner), own_center(center)
    if not isinstance(steps, jax.Array):
        _checks.check_count("steps", steps)
    check_options(sparsity, groups)
    kinds = units_in(groups)

    def init(params: PyTree) -> SparsifyState | UnitsState:
        plan = plan_for(params, sparsity, mask, groups, axis)
        Selection.of(params, plan.indices).check(center)
        count, inner_state = jnp.int32(0), inner.init(params)
        if kinds:
            scores = jnp.zeros(plan.units or (), jnp.float32)
            return UnitsState(count, inner_state, scores)
        copied = Selection.of(params, plan.copied).params
        dual = jax.tree.map(lambda x: jnp.zeros_like(x, jnp.result_type(x)), copied)
        values = len(jax.tree.leaves(sparsity))
        threshold = jnp.zeros(values if values > 1 else (), jnp.float32)
        return SparsifyState(count, inner_state, dual, threshold)

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, SparsifyState | UnitsState]:
        _checks.check_update(updates, params)
        plan = plan_for(params, sparsity, mask, groups, axis)
        chosen = Selection.of(params, plan.indices)
        columns = chosen.pick(params), chosen.pick(updates), chosen.centers(center)
        weights = dict(zip(chosen.indices, map(Weight, *columns), strict=True))
        clock = Clock.at(jnp.asarray(optax.safe_increment(state.count)), steps)
        _checks.check_state(isinstance(state, UnitsState if kinds else SparsifyState))
        if kinds and jnp.size(state.scores) != (plan.units or 1):
            raise ValueError(
                f"`state` has {jnp.size(state.scores)} units, but `params` has "
                f"{plan.units}. After `shrink`, go on with the inner optimiser alone, "
                "from `eg.shrink(state.inner_state, groups, like=params)`."
            )
        stored = {} if kinds else _stored_dual(state, params, plan.copied)

        entries = EntryStep(plan.parts, weights, stored, clock)
        units = UnitStep(plan.budgets, weights, state.scores if kinds else None, clock)
        grads, dense = entries.inputs()
        updates, inner_state = inner.update(
            replaced(updates, grads | units.grads()),
            state.inner_state,
            replaced(params, dense),
            **extra_args,
        )
        steps_by_leaf = dict(enumerate(jax.tree.leaves(updates)))
        pruned = units.finish(steps_by_leaf)
        if kinds:
            state = state._replace(scores=units.scores)
        else:
            by_entry, dual, threshold = entries.finish(steps_by_leaf, state.threshold)
            dual = like(state.dual, [dual[k] for k in stored])
            pruned |= by_entry
            state = state._replace(dual=dual, threshold=threshold)
        state = state._replace(count=clock.count, inner_state=inner_state)
        return replaced(updates, pruned), state

    return optax.GradientTransformationExtraArgs(init, update)


def _stored_dual(state: Any, params: PyTree, copied: list[int]) -> dict[int, Any]:
    """Returns the dense copies in the state, by the position of their leaf."""
    chosen, stored = Selection.of(params, copied), jax.tree.leaves(state.dual)
    _checks.check_state(len(stored) == len(copied))
    _checks.check_alike("state", stored, chosen.pick(params))
    return dict(zip(chosen.indices, stored, strict=True))
