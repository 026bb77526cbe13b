"""The optimisers that set their step size by a line search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import (
    Leaves,
    PyTree,
    cast,
    copy,
    inner,
    select,
    total,
    widened_copy,
    working_dtype,
)
from expgrad_jax.kernels._composite import Composite
from expgrad_jax.kernels._geometry import Entropic, Euclidean, Geometry
from expgrad_jax.kernels._landing import rest_while_idle
from expgrad_jax.kernels._norms import max_norm
from expgrad_jax.kernels._prox import Solution, Terms, bregman_prox, to_dual
from expgrad_jax.kernels._spectral import dimension, leading_values
from expgrad_jax.optimizers._line_search import backtrack, jitter, minus, read_loss

GROWTH = 2.2
FIRST_REACH = 2.0**10  # The first trial goes this far, relative to the start or to 1.
SUFFICIENT_DECREASE = 1e-4


class FistaState(NamedTuple):
    """The best point so far, and what the next line search starts from.

    Attributes:
        count: The updates so far.
        iterate: The last accepted prox point, ``x``.
        objective: The loss and the penalty at ``x``.
        step: The next step size, in units that do not depend on ``beta``.
        beta: The entropy's ``β``, or ``None`` in the Euclidean geometry.
        at_iterate: Whether the parameters are ``x``, with no momentum added.
        evaluations: The calls of ``value_fn`` so far.
    """

    count: jax.Array  # type: ignore[assignment]
    iterate: PyTree
    objective: jax.Array
    step: jax.Array
    beta: jax.Array | None
    at_iterate: jax.Array
    evaluations: jax.Array


def exp_fista(
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    spectral: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Accelerated proximal gradient in the exponentiated geometry, for exact losses.

    Each update takes the prox step of `exp_md` from ``params``, with a step size
    found by backtracking, then adds momentum in the dual. ``β`` follows the size of
    the iterate, so the scale of the solution does not matter. Momentum that fails to
    lower the objective is dropped, so it converges on every smooth convex problem.

    Call ``update(grads, state, params, value=loss, value_fn=loss_fn)``, with no
    penalty in either. Further keywords that ``loss_fn`` names are passed on to it.
    The parameters are an extrapolation: read the solution with `sparse_params`.
    The arguments are those of `exp_md`.

    Examples:
        >>> def loss(x):
        ...     return jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> optimizer, x = eg.exp_fista(l1=1.0), jnp.zeros(2)
        >>> @jax.jit
        ... def step(x, state):
        ...     value, grads = jax.value_and_grad(loss)(x)
        ...     updates, state = optimizer.update(
        ...         grads, state, x, value=value, value_fn=loss
        ...     )
        ...     return optax.apply_updates(x, updates), state
        >>> state = optimizer.init(x)
        >>> for _ in range(30):
        ...     x, state = step(x, state)
        >>> print(jnp.array_str(eg.sparse_params(state, x), precision=2))
        [2. 0.]
    """
    return _fista(Composite(l1, l2, radius, lower, upper, spectral), entropic=True)


