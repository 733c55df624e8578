"""Meshes that the fit chooses, against the exact Matérn model."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist

import spdegmrf as sg
from tests import exact_matern
from tests.against_exact_matern import BOUNDS, compare, new_rows, simulated

pytestmark = pytest.mark.filterwarnings("ignore::spdegmrf.errors.SpdegmrfWarning")
FORMULA = "y ~ matern(a, b)"


@cache
def survey(reach=40, noise=0.3, alpha=2, spread=0, count=80):
    return simulated(np.random.default_rng(1), count, reach, noise, alpha, spread)


def fitted(formula=FORMULA, table=None, **options):
    table = survey() if table is None else table
    return sg.fit(formula, table, **{"family": "gaussian", "threads": 1, **options})


@cache
def default():
    return fitted()


@pytest.mark.parametrize(
    ("alpha", "reach", "noise", "spread"), [(1.5, 40, 0.3, 0), (2, 20, 0.1, 4), (3, 60, 0.5, 0)]
)
def test_a_default_fit_is_that_of_the_field_itself(alpha, reach, noise, spread):
    found = compare(survey(reach, noise, alpha, spread), alpha=alpha, size=1024)
    assert (found.errors < BOUNDS).all()
    assert 0 < found.fit.diagnostics.mesh_error < BOUNDS[0]


def test_counts_whose_pilot_stops_far_from_the_mode(shared):
    columns = ["x", "y", "count", "time"]
    table = pd.read_csv(shared / "data/rongelap/rongelap.csv")[columns].set_axis([*"abyn"], axis=1)
    assert (compare(table, "poisson", size=64).errors < BOUNDS).all()


def test_space_and_time_at_known_parameters():
    rng, sites = np.random.default_rng(0), survey()[["a", "b"]][:30]
    table = pd.concat([sites.assign(t=t) for t in range(4)], ignore_index=True)
    new = new_rows(table)
    K = exact_matern.in_space_and_time(table.to_numpy(float), new.to_numpy(float), 1)
    among, across = K([40.0, 1.0, 0.7], False), K([40.0, 1.0, 0.7], True)
    y = np.linalg.cholesky(among + 0.09 * np.eye(len(table))) @ rng.normal(size=len(table))
    _, mean, variance = exact_matern.krige(among, across, 1.0, y, 0.09)
    formula = "y ~ 0 + spacetime(matern(a, b, range=40, sigma=1), t, correlation=0.7)"
    found = fitted(formula, table.assign(y=y), family=sg.families.Gaussian(0.3)).predict(new)
    assert np.sqrt(np.mean((found["mean"] - mean) ** 2 / variance)) < 0.05
    assert abs(found["sd"] / np.sqrt(variance) - 1).max() < 0.08


def test_the_mesh_ignores_units_origin_and_the_order_of_rows():
    def moved(table):
        return table.assign(a=1000 * table.a + 5e5, b=1000 * table.b - 3e4)

    other, new = fitted(table=moved(survey()).sample(frac=1, random_state=0)), new_rows(survey())
    assert other.terms["matern"].mesh.size == default().terms["matern"].mesh.size
    np.testing.assert_allclose(other.predict(moved(new)), default().predict(new), atol=2e-3)


def test_the_mesh_stays_coarse_where_the_data_say_little():
    noisy, sharp = (fitted(table=survey(noise=s), method="laplace") for s in (1.5, 0.05))
    assert noisy.terms["matern"].mesh.size < 1000 < sharp.terms["matern"].mesh.size


def test_new_rows_may_lie_well_beyond_the_data_however_short_the_range():
    fit = fitted("y ~ matern(a, b, range=8, sigma=1, max_vertices=1000)", method="laplace")
    far = fit.predict(pd.DataFrame({"a": [160.0], "b": [50.0]}), terms=["matern"])
    assert far["sd"].item() == pytest.approx(1, abs=0.1)


def test_a_limit_is_named_with_its_term_and_its_cure():
    with pytest.warns(sg.SpdegmrfWarning, match="'soil' may put.* sd.*raise max_vertices"):
        fit = fitted("y ~ matern(a, b, max_vertices=500, name='soil')", survey(12, 0.05, count=200))
    assert fit.diagnostics.accuracy != "high"
    assert "max_vertices" in fit.diagnostics.verdict


def test_a_coarse_mesh_is_kept_and_its_error_is_foreseen_and_measured():
    table = survey(noise=0.1)
    mesh = sg.Mesh.build(table[["a", "b"]].to_numpy(), max_edge=12)
    found = compare(table, mesh=mesh)
    diagnostics, check = found.fit.diagnostics, found.fit.check_mesh()
    assert found.fit.terms["u"].mesh is mesh
    assert found.errors[0] > 0.1 and diagnostics.accuracy != "high"
    assert 0.5 < diagnostics.mesh_error / found.errors[0] < 2
    assert check.error == pytest.approx(found.errors[0], rel=0.3)
    assert "the predicted means" in check.moved and not check.passed
    assert "The mesh matters" in repr(check)


def test_a_chosen_mesh_passes_its_check():
    check = default().check_mesh()
    assert check.passed
    assert check.terms["matern"].mesh.size > 3 * default().terms["matern"].mesh.size


def test_a_model_with_no_mesh_has_no_mesh_error():
    fit = fitted("y ~ a")
    assert fit.diagnostics.mesh_error == 0
    with pytest.raises(sg.InputError, match="no Matérn field"):
        fit.check_mesh()


def test_an_area_s_mean_has_the_exact_sd():
    import geopandas

    table = survey(15, 0.2)
    layer = geopandas.GeoDataFrame(table, geometry=shapely.points(table.a, table.b))
    fit = fitted("y ~ 0 + matern(range=15, sigma=1)", layer, family=sg.families.Gaussian(0.2))
    area = geopandas.GeoDataFrame(geometry=[shapely.box(40, 40, 50, 50)])
    cells, sites = 40.25 + np.mgrid[:20, :20].reshape(2, -1).T / 2, table[["a", "b"]]
    within, across, among = (
        exact_matern.correlation(cdist(*pair), 15, 1)
        for pair in ((cells, cells), (cells, sites), (sites, sites))
    )
    cross = across.mean(axis=0, keepdims=True)
    _, mean, variance = exact_matern.krige(among, cross, within.mean(), table.y, 0.04)
    found = fit.aggregate(area, seed=0)
    assert found["sd"].item() == pytest.approx(variance.item() ** 0.5, rel=0.08)
    assert found["mean"].item() == pytest.approx(mean.item(), abs=0.12 * variance.item() ** 0.5)


def test_a_saved_fit_keeps_its_mesh_and_its_error(tmp_path):
    loaded, new = sg.load(default().save(tmp_path / "model.fit")), new_rows(survey())
    assert loaded.diagnostics.mesh_error == default().diagnostics.mesh_error
    pd.testing.assert_frame_equal(loaded.predict(new), default().predict(new))


@cache
def two_scales():
    rng = np.random.default_rng(1)
    sites = rng.uniform(0, 100, (900, 2))
    short, long = (exact_matern.correlation(cdist(sites, sites), r, 1) for r in (5, 60))
    y = np.linalg.cholesky(short + long + 0.09 * np.eye(900)) @ rng.normal(size=900)
    return pd.DataFrame(sites, columns=["a", "b"]).assign(y=y)


def test_two_scales_are_called_for_and_found():
    one = fitted("y ~ matern(a, b, max_edge=2.5)", two_scales(), method="laplace")
    assert any("scales=2" in said for said in (*one.notes, *one.warnings))
    two = fitted("y ~ matern(a, b, scales=2, max_edge=1.5)", two_scales(), method="laplace")
    table = two_scales()
    distances = cdist(table[["a", "b"]], table[["a", "b"]])

    def log_likelihood(short, sigma_short, ratio, sigma_long, noise):
        K = sigma_short**2 * exact_matern.correlation(distances, short, 1)
        K += sigma_long**2 * exact_matern.correlation(distances, short * ratio, 1)
        return exact_matern.krige(K + 100, None, None, table.y.to_numpy(), noise**2)[0]

    *found, long = two.hyper["q0.5"]
    assert log_likelihood(*found) > log_likelihood(5, 1, 12, 1, 0.3)
    assert long == pytest.approx(found[0] * found[2], rel=0.05)


def test_one_scale_draws_no_such_remark():
    fit = fitted(table=survey(count=400), method="laplace")
    assert not any("scales=2" in said for said in (*fit.notes, *fit.warnings))


def test_rough_and_smooth_fields_are_told_apart():
    formula = "y ~ matern(a, b, alpha=Uniform(1.1, 3), max_edge=12)"
    known = {"family": sg.families.Gaussian(0.05), "method": "laplace"}
    rough, smooth = (
        fitted(formula, survey(60, 0.05, alpha, count=200), **known).hyper.loc["matern.alpha"]
        for alpha in (1.4, 2.6)
    )
    assert rough["q0.025"] < 1.4 < rough["q0.975"] < smooth["q0.025"] < 2.6 < smooth["q0.975"]
