"""The classifier, the regressor, and the function that loads either."""

import dataclasses
import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin, RegressorMixin

from expgrad_jax.learner.model import _storage
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.model._target import Target
from expgrad_jax.linear._base import COLUMN_OPTIONS, OPTIONS, LinearModel


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class Classifier(ClassifierMixin, LinearModel):
    """Logistic regression on a raw table, learnt with no learning rate.

    A sample of the rows decides which columns are numbers, dates, categories and text.
    Numbers and dates are standardised. Each category, word and pair of neighbouring
    words is a feature, and so is each empty cell. The weights are learnt by
    `lazy_ada_exp`. Three or more classes use a softmax.

    Args:
        l1: The weight of the ℓ1 norm beside the mean loss. It sets weights to exactly
            zero. It applies to the weights of the standardised columns.
        bits: Up to ``2**bits`` features get a weight of their own. Later ones share.
        batch_size: The rows in one step. With "auto", the first rows are learnt one at
            a time, which is most accurate, and later rows in batches, which is fast.
        passes: How many times `fit` goes through the rows. With "auto", it makes
            enough passes for 200,000 examples, but at most 50, and fewer
            for very many columns or classes.
        categories: The names or positions of columns that are categories although they
            hold numbers, or a boolean mask, or "all".
        cross: Pairs of columns whose combinations are features too.
        l2: The weight of half the squared ℓ2 norm. With "auto" it is scikit-learn's
            default ridge if there are several passes and no ``l1``, and otherwise 0.
        shuffle: Whether each pass takes the rows in a random order. The order is the
            same in every run.
        numbers: Columns that are numbers, given as in ``categories``.
        text: Columns that are text.
        drop: Columns to leave out.
        decimal: The decimal mark, "." or ",", for cells such as ``"1,250"``.
        day_first: Whether a cell such as ``"03/01/2020"`` is in January.
        class_weight: A dict of factors for the weights of each class's rows. With
            "balanced", all classes get the same total weight.

    Attributes:
        classes_: The classes seen so far, sorted.
        coef_: If all columns are numbers, their weights in their own units. There is
            one row for two classes, and otherwise one for each class.
        intercept_: The intercept for each row of ``coef_``.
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

    class_weight: Mapping[Any, float] | str | None = None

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
        return self._learn(X, y, sample_weight, is_partial=True, classes=classes)

    @property
    def classes_(self) -> np.ndarray:
        return _classes(self._fitted().target)

    def decision_function(self, X: Any) -> np.ndarray:
        """Returns the log odds of the second of two classes, or each class's score."""
        return self._decide(X)[1]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Returns the probability of each class, in the order of ``classes_``."""
        return scipy.special.softmax(_by_class(*self._decide(X)), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """Returns the most probable class of each row."""
        model, scores = self._decide(X)
        return _classes(model.target)[_by_class(model, scores).argmax(axis=1)]

    def _weigh_classes(
        self, target: Target, y: np.ndarray, weights: np.ndarray, is_partial: bool
    ) -> None:
        given = {} if self.class_weight is None else self.class_weight
        if isinstance(given, str) and given == "balanced":
            if is_partial and not target.class_weights:
                raise ValueError(
                    'class_weight="balanced" needs all rows, so partial_fit cannot '
                    "compute it. Pass a dict from each class to its weight."
                )
            if is_partial:
                return
            values, codes = np.unique(y, return_inverse=True)
            totals = np.bincount(codes, weights)
            factors = totals.mean() / np.where(totals, totals, np.inf)
            given = dict(zip(values.tolist(), factors, strict=True))
        if not isinstance(given, Mapping) or not all(
            isinstance(x, Real) and 0 <= float(x) < np.inf for x in given.values()
        ):
            raise ValueError(
                'class_weight must be "balanced", or a dict from classes to numbers '
                f"that are 0 or above, not {given!r}."
            )
        known = set(target.values())
        if not is_partial and set(given) - known and known - set(given):
            raise ValueError(
                f"class_weight names {set(given) - known}, but the classes are {known}."
            )
        target.class_weights = [
            [np.asarray(k).item(), float(x)] for k, x in given.items()
        ]


class Regressor(RegressorMixin, LinearModel):
    """Least squares on a raw table, learnt with no learning rate.

    It has the options of `Classifier` except ``class_weight``, and reads a table in the
    same way. The label is standardised too, so ``l1`` does not depend on its unit.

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
        return self._learn(X, y, sample_weight, is_partial=True)

    def predict(self, X: Any) -> np.ndarray:
        """Returns the predicted number for each row."""
        return self._decide(X)[1]


def load(path: str | os.PathLike[str]) -> Classifier | Regressor:
    """Reads a model that ``save`` or ``expgrad learn`` wrote.

    Args:
        path: The model's file. It holds no pickle, so loading it runs no code.

    Returns:
        A fitted estimator, which can predict, and go on learning with ``partial_fit``.
    """
    model = _storage.load(Path(path))
    options = {name: getattr(model.settings, name) for name in OPTIONS}
    options |= {name: tuple(options[name]) for name in COLUMN_OPTIONS}
    if model.target.class_weights:
        options["class_weight"] = dict(map(tuple, model.target.class_weights))
    options["cross"] = tuple(map(tuple, options["cross"]))
    estimator = (Regressor if model.target.classes is None else Classifier)(**options)
    estimator._model = model
    if not model.schema.is_sparse:
        names = model.input_names()
        estimator.n_features_in_ = len(names)
        if names != [f"x{k}" for k in range(len(names))]:
            estimator.feature_names_in_ = np.array(names, object)
    return estimator


def _classes(target: Target) -> np.ndarray:
    classes = target.values()
    is_mixed = len({isinstance(value, str) for value in classes}) > 1
    return np.array(classes, object if is_mixed else None)


def _by_class(model: Model, scores: np.ndarray) -> np.ndarray:
    if scores.ndim == 1:
        scores = np.column_stack([np.zeros(len(scores)), scores])
    return scores[:, : len(model.target.classes or ())]
