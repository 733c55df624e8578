"""Kriging with few rows and with many, against dense algebra."""

import numpy as np
import pytest

from spdegmrf.gmrf.kriging import Kriging
from spdegmrf.linalg import NotPositiveDefiniteError


@pytest.mark.parametrize(("k", "freed"), [(0, 0), (1, 0), (0, 2), (3, 2), (20, 4), (20, 9)])
def test_the_change_in_covariance_and_the_determinant(k, freed):
    rng = np.random.default_rng(k)
    B = rng.normal(size=(k + freed, 60))
    S = B @ B.T - np.diag(np.repeat([0.0, 500.0], [k, freed]))
    found = Kriging(B.T, S, k)
    np.testing.assert_allclose(found.signed @ found.U.T, -B.T @ np.linalg.solve(S, B), atol=1e-12)
    assert found.logdet == pytest.approx(np.linalg.slogdet(S)[1])


@pytest.mark.parametrize("size", [3, 30])
@pytest.mark.parametrize("pivot", [0.0, -1.0, np.nan])
def test_rows_that_determine_nothing_are_refused(size, pivot):
    S = np.diag(np.append(np.ones(size - 1), pivot))
    with pytest.raises(NotPositiveDefiniteError, match="undetermined"):
        Kriging(np.eye(size), S, size)
