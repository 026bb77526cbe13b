"""Floating-point tools that know nothing of optimisation."""
