"""The prox of the elastic net over a box and an ℓ1 ball, on signed sizes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from expgrad_jax._trees import Leaves, largest, total
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.numerics._elementary import clip, ramp, stored_on_cpu, with_sign
from expgrad_jax.numerics._norms import peak
from expgrad_jax.numerics._threshold import Problem, Threshold

Solved = tuple[Leaves, Leaves]  # The primal and the dual values of a prox.


class Net(NamedTuple):
    """``l1·s + l2/2·s²`` on the sizes of one leaf, in a box. ``None`` skips a part.

    ``metric`` holds each value's inverse step size, if the step sizes differ.
    """

    l1: Any = None
    l2: Any = None
    lower: Any = None
    upper: Any = None
    metric: Any = None

    @property
    def boxed(self) -> bool:
        """Whether there is a bound."""
        return self.lower is not None or self.upper is not None

    def times(self, step: ArrayLike) -> "Net":
        """Scales the weights."""
        l1, l2 = (None if w is None else w * step for w in (self.l1, self.l2))
        return self._replace(l1=l1, l2=l2)

    def plus(self, **weights: jax.Array) -> "Net":
        """Adds to the weights that are named."""
        for name, weight in weights.items():
            if (own := getattr(self, name)) is not None:
                weights[name] = own + weight
        return self._replace(**weights)

    def value(self, size: jax.Array) -> jax.Array:
        """Returns the penalty on a leaf's sizes."""
        l1, l2 = (0 if w is None else w for w in (self.l1, self.l2))
        return (size * (l1 + l2 / 2 * size)).sum()


def elastic_net(
    geometry: Geometry, z: Leaves, nets: list[Net], threshold: Threshold | None = None
) -> Solved:
    """Minimises the nets plus ``λ·Σ |x| + φ(x) - ⟨z, x⟩``, for ``λ = threshold``.

    Each value of the result has the sign of the corresponding value of ``z``. Its size
    ``s`` solves ``m(s) + l2·s = max(|z| - l1 - λ, 0)``, and the value is then clipped
    to the box.
    """
    sizes = dual_sizes(geometry, z, nets, threshold)
    costly = threshold is not None or any(net.l2 is not None for net in nets)
    return into_box(geometry, sizes, z, nets, store=costly)


def ball_problem(
    geometry: Geometry, z: Leaves, nets: list[Net], radius: jax.Array
) -> Problem:
    """Asks for the least ``λ ≥ 0`` that puts `elastic_net` in an ℓ1 ball."""
    # The search and the result must use the same rounding of `z`. If XLA recomputed
    # `z` in two fused kernels, they could differ.
    z = list(map(stored_on_cpu, z))
    ceiling = largest(list(map(_largest_excess, z, nets)))
    return Problem(z, (geometry, nets), radius, (jnp.zeros_like(ceiling), ceiling))


def dual_sizes(
    geometry: Geometry, z: Leaves, nets: list[Net], threshold: Threshold | None
) -> Leaves:
    """Returns ``m(s)`` for the multiplier ``λ = threshold``, before the box acts."""
    return [
        shrunk(geometry, _excess(leaf, net), net, threshold)
        for leaf, net in zip(z, nets, strict=True)
    ]


def shrunk(
    geometry: Geometry, excess: jax.Array, net: Net, threshold: Threshold | None
) -> jax.Array:
    """Returns ``m(s)``, given the multiplier at which each size would reach 0."""
    if threshold is not None:
        excess = ramp(excess - threshold.coarse - threshold.fine)
    if net.metric is not None:
        excess = excess / net.metric
    return excess if net.l2 is None else geometry.shrink(excess, net.l2)


def clipped(
    geometry: Geometry, sizes: Leaves, signs: Leaves, nets: list[Net]
) -> Leaves:
    """Returns the primal sizes after clipping. This is a cheaper `into_box`."""
    rows = zip(geometry.to_primal(sizes), signs, nets, strict=True)
    return [jnp.abs(jnp.clip(with_sign(x, z), t.lower, t.upper)) for x, z, t in rows]


def into_box(
    geometry: Geometry, sizes: Leaves, signs: Leaves, nets: list[Net], store: bool
) -> tuple[Leaves, Leaves]:
    """Clips to the box, and returns the primal and the dual values.

    With ``store``, XLA computes ``sizes`` once, instead of once for each use.
    """
    dual = [
        clip(with_sign(size, sign), *_dual_box(geometry, net))
        for size, sign, net in zip(sizes, signs, nets, strict=True)
    ]
    if store:
        dual = list(map(stored_on_cpu, dual))
    sizes = geometry.to_primal([jnp.abs(leaf) for leaf in dual])
    primal = [
        _onto_box(geometry, with_sign(size, leaf), leaf, net)
        for size, leaf, net in zip(sizes, dual, nets, strict=True)
    ]
    return primal, dual


def _excess(z: jax.Array, net: Net) -> jax.Array:
    """The ball's threshold at which each size reaches zero."""
    excess = jnp.abs(z) if net.l1 is None else _less(jnp.abs(z), net.l1)
    if net.metric is not None:
        return ramp(excess * net.metric)
    return excess if net.l1 is None else ramp(excess)


@jax.custom_jvp
def _less(size: jax.Array, l1: jax.Array) -> jax.Array:
    """Returns ``size - l1``, with a zero derivative in ``l1`` where ``size`` is 0."""
    return size - l1


_less.defjvps(lambda d, *_: d, lambda d, _, size, __: jnp.where(size == 0, 0, -d))


def _largest_excess(z: jax.Array, net: Net) -> jax.Array:
    by_entry = np.ndim(net.l1) or np.ndim(net.metric)
    return _excess(z if by_entry else peak(z), net)


def norm_at(
    z: Leaves, options: tuple[Geometry, list[Net]], threshold: Threshold
) -> jax.Array:
    """Returns the ℓ1 norm of `elastic_net`."""
    geometry, nets = options
    sizes = dual_sizes(geometry, z, nets, threshold)
    if any(net.boxed for net in nets):
        return total(clipped(geometry, sizes, z, nets))
    return geometry.primal_norm(sizes)


@jax.jit
def _dual_box(geometry: Geometry, net: Net) -> list[jax.Array | None]:
    return [
        None if x is None else with_sign(geometry.to_dual([jnp.abs(x)])[0], x)
        for x in (net.lower, net.upper)
    ]


@jax.jit
def _onto_box(geometry: Geometry, x: jax.Array, dual: jax.Array, net: Net) -> jax.Array:
    """Sets each clipped entry exactly to its bound, which rounding could miss."""
    lower, upper = _dual_box(geometry, net)
    x = x if lower is None else jnp.where(dual <= lower, net.lower, x)
    x = x if upper is None else jnp.where(dual >= upper, net.upper, x)
    return x
