"""Whether the data determine every direction in which the prior is flat."""

import numpy as np
import scipy.sparse as sp

from spdegmrf.errors import InputError, counted, listed
from spdegmrf.model.latent import LatentModel

_MOST_NODES = 2_000


def require_identified(model: LatentModel) -> None:
    """Refuse a model with a v such that Qv, Cv and Av are all zero: its posterior is improper.

    Free trends have nodes of their own, with empty columns in Q, so v is sought among those.
    """
    if not model.flat:
        return
    # Away from the start, where the scales of shared terms are all 1.
    values = model.values(model.initial() + 0.3)
    free = np.flatnonzero(model.precision_diagonal(values) == 0)
    if not 0 < len(free) <= _MOST_NODES:
        return
    seen = sp.vstack([block.projection.at(values)[:, free] for block in model.blocks])
    C = model.constraints[:, free]
    lengths = np.sqrt(C.multiply(C).sum(axis=1))
    C = sp.diags_array(1 / np.where(lengths > 0, lengths, 1.0)) @ C
    gram = (seen.T @ seen).toarray()
    # Each term's columns are put on one scale, as a varying coefficient's have its covariate's.
    starts = [part.nodes.start for part in model.components.values()]
    owner = np.searchsorted(starts, free, side="right") - 1
    size = np.sqrt(np.bincount(owner, gram.diagonal())[owner] / np.bincount(owner)[owner])
    size[size == 0] = 1.0
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(size, size) + (C.T @ C).toarray())
    lost = vectors[:, eigenvalues < 1e-13 * max(eigenvalues[-1], 1.0)]
    if lost.size:
        involved = np.flatnonzero(np.bincount(owner, (lost**2).sum(axis=1)) > 1e-6)
        raise _refusal([list(model.components)[k] for k in involved], lost.shape[1])


def _refusal(names: list[str], count: int) -> InputError:
    if len(names) == 1:
        return InputError(
            f"Term {names[0]!r}: the rows with a response leave {counted(count, 'direction')} of "
            "its trend or repeating pattern undetermined, and the prior is flat there. Each season "
            "needs a response, a linear trend needs them at two values, and a plane at three "
            "places not in a line. Add such rows, or use a term with no free trend, such as "
            "rw1() or ar1()."
        )
    return InputError(
        f"The terms {listed(map(repr, names))} have free trends or patterns that the data cannot "
        "tell apart, as with age, period and cohort, and the prior is flat along them. Drop one, "
        "or replace it by a term with no free trend, such as rw1() or ar1()."
    )
