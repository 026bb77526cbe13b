"""Tells the user what was read from a table."""

import textwrap

import click
import pandas as pd

from experiments.tabular.frames import Reading

NAMED = 40  # Of each kind of column, this many are named.


def print_account(name: str, table: Reading, label_is: str) -> None:
    """Prints each column's kind, and what was left out or repaired."""
    features = table.features
    kinds: dict[str, list[str]] = {"numbers": [], "categories": [], "dates": []}
    for column, values in features.items():
        details = [f"{count} empty"] if (count := values.isna().sum()) else []
        if column in table.dates:
            kind = "dates"
        elif pd.api.types.is_numeric_dtype(values):
            kind = "numbers"
            details.insert(0, f"{values.min():.10g} to {values.max():.10g}")
        else:
            kind = "categories"
            details.insert(0, f"{values.nunique()} values")
        kinds[kind].append(
            f"{column} ({', '.join(details)})" if details else str(column)
        )
    click.echo(f"Read {len(features):,} rows of {name}.")
    lines = [f"Label: {table.labels.name}, {label_is}."]
    for kind, names in kinds.items():
        more = f", and {len(names) - NAMED} more" * (len(names) > NAMED)
        if names:
            lines.append(f"{kind.capitalize()}: {', '.join(names[:NAMED])}{more}.")
    for line in lines + table.notes:
        click.echo(
            textwrap.fill(line, 100, initial_indent="  ", subsequent_indent=" " * 4)
        )
    click.echo()


def classes_of(labels: pd.Series) -> str:
    """Describes a label that is taken for classes."""
    counts = labels.value_counts().sort_index()
    listed = ", ".join(f"{name} ({count:,} rows)" for name, count in counts.items())
    return f"taken for {len(counts)} classes: {listed}"
