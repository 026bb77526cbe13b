"""Adapts a function, a classifier or a regressor to the search, with its target."""

import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from expgrad_jax.explain._oracle import Goal
from expgrad_jax.explain.tables._columns import suggestion

# The margin of the class that `argmax` picks among equal scores.
TIE_MARGIN = 1e-4
# Scores are clipped to this magnitude, which is about the logarithm of the smallest
# float64.
MAX_SCORE = 700.0
# Added to the logit of the class that `predict` returns, so that this class wins
# whatever the scores are.
PREDICTED_CLASS_BONUS = 4 * MAX_SCORE
PASS_THE_ESTIMATOR = "Pass the estimator itself as `predict`, instead of its method."


class Range(Goal):
    """The goal that a number lies in a range. Each ``label`` is a pair of ends."""

    def margins(self, output: np.ndarray) -> np.ndarray:
        """Returns the distance to the nearer end, which is positive in the range.

        The ends belong to the range, so they get a tiny positive margin.
        """
        inside = np.minimum(output - self.label[:, 0], self.label[:, 1] - output)
        return np.where(inside == 0, np.finfo(float).tiny, inside)


class Adapter:
    """Adapts a function of a table, whose ``outputs`` are as in `Model`.

    The classes of a function of scores are indices, and the largest score wins.
    """

    def __init__(
        self, predict: Callable[[Any], Any], target: Any, outputs: str
    ) -> None:
        self.predict, self.target, self.outputs = predict, target, outputs
        self.owner: Any = getattr(predict, "__self__", None)
        self.classes = None if outputs == "numbers" else _classes(self.owner)

    def goal(self, output: np.ndarray) -> Goal:
        """Returns the goal, given the model's output on the original rows."""
        if self.outputs == "numbers":
            low, high = self.target
            ends = -np.inf if low is None else low, np.inf if high is None else high
            if not ends[0] <= ends[1]:
                raise ValueError(f"`target` must be (low, high), but is {self.target}.")
            ones = np.ones(len(output))
            return Range(np.full((len(output), 2), ends, float), ones, 0 * ones)
        target = self._resolve_target(output)
        goal = Goal.of(output, target, target is not None, "target")
        # The allowed values are discrete, so a larger minimum margin could force
        # another column to change.
        return goal._replace(min_margin=np.minimum(goal.min_margin, TIE_MARGIN / 10))

    def for_user(self, label: Any, new_label: Any, margin: Any) -> tuple[Any, Any, Any]:
        """Converts the search's labels and margins to those that the user sees."""
        return label, new_label, margin

    def warn_if_estimator_disagrees(
        self, tables: Iterable[Any], label: np.ndarray
    ) -> None:
        """Warns if the function is a method of an estimator that predicts otherwise.

        For example, the user may pass ``predict_proba`` of an estimator with a tuned
        threshold. ``label`` holds the classes with the largest score on ``tables``.
        """
        scores = ("predict_proba", "predict_log_proba", "decision_function")
        is_score = any(self.predict == getattr(self.owner, n, None) for n in scores)
        if self.classes is None or not is_score or not hasattr(self.owner, "predict"):
            return
        predicted = [x for table in tables for x in np.ravel(self.owner.predict(table))]
        if predicted != [*self.classes[label]]:
            warnings.warn(
                "The estimator's `predict` does not always return the class with the "
                "largest score, perhaps because of a tuned threshold, so it may not "
                "confirm `found`. " + PASS_THE_ESTIMATOR,
                stacklevel=3,
            )

    def _resolve_target(self, output: np.ndarray) -> Any:
        """Returns the target as the function's output represents it."""
        if self.target is None or self.classes is None:
            return self.target
        given = np.asarray(self.target)
        if output.ndim == 1 or given.dtype.kind not in "iu":
            indices = _class_indices(self.target, self.classes)
            return self.target if output.ndim == 1 else indices
        known = self.classes.tolist()
        for k in np.unique(given).tolist():
            if k in known and 0 <= k < len(known) and known[k] != k:
                warnings.warn(
                    f"`target={k}` is read as a position among the scores, which is "
                    f"the class {known[k]} of {known}. {PASS_THE_ESTIMATOR}",
                    stacklevel=4,
                )
        return self.target


