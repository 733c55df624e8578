from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spdegmrf as sg
from spdegmrf.model.term import Context
from spdegmrf.model.terms.spacetime import product as spacetime
from tests.contracts import check_field, check_unseen, prior_covariance
from tests.graphs import archipelago, besag_covariance, squares

GRAPH = archipelago()
BESAG = besag_covariance(GRAPH.adjacency.toarray())
I = np.eye(GRAPH.size)
YEARS = np.array([2003, 2004, 2005, 2007, 2010])
LAGS = np.abs(YEARS[:, None] - YEARS)


def panel(times=YEARS):
    return pd.DataFrame({"year": times}).merge(pd.DataFrame({"zone": GRAPH.ids}), how="cross")


def prepared(term, rows=None):
    return term.prepare(Context((panel() if rows is None else rows,)))


def covariance(term, params, rows=None):
    rows = panel() if rows is None else rows
    term = prepared(prepared(term, rows), rows)
    field, A = term.field(), term.project(rows)
    check_field(field, params)
    return A @ prior_covariance(field, params) @ A.T


@pytest.fixture(params=["constraints", "basis"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(spacetime, "_MOST_SOLVES", 0 if request.param == "basis" else 1000)


@pytest.mark.parametrize("rho", [0.8, -0.6, 0.0])
@pytest.mark.parametrize(
    ("space", "params", "spatial"),
    [
        (sg.Besag(GRAPH), [2], 4 * BESAG),
        (sg.BYM2(GRAPH), [2, 0.3], 4 * (0.3 * BESAG + 0.7 * I)),
        (sg.IID("zone"), [2], 4 * I),
    ],
)
def test_autoregression_with_gaps(either_way, space, params, spatial, rho):
    found = covariance(sg.SpaceTime(space, "year"), [*params, rho])
    np.testing.assert_allclose(found, np.kron(rho**LAGS, spatial), atol=1e-8)


def test_replicates_are_independent(either_way):
    for term in sg.Replicate(sg.Besag(GRAPH), "year"), sg.SpaceTime(sg.Besag(GRAPH), "year", "iid"):
        np.testing.assert_allclose(covariance(term, [1]), np.kron(np.eye(5), BESAG), atol=1e-9)


def test_walks_start_from_the_spatial_field():
    since = YEARS - YEARS[0]
    found = covariance(sg.SpaceTime(sg.Besag(GRAPH), "year", "rw1"), [1, 0.5])
    expected = 1 + 0.25 * np.minimum.outer(since, since)
    np.testing.assert_allclose(found, np.kron(expected, BESAG), atol=1e-8)

    found = covariance(sg.SpaceTime(sg.Besag(GRAPH), "year", "rw2"), [1, 0.5], panel(range(5)))
    shocks = np.maximum(np.arange(5)[:, None] - np.arange(4), 0)
    np.testing.assert_allclose(found, np.kron(1 + 0.25 * shocks @ shocks.T, BESAG), atol=1e-8)
    check_field(prepared(sg.SpaceTime(sg.Besag(GRAPH), "year", "rw2")).field(), [1, 0.5])


@pytest.mark.parametrize(("kind", "order"), [(1, 1), (2, 1), (2, 2), ("III", 1), (4, 1), (4, 2)])
def test_knorr_held_interactions(either_way, kind, order):
    walk = np.linalg.pinv((sg.structures.rw1, sg.structures.rw2)[order - 1](YEARS).toarray(), 1e-10)
    walk /= np.exp(np.log(np.diag(walk)).mean())
    expected = np.kron(walk if kind in (2, 4) else np.eye(5), I if kind in (1, 2) else BESAG)
    term = sg.Interaction(sg.Besag(GRAPH), "year", type=kind, order=order)
    np.testing.assert_allclose(covariance(term, [2]), 4 * expected, atol=1e-8)
    term = prepared(term)
    assert abs(term.effects().matrix - term.project(panel())).max() < 1e-12
    assert len(term.field().anchors) <= 2 * len(YEARS)


def test_many_times_need_no_constraints():
    field = prepared(sg.SpaceTime(sg.BYM2(GRAPH), "year"), panel(range(40))).field()
    assert field.constraints is None and len(field.anchors) == 0


def test_a_mesh_term_and_a_term_with_flat_directions(either_way):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.random(12), "y": rng.random(12), "age": np.arange(12) % 6})
    rows["year"] = np.arange(12) % 3
    mesh = sg.Mesh(
        [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.4]], [[k, (k + 1) % 4, 4] for k in range(4)]
    )
    for space, params in (sg.Matern(mesh, coords=("x", "y")), [0.7, 1.2]), (sg.RW2("age"), [1.5]):
        expected = covariance(space, params, rows)
        expected *= 0.5 ** np.abs(np.subtract.outer(*[rows["year"].to_numpy()] * 2))
        found = covariance(sg.SpaceTime(space, "year"), [*params, 0.5], rows)
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_further_times_are_stated_in_advance():
    term = prepared(sg.SpaceTime(sg.Besag(GRAPH), "year", times=[2006], forecast=2))
    A = term.project(panel([2006, 2012]))
    found = A @ prior_covariance(term.field(), [1, 0.9]) @ A.T
    np.testing.assert_allclose(found, np.kron([[1, 0.9**6], [0.9**6, 1]], BESAG), atol=1e-9)


