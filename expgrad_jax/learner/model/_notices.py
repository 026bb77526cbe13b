"""What a user should know about a model, as values that each front end words."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.model._schema import Examples

WORSE = 1.1  # A finished model may have this multiple of the running loss.
STANDARD_ERRORS = 3
FEWEST_CHECKED = 50  # Fewer examples say too little about a model.
FAR = 30  # So many standard deviations from the mean suggest another unit.
FINDINGS = {
    "identifier": "Left out {column}, an identifier.",
    "crowded": (
        "The features have filled all {0:,} slots, so later ones share a weight with "
        "an earlier one, under its name."
    ),
    "forgetful": (
        "On a sample of its rows the finished model has a loss of {0:.4g}, although "
        "the running loss was {1:.4g}. It favours the last rows, as it does when they "
        "are sorted by label or by a column, or when their pattern drifts."
    ),
    "useless": (
        "On a sample of its rows the finished model has a loss of {0:.4g}, and a "
        "constant prediction has {1:.4g}. The columns may say little about the label, "
        "or a penalty may be too strong, or a few rows may have most of the weight."
    ),
    "far": (
        "Most values of {column!r} are far outside the range that the model learnt "
        "from. Are they in the same unit?"
    ),
    "unseen": (
        "{0:.0%} of the values of {column!r} are new to the model. Are they written "
        "as they were at first?"
    ),
}


class Notice(NamedTuple):
    """A key of `FINDINGS`, with the column and the figures that it is about."""

    kind: str
    column: str = ""
    figures: tuple[float, ...] = ()

    def worded(self, remedies: Mapping[str, str]) -> str:
        """Returns the finding, and the caller's remedy for its kind if it has one."""
        finding = FINDINGS[self.kind].format(*self.figures, column=self.column)
        return f"{finding} {remedies.get(self.kind, '')}".rstrip()


def crowded(model: Model) -> list[Notice]:
    """Says so if features share weights for lack of room."""
    size = len(model.vocabulary)
    return [Notice("crowded", figures=(size,))] if model.vocabulary.is_full else []


def verdict(model: Model) -> list[Notice]:
    """Scores a model on its sample, beside the running loss and a constant."""
    notices, scores, sample = crowded(model), model.scores, model.sample
    if sample is None or len(sample.losses) < FEWEST_CHECKED:
        return notices
    matrix, labels, weights = sample.examples
    shares = weights / weights.sum()
    # In pieces, since each row has a score for each class.
    pieces = np.array_split(np.arange(len(labels)), 1 + len(scores.moments) // 256)
    losses = np.concatenate(
        [model.losses(model.scores_of(matrix[rows]), labels[rows]) for rows in pieces]
    )
    final, running = shares @ losses, shares @ sample.losses
    # Both losses are of the same rows, so their difference has little noise.
    noise = np.linalg.norm(shares * (losses - sample.losses - (final - running)))
    constant = shares @ scores.constant_losses(labels)
    # With less than one row's worth of a second class, a constant is all there is.
    has_signal = scores.count * constant > scores.logistic
    # The first pass had no default ridge, which costs about this much of the loss.
    table = model.coefficients()[1:]
    ridge = model.default_ridge() * np.vdot(table, table) * model.target.scale**2
    expected, (_, overall, overall_constant) = running + ridge, scores.curve[-1]
    if final > max(WORSE * expected, expected + STANDARD_ERRORS * noise):
        notices.append(Notice("forgetful", figures=(final, running)))
    # A sample may lack the rare labels, so the running loss of all rows must agree.
    elif has_signal and final >= constant and overall >= overall_constant:
        notices.append(Notice("useless", figures=(final, constant)))
    return notices


def far_limits(model: Model, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the means of features, and the distances from them that count as far."""
    means, deviations = np.zeros((2, len(rows)))
    means[rows >= 0], deviations[rows >= 0] = model.vocabulary.spread(rows[rows >= 0])
    # A scaled column's usual distance from its centre is 1, however rare that is.
    return means, FAR * np.maximum(deviations, 1)


def far_columns(model: Model, examples: Examples) -> list[Notice]:
    """Names the columns whose numbers are mostly unlike those that were learnt."""
    features, rows = examples.features, model.vocabulary.rows(examples.slots)
    means, limits = far_limits(model, rows)
    is_far = np.abs(features.values - means[features.codes]) > limits[features.codes]
    if not is_far.any():
        return []
    counts = np.bincount(features.codes, minlength=len(rows))
    are_far = np.bincount(features.codes[is_far], minlength=len(rows)) > counts / 2
    names, spans = model.schema.named("number"), examples.spans
    return [Notice("far", name) for name in names if are_far[spans[name].start]]


def unseen_counts(model: Model, examples: Examples) -> dict[str, int]:
    """Counts, for each column of categories, the rows whose value is new."""
    if not (names := model.schema.named("category")):
        return {}
    uses = np.bincount(examples.features.codes, minlength=len(examples.slots))
    uses[model.vocabulary.rows(examples.slots) >= 0] = 0
    return {name: int(uses[examples.spans[name]].sum()) for name in names}


def mostly_unseen(counts: Mapping[str, int], rows: int) -> list[Notice]:
    """Names the columns whose categories are new in most of ``rows`` rows."""
    return [
        Notice("unseen", name, (count / rows,))
        for name, count in counts.items()
        if count > rows / 2
    ]
