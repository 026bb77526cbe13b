"""Assembles an adaptive optimiser from the links."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from expgrad_jax import _checks, links
from expgrad_jax._trees import PyTree, largest, working_dtype
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.links._optimism import Hint
from expgrad_jax.links._round import Rule
from expgrad_jax.numerics._checksum import are_replaced, no_checksum, with_checksum
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.numerics._sharding import summed_over_shards
from expgrad_jax.numerics._tally import is_too_coarse
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers._subgradients import has_subdifferential
from expgrad_jax.regularisers.structures._layout import layout_of
from expgrad_jax.regularisers.structures._stacks import Stacks

# After an edit, FTRL's zeros keep the evidence of so many rounds. If each step were an
# edit, many more would let the rounding of their sum show in the weights.
KEPT_ROUNDS = 1000


class ChainState(NamedTuple):
    """The states of the links, and a checksum of the parameters that they stand for."""

    optimism: Any
    step_size: Any
    prox: Any
    average: Any
    checksum: jax.Array

    @property
    def count(self) -> jax.Array:  # type: ignore[override]
        """The number of updates so far."""
        return self.step_size.count


def assemble(
    geometry: Geometry,
    rule: Rule,
    learning_rate: optax.ScalarOrSchedule,
    composite: Options,
    hint: Hint | None,
    accelerate: bool,
    follow: bool,
) -> optax.GradientTransformationExtraArgs:
    """Chains the links. The arguments are those of `exp_md` and `composite_prox`."""
    _checks.check_choice("follow", follow, (False, True))

    def options(*left_out: str) -> dict[str, Any]:
        return {k: v for k, v in vars(composite).items() if k not in left_out}

    constraints, sizes = options("l1", "l2"), options("l1", "l2", "lower", "upper")
    chain = optax.chain(
        links.optimism(hint, accelerate=accelerate, penalty=composite.penalty),
        links.adaptive_step(geometry, learning_rate, rule=rule, **sizes),
        links.composite_prox(geometry, rule, **options()),
        links.accelerated_average(**constraints) if accelerate else optax.identity(),
    )

    def init(params: PyTree) -> ChainState:
        states: Any = chain.init(params)
        return ChainState(*states, no_checksum())  # type: ignore[call-arg]

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ChainState]:
        _checks.check_update(updates, params)
        restart = are_replaced(params, state)
        kept: Any = 0
        if rule == "ftrl" and jax.tree.leaves(params):
            cancellation = functools.partial(_cancellation, state, accelerate)
            is_coarse = is_too_coarse(state.optimism.count, cancellation)
            restart |= is_coarse
            if not accelerate and has_subdifferential(composite.bind(params)):
                kept = jnp.where(is_coarse, 0, KEPT_ROUNDS)
        extra_args |= {"restart": restart, "kept_rounds": kept}
        states: Any
        updates, states = chain.update(updates, state[:-1], params, **extra_args)
        updates, checksum = with_checksum(updates, params)
        return updates, ChainState(*states, checksum)  # type: ignore[call-arg]

    return optax.GradientTransformationExtraArgs(init, update)


def _cancellation(state: ChainState, accelerate: bool) -> jax.Array:
    """Returns the largest entry of FTRL's sum of gradients, over ``α``."""
    means = jax.tree.leaves(state.prox.means.gradient)
    norms = jax.tree.leaves(state.step_size.error_norm)
    norms = norms if len(norms) == len(means) else norms * len(means)
    t = state.optimism.count.astype(working_dtype(means))
    stacks = Stacks.of(layout_of(means), means, norms)
    rows = zip(stacks.join(means), stacks.join(norms), strict=True)
    ratio = largest([divide_or_zero(abs(mean), norm) for mean, norm in rows])
    return summed_over_shards(ratio) * (t * (t + 1) / 2 if accelerate else t)
