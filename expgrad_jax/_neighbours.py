"""Refuses the chains in which another of Optax's links would spoil our result.

Optax tells a link nothing of its neighbours, and a compiled step cannot raise. So they
are read from the calls that lead to ``update``, while it is traced. Links that Optax
does not ship pass unchecked.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks

PASSED_THROUGH = ("optax", "jax", "expgrad_jax", "contextlib")
# Besides every `scale_by_*`, these give each gradient a factor of its own.
PRECONDITIONERS = (
    "adaptive_grad_clip",
    "centralize",
    "normalize",
    "normalize_by_update_norm",
)
# Besides a negative scale, these turn a gradient into an update.
DESCENTS = (
    *("dadapt_adamw", "mechanize", "momo", "momo_adam", "prodigy", "sam"),
    *("scale_by_cocob", "schedule_free"),
)
RESCALINGS = frozenset({"reduce_on_plateau", "scale_by_schedule", "trace"})
REMEDIES = {
    "precede": "which must see the plain gradient. Leave it out. For momentum use "
    "`accelerate=True`, for a schedule `learning_rate`, for decay `l2`, and to freeze "
    "leaves `optax.selective_transform`. For sparse weights with another optimiser, "
    "use `eg.sparsify`.",
    "follow": "whose updates lead to an exact point. Ours belongs last. Give a "
    "schedule or a plateau's scale to its `learning_rate`, use `l2` and `lower` for "
    "decay and bounds, and to average, apply `ema` to the parameters.",
    "wrap": "since it moves the parameters elsewhere. Leave it out.",
}


class Refusals(NamedTuple):
    """The names and the kinds of the links that may not take each place."""

    precede: frozenset[str] = frozenset()
    follow: frozenset[str] = frozenset()
    wrap: frozenset[str] = frozenset()

    def __or__(self, other: "Refusals") -> "Refusals":
        return Refusals(*(a | b for a, b in zip(self, other, strict=True)))


ALWAYS = Refusals(
    precede=frozenset({"descent", "keep_params_nonnegative"}),
    follow=frozenset({"descent", "overshoot", "preconditioner", "add_decayed_weights"}),
    wrap=frozenset({"mechanize"}),
)
# A penalty is weighed against the gradient, and shrinks a leaf that has none.
PENALISED = Refusals(precede=RESCALINGS | {"preconditioner"})
ALL_PENALISED = Refusals(precede=frozenset({"set_to_zero"}))
ADAPTIVE = Refusals(follow=frozenset({"apply_every"}))
# Growing weights make any lag unstable.
ACCELERATED = Refusals(
    precede=frozenset({"apply_every", "ema"}),
    follow=RESCALINGS | {"apply_every", "ema", "keep_params_nonnegative"},
    wrap=frozenset({"sam", "schedule_free"}),
)
# The gradient must be that of `value_fn`.
LINE_SEARCH = Refusals(
    precede=frozenset({"add_decayed_weights", "apply_every"}),
    follow=frozenset({"keep_params_nonnegative"}),
)
EXACT_ZEROS = Refusals(
    follow=ALWAYS.follow | RESCALINGS | {"add_noise", "apply_every", "ema", "rescaling"}
)


class _Link(NamedTuple):
    name: str
    options: dict[str, Any]

    def kinds(self) -> set[str]:
        """Returns its name, and the kinds of link that it is among."""
        name, factor = self.name, self._factor()
        by_own_factor = name.startswith("scale_by_") and name not in RESCALINGS
        kinds = {
            "preconditioner": by_own_factor or name in PRECONDITIONERS,
            "descent": name in DESCENTS or factor < 0,
            "overshoot": factor >= 2,
            "rescaling": factor != 1,
        }
        return {name, *(kind for kind, holds in kinds.items() if holds)}

    def _factor(self) -> float:
        """What it visibly multiplies by."""
        size = self.options.get("step_size") if self.name == "scale" else None
        if self.name == "scale_by_schedule":
            with jax.ensure_compile_time_eval():
                size = self.options["step_size_fn"](jnp.int32(1))
        visible = _checks.concrete(size)
        return 1.0 if visible is None else float(visible.min())


def check_neighbours(refusals: Refusals) -> None:
    """Raises if the chain that is calling cannot give the right result."""
    whole_tree = True
    for frame in _callers():
        name, scope = frame.f_code.co_qualname.partition(".")[0], frame.f_locals
        whole_tree &= name not in ("masked", "partition")
        neighbours = {"wrap": [_Link(name, {})] if name in refusals.wrap else []}
        links, own = _links(name, scope), scope.get("fn") or scope.get("tx")
        if (own := getattr(own, "update", own)) in links:
            neighbours["precede"] = [*_flatten(links[: links.index(own)], whole_tree)]
            neighbours["follow"] = [
                *_flatten(links[links.index(own) + 1 :], whole_tree)
            ]
        for place, others in neighbours.items():
            for link in others:
                if link.kinds() & getattr(refusals, place):
                    raise ValueError(
                        f"`{link.name}` cannot {place} this expgrad_jax optimiser, "
                        + REMEDIES[place]
                    )


def _callers() -> Iterator[FrameType]:
    """Yields Optax's frames, up to the user's own code."""
    frame = inspect.currentframe()
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in PASSED_THROUGH:
            return
        if package == "optax":
            yield frame
        frame = frame.f_back


def _links(name: str, scope: dict[str, Any]) -> list[Callable[..., Any]]:
    """Returns the ``update`` functions of a chain, and none for anything else."""
    if name == "named_chain":
        return [link.update for _, link in scope.get("transforms", ())]
    return list(scope.get("update_fns", ())) if name == "chain" else []


def _flatten(functions: list[Callable[..., Any]], whole_tree: bool) -> Iterator[_Link]:
    """Opens nested links. Masked ones matter only if ours has the ``whole_tree``."""
    for link in map(_identify, functions):
        name, options = link
        inner = _links(name, options)
        if name == "with_extra_args_support":
            inner = [options["tx"].update]
        elif name == "masked" and whole_tree:
            flags = jax.tree.leaves(options.get("mask"))
            acts = any(
                callable(flag) or np.any(_checks.concrete(flag)) for flag in flags
            )
            inner = [options["inner"].update] if acts else []
        elif name == "partition" and whole_tree:
            inner = [group.update for group in options["transforms"].values()]
        yield from _flatten(inner, whole_tree) if inner else [link]


def _identify(function: Any) -> _Link:
    if not inspect.isfunction(function) or not function.__module__.startswith("optax."):
        return _Link("", {})
    options = {}
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    for key, cell in cells:
        with contextlib.suppress(ValueError):  # The variable is unset.
            options[key] = cell.cell_contents
    return _Link(function.__qualname__.partition(".")[0], options)
