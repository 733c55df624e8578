"""Whole fits by the separable solver, against the direct solver."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import spdegmrf as sg
from spdegmrf.inference import calibration
from spdegmrf.inference.system import choice
from spdegmrf.inference.system.direct import DirectSystem
from spdegmrf.inference.system.offers import Offer
from spdegmrf.inference.system.separable import referee
from spdegmrf.inference.system.separable.calibrated import CalibratedSystem
from spdegmrf.inference.system.separable.probing import ProbedSystem
from spdegmrf.inference.system.separable.solver import SeparableSystem
from spdegmrf.model.preparation import assemble
from spdegmrf.model.term import Context
from tests.fits import quietly
from tests.inference.system.test_condensed import square
from tests.inference.system.test_condensed_fits import only

QUANTILES = ["q0.025", "q0.5", "q0.975"]


def grid(side):
    path = sp.eye_array(side, k=1) + sp.eye_array(side, k=-1)
    return sg.Graph(ids=pd.RangeIndex(side**2), adjacency=sp.csr_array(sp.kronsum(path, path)))


def table(side=7, times=8, kept=1.0, wave=0.5):
    """Regions on a grid, with a drifting wave."""
    rng = np.random.default_rng(0)
    t, area = np.divmod(np.arange(times * side**2), side**2)
    x, y = (np.array(np.divmod(area, side)) + 0.3 * np.sin([area, 2 * area])) / side
    data = pd.DataFrame({"t": t, "area": area, "x": x, "y": y, "z": rng.normal(size=len(t))})
    eta = (
        0.4 * np.cos(5 * y) + 0.2 * np.sin(t) + 0.2 * data.z + wave * np.sin(6 * x + 3 * y + t / 2)
    )
    data["E"] = np.exp(rng.normal(2, 1, side**2))[area]
    data["count"] = rng.poisson(data.E * np.exp(eta))
    data["wide"] = rng.poisson(data.E * np.exp(eta) * rng.gamma(8, 1 / 8, len(t)))
    data["hit"] = rng.binomial(1, 1 / (1 + np.exp(-3 * eta)))
    data["level"], data["wild"] = rng.normal(eta, 0.3), eta + 0.2 * rng.standard_t(4, len(t))
    return data[rng.random(len(t)) < kept].reset_index(drop=True)


def besag(side=7):
    return sg.Besag(grid(side), index="area")


def matern(**options):
    return sg.Matern(square(9), coords=("x", "y"), **options)


def counts(formula, data, family="poisson", **terms):
    return dict(formula=formula, data=data, family=family, exposure="E", terms=terms)


def with_outage():
    data = table(kept=0.9)
    return data[~((data.x < 0.4) & data.t.between(3, 5))]


MODELS = {
    "type 4": lambda: counts(
        "count ~ z + rw1(t)", table(), s=besag(), u=sg.Interaction(besag(), "t")
    ),
    "absent": lambda: counts(
        "count ~ z + C(t)", table(wave=0), s=besag(), u=sg.Interaction(besag(), "t")
    ),
    "negative binomial": lambda: counts(
        "wide ~ z", table(kept=0.9), "negativebinomial", u=sg.SpaceTime(besag(), "t", forecast=2)
    ),
    "outage": lambda: dict(
        formula="level ~ z",
        data=with_outage(),
        family="gaussian",
        terms={
            "s": matern(range=0.7),
            "u": sg.SpaceTime(matern(submesh=True), "t", correlation=0.8),
        },
    ),
    "binary survey": lambda: dict(
        formula="hit ~ z",
        data=table(12, kept=0.3),
        family="binomial",
        terms={"u": sg.SpaceTime(matern(), "t")},
    ),
    "student": lambda: dict(
        formula="wild ~ z",
        data=table(),
        family=sg.families.StudentT(df=4),
        terms={"u": sg.SpaceTime(matern(range=0.6), "t", "rw1")},
    ),
    "balanced": lambda: dict(
        formula="level ~ z",
        data=table(),
        family="gaussian",
        terms={"u": sg.SpaceTime(besag(), "t")},
    ),
    "lattice": lambda: counts(
        "count ~ z",
        table(),
        s=besag(),
        u=sg.Replicate(sg.LatticeICAR(coords=("x", "y"), cell=0.15), "t"),
    ),
    "mode": lambda: (
        counts("count ~ 1", table(kept=0.8), u=sg.SpaceTime(besag(), "t")) | {"method": "laplace"}
    ),
}


#: These may fall back on the direct solver, which costs little at this size.
UNEVEN = "outage", "mode"


def with_probes(patch):
    """Make the exact solvers look too costly to referee or to fall back on."""
    patch.setattr(calibration, "cheapest_exact", lambda *given: Offer(1e13, None))


def fitted(name, solver, probes=False, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("spdegmrf.geostat.fitting.choose_system", only(solver))
        if probes:
            with_probes(patch)
        arguments = MODELS[name]() | options
        return quietly(arguments.pop("formula"), arguments.pop("data"), **arguments)


kept = cache(fitted)


def distances(found, expected):
    """The worst in a mean, an sd and a quantile."""
    sd = np.fmin(expected["sd"], (expected["q0.975"] - expected["q0.025"]) / 3).to_numpy()
    quantiles = (found[QUANTILES] - expected[QUANTILES]).to_numpy() / sd[:, None]
    apart = (found["mean"] - expected["mean"]) / sd, found["sd"] / expected["sd"] - 1, quantiles
    return np.array([np.nanmax(np.abs(each)) for each in apart])


def assert_alike(found, expected):
    assert (distances(found, expected) < [0.1, 0.07, 0.2]).all()


@pytest.mark.parametrize(
    ("name", "probes"),
    [
        *((name, False) for name in MODELS if name != "balanced"),
        ("type 4", True),
        ("negative binomial", True),
        ("outage", True),
        ("balanced", True),
    ],
)
def test_the_tables_are_those_of_the_direct_solver(name, probes):
    found, expected = kept(name, SeparableSystem, probes), kept(name, DirectSystem)
    system = found.state.posterior.system
    if probes or name not in UNEVEN:
        assert isinstance(system, CalibratedSystem)
        assert isinstance(system.referee.system, ProbedSystem) == probes
    assert found.diagnostics.converged and len(found.warnings) == len(expected.warnings)
    for each in ("fixed", "hyper", "linear_predictor"):
        assert_alike(getattr(found, each), getattr(expected, each))
    assert_alike(found.effects["u"], expected.effects["u"])
    evidences = (fit.criteria.log_marginal_likelihood for fit in (found, expected))
    assert np.subtract(*evidences) == pytest.approx(0, abs=0.3)


def new_rows():
    """At new places, in the outage, between two times and after the last."""
    rng = np.random.default_rng(5)
    new = pd.DataFrame(rng.random((40, 3)), columns=["x", "y", "z"])
    return new.assign(t=np.resize([0, 4, 4, 7, 2.5, 9], 40), own=np.arange(40))


@pytest.mark.parametrize("probes", [False, True])
def test_predictions_and_draws_are_those_of_the_direct_solver(probes):
    found, new = kept("outage", SeparableSystem, probes), new_rows()
    expected = kept("outage", DirectSystem).predict(new, scale="link")
    assert_alike(found.predict(new, scale="link"), expected)
    drawn = found.sample(3000, seed=0).predict(new, scale="link")
    assert (abs(drawn.mean() - expected["mean"]) / expected["sd"]).max() < 0.1
    assert abs(drawn.std() / expected["sd"] - 1).max() < 0.07


@pytest.mark.parametrize("name", ["balanced", "type 4"])
def test_draws_have_the_tables_margins(name):
    fit = kept(name, SeparableSystem, True)
    drawn, expected = fit.sample(4000, seed=0).linear_predictor, fit.linear_predictor
    assert (abs(drawn.mean() - expected["mean"]) / expected["sd"]).max() < 0.1
    assert abs(drawn.std() / expected["sd"] - 1).max() < 0.07


@pytest.mark.filterwarnings("ignore:Leaving out 1 group")
def test_criteria_and_cross_validation_are_those_of_the_direct_solver():
    found, expected = (kept("type 4", solver) for solver in (SeparableSystem, DirectSystem))
    assert found.criteria.waic == pytest.approx(expected.criteria.waic, abs=0.5)
    np.testing.assert_allclose(np.log(found.criteria.cpo), np.log(expected.criteria.cpo), atol=0.05)
    folds = np.where(table().area < 3, table().area, 3 + table().area % 2)
    updated, refitted = (expected.cross_validate(folds, refit=r).pointwise for r in (False, True))
    scores = found.cross_validate(folds, refit=False).pointwise["log_score"]
    np.testing.assert_allclose(scores, updated["log_score"], atol=0.05)
    mixed = found.cross_validate(folds)
    assert mixed.groups["refitted"].tolist() == [False, False, False, True, True]
    scores = np.where(folds < 3, updated["log_score"], refitted["log_score"])
    np.testing.assert_allclose(mixed.pointwise["log_score"], scores, atol=0.05)


@pytest.mark.parametrize("probes", [False, True])
def test_a_saved_fit_predicts_as_it_did(probes, tmp_path, monkeypatch):
    fit = kept("outage", SeparableSystem, probes)
    monkeypatch.setattr("spdegmrf.io.saving.reading.choose_system", only(SeparableSystem))
    if probes:
        with_probes(monkeypatch)
    found = sg.load(fit.save(tmp_path / "fit")).predict(new_rows(), scale="link")
    assert distances(found, fit.predict(new_rows(), scale="link")).max() < 0.05


def test_threads_and_processes_change_nothing():
    expected = fitted("type 4", SeparableSystem, True, threads=1)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for options in ({"threads": 2}, {"executor": pool}):
            found = fitted("type 4", SeparableSystem, True, **options)
            assert distances(found.hyper, expected.hyper).max() < 1e-6
            assert distances(found.linear_predictor, expected.linear_predictor).max() < 1e-6
        assert found.cross_validate(table().area % 2).pointwise["log_score"].notna().all()


def test_a_calibration_that_fails_gives_way_to_an_exact_solver(monkeypatch):
    monkeypatch.setattr(calibration, "_MOST_REWEIGHTED", 0.0)
    monkeypatch.setattr(calibration, "_NEARLY_LINEAR", 0.0)
    found = fitted("binary survey", SeparableSystem)
    assert found.state.posterior.system.exact
    assert distances(found.hyper, kept("binary survey", DirectSystem).hyper).max() < 0.1


def test_with_nothing_to_fall_back_on_the_fit_warns(monkeypatch):
    monkeypatch.setattr(referee, "_MOST_ROUNDS", 2)
    found = fitted("outage", SeparableSystem, True)
    assert any("may be off by" in said and "solver='exact'" in said for said in found.warnings)


def test_the_solver_is_chosen_by_its_cost():
    def chosen(side, times, **options):
        arguments = counts("count ~ 1", table(side, times), u=sg.Interaction(besag(side), "t"))
        block = sg.Observations(arguments.pop("formula"), arguments.pop("data"), **arguments)
        return type(choice.choose_system(assemble({"": block}, Context(())).latent, **options))

    assert chosen(7, 8) is DirectSystem
    assert chosen(20, 15) is SeparableSystem
    assert chosen(20, 15, exact=True) is DirectSystem
    with pytest.raises(sg.InputError, match="solver"):
        partial(sg.fit, "count ~ 1", table())(solver="fast")
