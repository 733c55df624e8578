"""The condensed solver against dense algebra on the whole model."""

import pickle
from functools import cache

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import spdegmrf as sg
from spdegmrf.inference.latent.laplace import laplace
from spdegmrf.inference.system.choice import choose_system
from spdegmrf.inference.system.condensed.plan import Plan
from spdegmrf.inference.system.condensed.system import CondensedSystem
from spdegmrf.inference.system.direct import DirectSystem
from spdegmrf.linalg.resources import NotEnoughMemoryError
from spdegmrf.model.preparation import assemble
from spdegmrf.model.term import Context
from tests.inference.models import basis, symmetric


def square(count=6):
    x, y = np.meshgrid(*2 * [np.linspace(-0.2, 1.2, count)])
    corner = np.arange(count**2).reshape(count, count)[:-1, :-1].reshape(-1, 1)
    offsets = np.array([0, 1, count + 1]), np.array([0, count + 1, count])
    return sg.Mesh(
        np.column_stack([x.ravel(), y.ravel()]), np.vstack([corner + k for k in offsets])
    )


def field(**options):
    return sg.Matern(square(), coords=("x", "y"), range=sg.priors.LogNormal(0.5, 0.5), **options)


def readings(places, times=(0, 1, 2, 4, 5), seed=0):
    """Stations with gaps, and some rows twice."""
    rng = np.random.default_rng(seed)
    stations = pd.DataFrame(places, columns=["x", "y"]).rename_axis("station").reset_index()
    data = stations.merge(pd.DataFrame({"t": times}), how="cross")
    data = data.iloc[rng.choice(len(data), int(1.2 * len(data)))].reset_index(drop=True)
    data["z"] = rng.normal(size=len(data))
    eta = 0.5 + 0.4 * data.z + np.sin(3 * data.x + data.t)
    return data.assign(count=rng.poisson(np.exp(eta)), level=rng.normal(eta, 0.5))


SPREAD = np.random.default_rng(1).random((7, 2))
#: Five in one triangle, which depend on each other; and two that all but coincide.
TANGLED = np.vstack([SPREAD, [0.5, 0.4] + 0.03 * SPREAD[:5], SPREAD[0] + 1e-7])
#: More places than the nodes that they touch.
CROWDED = 0.3 + 0.3 * np.random.default_rng(2).random((14, 2))


def single(places, formula="count ~ z", family="poisson", **terms):
    return {"only": sg.Observations(formula, readings(places), family=family, terms=terms)}


def joint():
    shared, delta = sg.SpaceTime(field(), "t"), sg.priors.LogNormal(1, 0.5)
    scaled = sg.Scaled(shared, scale=delta, name="delta")
    own = sg.Replicate(field(), "t")
    return {
        "a": sg.Observations("count ~ z", readings(SPREAD), family="poisson", terms={"u": shared}),
        "b": sg.Observations(
            "level ~ 1",
            readings(SPREAD[3:], seed=1),
            family="gaussian",
            terms={"u": scaled, "v": own},
        ),
    }


CASES = {
    "submesh": lambda: single(SPREAD, u=sg.SpaceTime(field(submesh=True), "t", forecast=1)),
    "steady": lambda: single(
        SPREAD,
        "level ~ z + rw1(t) + iid(station)",
        "gaussian",
        s=field(),
        u=sg.SpaceTime(field(), "t", "rw2"),
    ),
    "tangled": lambda: single(TANGLED, "count ~ 0", u=sg.SpaceTime(field(), "t")),
    "crowded": lambda: single(CROWDED, u=sg.Replicate(field(), "t")),
    "interaction": lambda: single(SPREAD, u=sg.Interaction(field(), "t", order=2)),
    "varying": lambda: single(SPREAD, u=sg.Varying(sg.SpaceTime(field(), "t"), "z")),
    "joint": joint,
}


