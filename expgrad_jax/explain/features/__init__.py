"""Pertinent negatives and positives: a search over single features."""
