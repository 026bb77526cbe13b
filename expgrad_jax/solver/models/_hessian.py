"""The loss's Hessian, as a matrix or as Hessian-vector products."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.numerics._sharding import vary_over, varying_axes
from expgrad_jax.solver._problem import Function, Problem
from expgrad_jax.solver.models._algebra import dot, finite, random_bits, solve
from expgrad_jax.solver.models._conjugate_gradients import Descent, conjugate_gradients
from expgrad_jax.solver.programs._inspection import widest_array

DENSE_LIMIT = 1024  # With more entries, factorising the matrix costs too much.
BATCH_ENTRIES = 2**24  # Bounds the memory of a batch of Hessian-vector products.
# The random products of each round. The short rounds find the orders of magnitude.
PROBES = (2, 2, 2, 2, 4, 4, 16)


@dataclasses.dataclass(frozen=True)
class Dense:
    """A symmetric matrix ``A``. ``diagonal`` is the size of each entry's curvature."""

    matrix: jax.Array

    @property
    def diagonal(self) -> jax.Array:
        return jnp.abs(jnp.diagonal(self.matrix))

    def __call__(self, vector: jax.Array) -> jax.Array:
        return jnp.matmul(self.matrix, vector, precision="highest")

    def scaled(self, factors: jax.Array) -> Self:
        """Returns ``diag(factors)·A·diag(factors)``."""
        return type(self)(self.matrix * factors[:, None] * factors[None])

    def solve(
        self, jacobian: Function, damping: Any, target: jax.Array, *_: Any, **__: Any
    ) -> tuple[jax.Array, jax.Array]:
        """Solves ``(I - J + J·(A + damping))·v = target``, for a prox's Jacobian ``J``.

        Returns ``v``, and the number of Hessian-vector products that it took.
        """
        identity = jnp.eye(target.size, dtype=target.dtype)
        damped = self.matrix + jnp.diag(damping + jnp.zeros_like(target))
        system = identity + jax.vmap(jacobian, 1, 1)(damped - identity)
        return solve(system, target), jnp.zeros((), "int32")


@dataclasses.dataclass(frozen=True)
class Implicit:
    """Like `Dense`, in memory that is linear in the number of entries."""

    product: Function
    diagonal: jax.Array

    def __call__(self, vector: jax.Array) -> jax.Array:
        return self.product(vector)

    def scaled(self, factors: jax.Array) -> Self:
        diagonal = factors * self.diagonal * factors
        return type(self)(lambda v: factors * self(factors * v), diagonal)

    def solve(
        self,
        jacobian: Function,
        damping: Any,
        target: jax.Array,
        accuracy: float,
        limit: int,
        or_nan: bool = False,
    ) -> tuple[jax.Array, jax.Array]:
        """As `Dense.solve`. With ``or_nan``, missing the ``accuracy`` gives NaN."""

        # With `v = target + J·w`, the system in `w` is symmetric.
        def symmetric(w: jax.Array) -> jax.Array:
            moved = jacobian(w)
            return jacobian(w - moved + self(moved) + damping * moved)

        def solver(product: Function, right: jax.Array) -> tuple[jax.Array, jax.Array]:
            unit = jnp.abs(right).max()
            slope = -divide_or_zero(right, unit)
            enough = accuracy**2 * dot(slope, slope)
            start = Descent.at_zero(slope, jnp.ones((), bool))
            end = conjugate_gradients(product, start, enough, limit)
            fails = or_nan & (dot(end.slope, end.slope) > enough)
            return jnp.where(fails, jnp.nan, end.move * unit), end.products

        right = jacobian(target - self(target) - damping * target)
        w, products = jax.lax.custom_linear_solve(
            symmetric, right, solver, symmetric=True, has_aux=True
        )
        return target + jacobian(w), products + 1


def hessian_product(
    problem: Problem, loss: Function, x: jax.Array, typical: jax.Array
) -> Function:
    """Returns ``v ↦ ∇²loss(x)·v``, given a ``typical`` move of each entry."""
    if problem.has_second_derivative:
        return jax.linearize(jax.grad(loss), x)[1]

    def by_differences(v: jax.Array) -> jax.Array:
        h = divide_or_zero(problem.eps ** (1 / 3), jnp.abs(v / typical).max())
        ahead, behind = jax.lax.map(jax.grad(loss), jnp.stack([x + h * v, x - h * v]))
        return divide_or_zero(ahead - behind, 2 * h)

    return by_differences


def whole_hessian(
    problem: Problem, product: Function, guess: jax.Array
) -> Dense | Implicit:
    """Forms the matrix if it is small. ``guess`` is a guess at its diagonal."""
    if guess.size > DENSE_LIMIT:
        return Implicit(product, estimate_diagonal(product, guess))
    basis = vary_over(jnp.eye(guess.size, dtype=guess.dtype), varying_axes(guess))
    batch = None  # A callback may refuse `vmap`.
    if problem.has_second_derivative:
        batch = min(BATCH_ENTRIES // widest_array(product, guess) or 1, guess.size)
    matrix = jax.lax.map(product, basis, batch_size=batch)
    return Dense(finite(matrix / 2 + matrix.T / 2))


def estimate_diagonal(
    product: Function, guess: jax.Array, probes: tuple[int, ...] = PROBES
) -> jax.Array:
    """Finds the scaling that gives each row a norm near 1, from random products."""
    # A round's last product carries the round's length, and rescales.
    counts = [count for n in probes for count in [0] * (n - 1) + [n]]

    def probe(carry: Any, count: jax.Array) -> Any:
        diagonal, squares, bits = carry
        scale = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 0)
        row = scale * finite(product(jnp.where(bits & 1, scale, -scale)))
        squares += jnp.minimum(jnp.abs(row), jnp.finfo(row.dtype).max ** 0.45) ** 2
        # A row that a few probes miss by chance must not drop out for good.
        factor = jnp.sqrt(squares / count)
        factor = jnp.where((factor == 0) & (count < counts[-1]), 1, factor)
        diagonal = jnp.where(count > 0, diagonal * factor, diagonal)
        return (diagonal, jnp.where(count > 0, 0, squares), bits >> 1), None

    bits = vary_over(random_bits(guess), varying_axes(guess))
    first = guess, jnp.zeros_like(guess), bits
    return jax.lax.scan(probe, first, jnp.asarray(counts, guess.dtype))[0][0]
