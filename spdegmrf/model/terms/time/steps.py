"""The rows of a process in equal steps, at its nodes and at any other time."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdegmrf._checks import refuse_rows
from spdegmrf._types import Bools, Floats
from spdegmrf.model.precision import Field
from spdegmrf.model.term import indicator
from spdegmrf.model.terms.time.axis import Axis
from spdegmrf.model.terms.time.bridge import Bridge, Bridged, Review, require_few
from spdegmrf.model.terms.time.nodes import MOST_FORECASTS


def _is_new(axis: Axis, steps: Floats) -> Bools:
    return (steps < 0) | (steps > axis.size - 1) | (steps != np.rint(steps))


def new_steps(axis: Axis, steps: Floats) -> Floats:
    """Those of these times, counted in steps, that have no node; each once and in order."""
    return np.unique(steps[_is_new(axis, steps)].round(6))


def step_rows(axis: Axis, data: pd.DataFrame, whole: bool) -> sp.csr_array:
    """Each row's own node, or else its column among the `new_steps`, which follow the nodes."""
    steps = axis.in_steps(data, whole)
    new, columns = new_steps(axis, steps), steps.copy()
    if len(new):
        require_few(len(new), axis.index)
        far = (steps < -MOST_FORECASTS) | (steps >= axis.size + MOST_FORECASTS)
        problem = f"{axis.index!r} over {MOST_FORECASTS:,} steps outside the term's nodes"
        refuse_rows(data.index, far, f"{problem}, which run {axis.span()}", "check its unit")
        axis.note_beyond(axis.locate(data))
        unseen = _is_new(axis, steps)
        columns[unseen] = axis.size + np.searchsorted(new, steps[unseen].round(6))
    return indicator(columns.astype(np.int64), axis.size + len(new))


def every_step(axis: Axis, data: pd.DataFrame) -> tuple[Floats, Floats]:
    """All the whole steps that span the nodes and these rows; and the rows' `new_steps`."""
    new = new_steps(axis, axis.in_steps(data, whole=True))
    return np.arange(min(new[0], 0), max(new[-1] + 1, axis.size), dtype=float), new


def bridged(
    field: Field,
    axis: Axis,
    every: Floats,
    new: Floats,
    basis: sp.csr_array | None = None,
    review: Review | None = None,
) -> Bridged:
    """The prior of the new steps, from the process at `every` one of some that include them."""
    known = np.searchsorted(every, np.arange(axis.size))
    values = indicator(np.searchsorted(every, new), len(every))
    return Bridged(Bridge(field, known, values, basis, review), np.arange(len(new)))