def fista(
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    spectral: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """FISTA (Beck and Teboulle, 2009) with a step that may grow, and restarts.

    This is the Euclidean twin of `exp_fista`, and is used in the same way. Between
    restarts its momentum is 1, as in Liang, Luo and Schönlieb (2022).

    Examples:
        >>> optimizer, x = eg.fista(lower=0.0), jnp.ones(2)
        >>> updates, state = optimizer.update(
        ...     jnp.ones(2), optimizer.init(x), x, value=2.0, value_fn=jnp.sum
        ... )
        >>> print(optax.apply_updates(x, updates))
        [0. 0.]
    """
    return _fista(Composite(l1, l2, radius, lower, upper, spectral), entropic=False)


def _fista(
    composite: Composite, entropic: bool
) -> optax.GradientTransformationExtraArgs:
    spectral = composite.spectral

    def init(params: PyTree) -> FistaState:
        composite.check(params)
        dtype, start = working_dtype(params), widened_copy(params)
        return FistaState(
            count=jnp.zeros((), jnp.int32),
            iterate=copy(params),
            objective=jnp.full((), jnp.inf, dtype),
            step=jnp.zeros((), dtype),
            # So large a β makes the first step Euclidean, and that reveals the scale.
            beta=FIRST_REACH**2 * _reach(start, spectral) if entropic else None,
            at_iterate=jnp.ones((), bool),
            evaluations=jnp.zeros((), jnp.int32),
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, FistaState]:
        _checks.check_update(updates, params)
        if not jax.tree.leaves(params):
            return updates, state
        _checks.check_alike("state", state.iterate, params)
        dtype, radius = working_dtype(params), composite.ball(params)
        point, grads, old = map(
            jax.tree.leaves, cast((params, updates, state.iterate), dtype)
        )
        terms = composite.terms(params, composite.penalties(state.count, params))
        loss, loss_fn, eps = read_loss(params, extra_args)
        steepness = max_norm(leading_values(grads, spectral))
        # What rounding can do to the loss. It is NaN on bad input.
        noise = (
            4 * eps * jnp.abs(loss)
            + jitter(params, point, grads)
            + 0 * (steepness + loss)
        )

        geometry, unit = _geometry(state.beta)
        dual = to_dual(geometry, point, spectral)

        def prox_step(step: jax.Array) -> Solution:
            z = [m - step * g for m, g in zip(dual, grads, strict=True)]
            scaled = [term.times(step) for term in terms]
            return bregman_prox(geometry, z, scaled, radius, spectral=spectral)

        first = (
            FIRST_REACH
            * _reach(point, spectral)
            / jnp.where(steepness > 0, steepness, 1)
        )
        (step, new, new_loss, allowance), trials = backtrack(
            prox_step,
            loss_fn,
            jnp.where(state.count == 0, first, state.step) / unit,
            point=point,
            dual=dual,
            grads=grads,
            loss=loss,
            noise=noise,
        )
        objective = new_loss + total(list(map(Terms.penalty, terms, new.values)))

        # Where values are lost in rounding, the direction of the step still tells.
        gain = state.objective - objective
        unclear = jnp.abs(gain) <= noise + 4 * eps * (objective - new_loss)
        overshot = inner(minus(new.dual, dual), minus(new.primal, old)) < 0
        restart = jnp.where(unclear, overshot, gain < SUFFICIENT_DECREASE * allowance)
        accept = (gain > 0) | unclear | state.at_iterate
        growth = jnp.where(allowance > noise, GROWTH, jnp.where(overshot, 0.7, 1.05))
        poison = 0 * (noise + new_loss)
        iterate = [x + poison for x in select(accept, new.primal, old)]

        # The exponentiated step overshoots unless its momentum builds up gradually.
        momentum = 1 - 3 * entropic / (state.count.astype(dtype) + 7)
        restart |= state.count == 0
        beta = _next_beta(state.beta, new.values) if entropic else None
        ahead = _extrapolate(
            _geometry(beta)[0], iterate, old, momentum, terms, radius, spectral
        )
        ahead, iterate = (
            rest_while_idle(x, point, idle=steepness == 0)
            for x in (select(restart, iterate, ahead), iterate)
        )
        return composite.updates(params, ahead, terms), FistaState(
            count=jnp.asarray(optax.safe_increment(state.count)),
            # An update from 0 is the point itself, rounded to the feasible side.
            iterate=composite.updates(optax.tree.zeros_like(params), iterate, terms),
            objective=jnp.where(accept, objective, state.objective) + poison,
            step=jnp.minimum(step * unit * growth, jnp.finfo(dtype).max ** 0.9),
            beta=beta,
            at_iterate=restart,
            evaluations=state.evaluations + trials,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _geometry(beta: jax.Array | None) -> tuple[Geometry, ArrayLike]:
    """Returns the geometry, and the length of a unit dual step near 0."""
    return (Euclidean(), 1.0) if beta is None else (Entropic(beta), beta)


def _reach(point: PyTree, spectral: bool) -> jax.Array:
    size = max_norm(leading_values(jax.tree.leaves(point), spectral))
    return jnp.maximum(size, 1).astype(working_dtype(point))


def _next_beta(beta: jax.Array, values: Leaves) -> jax.Array:
    """Returns about the size of a non-zero entry, and more for a dense iterate."""
    norm = total([jnp.abs(leaf) for leaf in values])
    nonzeros = total([(leaf != 0).astype(beta.dtype) for leaf in values])
    size = norm * (0.6 / jnp.maximum(nonzeros, 1) + 0.5 / dimension(values, False))
    return jnp.where(size > jnp.finfo(beta.dtype).tiny ** 0.5, size, beta)


def _extrapolate(
    geometry: Geometry,
    new: Leaves,
    old: Leaves,
    momentum: jax.Array,
    terms: list[Terms],
    radius: jax.Array | None,
    spectral: bool,
) -> Leaves:
    """Goes on from ``old`` through ``new`` in the dual, and stays feasible."""
    ahead = []
    duals = to_dual(geometry, new, spectral), to_dual(geometry, old, spectral)
    for now, before, term in zip(*duals, terms, strict=True):
        z = now + momentum * (now - before)
        if not spectral and (radius is not None or term.l1 is not None):
            # The ℓ1 norm has a kink at 0, and momentum across it is mostly undone.
            crossed = jnp.sign(z) != jnp.sign(now)
            z = jnp.where(
                crossed if radius is not None else crossed & (term.l1 > 0), 0, z
            )
        ahead.append(z)
    boxes = [term._replace(l1=None, l2=None) for term in terms]
    return bregman_prox(geometry, ahead, boxes, radius, spectral=spectral).primal
