"""Prints results as tables that are also Markdown."""

from expgrad_jax.learner.command._table import print_table

__all__ = ["print_table"]
