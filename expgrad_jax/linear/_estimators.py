"""The classifier, the regressor, and the function that loads either."""

import os
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import check_array
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from expgrad_jax.learning import _storage
from expgrad_jax.learning._schema import LARGEST
from expgrad_jax.learning._target import Target
from expgrad_jax.linear._base import OPTIONS, LinearModel


class Classifier(ClassifierMixin, LinearModel):
    """Logistic regression on a raw table, learnt in one pass with no learning rate.

    The first rows decide which columns are numbers, dates, categories and text.
    Numbers and dates are standardised. Each category, word and pair of neighbouring
    words is a feature, and so is each empty cell. The features are hashed, and their
    weights are learnt by `lazy_ada_exp`. Three or more classes use a softmax.

    Args:
        l1: The weight of the ℓ1 norm beside the mean loss. It sets weights to exactly
            zero. It applies to the weights of the standardised columns.
        bits: Features are hashed into ``2**bits`` slots.
        batch_size: The rows in one step. With "auto", the first rows are learnt one at
            a time, which is most accurate, and later rows in batches, which is fast.
        passes: How many times `fit` goes through the rows.
        categories: The names or positions of columns that are categories although they
            hold numbers, or "all".
        cross: Pairs of columns whose combinations are features too.

    Attributes:
        classes_: The classes seen so far, sorted.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if they had any.

    Examples:
        >>> import pandas as pd
        >>> from expgrad_jax import linear
        >>> reviews = pd.DataFrame({"tone": ["kind", "rude"] * 20})
        >>> model = linear.Classifier().fit(reviews, ["stays", "leaves"] * 20)
        >>> print(model.predict(reviews[:2]))
        ['stays' 'leaves']
    """

    def partial_fit(
        self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None
    ) -> Self:
        """Learns more rows, in one pass.

        Args:
            X: As in `fit`.
            y: A label for each row. A class may first appear in any call.
            classes: Classes to make room for, even if ``y`` has none of them yet.
            sample_weight: As in `fit`.

        Returns:
            The estimator itself.
        """
        return self._learn(X, y, sample_weight, 1, classes)

    @property
    def classes_(self) -> np.ndarray:
        check_is_fitted(self)
        classes = self._model.target.sorted_classes()
        is_mixed = len({isinstance(value, str) for value in classes}) > 1
        return np.array(classes, object if is_mixed else None)

    def decision_function(self, X: Any) -> np.ndarray:
        """Returns the log odds of the second of two classes, or each class's score."""
        return self._decide(X)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Returns the probability of each class, in the order of ``classes_``."""
        scores = self._decide(X)
        if scores.ndim == 1:
            scores = np.column_stack([np.zeros(len(scores)), scores])
        return scipy.special.softmax(scores[:, : len(self.classes_)], axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """Returns the most probable class of each row."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def _new_target(self, name: str, y: np.ndarray) -> Target:
        return Target(name, [])

    def _labels(self, target: Target, y: np.ndarray, classes: Any) -> np.ndarray:
        check_array(y, ensure_2d=False, dtype=None, input_name="y")
        if target.is_one_against_rest:
            return 1.0 * (y == target.sorted_classes()[1])
        values, codes = np.unique(y, return_inverse=True)
        check_classification_targets(np.tile(values, 3) if len(values) > 1 else values)
        own = [np.asarray(value).item() for value in values]
        target.add(own + ([] if classes is None else np.asarray(classes).tolist()))
        places = {value: k for k, value in enumerate(target.classes or ())}
        return np.array([places[value] for value in own], float)[codes]


class Regressor(RegressorMixin, LinearModel):
    """Least squares on a raw table, learnt in one pass with no learning rate.

    It has the options of `Classifier`, and reads a table in the same way. The label is
    standardised too, so ``l1`` does not depend on the label's unit.

    Examples:
        >>> import pandas as pd
        >>> from expgrad_jax import linear
        >>> flats = pd.DataFrame({"rooms": [1, 2, 3, 4] * 100})
        >>> model = linear.Regressor().fit(flats, 300 + 200 * flats["rooms"])
        >>> print(model.predict(flats[:2]).round(-1))
        [500. 700.]
    """

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learns more rows, in one pass. The arguments are as in `fit`."""
        return self._learn(X, y, sample_weight, 1)

    def predict(self, X: Any) -> np.ndarray:
        """Returns the predicted number for each row."""
        return self._decide(X)

    def _new_target(self, name: str, y: np.ndarray) -> Target:
        return Target.of_numbers(name, _numbers(y))

    def _labels(self, target: Target, y: np.ndarray, classes: Any) -> np.ndarray:
        labels = _numbers(y)
        if np.abs(labels - target.centre).max() > LARGEST * target.scale:
            raise ValueError("y has a value that is too large beside the first labels.")
        return labels


def load(path: str | os.PathLike[str]) -> Classifier | Regressor:
    """Reads a model that ``save``, ``expgrad learn`` or ``experiments stream`` wrote.

    Args:
        path: The model's file. It holds no pickle, so loading it runs no code.

    Returns:
        A fitted estimator, which can predict, and go on learning with ``partial_fit``.
    """
    model = _storage.load(Path(path))
    options = {name: getattr(model.settings, name) for name in OPTIONS}
    options["categories"] = tuple(options["categories"])
    options["cross"] = tuple(map(tuple, options["cross"]))
    estimator = (Regressor if model.target.classes is None else Classifier)(**options)
    estimator._model = model
    if not model.schema.is_sparse:
        reserved = (model.target.name, model.target.weight)
        columns = model.schema.columns
        names = [n for n in model.schema.header if n in columns or n not in reserved]
        estimator.n_features_in_ = len(names)
        if names != [f"x{k}" for k in range(len(names))]:
            estimator.feature_names_in_ = np.array(names, object)
    return estimator


def _numbers(y: np.ndarray) -> np.ndarray:
    return check_array(y, ensure_2d=False, dtype=float, input_name="y")
