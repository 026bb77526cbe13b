"""Prints results as tables that are also Markdown."""

from collections.abc import Iterable, Sequence

import click
from tabulate import tabulate


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints the first column flush left, and the others flush right."""
    cells = [list(map(str, row)) for row in rows]
    sides = ["left", *["right"] * (len(header) - 1)] if cells else None
    click.echo(tabulate(cells, header, "pipe", colalign=sides, disable_numparse=True))
