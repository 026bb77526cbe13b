"""Brings a stored optimiser state into today's layout."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax._trees import PyTree, like
from expgrad_jax.compat import _streams
from expgrad_jax.links._optimism import OptimismState
from expgrad_jax.links._prox import PinnedProxState, ProxState
from expgrad_jax.links._step_size import MeanRateState, StepSizeState
from expgrad_jax.optimizers._chain import ChainState
from expgrad_jax.optimizers._fista import FistaState
from expgrad_jax.optimizers.ada_exp._dense import AdaExpState
from expgrad_jax.optimizers.proximal._proximal import TrackingState
from expgrad_jax.optimizers.proximal._window import Window
from expgrad_jax.optimizers.sparsify._sparsify import SparsifyState

LINKS = (OptimismState, StepSizeState, MeanRateState, ProxState, PinnedProxState)
Path = tuple[str, ...]


def upgrade_state(saved: PyTree, fresh: PyTree) -> PyTree:
    """Returns a stored state in today's layout, so that its run can go on.

    The state of every optimiser of this package has changed its layout in some version.
    A state that is up to date comes back with the same values. A state of `ada_exp` or
    `lazy_ada_exp` from version 0.3 keeps its weights and zeros, and goes on learning
    under today's update rule.

    Args:
        saved: A state of any release: unpickled, or the plain containers that Orbax and
            ``flax.serialization`` give without a target.
        fresh: ``optimizer.init(params)``, for the optimiser that stored it. The result
            has its structure and shardings.

    Raises:
        ValueError: If the leaves of ``saved`` are not those of this optimiser.

    Examples:
        >>> optimizer, x = eg.exp_ftrl(optax.linear_schedule(1, 0, 100)), jnp.ones(2)
        >>> _, saved = optimizer.update(x, optimizer.init(x), x)
        >>> print(eg.upgrade_state(saved, optimizer.init(x))[0].count)
        1
    """
    leaves, rounds = _with_named_links(_by_path(saved), fresh), None
    for path, link in _nodes(fresh, LINKS).items():
        if (*path, "count") in leaves:
            count = np.asarray(leaves[*path, "count"])
            rounds = count if isinstance(link, OptimismState) else rounds
            if not {(*path, "mean_rate"), (*path, "initial_beta")} & leaves.keys():
                fields = _migrated(link, count, rounds)
                leaves |= {(*path, name): value for name, value in fields.items()}
    leaves = _with_new_streams(leaves, fresh)
    leaves = _with_joined_windows(leaves, fresh)
    return _arranged(_with_new_fields(leaves, fresh), fresh)


def _arranged(leaves: dict[Path, Any], target: PyTree, start: Path = ()) -> PyTree:
    """Puts leaves in the structure of ``target``, which stands at ``start``."""
    wanted = _by_path(target, start)
    if missing := sorted(wanted.keys() - leaves.keys()):
        raise _foreign(f"it lacks {_name(missing[0])}")
    if extra := sorted(leaves.keys() - wanted.keys()):
        raise _foreign(f"it also holds {_name(extra[0])}")
    return like(target, [_fitted(path, leaves[path], wanted[path]) for path in wanted])


def _nodes(tree: PyTree, kind: Any, start: Path = ()) -> dict[Path, Any]:
    """Returns the states of a kind, also those that stand inside another of them."""
    found: dict[Path, Any] = {}
    for path, node in _by_path(tree, start, kind).items():
        if isinstance(node, kind):
            inner = getattr(node, "inner_state", None)
            found |= _nodes(inner, kind, (*path, "inner_state")) | {path: node}
    return found


def _moved(leaves: dict[Path, Any], old: Path, new: Path) -> dict[Path, Any]:
    return {
        (*new, *path[len(old) :]) if path[: len(old)] == old else path: leaf
        for path, leaf in leaves.items()
    }


def _with_named_links(leaves: dict[Path, Any], fresh: PyTree) -> dict[Path, Any]:
    """Up to format 5, the links were numbered, and ``follow=True`` wrapped a state."""
    for start, node in _nodes(fresh, ChainState | FistaState).items():
        wrapper = (*start, "expected")
        leaves = {p: x for p, x in leaves.items() if p[: len(wrapper)] != wrapper}
        if any(p[: len(start) + 1] == (*start, "inner_state") for p in leaves):
            leaves.pop((*start, "count"), None)
            leaves = _moved(leaves, (*start, "inner_state"), start)
        if isinstance(node, ChainState):
            for number, name in enumerate(node._fields):
                leaves = _moved(leaves, (*start, str(number)), (*start, name))
    return leaves


def _with_joined_windows(leaves: dict[Path, Any], fresh: PyTree) -> dict[Path, Any]:
    """In format 5, the window of `proximal` had a pair of numbers for each leaf."""
    for start in _nodes(fresh, Window):
        sizes = (*start, "sizes")
        pairs: list[list[Any]] = []
        while (*sizes, str(len(pairs)), "1") in leaves:
            pairs.append([leaves.pop((*sizes, str(len(pairs)), k)) for k in "01"])
        if sizes in leaves:  # There was one number if no leaf was selected.
            pairs = [[leaves.pop(sizes)] * 2]
        for k, column in enumerate(zip(*pairs, strict=True)):
            joined = np.stack(column, -1) if len(column) > 1 else column[0]
            leaves[*sizes, str(k)] = joined
    return leaves


def _with_new_fields(leaves: dict[Path, Any], fresh: PyTree) -> dict[Path, Any]:
    """Adds zeros for checksums, directions, and leaves that `sparsify` skipped."""
    fields: dict[Path, Any] = {}
    for start, node in _nodes(fresh, TrackingState).items():
        fields[*start, "directions"] = node.directions
    for start, node in _nodes(fresh, ChainState | FistaState | AdaExpState).items():
        fields[*start, "checksum"] = node.checksum
    for start, node in _nodes(fresh, SparsifyState).items():
        fields |= _by_path(node.dual, (*start, "dual"))
        # It once kept duals of embeddings and of stacked biases too.
        for path in _nodes(node.dual, optax.MaskedNode, (*start, "dual")):
            leaves.pop(path, None)
    return {path: np.zeros(x.shape, x.dtype) for path, x in fields.items()} | leaves


def _with_new_streams(leaves: dict[Path, Any], fresh: PyTree) -> dict[Path, Any]:
    """Converts each state of `ada_exp` or `lazy_ada_exp` that format 3 stored."""
    for start, node in _nodes(fresh, _streams.State).items():
        if (*start, "totals", "recoil") in leaves:
            paths = [path for path in leaves if path[: len(start)] == start]
            own = {path: leaves.pop(path) for path in paths}
            former = _arranged(own, _streams.former_layout(node), start)
            leaves |= _by_path(_streams.converted(former, node), start)
    return leaves


def _migrated(link: Any, count: np.ndarray, rounds: Any) -> dict[str, np.ndarray]:
    """Returns the fields that an old ``count`` stood for. Format 1 kept no number.

    In format 2, a negative ``count`` held the bits of minus a float32. That was FTRL's
    mean learning rate in a `StepSizeState`, and ``beta`` in a `ProxState`.
    """
    has_number, fields = count < 0, {}
    number = -np.asarray(count, np.int32).view(np.float32)
    if has_number.any():
        if rounds is None:
            raise _foreign("its chain does not begin with `links.optimism`")
        fields["count"] = np.where(has_number, rounds, count)
    if isinstance(link, MeanRateState):
        mean_rate = np.where(has_number, number, 0).astype(link.mean_rate.dtype)
        fields |= {"mean_rate": mean_rate, "has_mean_rate": has_number}
    if isinstance(link, PinnedProxState):
        if isinstance(link.initial_beta, jax.ShapeDtypeStruct):
            raise ValueError("`fresh` must hold `beta`: call `init` on real arrays.")
        given = np.asarray(link.initial_beta)  # In float64 it has more digits.
        differs = has_number & (number != np.float32(given))
        fields["initial_beta"] = np.where(differs, number, given).astype(given.dtype)
    return fields


def _by_path(tree: PyTree, start: Path = (), kind: Any = ()) -> dict[Path, Any]:
    """Names leaves alike, whether they stand in tuples, lists, classes or dicts.

    The tree stands at ``start``, and a node of this ``kind`` counts as a leaf.
    """
    rows = jax.tree.leaves_with_path(tree, lambda node: isinstance(node, kind))
    return {
        (*start, *(jax.tree_util.keystr((key,), simple=True) for key in path)): leaf
        for path, leaf in rows
    }


def _fitted(path: Path, leaf: Any, fresh: Any) -> Any:
    if not hasattr(fresh, "dtype"):
        return leaf
    if not hasattr(leaf, "dtype"):
        leaf = np.asarray(leaf, fresh.dtype if isinstance(leaf, int | float) else None)
    if (leaf.shape, leaf.dtype) != (fresh.shape, fresh.dtype):
        raise _foreign(
            f"{_name(path)} is {leaf.dtype}{list(leaf.shape)}, and should be "
            f"{fresh.dtype}{list(fresh.shape)}"
        )
    sharding = getattr(fresh, "sharding", None)
    if isinstance(getattr(sharding, "mesh", None), jax.sharding.Mesh):
        return jax.device_put(leaf, sharding)
    return jnp.asarray(leaf)


def _name(path: Path) -> str:
    return "/".join(("state", *path))


def _foreign(cause: str) -> ValueError:
    return ValueError(
        f"`saved` is no state of this optimiser: {cause}. Pass the optimiser's state "
        "alone, and build `fresh` with the options and parameters of the run."
    )