class Case:
    def __init__(self, name):
        self.assembly = assemble(CASES[name](), Context(()))
        self.model = model = self.assembly.latent
        self.system = CondensedSystem(model)
        self.rng = np.random.default_rng(3)
        self.theta = model.initial() + 0.2 * self.rng.normal(size=len(model.free))
        self.values = model.values(self.theta)
        self.entries = self.system.likelihood.entries(self.values)
        self.A = np.vstack([block.projection.at(self.values).toarray() for block in model.blocks])
        self.weight = self.rng.gamma(2, size=len(self.A)) * (self.rng.random(len(self.A)) > 0.1)
        self.N = basis(model)
        self.H = self.N.T @ (self.Q(self.values) + self.A.T * self.weight @ self.A) @ self.N
        self.covariance = self.N @ np.linalg.solve(self.H, self.N.T)
        self.workspace = self.factorised(self.system)

    def Q(self, values):
        return symmetric(self.model.pattern, self.model.precision(values))

    def factorised(self, system):
        workspace = system.new_workspace()
        workspace.update(system.precision(1.1 * self.values), self.entries, 1 + self.weight)
        workspace.update(system.precision(self.values), self.entries, 2 + self.weight)
        workspace.update(system.precision(self.values), self.entries, self.weight)
        return workspace

    def new_rows(self):
        """Half of them at new places."""
        part = self.assembly.parts[-1]
        rows = part.layout.output_rows.copy()
        rows.loc[::2, ["x", "y"]] = self.rng.random((len(rows.loc[::2]), 2))
        return self.assembly.project(part, rows).at(self.values)


built = cache(Case)


@pytest.fixture(params=CASES)
def case(request):
    return built(request.param)


def close(found, expected, tolerance=1e-8):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def test_the_determinant_and_the_solves_are_exact(case):
    assert case.system.blocks.size < case.model.size / 2
    assert case.workspace.logdet == pytest.approx(np.linalg.slogdet(case.H)[1], abs=1e-7)
    anywhere = case.rng.normal(size=(case.model.size, 3))
    from_data = case.A.T @ case.rng.normal(size=len(case.A))
    on_their_nodes = anywhere[:, 0] * case.A.any(axis=0)
    for b in (anywhere, anywhere[:, 0], from_data, on_their_nodes):
        close(case.workspace.solve(b), case.covariance @ b)


def test_draws_have_the_covariance(case):
    T = case.workspace.colour(np.eye(case.workspace.noise_size))
    close(T @ T.T, case.covariance)
    z = case.rng.normal(size=case.workspace.noise_size)
    close(case.workspace.colour(z), T @ z)


