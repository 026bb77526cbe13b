"""Removes one part of the rule of `ada_exp` at a time, to show what each is worth.

The rule has no switches, so this module replaces its private functions and constants.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

import expgrad_jax as eg
from experiments.comparison import linear
from experiments.comparison.datasets import Stream
from expgrad_jax.optimizers.ada_exp import _rule


def _one_gain(tuned: Any, totals: Any, slopes: Any) -> Any:
    return tuned(totals, [sum(slopes)] * 2)


def _largest_gradient(add: Any, sums: Any, move: Any, g: Any, *rest: Any) -> Any:
    peak = jnp.maximum(sums.scale, _rule.row_max(jnp.abs(g)))
    return add(sums, move, g, *rest)._replace(scale=peak)


def _geometric_mean(sizes: Any, _: Any) -> Any:
    flat = jnp.concatenate([size.ravel() for size in sizes])
    return jnp.nan_to_num(jnp.exp(jnp.log(flat).mean(where=flat > 0)))


# For each part, what takes its place. A comment names the failure that follows.
REPLACEMENTS: dict[str, dict[str, Any]] = {
    "exponential growth": {"_flatness": jnp.ones_like},
    "cap": {"_cap": lambda scale, _: 0 * scale},
    "sharing of the cap": {"_cap": lambda scale, _: scale},
    "learning of the gains": {"GAIN_RATE": 0},
    # Steps stay too long after clipped gradients, and oscillate under a penalty.
    "unit of the slopes": {"slope_unit": lambda t: t.loss_scale * _rule.COLD_GAIN},
    "second gain": {"tuned": functools.partial(_one_gain, _rule.tuned)},
    # Rare clicks are predicted worse than by a constant.
    "noise floor": {"_noise_floor": lambda sums, unit: unit * (sums.noise == 0)},
    # A column of tiny values is not learnt.
    "fading of the floor": {"FLOOR_GRADIENTS": math.inf},
    # Beside huge columns, such as timestamps, one-hot columns are not learnt.
    "quartile": {"lower_quartile": _geometric_mean},
    # One outlier erases a weight.
    "clipping": {"CLIP": math.inf},
    # One outlier shrinks a weight for a long time.
    "weighted scale": {"_add": functools.partial(_largest_gradient, _rule._add)},
}
# These parts do nothing from a start at 0 with a given loss and no penalty, so only
# tests remove them.
UNUSED_ON_STREAMS: dict[str, dict[str, Any]] = {
    "warm gain": {"WARM_GAIN": _rule.COLD_GAIN},
    "short first step": {"_log_reach": lambda *_: 0.0},
    "quick rise of a low gain": {"LOW_GAIN": 1e-99},
    "correction of the guessed loss": {"_overshoot": lambda *_: 1},
    "penalty in the slope": {"penalty_gradient": lambda *_: 0.0},
}


@contextlib.contextmanager
def without(part: str) -> Iterator[None]:
    """Removes a part of the rule from every learner that is traced in the block."""
    try:
        with mock.patch.multiple(_rule, **(REPLACEMENTS | UNUSED_ON_STREAMS)[part]):
            jax.clear_caches()
            yield
    finally:
        jax.clear_caches()


def losses(streams: list[Stream], batch_sizes: tuple[int, ...]) -> list[list[float]]:
    """Returns the mean loss of `lazy_ada_exp`, by batch size and then by stream."""
    learner = eg.lazy_ada_exp()

    def loss(stream: Stream, size: int) -> float:
        state = learner.init(linear.zeros(stream.features.shape[1], stream.classes))
        batches = linear.batches_of(stream, size)
        return linear.mean_loss(learner, state, batches, stream.classes)

    return [[loss(stream, size) for stream in streams] for size in batch_sizes]
