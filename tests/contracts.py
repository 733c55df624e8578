"""Dense oracles for the term contract."""

import numpy as np
from scipy.linalg import null_space

from spdegmrf.model.inspection import unseen_prior
from spdegmrf.model.unseen import Unseen


def subspace(field):
    """An orthonormal basis of the vectors that meet the field's constraints."""
    if field.constraints is None or field.constraints.shape[0] == 0:
        return np.eye(field.size)
    return null_space(field.constraints.toarray())


def prior_covariance(field, params):
    """The covariance under the constraints, on the complement of any flat directions."""
    basis = subspace(field)
    values, vectors = np.linalg.eigh(basis.T @ field.matrix(params).toarray() @ basis)
    kept = basis @ vectors[:, field.flat :]
    return kept / values[field.flat :] @ kept.T


def check_field(field, params, rtol=1e-6):
    """Check a field's pattern, log determinant, anchors and derivatives by dense algebra."""
    params = np.asarray(params, dtype=float)
    precision, pattern = field.precision, field.precision.pattern
    assert len(params) == len(field.hypers)
    assert pattern.has_sorted_indices
    assert np.array_equal(pattern.indices[pattern.indptr[:-1]], np.arange(field.size))

    Q, basis = field.matrix(params).toarray(), subspace(field)
    if field.constraints is not None:
        assert basis.shape[1] == field.size - field.constraints.shape[0], "dependent constraints"
    values = np.linalg.eigvalsh(basis.T @ Q @ basis)
    assert np.all(np.abs(values[: field.flat]) < 1e-10 * values[-1])
    logdet, gradient = precision.logdet(params, True)
    np.testing.assert_allclose(logdet, np.log(values[field.flat :]).sum(), rtol=rtol, atol=1e-6)
    np.testing.assert_allclose(precision.logdet(params, False)[0], logdet, rtol=1e-10, atol=1e-10)

    free = np.setdiff1d(np.arange(field.size), field.anchors)
    unit = 1 / np.sqrt(np.diag(Q)[free])
    assert np.linalg.eigvalsh(Q[np.ix_(free, free)] * np.outer(unit, unit))[0] > 1e-13

    weights = np.random.default_rng(0).normal(size=pattern.nnz)
    derivatives = precision.derivatives(params, weights)
    for k, value in enumerate(params):
        step = 1e-5 * (abs(value) or 1.0) * np.eye(len(params))[k]
        up, down = params + step, params - step
        change = (precision.values(up) - precision.values(down)) / (2 * step[k])
        slack = 1e-6 * np.linalg.norm(change) + 1e-9
        np.testing.assert_allclose(derivatives[k], weights @ change, rtol=1e-5, atol=slack)
        change = (precision.logdet(up, False)[0] - precision.logdet(down, False)[0]) / (2 * step[k])
        np.testing.assert_allclose(gradient[k], change, rtol=1e-5, atol=1e-9 / step[k])


def check_unseen(term, rows, params, expected):
    """Check the variances and the draws of what rows add from beyond a term's nodes."""
    field, params, A = term.field(), np.asarray(params, dtype=float), term.project(rows)
    prior = unseen_prior(term, field, rows, A.shape[1] - field.size)
    unseen = Unseen("", A[:, field.size :], prior, slice(None), slice(None))
    np.testing.assert_allclose(unseen.variances(params), np.diag(expected), rtol=1e-6, atol=1e-7)
    for part, wanted in (
        (unseen, expected),
        (unseen.take(slice(2, None)).trimmed(), expected[2:, 2:]),
    ):
        draws = part.loadings @ part.draw(
            np.tile(params, (20_000, 1)),
            lambda nodes: np.zeros((20_000, 0)),
            np.random.default_rng(0),
        )
        sd = np.sqrt(np.abs(np.diag(wanted)))
        assert (np.abs(np.cov(draws) - wanted) < 0.05 * np.outer(sd, sd) + 1e-6).all()
