"""What the classifier and the regressor share."""

import collections
import copy
import dataclasses
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import check_consistent_length
from sklearn.utils.validation import check_is_fitted

from expgrad_jax.learner.model import _notices, _storage
from expgrad_jax.learner.model._learner import Learner, first_rows, new_model
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.model._notices import Notice
from expgrad_jax.learner.model._settings import Settings, checked_passes, whole_number
from expgrad_jax.learner.model._target import Target
from expgrad_jax.learner.reader._blocks import Block, evenly
from expgrad_jax.learner.reader._errors import InputError
from expgrad_jax.learner.reader._kinds import Survey
from expgrad_jax.linear import _inputs, _matrices
from expgrad_jax.linear._wording import REMEDIES, errors_reworded, warn

COLUMN_OPTIONS = ("categories", "numbers", "text", "drop")
# The options that a model keeps from its first rows on.
OPTIONS = ("l1", "l2", "bits", "batch_size", "cross", *COLUMN_OPTIONS)
Columns = Sequence[str | int]
Findings = list[Notice | str]


@dataclasses.dataclass(eq=False, repr=False)
class LinearModel(BaseEstimator):
    """Checks the input of an estimator, and passes it to a `Learner` in blocks."""

    l1: float = 0.0
    bits: int = 20
    batch_size: int | str = "auto"
    passes: int | str = "auto"
    categories: Columns = ()
    cross: Sequence[Columns] = ()
    l2: float | str = "auto"
    shuffle: bool = True
    _: dataclasses.KW_ONLY
    numbers: Columns = ()
    text: Columns = ()
    drop: Columns = ()
    decimal: str | None = None
    day_first: bool | None = None
    _model: Model = dataclasses.field(init=False)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Forgets what was learnt, and learns the rows ``passes`` times.

        If the call fails or is interrupted, the estimator stays as it was.

        Args:
            X: A pandas, Polars or Arrow table, an array, or a SciPy sparse matrix.
            y: A label for each row.
            sample_weight: How much each row counts. By default they count alike.

        Returns:
            The estimator itself.
        """
        return self._learn(X, y, sample_weight, is_partial=False)

    @property
    def coef_(self) -> np.ndarray:
        """The weight of each column in its own unit, if all columns are numbers."""
        return self._linear_form()[0]

    @property
    def intercept_(self) -> Any:
        """The score of a row of zeros, if all columns are numbers."""
        return self._linear_form()[1]

    def strongest(self, count: int = 15) -> pd.DataFrame:
        """Returns the features that move the score most.

        Args:
            count: The most features to return.

        Returns:
            A frame with the columns ``feature``, ``weight`` and ``effect``. The weight
            is per unit of the raw column. The effect is the weight times the feature's
            standard deviation. With three or more classes, the column ``class`` names
            the class that the feature favours most.
        """
        for notice in _notices.crowded(self._fitted()):
            warnings.warn(notice.worded(REMEDIES), stacklevel=2)
        ranking = self._model.strongest(whole_number("count", count, 0, 2**62))
        return pd.DataFrame(ranking or {"feature": [], "weight": [], "effect": []})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one file, whole or not at all, for `load` and ``expgrad predict``."""
        _storage.save(self._fitted(), Path(path))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the arrays of a saved model, so later releases can open it."""
        state = dict(super().__getstate__())
        if "_model" in state:
            state["_model"] = _storage.to_arrays(self._model)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_model" in state:
            state = state | {"_model": _storage.from_arrays(state["_model"])}
        # An earlier release had fewer options, and kept the order of the rows.
        super().__setstate__(vars(LinearModel(shuffle=False)) | state)

    def _weigh_classes(
        self, target: Target, y: np.ndarray, weights: np.ndarray, is_partial: bool
    ) -> None:
        """Gives a classifier's target the weights of its classes."""

    def _learn(
        self, X: Any, y: Any, sample_weight: Any, is_partial: bool, classes: Any = None
    ) -> Self:
        passes = 1 if is_partial else checked_passes(self.passes)
        self._check_reading()
        matrix, name = _inputs.as_matrix(X), str(getattr(y, "name", None) or "label")
        y = _inputs.as_labels(y, are_classes=is_classifier(self))
        check_consistent_length(np.empty(matrix.shape[0], bool), y)
        old = getattr(self, "_model", None) if is_partial else None
        weights = _inputs.as_weights(sample_weight, len(y), may_be_zero=bool(old))
        is_sparse = scipy.sparse.issparse(matrix)
        findings: Findings = []
        with errors_reworded():
            if old:
                table, names = self._table(old, X, matrix, findings), self._names(old)
            else:
                names = [] if is_sparse else _inputs.names_of(matrix)
                table = _inputs.as_table(matrix, names, is_sparse)
            settings, whole = self._settings(names), Block.sound(table, 0)
            blocks = list(evenly([whole]))
            marks = self.decimal, self.day_first
            survey = Survey(",", *marks, lambda column: [whole.column(column)])
            first = blocks[0] if old else first_rows(blocks, self.shuffle)
            target = old.target.copy() if old else Target(name, [])
            if is_classifier(self):
                more = [] if classes is None else np.asarray(classes).tolist()
                target.indices(np.unique(y).tolist() + more)
                self._weigh_classes(target, y, weights, is_partial)
            elif not old:
                target = Target.of_numbers(name, y[first.lines])
            if old:
                _check_unchanged(old.settings, settings)
                model = copy.copy(old)
                model.target, model.schema = target, old.schema.overridden(*marks)
            else:
                model, notices = new_model(first, settings, survey, target, is_sparse)
                model.schema.width = matrix.shape[1] if is_sparse else None
                findings += notices
            learner, parts = Learner(model, self.shuffle), []
            for block in blocks:
                rows = block.lines
                part = learner.prepare(block, y[rows], weights[rows], survey)
                _check_rows(block, part.faults)
                parts.append(part)
                findings += part.examples.doubts.values()
            for _ in learner.learn(parts, learner.plan(passes, parts)):
                pass
            model, notices = learner.pause() if is_partial else learner.finish()
        findings += [note for note in survey.notes if "--" in note]  # It has a remedy.
        # Before the model is replaced, since the caller may turn warnings into errors.
        warn(findings + notices)
        model.run = {}
        if not old:
            self.__dict__.pop("feature_names_in_", None)
            self.n_features_in_ = matrix.shape[1]
            if _inputs.is_named(X):
                self.feature_names_in_ = np.array(_inputs.own_names(X), object)
        self._model = model
        return self

    def _decide(self, X: Any) -> tuple[Model, np.ndarray]:
        """Also returns the model, which another thread may replace meanwhile."""
        model = self._fitted()
        numbers = _inputs.plain_numbers(X, getattr(self, "feature_names_in_", None))
        width = getattr(self, "n_features_in_", None)
        if numbers is not None and numbers.shape[1] == width:
            scores = _matrices.decide(model, self._names(model), numbers)
            if scores is not None:
                return model, scores
        findings: Findings = []
        unseen, pieces = collections.Counter[str](), []
        with errors_reworded():
            table = self._table(model, X, _inputs.as_matrix(X), findings)
            schema = model.schema.overridden(self.decimal, self.day_first)
            for block in evenly([Block.sound(table, 0)]):
                examples = schema.examples(block, model.settings.bits)
                _check_rows(block, examples.faults)
                findings += examples.doubts.values()
                findings += _notices.far_columns(model, examples)
                unseen.update(_notices.unseen_counts(model, examples))
                pieces.append(model.decide(examples))
        # In a few rows, new values are usual.
        if len(table) >= _notices.FEWEST_CHECKED:
            findings += _notices.mostly_unseen(unseen, len(table))
        warn(findings)
        return model, np.concatenate(pieces)

    def _fitted(self) -> Model:
        if not hasattr(self, "_model"):
            check_is_fitted(self)
        return self._model

    def _linear_form(self) -> tuple[np.ndarray, Any]:
        model = self._fitted()
        width = getattr(self, "n_features_in_", None)
        weights, intercepts = _matrices.linear_form(model, self._names(model), width)
        is_number = model.target.classes is None
        return (weights[0], intercepts[0]) if is_number else (weights, intercepts)

    def _names(self, model: Model) -> list[str]:
        """Returns the model's name for each column of X."""
        if model.schema.is_sparse:
            return []
        is_whole = len(model.schema.header) == self.n_features_in_
        return model.schema.header if is_whole else model.input_names()

    def _table(self, model: Model, X: Any, matrix: Any, findings: Findings) -> pa.Table:
        """Columns are found by name if both tables have names, and else by position."""
        names, kind = self._names(model), type(self).__name__
        had_names, has_names = hasattr(self, "feature_names_in_"), _inputs.is_named(X)
        given = matrix.column_names if isinstance(matrix, pa.Table) else []
        if names and ((had_names and has_names) or set(given) >= set(names)):
            return matrix
        width = getattr(self, "n_features_in_", matrix.shape[1])
        if matrix.shape[1] != width:
            raise ValueError(
                f"X has {matrix.shape[1]} features, but {kind} is expecting {width} "
                "features as input."
            )
        if had_names != has_names:
            findings.append(
                f"X {'has' if has_names else 'does not have valid'} feature names, but "
                f"{kind} was fitted {'with' if had_names else 'without'} feature "
                "names. Its columns are taken by position."
            )
        first, doubts = _matrices.first_index(model, width)
        findings += doubts
        return _inputs.as_table(matrix, names, model.schema.is_sparse, first)

    def _settings(self, names: list[str]) -> Settings:
        columns = {
            option: _inputs.named(option, getattr(self, option), names)
            for option in (*COLUMN_OPTIONS, "cross")
        }
        return Settings(self.l1, self.bits, self.batch_size, l2=self.l2, **columns)

    def _check_reading(self) -> None:
        allowed = {
            "shuffle": (True, False),
            "decimal": (None, ".", ","),
            "day_first": (None, True, False),
        }
        for option, values in allowed.items():
            if (value := getattr(self, option)) not in values:
                raise ValueError(f"{option} must be one of {values}, not {value!r}.")


def _check_rows(block: Block, faults: np.ndarray) -> None:
    for row in np.flatnonzero(faults)[:1]:
        raise InputError(f"Row {block.lines[row]} of X: {faults[row]}")


def _check_unchanged(old: Settings, new: Settings) -> None:
    for option in OPTIONS:
        if getattr(old, option) != getattr(new, option):
            raise ValueError(
                f"{option} has changed since the model began to learn. Call fit to "
                "start again, or restore the option."
            )