@pytest.mark.parametrize(
    "times",
    [
        [1990, 1995, 2005],
        [0.1, 0.2, 0.4],
        ["2020-12-01", "2021-01-01", "2021-03-01"],
        pd.to_datetime(["2021-01-04", "2021-01-11", "2021-01-25"]),
    ],
)
def test_the_correlation_is_per_step_whatever_the_unit(times):
    found = covariance(sg.SpaceTime(sg.IID("zone"), "year"), [1, -0.5], panel(times))
    np.testing.assert_allclose(found[0, ::10], [1, -0.5, -0.125], atol=1e-9)


def test_uneven_times_keep_the_correlation_positive():
    term = sg.SpaceTime(sg.IID("zone"), "year")
    assert prepared(term, panel([0, 0.4, 1])).field().hypers[1].bounds == (0, 1)
    found = covariance(term, [1, 0.5], panel([0, 0.4, 1]))
    np.testing.assert_allclose(found[0, ::10], 0.5 ** np.array([0, 1, 2.5]))


@pytest.mark.parametrize(
    ("make", "params"),
    [
        (lambda space: sg.SpaceTime(space, "year", forecast=1), [2, -0.7]),
        (lambda space: sg.SpaceTime(space, "year", "rw1"), [2, 0.5]),
        (lambda space: sg.SpaceTime(space, "year", "rw2"), [2, 0.5]),
        (lambda space: sg.Replicate(space, "year"), [2]),
        (lambda space: sg.Interaction(space, "year", type=1), [2]),
        (lambda space: sg.Interaction(space, "year", type=2, order=2, times=[2006]), [2]),
        (lambda space: sg.Varying(sg.SpaceTime(space, "year"), by="z"), [2, 0.8]),
        (lambda space: sg.SpaceTime(sg.Varying(space, by="z"), "year"), [2, 0.8]),
        (lambda space: sg.Replicate(sg.SpaceTime(space, "year"), "z"), [2, 0.8]),
    ],
)
def test_a_new_level_has_the_prior_of_an_old_one(make, params):
    rows = panel().assign(z=lambda rows: 1.0 + rows["year"] % 2)
    term = prepared(make(sg.IID("zone")), rows)
    old = rows[rows["zone"].isin(GRAPH.ids[:2])]
    A = term.project(old)
    expected = A @ prior_covariance(term.field(), params) @ A.T
    check_unseen(term, old.assign(zone="new " + old["zone"]), params, expected)


def recursion(count, s):
    """The covariance of x₁ = ε₁, x₂ = x₁ + sε₂ and xₜ = 2xₜ₋₁ − xₜ₋₂ + sεₜ."""
    X = np.zeros((count, count))
    X[0, 0] = 1
    for t in range(1, count):
        X[t] = 2 * X[t - 1] - X[max(t - 2, 0)]
        X[t, t] += s
    return X @ X.T


