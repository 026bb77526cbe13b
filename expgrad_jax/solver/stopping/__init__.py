"""The residual that `converged` reports, and the tests that end a run."""
