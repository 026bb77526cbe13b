"""The base class that makes geometries, structures and penalties pytrees."""

import copy
import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np


class Value:
    """Registers each subclass as a pytree, so that its attributes can be traced.

    The attributes named in ``_static`` are not leaves, but part of the tree structure.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        # `register_dataclass` is not used, because it gives equal tree structures to
        # classes with the same number of fields. After a hash collision, `jit` would
        # then run the code of one class for another.
        def flatten(value: Value) -> tuple[Any, Any]:
            traced = {k: v for k, v in vars(value).items() if k not in cls._static}
            static = tuple(getattr(value, name) for name in cls._static)
            return tuple(traced.values()), (cls, tuple(traced), static)

        def unflatten(structure: Any, children: Any) -> Value:
            value = object.__new__(cls)
            vars(value).update(zip(structure[1], children, strict=True))
            vars(value).update(zip(cls._static, structure[2], strict=True))
            return value

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def _with(self, **changes: Any) -> Self:
        """Returns a copy with some attributes set, also of a frozen class."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


@dataclasses.dataclass(frozen=True)
class Arguments(Value):
    """A user's pytree, of which only the floats and the arrays may be traced."""

    _static: ClassVar[tuple[str, ...]] = ("fixed", "structure")
    traced: list[Any]
    fixed: tuple[Any, ...]
    structure: Any

    @classmethod
    def of(cls, tree: Any) -> Self:
        """Splits a tree into the leaves that can be traced and those that cannot."""
        leaves, structure = jax.tree.flatten(tree)
        numeric = float | np.floating | np.ndarray | jax.Array
        return cls(
            [leaf if isinstance(leaf, numeric) else None for leaf in leaves],
            tuple(None if isinstance(leaf, numeric) else leaf for leaf in leaves),
            structure,
        )

    def tree(self) -> Any:
        """Joins the tree again."""
        pairs = zip(self.traced, self.fixed, strict=True)
        return self.structure.unflatten([b if a is None else a for a, b in pairs])
