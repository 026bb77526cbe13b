"""`sparsify`, which the package exports."""
