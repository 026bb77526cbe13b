"""What the classifier and the regressor share."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_consistent_length, column_or_1d
from sklearn.utils.validation import check_is_fitted

from expgrad_jax.files._blocks import Block, evenly
from expgrad_jax.files._kinds import Survey
from expgrad_jax.learning import _storage
from expgrad_jax.learning._model import Model, mixing_order
from expgrad_jax.learning._schema import Examples, Schema
from expgrad_jax.learning._settings import Settings, whole_number
from expgrad_jax.learning._target import Target
from expgrad_jax.linear._inputs import as_matrix, as_table

OPTIONS = ("l1", "bits", "batch_size", "categories", "cross")


class LinearModel(BaseEstimator):
    """Checks the input of an estimator, and passes it to a `Model` in blocks."""

    _model: Model

    def __init__(
        self,
        l1: float = 0.0,
        bits: int = 20,
        batch_size: int | str = "auto",
        passes: int = 1,
        categories: Sequence[str | int] = (),
        cross: Sequence[Sequence[str | int]] = (),
    ) -> None:
        self.l1 = l1
        self.bits = bits
        self.batch_size = batch_size
        self.passes = passes
        self.categories = categories
        self.cross = cross

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Forgets what was learnt, and learns the rows ``passes`` times.

        The rows keep their order, unless the labels are sorted or have a trend.

        Args:
            X: A pandas, Polars or Arrow table, an array, or a SciPy sparse matrix.
            y: A label for each row.
            sample_weight: How much each row counts. By default they count alike.

        Returns:
            The estimator itself.
        """
        passes = whole_number("passes", self.passes, 1, 10**6)
        for name in ("_model", "feature_names_in_", "n_features_in_"):
            self.__dict__.pop(name, None)
        return self._learn(X, y, sample_weight, passes)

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
        check_is_fitted(self)
        ranking = self._model.strongest(whole_number("count", count, 0, 2**62))
        return pd.DataFrame(ranking or {"feature": [], "weight": [], "effect": []})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one file, whole or not at all, for `load` and ``expgrad predict``."""
        check_is_fitted(self)
        _storage.save(self._model, Path(path))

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
        super().__setstate__(state)

    def _new_target(self, name: str, y: np.ndarray) -> Target:
        raise NotImplementedError

    def _labels(self, target: Target, y: np.ndarray, classes: Any) -> np.ndarray:
        raise NotImplementedError

    def _learn(
        self, X: Any, y: Any, sample_weight: Any, passes: int, classes: Any = None
    ) -> Self:
        if y is None:
            raise ValueError(
                "The estimator requires y to be passed, but the target y is None."
            )
        matrix, name = as_matrix(X), getattr(y, "name", None) or "label"
        y = column_or_1d(y, warn=True)
        weights = _weights(sample_weight, len(y))
        check_consistent_length(np.empty(matrix.shape[0], bool), y)
        is_first = not hasattr(self, "_model")
        if is_first:
            self._describe(matrix)
        is_sparse = scipy.sparse.issparse(matrix) if is_first else self._is_sparse()
        table, settings = self._table(matrix, is_sparse), self._settings()
        target = self._new_target(str(name), y) if is_first else self._model.target
        labels = self._labels(target, y, classes)
        whole = Block.sound(table, 0)
        if (order := mixing_order(labels, target.classes is not None)) is not None:
            whole = whole[order]
        survey = Survey(read_ahead=lambda name: [whole.column(name)])
        if is_first:
            schema = (
                Schema.of_sparse_rows(settings)
                if is_sparse
                else Schema.of(next(evenly([whole])), settings, survey)
            )
            model = Model(settings, schema, target)
        else:
            model = self._model
            for option in OPTIONS:
                if getattr(settings, option) != getattr(model.settings, option):
                    raise ValueError(
                        f"{option} has changed since the model began to learn. Call "
                        "fit to start again, or restore the option."
                    )
        for count in range(passes):
            for block in evenly([whole]):
                model.schema.settle(block, model.settings, survey)
                examples, rows = _examples(model, block), block.lines
                model.learn(examples, labels[rows], weights[rows], is_new=not count)
        self._model, model.run = model, {}
        return self

    def _decide(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        table = self._table(as_matrix(X), self._is_sparse())
        scores = []
        for block in evenly([Block.sound(table, 0)]):
            examples = _examples(self._model, block)
            for doubt in self._model.far_columns(examples).values():
                warnings.warn(doubt, stacklevel=3)
            scores.append(self._model.decide(examples))
        return np.concatenate(scores)

    def _is_sparse(self) -> bool:
        return self._model.schema.is_sparse

    def _describe(self, matrix: Any) -> None:
        self.n_features_in_ = matrix.shape[1]
        if isinstance(matrix, pa.Table):
            self.feature_names_in_ = np.array(matrix.column_names, object)

    def _names(self) -> list[str]:
        if hasattr(self, "feature_names_in_"):
            return list(self.feature_names_in_)
        return [f"x{k}" for k in range(getattr(self, "n_features_in_", 0))]

    def _table(self, matrix: Any, is_sparse: bool) -> pa.Table:
        """Columns are found by name if both tables have names, and else by position."""
        is_named = isinstance(matrix, pa.Table) and hasattr(self, "feature_names_in_")
        width = getattr(self, "n_features_in_", matrix.shape[1])
        if not is_named and matrix.shape[1] != width:
            raise ValueError(
                f"X has {matrix.shape[1]} features, but {type(self).__name__} is "
                f"expecting {width} features as input."
            )
        names = [] if is_sparse else self._names()
        if isinstance(matrix, pa.Table) and not is_named and not is_sparse:
            matrix = matrix.rename_columns(names)
        return as_table(matrix, names, is_sparse)

    def _settings(self) -> Settings:
        def named(columns: Any) -> Any:
            """A whole number is the position of a column."""
            if isinstance(columns, str):
                return columns
            if not isinstance(columns, int | np.integer):
                return [named(column) for column in columns]
            if not -len(names) <= columns < len(names):
                raise ValueError(f"X has {len(names)} columns, so none is {columns}.")
            return names[columns]

        names = self._names() if len(self.categories) or len(self.cross) else []
        return Settings(
            self.l1,
            self.bits,
            self.batch_size,
            categories=named(self.categories),
            cross=named(self.cross),
        )


def _examples(model: Model, block: Block) -> Examples:
    examples = model.schema.examples(block, model.settings.bits)
    for row in np.flatnonzero(examples.faults)[:1]:
        raise ValueError(f"Row {block.lines[row]} of X: {examples.faults[row]}")
    for doubt in examples.doubts.values():
        warnings.warn(doubt, stacklevel=2)
    return examples


def _weights(sample_weight: Any, count: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(count)
    if np.isscalar(sample_weight):
        sample_weight = np.full(count, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight"
    )
    if weights.shape != (count,) or weights.min() < 0 or not weights.any():
        raise ValueError(
            f"sample_weight needs one weight for each of the {count} rows. None may be "
            "negative, and they may not all be zero."
        )
    return weights