@pytest.mark.parametrize("times", [[0, 1], [0, 10, 11, 12], [0, 1, 2, 3, 11], [0, 2, 5, 9, 10, 14]])
def test_a_second_order_walk_crosses_gaps_by_its_recursion(times):
    found = covariance(sg.SpaceTime(sg.IID("zone"), "year", "rw2"), [1, 0.3], panel(times))
    np.testing.assert_allclose(found[::10, ::10], recursion(15, 0.3)[np.ix_(times, times)])


@pytest.mark.parametrize("stated", [[2006], [2000, 2002, 2008, 2009, 2020], [2003.5, 2011.25]])
@pytest.mark.parametrize(
    ("term", "params"),
    [
        (sg.SpaceTime(sg.IID("zone"), "year"), [1, 0.6]),
        (sg.SpaceTime(sg.IID("zone"), "year", "rw1"), [1, 0.6]),
        (sg.SpaceTime(sg.IID("zone"), "year", "rw2"), [1, 0.6]),
        (sg.Interaction(sg.IID("zone"), "year", type=2), [1]),
        (sg.Interaction(sg.Besag(GRAPH), "year", order=2), [1]),
    ],
)
def test_empty_times_change_nothing_at_the_others(term, params, stated):
    def at(term, times):
        field, A = term.field(), term.project(panel(times))
        check_field(field, params)
        return A @ prior_covariance(field, params) @ A.T

    np.testing.assert_allclose(
        at(prepared(replace(term, times=stated)), YEARS), at(prepared(term), YEARS), atol=1e-8
    )
    rows, times = panel([*YEARS, *stated]), [*YEARS, stated[-1]]
    by_rows = term.prepare(Context((rows,), observed=(rows["year"].isin(YEARS).to_numpy(),)))
    alone = prepared(replace(term, times=stated[-1:]))
    np.testing.assert_allclose(at(by_rows, times), at(alone, times), atol=1e-7)


def test_effects_keep_time_region_and_polygon():
    layer = squares(2, 3).merge(pd.DataFrame({"year": [1, 2]}), how="cross")
    labels = prepared(sg.SpaceTime(sg.BYM2(index="zone"), "year"), layer).effects().labels
    assert labels.index.names == ["year", "zone"]
    assert labels.geometry[2, 4].equals(squares(2, 3).geometry[3])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (sg.SpaceTime("zone", "year"), "must be a spatial term"),
        (sg.SpaceTime(sg.Besag(GRAPH), "year", "ar2"), "no model for time"),
        (sg.SpaceTime(sg.Besag(GRAPH), "year", "rw1", correlation=0.5), "has no correlation"),
        (sg.SpaceTime(sg.Besag(GRAPH), "zone"), "text in 'zone'"),
        (sg.SpaceTime(sg.Besag(GRAPH), "year", forecast=-1), "further steps"),
        (sg.Interaction(sg.Besag(GRAPH), "year", type=5), "no type"),
        (sg.Interaction(sg.BYM2(GRAPH), "year", type=2), "independent in space"),
    ],
)
def test_bad_arguments_are_refused(term, message):
    with pytest.raises(sg.InputError, match=message):
        prepared(term)


def test_years_and_sparse_weeks_run_together_draw_a_warning():
    with pytest.warns(sg.SpdegmrfWarning, match="year followed by a month"):
        prepared(sg.SpaceTime(sg.Besag(GRAPH), "year"), panel([202011, 202032, 202101]))


@pytest.mark.parametrize("order", [1, 2])
def test_an_intrinsic_lattice_term(either_way, order):
    lattice = sg.Lattice((4, 4))
    cells = pd.DataFrame(lattice.centres(), columns=["x", "y"])
    space = sg.LatticeICAR(lattice, order=order, coords=("x", "y"))
    rows = pd.DataFrame({"year": [1, 2]}).merge(cells, how="cross")
    expected = np.kron([[1, 0.5], [0.5, 1]], covariance(space, [1.5], cells))
    found = covariance(sg.SpaceTime(space, "year"), [1.5, 0.5], rows)
    np.testing.assert_allclose(found, expected, atol=1e-8)
