"""What one link hands to the next."""

from typing import Any, Literal, NamedTuple

import jax

from expgrad_jax._trees import PyTree

Rule = Literal["md", "ftrl"]


class Round(NamedTuple):
    """Round ``t``, on its way from `optimism` to `composite_prox`.

    Attributes:
        gradient: ``g_t``.
        error: ``e_t = a_t·g_t - h_t``.
        hint: ``h_{t+1}``, or ``None`` where it is zero.
        weight: ``a_t``.
        next_weight: ``a_{t+1}``.
        total_weight: ``a_1 + … + a_t``.
        error_norm: ``sqrt(Σ ‖e_s‖²)``, as one number or a tree like the parameters.
            `adaptive_step` fills it in.
        rate: The number for which ``α_{t+1} = error_norm / rate``. `adaptive_step`
            fills it in. Keeping the two apart lets either be 0.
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
    """A round whose ``rate`` follows a schedule, which suits mirror descent alone."""


class MeanRate(NamedTuple):
    """What FTRL gets as ``rate`` where the learning rate may change.

    Attributes:
        value: The rate for the mean of the learning rates so far.
        now: This round's learning rate, over that mean.
        before: The last round's mean, over that mean.
    """

    value: jax.Array
    now: Any = 1.0
    before: Any = 1.0


def check_round(message: Any, link: str, after: str, needs: str) -> None:
    """Checks that the link which fills the field ``needs`` came earlier."""
    if not isinstance(message, Round) or (
        getattr(message, needs) is None and jax.tree.leaves(message.gradient)
    ):
        raise TypeError(f"`{link}` must follow `{after}` in the `optax.chain`.")
