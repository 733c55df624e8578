"""A spatial term under a field over time: its prior, and its rows at any times."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdegmrf._types import Ints
from spdegmrf.errors import InputError, counted
from spdegmrf.model.inspection import unseen_prior
from spdegmrf.model.precision import Field
from spdegmrf.model.term import Effects, Term, indicator, require_room
from spdegmrf.model.terms.regions import repeated_labels
from spdegmrf.model.terms.spacetime.kronecker import (
    Rebased,
    kronecker,
    row_products,
    unchanged,
    unconstrained,
)
from spdegmrf.model.terms.spacetime.new_levels import OverTime, over_time
from spdegmrf.model.terms.spacetime.new_times import AtNewTimes, FieldCovariance
from spdegmrf.model.terms.time.bridge import Bridge
from spdegmrf.model.unseen import UnseenPrior, dependent

MOST_NODES = 5_000_000
# Each constraint or anchor costs a solve a factorisation. Beyond this many, a basis is cheaper.
_MOST_SOLVES = 64
_STATE_THEM = "state them when fitting, with times=[...] or forecast=STEPS"


@dataclass(frozen=True)
class When:
    """The times of some rows.

    Attributes:
        positions: each row's, among the fitted times and then any new ones.
        new: how many times are new.
        extended: if any are, it makes the field over all the times, in that order, and the bridge
            to the new ones.
    """

    positions: Ints
    new: int = 0
    extended: Callable[[], tuple[Rebased, Bridge]] | None = None


class Product:
    """A spatial term under a field over time. Nodes run through space within each time."""

    def __init__(self, term: Term, space: Field, time: Rebased) -> None:
        copies, self._term, self._time = time.field.size, term, time
        if copies * space.size > MOST_NODES:
            raise InputError(
                f"{counted(space.size, 'node')} at each of {copies:,} times is over the limit of "
                f"{MOST_NODES:,} in all; use fewer nodes or coarser times."
            )
        what = f"{counted(space.size, 'node')} at each of {copies:,} times"
        require_room(copies * space.size, what, "Use fewer nodes or coarser times.")
        constraints = 0 if space.constraints is None else space.constraints.shape[0]
        many = copies * (constraints + len(space.anchors)) > _MOST_SOLVES
        self._space = unconstrained(space) if many else unchanged(space)
        self._spatial = space

    def field(self) -> Field:
        return kronecker(self._time.field, self._space.field, self._time.basis)

    def _rows(self, data: pd.DataFrame) -> tuple[sp.csr_array, sp.csr_array]:
        """The rows' loadings on the nodes of one time, and on the spatial term's unseen values."""
        A, known = sp.csr_array(self._term.project(data)), self._spatial.size
        return A[:, :known] @ self._space.basis, A[:, known:]

    def project(self, data: pd.DataFrame, when: When) -> sp.csr_array:
        """After the nodes come the nodes at new times, and then the spatial unseen values."""
        (seen, unseen), fitted = self._rows(data), self._time.basis.shape[0]
        times = indicator(when.positions, fitted + when.new)
        pieces = [row_products(times[:, :fitted] @ self._time.basis, seen)]
        pieces += [_pairs(times[:, fitted:], seen)[2]] if when.new else []
        pieces += [_pairs(times, unseen)[2]] if unseen.shape[1] else []
        return pieces[0] if len(pieces) == 1 else sp.hstack(pieces, format="csr")

    def unseen(self, data: pd.DataFrame, when: When) -> UnseenPrior:
        (seen, unseen), fitted = self._rows(data), self._time.basis.shape[0]
        times, size = indicator(when.positions, fitted + when.new), unseen.shape[1]
        levels = unseen_prior(self._term, self._spatial, data, size) if size else None
        if when.extended is None:
            assert levels is not None
            return over_time(self._time, levels, self._space.basis, *_pairs(times, unseen)[:2])
        if self._spatial.flat:
            raise InputError(
                "The spatial term has a trend with a flat prior, which leaves the field unbounded "
                "at a time with no data. Predict at the fitted times, or use a term without one."
            )
        if levels is not None and dependent(levels):
            raise InputError(
                "These rows have new times, and also lie beyond the nodes of the inner term. "
                f"Predict the one or the other; or for the times, {_STATE_THEM}."
            )
        whole, bridge = when.extended()
        space = FieldCovariance(self._space.field, seen[np.flatnonzero(when.positions >= fitted)])
        fresh = AtNewTimes(bridge, space, *_pairs(times[:, fitted:], seen)[:2])
        if levels is None:
            return fresh
        beside = OverTime(whole, levels, *_pairs(times, unseen)[:2])
        return replace(fresh, beside=beside, further=len(beside.times))

    def effects(self, times: pd.Index) -> Effects:
        spatial = self._term.effects()
        matrix = sp.kron(self._time.basis, spatial.matrix @ self._space.basis, format="csr")
        effects = Effects(sp.csr_array(matrix), repeated_labels(times, spatial.labels))
        if spatial.unseen is None:
            return effects
        loadings, prior = spatial.unseen
        when, levels = np.divmod(np.arange(len(times) * loadings.shape[1]), loadings.shape[1])
        repeated = sp.csr_array(sp.kron(sp.eye_array(len(times)), loadings, format="csr"))
        return replace(effects, unseen=(repeated, OverTime(self._time, prior, when, levels)))


def _pairs(times: sp.csr_array, values: sp.csr_array) -> tuple[Ints, Ints, sp.csr_array]:
    """The time and the value of each pair of them on which some row loads; and the loadings."""
    every = row_products(times, values)
    pairs, columns = np.unique(every.indices, return_inverse=True)
    loadings = sp.csr_array((every.data, columns, every.indptr), (times.shape[0], len(pairs)))
    return *np.divmod(pairs, values.shape[1]), loadings
