"""`Units` and `shrink`, which the package exports."""
