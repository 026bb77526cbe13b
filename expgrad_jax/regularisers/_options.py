"""Turns the user's options for penalties and constraints into a `Regulariser`."""

import dataclasses
import functools
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import VALUE, PyTree, numbered, spread, subtree, working_dtype
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.regularisers import _fitting
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers._joint import NET, Ball, Joint
from expgrad_jax.regularisers._penalty import Box, Concave, Penalty
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.structures._groups import Groups
from expgrad_jax.regularisers.structures._layout import Layout, Spectral, layout_of


@dataclasses.dataclass(frozen=True)
class Options:
    """The options, which are checked here, and fitted to a tree by `bind`."""

    l1: PyTree = 0.0
    l2: PyTree = 0.0
    radius: Any = None
    lower: PyTree = None
    upper: PyTree = None
    spectral: Spectral = False
    groups: PyTree = None
    penalty: PyTree = None

    def __post_init__(self) -> None:
        for name in ("l1", "l2", "lower", "upper", "groups"):
            convert = functools.partial(_checks.as_array, name)
            vars(self)[name] = jax.tree.map(convert, getattr(self, name))
        for mode in jax.tree.leaves(self.spectral):
            _checks.check_choice("spectral", mode, (False, True, "stacked"))
        _checks.check_weights("l1", self.l1, schedules=True)
        _checks.check_weights("l2", self.l2, schedules=True)
        if self.radius is not None:
            _checks.check_scalar("radius", self.radius)
        _checks.check_values("lower", self.lower, lambda x: x < np.inf, "below +inf")
        _checks.check_values("upper", self.upper, lambda x: x > -np.inf, "above -inf")
        if all(isinstance(bound, numbers.Real) for bound in (self.lower, self.upper)):
            _visible_box(self.lower, self.upper)
        for penalty in self.penalties:
            if not isinstance(penalty, Penalty):
                raise TypeError(
                    f"`penalty` must come from `eg.penalties`, but got {penalty!r}. "
                    "Call one of its functions, as in `simplex()`. Wrap a prox in "
                    "`from_prox`, and a projection in `from_projection`."
                )
        if is_penalty(self.penalty) and not isinstance(self.penalty, Concave):
            given = {name: jax.tree.leaves(x) for name, x in vars(self).items()}
            _check_beside(self.penalty, given)

    @property
    def penalties(self) -> list[Penalty]:
        """The values in the prefix ``penalty``."""
        return jax.tree.leaves(self.penalty, is_penalty)

    @property
    def lowers_rank(self) -> bool:
        """Whether the options may set singular values to 0."""
        has_l1 = not all(map(_checks.is_off, jax.tree.leaves(self.l1)))
        is_concave = any(isinstance(penalty, Concave) for penalty in self.penalties)
        shrinks = has_l1 or is_concave or self.radius is not None
        return shrinks and any(jax.tree.leaves(self.spectral))

    def adapt(self, geometry: Geometry) -> Geometry:
        """Returns the geometry to step in, or raises if a penalty has none."""
        geometry.check()
        return functools.reduce(lambda g, p: p._adapt(g), self.penalties, geometry)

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

    def parts(self, params: PyTree) -> Iterator[tuple[Any, list[int], Any]]:
        """Yields each penalty, with the positions and the structure of its subtree."""
        numbers = numbered(self.penalty, params, "penalty", Penalty)
        rows = jax.tree.leaves_with_path(self.penalty, is_penalty)
        paths = [path for path, _ in jax.tree.leaves_with_path(params)]
        structure = jax.tree.structure(params)
        for number, (path, penalty) in enumerate(rows):
            own = [k for k, n in enumerate(numbers) if n == number]
            # A prox gets the array in an NNX variable, and not the variable.
            depth = len(path) + ([paths[k] for k in own] == [(*path, VALUE)])
            tree = subtree(structure, own[0], depth) if own else jax.tree.structure(())
            yield penalty, own, tree

    def bind(
        self, params: PyTree, weights: tuple[PyTree, PyTree] | None = None
    ) -> Regulariser:
        """Returns the regulariser for a tree, with ``weights`` as ``l1`` and ``l2``."""
        layout, leaves = self.layout(params), jax.tree.leaves(params)
        l1, l2 = self.weights(0, params) if weights is None else weights
        columns = (
            _fitting.boxes(self.lower, self.upper, params, layout),
            _fitting.weights("l1", self.l1, params, layout, l1),
            _fitting.weights("l2", self.l2, params, layout, l2),
        )
        nets = [box._replace(l1=a, l2=b) for box, a, b in zip(*columns, strict=True)]
        rest = Joint() if self.radius is None else Ball(self.radius)
        whole = Block(tuple(range(len(leaves))), layout, nets, rest)
        blocks: list[Block] = []
        concave: Any = None
        sliced: dict[Any, tuple[Ball, list[int]]] = {}
        for penalty, own, tree in self.parts(params):
            block = whole.part(own, tree)._with(term=penalty)
            part = tree.unflatten(block.pick(leaves))
            if isinstance(penalty, Concave):
                concave = (concave or {}) | _fitting.by_leaf(block, part)
            elif isinstance(penalty, Ball) and penalty.axis is not None:
                sliced.setdefault(_sliced_key(penalty), (penalty, []))[1].extend(own)
            elif isinstance(penalty, Joint) or (own and not penalty._by_leaf):
                blocks.append(block)
            elif own:
                for k, term in enumerate(penalty._for_each_leaf(part)):
                    blocks.append(
                        block.part([k], jax.tree.structure(0))._with(term=term)
                    )
        for ball, own in sliced.values():
            blocks.append(whole.part(own, jax.tree.structure(own))._with(term=ball))
        taken = {k for block in blocks for k in block.indices}
        if (left := [k for k in whole.indices if k not in taken]) or not blocks:
            blocks.append(whole.part(left, jax.tree.structure(left)))
        dtype = working_dtype(params)
        return Regulariser(layout, [b.term._bind(b, dtype) for b in blocks], concave)

    def check(self, params: PyTree, *, has_smooth_ridge: bool = False) -> None:
        """Checks the options against the parameters that they apply to.

        If the optimiser ``has_smooth_ridge``, it adds ``l2`` to the loss itself.
        """
        _checks.check_floating(params)
        given = {k: spread(getattr(self, k), params, k) for k in (*NET, "spectral")}

        # It returns nothing, since JAX would keep a user's functions alive in a result.
        def check_blocks(x: PyTree) -> None:
            r = self.bind(x, self.weights(jnp.int32(0), x))
            penalties = {k: (p, own[0]) for p, own, _ in self.parts(x) for k in own}
            for block in (block for block in r.blocks if block.indices):
                term: Any = penalties.get(block.indices[0], [None])[0]
                own = {name: block.pick(values) for name, values in given.items()}
                if term is None or isinstance(term, Concave):
                    term = Joint() if self.radius is None else Ball(self.radius)
                else:
                    groups = [
                        s for s in block.layout.structures if isinstance(s, Groups)
                    ]
                    _check_beside(
                        term, own | {"groups": groups, "radius": [self.radius]}
                    )
                if not (has_smooth_ridge or isinstance(term, Joint)):
                    _check_even(own["l2"])
                bounds = own["lower"], own["upper"]
                boxes = (
                    list(map(_visible_box, *bounds)) if jax.tree.leaves(bounds) else []
                )
                term._check(block, block.pick(jax.tree.leaves(x)), boxes)
            for tie in r.layout.ties:
                if len({penalties[k][1] if k in penalties else None for k in tie}) > 1:
                    raise ValueError(
                        "`penalty` differs between arrays that `Units` ties. Give it "
                        "to the module that holds them all."
                    )

        jax.eval_shape(check_blocks, params)


