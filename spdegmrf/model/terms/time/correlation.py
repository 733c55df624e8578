"""The first-order autoregression at any times."""

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats
from spdegmrf.model.hyper import CORRELATION, SHARE, Hyper, Prior
from spdegmrf.model.precision import Analytic, Field


def autoregression(gaps: Floats, name: str, prior: Prior | float) -> Field:
    """Unit variance and correlation ρ^|s − t|; ρ may be negative if all gaps are whole steps."""
    whole = bool((gaps == np.rint(gaps)).all())
    # No process has a negative correlation over part of a step. Such a gap then links nothing.
    signs = np.where(np.isclose(gaps, np.rint(gaps)), (-1.0) ** np.rint(gaps), 0.0)

    def links(p: Floats) -> Floats:
        if p[0] == 0:
            return np.zeros(len(gaps))
        if p[0].real > 0:
            return p[0] ** gaps
        return signs * (-p[0]) ** gaps

    def values(p: Floats) -> Floats:
        r = links(p)
        excess = r**2 / (1 - r**2)
        diagonal = 1 + np.append(excess, 0) + np.append(0, excess)
        return np.column_stack([diagonal, np.append(-r / (1 - r**2), 0)]).ravel()[:-1]

    count = len(gaps) + 1
    pattern = sp.eye_array(count) + sp.eye_array(count, k=-1)
    precision = Analytic(pattern, values, lambda p: -np.log(1 - links(p) ** 2).sum())
    start = 0.5 ** (1 / np.median(gaps))
    return Field(precision, (Hyper(name, prior, start, CORRELATION if whole else SHARE),))
