"""Rows that share their work, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

from spdegmrf.inference.system.pattern import Pattern, PatternRows
from spdegmrf.inference.system.shared import Split

ROWS, LOCAL = 5003, 30


def design(kind, rng):
    """Rows at 40 sites, of which one touches no node, and the number of dense covariates."""
    sites = rng.normal(size=(40, LOCAL)) * (rng.random((40, LOCAL)) < 0.2)
    sites[0] = 0
    site = rng.integers(40, size=ROWS)
    site = np.sort(site) if kind == "sorted" else site
    of_sites = np.column_stack([np.ones(40), rng.normal(size=40)])[site]
    levels = np.eye(6)[rng.integers(6, size=ROWS)]
    numbers = rng.normal(size=(ROWS, 9)) * (rng.random((ROWS, 9)) < 0.8)
    columns, dense = {
        "sorted": ([of_sites, numbers], 9),
        "shuffled": ([numbers[:, :3], of_sites, levels, numbers[:, 3:6]], 6),
        "categorical": ([of_sites, numbers[:, :2] > 0], 0),
        "bare": ([], 0),
    }[kind]
    return np.hstack([sites[site], *columns]), dense


def whole_pattern(size):
    lower = sp.csc_array(np.tri(size))
    return Pattern(lower.indptr.astype(np.int64), lower.indices.astype(np.int64), LOCAL)


@pytest.mark.parametrize("kind", ["sorted", "shuffled", "categorical", "bare"])
def test_shared_rows_equal_dense_algebra(kind):
    rng = np.random.default_rng(0)
    A, dense = design(kind, rng)
    matrix, size = sp.csr_array(A), A.shape[1]
    split, pattern = Split.of(matrix, LOCAL), whole_pattern(size)
    assert len(split.columns) == dense
    assert split.sites.shape[0] <= 240
    rows, lower = PatternRows.of(matrix, pattern, split), np.triu_indices(size)[::-1]
    x, w, covariance = rng.normal(size=size), rng.normal(size=ROWS), np.cov(A[:99].T) + 1
    assert rows.covered
    # Its own entries; those of a scaled term; and entries that no longer repeat.
    for scales in (None, 1.0 + np.arange(size), 2.0 + np.arange(size), 1 + w[:, None] ** 2):
        B = A if scales is None else A * scales
        entries = matrix.data if scales is None else B[A != 0]
        gram = np.zeros(len(pattern.rowidx))
        rows.add_gram(entries, w, gram)
        np.testing.assert_allclose(gram, (B.T * w @ B)[lower], rtol=1e-9, atol=1e-7)
        np.testing.assert_allclose(rows.times(entries, x), B @ x, atol=1e-9)
        np.testing.assert_allclose(rows.transposed_times(entries, w), w @ B, atol=1e-8)
        *sparse, covariates, inner = rows.factored(entries)
        z = x if inner is None else inner @ x
        product = sp.csr_array(tuple(sparse[::-1]), shape=(ROWS, len(z))) @ z
        product += z[len(z) - len(covariates) :] @ covariates if len(covariates) else 0
        np.testing.assert_allclose(product, B @ x, atol=1e-9)
        variances = rows.variances(entries, covariance[lower])
        np.testing.assert_allclose(variances, (B @ covariance * B).sum(axis=1), rtol=1e-9)


def test_shared_rows_know_when_a_pattern_lacks_their_pairs():
    matrix = sp.csr_array(design("bare", np.random.default_rng(0))[0])
    diagonal = Pattern(np.arange(LOCAL + 1), np.arange(LOCAL), LOCAL)
    assert not PatternRows.of(matrix, diagonal, Split.of(matrix, LOCAL)).covered


def test_rows_with_nothing_in_common_are_not_split():
    matrix = sp.random_array((ROWS, 500), density=0.01, format="csr", rng=0)
    assert Split.of(matrix, 499) is None
