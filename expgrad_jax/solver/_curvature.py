"""The loss's Hessian, as a matrix for few entries and as a product for many."""

import dataclasses
import functools
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._elementary import FIBONACCI, divide_or_zero
from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.numerics._sharding import vary_over, varying_axes
from expgrad_jax.solver import _dense
from expgrad_jax.solver._problem import Function, Problem
from expgrad_jax.solver.programs._program import widest_array

DENSE_LIMIT = 1024  # The most entries for which the matrix is formed.
BATCH_ENTRIES = 2**24  # Bounds the arrays of a batch of Hessian products.
# The probes after which `Implicit` rescales. Early rounds find the orders of magnitude.
ROUND_ENDS = (2, 4, 6, 8, 12, 16, 32)


def hessian_product(
    problem: Problem, loss: Function, x: jax.Array, reach: jax.Array
) -> Function:
    """Returns ``v ↦ ∇²loss(x)·v``. ``reach`` is a typical move of each entry."""
    if problem.has_second_derivative:
        return jax.linearize(jax.grad(loss), x)[1]

    def by_differences(v: jax.Array) -> jax.Array:
        h = divide_or_zero(problem.eps ** (1 / 3), jnp.abs(v / reach).max())
        ahead, behind = jax.lax.map(jax.grad(loss), jnp.stack([x + h * v, x - h * v]))
        return divide_or_zero(ahead - behind, 2 * h)

    return by_differences


def random_bits(shape: tuple[int, ...]) -> jax.Array:
    """Hashes each entry's place, which compiles and runs faster than `jax.random`."""
    bits = jnp.arange(1, math.prod(shape) + 1, dtype="uint32").reshape(shape)
    for _ in range(3):
        bits *= FIBONACCI
        bits ^= bits >> 15
    return bits


def random_signs(like: jax.Array) -> jax.Array:
    """Returns ±1 for each entry."""
    ones = jnp.ones_like(like)
    return jnp.where(random_bits(like.shape) & 1, ones, -ones)


def finite(array: jax.Array) -> jax.Array:
    """Replaces NaN and infinity by 0."""
    return jnp.where(jnp.isfinite(array), array, 0)


def dot(left: jax.Array, right: jax.Array) -> jax.Array:
    """Returns the inner product, with no matrix unit to round it."""
    return (left * right).sum()


def norm(vector: jax.Array) -> jax.Array:
    """Returns the ℓ2 norm."""
    return jnp.sqrt(dot(vector, vector))


