"""Variances of new rows from a few of the design's points, against dense algebra at them all."""

import pickle

import numpy as np
import pandas as pd
import pytest

import spdegmrf as sg
from spdegmrf import linalg
from spdegmrf.inference import posterior as nested

pytestmark = pytest.mark.filterwarnings("ignore::spdegmrf.SpdegmrfWarning")


@pytest.fixture(autouse=True)
def one_thread():
    with linalg.blas_threads(1):
        yield


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 400))
    z = np.sin(3 * x) + np.sin(14 * x) * np.cos(11 * y) + rng.normal(0, 0.3, 400)
    data = pd.DataFrame({"x": x, "y": y, "z": z})[np.hypot(x - 0.5, y - 0.5) > 0.25]
    terms = {
        "short": sg.Matern(coords=("x", "y"), max_edge=0.12, margin=0.2, submesh=False),
        "long": sg.Matern(coords=("x", "y"), max_edge=0.4, range=1.0, sigma=1.0, submesh=False),
    }
    return sg.fit("z ~ 1", data, family="gaussian", terms=terms)


NEW = pd.DataFrame(np.random.default_rng(1).random((200, 2)), columns=["x", "y"])


def dense_sds(fit):
    posterior, assembly = fit.state.posterior, fit.state.assembly
    model, new = posterior.model, assembly.project(assembly.parts[0], NEW).matrix.toarray()
    A, first, second = model.blocks[0].projection.matrix.toarray(), 0, 0
    integration = posterior.integration
    for point, weight in zip(integration.points, integration.weights, strict=True):
        values = model.values(point.theta)
        H = A.T @ A / values[-1] ** 2
        for part in model.components.values():
            H[part.nodes, part.nodes] += part.field.matrix(values[part.params]).toarray()
        mean, variance = new @ point.mean, (new.T * np.linalg.solve(H, new.T)).sum(axis=0)
        first, second = first + weight * mean, second + weight * (variance + mean**2)
    return np.sqrt(second - first**2)


def test_few_points_give_the_sds_of_all_and_are_kept(fit, monkeypatch):
    posterior, wanted = fit.state.posterior, dense_sds(fit)
    monkeypatch.setattr(nested, "_CHEAP", 0)
    found = fit.predict(NEW)
    np.testing.assert_allclose(found["sd"], wanted, rtol=0.01)
    [wider] = posterior._last_wider
    spent = wider.system.counts["factorisations"]
    assert spent < len(posterior.integration.points) / 2
    pd.testing.assert_frame_equal(fit.predict(NEW), found)
    fit.predict(NEW[:20])
    assert posterior._last_wider == [wider] and wider.system.counts["factorisations"] == spent
    assert not pickle.loads(pickle.dumps(posterior._last_wider))

    monkeypatch.setattr(nested, "_CHEAP", np.inf)
    np.testing.assert_allclose(fit.predict(NEW)["sd"], wanted, rtol=1e-7)
    monkeypatch.setattr(nested, "_CHEAP", 0)
    pd.testing.assert_frame_equal(fit.predict(NEW), found)


def test_variances_that_follow_no_pattern_are_worked_out_at_every_point(fit):
    skeleton = fit.state.posterior._skeleton
    wild = np.exp(np.random.default_rng(2).normal(0, 30, (50, len(skeleton.order))))
    carrying = skeleton.enough(lambda points: wild[:, points])
    np.testing.assert_array_equal(carrying(wild[:, carrying.points]), wild)
