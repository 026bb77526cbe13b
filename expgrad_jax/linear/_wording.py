"""Words the learner's messages with the estimators' keywords, in place of flags."""

import contextlib
import re
import warnings
from collections.abc import Iterable, Iterator

from expgrad_jax.learner.model._notices import Notice
from expgrad_jax.learner.reader._errors import InputError

REMEDIES = {
    "identifier": "To keep it, name it in numbers or categories. To leave it out "
    "with no warning, name it in drop.",
    "crowded": "Raise bits.",
    "forgetful": "Unless that is what you want, shuffle all rows first, or pass them "
    "to one call of fit with shuffle=True.",
}
KEYWORDS = {
    "give `expgrad` the option": "pass",
    "--day-first": "day_first=True",
    "--month-first": "day_first=False",
    "--loss squared": "Regressor",
    "--decimal '": "decimal='",
}


def reworded(message: str) -> str:
    """Replaces the command's flags, which the reader's messages name."""
    for flag, keyword in KEYWORDS.items():
        message = message.replace(flag, keyword)
    flags = r"(?<!\S)--(drop|categories|numbers|text|cross|bits|decimal)\b"
    return re.sub(flags, r"`\1`", message)


@contextlib.contextmanager
def errors_reworded() -> Iterator[None]:
    """Applies `reworded` to an error in the input."""
    try:
        yield
    except InputError as error:
        error.args = (reworded(str(error)),)
        raise


def warn(findings: Iterable[Notice | str]) -> None:
    """Warns once of each, at the line that called an estimator's public method."""
    texts = (x if isinstance(x, str) else x.worded(REMEDIES) for x in findings)
    for text in dict.fromkeys(texts):
        warnings.warn(reworded(text), stacklevel=4)
