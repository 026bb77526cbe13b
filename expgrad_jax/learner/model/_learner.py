"""The way from rows to a model, for both the command and the estimators."""

import contextlib
import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.model._notices import Notice, verdict
from expgrad_jax.learner.model._sample import stacked
from expgrad_jax.learner.model._schema import Examples, Schema
from expgrad_jax.learner.model._settings import Settings
from expgrad_jax.learner.model._target import Target
from expgrad_jax.learner.reader._blocks import Block, joined
from expgrad_jax.learner.reader._kinds import Survey

# With passes="auto" there are enough passes for so many examples, within a limit.
ENOUGH_EXAMPLES, MOST_PASSES = 200_000, 50
MOST_UPDATES = 2**28  # Of single weights. Thousands of classes would take minutes.
# The rule takes its units from its first step. If later rows outweigh the first by
# more than this factor, the unit of the example weights grows with them.
HEAVIEST = 100
YOUNG = 1000  # With fewer examples, a stream's model need not beat a constant yet.
# A caller can stop after each piece of a pass, which has at most this size.
PIECE_ROWS, PIECE_ENTRIES = 2**14, 2**21


class Prepared(NamedTuple):
    """A block that is ready to be learnt.

    Attributes:
        labels: Numbers or the indices of classes. A row with no label has NaN.
        weights: How much each row counts. A row that cannot be learnt has 0.
        faults: For each row, why it is bad, or ``None``.
        schema: The model's schema once it has learnt the block.
        target: Its target then.
    """

    examples: Examples
    labels: np.ndarray
    weights: np.ndarray
    faults: np.ndarray
    schema: Schema
    target: Target


def first_rows(blocks: Sequence[Block], shuffle: bool) -> Block:
    """Returns the rows that decide how columns are read and scaled.

    With ``shuffle`` they are drawn from all blocks that have the first one's columns.
    """
    if not shuffle:
        return blocks[0]
    schema, alike = blocks[0].table.schema, []
    for block in blocks:
        with contextlib.suppress(KeyError):
            table = block.table.select(schema.names)
            if table.schema == schema:
                alike.append(Block(table, block.lines, block.faults))
    whole = joined(alike)
    return whole[_order(len(whole), 0)[: max(map(len, alike))]]


def new_model(
    first: Block,
    settings: Settings,
    survey: Survey,
    target: Target,
    is_sparse: bool,
    reserved: Collection[str] = (),
) -> tuple[Model, list[Notice]]:
    """Returns a model that has learnt nothing, and the columns that it leaves out."""
    if is_sparse:
        return Model(settings, Schema.of_sparse_rows(settings), target), []
    schema, identifiers = Schema.of(first, settings, survey, reserved)
    notices = [Notice("identifier", name) for name in identifiers]
    return Model(settings, schema, target), notices


