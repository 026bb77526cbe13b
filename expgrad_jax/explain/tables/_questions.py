"""What is asked of the model: a function's class, an estimator's, or a range."""

import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from expgrad_jax.explain._oracle import Goal
from expgrad_jax.explain.tables._columns import suggestion

TIE = 1e-4
WIDEST_SCORE = 700.0  # About the logarithm of the least float.
DECISION = 4 * WIDEST_SCORE  # The lead that `predict` gives its class, over any score.
PASS_THE_ESTIMATOR = "Pass the estimator itself, in place of its method."


class FunctionClass:
    """A function's largest score decides, and its classes are positions."""

    def __init__(
        self, predict: Callable[[Any], Any], target: Any, outputs: str
    ) -> None:
        self.predict, self.target, self.outputs = predict, target, outputs
        self.owner: Any = getattr(predict, "__self__", None)
        self.classes = _classes(self.owner)

    def goal(self, output: np.ndarray) -> Any:
        """States the goal, given the output for the rows."""
        target = None if self.target is None else self._wanted(output)
        goal = Goal.of(output, target, target is not None, "target")
        # Legal values lie on a grid, so a wider safety could cost a whole column.
        return goal._replace(safety=np.minimum(goal.safety, TIE / 10))

    def reported(self, label: np.ndarray) -> np.ndarray:
        """Returns the labels as the user knows them."""
        return label

    def margin(self, margin: np.ndarray) -> np.ndarray:
        """Returns the margins as the user knows them."""
        return margin

    def review(self, shown: Iterable[Any], label: np.ndarray) -> None:
        """Warns if the method's estimator gives the tables ``shown`` other labels."""
        scores = ("predict_proba", "predict_log_proba", "decision_function")
        is_score = any(self.predict == getattr(self.owner, n, None) for n in scores)
        if self.classes is None or not is_score or not hasattr(self.owner, "predict"):
            return
        decided = [x for table in shown for x in np.ravel(self.owner.predict(table))]
        if decided != [*self.classes[label]]:
            warnings.warn(
                "The estimator's `predict` does not follow its largest score, as with "
                "a tuned threshold, so it may not confirm `found`. "
                + PASS_THE_ESTIMATOR,
                stacklevel=3,
            )

    def _wanted(self, output: np.ndarray) -> Any:
        given = np.asarray(self.target)
        if self.classes is None:
            return self.target
        if output.ndim == 1:
            _positions(self.target, self.classes)
            return self.target
        if given.dtype.kind not in "iu":
            return _positions(self.target, self.classes)
        known = self.classes.tolist()
        for k in np.unique(given).tolist():
            if k in known and 0 <= k < len(known) and known[k] != k:
                warnings.warn(
                    f"`target={k}` is read as a position among the scores, which is "
                    f"the class {known[k]} of {known}. {PASS_THE_ESTIMATOR}",
                    stacklevel=4,
                )
        return self.target


class EstimatorClass(FunctionClass):
    """An estimator's ``predict`` decides, and its scores only guide."""

    def __init__(self, estimator: Any, classes: np.ndarray, target: Any) -> None:
        places = None if target is None else _positions(target, classes)
        super().__init__(self._logits, places, "logits")
        self.estimator, self.labels = estimator, classes

    def reported(self, label: np.ndarray) -> np.ndarray:
        return self.labels[label]

    def margin(self, margin: np.ndarray) -> np.ndarray:
        by_scores = margin - np.sign(margin) * DECISION
        return np.where(by_scores * margin > 0, by_scores, np.sign(margin))

    def _logits(self, table: Any) -> np.ndarray:
        decided = np.asarray(self.estimator.predict(table)).reshape(len(table), 1)
        scores = np.clip(self._scores(table), -WIDEST_SCORE, WIDEST_SCORE)
        return np.nan_to_num(scores) + DECISION * (decided == self.labels)

    def _scores(self, table: Any) -> Any:
        if hasattr(self.estimator, "predict_proba"):
            chances = np.asarray(self.estimator.predict_proba(table), float)
            scores = np.log(np.maximum(chances, np.finfo(float).tiny))
        elif hasattr(self.estimator, "decision_function"):
            scores = np.asarray(self.estimator.decision_function(table), float)
            scores = np.c_[0 * scores, scores] if scores.ndim == 1 else scores
        else:
            return 0.0
        # One against one gives a score for each pair, which says little of a class.
        return scores if scores.shape[1:] == self.labels.shape else 0.0


