"""The non-smooth part of a problem: its penalties and constraints, as given."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, like, spread, total, working_dtype
from expgrad_jax.kernels._landing import update_towards
from expgrad_jax.kernels._prox import Terms
from expgrad_jax.kernels._spectral import decompose


@dataclasses.dataclass(frozen=True)
class Composite:
    """``l1·‖x‖₁ + l2/2·‖x‖₂²`` on a box and a ball, checked on construction."""

    l1: PyTree = 0.0
    l2: PyTree = 0.0
    radius: Any = None
    lower: PyTree = None
    upper: PyTree = None
    spectral: bool = False

    def __post_init__(self) -> None:
        _checks.check_choice("spectral", self.spectral, (False, True))
        for name, penalty in (("l1", self.l1), ("l2", self.l2)):
            _checks.check_values(
                name,
                penalty,
                lambda x: np.isfinite(x) & (x >= 0),
                "finite and at least 0",
                schedules=True,
            )
            if self.spectral and any(map(np.ndim, jax.tree.leaves(penalty))):
                raise ValueError(
                    f"`{name}` cannot differ by entry with `spectral=True`. "
                    "Give one number for each leaf."
                )
        if self.radius is not None:
            _checks.check_scalar("radius", self.radius)
        _checks.check_values("lower", self.lower, lambda x: x < np.inf, "below +inf")
        _checks.check_values("upper", self.upper, lambda x: x > -np.inf, "above -inf")
        if self.spectral and jax.tree.leaves((self.lower, self.upper)):
            raise ValueError(
                "`lower` and `upper` do not combine with `spectral=True`. Drop them, "
                "or give the bounded leaves their own group in `optax.partition`."
            )
        if all(isinstance(bound, numbers.Real) for bound in (self.lower, self.upper)):
            _distance_from_zero(self.lower, self.upper)

    def check(self, params: PyTree) -> None:
        """Checks the options against the parameters that they apply to."""
        _checks.check_floating(params)
        jax.eval_shape(lambda: self.terms(params, self.penalties(jnp.int32(0), params)))
        least_norm = sum(
            _distance_from_zero(lower, upper).mean() * np.size(leaf)
            for leaf, lower, upper in zip(
                jax.tree.leaves(params),
                spread(self.lower, params, "lower"),
                spread(self.upper, params, "upper"),
                strict=True,
            )
            if np.size(leaf)
        )
        radius = _checks.concrete(self.radius)
        if radius is not None and least_norm > radius * (1 + 1e-6):
            raise ValueError(
                f"The box misses the ball: between `lower` and `upper` the ℓ1 norm is "
                f"at least {least_norm:g}, but `radius` is {radius:g}. Raise `radius`, "
                "or widen the box towards 0."
            )

    def penalties(self, count: Any, params: PyTree) -> tuple[PyTree, PyTree]:
        """Returns ``l1`` and ``l2`` as arrays, with schedules read at ``count``."""
        dtype = working_dtype(params)
        return jax.tree.map(
            lambda value: jnp.asarray(
                value(count) if callable(value) else value, dtype
            ),
            (self.l1, self.l2),
        )

    def terms(self, params: PyTree, penalties: tuple[PyTree, PyTree]) -> list[Terms]:
        """Returns each leaf's bounds, and its share of `penalties`."""
        dtype, leaves = working_dtype(params), jax.tree.leaves(params)
        columns = []
        for name, option in zip(
            ("l1", "l2", "lower", "upper"),
            (*penalties, self.lower, self.upper),
            strict=True,
        ):
            values = spread(option, params, name)
            if name in ("l1", "l2"):
                given = spread(getattr(self, name), params, name)
                values = [
                    None if is_off(raw) else value
                    for raw, value in zip(given, values, strict=True)
                ]
            columns.append(
                [
                    _fit(name, value, leaf, dtype)
                    for value, leaf in zip(values, leaves, strict=True)
                ]
            )
        return [Terms(*row) for row in zip(*columns, strict=True)]

    def ball(self, params: PyTree) -> jax.Array | None:
        """Returns the radius as an array."""
        if self.radius is None:
            return None
        return jnp.asarray(self.radius, working_dtype(params))

    def contains(self, x: PyTree, terms: list[Terms]) -> jax.Array:
        """Returns whether ``x`` is feasible, up to the rounding of its norm."""
        leaves = jax.tree.leaves(x)
        tests = [jnp.ones((), bool)] + [
            jnp.all(leaf == jnp.clip(leaf, term.lower, term.upper))
            for leaf, term in zip(leaves, terms, strict=True)
            if term.lower is not None or term.upper is not None
        ]
        if (radius := self.ball(x)) is not None:
            norm = total(list(map(jnp.abs, decompose(leaves, self.spectral)[0])))
            tests.append(norm <= radius * (1 + 32 * jnp.finfo(radius.dtype).eps))
        return jnp.stack(tests).all()

    def updates(self, params: PyTree, target: PyTree, terms: list[Terms]) -> PyTree:
        """Returns the updates that take ``params`` to a feasible ``target``."""
        in_ball = self.radius is not None and not self.spectral
        rows = zip(jax.tree.leaves(params), jax.tree.leaves(target), terms, strict=True)
        return like(params, [update_towards(*row, in_ball) for row in rows])


def is_off(penalty: Any) -> bool:
    """Whether a penalty is a plain 0. An array may be traced, so it never is."""
    return isinstance(penalty, numbers.Real) and penalty == 0


def _fit(name: str, value: Any, leaf: Any, dtype: jnp.dtype) -> jax.Array | None:
    """Returns an option as a scalar, or as an array of the leaf's shape."""
    if value is None:
        return None
    value, shape = jnp.asarray(value, dtype), np.shape(leaf)
    pairs = zip(value.shape[::-1], shape[::-1], strict=False)
    if value.ndim > len(shape) or any(own not in (1, full) for own, full in pairs):
        raise ValueError(
            f"`{name}` has shape {value.shape} for a leaf of shape {shape}. "
            "Give a number, or an array that broadcasts to the leaf."
        )
    return jnp.broadcast_to(value, shape) if value.ndim else value


def _distance_from_zero(lower: Any, upper: Any) -> np.ndarray:
    """Returns how far the visible part of a box is from 0, and refuses an empty one."""
    low, high = _checks.concrete(lower), _checks.concrete(upper)
    low = np.array(-np.inf) if low is None else low
    high = np.array(np.inf) if high is None else high
    if np.any(low > high):
        raise ValueError("`lower` is above `upper`. Swap them, or widen the box.")
    return np.abs(np.clip(0, low, high))
