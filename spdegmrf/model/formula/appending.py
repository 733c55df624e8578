"""The coefficients' columns put after those of the terms, with no copy of a long design between."""

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.linalg import passes
from spdegmrf.linalg.jit import kernel

#: The index pointer, indices and data of a CSR matrix.
_Triple = tuple[Ints, Ints, Floats]


# columns: (coefficients, rows). order: the coefficients by their nodes. Zeros are left out.
@kernel
def _append(
    first: int,
    last: int,
    terms: _Triple,
    columns: Floats,
    centres: Floats,
    scales: Floats,
    nodes: Ints,
    order: Ints,
    out: _Triple,
) -> None:
    for i in range(first, last):
        kept = out[0][i]
        for a in range(terms[0][i], terms[0][i + 1]):
            out[1][kept], out[2][kept] = terms[1][a], terms[2][a]
            kept += 1
        for k in order:
            if columns[k, i] != centres[k]:
                out[1][kept], out[2][kept] = nodes[k], (columns[k, i] - centres[k]) / scales[k]
                kept += 1


def appended(
    terms: sp.csr_array, X: Floats, centres: Floats, scales: Floats, nodes: Ints
) -> sp.csr_array:
    """`terms`, with (X − centres) / scales in the columns `nodes`, which lie beyond its entries."""
    if not terms.data.all():
        terms = terms.copy()
        terms.eliminate_zeros()
    starts = np.zeros(len(X) + 1, np.int64)
    np.cumsum(np.not_equal(X, centres).sum(axis=1, dtype=np.int32), out=starts[1:])
    starts += terms.indptr
    out = starts, np.empty(starts[-1], np.int64), np.empty(starts[-1])
    indptr, indices = (np.require(a, np.int64, ("C", "W")) for a in (terms.indptr, terms.indices))
    data, *rest = (np.require(a, float, ("C", "W")) for a in (terms.data, X.T, centres, scales))
    passes.in_parts(_append, len(X), (indptr, indices, data), *rest, nodes, np.argsort(nodes), out)
    return sp.csr_array(out[::-1], shape=terms.shape)
