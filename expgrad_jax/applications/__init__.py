"""Applications of the optimisers, which the package exports."""
