"""Makes the state of `composite_prox` stand for parameters that the caller supplied."""

from typing import Any

import jax
import optax

from expgrad_jax._trees import Leaves, PyTree, like, select
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.links._round import MeanRate, Round, has_one_norm
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers._subgradients import has_subdifferential, holding


def anchor(
    state: Any, regulariser: Regulariser, geometry: Geometry, news: Round, x: Leaves
) -> tuple[PyTree, PyTree]:
    """Returns the dual point and FTRL's mean gradient at which the iterate is ``x``."""
    dual = geometry.mirror(x, regulariser.layout)
    old = state.means and state.means.gradient
    if old is None or not has_subdifferential(regulariser):
        return like(state.dual, dual), old
    convex = regulariser.linearised(regulariser.slopes(x))
    stacks, norms = convex.stacks(x), jax.tree.leaves(news.error_norm)
    convex = convex.joined(stacks)
    if has_one_norm(news):
        norms *= len(stacks.members)
    else:
        norms = convex.layout.gather(stacks.join(norms))
    rate = news.rate.value if isinstance(news.rate, MeanRate) else news.rate
    rows = zip(convex.layout.sizes(stacks.join(dual)), norms, strict=True)
    distances = [divide_or_zero(size * norm, rate) for size, norm in rows]
    # The penalty's sum has one more round than the gradients' sum.
    share = news.total_weight / (news.total_weight + news.next_weight)
    pulls = [-share * leaf for leaf in jax.tree.leaves(old)]
    held = stacks.split(holding(convex, stacks.join(x), stacks.join(pulls), distances))
    gradient = select(state.count == 0, old, like(old, [-leaf for leaf in held]))
    return like(state.dual, dual), gradient


def plain_step(
    regulariser: Regulariser, anchored: PyTree, news: Round, rate: MeanRate
) -> PyTree:
    """Returns the mean gradient with which a restart is a proximal gradient step.

    The gradient and the penalty must get the same weight. Otherwise a pipeline that
    edits the parameters at every step would end at the wrong point. The ``anchored``
    mean, where there is one, cancels the penalty of the rounds that were kept.
    """
    whole = news.total_weight + news.next_weight
    own = news.next_weight * (rate.now if news.hint is None else 1)
    own = own if has_subdifferential(regulariser) else whole
    rows = zip(*map(jax.tree.leaves, (news.gradient, anchored)), strict=True)
    push = like(news.gradient, [own * g + (whole - own) * mean for g, mean in rows])
    push = push if news.hint is None else optax.tree.sub(push, news.hint)
    return optax.tree.scale(1 / news.total_weight, push)
