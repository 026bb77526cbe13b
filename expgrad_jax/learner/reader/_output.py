"""The one way in which a file is written: checked, locked, and whole or not at all."""

import contextlib
import errno
import itertools
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self

import filelock

from expgrad_jax.learner.reader._errors import InputError

PATIENCE_SECONDS = 2  # Another program's brief hold on a file ends in this time.


class Content(NamedTuple):
    """A kind of output, such as "a model". A file that holds one may be replaced."""

    name: str
    is_in: Callable[[Path], bool]


class Output:
    """A destination, which is checked and locked from ``with`` to its end.

    A symbolic link is followed, and a file keeps its permissions.

    Args:
        path: The file to write.
        content: What the file may hold already. By default it may hold anything.
        remedy: What the user can do if the destination is refused.
    """

    def __init__(
        self,
        path: Path,
        content: Content | None = None,
        remedy: str = "Choose another path.",
    ) -> None:
        self.path, self._content, self._remedy = path, content, remedy
        self.spared: Path | None = None
        self._target = Path(os.path.realpath(path))
        folder, name = self._target.parent, self._target.name
        # The temporary file keeps the suffix, from which Matplotlib takes its format.
        self._partial = folder / f".partial.{name}"
        self._lock = filelock.FileLock(folder / f".lock.{name}")

    def __enter__(self) -> Self:
        with self._reporting(), contextlib.ExitStack() as stack:
            self._check()
            self._target.parent.mkdir(parents=True, exist_ok=True)
            try:
                self._lock.acquire(PATIENCE_SECONDS)
            except filelock.Timeout as error:
                raise InputError(
                    f"{self.path} is being written by another run. {self._remedy}"
                ) from error
            stack.push(self)  # Unlocks if the next line fails.
            self._partial.unlink(missing_ok=True)  # A killed run may have left it.
            stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):  # Windows deletes no open file.
            os.unlink(self._lock.lock_file)
        self._lock.release()

    @contextlib.contextmanager
    def replacing(self, spares_old: bool = False) -> Iterator[Path]:
        """Yields a temporary path that takes the place of the file on success.

        With ``spares_old``, the old file first gets a free name, which `spared` holds.
        """
        with self._reporting():
            try:
                # The content of a private file is never visible to others.
                self._partial.touch(0o600 if self._target.exists() else 0o666)
                yield self._partial
                with self._partial.open("rb+") as file:
                    os.fsync(file.fileno())
                self._check()  # Hours may have passed since the first check.
                if self._target.exists():
                    _copy_permissions(self._target, self._partial)
            except BaseException:
                self._partial.unlink(missing_ok=True)
                raise
        try:
            if spares_old:
                self.spared = self._target.rename(_unused_beside(self._target))
            os.replace(self._partial, self._target)
        except OSError as error:  # Windows refuses while any program has the file open.
            kept = self._partial
            with contextlib.suppress(OSError):
                kept = kept.rename(_unused_beside(self._target))
            raise OSError(
                f"{self.path} cannot be replaced: {error.strerror}. The new file is "
                f"{kept}; rename it."
            ) from error

    def remove(self) -> None:
        """Deletes the file, if there is one."""
        with self._reporting():
            self._check()
            self._target.unlink(missing_ok=True)

    def _check(self) -> None:
        if not self.path.exists():
            return
        content = self._content
        if not self.path.is_file():
            problem = "is a folder" if self.path.is_dir() else "is not a regular file"
        elif not os.access(self.path, os.W_OK):
            problem = "is read-only"
        elif content and self.path.stat().st_size and not content.is_in(self.path):
            problem = f"is not {content.name}, so it is not replaced"
        else:
            return
        raise InputError(f"{self.path} {problem}. {self._remedy}")

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno is None:  # Another output has already named itself.
                raise
            cause = error.strerror
            if error.errno in (errno.EEXIST, errno.ENOTDIR):
                cause = "a part of its path is a file, and not a folder"
            raise type(error)(f"{self.path} cannot be written: {cause}.") from error


@contextlib.contextmanager
def replacing(path: Path, content: Content | None = None) -> Iterator[Path]:
    """Does all that `Output` does, for a file that is written at once."""
    with Output(path, content) as output, output.replacing() as partial:
        yield partial


def write_all(stream: BinaryIO, data: bytes) -> None:
    """Writes and flushes. An unbuffered stream may take only a part at a time."""
    rest = memoryview(data)
    while rest:
        rest = rest[stream.write(rest) :]
    stream.flush()


def _unused_beside(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}.{k}") for k in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _copy_permissions(old: Path, new: Path) -> None:
    """Lets nobody read the new file who could not read the old one."""
    status = old.stat()
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # The folder may have given it a list.
            os.removexattr(new, "system.posix_acl_access")
    if sys.platform != "win32":
        for owner in (status.st_uid, -1):  # Only root may give a file away.
            with contextlib.suppress(OSError):
                os.chown(new, owner, status.st_gid)
    with contextlib.suppress(PermissionError):  # Some file systems have no modes.
        shutil.copystat(old, new)  # It copies access control lists too.
        os.utime(new)
        if new.stat().st_gid != status.st_gid:
            new.chmod(status.st_mode & 0o707)
