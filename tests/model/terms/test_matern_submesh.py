"""The smooth field with its sub-mesh part, an estimated α and two scales, by dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import spdegmrf as sg
from spdegmrf.fem.rational import Mixture
from spdegmrf.model.priors import Uniform
from spdegmrf.model.term import Context
from spdegmrf.model.unseen import Unseen
from tests.contracts import check_field
from tests.exact_matern import correlation

RNG = np.random.default_rng(0)
SITES = pd.DataFrame(RNG.uniform(0, 10, (40, 2)), columns=["a", "b"])
NEW = pd.DataFrame(RNG.uniform(1, 9, (150, 2)), columns=["a", "b"])


def prepared(edge, margin, **options):
    term = sg.Matern(coords=("a", "b"), max_edge=edge, margin=margin, **options)
    return term.prepare(Context((SITES,)))


def covariance(term, params, rows):
    """Among the rows; on the diagonal, with what the nodes leave out."""
    field, A, params = term.field(), term.project(rows), np.array(params, dtype=float)
    seen = A[:, : field.size].toarray()
    found = seen @ sg.linalg.cholesky(field.matrix(params)).solve(seen.T)
    if A.shape[1] > field.size:
        unseen = Unseen("", A[:, field.size :], term.unseen(rows), slice(None), slice(None))
        found += np.diag(unseen.variances(params))
    return found


@pytest.mark.parametrize(
    ("options", "params"),
    [
        ({}, [3.0, 0.7]),
        ({"alpha": 1.5}, [3.0, 0.7]),
        ({"anisotropy": True, "sigma_covariates": "a"}, [3.0, 0.7, 0.2, 0.3, -0.1]),
        ({"kappa": 1.0, "tau": 2.0}, [1.0, 2.0]),
        ({"alpha": Uniform(1.1, 3)}, [3.0, 0.7, 1.4]),
        ({"alpha": Uniform(1.1, 3)}, [3.0, 0.7, 2.0]),
        ({"alpha": Uniform(2.2, 2.9)}, [3.0, 0.7, 2.6]),
        ({"scales": 2}, [2.0, 0.7, 3.0, 1.2]),
        ({"scales": 2, "alpha": Uniform(1.2, 2)}, [2.0, 0.7, 1.7, 3.0, 1.2]),
    ],
)
def test_log_determinants_and_derivatives(options, params):
    check_field(prepared(3.0, 2.0, **options).field(), params)


@pytest.mark.parametrize("alpha", [1.5, 2, 3])
def test_the_covariance_is_the_matern_between_the_vertices_too(alpha):
    term, exact = prepared(0.5, 5.0, alpha=alpha), correlation(cdist(SITES, SITES), 4.0, alpha - 1)
    assert abs(covariance(term, [4.0, 1.0], SITES) - exact).max() < 0.04
    sds = np.sqrt(np.diag(covariance(term, [4.0, 1.0], NEW)))
    bare = np.sqrt(np.diag(covariance(prepared(0.5, 5.0, alpha=alpha, submesh=False), [4, 1], NEW)))
    assert np.ptp(sds) < 0.01 < np.ptp(bare) / 2


@pytest.mark.parametrize("alpha", [1.3, 1.7, 2.0, 2.5, 2.95])
def test_an_estimated_alpha_gives_the_covariance_of_its_value(alpha):
    found = covariance(prepared(0.5, 5.0, alpha=Uniform(1.1, 3)), [4.0, 1.0, alpha], SITES)
    assert abs(found - correlation(cdist(SITES, SITES), 4.0, alpha - 1)).max() < 0.04


@pytest.mark.parametrize(("whole", "power"), [(1, 2), (1, 3), (0, 2)])
def test_a_mixture_follows_every_power_in_its_span(whole, power):
    mixture, spectrum = Mixture(whole, power, 2), np.geomspace(1, 1000, 50)
    for alpha in np.linspace(whole + 1e-4, power - 1e-4, 23):
        weights, shifts = np.split(np.exp(mixture.logs(alpha)), [mixture.count])
        parts = weights[:-1] / (spectrum[:, None] + shifts) ** (power - whole)
        total = (parts.sum(axis=1) + weights[-1]) * spectrum ** (alpha - whole)
        assert abs(total - 1).max() < 0.07


def test_two_scales_add_up_on_meshes_of_their_own():
    term, distances = prepared(0.4, 20.0, scales=2), cdist(SITES, SITES)
    assert term.long.mesh.size < term.short.mesh.size / 3
    exact = correlation(distances, 2.0, 1) + 4 * correlation(distances, 16.0, 1)
    assert abs(covariance(term, [2.0, 1.0, 8.0, 2.0], SITES) / 5 - exact / 5).max() < 0.04


def test_rows_at_one_place_share_their_sub_mesh_part():
    twice = pd.concat([SITES, SITES], ignore_index=True)
    term = sg.Matern(coords=("a", "b"), max_edge=3).prepare(Context((twice,)))
    A = term.project(twice)
    assert term.field().size == term.mesh.size + len(SITES)
    assert abs(A[: len(SITES)] - A[len(SITES) :]).max() == 0


def test_a_given_mesh_stays_linear_unless_asked():
    mesh = sg.Mesh.build(SITES.to_numpy(), max_edge=3)
    plain, asked = (
        sg.Matern(mesh, coords=("a", "b"), **more).prepare(Context((SITES,)))
        for more in ({}, {"submesh": True})
    )
    assert abs(plain.project(NEW) - mesh.project(NEW.to_numpy())).max() == 0
    assert asked.mesh is mesh and asked.field().size == mesh.size + len(SITES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scales": 3}, "scales is 1 or 2"),
        ({"range_ratio": 5.0}, "Give scales=2"),
        ({"scales": 2, "range_ratio": 0.5}, "strictly between 1"),
        ({"scales": 2, "alpha": 1}, "told apart by their ranges"),
        ({"alpha": Uniform(1, 9)}, "up to 4"),
        ({"alpha": Uniform(0.2, 0.9)}, "no weight"),
        ({"alpha": Uniform(1, 3), "anisotropy": True}, "stationary, isotropic"),
        ({"max_vertices": 3}, "at least 100"),
    ],
)
def test_arguments_that_make_no_model_are_refused(options, message):
    with pytest.raises(sg.InputError, match=message):
        prepared(3.0, 2.0, **options).field()
