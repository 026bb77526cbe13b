"""The ``multitask`` subcommand."""

from typing import Any

import click

from experiments.online.streams import Stream
from experiments.online.study import run_study, study_options

LEARNING_RATES = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 256.0)


@click.command()
@study_options
def multitask(**chosen: Any) -> None:
    """Online learning of 25 tasks on 100 features, whose weights have rank 5.

    Run the same command again to resume after an interruption.
    """
    run_study("multitask", Stream((25, 100), nonzeros=5), LEARNING_RATES, **chosen)