class ClassifierAdapter(Adapter):
    """Adapts a classifier. Its ``predict`` decides, and its scores guide the search."""

    def __init__(self, estimator: Any, classes: np.ndarray, target: Any) -> None:
        indices = None if target is None else _class_indices(target, classes)
        super().__init__(self._logits, indices, "logits")
        self.estimator, self.labels = estimator, classes

    def for_user(self, label: Any, new_label: Any, margin: Any) -> tuple[Any, Any, Any]:
        by_scores = margin - np.sign(margin) * PREDICTED_CLASS_BONUS
        margin = np.where(by_scores * margin > 0, by_scores, np.sign(margin))
        return self.labels[label], self.labels[new_label], margin

    def _logits(self, table: Any) -> np.ndarray:
        predicted = np.asarray(self.estimator.predict(table)).reshape(len(table), 1)
        scores = np.nan_to_num(np.clip(self._scores(table), -MAX_SCORE, MAX_SCORE))
        return scores + PREDICTED_CLASS_BONUS * (predicted == self.labels)

    def _scores(self, table: Any) -> Any:
        if hasattr(self.estimator, "predict_proba"):
            probabilities = np.asarray(self.estimator.predict_proba(table), float)
            scores = np.log(np.maximum(probabilities, np.finfo(float).tiny))
        elif hasattr(self.estimator, "decision_function"):
            scores = np.asarray(self.estimator.decision_function(table), float)
            scores = np.c_[0 * scores, scores] if scores.ndim == 1 else scores
        else:
            return 0.0
        # A one-vs-one classifier returns a score for each pair of classes, and the
        # search cannot use those.
        return scores if scores.shape[1:] == self.labels.shape else 0.0


def choose_adapter(
    model: Any, target: Any, outputs: str, rows: int, predict_one: Callable[[], Any]
) -> Adapter:
    """Chooses the adapter for a model. ``predict_one`` runs a function on one row."""
    if callable(model):
        if _is_pair(target) and (rows != 2 or _is_range(target, outputs, predict_one)):
            outputs = "numbers"
        return Adapter(model, target, outputs)
    if not hasattr(model, "predict"):
        raise TypeError(
            "`predict` must be a function of a table, or a fitted estimator, but is a "
            f"{type(model).__name__}."
        )
    if (classes := _classes(model)) is not None:
        return ClassifierAdapter(model, classes, target)
    if _is_pair(target):
        return Adapter(model.predict, target, "numbers")
    return Adapter(_labels_only(model.predict), target, "labels")


def _is_pair(target: Any) -> bool:
    if not isinstance(target, tuple | list) or len(target) != 2:
        return False
    return all(
        end is None or (isinstance(end, numbers.Real) and not isinstance(end, bool))
        for end in target
    )


def _is_range(pair: Any, outputs: str, predict_one: Callable[[], Any]) -> bool:
    """Returns whether a pair is a range, rather than one class for each of two rows."""
    if outputs == "labels":
        return False
    if not all(isinstance(end, numbers.Integral) for end in pair):
        return True
    output = np.asarray(predict_one())
    if output.size > len(output):
        return False
    is_label = output.dtype.kind != "f"
    is_score = outputs == "logits" or np.all(np.abs(output - 0.5) <= 0.501)
    if not (is_label or (is_score and set(pair) <= {0, 1})):
        return True
    if pair[0] < pair[1] and (is_label or outputs == "logits"):
        warnings.warn(
            f"`target={pair!r}` is read as a class for each of the two rows. To give "
            "a range, pass floats. To give classes, pass an array.",
            stacklevel=4,
        )
    return False


def _labels_only(predict: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wraps ``predict`` of an estimator without ``classes_``, and refuses floats.

    Such an estimator may still return labels, as a clustering does.
    """

    def labels(table: Any) -> Any:
        if (output := np.asarray(predict(table))).dtype.kind == "f":
            raise ValueError(
                "The estimator predicts numbers, so `target` must be their range, as "
                "in `target=(400, 450)`, with `None` for an open end."
            )
        return output

    return labels


def _classes(estimator: Any) -> np.ndarray | None:
    if (classes := getattr(estimator, "classes_", None)) is None:
        return None
    if np.ndim(classes[0]):
        raise ValueError(
            "The estimator has several outputs. Pass a function that returns one."
        )
    return np.asarray(classes)


def _class_indices(target: Any, classes: np.ndarray) -> np.ndarray:
    """Returns the index of each target among the classes."""
    indices = {name: index for index, name in enumerate(classes.tolist())}
    given = np.asarray(target, object)
    if unknown := [name for name in given.flat if name not in indices]:
        raise ValueError(
            f"`target` must be among the classes {list(indices)}, but got "
            f"{unknown[0]!r}.{suggestion(unknown[0], indices)}"
        )
    return np.reshape([indices[name] for name in given.flat], given.shape)
