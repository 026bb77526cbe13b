"""Turns the user's options for penalties and constraints into a `Regulariser`."""

import dataclasses
import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, like, spread, working_dtype
from expgrad_jax.numerics._sharding import placed_like
from expgrad_jax.regularisers._elastic_net import ElasticNet, Terms
from expgrad_jax.regularisers._penalty import Box, Penalty
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.geometries._geometry import Geometry
from expgrad_jax.regularisers.structures._layout import Layout, Spectral, layout_of


@dataclasses.dataclass(frozen=True)
class Composite:
    """The options, which are checked here, and fitted to a tree by `bind`."""

    l1: PyTree = 0.0
    l2: PyTree = 0.0
    radius: Any = None
    lower: PyTree = None
    upper: PyTree = None
    spectral: Spectral = False
    groups: PyTree = None
    penalty: Penalty | None = None

    def __post_init__(self) -> None:
        for name in ("l1", "l2", "lower", "upper", "groups"):
            convert = functools.partial(_checks.as_array, name)
            vars(self)[name] = jax.tree.map(convert, getattr(self, name))
        _checks.check_choice("spectral", self.spectral, (False, True, "stacked"))
        _checks.check_weights("l1", self.l1, schedules=True)
        _checks.check_weights("l2", self.l2, schedules=True)
        if self.radius is not None:
            _checks.check_scalar("radius", self.radius)
        _checks.check_values("lower", self.lower, lambda x: x < np.inf, "below +inf")
        _checks.check_values("upper", self.upper, lambda x: x > -np.inf, "above -inf")
        if all(isinstance(bound, numbers.Real) for bound in (self.lower, self.upper)):
            _visible_box(self.lower, self.upper)
        used = self.in_use()
        if self.spectral and (clash := used.keys() & {"lower", "upper", "groups"}):
            raise ValueError(
                f"Options such as `{min(clash)}` do not combine with "
                f"`spectral={self.spectral!r}`. Remove one of the two options, or use "
                "`optax.partition` to give those leaves an optimiser of their own."
            )
        if not isinstance(self._penalty, Penalty):
            raise TypeError(
                f"`penalty` must come from `eg.penalties`, but got {self.penalty!r}. "
                "Call one of its functions, as in `simplex()`. Wrap a prox in "
                "`from_prox`, and a projection in `from_projection`."
            )
        # A traced `l1` or `l2` is allowed, because it may be the default of 0 that
        # `optax.inject_hyperparams` has turned into an array.
        self._penalty._check_beside(
            [k for k, v in used.items() if k not in ("l1", "l2") or _may_act(v)]
        )

    def in_use(self) -> dict[str, Any]:
        """Returns the options that differ from their defaults."""
        return {
            name: option
            for name, option in vars(self).items()
            if (name == "penalty" and option is not None)
            or any(
                not (name in ("l1", "l2", "spectral") and is_off(leaf))
                for leaf in jax.tree.leaves(option)
            )
        }

    def adapt(self, geometry: Geometry) -> Geometry:
        """Returns the geometry to step in, or raises if the penalty has none."""
        geometry.check()
        return self._penalty._adapt(geometry)

    def check(self, params: PyTree) -> None:
        """Checks the options against the parameters that they apply to."""
        _checks.check_floating(params)
        # Only `.net` is returned, because JAX caches the result's structure, and the
        # penalty would keep the user's functions alive there.
        jax.eval_shape(
            lambda x: self.bind(x, self.weights(jnp.int32(0), x)).net, params
        )
        boxes = [
            (*_visible_box(lower, upper), np.shape(leaf))
            for leaf, lower, upper in zip(
                jax.tree.leaves(params),
                spread(self.lower, params, "lower"),
                spread(self.upper, params, "upper"),
                strict=True,
            )
            if np.size(leaf)
        ]
        self._penalty._check_box(
            [(np.broadcast_to(a, n), np.broadcast_to(b, n)) for a, b, n in boxes]
        )
        least = sum(np.abs(np.clip(0, a, b)).mean() * np.prod(n) for a, b, n in boxes)
        radius = _checks.concrete(self.radius)
        if radius is not None and least > radius * (1 + 1e-6):
            raise ValueError(
                "The box misses the ball: every point between `lower` and `upper` has "
                f"an ℓ1 norm of at least {least:g}, but `radius` is {radius:g}. "
                "Raise `radius`, or widen the box towards 0."
            )

    def centred(self, tree: PyTree) -> PyTree:
        """Removes from a gradient the part that no feasible move can follow."""
        return like(tree, self._penalty._centred(jax.tree.leaves(tree)))

    def layout(self, params: PyTree) -> Layout:
        """Returns the structure of each leaf."""
        return layout_of(params, self.groups, self.spectral)

    def weights(self, count: Any, params: PyTree) -> tuple[PyTree, PyTree]:
        """Returns ``l1`` and ``l2`` as arrays, with schedules read at ``count``."""
        dtype = working_dtype(params)

        def read(value: Any) -> jax.Array:
            value = value(count) if callable(value) else value
            return jnp.asarray(float(value) if isinstance(value, int) else value, dtype)

        return jax.tree.map(read, (self.l1, self.l2))

    def bind(
        self, params: PyTree, weights: tuple[PyTree, PyTree] | None = None
    ) -> Regulariser:
        """Returns the regulariser for a tree, with ``weights`` as ``l1`` and ``l2``."""
        fit = _Fitter(params, self.layout(params))
        l1, l2 = self.weights(0, params) if weights is None else weights
        terms = map(
            Terms,
            fit.weights("l1", self.l1, l1),
            fit.weights("l2", self.l2, l2),
            fit.bounds("lower", self.lower),
            fit.bounds("upper", self.upper),
        )
        radius = None if self.radius is None else jnp.asarray(self.radius, fit.dtype)
        net = ElasticNet(fit.layout, list(terms), radius)
        self._penalty._check_leaves(net, jax.tree.leaves(params))
        return Regulariser(*self._penalty._bind(net, fit.weights, fit.dtype))

    @property
    def _penalty(self) -> Penalty:
        return Penalty() if self.penalty is None else self.penalty


