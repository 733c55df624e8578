"""Whole fits of long tables, against dense algebra and against the same data in short form."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import optimize, stats
from scipy.special import expit

import spdegmrf as sg
from spdegmrf.geometry.repeats import once_each, thinned
from spdegmrf.inference.draws import RowShapes
from spdegmrf.inference.predictors import Predictors
from spdegmrf.inference.system.pattern import Pattern, PatternRows
from spdegmrf.inference.system.rows import Rows
from spdegmrf.inference.system.shared import Split
from spdegmrf.model.latent import Projection

pytestmark = pytest.mark.filterwarnings("ignore::spdegmrf.SpdegmrfWarning")
PRIOR = sg.priors.Normal(0.5, 3)


def people(count, sites=40):
    rng = np.random.default_rng(0)
    places, site = rng.random((sites, 2)), rng.integers(sites, size=count)
    columns = {"site": site, "s1": places[site, 0], "s2": places[site, 1]}
    table = pd.DataFrame(columns | {"sex": rng.integers(2, size=count)})
    table[["a", "b", "c"]] = rng.normal(size=(count, 3))
    table["eta"] = np.sin(5 * table.s1) * table.s2 + 0.4 * table.sex - 0.5
    return table, rng


def test_a_long_gaussian_table_equals_dense_algebra():
    table, rng = people(9000)
    table["y"] = table.eta + table.a + rng.normal(size=len(table))
    family, terms = sg.families.Gaussian(sigma=1.0), {"site": sg.IID("site", sigma=0.5)}
    fit = sg.fit("y ~ a + b + c + s2", table, family=family, terms=terms, fixed_prior=PRIOR)
    A = np.column_stack([np.eye(40)[table.site], np.ones(len(table)), table[["a", "b", "c", "s2"]]])
    precision, centre = np.repeat([4, 1 / 9], [40, 5]), np.repeat([0, 0.5], [40, 5])
    covariance = np.linalg.inv(np.diag(precision) + A.T @ A)
    mean = A @ covariance @ (A.T @ table.y + precision * centre)
    sd = np.sqrt((A @ covariance * A).sum(axis=1))
    expected = np.column_stack([mean, sd, stats.norm.ppf(0.975, mean, sd)])
    for found in (fit.linear_predictor, fit.predict(table)):
        np.testing.assert_allclose(found[["mean", "sd", "q0.975"]], expected, atol=1e-7)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_row_a_person_gives_the_fit_of_their_totals(family):
    table, rng = people(20_000)
    table["y"] = rng.binomial(1, expit(table.eta))
    keys = ["site", "s1", "s2", "sex"]
    totals = table.groupby(keys, as_index=False).agg(y=("y", "sum"), n=("y", "size"))
    mesh = sg.Mesh.build(table[["s1", "s2"]].to_numpy(), max_edge=0.25)
    options = {"terms": {"field": sg.Matern(mesh, coords=("s1", "s2"), range=0.8, sigma=0.6)}}
    options |= {"family": family, "fixed_prior": PRIOR}
    long = sg.fit("y ~ sex", table, **options)
    size = "trials" if family == "binomial" else "exposure"
    short = sg.fit("y ~ sex", totals, **options, **{size: "n"})
    cell = table.groupby(keys).ngroup()
    pairs = [(long.fixed, short.fixed)]
    pairs.append((long.linear_predictor, short.linear_predictor.iloc[cell]))
    pairs.append((long.predict(table), short.predict(totals).iloc[cell]))
    for ours, theirs in pairs:
        errors = (ours[theirs.columns].to_numpy() - theirs.to_numpy()) / theirs[["sd"]].to_numpy()
        assert np.abs(errors).max() < 0.01


def test_predictors_are_alike_only_if_their_offsets_are_too():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(5, 4))[rng.integers(5, size=5000)]
    offset = rng.integers(3, size=5000).astype(float)
    distinct, which = Predictors(Projection(sp.csr_array(A), offset)).distinct()
    assert len(distinct) == 15
    np.testing.assert_array_equal(distinct.projection.matrix.toarray()[which], A)
    np.testing.assert_array_equal(distinct.projection.offset[which], offset)


def test_each_place_is_dealt_with_once():
    points = np.random.default_rng(0).integers(7, size=(3000, 2)).astype(float)
    seen, which = once_each(lambda some, _: some, points, None)
    np.testing.assert_array_equal(seen, pd.DataFrame(points).drop_duplicates())
    np.testing.assert_array_equal(seen[which], points)
    np.testing.assert_array_equal(thinned(points), seen)


def test_a_refusal_counts_every_row_at_a_place_off_the_mesh():
    table, _ = people(3000)
    mesh = sg.Mesh.build(table[["s1", "s2"]].to_numpy(), max_edge=0.25)
    table.loc[1000:1122, ["s1", "s2"]] = 50.0
    with pytest.raises(sg.InputError, match=r"123 .*1000"):
        sg.fit(
            "eta ~ 1",
            table,
            family="gaussian",
            terms={"field": sg.Matern(mesh, coords=("s1", "s2"))},
        )


def test_the_force_on_draws_is_that_of_a_lognormal_with_its_long_tail_cut_back():
    rng = np.random.default_rng(0)
    skewness = np.array([-2.0, -0.3, 1e-3, 0.05, 1.0, 2.0])
    own, widening, stretch, sd = rng.uniform(0.5, 1.5, size=(4, 6))
    A = sp.csr_array(rng.normal(size=(6, 5)) * (rng.random((6, 5)) < 0.7))
    delta = 0.8 * rng.normal(size=(5, 203))
    u = A @ delta / sd[:, None]
    assert 4 < np.abs(u).max() < 12
    force = np.empty_like(u)
    for i, gamma in enumerate(skewness):
        t = optimize.brentq(
            lambda t, g=gamma: stats.lognorm.stats(t, moments="s") - abs(g), 1e-4, 1
        )
        z, exact = np.sign(gamma) * u[i], stats.lognorm(t)
        curve = np.exp(t * np.minimum(z, 4))
        variate = (curve - exact.mean()) / exact.std() + np.maximum(z - 4, 0) * curve / exact.mean()
        force[i] = widening[i] * own[i] / gamma * (np.sign(gamma) * variate - u[i])
    expected = A.T @ ((force + stretch[:, None] * u) / sd[:, None])
    rows = Rows(5, A.indptr.astype(np.int64), A.indices.astype(np.int64))
    point = SimpleNamespace(sites=SimpleNamespace(skewness=own))
    found = RowShapes(skewness, widening, stretch).force(rows, A.data, sd, point, delta)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_passes_in_parts_give_one_result_for_any_number_of_threads(monkeypatch):
    table, rng = people(9000)
    table["y"] = rng.binomial(1, expit(table.eta + 0.3 * table.a))

    def fitted(threads):
        fit = sg.fit("y ~ a + b + c + iid(site)", table, family="binomial", threads=threads)
        return fit.linear_predictor

    whole = fitted(1)
    monkeypatch.setattr("spdegmrf.linalg.passes._LEAST_ROWS", 1000)
    in_parts = fitted(1)
    np.testing.assert_allclose(in_parts, whole, atol=1e-6)
    np.testing.assert_array_equal(fitted(3), in_parts)


def test_shared_rows_exert_the_same_force_on_draws():
    rng = np.random.default_rng(0)
    sites = rng.normal(size=(20, 8))[rng.integers(20, size=5000)]
    A = sp.csr_array(np.hstack([sites, rng.normal(size=(5000, 3))]))
    pattern = Pattern(np.cumsum([0, *range(11, 0, -1)]), np.triu_indices(11)[1], 8)
    own, sd, *shapes = rng.uniform(0.5, 1.5, size=(5, 5000))
    given = A.data, sd, SimpleNamespace(sites=SimpleNamespace(skewness=own)), rng.random((11, 7))
    shared, plain = (PatternRows.of(A, pattern, split) for split in (Split.of(A, 8), None))
    assert shared.factored(A.data).inner.shape == (23, 11)
    force = RowShapes(*shapes).force
    np.testing.assert_allclose(force(shared, *given), force(plain, *given), rtol=1e-9)


def test_rows_of_one_kind_count_as_often_as_they_occur(monkeypatch):
    table, rng = people(9000, sites=15)
    table["E"] = rng.choice([1.0, 3.0], size=len(table))
    table["count"] = rng.poisson(table.E * np.exp(table.eta) * rng.gamma(2, 0.5, len(table)))
    table["score"] = np.round(table.eta + table.a)
    table["shift"] = 0.3 * (table.b > 0)
    blocks = {
        "counts": sg.Observations(
            "count ~ sex + offset(shift)", table, family="negative_binomial", exposure="E"
        ),
        "scores": sg.Observations("score ~ sex", table, family="gaussian"),
    }

    def fitted():
        fit = sg.fit(blocks, terms={"site": sg.IID("site")}, method="laplace")
        posterior = fit.state.posterior
        return posterior.system.likelihood, posterior.integration.points[0]

    likelihood, point = fitted()
    assert len(likelihood.kinds.firsts) < 2000
    eta, values = point.sites.centre, np.array([0.5, 2.0, 1.5])
    size, mean = 1 / values[1], table.E * np.exp(eta[:9000])
    expected = stats.nbinom.logpmf(table["count"], size, size / (size + mean)).sum()
    expected += stats.norm.logpdf(table.score, eta[9000:], values[2]).sum()
    assert likelihood.total(values, eta) == pytest.approx(expected, rel=1e-10)

    monkeypatch.setattr("spdegmrf.inference.system.kinds._FEW", 0.0)
    likelihood, apart = fitted()
    assert likelihood.kinds.counts is None
    assert point.value == pytest.approx(apart.value, abs=1e-3)
    np.testing.assert_allclose(point.gradient, apart.gradient, atol=1e-2)
    np.testing.assert_allclose(point.sites.weight, apart.sites.weight, rtol=1e-3)
    np.testing.assert_allclose(point.mean, apart.mean, atol=1e-5)
