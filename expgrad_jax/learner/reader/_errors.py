"""Errors in a user's input."""

import contextlib
from collections.abc import Iterator
from pathlib import Path


class InputError(ValueError):
    """A fault in what the user supplied. A command shows it as one line."""


class BadLineError(InputError):
    """A line that cannot be read. The lines before it are sound."""

    def __init__(self, path: Path | str, line: int, cause: str) -> None:
        super().__init__(f"Line {line} of {path}: {cause}")


class DamageError(InputError):
    """A compressed file that cannot be read to its end."""


@contextlib.contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turns any failure to read ``path`` as ``what`` into an `InputError`."""
    if not path.exists():
        raise InputError(f"{path} does not exist; give the path of {what}.")
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Parsers share no exception type for damaged input.
        raise InputError(
            f"{path} is truncated, damaged or not {what} ({error})."
        ) from error
