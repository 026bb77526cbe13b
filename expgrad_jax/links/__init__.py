"""The Optax transformations from which the paper's optimisers are built.

Chain them yourself to use a geometry of your own. Their order is `optimism`,
`adaptive_step`, `composite_prox` and, for acceleration, `accelerated_average`. If the
parameters were replaced since the last update, pass ``restart=True`` to the next one.

Examples:
    This is ``exp_ftrl(l1=0.1, accelerate=True)``:

    >>> geometry = eg.kernels.Entropic()
    >>> optimizer = optax.chain(
    ...     eg.links.optimism(accelerate=True),
    ...     eg.links.adaptive_step(geometry),
    ...     eg.links.composite_prox(geometry, "ftrl", l1=0.1),
    ...     eg.links.accelerated_average(),
    ... )
"""

from expgrad_jax.links._average import accelerated_average
from expgrad_jax.links._optimism import optimism
from expgrad_jax.links._prox import composite_prox
from expgrad_jax.links._round import Round
from expgrad_jax.links._step_size import adaptive_step

__all__ = [
    "Round",
    "accelerated_average",
    "adaptive_step",
    "composite_prox",
    "optimism",
]
