"""The elimination that stands in for LU and Cholesky on a TPU."""

import numpy as np
import pytest
import scipy.linalg

from expgrad_jax.solver.models._algebra import eliminated

MATRIX = np.random.default_rng(0).normal(size=(9, 10))


def test_it_gives_the_upper_factor_of_scipy(x64):
    system = MATRIX * (1 - np.eye(9, 10))  # No row can stay in place.
    upper = np.triu(eliminated(system, swap=True))
    np.testing.assert_allclose(upper, scipy.linalg.lu(system)[2], atol=1e-12)


@pytest.mark.parametrize("least", [1e-9, -1e-9])
def test_its_pivots_are_positive_if_the_eigenvalues_are(x64, least):
    gram = MATRIX @ MATRIX.T
    gram += (least - np.linalg.eigvalsh(gram)[0]) * np.eye(9)
    assert (np.diag(eliminated(gram, swap=False)) > 0).all() == (least > 0)
