"""`minimize`, which the package exports."""
