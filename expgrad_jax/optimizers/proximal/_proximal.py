"""Penalties and constraints around an Optax optimiser."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves, PyTree, cast, like, working_dtype
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.numerics._sharding import check_not_mapped
from expgrad_jax.optimizers._fista import FistaState
from expgrad_jax.optimizers._wrapping import Selection, inner_optimizer, own_center
from expgrad_jax.optimizers.proximal import _normal_map, _tracking
from expgrad_jax.optimizers.proximal._weights import Weights
from expgrad_jax.optimizers.proximal._window import Window
from expgrad_jax.regularisers._joint import Joint
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers._subgradients import smooth_part
from expgrad_jax.regularisers.structures._layout import Spectral

LINE_SEARCHES = (
    FistaState,
    optax.ScaleByBacktrackingLinesearchState,
    optax.ScaleByZoomLinesearchState,
)


class ProximalState(NamedTuple):
    """The state of `proximal`.

    Attributes:
        count: The number of updates so far.
        inner_state: The state of the inner optimiser.
        subgradient: A subgradient of the penalty, for each selected leaf.
        window: The numbers that set the step size of the prox.
    """

    count: jax.Array  # type: ignore[assignment]
    inner_state: PyTree
    subgradient: PyTree
    window: Window


class TrackingState(NamedTuple):
    """The `ProximalState` for a low rank, with each matrix's leading directions."""

    count: jax.Array  # type: ignore[assignment]
    inner_state: PyTree
    subgradient: PyTree
    window: Window
    directions: jax.Array


