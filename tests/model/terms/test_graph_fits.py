"""Graph and space-time terms through `sg.fit`."""

import numpy as np
import pandas as pd
import pytest

import spdegmrf as sg
from spdegmrf.model.term import Context
from spdegmrf.model.terms.spacetime import product as spacetime
from tests.contracts import prior_covariance
from tests.graphs import archipelago, grid_graph, squares

NOISE = sg.families.Gaussian(sigma=0.2)
LARGE, SMALL = grid_graph(16, 16), grid_graph(6, 7)


def panel(graph, times):
    return pd.DataFrame({"t": range(times)}).merge(pd.DataFrame({"zone": graph.ids}), how="cross")


def simulate(term, params, rows, seed=0):
    """Rows with `y`, a draw of the term by dense algebra plus noise, and the term's covariance."""
    rng, term = np.random.default_rng(seed), term.prepare(Context((rows,)))
    A = term.project(rows)
    K = A @ prior_covariance(term.field(), params) @ A.T
    root = np.linalg.cholesky(K + 0.2**2 * np.eye(len(rows)))
    return rows.assign(y=1 + root @ rng.normal(size=len(rows))), K


@pytest.mark.parametrize(
    ("term", "truth", "rows"),
    [
        (sg.Besag(LARGE), {"sigma": 0.8}, panel(LARGE, 1)),
        (sg.BYM2(LARGE), {"sigma": 0.8, "mixing": 0.7}, panel(LARGE, 1)),
        (
            sg.BYM2(LARGE, mixing=sg.priors.PCMixing(0.5, 2 / 3)),
            {"sigma": 0.8, "mixing": 0.7},
            panel(LARGE, 1),
        ),
        (sg.BYM(LARGE), {"sigma": 0.8, "sigma_iid": 0.4}, panel(LARGE, 1)),
        (sg.CAR(LARGE), {"sigma": 1.5, "dependence": 0.9}, panel(LARGE, 1)),
        (sg.Leroux(LARGE), {"sigma": 1.5, "mixing": 0.6}, panel(LARGE, 1)),
        (
            sg.MCAR(LARGE, by="t"),
            {"dependence": 0.9, "sigma[0]": 1.5, "sigma[1]": 0.8, "correlation[0,1]": -0.6},
            panel(LARGE, 2),
        ),
        (sg.Replicate(sg.Leroux(SMALL), "t"), {"sigma": 1.5, "mixing": 0.6}, panel(SMALL, 8)),
        (sg.SpaceTime(sg.Besag(SMALL), "t"), {"sigma": 0.8, "correlation": 0.7}, panel(SMALL, 8)),
        (sg.SpaceTime(sg.Besag(SMALL), "t", "rw1"), {"sigma": 1, "change": 0.4}, panel(SMALL, 8)),
        (sg.SpaceTime(sg.Besag(SMALL), "t", "rw2"), {"sigma": 1, "change": 0.2}, panel(SMALL, 8)),
        *[
            (sg.Interaction(sg.Besag(SMALL), "t", type=k, order=o), {"sigma": 0.5}, panel(SMALL, 8))
            for k, o in [(1, 1), (2, 1), (3, 1), (4, 1), (4, 2)]
        ],
    ],
)
def test_simulated_parameters_are_recovered(term, truth, rows):
    data, _ = simulate(term, list(truth.values()), rows)
    hyper = sg.fit("y ~ 1", data, family=NOISE, terms={"f": term}).hyper
    for name, value in truth.items():
        mean, sd = hyper.loc[f"f.{name}", ["mean", "sd"]]
        assert abs(mean - value) < 3 * sd < 1.2 * abs(value), name


@pytest.mark.parametrize("most_solves", [0, 1000])
def test_a_forecast_equals_kriging(monkeypatch, most_solves):
    monkeypatch.setattr(spacetime, "_MOST_SOLVES", most_solves)
    graph = archipelago()
    term = sg.SpaceTime(sg.BYM2(graph, sigma=0.8, mixing=0.6), "t", correlation=0.7)
    rows, K = simulate(term, [0.8, 0.6, 0.7], panel(graph, 5))
    seen = ((rows.t < 4) & (rows.zone != "z2")).to_numpy()
    K = K + 10**2
    gain = np.linalg.solve(K[seen][:, seen] + 0.2**2 * np.eye(seen.sum()), K[seen]).T

    term = sg.SpaceTime(term.space, "t", correlation=0.7, forecast=1)
    prior = sg.priors.Normal(0, 10)
    fit = sg.fit("y ~ 1", rows[seen], family=NOISE, terms={"f": term}, fixed_prior=prior)
    found = fit.predict(rows)
    np.testing.assert_allclose(found["mean"], gain @ rows.y[seen], atol=1e-6)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(K - gain @ K[seen]), rtol=1e-5)


def test_a_fit_to_polygons_does_not_depend_on_row_order():
    layer = squares(5, 5).assign(y=np.random.default_rng(0).poisson(np.arange(25) + 1))
    shuffled = layer.sample(frac=1, random_state=0).reset_index(drop=True)
    expected = sg.fit("y ~ bym2()", layer, family="poisson").predict()["mean"]
    table = pd.DataFrame({"zone": shuffled.zone.map("{:04d}".format), "y": shuffled.y})
    for fit in (
        sg.fit("y ~ bym2()", shuffled, family="poisson"),
        sg.fit("y ~ bym2()", table, family="poisson", regions=layer, id="zone"),
    ):
        np.testing.assert_allclose(fit.predict()["mean"], expected[shuffled.zone - 1], rtol=1e-3)


@pytest.mark.parametrize(
    "term",
    [
        "spacetime(bym2(zone), t, forecast=1)",
        "interaction(besag(zone), t, type=4)",
        "replicate(car(zone), t)",
        "mcar(zone, by=t, dependence=1)",
    ],
)
def test_shorthand_fits_and_a_saved_fit_predicts_alike(tmp_path, term):
    layer = squares(3, 4).merge(pd.DataFrame({"t": [1, 2, 3]}), how="cross")
    layer["y"] = np.random.default_rng(0).poisson(5 + 2 * layer.zone * layer.t)
    fit = sg.fit(f"y ~ {term}", layer, family="poisson", method="laplace")
    fit.save(tmp_path / "fit")
    new = layer.iloc[::-5]
    assert sg.load(tmp_path / "fit").predict(new).equals(fit.predict(new))


def test_glasgow_agrees_with_r_inla(shared):
    folder = shared / "data" / "glasgow"
    graph = sg.Graph.from_polygons(sg.read(folder / "glasgow_zones.gpkg"), ids="IZ")
    assert len(graph.edges) == 712
    fit = sg.fit(
        "observed ~ pm10 + jsa + price",
        pd.read_csv(folder / "glasgow_respiratory.csv"),
        family="poisson",
        exposure="expected",
        terms={"risk": sg.SpaceTime(sg.Besag(graph, sigma=sg.priors.PCSigma(1, 0.01)), "year")},
        fixed_prior=sg.priors.Normal(0, 10),
    )
    published = {"pm10": (0.0207, 0.0030), "jsa": (0.0151, 0.0032), "price": (-0.1256, 0.0234)}
    for name, (mean, sd) in published.items():
        assert fit.fixed.loc[name, "mean"] == pytest.approx(mean, abs=0.3 * sd)
    assert fit.hyper.loc["risk.sigma", "q0.5"] == pytest.approx(0.338, rel=0.2)
    assert fit.hyper.loc["risk.correlation", "mean"] == pytest.approx(0.942, abs=0.010)
