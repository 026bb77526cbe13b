"""A hashed linear model: what it has learnt, and how it learns more."""

import copy
from typing import Any, Self

import jax
import numpy as np
from scipy.sparse import csr_array

from expgrad_jax.learner.model import _steps
from expgrad_jax.learner.model._sample import Encoded, Sample, sampled
from expgrad_jax.learner.model._schema import Examples, Schema
from expgrad_jax.learner.model._scores import Scores
from expgrad_jax.learner.model._settings import Settings
from expgrad_jax.learner.model._target import Target
from expgrad_jax.learner.model._vocabulary import Vocabulary
from expgrad_jax.learner.reader._errors import InputError

# A table has one of these sizes until it needs more, since growing it compiles again.
FEW_WEIGHTS, FIRST_WEIGHTS = 2**14, 2**20
SPARE_WEIGHTS = 2**25  # Beyond this size, memory matters more than compiling.
MOST_WEIGHTS = 2**28
FIRST_VALUES = 3  # The limit on the standardised values of the very first row.


class Model:
    """All that is needed to predict, and to go on learning.

    Attributes:
        seen: The examples learnt, over all passes.
        scores: The loss of the examples that were new, before they were learnt.
        sample: A sample of those examples, or ``None``.
        usual_weight: The example weight that counts as 1.
        has_l2: Whether the state has room for an ℓ2 penalty.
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
        self.sample: Sample | None = None
        self.usual_weight, self.has_l2 = 1.0, settings.l2 not in ("auto", 0)
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.state: Any = None
        self.stored: dict[str, np.ndarray] = {}
        self.weights: np.ndarray | None = None
        self.run: dict[str, Any] = {}

    def copy(self) -> Self:
        """Returns a model that can learn without changing this one."""
        other = copy.copy(self)
        other.vocabulary, other.scores = self.vocabulary.copy(), self.scores.copy()
        other.state = jax.device_put(self.state, _steps.device(), may_alias=False)
        return other

    def encode(
        self, examples: Examples, labels: np.ndarray, weights: np.ndarray, is_new: bool
    ) -> Encoded:
        """Returns the rows whose weight is above 0, and notes their features."""
        features, rows = examples.features, np.flatnonzero(weights)
        if len(rows) < len(labels):
            features = features.take(rows)
        ids = self.vocabulary.add(features, examples.slots, is_new)
        matrix = self.matrix(features.values, ids, features.starts())
        return Encoded(matrix, labels[rows], weights[rows])

    def learn(self, examples: Encoded, l2: float, is_new: bool) -> None:
        """Learns examples in their order. Only new ones count in the loss."""
        (matrix, labels, weights), target = examples, self.target
        self.make_room()
        values = matrix.data
        if not self.seen and self.settings.standardise and not self.schema.is_sparse:
            # The learner limits an outlier by the gradients before it. Here are none.
            first, rest = np.split(values, matrix.indptr[1:2])
            values = np.append(first.clip(-FIRST_VALUES, FIRST_VALUES), rest)
        scaled = (labels - target.centre) / target.scale, weights / self.usual_weight
        rows = _steps.Rows(matrix.indptr, matrix.indices, values, *scaled)
        classes, is_even = len(target.classes or ()), self.schema.has_even_rows
        self.state, losses = _steps.learn(
            self.program(), self.state, rows, classes, self.seen, l2, is_even
        )
        if is_new:
            losses = losses.astype(float) * target.scale**2
            self.scores.add(losses, labels, weights)
            self.sample = sampled(self.sample, examples, losses, self.seen)
        self.seen, self.weights = self.seen + len(labels), None

    def decide(self, examples: Examples) -> np.ndarray:
        """Returns numbers, the log odds of two classes, or a score for each class."""
        features = examples.features
        rows = self.vocabulary.rows(examples.slots)[features.codes]
        values = np.where(rows < 0, 0, features.values)
        return self.scores_of(self.matrix(values, rows, features.starts()))

    def scores_of(self, matrix: csr_array) -> np.ndarray:
        """Like `decide`, for the matrix of examples that are encoded."""
        weights = self.coefficients()
        entries = matrix.data.astype(float), matrix.indices, matrix.indptr
        narrow = csr_array(entries, (matrix.shape[0], len(weights)))
        scores = narrow @ weights + weights[0]
        scores = scores * self.target.scale + self.target.centre
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def losses(self, scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
        if self.target.classes is None:
            return (scores - labels) ** 2
        rows, columns = np.arange(len(labels)), self.target.columns_of(labels)
        return -log_chances(scores)[rows, columns]

    def matrix(
        self, values: np.ndarray, rows: np.ndarray, starts: np.ndarray
    ) -> csr_array:
        """Returns the entries of the vocabulary's ``rows`` as `Encoded` has them."""
        shape = len(starts) - 1, 2**self.settings.bits + 1
        return csr_array((values, rows + 1, starts.astype(np.int32)), shape)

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
            if not np.isfinite(weights).all():
                raise InputError(
                    "Learning gave weights that are not finite, so the model is not "
                    "kept. Look for huge values among the numbers and the weights."
                )
            self.weights = np.ascontiguousarray(weights, float)
        return self.weights

    def strongest(self, count: int) -> list[dict[str, Any]]:
        """Ranks features by their effect: the weight times the standard deviation."""
        weights = self.coefficients()[1:] * self.target.scale
        favoured = weights.argmax(axis=1)
        weights = np.take_along_axis(weights, favoured[:, None], 1)[:, 0]
        effects = weights * self.vocabulary.spread(slice(None))[1]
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

    def default_ridge(self) -> float:
        """Returns scikit-learn's ridge on the mean loss, if it applies, and else 0."""
        is_due = self.has_l2 and self.settings.l2 == "auto"
        return is_due * (1 if self.scores.logistic else 2) / self.scores.count

    def input_names(self) -> list[str]:
        """Returns the columns of the first table, without the label and the weight."""
        reserved, columns = (self.target.name, self.target.weight), self.schema.columns
        return [n for n in self.schema.header if n in columns or n not in reserved]

    def program(self) -> _steps.Program:
        """Returns the options of the compiled loop."""
        size, l1 = self.settings.batch_size, self.settings.l1
        return _steps.Program(
            tuple(self.shapes),
            self.target.classes is not None,
            l1 if self.settings.standardise else l1 / self.target.scale,
            self.has_l2,
            is_auto=size == "auto",
            size=size if isinstance(size, int) else 1,
        )

    def leaves(self) -> dict[str, np.ndarray]:
        """Returns the state by name, without the rows that are not in use."""
        if self.state is None:
            return self.stored
        leaves, rows = {}, len(self.vocabulary) + 1
        for name, leaf in by_name(self.state).items():
            is_table = leaf.ndim and name.endswith(_steps.TABLES)
            leaves[name] = np.array(np.asarray(leaf)[:rows] if is_table else leaf)
        return leaves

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
        with jax.default_device(_steps.device()):
            fresh = _steps.begin(self.program(), tuple(shapes.values()))
        leaves = by_name(fresh)
        for name, leaf in known.items():
            leaves[name] = np.array(leaves[name])
            leaves[name][tuple(map(slice, leaf.shape))] = leaf
        tree = jax.tree.unflatten(jax.tree.structure(fresh), leaves.values())
        self.state, self.stored = jax.device_put(tree, _steps.device()), {}

    def _needed_shapes(self) -> dict[str, tuple[int, ...]]:
        classes = len(self.target.classes or ())
        rows, *columns = self.shapes.get("class_table", self.shapes.get("table", (1,)))
        rows -= 1  # The intercept has a row too.
        width = columns[0] if columns else 1
        if classes > max(width, 2):
            width = max(classes, width * 3 // 2)
            rows = 0
        for size in (FEW_WEIGHTS, FIRST_WEIGHTS):
            if rows < max(len(self.vocabulary), 1):
                rows = max(rows, 1 << max(size // width, 1).bit_length() - 1)
        while rows < len(self.vocabulary):
            is_large = 4 * rows * width > SPARE_WEIGHTS
            rows = len(self.vocabulary) * 5 // 4 if is_large else 4 * rows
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
        if self.settings.l1 or self.has_l2 or self.schema.version == 1:
            return shapes
        return {name: shapes[name] for name in _steps.TABLES if name in shapes}


def log_chances(scores: np.ndarray) -> np.ndarray:
    """Turns the scores of `Model.decide` into the log probability of each class."""
    if scores.ndim == 1:
        scores = np.column_stack([np.zeros(len(scores)), scores])
    scores = scores - scores.max(axis=1, keepdims=True)
    return scores - np.log(np.exp(scores).sum(axis=1, keepdims=True))


def by_name(state: Any) -> dict[str, Any]:
    """Returns the leaves of a state under names such as ``tables.bias``."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }
