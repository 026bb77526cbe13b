"""Finds the groups of 0/1 columns that encode one categorical variable."""

import collections
import math
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from expgrad_jax.explain.tables._frames import Frame

SEPARATOR = re.compile(r"[_=:.\[ -]")
# Independent columns are mistaken for a group in about one of e³ tables.
MIN_EXPECTED_OVERLAPS = 3


class OneHot(NamedTuple):
    """A group of columns of which at most one is set in each row."""

    name: str | None  # The common prefix of the columns' names, if they have one.
    members: list[Hashable]
    may_be_unset: bool  # Whether some row sets none, as after dropping a category.


def find_groups(data: Frame) -> list[OneHot]:
    """Finds groups by a common prefix of their names, and then by adjacency."""
    flags = {
        name: x for name in data.names if (x := _as_booleans(data, name)) is not None
    }
    groups: list[OneHot] = []

    def add(name: str | None, members: list[Hashable]) -> None:
        covered = sum(np.count_nonzero(flags.pop(member)) for member in members)
        groups.append(OneHot(name, members, bool(covered < len(data))))

    for prefix, names in _by_prefix(list(flags)).items():
        members = [name for name in names if name in flags]
        if len(members) > 1 and _exclusive_run(members, flags) == members:
            add(prefix, members)
    needed_if_incomplete = MIN_EXPECTED_OVERLAPS + math.log(len(flags) or 1)
    # Complete groups, which have a column set in every row, are found first. Otherwise
    # a neighbouring group could absorb one of their rare columns.
    for complete_only in (True, False):
        needed = MIN_EXPECTED_OVERLAPS - 1 if complete_only else needed_if_incomplete
        for position, name in enumerate(data.names):
            if name not in flags:
                continue
            members = _exclusive_run(data.names[position:], flags)
            counts = np.array([np.count_nonzero(flags[member]) for member in members])
            # How many rows would have two columns set if the columns were independent.
            overlaps = (counts.sum() ** 2 - (counts**2).sum()) / (2 * len(data))
            if (counts.sum() == len(data) or not complete_only) and overlaps >= needed:
                add(None, members)
    return groups


def _as_booleans(data: Frame, name: Hashable) -> np.ndarray | None:
    """Returns a column as booleans, or ``None`` unless it holds only 0 and 1."""
    values = data.present(name)
    if len(values) < len(data) or values.dtype.kind not in "biufO":
        return None
    if values.dtype == object and not all(np.isscalar(value) for value in values):
        return None
    return values == 1 if np.all((values == 0) | (values == 1)) else None


def _by_prefix(names: list[Hashable]) -> dict[str, list[Hashable]]:
    """Groups the names by each of their prefixes, with the shortest prefix first."""
    prefixes = collections.defaultdict(list)
    for name in names:
        for match in SEPARATOR.finditer(name if isinstance(name, str) else "", 1):
            prefixes[match.string[: match.start()]].append(name)
    return dict(sorted(prefixes.items(), key=lambda item: len(item[0])))


def _exclusive_run(
    names: list[Hashable], flags: dict[Hashable, np.ndarray]
) -> list[Hashable]:
    """Returns the leading columns of which no row has more than one set."""
    taken = np.zeros_like(flags[names[0]])
    for count, name in enumerate(names):
        if name not in flags or np.any(taken & flags[name]):
            return names[:count]
        taken |= flags[name]
    return names
