"""How the dense and the lazy learner read their options and arguments."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax._trees import PyTree, like, widened_copy, working_dtype
from expgrad_jax.numerics import _tally
from expgrad_jax.numerics._tally import Tally
from expgrad_jax.optimizers.ada_exp import _rule
from expgrad_jax.optimizers.ada_exp._rule import Sums, Totals
from expgrad_jax.regularisers._composite import Composite


class Record(NamedTuple):
    """The options that a stored state cannot be interpreted without.

    No step reads them. `upgrade_state` does, since it is given states and no optimiser.

    Attributes:
        groups: The option ``groups``.
        l1: The arrays in the option ``l1``, unless the state's ``penalties`` sum them.
        l2: The same for ``l2``.
    """

    groups: PyTree
    l1: PyTree = None
    l2: PyTree = None


def record(groups: PyTree, *weights: PyTree) -> Record:
    """Copies ``groups``, and the arrays among the weights."""
    arrays = jax.tree.map(lambda w: jnp.array(w) if np.ndim(w) else None, weights)
    return Record(jax.tree.map(lambda g: jnp.array(g, "int32"), groups), *arrays)


def begin(composite: Composite, params: PyTree) -> tuple[list[Sums], Totals]:
    """Checks the options, and returns the rule's state before the first step."""
    composite.check(params)
    start = jax.tree.leaves(widened_copy(params))
    return _rule.begin(start, composite.bind(params).net, working_dtype(params))


def no_penalties(weights: PyTree) -> Tally:
    """Returns empty sums for ``l1`` and ``l2``."""
    return Tally(*(jax.tree.map(jnp.zeros_like, weights) for _ in Tally._fields))


def charge(penalties: Tally, weights: PyTree, rate: jax.Array) -> Tally:
    """Adds one step's ``l1`` and ``l2`` to their sums."""
    # `nnx.Optimizer` unwraps the variables in a state, but not those in an option.
    terms = [rate * weight for weight in jax.tree.leaves(weights)]
    return _tally.add(penalties, like(penalties.total, terms))


def value_at(option: optax.ScalarOrSchedule, count: Any, dtype: Any) -> jax.Array:
    """Reads a number or a schedule."""
    return jnp.asarray(option(count) if callable(option) else option, dtype)


def checked_value(value: Any, dtype: Any) -> jax.Array | None:
    """Converts the loss that a caller passed."""
    if value is None:
        return None
    if jnp.shape(value):
        raise ValueError(
            f"`value` must be the one number whose gradient you pass, but has shape "
            f"{jnp.shape(value)}. Reduce it as the loss does."
        )
    return jnp.asarray(value, dtype)


def check_format(state: Any) -> None:
    """Refuses a state that was unpickled from an earlier release."""
    if state.record is None:
        raise ValueError(
            "`state` was stored by version 0.3. Go on from "
            "`eg.upgrade_state(state, optimizer.init(params))`."
        )
