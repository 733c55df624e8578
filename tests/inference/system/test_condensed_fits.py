"""Whole fits by the condensed solver, against the exact Matérn model and the direct solver."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import spdegmrf as sg
from spdegmrf.inference.system.condensed.system import CondensedSystem
from spdegmrf.inference.system.direct import DirectSystem
from tests import exact_matern
from tests.against_exact_matern import BOUNDS, compare, new_rows
from tests.fits import quietly

TRUTH = [50.0, 1.0, 0.7]
SOLVERS = [CondensedSystem, DirectSystem]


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


@pytest.fixture(scope="module")
def both():
    """Counts in a long table, with a steady field and a trend: condensed, and then direct."""
    rng, table = np.random.default_rng(1), network().loc[lambda rows: rows.index.repeat(30)]
    table = table.reset_index(drop=True).assign(z=rng.normal(size=len(table)))
    table["y"] = rng.poisson(np.exp(table.y + 0.3 * table.z - 2))
    mesh = sg.Mesh.build(table[["a", "b"]].to_numpy(), max_edge=30, margin=40)
    field = partial(sg.Matern, mesh, coords=("a", "b"), range=80, submesh=True)
    terms = {"steady": field(sigma=0.5), "u": sg.SpaceTime(field(), "t", correlation=0.7)}
    fits = []
    for solver in SOLVERS:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("spdegmrf.geostat.fitting.choose_system", only(solver))
            fits.append(quietly("y ~ z + rw1(t, sigma=0.1)", table, family="poisson", terms=terms))
    assert [type(fit.state.posterior.system) for fit in fits] == SOLVERS
    return fits


def only(solver):
    """A stand-in for the choice of solver."""
    return lambda model, also, backend="native", exact=False: solver(model, also, backend)


def assert_alike(found, expected, means=0.02, sds=0.01):
    assert (abs(found["mean"] - expected["mean"]) / expected["sd"]).max() < means
    assert abs(found["sd"] / expected["sd"] - 1).max() < sds


def new_places():
    """At fitted times, and beyond them."""
    new = new_rows(network(), 40).assign(z=0.5)
    return new.assign(t=np.where(new.index < 5, 13, new.t))


def test_tables_and_predictions_are_those_of_the_direct_solver(both):
    for table in (
        lambda fit: fit.fixed,
        lambda fit: fit.hyper,
        lambda fit: fit.linear_predictor,
        lambda fit: fit.effects["u"],
        lambda fit: fit.predict(new_places(), scale="link"),
    ):
        assert_alike(*map(table, both))
    assert both[0].criteria.waic == pytest.approx(both[1].criteria.waic, abs=0.1)


def test_draws_have_the_margins_of_predictions(both):
    new = new_places().assign(own=np.arange(40))
    expected = both[0].predict(new, scale="link")
    drawn = both[0].sample(1500, seed=0).predict(new, scale="link")
    assert_alike(pd.DataFrame({"mean": drawn.mean(), "sd": drawn.std()}), expected, 0.1, 0.07)
    summed = both[0].aggregate("own", newdata=new, scale="link", seed=0)
    assert_alike(summed.reset_index(drop=True), expected, 0.1, 0.07)


def test_a_saved_fit_opens_under_either_solver(both, tmp_path, monkeypatch):
    expected = both[0].predict(new_places(), scale="link")
    path = both[0].save(tmp_path / "fit")
    for solver in SOLVERS:
        monkeypatch.setattr("spdegmrf.io.saving.reading.choose_system", only(solver))
        assert_alike(sg.load(path).predict(new_places(), scale="link"), expected, 1e-6, 0.005)


def test_covariances_that_a_design_lets_go_are_made_again(monkeypatch):
    def fitted():
        formula = "y ~ spacetime(matern(a, b, range=60, max_edge=25), t, correlation=0.7)"
        return quietly(formula, network(), family="gaussian").predict(new_places())

    expected = fitted()
    monkeypatch.setattr("spdegmrf.inference.hyper.design._KEPT_BYTES", 0)
    np.testing.assert_allclose(fitted(), expected, rtol=1e-9)
