"""Experiments and benchmarks. Run ``python -m experiments --help`` from a clone."""