def proximal(
    optimizer: optax.GradientTransformation,
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: PyTree = None,
    mask: PyTree | Callable[[PyTree], PyTree] = None,
    center: PyTree = None,
) -> optax.GradientTransformationExtraArgs:
    """Adds penalties and constraints to your Optax optimiser, with exact zeros.

    Minimises ``loss(x) + r(x)``, where the options define ``r`` as they do for
    `exp_md`. Call ``update(grads, state, params)`` with the gradient of ``loss`` alone.
    The state keeps ``s``, a subgradient of ``r`` at the parameters ``x``. One step is

    ``u = optimizer.update(g + s)``, ``z = x + u + λ·s``, ``x = prox(z)`` for ``λ·r``,
    and ``s = (z - x)/λ``.

    The steps stop only where ``g + s = 0``, which is the optimality condition, however
    ``optimizer`` rescales or clips. Qiu, Jiang and Milzarek (2023) analyse this method
    for SGD. The step size ``λ`` spans up to 1,000 steps of ``optimizer``, so a zero
    moves only if its mean gradient over that window exceeds ``l1``.

    Put the whole pipeline inside, with its clipping, weight decay and learning rate. A
    transformation that is chained before or after `proximal` changes the solution.

    Args:
        optimizer: Any Optax optimiser without a line search. It receives the extra
            arguments of ``update``. With noisy gradients, its rate should decay.
            ``optax.lookahead`` goes around `proximal`, and not inside it.
        l1: The weight of the ℓ1 penalty, as in `exp_md`. It can be a schedule.
        l2: The weight of half the squared ℓ2 norm, as in `exp_md`.
        radius: An upper bound on the ℓ1 norm of the selected leaves together.
        lower: The lower bound, as in `exp_md`.
        upper: The upper bound, as in `exp_md`.
        spectral: Whether the norms act on singular values, as in `exp_md`.
        groups: The groups of a group lasso, as in `exp_md`.
        penalty: A further penalty or constraint, from `expgrad_jax.penalties`, or a
            pytree prefix of them.
        mask: The leaves that the options apply to, as in ``optax.masked``: a pytree
            prefix of booleans, or a function of the parameters that returns one. The
            default selects all. ``optimizer`` trains the other leaves as usual.
        center: A pytree like the parameters, such as pretrained weights. The options
            then apply to ``params - center``. It is copied, and is not in the state.

    Returns:
        An Optax optimiser, whose ``update`` needs ``params``.

    Examples:
        >>> optimizer = eg.proximal(optax.adam(0.05), l1=1.0)
        >>> x, target = jnp.ones(3), jnp.array([3.0, 0.5, -2.0])
        >>> state, update = optimizer.init(x), jax.jit(optimizer.update)
        >>> for _ in range(300):
        ...     updates, state = update(x - target, state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> print(jnp.array_str(x, precision=2))
        [ 2.  0. -1.]
    """
    optimizer, center = inner_optimizer("optimizer", optimizer), own_center(center)
    composite = Options(l1, l2, radius, lower, upper, spectral, groups, penalty)

    def init(params: PyTree) -> ProximalState | TrackingState:
        part = Selection.by_mask(params, mask)
        part.check(center)
        chosen, inner_state = part.params, optimizer.init(params)
        composite.check(chosen, has_smooth_ridge=True)
        nodes = jax.tree.leaves(inner_state, lambda x: isinstance(x, LINE_SEARCHES))
        if any(isinstance(node, LINE_SEARCHES) for node in nodes):
            _refuse_line_search()
        dtype, leaves = working_dtype(chosen), jax.tree.leaves(chosen)
        s = optax.tree.zeros_like(chosen, dtype)
        window = Window.first(len(leaves), dtype)
        state = ProximalState(jnp.zeros((), jnp.int32), inner_state, s, window)
        if not composite.lowers_rank:
            return state
        layout = composite.layout(chosen)
        return TrackingState(*state, _tracking.no_directions(layout, leaves, dtype))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ProximalState | TrackingState]:
        _checks.check_update(updates, params)
        for name in extra_args.keys() & {"value_fn", "grad_fn"}:
            extra_args[name] = _refuse_line_search
        part = Selection.by_mask(params, mask)
        _checks.check_alike("state", state.subgradient, part.params)
        _checks.check_state(isinstance(state.window.sizes, tuple))
        grads = part.pick(updates)
        check_not_mapped(grads)

        def inner_step(residuals: Leaves) -> tuple[Leaves, Any]:
            rows = zip(residuals, grads, strict=True)
            whole = part.put(updates, [x.astype(jnp.result_type(g)) for x, g in rows])
            result = optimizer.update(whole, state.inner_state, params, **extra_args)
            return part.pick(result[0]), result

        count = jnp.asarray(optax.safe_increment(state.count))
        if not grads:
            updates, inner_state = inner_step([])[1]
            return updates, state._replace(count=count, inner_state=inner_state)
        r = composite.bind(part.params, composite.weights(state.count, part.params))
        weights = Weights(part.pick(params), part.centers(center))
        ours, state, results = _step_on_stacks(r, inner_step, weights, grads, state)
        updates, inner_state = results
        # A leaf with no penalty gets the inner optimiser's update, with no rounding.
        rows = zip(_is_penalised(r), ours, part.pick(updates), strict=True)
        ours = [x if acts else own.astype(x.dtype) for acts, x, own in rows]
        updates = part.put(updates, ours)
        return updates, state._replace(count=count, inner_state=inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _step_on_stacks(
    regulariser: Regulariser,
    inner_step: Callable[[Leaves], tuple[Leaves, Any]],
    weights: Weights,
    grads: Leaves,
    state: Any,
) -> tuple[Leaves, Any, Any]:
    """Returns the updates, the state with its own fields set, and the inner results."""
    x, directions = weights.point(), getattr(state, "directions", None)
    sizes = functools.partial(_tracking.sizes, directions=directions)
    convex = regulariser.linearised(regulariser.slopes(x, sizes))
    # In a prox with a long step size, `l2` would only damp the optimiser's steps.
    ridge, convex = smooth_part(convex, x)
    g = convex.centred(list(map(jnp.add, cast(grads, x[0].dtype), ridge)))
    s = convex.centred(jax.tree.leaves(state.subgradient))
    stacks = convex.stacks(weights.params, weights.centers)

    def inner_on_stacks(residuals: Leaves) -> tuple[Leaves, Any]:
        u, results = inner_step(stacks.split(residuals))
        return stacks.join(cast(u, x[0].dtype)), results

    convex, weights = convex.joined(stacks), Weights(*map(stacks.join, weights))
    new, results = _normal_map.step(
        convex,
        inner_on_stacks,
        weights,
        stacks.join(g),
        stacks.join(s),
        state.window.joined(stacks),
        _tracking.unpacked(directions, convex.layout, weights.params),
    )
    updates, s = weights.updates(convex, new.x), new.s
    if weights.is_narrow:
        # `λ·s` carries the rounding error to the next step, so that steps add up even
        # if each is too short to change a weight.
        steps = new.window.step_sizes(convex)
        rows = zip(s, new.x, weights.after(updates), steps, strict=True)
        s = [s + divide_or_zero(x - landed, λ) for s, x, landed, λ in rows]
    s, window = like(state.subgradient, stacks.split(s)), new.window.split(stacks)
    if new.bases:
        state = state._replace(directions=_tracking.packed(new.bases))
    return stacks.split(updates), state._replace(subgradient=s, window=window), results


def _is_penalised(r: Regulariser) -> list[bool]:
    """Returns, for each leaf, whether any penalty or constraint applies to it."""
    return [
        type(term) is not Joint or k in (r.concave or ()) or bool(jax.tree.leaves(net))
        for k, (term, net) in enumerate(zip(r.terms, r.nets, strict=True))
    ]


def _refuse_line_search(*args: Any, **kwargs: Any) -> NoReturn:
    raise ValueError(
        "`optimizer` evaluates the loss or its gradient itself, as a line search does, "
        "and would not see the penalty. Use `eg.minimize` with the same options, or an "
        "optimiser that has a learning rate, such as `optax.adam`."
    )
