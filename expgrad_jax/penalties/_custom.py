"""Penalties and constraints that users give as a Euclidean prox or projection."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves, PyTree, cast, working_dtype
from expgrad_jax._value import Arguments
from expgrad_jax.numerics._norms import max_norm
from expgrad_jax.numerics._threshold import WarmStart
from expgrad_jax.regularisers._elastic_net import ElasticNet, Solution
from expgrad_jax.regularisers._penalty import Penalty, Spread
from expgrad_jax.regularisers.geometries._euclidean import Euclidean, Isotropic
from expgrad_jax.regularisers.geometries._geometry import Geometry


def from_prox(
    prox: Callable[[PyTree, Any, Any], PyTree],
    hyperparams: PyTree = None,
    *,
    value: Callable[..., ArrayLike] | None = None,
) -> Penalty:
    """Makes a penalty ``h`` from its Euclidean proximal operator, as JAXopt writes it.

    The penalty works with `proximal`, `fista`, `minimize`, `ada_md` and `ada_ftrl`. It
    cannot be combined with ``l1``, ``l2``, a constraint, ``groups`` or ``spectral``,
    because the prox of a sum is not the composition of the two proxes.

    Args:
        prox: A function ``prox(x, hyperparams, scaling)`` that returns the pytree ``y``
            which minimises ``scaling·h(y) + ½‖y - x‖₂²``.
        hyperparams: Any pytree, which is passed to ``prox``. Its floats and arrays can
            be traced.
        value: The function ``h``, called as ``value(x, hyperparams)`` or ``value(x)``.
            If you leave it out, the reported objective does not include the penalty.

    Examples:
        >>> def shrink(x, weight, scaling):
        ...     return x / (1 + weight * scaling)
        >>> ridge = eg.penalties.from_prox(shrink, 3.0)
        >>> result = eg.minimize(lambda x: (x - 2) ** 2 / 2, 0.0, penalty=ridge)
        >>> print(f"{result.params:.2f}")
        0.50
    """
    _check_callable("prox", prox)
    if value is not None:
        _check_callable("value", value)
    return _Prox(prox, value, Arguments.of(hyperparams))


def from_projection(
    projection: Callable[..., PyTree], hyperparams: PyTree = None
) -> Penalty:
    """Makes a constraint from the Euclidean projection onto a convex set.

    The function is called as ``projection(x, hyperparams)``, or as ``projection(x)`` if
    ``hyperparams`` is ``None``. The constraint has the same restrictions as a penalty
    from `from_prox`.

    Examples:
        >>> cube = eg.penalties.from_projection(optax.projections.projection_linf_ball)
        >>> result = eg.minimize(lambda x: (x - 2) ** 2, 0.0, penalty=cube)
        >>> print(f"{result.params:.2f}")
        1.00
    """
    _check_callable("projection", projection)
    return _Projection(projection, None, Arguments.of(hyperparams))


@dataclasses.dataclass(frozen=True)
class _Prox(Penalty):
    _static: ClassVar[tuple[str, ...]] = ("operator", "function")
    _refuses: ClassVar[tuple[str, ...]] = (
        *("l1", "l2", "radius", "lower", "upper"),
        *("groups", "spectral"),
    )
    _remedy: ClassVar[str] = (
        "The prox of a sum is not the composition of the proxes: write one prox for "
        "both, or add a smooth term to the loss."
    )
    _couples_leaves: ClassVar[bool] = True
    _is_curved: ClassVar[bool] = True
    _isotropic: ClassVar[bool] = True
    operator: Callable[..., PyTree]
    function: Callable[..., ArrayLike] | None
    hyperparams: Arguments

    @property
    def _has_value(self) -> bool:
        return self.function is not None

    def _adapt(self, geometry: Geometry) -> Geometry:
        if not isinstance(geometry, Euclidean):
            raise ValueError(
                "A `penalty` from `from_prox` or `from_projection` is Euclidean. Use "
                "`fista`, `ada_md`, `ada_ftrl`, `proximal`, or `minimize` with its "
                "default method."
            )
        return Isotropic()

    def _traced(self, trace: Callable[..., Any], point: PyTree) -> Penalty:
        scaling = jnp.ones((), working_dtype(point))
        return _TracedProx(
            trace(lambda x, s, own: own._call(x, s), (point, scaling), (self,)),
            trace(lambda x, own: own._measure(x), (point,), (self,)),
            Arguments.of(None),
            self._has_value,
        )

    def _bind(
        self, net: ElasticNet, spread: Spread, dtype: jnp.dtype
    ) -> tuple[ElasticNet, Penalty]:
        return net, self

    def _value(self, net: ElasticNet, x: Leaves, sizes: Leaves) -> Any:
        return jnp.asarray(self._measure(net.layout.tree.unflatten(x)), x[0].dtype)

    def _measure(self, point: PyTree) -> ArrayLike:
        if self.function is None:
            return 0.0
        arguments = [point, self.hyperparams.tree()]
        if not _accepts(self.function, 2) or (
            arguments[1] is None and _accepts(self.function, 1)
        ):
            arguments.pop()
        return self.function(*arguments)

    def _contains(self, net: ElasticNet, x: Leaves) -> jax.Array:
        if not x:
            return jnp.ones((), bool)
        nearest = self._prox(net, Euclidean(), x, 0.0, None).primal
        distance = max_norm(jax.tree.map(jnp.subtract, x, nearest))
        return distance <= 32 * jnp.finfo(distance.dtype).eps * max_norm(x)

    def _prox(
        self,
        net: ElasticNet,
        geometry: Geometry,
        z: Leaves,
        step: Any,
        guess: WarmStart | None,
    ) -> Solution:
        dtype, point = z[0].dtype, net.layout.tree.unflatten(z)
        # Many proximal operators divide 0 by 0 if the scaling is exactly 0.
        scaling = jnp.maximum(jnp.asarray(step, dtype), jnp.finfo(dtype).tiny ** 0.75)
        result = self._call(point, scaling)
        _checks.check_alike("penalty", result, point)
        # A projection could turn NaN into a finite point, and so hide bad input.
        failed = jnp.isnan(max_norm(z))
        # A non-zero `l1` or `l2` is not supported here. If it was traced, the argument
        # checks could not see it, so return NaN.
        for weight in jax.tree.leaves(net.terms):
            failed |= jnp.any(weight != 0)
        x = [
            jnp.where(failed, jnp.nan, y) for y in jax.tree.leaves(cast(result, dtype))
        ]
        return Solution(x, x, x, None)

    def _call(self, point: PyTree, scaling: jax.Array) -> PyTree:
        hyperparams = self.hyperparams.tree()
        try:
            return self.operator(point, hyperparams, scaling)
        except ValueError as error:
            # JAXopt broadcasts a weight over a pytree only if the weight is a Python
            # float. Ours may be traced, so try again with one copy for each leaf.
            trees = jax.tree.map(
                lambda h: jax.tree.map(lambda _: h, point), hyperparams
            )
            try:
                return self.operator(point, trees, scaling)
            except (TypeError, ValueError):
                raise error from None


class _Projection(_Prox):
    @property
    def _has_value(self) -> bool:
        return True

    def _call(self, point: PyTree, scaling: jax.Array) -> PyTree:
        hyperparams = self.hyperparams.tree()
        if hyperparams is None:
            return self.operator(point)
        return self.operator(point, hyperparams)


@dataclasses.dataclass(frozen=True)
class _TracedProx(_Prox):
    """A `_Prox` whose functions are traced pytrees that hold the hyperparameters."""

    _static: ClassVar[tuple[str, ...]] = ("is_valued",)
    is_valued: bool

    @property
    def _has_value(self) -> bool:
        return self.is_valued

    def _measure(self, point: PyTree) -> ArrayLike:
        assert self.function is not None
        return self.function(point)

    def _call(self, point: PyTree, scaling: jax.Array) -> PyTree:
        return self.operator(point, scaling)


def _accepts(function: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    return True


def _check_callable(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, but got {function!r}.")
