"""Runs the command ``expgrad`` within a test."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from expgrad_jax.learner.command import _main

SMALL = ("--bits", 14, "--no-plot")


class Command:
    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *arguments):
        status = _main.run([*map(str, arguments)])
        self.out, self.err = self.capsys.readouterr()
        return status

    def learn(self, table, *options):
        """Returns the running loss."""
        assert self("learn", saved(table, "t.csv"), *SMALL, *options) == 0, self.err
        return float(re.search(r"examples: (\S+)\. ", self.out)[1])

    def predict(self, table, *options, model="model.npz"):
        assert self("predict", model, saved(table, "new.csv"), *options) == 0, self.err
        return pd.read_csv(io.StringIO(self.out))


def saved(table, name):
    text = table if isinstance(table, str) else table.to_csv(index=False)
    Path(name).write_text(text, "utf-8")
    return name


def one_column(cells, labels):
    """All such tables of two classes share one compiled program."""
    return pd.DataFrame({"label": 1 * np.asarray(labels), "x": cells})
