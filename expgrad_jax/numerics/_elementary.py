"""Elementary functions, with the right derivative at zero."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

FIBONACCI = np.uint32(2_654_435_769)  # 2³² over the golden ratio. It mixes bits well.
LN2_HEAD = 355 / 512  # Few enough bits that its small multiples are exact.
# For smaller leaves, a faster but longer program is not worth its compile time.
LARGE_LEAF = 10_000
Arrays = TypeVar("Arrays")


def as_float(x: ArrayLike) -> jax.Array:
    """Converts to an array, and an integer array to floating point."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def as_count(count: int | jax.Array, dtype: jnp.dtype) -> int | jax.Array:
    """Casts a count to ``dtype`` if it is an array, as it is for traced groups."""
    return count.astype(dtype) if isinstance(count, jax.Array) else count


def log_count(count: int | jax.Array, like: jax.Array) -> float | jax.Array:
    """Returns the logarithm of a count, in a type that is compatible with ``like``."""
    if isinstance(count, jax.Array):
        return jnp.log(count.astype(like.dtype))
    return math.log(count)


def nan_unless_finite(x: jax.Array, witness: jax.Array) -> jax.Array:
    """Returns ``x`` where ``witness`` is finite, and NaN elsewhere."""
    return jnp.where(jnp.isfinite(witness), x, jnp.nan)


def with_sign(size: jax.Array, sign: jax.Array) -> jax.Array:
    """Like ``jnp.sign(sign) * size``, but with the right derivative at 0."""
    return jnp.where(sign < 0, -size, size)


@jax.custom_jvp
def ramp(x: jax.Array) -> jax.Array:
    """``max(x, 0)`` with slope 1 at 0, so that a threshold of 0 is the identity."""
    # `clip` is a little faster, but XLA cannot fuse it into the ball's sums.
    return jnp.maximum(x, 0)


ramp.defjvps(lambda dx, _, x: jnp.where(x < 0, 0, dx))


def clip(x: jax.Array, lower: ArrayLike | None, upper: ArrayLike | None) -> jax.Array:
    """Like ``jnp.clip`` in fewer instructions, but a NaN bound is ignored."""
    x = x if lower is None else jnp.where(x < lower, lower, x)
    return x if upper is None else jnp.where(x > upper, upper, x)


def divide_or_zero(numerator: ArrayLike, denominator: jax.Array) -> jax.Array:
    """Divides, but gives 0, and a finite derivative, where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def root(squares: jax.Array) -> jax.Array:
    """The square root, with a finite slope at 0."""
    zero = squares == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squares)))


def raised(base: jax.Array, exponent: ArrayLike) -> jax.Array:
    """``base**exponent`` for ``base ≥ 0``, with a finite slope at 0.

    On a CPU, XLA vectorises ``exp`` and ``log``, but not a general power.
    """
    if isinstance(exponent, int):
        return base**exponent
    zero = base == 0
    linear = jnp.where(exponent == 1, base, 0)
    return jnp.where(
        zero, linear, jnp.exp(exponent * jnp.log(jnp.where(zero, 1, base)))
    )


def exp_remainder(u: jax.Array) -> jax.Array:
    """``exp(u) - 1 - u``, from its series where the difference would cancel."""
    near = jnp.abs(u) < 1
    small, series = jnp.where(near, u, 0), jnp.zeros_like(u)
    for power in range(18, 1, -1):
        series = series * small + 1 / math.factorial(power)
    return jnp.where(near, series * small * small, jnp.expm1(u) - u)


@jax.custom_jvp
@jax.jit
def fast_expm1(u: jax.Array) -> jax.Array:
    """``expm1`` for ``u ≥ 0``, at half the cost of XLA's on large float32 arrays.

    In float32 it is good to a few ulp, and saturates at ``u = 88``.
    """
    if u.dtype != jnp.float32:
        return jnp.expm1(u)
    u = clip(u, None, 88.0)
    if u.size < LARGE_LEAF:
        return jnp.expm1(u)
    halvings = jnp.floor(u * math.log2(math.e) + 0.5)
    rest = u - halvings * LN2_HEAD - halvings * (math.log(2) - LN2_HEAD)
    # The Taylor terms are grouped in pairs, which the processor computes in parallel.
    square = rest * rest
    pairs = [rest / math.factorial(n + 1) + 1 / math.factorial(n) for n in (2, 4, 6)]
    series = rest + square * (pairs[0] + square * (pairs[1] + square * pairs[2]))
    # Adding 2**23 leaves an integer in the low bits, which then become an exponent.
    scale = ((halvings + (2**23 + 127)).view(jnp.int32) << 23).view(jnp.float32)
    return scale * series + (scale - 1)


fast_expm1.defjvps(lambda du, value, _: du * (value + 1))


def stored(tree: Arrays) -> Arrays:
    """Returns the arrays, in a way that makes XLA compute them only once.

    XLA normally recomputes a cheap expression in each kernel that uses it. That keeps
    the expression's inputs in memory, and the copies can be rounded differently. On
    CPUs an optimisation barrier alone does not prevent this, but a division does.
    """
    return jax.lax.optimization_barrier(jax.tree.map(stored_on_cpu, tree))


@jax.jit
def stored_on_cpu(x: jax.Array) -> jax.Array:
    """Like `stored`, but accelerators, whose kernels have several outputs, fuse it."""
    return jnp.abs(x) / with_sign(jnp.ones_like(x), x)
