"""Times as tables spell them give the steps that the dates themselves would."""

import numpy as np
import pandas as pd
import pytest

import spdegmrf as sg
from spdegmrf.geostat.prediction.rows.holding import Columns
from spdegmrf.model.term import Context
from spdegmrf.model.terms.time.calendar import Calendar, in_order
from tests.users import advised, assert_alike, districts, heard

DAYS = pd.date_range("2020-12-20", periods=30)
WEEKS = pd.date_range("2020-11-02", periods=15, freq="7D")
MONTHS = pd.date_range("2019-07-01", periods=26, freq="MS")
QUARTERS = pd.period_range("2019Q3", periods=7, freq="Q")
YEARS = range(1997, 2003)
SPELT = {
    **{f: DAYS.strftime(f) for f in ("%d%b%Y", "%d-%b-%y", "%m/%d/%y", "%d.%m.%Y", "%B %d, %Y")},
    **{f: DAYS.strftime(f) for f in ("%m/%d/%Y 12:00:00 AM", "%Y/%m/%d 00:00:00+00", "%Y%m%d")},
    **{f: WEEKS.strftime(f) for f in ("%G-W%V", "%GW%V", "%G-%V", "W%V %G", "%G week %V")},
    **{f: MONTHS.strftime(f) for f in ("%b-%y", "%y-%b", "%B %Y", "%YM%m", "%m/%Y", "%Y %b")},
    **{f: QUARTERS.strftime(f) for f in ("%YQ%q", "%Y-Q%q", "Q%q %Y", "%Y T%q")},
    "whole days": DAYS.strftime("%Y%m%d").astype(int),
    "whole weeks": WEEKS.strftime("%G%V").astype(int),
    "whole months": MONTHS.strftime("%Y%m").astype(float),
    "whole quarters": QUARTERS.strftime("%Y%q").astype(int),
    "MMWR weeks": [201451, 201452, 201453, 201501, 201502],
    "hours": pd.date_range("2021-01-13 10:00", periods=20, freq="h").strftime("%m/%d/%Y %I:%M %p"),
    "2016/17": [f"{y}/{(y + 1) % 100:02}" for y in YEARS],
    "2016-2017": [f"{y}-{y + 1}" for y in YEARS],
    "2003-04": [f"{y}-{(y + 1) % 100:02}" for y in range(2003, 2009)],
    "ISO months": MONTHS.strftime("%Y-%m"),
}


def nodes(times, term=sg.RW1):
    table = pd.DataFrame({"t": times})
    return term("t", sigma=1.0).prepare(Context((table,))).project(table)


@pytest.mark.parametrize("name", SPELT)
@pytest.mark.parametrize("term", [sg.RW1, sg.AR1])
def test_each_time_is_one_step_after_the_last(name, term):
    order = np.random.default_rng(0).permutation(len(SPELT[name]))
    times = pd.Series(SPELT[name])[order]
    A, said = heard(lambda: nodes(times.to_numpy(), term))
    assert said == []
    np.testing.assert_allclose(A.toarray(), np.eye(len(order))[order], atol=1e-9)
    assert in_order(times).index.tolist() == sorted(order)


def test_a_gap_stays_a_gap():
    assert nodes(["2020Q3", "2020Q4", "2021Q3"]).indices.tolist() == [0, 1, 4]
    assert nodes(["2016/17", "2017/18", "2020/21"]).indices.tolist() == [0, 1, 4]


@pytest.mark.parametrize(
    "times",
    [
        ["01/11/2020", "01/12/2020", "01/01/2021"],
        ["01/02/21", "01/03/21", "01/04/21"],
        DAYS.strftime("%b-%d"),
    ],
)
def test_two_readings_are_refused_and_the_advice_settles_them(times):
    found, (message,) = heard(lambda: nodes(list(times)))
    assert found is None
    assert "two ways" in message
    assert sg.read(pd.DataFrame({"t": times}), **advised(message, "dates"))["t"].dtype.kind == "M"


@pytest.mark.parametrize(
    ("times", "odd"),
    [
        (["2020Q1", "2020Q2", "2020Q3", "2020Q5"], "2020Q5"),
        (["2020M11", "2020M12", "2020M13", "2021M01"], "2020M13"),
        (["2020-11", "2020-12", "2020-13", "2021-01"], "2020-13"),
        (["spring", "summer", "autumn"], "spring"),
    ],
)
def test_a_cell_that_is_no_time_is_quoted(times, odd):
    with pytest.raises(sg.InputError, match=odd):
        nodes(times)


def test_a_map_holds_the_latest_time_and_not_the_last_in_the_alphabet():
    table = districts(3, 2).merge(pd.DataFrame({"t": ["Nov-20", "Dec-20", "Jan-21"]}), how="cross")
    options = {"family": "poisson", "exposure": "expected", "method": "laplace"}
    assembly = sg.fit("cases ~ spacetime(besag(code), t)", table, **options).state.assembly
    assert Columns.of(assembly, assembly.part(None)).typical("t") == "Jan-21"


def test_a_thirteenth_month_is_not_taken_for_a_week():
    assert "used as a number" in heard(lambda: nodes([202011, 202012, 202013, 202101]))[1][0]


@pytest.mark.parametrize(
    "numbers", [range(1990, 2020), range(200001, 200200), [20011, 20012, 20013], [190000, 205000]]
)
def test_other_numbers_stay_numbers(numbers):
    assert heard(lambda: Calendar.of(pd.Series(numbers))) == (Calendar(), [])


@pytest.mark.parametrize(
    ("times", "later", "labels"),
    [
        ([202011, 202012, 202101], 202102, [202011, 202012, 202101, 202102]),
        (["Nov-20", "Dec-20", "Jan-21"], "Feb-21", list(MONTHS[16:20])),
        (["2003-04", "2004-05", "2005-06"], "2006-07", SPELT["2003-04"][:4]),
    ],
)
def test_a_fit_forecasts_and_is_saved_in_the_tables_own_spelling(times, later, labels, tmp_path):
    table = districts(4, 3).assign(t=times * 4, k=[1, 2, 3] * 4)
    options = {"family": "poisson", "exposure": "expected", "method": "laplace"}
    fit = sg.fit("cases ~ rw1(t, forecast=1)", table, **options)
    numbered = sg.fit("cases ~ rw1(k, forecast=1)", table, **options)
    assert fit.effects["rw1(t)"].index.tolist() == labels
    fit.save(tmp_path / "fit.spdegmrf")
    new = pd.DataFrame({"t": [later, times[0]], "k": [4, 1]})
    assert_alike(sg.load(tmp_path / "fit.spdegmrf").predict(new), numbered.predict(new), 1e-4)
