"""Point patterns in space and time, against closed forms and against counts in cells."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import digamma

import spdegmrf as sg
from spdegmrf.geostat.maps.frames import frames

WINDOW, YEARS = (0, 0, 2, 1), [2001, 2002, 2003, 2004]
HALVES = gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1)])


def events(times, name="year"):
    x, y = np.random.default_rng(0).random((2, len(times)))
    return gpd.GeoDataFrame({name: times}, geometry=gpd.points_from_xy(2 * x**1.5, y))


YEARLY = events(np.repeat(YEARS, [60, 90, 0, 50]))


def laid_out(points, time, **options):
    return sg.PointPattern("~ 1", points, WINDOW, cell=0.5, time=time, **options).layout()


def test_empty_periods_and_lengths_count_in_the_gamma_posterior():
    lengths = dict(zip(YEARS, [1, 2, 0.5, 1], strict=True))
    fit = sg.fit(sg.PointPattern("~ 1", YEARLY, WINDOW, cell=0.5, time="year", periods=lengths))
    assert fit.fixed["mean"].item() == pytest.approx(digamma(200) - np.log(2 * 4.5), abs=0.005)
    totals = fit.aggregate("year", statistic="total")
    assert list(totals["observed"]) == [60, 90, 0, 50]
    assert_allclose(totals["mean"], 200 * np.array([1, 2, 0.5, 1]) / 4.5, rtol=0.01)
    parts = fit.aggregate(HALVES, statistic="total", draws=300)
    assert_allclose(parts["mean"].groupby("year").sum(), totals["mean"], rtol=0.02)
    cells = sg.Lattice.cover(HALVES, 0.25)
    later = fit.aggregate(HALVES, newdata=cells, statistic="total", at={"year": [2002, 2009]})
    assert_allclose(later["mean"], np.array([2, 2, 1, 1]) * 100 / 4.5, rtol=0.01)
    with pytest.raises(sg.InputError, match="several values of 'year' in one polygon"):
        fit.aggregate(HALVES, newdata=YEARLY, statistic="total")


def test_an_evolving_field_has_the_posterior_of_its_counts_in_cells():
    """A field that is constant in two halves, whose dense log posterior is maximised directly."""
    space = sg.IID("half", sigma=0.7)
    pattern = sg.PointPattern(
        "~ 0 + offset(base)",
        YEARLY,
        WINDOW,
        terms={"field": sg.SpaceTime(space, "year", correlation=0.6)},
        covariates={
            "half": lambda rows: (rows.geometry.x > 1).astype(int),
            "base": lambda rows: 0.1 * (rows["year"] - 1970),
        },
        cell=0.25,
        time="year",
        periods=YEARS,
    )
    fit = sg.fit(pattern, method="laplace")
    counts = np.histogram2d(YEARLY.year, YEARLY.geometry.x, [np.arange(2001, 2006), [0, 1, 2]])[0]
    lags, base = np.subtract.outer(YEARS, YEARS), 0.1 * (np.repeat(YEARS, 2) - 1970)
    Q, y = np.linalg.inv(np.kron(0.6 ** abs(lags), 0.49 * np.eye(2))), counts.ravel()
    mode = optimize.root(lambda x: y - np.exp(base + x) - Q @ x, np.zeros(8), tol=1e-12).x
    H = Q + np.diag(np.exp(base + mode))
    evidence = y @ (base + mode) - np.exp(base + mode).sum() - mode @ Q @ mode / 2
    evidence += (np.linalg.slogdet(Q)[1] - np.linalg.slogdet(H)[1]) / 2
    assert fit.criteria.log_marginal_likelihood == pytest.approx(evidence, abs=1e-3)
    sd, found = np.sqrt(np.diag(np.linalg.inv(H))), fit.effects["field"]
    assert_allclose(found["sd"], sd, rtol=0.02)
    assert np.abs((found["mean"] - mode) / sd).max() < 0.2


def test_covariates_in_time_are_mapped_and_saved(tmp_path):
    rain = np.random.default_rng(1).normal(size=(4, 2, 4))
    raster = sg.Raster(rain, (0.5, 0, 0, 0, -0.5, 1), times=YEARS)
    periods = pd.DataFrame({"year": YEARS[::-1], "warmth": [0.0, -3.0, 1.0, 0.5]})
    formula = "~ rain + warmth + spacetime(matern(max_edge=0.7, range=2, sigma=0.3), year, "
    formula += "correlation=0.5) + rw1(year, sigma=0.2)"
    options = {"covariates": {"rain": raster}, "cell": 0.25, "time": "year", "periods": periods}
    fit = sg.fit(sg.PointPattern(formula, YEARLY, WINDOW, **options))
    cells = fit.state.assembly.parts[0].layout.table[len(YEARLY) :]
    at = np.floor([cells.year - 2001, 2 - 2 * cells.geometry.y, 2 * cells.geometry.x]).astype(int)
    assert_allclose(cells["rain"], rain[*at])
    assert_allclose(cells["warmth"], np.repeat([0.5, 1, -3, 0], 32))
    loaded, places = sg.load(fit.save(tmp_path / "a.fit")), cells[["year", "geometry"]]
    assert_allclose(loaded.predict(places)["mean"], fit.predict(cells)["mean"], rtol=1e-4)
    maps = frames(loaded.state, "year", 12, cell=0.25)
    assert maps.labels == ("2001", "2002", "2003", "2004")
    totals = loaded.aggregate("year", statistic="total")["mean"]
    assert_allclose(maps.stack.table["mean"].to_numpy().reshape(4, -1).mean(1) * 2, totals, 0.05)
    with pytest.raises(sg.InputError, match="for which 'warmth' is not known"):
        loaded.predict(places.assign(year=2005, rain=0.0))


DATES = events(pd.to_datetime(["2020-01-10", "2020-02-29", "2020-04-01", "2020-04-15"]), "date")
MONTH = 365.25 / 12


@pytest.mark.parametrize(
    ("points", "options", "lengths", "counts"),
    [
        (DATES, {"breaks": "month"}, np.array([31, 29, 31, 30]) / MONTH, [1, 1, 0, 2]),
        (DATES, {"breaks": "year", "span": ("2019-12-01", "2020-04-15")},
         np.array([31, 106]) / 365.25, [0, 4]),
        (DATES, {"breaks": ["2020-01-01", "2020-04-01", "2020-04-21"]}, [91, 20], [2, 2]),
        (DATES, {"breaks": 50}, [50, 50], [1, 3]),
        (DATES, {"breaks": "month", "periods": ["2020-04", "2020-01"], "outside": "drop"},
         np.array([31, 30]) / MONTH, [1, 2]),
        (events(["2021-01", "2021-03", "2021-04"], "date"), {},
         np.array([31, 28, 31, 30]) / MONTH, [1, 0, 1, 1]),
        (events([0.0, 0.7, 2.0], "date"), {"breaks": [0, 0.5, 2]}, [0.5, 1.5], [1, 2]),
        (events([0.0, 0.7, 2.0], "date"), {"breaks": 1}, [1, 1, 1], [2, 0, 1]),
        (events([0.3, 0.7], "date"), {"breaks": 1, "span": (0, 2.5)}, [1, 1, 0.5], [2, 0, 0]),
        (events(["wet", "dry", "wet"], "date"), {}, [1, 1], [1, 2]),
        (events(["wet", "dry", "wet"], "date"), {"periods": {"wet": 9, "dry": 3}}, [9, 3], [2, 1]),
        (events(pd.Categorical(["b", "a"], ["c", "b", "a"], True), "date"), {},
         [1, 1, 1], [0, 1, 1]),
    ],
)  # fmt: skip
def test_periods_have_their_lengths_and_the_same_cells(points, options, lengths, counts):
    layout = laid_out(points, "date", **options)
    own = layout.periods.positions(layout.table[layout.periods.column])
    assert list(np.bincount(own, layout.response.y)) == counts
    assert_allclose(np.bincount(own, layout.response.exposure), 2 * np.array(lengths))
    cells = shapely.get_coordinates(layout.table.geometry)[sum(counts) :]
    assert (cells.reshape(len(counts), 8, 2) == cells[:8]).all()


def test_doubtful_periods_are_named():
    with pytest.warns(UserWarning, match=r"1 period with no events \(.?2003"):
        laid_out(YEARLY, "year")
    late = events(pd.date_range("2020-01-01", "2021-05-01"), "date")
    with pytest.warns(UserWarning, match="end of the last year.*span="):
        laid_out(late, "date", breaks="year")


@pytest.mark.parametrize(
    ("points", "time", "options", "message"),
    [
        (YEARLY, None, {"breaks": 1}, "need time="),
        (YEARLY, "year", {"breaks": "month"}, "cuts dates"),
        (YEARLY, "year", {"periods": [2001, 2002]}, "50 rows.*outside the periods"),
        (YEARLY, "year", {"periods": [1990]}, "No event"),
        (YEARLY, "year", {"periods": [2001, 2001]}, "more than once"),
        (YEARLY, "year", {"periods": {2001: 0}}, "above zero"),
        (YEARLY, "year", {"periods": "year"}, "use breaks="),
        (YEARLY, "year", {"span": (2001, 2005)}, "goes with breaks="),
        (YEARLY, "year", {"breaks": [2005, 2001]}, "increasing edges"),
        (YEARLY, "year", {"breaks": 1e-6}, "over the limit"),
        (events([0.1, 0.25], "t"), "t", {}, "exact times"),
        (events([1, np.nan], "t"), "t", {}, "1 row"),
        (DATES, "date", {"breaks": "decade"}, "decade"),
        (DATES, "date", {"breaks": [0, 10]}, "must hold dates"),
    ],
)
def test_refusals(points, time, options, message):
    with pytest.raises(sg.InputError, match=message):
        laid_out(points, time, **options)


def test_the_formula_reads_periods_and_not_exact_times():
    with pytest.raises(sg.InputError, match="write month in its place"):
        sg.fit(sg.PointPattern("~ rw1(date)", DATES, WINDOW, time="date", breaks="month"))
