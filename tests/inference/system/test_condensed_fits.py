"""Whole fits by the condensed solver, against the exact Matérn model and the direct solver."""

from functools import cache

import numpy as np
import pandas as pd

from spdegmrf.inference.system.condensed.system import CondensedSystem
from tests import exact_matern
from tests.against_exact_matern import BOUNDS, compare, new_rows

TRUTH = [50.0, 1.0, 0.7]


@cache
def network(stations=15, days=12):
    """With a fifth of the readings missing."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.uniform(0, 100, (stations, 2)), columns=["a", "b"])
    table = sites.merge(pd.DataFrame({"t": range(days)}), how="cross").sample(
        frac=0.8, random_state=0
    )
    rows = table.to_numpy(float)
    K = exact_matern.in_space_and_time(rows, rows, 1)(TRUTH, False) + 0.16 * np.eye(len(rows))
    return table.assign(y=np.linalg.cholesky(K) @ rng.normal(size=len(rows)))


def test_the_kalman_oracle_is_dense_kriging():
    rows, y = network()[["a", "b", "t"]].to_numpy(float), network().y.to_numpy()
    new = new_rows(network(), 30).to_numpy(float)
    K = exact_matern.in_space_and_time(rows, new, 1)
    expected = exact_matern.krige(K(TRUTH, False) + 100, K(TRUTH, True) + 100, 101, y, 0.16)
    found = exact_matern.kalman(rows, new, 1, y)([*TRUTH, 0.4], True)
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-8)


def test_a_default_fit_of_a_network_is_the_exact_model():
    found = compare(network(), size=128)
    assert isinstance(found.fit.state.posterior.system, CondensedSystem)
    assert (found.errors < BOUNDS).all()
