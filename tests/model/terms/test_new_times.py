"""Times that were not fitted, against dense algebra and against fits that stated them."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import spdegmrf as sg
from spdegmrf.errors import InputError
from spdegmrf.geostat.maps.mapping import mapped

YEARS, NEW = [2001, 2002, 2005, 2006, 2008], [1999, 2003, 2004, 2006, 2009, 2012]
ZONES = geopandas.GeoDataFrame(
    {"zone": range(6)},
    geometry=[shapely.box(k % 3, k // 3, k % 3 + 1, k // 3 + 1) for k in range(6)],
)
GRAPH = sg.Graph.from_polygons(ZONES)
NOISE = sg.families.Gaussian(sigma=0.4)


def panel(years):
    return ZONES.merge(pd.DataFrame({"year": years}), how="cross")


def observed(years=YEARS):
    rows = panel(years)
    noise = np.random.default_rng(0).normal(0, 0.4, len(rows))
    return rows.assign(y=np.sin(1.3 * rows.zone + 0.15 * rows.year) + noise)


def fitted(term, data=None, formula="y ~ 1", family=NOISE, **options):
    data = observed() if data is None else data
    return sg.fit(formula, data, family=family, terms={"field": term}, **options)


def besag(sigma=0.8):
    return sg.Besag(GRAPH, index="zone", sigma=sigma)


def assert_same(found, wanted, tolerance=1e-6):
    errors = np.asarray(found["mean"] - wanted["mean"]) / np.asarray(wanted["sd"])
    assert np.abs(errors).max() < tolerance
    np.testing.assert_allclose(found["sd"], wanted["sd"], rtol=tolerance)


def dense_posterior(in_time, data, rows):
    """The mean and covariance of K_time ⊗ K_Besag at `rows`, by kriging."""
    W = np.array([[a.intersects(b) for a in ZONES.geometry] for b in ZONES.geometry]) - np.eye(6)
    K = np.linalg.pinv(np.diag(W.sum(axis=1)) - W)
    K *= 0.8**2 / np.exp(np.log(np.diag(K)).mean())
    every, n = pd.concat([data, rows]), len(data)
    t, zone = every.year.to_numpy(float), every.zone.to_numpy()
    C = in_time(t[:, None], t) * K[np.ix_(zone, zone)]
    gain = C[n:, :n] @ np.linalg.inv(C[:n, :n] + 0.4**2 * np.eye(n))
    return gain @ data.y.to_numpy(), C[n:, n:] - gain @ C[:n, n:]


def walk(s, t):
    s, t = s - 2001, t - 2001
    return 1 + 0.25 * np.where(s * t > 0, np.minimum(abs(s), abs(t)), 0)


@pytest.mark.parametrize(
    ("options", "in_time", "years"),
    [
        ({"correlation": 0.7}, lambda s, t: 0.7 ** abs(s - t), [*NEW, 2003.25]),
        ({"correlation": -0.6}, lambda s, t: (-0.6) ** abs(s - t), NEW),
        ({"model": "rw1", "change": 0.5}, walk, [*NEW, 2003.25]),
        ({"model": "iid"}, lambda s, t: s == t, NEW),
    ],
)
def test_marginals_and_joint_draws_are_those_of_kriging(options, in_time, years):
    fit, rows = fitted(sg.SpaceTime(besag(), "year", **options), formula="y ~ 0"), panel(years)
    mean, covariance = dense_posterior(in_time, observed(), rows)
    sd = np.sqrt(np.diag(covariance))
    assert_same(fit.predict(rows), {"mean": mean, "sd": sd})
    draws = fit.sample(20_000, seed=1).predict(rows).to_numpy()
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.04
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 0.05


def test_weights_follow_the_correlation_at_each_point_of_the_design():
    rows, data, grid = panel(NEW), observed(), np.linspace(-0.999, 0.999, 400)
    fit = fitted(sg.SpaceTime(besag(), "year"), formula="y ~ 0")
    moments, logs = [], []
    for rho in grid:
        mean, covariance = dense_posterior(lambda s, t, r=rho: r ** abs(s - t), data, rows)
        moments.append([mean, np.diag(covariance) + mean**2])
        C = dense_posterior(lambda s, t, r=rho: r ** abs(s - t), data[:0], data)[1]
        C += 0.4**2 * np.eye(len(data))
        logs.append(-0.5 * (np.linalg.slogdet(C)[1] + data.y @ np.linalg.solve(C, data.y)))
    mean, second = np.average(moments, axis=0, weights=np.exp(logs))
    wanted = {"mean": mean, "sd": np.sqrt(second - mean**2)}
    assert_same(fit.predict(rows), wanted, 0.04)
    chains = fitted(
        sg.SpaceTime(besag(), "year"),
        formula="y ~ 0",
        method="mcmc",
        mcmc=sg.MCMC(chains=2, draws=500, warmup=100),
    )
    assert_same(chains.predict(rows), wanted, 0.25)


TERMS = {
    "rw2": lambda **k: sg.SpaceTime(besag(), "year", "rw2", change=0.3, **k),
    "type 1": lambda **k: sg.Interaction(besag(), "year", type=1, **k),
    "type 2": lambda **k: sg.Interaction(besag(), "year", type=2, **k),
    "type 3": lambda **k: sg.Interaction(besag(), "year", type=3, **k),
    "type 4": lambda **k: sg.Interaction(besag(), "year", **k),
    "order 2": lambda **k: sg.Interaction(besag(), "year", order=2, **k),
    "new level": lambda **k: sg.SpaceTime(
        sg.IID("zone", sigma=0.7, levels=range(6)), "year", correlation=0.5, **k
    ),
    "varying": lambda **k: sg.Varying(sg.SpaceTime(besag(), "year", correlation=0.5, **k), "zone"),
    "replicated": lambda **k: sg.Replicate(
        sg.SpaceTime(besag(), "year", correlation=0.5, **k), "half"
    ),
}


@pytest.mark.parametrize("name", TERMS)
def test_new_times_equal_stated_ones(name):
    years = [*NEW, 2007, 2004.5]
    data, rows = (table.assign(half=table.zone % 2) for table in (observed(), panel(years)))
    if name == "new level":
        rows.loc[rows.zone == 5, "zone"] = 17
    found = fitted(TERMS[name](times=[2007]), data).predict(rows)
    assert_same(found, fitted(TERMS[name](times=years), data).predict(rows))
    assert "not among the fitted times" in " ".join(found.attrs["notes"])


def test_a_long_series_whose_constraints_are_in_a_basis():
    data, rows = observed([*range(1970, 1990), *range(1993, 2010)]), panel([1991, 2011])
    found, wanted = (
        fitted(sg.SpaceTime(besag(), "year", correlation=0.8, times=times), data).predict(rows)
        for times in (None, [1991, 2011])
    )
    assert_same(found, wanted)


@pytest.mark.parametrize(
    "term",
    [
        lambda **k: sg.AR1("year", sigma=0.5, correlation=-0.6, **k),
        lambda **k: sg.AR("year", sigma=0.5, partial=[0.6, -0.3], **k),
        lambda **k: sg.Seasonal("year", period=3, sigma=0.5, **k),
        lambda **k: sg.Replicate(sg.AR1("year", sigma=0.5, correlation=0.6, **k), "zone"),
    ],
)
def test_series_go_on_past_both_ends(term):
    data, rows = observed(range(2001, 2009)), panel(NEW)
    stated = fitted(term(), pd.concat([data, rows], ignore_index=True))
    assert_same(fitted(term(), data).predict(rows), stated.predict(rows))


def test_an_autoregression_between_its_steps():
    data, t = observed()[:5], np.array([2001.5, 2003.0, 2009.3])
    fit = fitted(sg.AR1("year", sigma=0.5, correlation=0.6), data, "y ~ 0")
    every = np.append(data.year, t)
    C = 0.25 * 0.6 ** np.abs(every[:, None] - every)
    gain = C[5:, :5] @ np.linalg.inv(C[:5, :5] + 0.16 * np.eye(5))
    wanted = {"mean": gain @ data.y, "sd": np.sqrt(np.diag(C[5:, 5:] - gain @ C[:5, 5:]))}
    assert_same(fit.predict({"year": t}), wanted)


def test_a_surface_of_counts_is_mapped_summed_and_reloaded(tmp_path):
    rng = np.random.default_rng(2)
    x, y = rng.random((2, 30)) * [[3], [2]]
    sites = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(x, y))
    data = sites.merge(pd.DataFrame({"month": ["2021-01", "2021-02", "2021-05"]}), how="cross")
    data["y"] = rng.poisson(5 * np.exp(np.sin(data.geometry.x)))
    space = sg.Matern(max_edge=0.8, range=2.0, sigma=0.6, margin=1.5)
    fit, stated = (
        fitted(sg.SpaceTime(space, "month", correlation=0.7, times=t), data, family="poisson")
        for t in (None, ["2021-03", "2021-07"])
    )
    fit.save(tmp_path / "a.fit")
    fit, cells = sg.load(tmp_path / "a.fit"), sg.Lattice.cover(ZONES, 0.25).cells()
    rows = pd.concat([cells.assign(month=month) for month in ("2021-03", "2021-07")])
    found, wanted = (own.predict(rows, exceed=8) for own in (fit, stated))
    assert_same(found, wanted, 0.01)
    np.testing.assert_allclose(found["exceedance"], wanted["exceedance"], atol=0.01)
    assert_same(
        *(mapped(own.state, cell=0.5, at={"month": "2021-03"}).table for own in (fit, stated)), 0.01
    )
    sums = (own.aggregate("month", newdata=rows, draws=3000) for own in (fit, stated))
    assert_same(*sums, 0.15)


def test_both_parts_of_a_hurdle_share_a_new_time():
    data = observed().assign(amount=lambda t: np.exp(t.y) * (t.y > -0.3))

    def forecast(**stated):
        field = sg.SpaceTime(besag(1.5), "year", "iid", **stated)
        blocks = {
            "catch": sg.Observations("amount ~ 1", data, family="delta_gamma"),
            "level": sg.Observations("y ~ 1", data, family=NOISE),
        }
        fit = sg.fit(blocks, terms={"field": field})
        return np.log(fit.sample(4000).predict(panel([2010]), likelihood="catch")).std()

    np.testing.assert_allclose(forecast(), forecast(times=[2010]), rtol=0.07)


def test_what_the_model_does_not_define_is_refused():
    half = panel([2003.5])
    with pytest.raises(InputError, match=r"2003.5 is not a whole number.*Uniform\(0, 1\)"):
        fitted(sg.SpaceTime(besag(), "year", correlation=-0.5)).predict(half)
    with pytest.raises(InputError, match="negative with probability"):
        fitted(sg.AR1("year", sigma=0.5)).predict(half)
    with pytest.raises(InputError, match="between two of the term's equal steps"):
        fitted(sg.AR("year", sigma=0.5, partial=0.3)).predict(half)
    with pytest.raises(InputError, match="flat prior"):
        fitted(sg.SpaceTime(sg.RW2("zone", sigma=1.0), "year", correlation=0.5)).predict(half)
    inner = fitted(sg.SpaceTime(sg.AR1("zone", sigma=1.0, correlation=0.5), "year", "iid"))
    with pytest.raises(InputError, match="beyond the nodes of the inner term"):
        inner.predict({"zone": 9, "year": 2020})
    with pytest.raises(InputError, match="predict in parts"):
        inner.predict({"zone": np.zeros(2500), "year": 3000 + np.arange(2500)})