class Range(NamedTuple):
    """The goal that a number lies between two ends, as `Goal` is for a class."""

    label: np.ndarray
    sign: np.ndarray
    safety: np.ndarray
    low: float
    high: float

    def take(self, rows: Any) -> Self:
        """Selects inputs."""
        return self._replace(
            label=self.label[rows], sign=self.sign[rows], safety=self.safety[rows]
        )

    def margins(self, output: np.ndarray) -> np.ndarray:
        """Returns the distance to the nearer end. The ends themselves are inside."""
        inside = np.minimum(output - self.low, self.high - output)
        return np.where(inside == 0, np.finfo(float).tiny, inside)


class NumberInRange(FunctionClass):
    """The output is a number, and ``target`` its range."""

    def __init__(self, predict: Callable[[Any], Any], target: Any) -> None:
        super().__init__(predict, target, "numbers")
        self.classes = None
        low, high = target
        self.ends = -np.inf if low is None else low, np.inf if high is None else high
        if not self.ends[0] <= self.ends[1]:
            raise ValueError(f"`target` must be (low, high), but is {target!r}.")

    def goal(self, output: np.ndarray) -> Range:
        ones = np.ones(len(output))
        return Range(output, ones, 0 * ones, *map(float, self.ends))


def question(
    model: Any, target: Any, outputs: str, rows: int, peek: Callable[[], Any]
) -> FunctionClass:
    """Reads the arguments. ``peek`` runs a function on one row."""
    if callable(model):
        is_range = _is_pair(target) and (rows != 2 or _is_range(target, outputs, peek))
        if is_range:
            return NumberInRange(model, target)
        return FunctionClass(model, target, outputs)
    if not hasattr(model, "predict"):
        raise TypeError(
            "`predict` must be a function of a table, or a fitted estimator, but is a "
            f"{type(model).__name__}."
        )
    if (classes := _classes(model)) is not None:
        return EstimatorClass(model, classes, target)
    if _is_pair(target):
        return NumberInRange(model.predict, target)
    return FunctionClass(_discrete(model.predict), target, "labels")


def _is_pair(target: Any) -> bool:
    if not isinstance(target, tuple | list) or len(target) != 2:
        return False
    return all(
        end is None or (isinstance(end, numbers.Real) and not isinstance(end, bool))
        for end in target
    )


def _is_range(pair: Any, outputs: str, peek: Callable[[], Any]) -> bool:
    """For two rows, a pair may also be the class of each, and then it stays so."""
    if outputs == "labels":
        return False
    if not all(isinstance(end, numbers.Integral) for end in pair):
        return True
    output = np.asarray(peek())
    if output.size > len(output):
        return False
    is_label = output.dtype.kind != "f"
    is_score = outputs == "logits" or np.all(np.abs(output - 0.5) <= 0.501)
    if not (is_label or (is_score and set(pair) <= {0, 1})):
        return True
    if pair[0] < pair[1] and (is_label or outputs == "logits"):
        warnings.warn(
            f"`target={pair!r}` is read as a class for each of the two rows. For a "
            "range pass floats, and for classes an array.",
            stacklevel=4,
        )
    return False


def _discrete(predict: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """An estimator with no ``classes_`` may still give labels, as a clustering does."""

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


def _positions(target: Any, classes: np.ndarray) -> np.ndarray:
    places = {name: place for place, name in enumerate(classes.tolist())}
    given = np.asarray(target, object)
    if unknown := [name for name in given.flat if name not in places]:
        raise ValueError(
            f"`target` must be among the classes {list(places)}, but got "
            f"{unknown[0]!r}.{suggestion(unknown[0], places)}"
        )
    return np.reshape([places[name] for name in given.flat], given.shape)
