"""Finds the columns of 0 and 1 that together spell one category."""

import collections
import math
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from expgrad_jax.explain.tables._frames import Frame

SEPARATOR = re.compile(r"[_=:.\[ -]")
EVIDENCE = 3  # Independent columns pass for a group about once in e³ tables.


class OneHot(NamedTuple):
    """At most one of the columns is set. ``name`` is what their names start with."""

    name: str | None
    members: list[Hashable]
    may_be_unset: bool


def find_groups(data: Frame) -> list[OneHot]:
    """Goes by the starts of the names, and then by neighbours."""
    flags = {name: x for name in data.names if (x := _flags(data, name)) is not None}
    groups: list[OneHot] = []

    def add(name: str | None, members: list[Hashable]) -> None:
        covered = sum(np.count_nonzero(flags.pop(member)) for member in members)
        groups.append(OneHot(name, members, bool(covered < len(data))))

    for start, names in _by_start(list(flags)).items():
        members = [name for name in names if name in flags]
        if len(members) > 1 and _exclusive_run(members, flags) == members:
            add(start, members)
    needed = EVIDENCE + math.log(len(flags) or 1)
    # Whole groups go first, so that no neighbour takes a rare column of theirs.
    for whole in (True, False):
        for place, name in enumerate(data.names):
            if name not in flags:
                continue
            members = _exclusive_run(data.names[place:], flags)
            counts = np.array([np.count_nonzero(flags[member]) for member in members])
            overlaps = (counts.sum() ** 2 - (counts**2).sum()) / (2 * len(data))
            is_whole = counts.sum() == len(data) and overlaps >= EVIDENCE - 1
            if is_whole if whole else overlaps >= needed:
                add(None, members)
    return groups


def _flags(data: Frame, name: Hashable) -> np.ndarray | None:
    values = data.present(name)
    if len(values) < len(data) or values.dtype.kind not in "biufO":
        return None
    if values.dtype == object and not all(np.isscalar(value) for value in values):
        return None
    return values == 1 if np.all((values == 0) | (values == 1)) else None


def _by_start(names: list[Hashable]) -> dict[str, list[Hashable]]:
    """Lists the names under each of their starts, the shortest start first."""
    starts = collections.defaultdict(list)
    for name in names:
        for match in SEPARATOR.finditer(name if isinstance(name, str) else "", 1):
            starts[match.string[: match.start()]].append(name)
    return dict(sorted(starts.items(), key=lambda item: len(item[0])))


def _exclusive_run(
    names: list[Hashable], flags: dict[Hashable, np.ndarray]
) -> list[Hashable]:
    """Returns the first names, for as long as no row has two of them set."""
    taken = np.zeros_like(flags[names[0]])
    for count, name in enumerate(names):
        if name not in flags or np.any(taken & flags[name]):
            return names[:count]
        taken |= flags[name]
    return names
