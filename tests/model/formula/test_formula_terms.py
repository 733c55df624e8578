"""Expressions as the arguments of terms."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import spdegmrf as sg
from spdegmrf.geostat.maps.mapping import mapped

pytestmark = pytest.mark.filterwarnings("ignore:.*(margin is too thin|for only a part)")

QUICK = {"family": "gaussian", "method": "laplace", "threads": 1}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.uniform(1, 9, 80) for name in ("depth", "u", "v")})
    return table.assign(y=np.sin(table.depth / 2) + table.u / 4 + rng.normal(0, 0.1, 80))


def made(rows, fitted):
    return rows.assign(
        logged=np.log(rows.depth),
        band=rows.depth // 2,
        centred=rows.u - fitted.u.mean(),
        halved=rows.u / 2,
    )


@pytest.mark.parametrize(
    ("written", "by_hand"),
    [
        ("rw2(log(depth), bins=10)", "rw2(logged, bins=10)"),
        ("u + iid(depth // 2)", "u + iid(band)"),
        ("varying(iid(depth // 2), by=center(u))", "varying(iid(band), by=centred)"),
        ("matern(u / 2, log(depth), max_edge=0.5)", "matern(halved, logged, max_edge=0.5)"),
        ("matern(log(depth))", "matern(logged)"),
    ],
)
def test_an_expression_is_as_good_as_its_column(data, written, by_hand, tmp_path):
    fit = sg.fit(f"y ~ {written}", data, **QUICK)
    plain = sg.fit(f"y ~ {by_hand}", made(data, data), **QUICK)
    fit.save(tmp_path / "fit")
    new = data.iloc[:4].assign(depth=[2.0, 3.0, 4.0, 5.0])
    for one in (fit, sg.load(tmp_path / "fit")):
        np.testing.assert_allclose(one.predict(new), plain.predict(made(new, data)), atol=1e-7)
        [effects], [expected] = one.effects.values(), plain.effects.values()
        np.testing.assert_allclose(effects["mean"], expected["mean"], atol=1e-7)


def test_the_source_column_is_what_messages_name(data):
    holed = data.assign(depth=data.depth.mask(data.index == 3))
    with pytest.raises(sg.InputError, match=r"no 'depth'.*missing='drop'"):
        sg.fit("y ~ rw2(log(depth))", holed, **QUICK)
    fit = sg.fit("y ~ rw2(log(depth))", holed, missing="drop", **QUICK)
    assert list(fit.effects) == ["rw2(log(depth))"] and len(fit.linear_predictor) == 79
    with pytest.raises(sg.InputError, match="no column 'depth'"):
        fit.predict(data[["u"]])


@pytest.mark.parametrize("curve", ["rw2(log(depth))", "bs(log(depth), df=4)", "cr(log(depth), 4)"])
def test_a_raster_is_mapped_beyond_the_sites_and_left_blank_where_undefined(curve, tmp_path):
    depth = sg.Raster(np.tile(np.arange(20.0), (20, 1)), (100, 0, 5e5, 0, -100, 5e6), 32633)
    area = geopandas.GeoSeries([shapely.box(5e5, 5e6 - 2000, 5e5 + 2000, 5e6)], crs=32633)
    rng = np.random.default_rng(0)
    xy = np.column_stack([5e5 + rng.uniform(310, 1690, 80), 5e6 - rng.uniform(0, 2000, 80)])
    sites = geopandas.GeoDataFrame(geometry=shapely.points(xy), crs=32633)
    sites["y"] = 2 * np.log(depth.sample(sites)) + rng.normal(0, 0.01, 80)
    options = {"covariates": {"depth": depth}, "boundary": area, **QUICK}
    sg.fit(f"y ~ {curve}", sites, **options).save(tmp_path / "fit")
    fit, grid = sg.load(tmp_path / "fit"), sg.Lattice.cover(area, 100, touching=False)

    table, values = fit.predict(grid), np.asarray(depth.sample(grid))
    expected = 2 * np.log(np.where(values > 0, values, np.nan))
    np.testing.assert_allclose(table["mean"], expected, atol=0.15)
    assert "No prediction at 20 places" in " ".join(table.attrs["notes"])
    assert "100 " in " ".join(table.attrs["notes"])
    found = mapped(fit.state, cell=100).table
    seen = np.asarray(depth.sample(found))
    np.testing.assert_allclose(found["mean"][seen > 0], 2 * np.log(seen[seen > 0]), atol=0.15)
    mean = fit.aggregate(area.to_frame("geometry"), newdata=grid, draws=200, seed=0)["mean"]
    assert mean.item() == pytest.approx(np.nanmean(expected), abs=0.05)


@pytest.mark.parametrize(
    "term",
    [
        "rw2(depth, bins=4900000)",
        "rw2(depth, bins=2000000)",
        "lattice_icar(u, v, order=2, cell=0.01)",
        "lattice_matern(u, v, cell=0.01)",
        "matern(u, v, max_edge=0.007)",
        "matern(u, v, alpha=1000000000)",
        "matern(u, v, alpha=100, max_edge=0.2)",
        "lattice_icar(u, v, cell=0.005)",
        "spacetime(matern(u, v), round(depth), forecast=4000)",
        "spacetime(rw2(u, bins=4000), round(depth), forecast=600)",
        "seasonal(round(1000 * depth), period=5000)",
    ],
)
def test_a_term_that_cannot_fit_in_memory_is_refused(data, term, monkeypatch):
    monkeypatch.setattr("spdegmrf.linalg.resources.available_memory", lambda: 2 << 30)
    with pytest.raises(sg.InputError, match=r"memory|at most|limit"):
        sg.fit(f"y ~ {term}", data, **QUICK)


def test_a_lattice_of_ones_own_is_weighed_too(data, monkeypatch):
    monkeypatch.setattr("spdegmrf.linalg.resources.available_memory", lambda: 2 << 30)
    term = sg.LatticeCAR(sg.Lattice((2_000, 2_000)), coords=("u", "v"))
    with pytest.raises(sg.InputError, match=r"4,000,000 cells needs .* of memory"):
        sg.fit("y ~ 1", data, terms={"field": term}, **QUICK)


@pytest.mark.parametrize(
    "term", ["iid(u, levels=v)", "iid({1: 2})", "rw1(u, bins=[1, [2]])", "matern(coords=3)"]
)
def test_an_argument_of_the_wrong_kind_is_refused(data, term):
    with pytest.raises(sg.InputError, match=r"takes|unequal"):
        sg.fit(f"y ~ {term}", data, **QUICK)