class _Fitter:
    """Spreads options over the leaves of one tree."""

    def __init__(self, params: PyTree, layout: Layout) -> None:
        self.params, self.layout, self.dtype = params, layout, working_dtype(params)
        self.leaves = list(zip(layout.structures, jax.tree.leaves(params), strict=True))

    def weights(self, name: str, option: PyTree, now: PyTree = None) -> list[Any]:
        """Returns each leaf's weights. ``now`` is ``option`` with schedules read."""
        given = spread(option, self.params, name)
        current = given if now is None else spread(now, self.params, name)
        fitted = []
        for (structure, leaf), raw, value in zip(
            self.leaves, given, current, strict=True
        ):
            if now is None:
                value = 0.0 if value is None else value
            elif is_off(raw):
                value = None
            weight = self._fit(name, value, leaf)
            if weight is not None and weight.ndim:
                structure.check_weight(name, raw, leaf)
                weight = structure.shared(weight)
            fitted.append(weight)
        return fitted

    def bounds(self, name: str, option: PyTree) -> list[Any]:
        """Returns one side of the box."""
        fitted = []
        given = spread(option, self.params, name)
        for (structure, leaf), bound in zip(self.leaves, given, strict=True):
            if bound is not None:
                structure.check_bound(name)
            fitted.append(self._fit(name, bound, leaf))
        return fitted

    def _fit(self, name: str, value: Any, leaf: Any) -> jax.Array | None:
        """Returns an option as a scalar, or as an array of the leaf's shape."""
        if value is None:
            return None
        _checks.check_broadcasts(name, value, np.shape(leaf))
        value = jnp.asarray(value, self.dtype)
        if not value.ndim:
            return value
        return placed_like(jnp.broadcast_to(value, np.shape(leaf)), leaf)


def is_off(weight: Any) -> bool:
    """Whether a weight is the scalar 0. Arrays never count, as they may be traced."""
    return isinstance(weight, numbers.Real | np.bool_) and weight == 0


def _may_act(weights: PyTree) -> bool:
    """Whether any weight is a schedule, or is known to be non-zero."""
    leaves = jax.tree.leaves(weights)
    return any(callable(leaf) or np.any(_checks.concrete(leaf)) for leaf in leaves)


def _visible_box(lower: Any, upper: Any) -> Box:
    """Returns the bounds that are concrete, and refuses an empty box."""
    low, high = _checks.concrete(lower), _checks.concrete(upper)
    low = np.array(-np.inf) if low is None else low
    high = np.array(np.inf) if high is None else high
    if np.any(low > high):
        raise ValueError("`lower` is above `upper`. Swap them, or widen the box.")
    return low, high
