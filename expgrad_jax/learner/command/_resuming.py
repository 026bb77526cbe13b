"""Remembers how far a run has come, so that the same command can go on from there."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from expgrad_jax.learner.command._checksum import Checksum
from expgrad_jax.learner.command._job import Job
from expgrad_jax.learner.model import _old_models, _storage
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.reader._errors import InputError


@dataclasses.dataclass
class Place:
    """How far a run has come. It is stored with the model.

    Attributes:
        options: The options on which the model depends.
        turn: The file that is being read, counted over all passes.
        rows: The rows of that file that have been read. A mixture begins after them.
        line: The line of the last of those rows.
        files: For each file so far, the `Checksum.record` of the rows that were read.
        skipped: The rows that were bad, or had no label.
        status: "running", "finished", or "failed" after a bad line.
        passes: The number of passes, once "auto" has been decided.
        shuffle: Whether the run shuffles.
        done: While all rows are held for several passes, the examples learnt so far.
            While they are mixed, the rows of this pass that have been read.
        is_mixed: Whether the rows come through a `Mixer`.
        replaces: Whether the run went on from the model in ``--out``.
    """

    options: dict[str, Any]
    turn: int = 0
    rows: int = 0
    line: int = 0
    files: list[list[int]] = dataclasses.field(default_factory=list)
    skipped: int = 0
    status: str = "running"
    passes: int = 1
    shuffle: bool = False
    done: int = 0
    is_mixed: bool = False
    replaces: bool = False

    def records(self, count: int) -> list[list[int]]:
        """Returns ``files`` for so many files. One that is missing had no rows."""
        return self.files[:count] + [Checksum().record()] * (count - len(self.files))


def resume(
    job: Job, options: dict[str, Any], paths: Sequence[Path], say: Callable[[str], None]
) -> tuple[Model, Place] | None:
    """Returns the first of some saved runs from which this run can go on."""
    paths = [path for path in paths if path.is_file() and path.stat().st_size]
    for path in paths:
        try:
            model = _storage.load(path)
        except InputError as error:
            raise InputError(f"{error} Choose another --out, or delete it.") from error
        place = _place_of(model, job, options)
        changed = [name for name in options if options[name] != place.options.get(name)]
        is_start = job.start is not None and path.samefile(job.start)
        # With --from and --out alike, the model that a run began with is gone.
        if is_start and place.options.get("from"):
            changed = [name for name in changed if name != "from"]
        if not changed and _has_read_the_start(job, model, place):
            last = f"example {place.done:,}" if place.done else f"line {place.line:,}"
            say(f"Going on after {last}, from {path}.")
            if path == job.out:
                place.replaces, place.options["from"] = True, options["from"]
            return model, place
        what = f"another --{changed[0].replace('_', '-')}" if changed else "other rows"
        if place.status == "running" and not is_start:
            raise InputError(
                f"{path} holds an unfinished run with {what}; choose another --out, "
                "or delete the file."
            )
        if path == paths[-1] and not is_start and job.can_reread():
            say(f"Starting anew, since {path} is of {what}.")
    return None


def holds_other_rows(job: Job, place: Place) -> bool:
    """Whether the model in ``out`` is of another table than a finished run."""
    if place.replaces or not job.out.is_file() or not job.out.stat().st_size:
        return False
    old = (model := _storage.load(job.out)).run
    if place.options["from"] == [model.seen, model.scores.loss]:
        return False
    options = old.get("options", {})
    is_alike = all(options.get(k) == place.options[k] for k in ("label", "from"))
    return not is_alike or old.get("files") != place.files


def _place_of(model: Model, job: Job, options: dict[str, Any]) -> Place:
    if not model.run:
        return Place({}, status="finished")
    if "old" not in model.run:
        place = Place(**model.run)
        if "passes" not in model.run:  # Release 0.4 made it. It goes on as it began.
            place.passes = place.options["passes"]
            place.options |= {"l2": "auto", "shuffle": job.shuffle}
            if place.passes == 1 and job.passes == "auto":
                place.options["passes"] = "auto"
        return place
    old = model.run["old"]
    place = Place(
        options | model.run["options"], line=old["line"], skipped=old["skipped"]
    )
    place.status = "finished" if old["is_finished"] else "running"
    if not job.can_reread():
        return place
    with job.open(job.files[0], None) as source:
        rows = _old_models.rows_learnt(old, source.blocks())
    if rows:
        checksum, _ = _first_rows(job, job.files[0], model, rows)
        place.rows, place.files = rows, [checksum.record()]
    return place


def _has_read_the_start(job: Job, model: Model, place: Place) -> bool:
    """Whether the files begin with the rows that were read. The last may have grown."""
    if not job.can_reread() or not 0 < len(place.files) <= len(job.files):
        return False
    is_repeating = place.done or place.turn >= len(place.files)
    if is_repeating and len(place.files) != len(job.files):
        return False
    for index, (path, known) in enumerate(zip(job.files, place.files, strict=False)):
        checksum, has_more = _first_rows(job, path, model, known[0])
        if has_more and (is_repeating or index != place.turn):
            return False
        if not checksum.agrees(known, has_more):
            return False
    return True


def _first_rows(job: Job, path: Path, model: Model, rows: int) -> tuple[Checksum, bool]:
    """Returns the checksum of a file's first rows, and whether more rows follow."""
    checksum = Checksum()
    with job.open(path, model if job.start else None) as source:
        for block in source.blocks():
            wanted = rows - checksum.rows
            checksum.add(block[:wanted])
            if len(block) > wanted:
                return checksum, True
    return checksum, False
