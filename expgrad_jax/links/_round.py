"""What one link hands to the next."""

from typing import Any, Literal, NamedTuple

import jax

from expgrad_jax._trees import PyTree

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


def check_round(message: Any, link: str, after: str, needs: str) -> None:
    """Checks that an earlier link, ``after``, has set the field ``needs``."""
    if not isinstance(message, Round) or (
        getattr(message, needs) is None and jax.tree.leaves(message.gradient)
    ):
        raise TypeError(f"`{link}` must follow `{after}` in the `optax.chain`.")
