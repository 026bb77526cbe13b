"""The exponentiated update with a step and a unit for each entry, dense and lazy."""
