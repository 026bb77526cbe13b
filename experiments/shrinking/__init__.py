"""Makes networks smaller, with `sparsify` and `shrink` or with Torch-Pruning."""
