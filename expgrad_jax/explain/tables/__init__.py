"""Counterfactual explanations for the rows of a table."""
