"""The named optimisers, which the package exports."""
