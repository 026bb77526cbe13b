"""The ``logistic`` subcommand."""

from typing import Any

import click

from experiments.online.streams import Stream
from experiments.online.study import run_study, study_options

LEARNING_RATES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


@click.command()
@study_options
def logistic(**chosen: Any) -> None:
    """Online logistic regression with 10,000 features, 99% of them useless.

    Run the same command again to resume after an interruption.
    """
    run_study("logistic", Stream((10_000,), nonzeros=100), LEARNING_RATES, **chosen)
