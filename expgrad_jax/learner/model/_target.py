"""What a model predicts: a class or a number."""

import collections
import dataclasses
import math
from typing import Any, Self

import numpy as np
import pyarrow as pa

from expgrad_jax.learner.model._schema import LARGEST, centre_and_scale
from expgrad_jax.learner.reader import _numbers
from expgrad_jax.learner.reader._cells import MISSING, as_text, distinct, plain, tidy
from expgrad_jax.learner.reader._errors import InputError
from expgrad_jax.learner.reader._kinds import Survey

MOST_CLASSES = 10_000
LARGEST_SCALE = 1e100
FEW_CLASSES = 20  # So few different whole numbers are taken for classes.
BOOLEANS: dict[Any, str] = {0: "false", 1: "true"}


@dataclasses.dataclass
class Target:
    """The label, and how its cells are read.

    Attributes:
        classes: The classes in the order of their arrival, or ``None`` for a number.
        is_one_against_rest: Whether the first of two classes is every other label.
        is_guessed: Whether numbers were taken for classes without being told so.
        mark: The label's decimal mark.
        centre: A number ``y`` is learnt as ``(y - centre) / scale``.
        weight: The column of example weights, if there is one.
        class_weights: Pairs of a class and a factor for the weights of its rows.
        is_from_file: Whether the classes were cells, which have no type of their own.
    """

    name: str
    classes: list[Any] | None
    is_one_against_rest: bool = False
    is_guessed: bool = False
    mark: str = "."
    centre: float = 0.0
    scale: float = 1.0
    weight: str | None = None
    class_weights: list[Any] = dataclasses.field(default_factory=list)
    is_from_file: bool = False

    @classmethod
    def of_numbers(cls, name: str, values: np.ndarray) -> Self:
        """Returns the target of a regression, from its first labels."""
        centre, scale = centre_and_scale(values)
        if scale > LARGEST_SCALE:
            raise InputError(
                f"The values of {name!r} differ by about {scale:.0e}, which is too "
                "large for a squared error. Rescale them, or take their logarithm."
            )
        return cls(name, None, centre=centre, scale=scale)

    @classmethod
    def of_cells(
        cls,
        name: str,
        cells: pa.Array,
        survey: Survey,
        loss: str | None,
        positive: str | None,
    ) -> Self:
        """Decides from a file's first labels whether they are classes or numbers."""
        mark = survey.kinds({name: cells}, {name: "number"})[name].mark
        target = cls(name, [], mark=mark, is_from_file=True)
        if positive is not None and loss != "squared":
            value = label_value(tidy(positive), mark)
            target.classes, target.is_one_against_rest = [f"not {value}", value], True
            return target
        counts = class_counts(cells, mark)
        numbers = [key for key in counts if not isinstance(key, str)]
        are_numbers = 2 * len(numbers) > len(counts)
        look_like_classes = len(numbers) <= 2 or (
            len(numbers) <= FEW_CLASSES
            and all(isinstance(number, int) for number in numbers)
            and np.median([counts[number] for number in numbers]) >= 2
        )
        if loss == "squared" or (not loss and are_numbers and not look_like_classes):
            values = _numbers.read_numbers(cells, mark).values
            return dataclasses.replace(cls.of_numbers(name, values), mark=mark)
        target.is_guessed = not loss and are_numbers
        if target.is_guessed:
            target.add(numbers)
        return target

    def copy(self) -> Self:
        """Returns a target that can gain classes without changing this one."""
        classes = None if self.classes is None else list(self.classes)
        return dataclasses.replace(self, classes=classes)

    def order(self) -> np.ndarray:
        """Returns the indices that sort the classes. Of two, the last is positive."""
        classes = self.classes or []
        if self.is_one_against_rest:
            return np.arange(2)
        places = sorted(range(len(classes)), key=lambda k: _rank(classes[k]))
        return np.array(places, int)

    def sorted_classes(self) -> list[Any]:
        """Returns the classes in the order of a prediction's columns."""
        return [(self.classes or [])[k] for k in self.order()]

    def columns_of(self, labels: np.ndarray) -> np.ndarray:
        """Returns the place of each label among `sorted_classes`."""
        return np.argsort(self.order())[labels.astype(int)]

    def values(self) -> list[Any]:
        """Like `sorted_classes`, but a file's ``true`` and ``false`` are booleans."""
        classes = self.sorted_classes()
        keys = [class_key(value) for value in classes] if self.is_from_file else []
        return [False, True] if keys == ["false", "true"] else classes

    def is_positive(self, text: str) -> bool:
        """Whether ``text`` names the second of two classes."""
        place = self._places().get(class_key(label_value(tidy(text), self.mark)))
        return len(self.classes or ()) == 2 and place == self.order()[1]

    def add(self, values: list[Any]) -> None:
        """Appends classes that are new."""
        assert self.classes is not None
        known = set(self.classes)
        new = sorted({value for value in values if value not in known}, key=_rank)
        if len(known) + len(new) > MOST_CLASSES:
            raise InputError(
                f"The label {self.name!r} has more than {MOST_CLASSES:,} classes, "
                "which is the limit. Is it the right column? If it is a number, use a "
                "regression (--loss squared)."
            )
        self.classes += new

    def read(self, cells: pa.Array, sound: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Returns each row's number or class index, and its fault or ``None``.

        A row with no label, or with a fault, has NaN. The rows that the mask ``sound``
        selects may add classes.
        """
        if self.classes is None:
            numbers = _numbers.read_numbers(cells, self.mark).values
            labels, faults = self.read_values(numbers)
            is_bad = faults.astype(bool)
            faults[is_bad] = [
                f"its label is {text[:40]!r}, which is too large or no number."
                for text in as_text(cells.filter(is_bad)).to_pylist()
            ]
            return labels, faults
        texts, codes = distinct(cells)
        spellings = [tidy(text) for text in texts.to_pylist()]
        values = [label_value(text, self.mark) for text in spellings]
        keys = [class_key(value) for value in values]
        places = self._places()
        if sound is not None and not self.is_one_against_rest:
            new: dict[Any, Any] = {}
            counts = np.bincount(codes[sound])
            for k in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
                if keys[k] is not None and keys[k] not in places:
                    new.setdefault(keys[k], values[k])  # The most common spelling.
            self.add(list(filter(self._admits, new.values())))
            places = self._places()
        other = 0 if self.is_one_against_rest else math.nan
        exact = {value: k for k, value in enumerate(self.classes) if type(value) is str}
        labels, faults = np.full(len(keys), np.nan), np.full(len(keys), None)
        for k, (text, key) in enumerate(zip(spellings, keys, strict=True)):
            if key is not None:
                labels[k] = exact.get(text, places.get(key, other))
                faults[k] = self._unknown(text) if np.isnan(labels[k]) else None
        return labels[codes], faults[codes]

    def read_values(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Like `read`, for the labels of a program. Every new class is added."""
        faults = np.full(len(values), None)
        if self.classes is None:
            is_bad = np.abs(values - self.centre) > LARGEST * self.scale
            faults[is_bad] = "its label is too large beside the first labels."
            return np.where(is_bad, np.nan, values), faults
        different, codes = np.unique(values, return_inverse=True)
        return np.array(self.indices(different.tolist()), float)[codes], faults

    def indices(self, values: list[Any]) -> list[int]:
        """Returns the index of each class, and adds those that are new."""
        assert self.classes is not None
        values = [x.item() if isinstance(x, np.generic) else x for x in values]
        exact, spelt = {x: k for k, x in enumerate(self.classes)}, self._places()

        def index(value: Any) -> int | None:
            is_boolean = not isinstance(value, str) and value in (0, 1)
            if value in exact or not (is_boolean or self.is_from_file):
                return exact.get(value)
            return spelt.get(class_key(label_value(tidy(str(value)), ".")))

        if self.is_one_against_rest:
            return [index(value) or 0 for value in values]
        self.add([value for value in values if index(value) is None])
        exact = {x: k for k, x in enumerate(self.classes)}
        return [index(value) or 0 for value in values]

    def weights_of(self, labels: np.ndarray) -> np.ndarray | float:
        """Returns the factor that `class_weights` gives to each row."""
        if not self.class_weights or not self.classes:
            return 1.0
        given = dict(self.class_weights)
        factors = np.array([given.get(value, 1.0) for value in self.classes])
        return factors[np.nan_to_num(labels).astype(int)]

    def _places(self) -> dict[Any, int]:
        keys = (class_key(label_value(str(value), ".")) for value in self.classes or [])
        places = {key: place for place, key in enumerate(keys)}
        # A model of booleans reads 0 and 1, and a model of 0 and 1 reads booleans.
        for number, word in BOOLEANS.items():
            if len(self.classes or ()) == 2 and {number, word} & set(places):
                places[number] = places[word] = places.get(number, places.get(word, 0))
        return places

    def _admits(self, value: Any) -> bool:
        """A fraction, or a flood of new numbers, shows that the guess was wrong."""
        has_room = len(self.classes or []) < 5 * FEW_CLASSES
        return not self.is_guessed or (isinstance(value, int) and has_room)

    def _unknown(self, text: str) -> str:
        *others, last = [repr(value) for value in self.sorted_classes()[:9]] or ["none"]
        listed = f"{', '.join(others)} and {last}" if others else last
        return (
            f"its label is {text[:40]!r}, but the classes are {listed}. For numbers "
            "use --loss squared, for one class against the rest --positive, and for "
            "any classes --loss logistic."
        )


def class_counts(cells: pa.Array, mark: str) -> collections.Counter[Any]:
    """Counts the rows of each class, by its `class_key`."""
    texts, codes = distinct(cells)
    counts: collections.Counter[Any] = collections.Counter()
    for text, count in zip(texts.to_pylist(), np.bincount(codes).tolist(), strict=True):
        counts[class_key(label_value(tidy(text), mark))] += count
    del counts[None]
    return counts


def class_key(value: Any) -> Any:
    """Returns one key for ``Good`` and ``good.``, and ``None`` for an empty cell."""
    if not isinstance(value, str):
        return value
    if value in MISSING or (value.startswith("#") and _numbers.is_no_number(value)):
        return None
    return plain(value).casefold().rstrip(".") or value


def label_value(text: str, mark: str) -> int | float | str:
    """Returns one number for ``+1`` and ``1.0``, and leaves a word as it is."""
    if text.isascii() and text.isdigit() and len(text) < 99:
        return int(text)
    number = _numbers.read_number(text, mark)
    if number is None:
        number = _numbers.read_number(text, _numbers.OTHER_MARK[mark])
    if number is None or not math.isfinite(number):
        return text
    return int(number) if number.is_integer() else number


def _rank(value: Any) -> tuple[bool, Any]:
    return isinstance(value, str), value
