import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.special import expit

import spdegmrf as sg
from spdegmrf.errors import hushed
from spdegmrf.inference.latent.laplace import laplace
from spdegmrf.inference.system.direct import DirectSystem
from spdegmrf.model.preparation import assemble
from spdegmrf.model.term import Context
from tests.contracts import prior_covariance
from tests.inference.exact import summary
from tests.simulated import assert_recovers, layer, matern_surface, rectangles

SIDE = 60
GRID = sg.Lattice((SIDE, SIDE), (0, 0, 1, 1))
X, Y = GRID.centres().T


def raster(values):
    return sg.Raster(np.reshape(values, (SIDE, SIDE)), GRID.transform)


def summed(values, columns, rows):
    """Values on the grid, added up in each of `rectangles(columns, rows)`."""
    return np.bincount((Y * rows).astype(int) * columns + (X * columns).astype(int), values)


@pytest.fixture(scope="module")
def world():
    """People, a rough covariate that follows them, the log risk, and the cases in each cell."""
    rng = np.random.default_rng(3)
    towns = matern_surface(rng, 0.1, 1.0)(X, Y)
    people, z = 100 * np.exp(towns), 0.5 * towns + matern_surface(rng, 0.1, 0.8)(X, Y)
    eta = -4.5 + 0.6 * z + matern_surface(rng, 0.4, 0.5)(X, Y)
    return pd.DataFrame(dict(people=people, z=z, eta=eta, cases=rng.poisson(people * np.exp(eta))))


def block(world, columns, rows, formula="cases ~ z + matern(max_edge=0.06)", **options):
    polygons = rectangles(columns, rows).assign(cases=summed(world.cases, columns, rows))
    given = dict(population=raster(world.people), covariates={"z": raster(world.z)}, cell=1 / SIDE)
    return sg.ArealCounts(formula, polygons, **given | options)


@pytest.fixture(scope="module")
def fitted(world):
    return sg.fit(block(world, 10, 10))


def test_recovers_the_surface(world, fitted):
    truth = {"Intercept": -4.5, "z": 0.6, "matern.range": 0.4, "matern.sigma": 0.5}
    assert_recovers(fitted, truth)
    found = fitted.predict(GRID, scale="link")
    assert (np.abs(found["mean"].to_numpy() - world.eta) < 2 * found["sd"].to_numpy()).mean() > 0.88


def test_a_polygon_has_the_mean_risk_of_its_people(world, fitted):
    cases = summed(fitted.predict(GRID)["mean"].to_numpy() * world.people, 10, 10)
    assert_allclose(fitted.predict()["mean"] * summed(world.people, 10, 10), cases, rtol=0.01)
    assert cases.sum() == pytest.approx(world.cases.sum(), rel=0.01)


def test_splitting_regions_leaves_the_surface_nearly_unchanged(world, fitted):
    """The halves' counts are new information, so the change must be within the uncertainty."""
    whole = fitted.predict(GRID, scale="link")
    halves = sg.fit(block(world, 20, 10)).predict(GRID, scale="link")
    assert np.corrcoef(whole["mean"], halves["mean"])[0, 1] > 0.98
    assert np.sqrt((((whole["mean"] - halves["mean"]) / whole["sd"]) ** 2).mean()) < 0.6


def test_halves_that_share_out_the_cases_as_fitted_change_nothing_much(world, fitted):
    whole = fitted.predict(GRID)
    expected = summed(whole["mean"].to_numpy() * world.people, 20, 10).reshape(-1, 2)
    shares = expected / expected.sum(axis=1, keepdims=True)
    split = block(world, 20, 10)
    split.polygons["cases"] = np.diff(
        np.rint(np.cumsum(shares * summed(world.cases, 10, 10)[:, None])), prepend=0
    )
    ratio = sg.fit(split).predict(GRID)["mean"] / whole["mean"]
    assert np.abs(np.log(ratio)).mean() < 0.03


@pytest.mark.parametrize("cell", [0.011, 0.07, 0.4])
def test_population_is_conserved_whatever_the_cell(world, cell):
    corners = shapely.MultiPoint(np.random.default_rng(0).random((12, 2)))
    shapes = shapely.get_parts(shapely.voronoi_polygons(corners)) & shapely.box(0, 0, 1, 1)
    polygons = gpd.GeoDataFrame({"cases": np.arange(12)}, geometry=shapes)
    for people in (raster(world.people), (GRID.cells().assign(n=world.people.values), "n")):
        layout = sg.ArealCounts("cases ~ 1", polygons, population=people, cell=cell).layout()
        assert layout.response.exposure.sum() == pytest.approx(world.people.sum())
        weights = (
            np.exp(layout.aggregation.log_weights)
            * layout.response.exposure[layout.aggregation.owner]
        )
        centre = np.average(layout.table.geometry.x, weights=weights)
        assert centre == pytest.approx(np.average(X, weights=world.people), abs=1e-3)


