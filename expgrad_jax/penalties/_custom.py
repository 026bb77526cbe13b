"""Penalties and constraints that users give as a Euclidean prox or projection."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jax.typing import ArrayLike

from expgrad_jax._trees import PyTree
from expgrad_jax._value import Arguments
from expgrad_jax.regularisers._penalty import Penalty


def from_prox(
    prox: Callable[[PyTree, Any, Any], PyTree],
    hyperparams: PyTree = None,
    *,
    value: Callable[..., ArrayLike] | None = None,
) -> Penalty:
    """Makes a penalty ``h`` from its Euclidean proximal operator, as JAXopt writes it.

    The penalty works with `proximal`, `fista`, `minimize`, `ada_md` and `ada_ftrl`,
    and beside ``l2``. Its leaves can have no ``l1``, constraint, ``groups`` or
    ``spectral``, because the prox of a sum is not the composition of the two proxes.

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
    """Makes a constraint from the Euclidean projection onto a set.

    If the set is not convex, the result is a stationary point that depends on the
    start. A discrete set, such as a grid for quantising, does not train at all.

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
    return _Projection(projection, Arguments.of(hyperparams))


@dataclasses.dataclass(frozen=True)
class _Prox(Penalty):
    _static: ClassVar[tuple[str, ...]] = ("operator", "function")
    operator: Callable[..., PyTree]
    function: Callable[..., ArrayLike] | None
    hyperparams: Arguments

    @property
    def _has_value(self) -> bool:
        return self.function is not None

    def value(self, x: PyTree, /) -> ArrayLike:
        if self.function is None:
            return 0.0
        hyperparams = self.hyperparams.tree()
        needs_none = hyperparams is None and _accepts(self.function, 1)
        if needs_none or not _accepts(self.function, 2):
            return self.function(x)
        return self.function(x, hyperparams)

    def prox(self, x: PyTree, step: jax.Array, /) -> PyTree:
        hyperparams = self.hyperparams.tree()
        try:
            return self.operator(x, hyperparams, step)
        except ValueError as error:
            # JAXopt broadcasts a weight over a pytree only if the weight is a Python
            # float. Ours may be traced, so try again with one copy for each leaf.
            trees = jax.tree.map(lambda h: jax.tree.map(lambda _: h, x), hyperparams)
            try:
                return self.operator(x, trees, step)
            except (TypeError, ValueError):
                raise error from None


@dataclasses.dataclass(frozen=True)
class _Projection(Penalty):
    _static: ClassVar[tuple[str, ...]] = ("operator",)
    operator: Callable[..., PyTree]
    hyperparams: Arguments

    def value(self, x: PyTree, /) -> float:
        return 0.0

    def prox(self, x: PyTree, step: jax.Array, /) -> PyTree:
        hyperparams = self.hyperparams.tree()
        return (
            self.operator(x) if hyperparams is None else self.operator(x, hyperparams)
        )


def _accepts(function: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    return True


def _check_callable(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, but got {function!r}.")
