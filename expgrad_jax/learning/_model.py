"""A hashed linear model: what it has learnt, and how it learns more."""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from expgrad_jax.files._errors import InputError
from expgrad_jax.learning import _steps
from expgrad_jax.learning._schema import Examples, Schema
from expgrad_jax.learning._scores import Scores
from expgrad_jax.learning._settings import Settings
from expgrad_jax.learning._target import Target
from expgrad_jax.learning._vocabulary import Vocabulary

FIRST_WEIGHTS = 2**20  # The table starts this large, since growing it compiles again.
MOST_WEIGHTS = 2**28
LEAST_TREND = 0.25  # The rank correlation of a label with its row's position.
FAR = 30  # So many standard deviations from the mean suggest another unit.
FIRST_VALUES = 3  # The limit on the standardised values of the very first row.


class Model:
    """All that is needed to predict, and to go on learning.

    Attributes:
        seen: The examples learnt, over all passes.
        scores: The loss of the examples that were new, before they were learnt.
        shapes: The shape of each parameter, with room for more rows and classes.
        state: The learner's state, or ``None`` until it is needed.
        stored: The leaves of the state by name, while ``state`` is ``None``.
        weights: The result of `coefficients`, or ``None`` if it is out of date.
        run: What the command needs in order to resume.
    """

    def __init__(self, settings: Settings, schema: Schema, target: Target) -> None:
        self.settings, self.schema, self.target = settings, schema, target
        self.vocabulary = Vocabulary(settings.bits)
        self.seen, self.scores = 0, Scores(logistic=target.classes is not None)
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.state: Any = None
        self.stored: dict[str, np.ndarray] = {}
        self.weights: np.ndarray | None = None
        self.run: dict[str, Any] = {}

    def learn(
        self,
        examples: Examples,
        labels: np.ndarray,
        weights: np.ndarray,
        is_new: bool = True,
    ) -> None:
        """Learns the rows whose weight is above 0. Only new rows count in the loss."""
        features, target = examples.features, self.target
        rows = np.flatnonzero(weights > 0)
        if not len(rows):
            return
        if is_new:
            self.scores.note_order(labels[rows])
        if (order := mixing_order(labels[rows], self.scores.logistic)) is not None:
            rows = rows[order]
        if not np.array_equal(rows, np.arange(len(labels))):
            features, labels, weights = features.take(rows), labels[rows], weights[rows]
        if not self.seen:
            target.usual_weight = float(weights[:1000].mean())
        ids = self.vocabulary.add(features, examples.slots)
        self.make_room()
        values = features.values
        if not self.seen and self.settings.standardise and not self.schema.is_sparse:
            # The learner limits an outlier by the gradients before it. Here are none.
            first, rest = np.split(values, features.counts[:1])
            values = np.append(first.clip(-FIRST_VALUES, FIRST_VALUES), rest)
        batch = _steps.Rows(
            features.starts(),
            ids,
            values,
            (labels - target.centre) / target.scale,
            weights / target.usual_weight,
        )
        self.state, losses = _steps.learn(
            self.program(), self.state, batch, len(target.classes or ()), self.seen
        )
        self.seen, self.weights = self.seen + len(rows), None
        if is_new:
            self.scores.add(losses.astype(float) * target.scale**2, labels, weights)

    def decide(self, examples: Examples) -> np.ndarray:
        """Returns numbers, the log odds of two classes, or a score for each class."""
        features, weights = examples.features, self.coefficients()
        rows = self.vocabulary.rows(examples.slots)[features.codes]
        values = np.where(rows < 0, 0, features.values.astype(float))
        matrix = scipy.sparse.csr_array(
            (values, rows + 1, features.starts()), (len(features.counts), len(weights))
        )
        scores = matrix @ weights + weights[0]
        scores = scores * self.target.scale + self.target.centre
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def far_columns(self, examples: Examples) -> dict[str, str]:
        """Returns a warning for each column whose numbers are unlike those learnt."""
        features, doubts = examples.features, {}
        counts = np.bincount(features.codes, minlength=len(examples.slots))
        rows = self.vocabulary.rows(examples.slots)
        means, squares = np.zeros((2, len(rows)))
        known = self.vocabulary.moments[:, rows[rows >= 0]] / max(self.seen, 1)
        means[rows >= 0], squares[rows >= 0] = known
        # A scaled column's usual distance from its centre is 1, however rare that is.
        limits = FAR * np.sqrt(np.maximum(squares - means**2, 1))
        is_far = (
            np.abs(features.values - means[features.codes]) > limits[features.codes]
        )
        far = np.bincount(features.codes[is_far], minlength=len(rows))
        for name, column in self.schema.columns.items():
            place = examples.spans[name].start
            if column.kind.name == "number" and far[place] > counts[place] / 2:
                doubts[f"range of {name}"] = (
                    f"Most values of {name!r} are far outside the range that the model "
                    "learnt from. Are they in the same unit?"
                )
        return doubts

    def coefficients(self) -> np.ndarray:
        """Returns a row of intercepts, and then one for each row of the vocabulary.

        With three or more classes there is a column for each, in sorted order.
        """
        classes = len(self.target.classes or ())
        if self.weights is None or classes > max(self.weights.shape[1], 2):
            self.make_room()
            params = jax.device_get(_steps.read(self.program(), self.state))
            tables, order = {}, self.target.order()
            for name in set(params) & set(_steps.TABLES):
                table = params[name][: len(self.vocabulary) + 1]
                tables[name] = table = np.array(table.reshape(len(table), -1))
                table[:1] += params.get(_steps.BIASES[name], 0)
            if "class_table" in tables:
                weights = tables["class_table"]
                if "table" in tables:
                    weights[:, :2] += tables["table"] * np.array([-0.5, 0.5], "f4")
                weights = weights[:, order]
            else:
                weights = tables["table"] * (-1 if order.tolist() == [1, 0] else 1)
            self.weights = np.ascontiguousarray(weights, float)
        return self.weights

    def strongest(self, count: int) -> list[dict[str, Any]]:
        """Ranks features by their effect: the weight times the standard deviation."""
        weights = self.coefficients()[1:] * self.target.scale
        means, squares = self.vocabulary.moments / max(self.seen, 1)
        favoured = weights.argmax(axis=1)
        weights = np.take_along_axis(weights, favoured[:, None], 1)[:, 0]
        effects = weights * np.sqrt(np.maximum(squares - means**2, 0))
        classes, ranking = self.target.sorted_classes(), []
        candidates = np.flatnonzero(effects)
        if count < len(candidates):
            candidates = np.sort(np.argpartition(-np.abs(effects), count)[:count])
        for row in candidates[np.argsort(-np.abs(effects[candidates]), kind="stable")]:
            name = self.vocabulary.names[row].as_py()
            ranking.append(
                {"feature": name}
                | ({"class": classes[favoured[row]]} if len(classes) > 2 else {})
                | {"weight": float(weights[row]) / self.schema.scale_of(name)}
                | {"effect": float(effects[row])}
            )
        return ranking

    def program(self) -> _steps.Program:
        """Returns the options of the compiled loop."""
        size, l1 = self.settings.batch_size, self.settings.l1
        return _steps.Program(
            tuple(self.shapes),
            self.target.classes is not None,
            l1 if self.settings.standardise else l1 / self.target.scale,
            is_auto=size == "auto",
            size=size if isinstance(size, int) else 1,
        )

    def leaves(self) -> dict[str, np.ndarray]:
        """Returns the state by name, without the rows that are not in use."""
        if self.state is None:
            return self.stored
        return {
            name: np.array(
                np.asarray(leaf)[: len(self.vocabulary) + 1]
                if leaf.ndim and name.endswith(_steps.TABLES)
                else leaf
            )
            for name, leaf in by_name(self.state).items()
        }

    def make_room(self) -> None:
        """Builds a state with room for the vocabulary and the classes, if need be.

        A row or a class that was never learnt has a state of zeros, so what is known
        is copied into a corner of a fresh state.
        """
        shapes = self._needed_shapes()
        if self.state is not None and shapes == self.shapes:
            return
        known, self.state, self.shapes = self.leaves(), None, shapes
        self.stored = known
        fresh = _steps.begin(self.program(), tuple(shapes.values()))
        leaves = {name: np.array(leaf) for name, leaf in by_name(fresh).items()}
        for name, leaf in known.items():
            leaves[name][tuple(map(slice, leaf.shape))] = leaf
        tree = jax.tree.unflatten(jax.tree.structure(fresh), leaves.values())
        self.state, self.stored = jax.device_put(tree), {}

    def _needed_shapes(self) -> dict[str, tuple[int, ...]]:
        classes = len(self.target.classes or ())
        rows, *columns = self.shapes.get("class_table", self.shapes.get("table", (1,)))
        rows -= 1  # The intercept has a row too.
        width = columns[0] if columns else 1
        if classes > max(width, 2):
            width = max(classes, width * 3 // 2)
            rows = 0
        rows = rows or 1 << (FIRST_WEIGHTS // width).bit_length() - 1
        while rows < len(self.vocabulary):
            rows *= 4
        rows = min(rows, 2**self.settings.bits, MOST_WEIGHTS // width)
        if rows < len(self.vocabulary):
            raise InputError(
                f"{len(self.vocabulary):,} features and {classes:,} classes need more "
                f"than {MOST_WEIGHTS:,} weights, which is the limit. Lower --bits "
                f"to {rows.bit_length() - 1}."
            )
        shapes: dict[str, tuple[int, ...]] = {}
        if width == 1 or "table" in self.shapes:
            shapes |= {"table": (rows + 1,), "bias": ()}
        if width > 1:
            shapes |= {"class_table": (rows + 1, width), "class_bias": (1, width)}
        if self.settings.l1 or self.schema.has_old_features:
            return shapes
        return {name: shapes[name] for name in _steps.TABLES if name in shapes}


def by_name(state: Any) -> dict[str, Any]:
    """Returns the leaves of a state under names such as ``tables.bias``."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def mixing_order(labels: np.ndarray, are_classes: bool) -> np.ndarray | None:
    """Returns a fixed shuffle, if classes stand together or numbers have a trend.

    In their own order, such rows would teach the model to predict the last labels.
    """
    count = len(labels)
    if are_classes:
        runs = 1 + np.count_nonzero(labels[1:] != labels[:-1])
        is_sorted = bool(1 < runs <= min(count // 10, len(np.unique(labels))))
    elif is_sorted := bool(np.ptp(labels)):
        ranks = np.unique(labels, return_inverse=True)[1]
        trend = abs(np.corrcoef(ranks, np.arange(count))[0, 1])
        is_sorted = trend > max(LEAST_TREND, 4 / np.sqrt(count))  # Beyond chance.
    return np.random.default_rng(0).permutation(count) if is_sorted else None