def test_a_person_on_a_border_is_shared_and_repeated_polygons_are_not():
    polygons = pd.concat([rectangles(2, 1)] * 2, ignore_index=True).assign(cases=1)
    people = layer([(0.2, 0.5), (0.5, 0.5), (0.7, 0.5), (0.8, 0.5), (3, 3)])
    layout = sg.ArealCounts("cases ~ 1", polygons, population=people).layout()
    assert_allclose(layout.response.exposure, [1.5, 2.5, 1.5, 2.5])


def test_polygon_covariates_alone_give_the_ordinary_model(data_dir):
    counties = sg.read(data_dir / "nc_sids/nc.shp")
    counties.loc[[4, 9], "SID74"] = np.nan
    formula = "SID74 ~ I(NWBIR74 / BIR74) + iid(FIPS)"
    areal = sg.fit(sg.ArealCounts(formula, counties, population="BIR74", cell=30))
    plain = sg.fit(formula, counties, family="poisson", exposure="BIR74")
    ours, theirs = areal.linear_predictor, plain.linear_predictor
    assert (np.abs(ours["mean"] - theirs["mean"]) < 0.05 * theirs["sd"]).all()
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.05)
    assert areal.criteria.cpo.isna().sum() == 2
    assert areal.criteria.waic == pytest.approx(plain.criteria.waic, abs=2)
    assert areal.predict_observations(seed=0)["mean"][4] > 1


def test_uniform_population_gives_a_rate_per_area(data_dir):
    counties = sg.read(data_dir / "nc_sids/nc.shp")
    fit = sg.fit(sg.ArealCounts("SID74 ~ 1", counties, cell=30))
    area = counties.to_crs(5070).area.sum() / 1e6
    assert_allclose(fit.predict()["mean"], 667 / area, rtol=0.005)
    assert any("per km²" in note for note in fit.notes)


@pytest.mark.filterwarnings("ignore:The mesh")
def test_point_data_sharpen_the_map(world):
    rng, field = np.random.default_rng(0), sg.Matern(max_edge=0.08)
    sites = rng.choice(len(world), 400, replace=False)
    survey = GRID.cells().iloc[sites].assign(y=rng.poisson(2000 * np.exp(world.eta[sites].values)))
    areas = block(world, 4, 4, "cases ~ z", terms={"field": field})
    options = dict(family="poisson", exposure=2000, covariates=areas.covariates, terms=areas.terms)
    joint = sg.fit({"areas": areas, "survey": sg.Observations("y ~ z", survey, **options)})
    assert_recovers(joint, {"areas.z": 0.6, "survey.z": 0.6, "field.sigma": 0.5})
    maps = (
        joint.predict(GRID, scale="link", likelihood="areas"),
        sg.fit(areas).predict(GRID, scale="link"),
    )
    together, alone = (np.std(each["mean"].to_numpy() - world.eta) for each in maps)
    assert together < 0.7 * alone


@pytest.fixture(scope="module")
def small(world):
    thinned = world.assign(cases=np.random.default_rng(0).binomial(world.cases, 0.05))
    smooth = {"z": raster(np.sin(9 * X))}
    return block(
        thinned, 5, 5, "cases ~ z + matern(max_edge=0.2, range=0.6)", cell=0.1, covariates=smooth
    )


@pytest.mark.filterwarnings("ignore:The raster 'z' has cells")
def test_agrees_with_mcmc_and_survives_saving(small, tmp_path):
    fit, places = sg.fit(small), GRID.cells().iloc[::97]
    exact = sg.fit(small, method="mcmc", mcmc=sg.MCMC(chains=2, draws=1500), seed=0)
    for new in (None, places):
        ours, theirs = (each.predict(new, scale="link") for each in (fit, exact))
        assert (np.abs(ours["mean"] - theirs["mean"]) < 0.15 * theirs["sd"]).all()
        assert_allclose(ours["sd"], theirs["sd"], rtol=0.12)
    fit.save(tmp_path / "areal.fit")
    assert_allclose(
        sg.load(tmp_path / "areal.fit").predict(places)["sd"], fit.predict(places)["sd"]
    )