@dataclasses.dataclass(frozen=True)
class Dense:
    """A symmetric matrix ``A``."""

    # The share of a model's residual that its solver may leave, and the steps it gets.
    forcing: ClassVar[float] = 0.0
    patience: ClassVar[int] = 60
    matrix: jax.Array

    @classmethod
    def of(cls, problem: Problem, product: Function, guess: jax.Array) -> Self:
        """Forms the matrix. ``guess`` is like its diagonal."""
        basis = vary_over(jnp.eye(guess.size, dtype=guess.dtype), varying_axes(guess))
        if not problem.has_second_derivative:  # A callback may refuse `vmap`.
            matrix = jax.lax.map(product, basis)
        elif (batch := BATCH_ENTRIES // widest_array(product, guess) or 1) < guess.size:
            matrix = jax.lax.map(product, basis, batch_size=batch)
        else:
            matrix = jax.vmap(product)(basis)
        return cls(finite(matrix / 2 + matrix.T / 2))

    def __call__(self, vector: jax.Array) -> jax.Array:
        return jnp.matmul(self.matrix, vector, precision="highest")

    def diagonal(self) -> jax.Array:
        """Returns the size of each entry's curvature."""
        return jnp.abs(jnp.diagonal(self.matrix))

    def scaled(self, factors: jax.Array) -> Self:
        """Returns ``diag(factors)·A·diag(factors)``."""
        return type(self)(self.matrix * factors[:, None] * factors[None])

    def plus(self, diagonal: jax.Array) -> Self:
        """Adds to the diagonal."""
        return type(self)(self.matrix + jnp.diag(diagonal))

    def convex_shift(self, least: Any, weights: jax.Array) -> jax.Array:
        """Returns a multiple of ``weights`` that makes the matrix positive definite."""
        unit = self.scaled(jax.lax.rsqrt(weights))

        def attempt(carry: Any) -> Any:
            shift = 4 * carry[0]
            shifted = unit.plus(jnp.full_like(weights, shift)).matrix
            return shift, ~_dense.is_positive_definite(shifted) & jnp.isfinite(shift)

        start = jnp.full_like(weights[0], least / 4), jnp.ones((), bool)
        return while_loop(lambda carry: carry[1], attempt, start)[0]

    def solve(
        self, slope: Function, target: jax.Array, accuracy: Any, limit: int
    ) -> tuple[jax.Array, jax.Array]:
        """Solves ``(I - J + J·A)·v = target``, where ``J`` is a prox's ``slope``.

        Returns ``v``, and the Hessian products that it took.
        """
        identity = jnp.eye(target.size, dtype=target.dtype)
        moved = jax.vmap(slope, 1, 1)(self.matrix - identity)
        return _dense.solve(identity + moved, target), jnp.zeros((), jnp.int32)


@dataclasses.dataclass(frozen=True)
class Implicit:
    """Like `Dense`, in memory that is linear in the number of entries."""

    forcing: ClassVar[float] = 1e-3
    patience: ClassVar[int] = 20
    product: Function
    guess: jax.Array
    shift: Any = 0.0

    @classmethod
    def of(cls, problem: Problem, product: Function, guess: jax.Array) -> Self:
        return cls(product, guess)

    def __call__(self, vector: jax.Array) -> jax.Array:
        return self.product(vector) + self.shift * vector

    def diagonal(self, round_ends: tuple[int, ...] = ROUND_ENDS) -> jax.Array:
        """Finds the scaling that gives each row a norm near 1, from random products."""
        guess, info = self.guess, jnp.finfo(self.guess.dtype)
        bits = random_bits(guess.shape)
        counts = [0] * round_ends[-1]
        for start, end in zip((0, *round_ends), round_ends, strict=False):
            counts[end - 1] = end - start

        def probe(carry: Any, count: jax.Array) -> Any:
            diagonal, squares, bits = carry
            scale = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 0)
            row = scale * finite(self.product(jnp.where(bits & 1, scale, -scale)))
            squares += jnp.minimum(jnp.abs(row), info.max**0.45) ** 2
            # A row that a few probes miss by chance must not drop out for good.
            factor = jnp.sqrt(squares / count)
            factor = jnp.where((factor == 0) & (count < counts[-1]), 1, factor)
            diagonal = jnp.where(count > 0, diagonal * factor, diagonal)
            return (diagonal, jnp.where(count > 0, 0, squares), bits >> 1), None

        first = guess, jnp.zeros_like(guess), vary_over(bits, varying_axes(guess))
        return jax.lax.scan(probe, first, jnp.asarray(counts, guess.dtype))[0][0]

    def scaled(self, factors: jax.Array) -> Self:
        return type(self)(lambda v: factors * self(factors * v), self.guess)

    def plus(self, diagonal: jax.Array) -> Self:
        return dataclasses.replace(self, shift=self.shift + diagonal)

    def convex_shift(self, least: Any, weights: jax.Array) -> jax.Array:
        """Leaves negative curvature to spoil a step, which then gets more damping."""
        return jnp.asarray(least, weights.dtype)

    def solve(
        self, slope: Function, target: jax.Array, accuracy: Any, limit: int
    ) -> tuple[jax.Array, jax.Array]:
        # With `v = target + J·w`, the system in `w` is symmetric.
        def symmetric(w: jax.Array) -> jax.Array:
            moved = slope(w)
            return slope(w - moved + self(moved))

        solver = functools.partial(_conjugate_gradients, accuracy=accuracy, limit=limit)
        w, products = jax.lax.custom_linear_solve(
            symmetric,
            slope(target - self(target)),
            solver,
            symmetric=True,
            has_aux=True,
        )
        return target + slope(w), products + 1


def _conjugate_gradients(
    product: Function, target: jax.Array, accuracy: Any, limit: int
) -> tuple[jax.Array, jax.Array]:
    """Unlike JAX's, it counts its steps and stops at negative curvature.

    An ``accuracy`` below 0 is a demand: the answer is NaN unless its size is met.
    """
    unit = jnp.abs(target).max()
    target = divide_or_zero(target, unit)
    enough = accuracy**2 * dot(target, target)

    def advance(carry: Any) -> Any:
        v, residual, direction, square, steps, _ = carry
        image = product(direction)
        curvature = dot(direction, image)
        length = jnp.where(curvature > 0, square / curvature, 0)
        residual -= length * image
        new = dot(residual, residual)
        v, direction = v + length * direction, residual + new / square * direction
        return v, residual, direction, new, steps + 1, curvature > 0

    count, convex = jnp.zeros((), jnp.int32), jnp.ones((), bool)
    v, _, _, square, count, _ = while_loop(
        lambda carry: (carry[3] > enough) & (carry[4] < limit) & carry[5],
        advance,
        (jnp.zeros_like(target), target, target, dot(target, target), count, convex),
    )
    return jnp.where((accuracy < 0) & (square > enough), jnp.nan, v * unit), count
