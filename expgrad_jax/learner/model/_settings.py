"""The options that a model is built with, and keeps."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

from expgrad_jax.learner.reader._errors import InputError

BITS = (4, 26)
LARGEST_BATCH = 2**16


@dataclasses.dataclass
class Settings:
    """The options of `expgrad_jax.linear.Classifier`, which describes them.

    Without ``standardise``, columns of numbers are centred but not scaled, and ``l1``
    is in the units of the raw columns and the raw label.
    """

    l1: float = 0.0
    bits: int = 20
    batch_size: int | str = "auto"
    categories: Sequence[str] = ()
    numbers: Sequence[str] = ()
    text: Sequence[str] = ()
    drop: Sequence[str] = ()
    cross: Sequence[Sequence[str]] = ()
    standardise: bool = True
    l2: float | str = "auto"

    def __post_init__(self) -> None:
        self.l1 = _penalty("l1", self.l1)
        if self.l2 != "auto":
            self.l2 = _penalty('l2 must be "auto", or it', self.l2)
        self.bits = whole_number("bits", self.bits, *BITS)
        if self.batch_size != "auto":
            option = 'batch_size must be "auto", or it'
            self.batch_size = whole_number(option, self.batch_size, 1, LARGEST_BATCH)
        # Lists of strings, so that the settings are equal after a trip through JSON.
        for field in ("categories", "numbers", "text", "drop"):
            given = getattr(self, field)
            names = [given] if isinstance(given, str) else [*map(str, given)]
            setattr(self, field, names)
        if any(isinstance(pair, str | int) or len(pair) != 2 for pair in self.cross):
            raise InputError(
                "cross must list pairs of columns, such as [('user', 'item')], "
                f"not {self.cross!r}."
            )
        self.cross = [[*map(str, pair)] for pair in self.cross]


def checked_passes(passes: Any) -> int | str:
    option = 'passes must be "auto", or it'
    return passes if passes == "auto" else whole_number(option, passes, 1, 10**6)


def _penalty(option: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= 1e30):
        raise InputError(f"{option} must be a number from 0 to 1e30, not {value!r}.")
    return float(value)


def whole_number(option: str, value: Any, least: int, most: int) -> int:
    if not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        raise InputError(
            f"{option} must be a whole number from {least} to {most:,}, not {value!r}."
        )
    return int(value)
