"""The coefficients' columns put after those of the terms, with no copy of a long design between."""

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.linalg.jit import kernel

#: The index pointer, indices and data of a CSR matrix.
_Triple = tuple[Ints, Ints, Floats]


# columns: (coefficients, rows). order: the coefficients by their nodes. Zeros are left out.
@kernel
def _append(
    terms: _Triple,
    columns: Floats,
    centres: Floats,
    scales: Floats,
    nodes: Ints,
    order: Ints,
    out: _Triple,
) -> None:
    kept = 0
    for i in range(columns.shape[1]):
        for a in range(terms[0][i], terms[0][i + 1]):
            if terms[2][a] != 0:
                out[1][kept], out[2][kept] = terms[1][a], terms[2][a]
                kept += 1
        for k in order:
            if columns[k, i] != centres[k]:
                out[1][kept], out[2][kept] = nodes[k], (columns[k, i] - centres[k]) / scales[k]
                kept += 1
        out[0][i + 1] = kept


def appended(
    terms: sp.csr_array, X: Floats, centres: Floats, scales: Floats, nodes: Ints
) -> sp.csr_array:
    """`terms`, with (X − centres) / scales in the columns `nodes`, which lie beyond its entries."""
    count = np.count_nonzero(terms.data) + np.count_nonzero(np.not_equal(X, centres))
    out = np.zeros(len(X) + 1, np.int64), np.empty(count, np.int64), np.empty(count)
    indptr, indices = (np.require(a, np.int64, ("C", "W")) for a in (terms.indptr, terms.indices))
    data, *rest = (np.require(a, float, ("C", "W")) for a in (terms.data, X.T, centres, scales))
    _append((indptr, indices, data), *rest, nodes, np.argsort(nodes), out)
    return sp.csr_array(out[::-1], shape=terms.shape)
