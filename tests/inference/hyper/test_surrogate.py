"""The spline through log p(θ | y), against its definition."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from spdegmrf.inference.hyper import surrogate


@pytest.mark.parametrize("m", [1, 3])
def test_without_smoothing_it_meets_its_values_and_gradients(m, monkeypatch):
    monkeypatch.setattr(surrogate, "_VALUE_NUGGET", 0.0)
    monkeypatch.setattr(surrogate, "_GRADIENT_NUGGET", 0.0)
    nodes = np.random.default_rng(m).uniform(-2, 2, (9, m))
    values, gradients = -np.cosh(nodes).sum(axis=1), -np.sinh(nodes)
    spline = surrogate.Surrogate.through(nodes, values, gradients)
    slopes = [(spline(nodes + h)[0] - spline(nodes - h)[0]) / 2e-6 for h in 1e-6 * np.eye(m)]
    np.testing.assert_allclose(spline(nodes)[0], values, atol=1e-7)
    np.testing.assert_allclose(np.transpose(slopes), gradients, atol=1e-4)


def test_nearest_nodes_and_distances():
    rng = np.random.default_rng(0)
    nodes, z = rng.normal(size=(20, 4)), rng.normal(size=(777, 4))
    exact = cdist(z, nodes, "sqeuclidean")
    _, nearest, squared = surrogate.Surrogate.through(nodes, -np.ones(20), 0 * nodes)(z)
    assert (nearest == exact.argmin(axis=1)).all()
    assert (nearest == surrogate.nearest_nodes(z, nodes)).all()
    np.testing.assert_allclose(squared, exact.min(axis=1))
    np.testing.assert_allclose(surrogate.squared_distances(z, nodes), exact)
