"""The state that ``follow=True`` once wrapped around an optimiser's own."""

from typing import Any, NamedTuple


class FollowState(NamedTuple):
    """``expected`` held the parameters after the last update."""

    count: Any  # type: ignore[assignment]
    inner_state: Any
    expected: Any
