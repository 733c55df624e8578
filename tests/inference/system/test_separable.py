"""The separable solver against dense algebra on the whole model."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import spdegmrf as sg
from spdegmrf.inference.system.contract import Within
from spdegmrf.inference.system.separable.modes import Modes
from spdegmrf.inference.system.separable.panel import Panel
from spdegmrf.inference.system.separable.probing import ProbedCovariance, ProbedSystem
from spdegmrf.inference.system.separable.solver import SeparableSystem, SeparableWorkspace
from spdegmrf.linalg.contract import NotPositiveDefiniteError
from spdegmrf.model.preparation import assemble
from spdegmrf.model.term import Context
from tests.inference.models import basis, graph, symmetric
from tests.inference.system.test_condensed import close, field


def panel(times=(0, 1, 2, 4, 5, 6)):
    """Eleven places, which are also regions, at every time."""
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.random((11, 3)), columns=["x", "y", "height"])
    data = places.reset_index(names="area").merge(pd.DataFrame({"t": times}), how="cross")
    data = data.assign(z=rng.normal(size=len(data)), kind=rng.integers(4, size=len(data)))
    return data.assign(count=rng.poisson(3, len(data))).sample(frac=1, random_state=0)


def besag():
    return sg.Besag(graph(), index="area")


def blocks(formula, data=None, **terms):
    data = panel() if data is None else data
    return {"only": sg.Observations(formula, data, family="poisson", terms=terms)}


#: With product weights, M is H in these.
EXACT = {
    "alone": lambda: blocks("count ~ 0", u=sg.SpaceTime(field(), "t")),
    "forecast": lambda: blocks("count ~ t", u=sg.SpaceTime(field(submesh=True), "t", forecast=2)),
    "walks": lambda: blocks("count ~ z + rw2(t) + rw1(kind)", u=sg.SpaceTime(besag(), "t", "rw2")),
    "long": lambda: blocks("count ~ 1", panel(range(30)), u=sg.SpaceTime(besag(), "t")),
}
#: In these the steady terms meet more modes than there are layers.
LAYERED = {
    "replicate": lambda: blocks(
        "count ~ height + z + iid(t)", s=field(), u=sg.Replicate(field(), "t")
    ),
    "type 3": lambda: blocks("count ~ rw1(t)", s=besag(), u=sg.Interaction(besag(), "t", type=3)),
    "steady": lambda: blocks(
        "count ~ height + z + rw1(t)", s=field(), u=sg.SpaceTime(field(), "t")
    ),
    "type 4": lambda: blocks(
        "count ~ rw1(t)", s=sg.BYM2(graph(), index="area"), u=sg.Interaction(besag(), "t")
    ),
    "order 2": lambda: blocks(
        "count ~ z", s=besag(), u=sg.Interaction(besag(), "t", type=2, order=2, forecast=1)
    ),
}


class Case:
    def __init__(self, name, uneven, solver=SeparableSystem):
        self.assembly = assemble((EXACT | LAYERED)[name](), Context(()))
        self.model = model = self.assembly.latent
        self.system, self.rng = solver(model), np.random.default_rng(3)
        self.values = model.values(model.initial() + 0.2 * self.rng.normal(size=len(model.free)))
        self.entries = self.system.likelihood.entries(self.values)
        self.A = model.blocks[0].projection.matrix.toarray()
        rows = self.assembly.parts[0].layout.output_rows
        self.weight = (3 + 2 * np.sin(rows.area.to_numpy())) * (2 + np.cos(rows.t.to_numpy()))
        if uneven:
            self.weight *= self.rng.gamma(20, 0.05, len(rows)) * (self.rng.random(len(rows)) > 0.05)
        N = basis(model)
        H = N.T @ (self.Q(self.values) + self.A.T * self.weight @ self.A) @ N
        self.logdet, self.covariance = np.linalg.slogdet(H)[1], N @ np.linalg.solve(H, N.T)
        self.variances = np.diag(self.A @ self.covariance @ self.A.T)
        self.workspace = self.factorised(self.system)

    def Q(self, values):
        return symmetric(self.model.pattern, self.model.precision(values))

    def factorised(self, system):
        workspace = system.new_workspace()
        workspace.update(system.precision(0.9 * self.values), self.entries, 1 + self.weight)
        workspace.covariance()
        workspace.update(system.precision(self.values), self.entries, self.weight)
        return workspace


built = cache(Case)


@pytest.mark.parametrize("name", EXACT)
def test_product_weights_give_the_determinant_and_the_covariance(name):
    case = built(name, False)
    system, S = case.system, case.covariance
    assert case.workspace.logdet == pytest.approx(case.logdet, abs=1e-3)
    covariance = pickle.loads(pickle.dumps(case.workspace.covariance()))
    units = sp.eye_array(len(S), format="csr")
    found = covariance.variances(system.rows_of(units), units.data)
    np.testing.assert_allclose(found, np.diag(S), 2e-3)
    assert (covariance.diagonal() > 0).all() and (covariance.diagonal() < 1.002 * found).all()
    np.testing.assert_allclose(
        covariance.variances(system.rows, case.entries), case.variances, 2e-3
    )

    part = case.assembly.parts[0]
    moved = part.layout.output_rows.assign(x=lambda d: d.x.to_numpy()[::-1], z=1.0)
    B = case.assembly.project(part, moved).matrix
    wider = system.covering(B)
    covariance, rows = case.factorised(wider).covariance(), wider.rows_of(B)
    assert system.can_cover(B) and rows.covered
    for data in (B.data, -2 * B.data, B.data * (1 + (B.indices >= case.model.size - 1))):
        M = rows.matrix(data)
        np.testing.assert_allclose(covariance.variances(rows, data), np.diag(M @ S @ M.T), 2e-3)
    i, j = np.indices((B.shape[0], len(case.A))).reshape(2, -1)
    found = covariance.between((rows, B.data), (wider.rows, case.entries), i, j)
    kept = np.isfinite(found)
    assert kept.mean() > 0.02
    close(found[kept], (B @ S @ case.A.T).ravel()[kept], 2e-3)


@pytest.mark.parametrize("name", EXACT)
def test_product_weights_give_the_gradient_of_the_trace(name):
    case = built(name, False)
    x = case.rng.normal(size=(case.model.size, 1)) * 0.01
    found = case.system.prior_gradient(case.values, case.workspace.covariance(), x, x)
    M, expected = case.covariance + x @ x.T, np.zeros(len(found))
    for k in case.model.free:
        step = 1e-6 * case.values * np.eye(len(found))[k]
        expected[k] = -(M * (case.Q(case.values + step) - case.Q(case.values - step))).sum()
        expected[k] /= 4 * step[k]
    close(found, expected, 1e-4)


@pytest.mark.parametrize("solver", [SeparableSystem, ProbedSystem])
@pytest.mark.parametrize("name", LAYERED)
def test_the_preconditioners_parts_describe_one_matrix(name, solver):
    """Its solves give M⁻¹, from which dense algebra finds all else."""
    case = built(name, True, solver)
    M, N = case.workspace.preconditioner, basis(case.model)
    inverse = M.solve(np.eye(case.model.size))
    T = M.colour(np.eye(M.noise_size))
    close(T @ T.T, inverse)
    general = case.system.general_directions.shape[1]
    logs = np.log(np.linalg.eigvalsh(N.T @ inverse @ N)[general:])
    assert M.logdet == pytest.approx(-logs.sum(), abs=1e-5)

    covariance = case.workspace.covariance()
    inverse += covariance.general @ covariance.general.T
    found = covariance.variances(case.system.rows, case.entries)
    np.testing.assert_allclose(found, np.diag(case.A @ inverse @ case.A.T), 1e-4)
    none = np.zeros((case.model.size, 1))
    found = case.system.prior_gradient(case.values, covariance, none, none)
    for k in case.model.free:
        step = 1e-6 * case.values * np.eye(len(found))[k]
        change = case.Q(case.values + step) - case.Q(case.values - step)
        assert found[k] == pytest.approx(-(inverse * change).sum() / (4 * step[k]), 1e-4, 1e-4)
    # The first-order determinant is an upper bound.
    assert 0 < SeparableWorkspace.logdet.fget(case.workspace) - case.logdet < 3


@pytest.mark.parametrize("name", EXACT | LAYERED)
def test_solves_and_draws_are_those_of_h_whatever_the_weights(name):
    case = built(name, True)
    S, b = case.covariance, case.rng.normal(size=(case.model.size, 3))
    close(case.workspace.solve(b), S @ b, 1e-4)
    close(case.workspace.solve(b[:, 0], Within(1e-7, start=S @ b[:, 1])), S @ b[:, 0], 1e-6)
    T = case.workspace.colour(np.eye(case.workspace.noise_size))
    np.testing.assert_allclose(((case.A @ T) ** 2).sum(axis=1), case.variances, 0.03)
    np.testing.assert_allclose((T * T).sum(axis=1), np.diag(S), 0.03)


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("name", ["walks", "type 4"])
def test_a_force_moves_draws_by_about_the_covariance(name, uneven):
    case = built(name, uneven)
    z, f = case.rng.normal(size=(case.workspace.noise_size, 3)), case.A.T @ case.weight[:, None]
    moved = case.workspace.draws(z, lambda delta: f + 0 * delta)
    exact = case.covariance @ f
    error = moved - case.workspace.colour(z) - exact
    H = case.Q(case.values) + case.A.T * case.weight @ case.A
    shares = np.sqrt(np.diag(error.T @ H @ error) / (exact.T @ f)[0])
    spectrum = np.linalg.eigvals(case.workspace.preconditioner.solve(H)).real
    assert (shares < np.abs(spectrum[spectrum > 1e-6] - 1).max() + 1e-2).all()


@pytest.mark.parametrize("name", ["alone", "walks", "steady", "type 4"])
def test_probes_find_what_the_preconditioner_misses(name):
    case = built(name, True, ProbedSystem)
    rough, rounds = case.workspace.covariance(), case.workspace.rounds(60)
    before, after = (
        np.abs(each.variances(case.system.rows, case.entries) / case.variances - 1).max()
        for each in (rough, ProbedCovariance(rough, rounds))
    )
    assert before > 0.2 and after < 0.03
    first_order = case.workspace.logdet - rounds[0].logdet
    missed = np.mean([each.logdet for each in rounds])
    assert first_order + missed == pytest.approx(case.logdet, abs=0.03 * abs(missed))


def test_terms_are_sorted_by_what_their_loadings_follow():
    model = built("steady", False).model
    found, sizes = Panel.of(model), {k: c.field.size for k, c in model.components.items()}
    assert len(found.steady) == sizes["s"] + 1
    assert len(found.timely) == model.size - sizes["s"] - sizes["u"] - 2
    assert len(found.general) == 1
    two = blocks("count ~ 1", u=sg.SpaceTime(field(), "t"), v=sg.Replicate(besag(), "t"))
    assert Panel.of(assemble(two, Context(())).latent) is None


def test_rows_that_are_no_product_are_left_to_solves():
    case = built("alone", False)
    rows = case.assembly.parts[0].layout.output_rows.reset_index()
    one, other = (rows.query(f"area == {k} and t == {k}").index[0] for k in (0, 1))
    contrast = sp.csr_array(case.A[[one]] - case.A[[other]])
    assert not case.system.can_cover(contrast) and not case.system.rows_of(contrast).covered


def test_an_indefinite_precision_is_refused():
    case = built("alone", False)
    weight = np.where(np.arange(len(case.weight)) == 3, -400.0, 10 * case.weight)
    assert np.linalg.eigvalsh(case.Q(case.values) + case.A.T * weight @ case.A)[0] < 0
    with pytest.raises(NotPositiveDefiniteError):
        case.system.new_workspace().update(case.system.precision(case.values), case.entries, weight)


@pytest.mark.parametrize("spread", [1.0, 3.0, 1e3, 1e9])
def test_a_few_modes_give_the_covariance_of_all(spread):
    mu, nu = np.geomspace(1, spread, 400), np.append(0, np.geomspace(1e-12, 1e6, 300))
    chosen, mixtures = Modes(np.empty(0), mu, 0.0, mu, mu).skeleton()
    exact = 1 / (1 + np.outer(mu, nu))
    np.testing.assert_allclose(mixtures @ exact[chosen], exact, 3e-5)
    assert len(chosen) < 8 + 4 * np.log(spread)
