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
from expgrad_jax.regularisers._options import Options
from expgrad_jax.units._units import units_in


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


def checked(
    l1: PyTree, l2: PyTree, lower: PyTree, upper: PyTree, groups: PyTree
) -> Options:
    """Returns the options, unless they have groups that span leaves."""
    if units_in(groups):
        raise TypeError(
            "`groups` of `ada_exp` takes no `Units`. Use `proximal` or `exp_ftrl`."
        )
    return Options(l1, l2, lower=lower, upper=upper, groups=groups)


def record(groups: PyTree, *weights: PyTree) -> Record:
    """Copies ``groups``, and the arrays among the weights."""
    arrays = jax.tree.map(lambda w: jnp.array(w) if np.ndim(w) else None, weights)
    return Record(jax.tree.map(lambda g: jnp.array(g, "int32"), groups), *arrays)


def begin(composite: Options, params: PyTree) -> tuple[list[Sums], Totals]:
    """Checks the options, and returns the rule's state before the first step."""
    composite.check(params)
    r, start = composite.bind(params), jax.tree.leaves(widened_copy(params))
    for structure, net in zip(r.layout.structures, r.nets, strict=True):
        if net.boxed and not structure.entrywise:
            raise ValueError(
                f"In `ada_exp`, `{'upper' if net.lower is None else 'lower'}` does not "
                "combine with `groups` on one leaf. Use `proximal` or `exp_ftrl`."
            )
    return _rule.begin(start, r, working_dtype(params))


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
