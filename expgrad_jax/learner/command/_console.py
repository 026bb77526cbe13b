"""Warnings, the progress bar, signals, and reading ahead in a second thread."""

import collections
import contextlib
import os
import queue
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click
from tqdm import tqdm

from expgrad_jax.learner.reader._source import are_files, size_of

T = TypeVar("T")
AHEAD = 12  # So many blocks may wait, which lets reading go on while XLA compiles.
BLOCK_BYTES = 2**24  # A larger block waits in the place of several.
NAMED = 10  # Of each kind of message, this many are shown.


class Messages:
    """Writes to standard error, and keeps a long file from flooding it."""

    def __init__(self) -> None:
        self.counts: collections.Counter[str] = collections.Counter()
        self.bar: tqdm | None = None

    def progress_bar(self, paths: Sequence[Path], passes: int = 1) -> tqdm:
        """Returns a bar over the bytes of files, which shows only on a long run."""
        is_known = are_files(paths)
        self.bar = tqdm(
            total=passes * sum(map(size_of, paths)) if is_known else None,
            bar_format=None if is_known else "{elapsed}{postfix}",
            unit="B",
            unit_scale=True,
            leave=False,
            delay=1,
        )
        return self.bar

    def say(self, text: str, topic: str = "", most: int = NAMED) -> None:
        """Shows a message, unless ``most`` on its topic have been shown."""
        self.counts[topic or text] += 1
        if self.counts[topic or text] <= (most if topic else 1):
            if self.bar is not None and self.bar.format_dict["elapsed"] > 1:
                self.bar.clear()
            click.echo(text, err=True)

    def pass_on(self, notes: list[str], doubts: dict[str, str]) -> None:
        """Shows the notes of a reader, and removes them from its list."""
        while notes:
            note = notes.pop(0)
            self.say(note, "remarks" if note.startswith("Left out line") else "")
        for column, doubt in doubts.items():
            self.say(f"Warning: {doubt}", f"notation of {column}", most=1)

    def sum_up(self) -> None:
        """Counts the remarks that were not named."""
        if (count := self.counts["remarks"]) > NAMED:
            self.say(f"Left out {count:,} remarks in all.")


class Dispensable:
    """A stream of messages. If they cannot be written, the work goes on."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        """Writes and flushes, so that no error is left for a later call."""
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError:
            silence(self._stream)
        return len(text)


def silence(stream: Any) -> None:
    """Sends a broken stream nowhere, since Python flushes it again at the exit."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


@contextlib.contextmanager
def deferred_signals() -> Iterator[threading.Event]:
    """Notes a request to stop, so that the current block can be finished first."""
    stop, before = threading.Event(), {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            before[number] = signal.signal(number, lambda *_: stop.set())
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def read_ahead(
    items: Iterator[T],
    stop: threading.Event | None = None,
    ahead: int = AHEAD,
    size: Callable[[T], int] = lambda _: 0,
) -> Iterator[Iterator[T]]:
    """Computes the next items in a thread, while the caller works on this one.

    Arrow, NumPy and XLA release Python's lock, so both run at once. The iterator ends
    early once ``stop`` is set, even while a pipe keeps the thread waiting. At most
    ``ahead`` items wait, and fewer if their ``size`` in bytes is large.
    """
    ready: queue.SimpleQueue[Any] = queue.SimpleQueue()
    is_wanted, is_closed = threading.Semaphore(ahead), threading.Event()

    def places(item: T) -> int:
        return min(size(item) // BLOCK_BYTES + 1, ahead)

    def produce() -> None:
        try:
            needed = 1
            while all(is_wanted.acquire() for _ in range(needed)):
                if is_closed.is_set():
                    return
                ready.put(item := next(items))
                needed = places(item)
        except BaseException as error:  # It is raised again in the caller's thread.
            ready.put(error)

    def consume() -> Iterator[T]:
        while not (stop and stop.is_set()):
            try:
                item = ready.get(timeout=0.1)
            except queue.Empty:
                continue
            if isinstance(item, StopIteration):
                return
            if isinstance(item, BaseException):
                raise item
            is_wanted.release(places(item))
            yield item

    thread = threading.Thread(target=produce, daemon=True)
    thread.start()
    try:
        yield consume()
    finally:
        is_closed.set()
        is_wanted.release(ahead)
        thread.join(timeout=3)
