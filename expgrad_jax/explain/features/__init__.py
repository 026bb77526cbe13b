"""Pertinent negatives and positives, which change individual features."""