def check_gradient(system, hypers):
    theta = system.model.initial()
    with system.workspace() as workspace:
        here = laplace(workspace, theta, tolerance=1e-14)
        up, down = (
            np.array(
                [laplace(workspace, theta + h, here.linearised_at, 1e-14).value for h in steps]
            )
            for steps in (1e-4 * np.eye(hypers), -1e-4 * np.eye(hypers))
        )
    assert_allclose(here.gradient, (up - down) / 2e-4, rtol=1e-4, atol=1e-4)


def test_gradient_equals_finite_differences(world):
    areas = block(world, 5, 5, "cases ~ z + matern(max_edge=0.12)", family="negative_binomial")
    system = sg.fit(areas, method="laplace").state.posterior.system
    check_gradient(system, 3)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_binomial_gradient_equals_finite_differences(world, link):
    polygons = rectangles(3, 3).assign(y=[3, 9, 25, 0, 14, 30, 7, 20, 11])
    formula, family = "y ~ z + matern(max_edge=0.3)", sg.families.Binomial(link)
    layers = {"covariates": {"z": raster(np.sin(9 * X))}, "cell": 1 / 12}
    areas = sg.ArealCounts(formula, polygons, family=family, trials=30, **layers)
    with hushed():
        system = DirectSystem(assemble({"": areas}, Context(())).latent)
    check_gradient(system, 2)


def test_a_polygon_has_the_mean_prevalence_of_its_people_as_by_quadrature(tmp_path):
    z, people, zone = (
        3 * X + np.sin(20 * Y) - 1.5,
        1 + Y,
        (Y * 3).astype(int) * 3 + (X * 3).astype(int),
    )
    y, prior = 10 * np.array([12, 25, 47, 9, 30, 44, 15, 28, 51]), sg.priors.Normal(0, 3)
    layers = {"covariates": {"z": raster(z)}, "population": raster(people), "cell": 1 / SIDE}
    polygons = rectangles(3, 3).assign(y=y)
    fit = sg.fit(
        sg.ArealCounts(
            "y ~ z", polygons, family="binomial", trials=600, fixed_prior=prior, **layers
        )
    )
    a, b = (g.ravel() for g in np.meshgrid(np.linspace(-0.35, 0.12, 17), np.linspace(1.4, 2.5, 19)))
    shares = np.eye(9)[zone] * people[:, None] / np.bincount(zone, people)
    p = expit(a[:, None] + b[:, None] * z) @ shares
    logs = np.log(p) @ y + np.log1p(-p) @ (600 - y) - (a * a + b * b) / 18
    weights = np.exp(logs - logs.max())
    loaded = sg.load(fit.save(tmp_path / "areas.fit"))
    found = [fit.fixed.iloc[0], fit.fixed.iloc[1], fit.predict().iloc[2]]
    draws = loaded.sample(2000, seed=0).linear_predictor.iloc[:, 2]
    found.append({"mean": expit(draws).mean(), "sd": expit(draws).std()})
    for ours, values in zip(found, [a, b, p[:, 2], p[:, 2]], strict=True):
        mean, sd = summary(values, weights)[:2]
        assert abs(ours["mean"] - mean) < 0.06 * sd and abs(ours["sd"] / sd - 1) < 0.06


@pytest.mark.parametrize(("trials", "accuracy"), [(5, "low"), (100, "moderate")])
def test_the_verdict_sees_the_long_tail_of_a_slope_within_polygons(trials, accuracy):
    z, zone = 3 * X + np.sin(20 * Y) - 1.5, (Y * 3).astype(int) * 3 + (X * 3).astype(int)
    shares = np.eye(9)[zone] / np.bincount(zone)
    y = np.random.default_rng(trials).binomial(trials, expit(0.7 * z) @ shares)
    options = {"covariates": {"z": raster(z)}, "cell": 1 / SIDE, "trials": trials}
    options |= {"family": "binomial", "fixed_prior": sg.priors.Normal(0, 3)}
    fit = sg.fit(sg.ArealCounts("y ~ z", rectangles(3, 3).assign(y=y), **options))
    ours = fit.fixed.loc["z"]
    steps = np.linspace(-8, 16, 73)
    a = fit.fixed["mean"].iloc[0] + fit.fixed["sd"].iloc[0] * np.linspace(-8, 8, 17)[:, None]
    b = ours["mean"] + ours["sd"] * steps
    p = expit(a[..., None] + b[:, None] * z) @ shares
    logs = np.log(p) @ y + np.log1p(-p) @ (trials - y) - (a * a + b * b) / 18
    weights = np.exp(logs - logs.max()).sum(axis=0)
    limit = np.interp(0.975 * weights.sum(), weights.cumsum() - weights / 2, b)
    assert ((limit - ours["q0.975"]) / ours["sd"] > 0.5) == (accuracy == "low")
    assert fit.diagnostics.accuracy == accuracy


