"""The subdifferential of a regulariser, where that has a formula."""

from typing import Any

import jax.numpy as jnp

from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._elementary import clip, with_sign
from expgrad_jax.regularisers._block import in_cones
from expgrad_jax.regularisers._regulariser import Regulariser


def has_subdifferential(r: Regulariser) -> bool:
    """Whether `nearest_subgradient` applies."""
    return r.is_plain and not r.layout.is_spectral


def smooth_part(r: Regulariser, x: Leaves) -> tuple[list[Any], Regulariser]:
    """Returns the gradient of the ``l2`` term, and ``r`` without that term."""
    rows = zip(r.layout.structures, r.nets, x, strict=True)
    slopes = [0 if net.l2 is None else s.repeat(net.l2, y) * y for s, net, y in rows]
    return slopes, r.with_nets([net._replace(l2=None) for net in r.nets])


def nearest_subgradient(
    r: Regulariser, x: Leaves, s: Leaves, slack: list[Any]
) -> tuple[Leaves, Leaves]:
    """Clips ``x`` to the box, and projects ``s`` on the subdifferential there.

    An entry within ``slack`` of a bound counts as on it. There must be no ``l2``.
    """
    layout, nets = r.layout, r.nets
    x = [clip(leaf, net.lower, net.upper) for leaf, net in zip(x, nets, strict=True)]
    values, along_x = layout.split(x)
    slopes, along_s = layout.split(in_cones(layout, nets, s)[0])
    l1 = [jnp.zeros((), x[0].dtype) if net.l1 is None else net.l1 for net in nets]
    at_zero = along_s([clip(v, -w, w) for v, w in zip(slopes, l1, strict=True)])
    is_zero = layout.scatter([value == 0 for value in values], x)
    elsewhere = along_x(list(map(with_sign, l1, values)))
    nearest = list(map(jnp.where, is_zero, at_zero, elsewhere))
    for k, (net, y, old, margin) in enumerate(zip(nets, x, s, slack, strict=True)):
        if net.l1 is None:
            nearest[k] = jnp.zeros_like(y)
        # On a bound, the subdifferential has no end in the outward direction.
        if net.lower is not None:
            is_held = (y <= net.lower + margin) & (old < nearest[k])
            nearest[k] = jnp.where(is_held, old, nearest[k])
        if net.upper is not None:
            is_held = (y >= net.upper - margin) & (old > nearest[k])
            nearest[k] = jnp.where(is_held, old, nearest[k])
    return x, nearest


def holding(r: Regulariser, x: Leaves, pulls: Leaves, distances: Leaves) -> Leaves:
    """Returns the subgradient at ``x`` that is nearest to the ``pulls``.

    A dual averaging method that takes it for its sum stays at ``x``, and its zeros keep
    the evidence that holds them. ``distances`` are the sizes of ``x`` over the step
    size. A size that two steps of ``l1`` would remove counts as 0, since shortened
    updates approach 0 without reaching it.
    """
    ridge, rest = smooth_part(r, x)
    values, rebuild = r.layout.split(x)
    rows = zip(values, distances, r.nets, strict=True)
    x = rebuild(
        [v if n.l1 is None else jnp.where(d < 2 * n.l1, 0, v) for v, d, n in rows]
    )
    pulls = list(map(jnp.subtract, pulls, ridge))
    _, nearest = nearest_subgradient(rest, x, pulls, [0] * len(x))
    return list(map(jnp.add, nearest, ridge))
