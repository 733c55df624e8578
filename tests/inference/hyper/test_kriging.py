"""Kriging with slopes, against a covariance that is differenced, and the warp's limits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from spdegmrf.inference.hyper.kriging import Kriging
from spdegmrf.inference.hyper.warp import Warp

RNG = np.random.default_rng(0)
PARTS = {
    "nodes": RNG.normal(size=(6, 3)),
    "directions": RNG.normal(size=(2, 6, 3)),
    "amplitude": 1.7,
    "noise": np.full((3, 6), 0.3),
}
PROCESS = Kriging(known=RNG.normal(size=(3, 6)), **PARTS)
LEVEL = 10 * np.sqrt(1 + cdist(PROCESS.nodes, PROCESS.nodes) ** 2).max()


def dense(process, x):
    """The covariance of the observations and then of the values at x, by central differences."""
    step, nodes = 1e-3, process.nodes
    moved = (step * process.directions).reshape(-1, 3)
    twice = np.tile(nodes, (2, 1))
    points = np.vstack([nodes, twice + moved, twice - moved, x])
    rows = np.eye(len(points))
    take = np.vstack([rows[:6], (rows[6:18] - rows[18:30]) / (2 * step), rows[30:]])
    found = process.amplitude**2 * take @ (LEVEL - np.sqrt(1 + cdist(points, points) ** 2)) @ take.T
    found[np.diag_indices(18)] += process.noise.ravel() ** 2
    return found


def evidence(process):
    K, y = dense(process, np.empty((0, 3))), process.known.ravel()
    return -0.5 * (y @ np.linalg.solve(K, y) + np.linalg.slogdet(K)[1])


def test_predictions_and_evidence_agree_with_dense_algebra():
    x = np.random.default_rng(1).normal(size=(4, 3))
    K = dense(PROCESS, x)
    gain = np.linalg.solve(K[:18, :18], K[:18, 18:]).T
    mean, squared = PROCESS.mean(x)
    np.testing.assert_allclose(mean, gain @ PROCESS.known.ravel(), atol=1e-4)
    np.testing.assert_allclose(squared, cdist(x, PROCESS.nodes).min(axis=1) ** 2)
    np.testing.assert_allclose(PROCESS.covariance(x), K[18:, 18:] - gain @ K[:18, 18:], atol=1e-4)
    assert PROCESS.evidence() == pytest.approx(evidence(PROCESS), abs=1e-3)


@pytest.mark.parametrize(("k", "name"), list(enumerate(PARTS)))
def test_the_evidence_has_the_right_slopes(k, name):
    now = PARTS[name]
    way = np.random.default_rng(k).normal(size=np.shape(now)) if k < 2 else now
    up, down = (evidence(replace(PROCESS, **{name: now + h * way})) for h in (1e-3, -1e-3))
    found = (PROCESS.evidence_slopes()[k] * (way if k < 2 else np.ones(1))).sum()
    assert found == pytest.approx((up - down) / 2e-3, rel=0.01)


def test_a_field_without_variance_is_one_point_whatever_its_range():
    both, yes = np.array([1, 1]), np.ones((2, 1), dtype=bool)
    warp = Warp(np.zeros(2), both, np.array([0]), np.zeros(2), yes, yes, yes[0], np.ones(1))
    theta = np.array([[-3.0, -20.0], [4.0, -25.0], [4.0, 0.0]])
    phi = warp(theta, warp.guess[None])[0].T
    np.testing.assert_allclose(phi[:2], 0.0, atol=1e-9)
    assert np.abs(phi[2]).max() > 1
