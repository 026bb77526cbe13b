"""Singular values from the Gram matrix, which costs a fraction of an SVD.

Each function takes matrices with no more rows than columns, and entries of at most 1.
A *basis* has the left singular vectors as its rows, with the largest value first.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax.numerics._elementary import divide_or_zero, root

BLOCK = 16
Spectrum = tuple[jax.Array, jax.Array]  # The singular values, and the basis.


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """The matrix product, which GPUs and TPUs would otherwise round."""
    return jnp.matmul(left, right, precision="highest")


def first_pass(rows: jax.Array) -> Spectrum:
    """Returns a spectrum that is accurate from `resolution` upwards."""
    return _roots(product(rows, rows.mT))


def resolution(values: jax.Array) -> jax.Array:
    """Above this, `first_pass` errs by about ``eps^¾`` of the largest value."""
    return float(jnp.finfo(values.dtype).eps) ** 0.25 * values[..., :1]


def second_pass(
    rows: jax.Array, scale: jax.Array, values: jax.Array, basis: jax.Array
) -> Spectrum:
    """Decomposes the part below `resolution` again, which makes it as accurate.

    The first pass was on ``rows / scale``, a copy that need not be kept for this one.
    """
    count, is_small = values.shape[-1], values < resolution(values)
    both = is_small[..., None] & is_small[..., None, :]
    turned = product(divide_or_zero(basis, scale), rows)
    identity = _identity(both.shape, rows.dtype)
    # These stand in for the large values. They sort first, but do not swamp the rest.
    ranks = jnp.linspace(3, 2, count, dtype=rows.dtype)
    stand_ins = resolution(values) ** 2 * jnp.broadcast_to(ranks, values.shape)
    gram = jnp.where(both, product(turned, turned.mT), identity * stand_ins[..., None])
    small, turn = _roots(gram)
    turn = jnp.where(both, turn, identity)
    return jnp.where(is_small, small, values), product(turn, basis)


def rescaling(basis: jax.Array, factors: jax.Array) -> jax.Array:
    """Returns the matrix that multiplies each singular value by its factor.

    Only differences from the last factor go through the basis. So a low rank, or a
    matrix that does not change, is free of the basis's rounding errors.
    """
    factors, last = factors[..., None], factors[..., -1:, None]
    identity = _identity(basis.shape, basis.dtype)
    return last * identity + product(basis.mT, (factors - last) * basis)


def rough_values(rows: jax.Array) -> jax.Array:
    """Returns the values of `first_pass` alone."""
    gram = product(rows, rows.mT)
    squares = jnp.linalg.svd(gram, full_matrices=False, compute_uv=False)
    return jnp.sqrt(jnp.maximum(squares, jnp.finfo(rows.dtype).tiny))


def largest_value(rows: jax.Array) -> jax.Array:
    """Returns the largest singular value, by subspace iteration to the 64th power.

    It can be 1% too low if more than `BLOCK` values nearly tie.
    """

    def of_unit_norm(matrix: jax.Array) -> jax.Array:
        return divide_or_zero(matrix, jnp.linalg.matrix_norm(matrix, keepdims=True))

    gram = product(rows, rows.mT)
    power = of_unit_norm(jax.lax.stop_gradient(gram))
    for _ in range(3):
        power = product(power, power)
    power = of_unit_norm(power)
    block = generic_rows((*rows.shape[:-2], BLOCK, rows.shape[-2]), rows.dtype)
    for _ in range(8):
        block = product(block, power)
    frame = orthonormal(block)
    return _roots(product(product(frame, gram), frame.mT))[0][..., 0]


def orthonormal(rows: jax.Array) -> jax.Array:
    """Returns orthonormal rows with the same span. Those beyond its rank stay short.

    A QR decomposition would wake LAPACK's threads, which then spin and slow XLA down.
    """
    least = math.sqrt(rows.shape[-2] * jnp.finfo(rows.dtype).eps)
    rows = divide_or_zero(rows, root((rows * rows).sum(-1, keepdims=True)))
    for _ in range(2):
        values, turn = first_pass(jax.lax.stop_gradient(rows))
        rows = product(turn / jnp.maximum(values, least)[..., None], rows)
    # Those values tie, so they have no derivative. A Newton-Schulz step supplies it.
    return 1.5 * rows - product(product(rows, rows.mT), rows) / 2


def generic_rows(shape: tuple[int, ...], dtype: jnp.dtype) -> jax.Array:
    """Returns fixed rows of about unit length, at right angles to nothing special."""
    rows = np.random.default_rng(0).normal(size=shape[-2:]) / math.sqrt(shape[-1])
    return jnp.broadcast_to(rows.astype(dtype), shape)


def _roots(gram: jax.Array) -> Spectrum:
    negated, vectors = jnp.linalg.eigh(-gram)
    # No value is exactly 0, so that each has a factor.
    least = float(jnp.finfo(gram.dtype).eps) ** 4
    return jnp.sqrt(jnp.maximum(abs(negated), least)), vectors.mT


def _identity(shape: tuple[int, ...], dtype: jnp.dtype) -> jax.Array:
    return jnp.broadcast_to(jnp.eye(shape[-1], dtype=dtype), shape)
