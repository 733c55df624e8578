"""Points that many rows of a table have in common, so that each is dealt with once."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError

_T = TypeVar("_T")

#: Fewer points than this take less time than looking for repeats would.
_MANY = 2000


def _distinct(points: Floats) -> tuple[Ints, Ints]:
    """The first row at each point, in order; and each row's place among those."""
    which = pd.factorize(points[:, 0], use_na_sentinel=False)[0]
    for axis in points.T[1:]:
        codes, values = pd.factorize(axis, use_na_sentinel=False)
        which = pd.factorize(which * len(values) + codes)[0]
    return np.flatnonzero(np.diff(np.maximum.accumulate(which), prepend=-1)), which


def thinned(points: Floats) -> Floats:
    """The same set of points, in the same order, without repeats if there are many."""
    return points if len(points) < _MANY else points[_distinct(points)[0]]


def once_each(
    function: Callable[[Floats, ArrayLike | None], _T], points: Floats, ids: ArrayLike | None
) -> tuple[_T, Ints | None]:
    """`function(points, ids)` for the distinct points, and each row's place among them.

    The places are None if it was given every row, as it is for a refusal that must name them all.
    """
    if len(points) >= _MANY:
        firsts, which = _distinct(points)
        if len(firsts) < len(points):
            with suppress(InputError):
                return function(points[firsts], None), which
    return function(points, ids), None