@pytest.mark.parametrize("few_times", [0, 64])
def test_draws_at_some_nodes_have_their_covariance(few_times, monkeypatch):
    """The noise is replaced by unit vectors, which gives the linear map itself."""
    monkeypatch.setattr("spdegmrf.inference.system.condensed.kriging._FEW_TIMES", few_times)
    case = built("steady")
    own = case.model.components["u"].nodes
    left_out = np.arange(own.start + 36, own.start + 108)
    nodes = np.setdiff1d(np.arange(0, case.model.size, 2), left_out)
    core, count = case.system.core(case.workspace, case.entries, nodes), 2 * case.model.size
    unused = iter(np.eye(count))

    class Units:
        def standard_normal(self, shape):
            return np.array([next(unused) for _ in range(np.prod(shape) // count)]).reshape(shape)

    reduced = core.workspace.colour(Units().standard_normal((core.workspace.noise_size, count)))
    T = core.lift(reduced, Units())
    close(T @ T.T, case.covariance[np.ix_(nodes, nodes)])
    eta = core.rows.matrix(core.entries) @ reduced
    close(eta @ T.T, case.A @ case.covariance[:, nodes])


def test_entries_at_other_places_than_were_mapped_are_refused():
    case = built("submesh")
    B = case.new_rows()
    with pytest.raises(AssertionError, match="not at the places"):
        case.workspace.covariance().variances(case.system.rows_of(B), B.data**2)


def test_variances_are_exact_at_nodes_stations_and_new_places(case):
    system, S = case.system, case.covariance
    covariance = pickle.loads(pickle.dumps(case.workspace.covariance()))
    units = sp.eye_array(len(S), format="csr")
    close(covariance.variances(system.rows_of(units), units.data), np.diag(S))
    ratios = np.sqrt(covariance.diagonal() / np.diag(S))
    assert np.median(np.abs(np.log(ratios))) < 0.1 and 0.4 < ratios.min() < ratios.max() < 4
    close(covariance.variances(system.rows, case.entries), np.diag(case.A @ S @ case.A.T))

    B = case.new_rows()
    rows = system.rows_of(B)
    assert system.can_cover(B) and rows.covered and rows.new
    scaled = sp.csr_array(B, copy=True)
    scaled.data *= np.repeat(case.rng.normal(size=B.shape[0]), np.diff(B.indptr))
    close(covariance.variances(rows, scaled.data), np.diag(scaled @ S @ scaled.T))

    i, j = np.indices((B.shape[0], len(case.A))).reshape(2, -1)
    found = covariance.between((rows, B.data), (system.rows, case.entries), i, j)
    kept = np.isfinite(found)
    assert kept.mean() > 0.02
    close(found[kept], (B @ S @ case.A.T).ravel()[kept])


def test_the_gradient_of_the_trace_is_exact(case):
    x = case.rng.normal(size=(case.model.size, 1))
    found = case.system.prior_gradient(case.values, case.workspace.covariance(), x, x)
    M, expected = case.covariance + x @ x.T, np.zeros(len(found))
    for k in case.model.free:
        step = 1e-6 * case.values * np.eye(len(found))[k]
        expected[k] = -(M * (case.Q(case.values + step) - case.Q(case.values - step))).sum()
        expected[k] /= 4 * step[k]
    close(found, expected, 1e-6)


def test_the_laplace_approximation_has_the_gradient_of_its_value():
    case = built("joint")
    with case.system.workspace() as workspace:
        point, direction = laplace(workspace, case.theta, None, 1e-14), np.cos(case.theta)
        up, down = (
            laplace(workspace, case.theta + step * direction, point.mean, 1e-14).value
            for step in (1e-4, -1e-4)
        )
    assert point.gradient @ direction == pytest.approx((up - down) / 2e-4, rel=1e-5)


def test_changes_over_time_are_covered_on_request_and_contrasts_of_places_are_not():
    case = built("submesh")
    part = case.assembly.parts[0]
    rows = part.layout.output_rows.assign(x=lambda d: 0.9 * d.x)
    first, later, elsewhere = (
        case.assembly.project(part, rows.assign(**changed)).matrix
        for changed in ({"t": 0}, {"t": 6}, {"t": 6, "y": 0.5})
    )
    change = sp.csr_array(later - 0.7 * first).sorted_indices()
    assert case.system.can_cover(change) and not case.system.rows_of(change).covered
    system = case.system.covering(change)
    found = case.factorised(system).covariance().variances(system.rows_of(change), change.data)
    close(found, np.diag(change @ case.covariance @ change.T))
    contrast = sp.csr_array(elsewhere - first).sorted_indices()
    assert not system.can_cover(contrast) and not system.rows_of(contrast).covered


def test_long_rows_are_solved_for_in_space_alone(monkeypatch):
    monkeypatch.setattr("spdegmrf.inference.system.condensed.covariance._LONG_ROW", 1)
    case = built("interaction")
    B = case.new_rows()
    found = case.workspace.covariance().variances(case.system.rows_of(B), B.data)
    close(found, np.diag(B @ case.covariance @ B.T))


def test_another_process_reads_a_covariance_alike():
    case = built("tangled")
    system = pickle.loads(cloudpickle.dumps(case.system))
    found = case.factorised(system).covariance().variances(case.system.rows, case.entries)
    close(found, np.diag(case.A @ case.covariance @ case.A.T))


def test_a_long_series_is_chosen_for_and_refused_by_the_direct_solver_unbuilt(monkeypatch):
    term = sg.SpaceTime(sg.Matern(square(30), coords=("x", "y")), "t")
    rows = sg.Observations(
        "level ~ 1", readings(SPREAD, range(200)), family="gaussian", terms={"u": term}
    )
    model = assemble({"only": rows}, Context(())).latent
    monkeypatch.setattr("spdegmrf.linalg.resources.available_memory", lambda: 2e8)
    assert isinstance(choose_system(model), CondensedSystem)
    with pytest.raises(NotEnoughMemoryError, match="The factor of a matrix with 180,001 rows"):
        DirectSystem(model)
    assert "pattern" not in vars(model)


def test_only_fields_over_time_that_are_seen_at_few_places_are_condensed():
    def planned(blocks):
        plan = Plan.of(assemble(blocks, Context(())).latent)
        return plan and len(plan.terms)

    everywhere = np.random.default_rng(0).uniform(-0.15, 1.15, (200, 2))
    assert planned(CASES["steady"]()) == 2
    assert planned(single(SPREAD, u=field())) is None
    assert planned(single(everywhere, u=sg.SpaceTime(field(), "t"))) is None
