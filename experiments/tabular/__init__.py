"""ℓ1 logistic regression on real tables: their files, the problem and its solvers."""
