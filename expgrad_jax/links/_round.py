"""One round of the paper's algorithms: what the links hand on, and the update."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, PyTree
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.regularisers._penalty import Solution
from expgrad_jax.regularisers._regulariser import Regulariser

Rule = Literal["md", "ftrl"]


class Round(NamedTuple):
    """The data of round ``t``, which the links pass along in place of the gradient.

    Attributes:
        gradient: The gradient ``g_t``.
        error: The error of the last hint, ``e_t = a_t·g_t - h_t``.
        hint: The next hint ``h_{t+1}``, or ``None`` if it is zero.
        weight: This round's weight ``a_t``.
        next_weight: The next round's weight ``a_{t+1}``.
        total_weight: ``a_1 + … + a_t``.
        error_norm: ``sqrt(Σ ‖e_s‖²)``, either as one number or as a tree with the
            structure of the parameters. `adaptive_step` sets it.
        rate: The factor in the step size ``1/α_{t+1} = rate / error_norm``.
            `adaptive_step` sets it. The two are passed separately because either one
            can be 0.
    """

    gradient: PyTree
    error: PyTree
    hint: PyTree
    weight: jax.Array
    next_weight: jax.Array
    total_weight: jax.Array
    error_norm: PyTree = None
    rate: Any = None


class ScheduledRound(Round):
    """A round whose ``rate`` follows a schedule. Only mirror descent accepts it."""


class MeanRate(NamedTuple):
    """The ``rate`` of a `Round` for FTRL with a learning rate that can change.

    Attributes:
        value: The rate that corresponds to the mean of the learning rates so far.
        now: This round's learning rate, divided by that mean.
        before: The previous round's mean, divided by that mean.
    """

    value: jax.Array
    now: Any = 1.0
    before: Any = 1.0


def next_iterate(
    news: Round,
    geometry: Geometry,
    r: Regulariser,
    dual: Leaves,
    mean_gradient: Leaves | None,
    ball: Any,
) -> Solution:
    """Returns ``x_{t+1}``, by mirror descent, or by FTRL if there is a mean gradient.

    With the mirror map ``m``, its potential ``φ``, and the penalty ``r``::

        e_t     = a_t·g_t - h_t                       from `optimism`
        1/α     = rate / sqrt(Σ ‖e_s‖²)               from `adaptive_step`

        MD:   z = m(x_t) - (e_t + h_{t+1}) / α        w = a_{t+1}
        FTRL: z = m(x_1) - (Σ a_s·g_s + h_{t+1}) / α  w = a_1 + … + a_{t+1}

        x_{t+1} = argmin w·r(x) + α·(φ(x) - ⟨z, x⟩)

    ``dual`` is ``m(x_t)`` or ``m(x_1)``. ``ball`` is the warm start of the prox.
    """
    if mean_gradient is None:
        push, w = jax.tree.leaves(news.error), news.next_weight
    else:
        push = [news.total_weight * mean for mean in mean_gradient]
        w = news.total_weight + news.next_weight
    if news.hint is not None:
        push = list(map(jnp.add, push, jax.tree.leaves(news.hint)))

    norms = jax.tree.leaves(news.error_norm)
    if has_one_norm(news):
        steps = [divide_or_zero(news.rate, norms[0])] * len(push)
        unit, metric = w * steps[0], None
        # While every error has been zero, `α = 0`. In that limit only a penalty moves
        # the point, all the way to its minimiser.
        is_idle = (norms[0] == 0) & (news.rate > 0)
        weight = jnp.where(is_idle, jnp.finfo(unit.dtype).max, unit)
    else:  # Each size has an `α` of its own.
        steps, metric = [news.rate / norm for norm in norms], r.layout.gather(norms)
        weight = unit = w * news.rate
    z = [m - step * leaf for m, step, leaf in zip(dual, steps, push, strict=True)]

    # A ball's multiplier acts like `l1`, so in these units it changes little.
    guess = ball and ball.times(unit)
    solution = r.with_gram().prox(geometry, z, weight, metric, guess)
    ball = ball and solution.warm_start.times(divide_or_zero(1, unit))
    return solution._replace(warm_start=ball)


def has_one_norm(news: Round) -> bool:
    """Whether all entries share one ``α``."""
    return isinstance(news.error_norm, jax.Array) and news.error_norm.ndim == 0


def check_round(message: Any, link: str, after: str, needs: str) -> None:
    """Checks that an earlier link, ``after``, has set the field ``needs``."""
    if not isinstance(message, Round) or (
        getattr(message, needs) is None and jax.tree.leaves(message.gradient)
    ):
        raise TypeError(f"`{link}` must follow `{after}` in the `optax.chain`.")
