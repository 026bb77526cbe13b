"""The state that ``follow=True`` once wrapped around another, for old pickles."""

from typing import Any, NamedTuple


class FollowState(NamedTuple):
    """``expected`` held the parameters after the last update."""

    count: Any  # type: ignore[assignment]
    inner_state: Any
    expected: Any
