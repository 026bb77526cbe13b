"""Assembles an adaptive optimiser from the links."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from expgrad_jax import _checks, links
from expgrad_jax.links._optimism import Hint
from expgrad_jax.links._round import Rule
from expgrad_jax.optimizers._follow import following
from expgrad_jax.regularisers._composite import Composite
from expgrad_jax.regularisers.geometries._geometry import Geometry


def assemble(
    geometry: Geometry,
    rule: Rule,
    learning_rate: optax.ScalarOrSchedule,
    composite: Composite,
    hint: Hint | None,
    accelerate: bool,
    follow: bool,
) -> optax.GradientTransformationExtraArgs:
    """Chains the links. The arguments are those of `exp_md` and `composite_prox`."""
    _checks.check_choice("follow", follow, (False, True))

    def options(*left_out: str) -> dict[str, Any]:
        return {k: v for k, v in vars(composite).items() if k not in left_out}

    def build(rate: Any) -> optax.GradientTransformationExtraArgs:
        constraints, sizes = options("l1", "l2"), options("l1", "l2", "lower", "upper")
        return optax.chain(
            links.optimism(hint, accelerate=accelerate, penalty=composite.penalty),
            links.adaptive_step(geometry, rate, rule=rule, **sizes),
            links.composite_prox(geometry, rule, **options()),
            *([links.accelerated_average(**constraints)] if accelerate else []),
        )

    def restart(old: Any, fresh: Any) -> Any:
        """Restarts at round 1, and keeps the step size and the schedules' position."""
        optimism, step_size, prox, *_ = old
        # The errors had weights of up to `count`, which restart at 1.
        if accelerate:
            step_size = step_size._replace(
                error_norm=jax.tree.map(
                    lambda x: x / optimism.count.clip(1).astype(x.dtype),
                    step_size.error_norm,
                )
            )
        return fresh[0], step_size, prox._replace(dual=fresh[2].dual), *fresh[3:]

    optimizer = build(learning_rate)
    if follow and callable(learning_rate):  # A restart must not rewind the schedule.
        return following(
            lambda count: build(jnp.asarray(learning_rate(count))), restart
        )
    return following(lambda _: optimizer, restart) if follow else optimizer