def is_penalty(node: Any) -> bool:
    """Whether a node of a prefix is one penalty, which is a pytree itself."""
    return isinstance(node, Penalty)


def _sliced_key(ball: Ball) -> tuple[Any, ...]:
    """Equal constraints on slices form one block, whose searches share a loop."""
    is_number = isinstance(ball.bound, numbers.Real)
    return type(ball), ball.axis, ball.bound if is_number else (id(ball.bound),)


def _check_beside(term: Penalty, given: dict[str, list[Any]]) -> None:
    """Raises if the term does not combine with an option that its leaves have."""
    for name in ("l1", "radius", "lower", "upper", "groups", "spectral"):
        values = [value for value in given[name] if value is not None]
        # A traced `l1` is allowed, since `optax.inject_hyperparams` traces a default 0.
        if name == "l1":
            values = [w for w in values if callable(w) or np.any(_checks.concrete(w))]
        if name not in term._takes and (any(values) if name == "spectral" else values):
            raise ValueError(
                f"This `penalty` does not combine with `{name}`. {term._remedy}"
            )


def _check_even(ridges: list[Any]) -> None:
    known = [_checks.concrete(0 if l2 is None else l2) for l2 in ridges]
    if len({end for x in known if x is not None for end in (x.min(), x.max())}) > 1:
        raise ValueError(
            "Beside this `penalty`, `l2` must be one number for all of its leaves. Add "
            "the ridge to the loss, or use `proximal` or `minimize`."
        )


def _visible_box(lower: Any, upper: Any) -> Box:
    """Returns the bounds that are concrete, and refuses an empty box."""
    low, high = _checks.concrete(lower), _checks.concrete(upper)
    low = np.array(-np.inf) if low is None else low
    high = np.array(np.inf) if high is None else high
    if np.any(low > high):
        raise ValueError("`lower` is above `upper`. Swap them, or widen the box.")
    return low, high
