"""What only the solver needs from the penalties."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves, PyTree, cast, inner, total, working_dtype
from expgrad_jax.penalties._group_lasso import GroupLasso
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers._joint import Joint
from expgrad_jax.regularisers._options import Options, is_penalty
from expgrad_jax.regularisers._penalty import Concave, Penalty
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.solver.programs._program import Program, trace


@dataclasses.dataclass(frozen=True)
class _Traced(Penalty):
    """A penalty whose functions are programs, so that their data can change."""

    _static: ClassVar[tuple[str, ...]] = ("_takes", "is_valued")
    of_point: Program
    of_step: Program
    is_valued: bool
    _takes: tuple[str, ...] = ()  # type: ignore[misc]

    @property
    def _has_value(self) -> bool:
        return self.is_valued

    def value(self, x: PyTree, /) -> Any:
        return self.of_point(x)

    def prox(self, x: PyTree, step: jax.Array, /) -> PyTree:
        return self.of_step(x, step)


def traced(options: Options, params: PyTree) -> PyTree:
    """Returns ``penalty``, with each Euclidean prox turned into a program."""
    if not any(map(_is_euclidean, options.penalties)):
        return options.penalty
    leaves, step = jax.tree.leaves(params), jnp.ones((), working_dtype(params))

    def of_block(block: Block) -> Penalty:
        x, term = block.layout.tree.unflatten(block.pick(leaves)), block.term
        return _Traced(
            trace(lambda x, own: own.value(x), (x,), (term,)),
            trace(lambda x, step, own: own.prox(x, step), (x, step), (term,)),
            term._has_value,
            term._takes,
        )

    blocks = {
        block.indices[0]: block
        for block in options.bind(params).blocks
        if block.indices
    }
    parts = options.parts(params)

    def converted(penalty: Penalty) -> PyTree:
        _, own, tree = next(parts)
        if not own:
            return None
        if not _is_euclidean(penalty) or isinstance(penalty, GroupLasso):
            return penalty
        programs = [of_block(blocks[k]) for k in own if k in blocks]
        return tree.unflatten(programs) if penalty._by_leaf else programs[0]

    return jax.tree.map(converted, options.penalty, is_leaf=is_penalty)


def with_uneven_ridge_in_loss(
    loss: Callable[..., jax.Array], options: Options, params: PyTree
) -> tuple[Callable[..., jax.Array], Options]:
    """A Euclidean prox takes only an ``l2`` that is one number, so move any other."""
    is_even = [np.ndim(leaf) for leaf in jax.tree.leaves(options.l2)] in ([], [0])
    is_even &= jax.tree_util.all_leaves([options.l2])
    if is_even or not any(map(_is_euclidean, options.penalties)):
        return loss, options

    def with_ridge(x: PyTree, *args: Any) -> jax.Array:
        leaves = jax.tree.leaves(cast(x, working_dtype(params)))
        return loss(x, *args) + Options(l2=options.l2).bind(x).value(leaves)

    return with_ridge, dataclasses.replace(options, l2=0.0)


def bend(r: Regulariser, x: Leaves, slopes: Leaves | None) -> Any:
    """Returns the concave part minus its tangent, up to a constant."""
    if slopes is None:
        return 0.0
    sizes = r.layout.sizes(x)
    values = [part.value(sizes[k]) for k, part in (r.concave or {}).items()]
    return total(values) - inner(slopes, sizes)


def _is_euclidean(penalty: Penalty) -> bool:
    return not isinstance(penalty, Joint | Concave)