def test_gaussian_averages_equal_dense_algebra():
    polygons = rectangles(3, 3).assign(y=np.sin(np.arange(9.0)), se=0.1 + 0.02 * np.arange(9))
    field = sg.Matern(sg.Mesh.build(boundary=(0, 0, 1, 1), max_edge=0.15), range=0.6, sigma=1.0)
    areas = sg.ArealAverages("y ~ 0", polygons, se="se", terms={"u": field}, cell=1 / SIDE)
    fit = sg.fit(areas)
    term, zone = fit.terms["u"], (Y * 3).astype(int) * 3 + (X * 3).astype(int)
    A = term.project(layer(np.c_[X, Y])).toarray()
    B = np.eye(9)[zone].T @ A / 400
    K = prior_covariance(term.field(), [hyper.prior for hyper in term.field().hypers])
    gain = K @ B.T @ np.linalg.inv(B @ K @ B.T + np.diag(polygons.se**2))
    for rows, found in ((B, fit.predict()), (A[::97], fit.predict(layer(np.c_[X, Y][::97])))):
        assert_allclose(found["mean"], rows @ gain @ polygons.y, atol=1e-6)
        assert_allclose(found["sd"] ** 2, np.diag(rows @ (K - gain @ B @ K) @ rows.T), atol=1e-6)


def test_polygons_with_nobody():
    polygons, people = rectangles(2, 1).assign(cases=[3, 2], E=2.0), raster(X < 0.5)
    with pytest.raises(sg.InputError, match=r"cases but no people \(id 1\)"):
        sg.ArealCounts("cases ~ 1", polygons, population=people, cell=0.2).layout()
    with pytest.warns(sg.SpdegmrfWarning, match=r"nobody in 1 polygon \(ids 1\)"):
        areas = sg.ArealCounts("cases ~ 1", polygons, population=people, exposure="E", cell=0.2)
        assert_allclose(sg.fit(areas).predict()["mean"], 5 / 4, rtol=0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": "~ 1"}, "no response"),
        ({"polygons": pd.DataFrame({"cases": [1]})}, "layer of polygons"),
        ({"formula": "cases ~ matern(n, cases)"}, "each polygon at one point"),
        ({"family": "weibull"}, "hazard is not the average"),
        ({"population": "n", "exposure": "n"}, "Keep one"),
        ({"population": [5, 6]}, "population= takes"),
        ({"population": layer([(5, 5)])}, "Nobody"),
        ({"population": raster(np.where(X < 0.02, -1, 9))}, "negative"),
        ({"exposure": [1, np.nan]}, "no exposure"),
    ],
)
def test_refusals(change, message):
    given = {"formula": "cases ~ 1", "polygons": rectangles(2, 1).assign(cases=1, n=9), "cell": 0.2}
    with pytest.raises(sg.InputError, match=message):
        sg.ArealCounts(**given | change).layout()


def test_large_counts_pin_each_polygon_however_rough_the_surface():
    rng = np.random.default_rng(1)
    risk = np.exp(matern_surface(rng, 0.3, 1.5)(X, Y))
    polygons = rectangles(4, 4).assign(cases=rng.poisson(4 * summed(risk, 4, 4)))
    formula = "cases ~ matern(max_edge=0.14, range=0.4)"
    with pytest.warns(sg.SpdegmrfWarning, match="too much for the Gaussian approximation"):
        fit = sg.fit(sg.ArealCounts(formula, polygons, exposure=900, cell=1 / 12))
    found, sd = fit.predict(scale="link"), polygons.cases**-0.5
    assert_allclose(found["sd"], sd, rtol=0.05)
    assert (np.abs(found["q0.975"] - np.log(polygons.cases / 900) - 1.96 * sd) < 0.3 * sd).all()
    assert_allclose(fit.linear_predictor["sd"], found["sd"])
    assert_allclose(fit.sample(2000, seed=0).linear_predictor.std(), sd, rtol=0.2)
