"""Sparse networks: `sparsify` beside gradual magnitude pruning."""
