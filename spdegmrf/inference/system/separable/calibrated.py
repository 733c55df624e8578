"""The separable solver of a finished fit, whose variances have been set right."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats
from spdegmrf.inference.system.contract import System, Workspace
from spdegmrf.inference.system.rows import Covariance, Rows
from spdegmrf.inference.system.separable.covariance import PanelRows
from spdegmrf.inference.system.separable.preconditioner import Layout
from spdegmrf.inference.system.separable.probing import (
    ProbedSystem,
)
from spdegmrf.inference.system.separable.referee import Referee
from spdegmrf.inference.system.separable.solver import SeparableSystem, SeparableWorkspace

#: The greatest change, in logs, over which a spectrum is carried.
_NEAR = 0.3


class CalibratedSystem(SeparableSystem):
    """A separable solver whose rows' variances are multiplied by a referee's ratio to its own.

    That ratio is measured for one H, at the centre of θ's posterior. It changes slowly with θ.
    """

    def __init__(
        self, rough: SeparableSystem, referee: Referee, own: Covariance | None = None
    ) -> None:
        """`own` is the separable covariance of the referee's H, if that is at hand."""
        self.rough, self.referee = rough, referee
        self.panel, self.prior, self.spatial = rough.panel, rough.prior, rough.spatial
        self.batch = rough.batch
        self._own = own or referee.at.measured(rough)[1]
        likelihood = copy(rough.likelihood)
        likelihood.rows = self._with_ratios(rough.rows, referee.system.rows)
        System.__init__(self, rough.model, rough.also, rough.backend, likelihood)
        self.counts = rough.counts + referee.system.counts

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.rough, self.referee, self._own)

    @cached_property
    def layout(self) -> Layout:
        return self.rough.layout

    def _with_ratios(self, rows: PanelRows, theirs: Rows) -> PanelRows:
        if not (rows.covered and theirs.covered):
            return replace(rows, parted=None)
        better = self.referee.covariance.variances(theirs, rows.entries)
        own = self._own.variances(rows, rows.entries)
        known = (own > 0) & (better > 0)
        return rows.times_variances(np.divide(better, own, out=np.ones(len(own)), where=known))

    def rows_of(self, matrix: sp.csr_array) -> PanelRows:
        if matrix is self.likelihood.stack:
            return self.rows
        rows = self.rough.rows_of(matrix)
        probed = isinstance(self.referee.system, ProbedSystem)
        return self._with_ratios(rows, rows if probed else self.referee.system.rows_of(matrix))

    def row_variances(
        self, workspace: Workspace, covariance: Covariance, entries: Floats
    ) -> tuple[Floats, Floats]:
        found = covariance.variances(self.rows, entries)
        return found, found

    @cached_property
    def _central_spectrum(self) -> tuple[Floats, Floats]:
        """Q there, and the ends."""
        with self.referee.at.factorised(self) as workspace:
            assert isinstance(workspace, SeparableWorkspace)
            return self.precision(self.referee.at.values), workspace.spectrum_ends()

    def known_spectrum(self, Q: Floats, weight: Floats) -> Floats | None:
        """Near the centre, the ends' logarithms grow at most as the weights over Q do."""
        central, ends = self._central_spectrum
        change = abs(np.log(np.abs(weight).sum() / np.abs(self.referee.at.weight).sum()))
        for axis in self.prior.axes[self.panel.name]:
            diagonal = axis.stored.start + axis.lower[0][:-1]
            change += np.abs(np.log(Q[diagonal] / central[diagonal])).max()
        return ends ** np.exp(change) if change < _NEAR else None

    def covering(self, *matrices: sp.csr_array) -> "CalibratedSystem":
        return CalibratedSystem(self.rough.covering(*matrices), self.referee.covering(*matrices))

    def can_cover(self, matrix: sp.csr_array) -> bool:
        return self.rough.can_cover(matrix) and self.referee.system.can_cover(matrix)
