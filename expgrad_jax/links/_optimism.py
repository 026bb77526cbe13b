"""The link that weights the rounds and predicts the next gradient."""

from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import optax

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, cast, inner, like, spread, working_dtype
from expgrad_jax.links._round import Round
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.numerics._norms import power_norm
from expgrad_jax.numerics._sharding import check_not_mapped
from expgrad_jax.regularisers._options import Options

Hint = Literal["zero", "last", "given", "learned"]


class Regression(NamedTuple):
    """The running least-squares fit of each gradient on the one before."""

    slope: jax.Array
    regressor_norm: jax.Array


class OptimismState(NamedTuple):
    """The number of rounds, and what is needed to recompute the last hint."""

    count: jax.Array  # type: ignore[assignment]
    guess: PyTree
    regression: Regression | None


def optimism(
    hint: Hint | None = None,
    *,
    accelerate: bool = False,
    penalty: PyTree = None,
) -> optax.GradientTransformationExtraArgs:
    """The first link of the chain, which turns a gradient into a `Round`.

    Round ``t`` has the weight ``a_t = t`` with ``accelerate=True``, and 1 otherwise.
    The hint ``h_{t+1}`` is ``a_{t+1}`` times a prediction of the next gradient, and
    ``h_1 = 0``. The arguments are described in `exp_md`. Only ``hint="learned"`` reads
    ``penalty``, so that its fit ignores a constant in the gradients on a simplex.

    With ``update(..., restart=True)`` the rounds are counted anew, or from at most
    ``kept_rounds``.
    """
    _checks.check_choice("accelerate", accelerate, (False, True))
    kind = ("last" if accelerate else "zero") if hint is None else hint
    _checks.check_choice("hint", kind, get_args(Hint))

    options = Options(penalty=penalty)

    def init(params: PyTree) -> OptimismState:
        _checks.check_floating(params)
        dtype = working_dtype(params)
        guess = None if kind == "zero" else optax.tree.zeros_like(params, dtype)
        regression = Regression(jnp.zeros((), dtype), jnp.zeros((), dtype))
        return OptimismState(
            jnp.zeros((), jnp.int32), guess, regression if kind == "learned" else None
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        restart: Any = False,
        kept_rounds: Any = 0,
        **extra_args: Any,
    ) -> tuple[Any, OptimismState]:
        _checks.check_update(updates, params)
        dtype = working_dtype(params)
        gradient = cast(updates, dtype)
        past = jnp.where(restart, jnp.minimum(state.count, kept_rounds), state.count)
        count = jnp.asarray(optax.safe_increment(past))
        t, one = count.astype(dtype), jnp.ones((), dtype)
        weights = (t, t + 1, t * (t + 1) / 2) if accelerate else (one, one, t)
        error = optax.tree.scale(weights[0], gradient) if accelerate else gradient
        if kind == "zero":
            return Round(gradient, error, None, *weights), state._replace(count=count)

        guess = _given(extra_args, gradient, dtype) if kind == "given" else gradient
        weight, next_weight, regression = weights[0], weights[1], state.regression
        if regression is not None:
            check_not_mapped(jax.tree.leaves(gradient))
            weight *= jnp.clip(regression.slope, 0, 1)
            centred = options.bind(gradient).centred
            regression = _refit(regression, centred(state.guess), centred(gradient))
            next_weight *= jnp.clip(regression.slope, 0, 1)
        error = jax.tree.map(lambda e, old: e - weight * old, error, state.guess)
        return (
            Round(gradient, error, optax.tree.scale(next_weight, guess), *weights),
            OptimismState(count, guess, regression),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _given(extra_args: dict[str, Any], gradient: PyTree, dtype: jnp.dtype) -> PyTree:
    if extra_args.get("hint") is None and jax.tree.leaves(gradient):
        raise ValueError(
            '`hint="given"` needs a prediction of the next gradient: call '
            "`update(grads, state, params, hint=guess)`."
        )
    guess = like(gradient, spread(extra_args.get("hint"), gradient, "hint"))
    _checks.check_alike("hint", guess, gradient)
    # Turn infinity into NaN, or a box would clip the step and hide the bad input.
    return jax.tree.map(
        lambda leaf: jnp.where(jnp.isinf(leaf), jnp.nan, leaf), cast(guess, dtype)
    )


def _refit(fit: Regression, previous: PyTree, gradient: PyTree) -> Regression:
    """Updates ``Σ ⟨g_s, g_{s-1}⟩ / Σ ‖g_{s-1}‖²`` without squaring a gradient."""
    norm = jnp.hypot(fit.regressor_norm, power_norm(jax.tree.leaves(previous), 2))
    unit = divide_or_zero(1, norm)
    news = inner(optax.tree.scale(unit, gradient), optax.tree.scale(unit, previous))
    return Regression(fit.slope * (fit.regressor_norm * unit) ** 2 + news, norm)