class Learner:
    """Teaches a copy of a model, so that a failure leaves the original as it was.

    `prepare` changes no model, and may run ahead of `learn` in another thread.

    Args:
        model: The model to go on from.
        shuffle: Whether each pass takes the rows in a random order.

    Attributes:
        model: The copy. Between the pieces of `learn` it is whole, and can be saved.
    """

    def __init__(self, model: Model, shuffle: bool) -> None:
        self.model, self.shuffle = model.copy(), shuffle
        self._schema, self._target = model.schema, model.target
        self._seen = model.seen

    def prepare(
        self,
        block: Block,
        labels: pa.Array | np.ndarray,
        weights: np.ndarray,
        survey: Survey,
    ) -> Prepared:
        """Reads a block, whose labels are a file's cells or a program's values."""
        settings, target = self.model.settings, self._target.copy()
        noted = len(survey.notes)
        schema = self._schema.settled(block, settings, survey).numbered(block)
        examples = schema.examples(block, settings.bits)
        is_weight = np.isfinite(weights) & (weights >= 0)
        is_unreadable = examples.faults.astype(bool)
        if isinstance(labels, np.ndarray):
            numbers, faults = target.read_values(labels)
        else:
            numbers, faults = target.read(labels, is_weight & ~is_unreadable)
        is_labelled = ~np.isnan(numbers) | faults.astype(bool)
        faults[is_labelled & ~is_weight] = "its weight must be a number, 0 or above."
        # The cells of a row with no label do not matter.
        matters = is_unreadable & (is_labelled | block.faults.astype(bool))
        faults[matters] = examples.faults[matters]
        is_bad, is_new = faults.astype(bool), schema.columns != self._schema.columns
        if is_new and np.any(is_bad & ~block.faults.astype(bool)):
            del survey.notes[noted:]  # A bad line must decide no column, so try again.
            marked = Block(block.table, block.lines, faults)
            return self.prepare(marked, labels, weights, survey)
        weights = np.where(is_labelled & ~is_bad, weights, 0)
        weights = weights * target.weights_of(numbers)
        self._schema, self._target = schema, target
        return Prepared(examples, numbers, weights, faults, schema, target)

    def plan(self, passes: int | str, parts: Sequence[Prepared]) -> int:
        """Returns the number of passes over all the rows, which are ``parts``."""
        if isinstance(passes, int):
            return passes
        count = sum(np.count_nonzero(part.weights) for part in parts)
        classes = len(self._target.classes or ())
        entries = sum(len(part.examples.features.codes) for part in parts)
        updates = (count + entries) * (classes if classes > 2 else 1)
        affordable = max(math.ceil(MOST_UPDATES / max(updates, 1)), 2)
        return min(math.ceil(ENOUGH_EXAMPLES / max(count, 1)), MOST_PASSES, affordable)

    def learn(
        self,
        parts: Sequence[Prepared],
        passes: int = 1,
        only: int | None = None,
        done: int = 0,
    ) -> Iterator[int]:
        """Learns blocks together, and yields the examples done after each piece.

        Args:
            parts: The blocks.
            passes: The number of passes over the data.
            only: The one pass to make, counted from 0, if the data has other blocks
                too. By default all passes are made.
            done: The examples to skip, since an interrupted call has learnt them.
        """
        model = self.model
        model.schema, model.target = parts[-1].schema, parts[-1].target
        if not any(part.weights.any() for part in parts):
            return
        if not model.seen and model.settings.l2 == "auto":
            model.has_l2 = passes > 1 and not model.settings.l1
        is_new = not only and not done
        examples = stacked([model.encode(*part[:3], is_new) for part in parts])
        mean = float(examples.weights.mean())
        grown = max(model.usual_weight, mean / HEAVIEST)
        model.usual_weight = grown if model.seen else mean
        count, seed, position = len(examples.labels), model.seen - done, 0
        fitting = PIECE_ENTRIES * count // max(examples.matrix.nnz, 1)
        length = min(max(fitting // 256, 1) * 256, PIECE_ROWS)
        for index in range(passes) if only is None else [only]:
            order = _order(count, seed + position) if self.shuffle else np.arange(count)
            for rows in np.split(order, range(length, count, length)):
                position += len(rows)
                if position > done:
                    model.learn(examples.take(rows), self._l2(index, passes), not index)
                    yield position

    def finish(self) -> tuple[Model, list[Notice]]:
        """Returns the model and what is wrong with it, or refuses a ruined one."""
        self.model.coefficients()
        return self.model, verdict(self.model)

    def pause(self) -> tuple[Model, list[Notice]]:
        """Like `finish`, when more rows may follow.

        The check reads all weights, so it is made only as often as the rows seen grow
        by a fifth.
        """
        before, now = (int(4 * math.log2(n + 1)) for n in (self._seen, self.model.seen))
        notices = self.finish()[1] if now > before else []
        if self.model.seen < YOUNG:
            notices = [notice for notice in notices if notice.kind != "useless"]
        return self.model, notices

    def _l2(self, index: int, passes: int) -> float:
        """The default is scikit-learn's ridge, which needs the number of rows.

        The first pass counts them. The later passes make up for its share.
        """
        model = self.model
        if not isinstance(model.settings.l2, str):
            return model.settings.l2
        if not index:
            return 0.0
        return model.default_ridge() * passes / (passes - 1)


def _order(count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(count)
