"""A pilot fit: the Gaussian approximation at θ's mode, with no integration."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from spdegmrf import linalg
from spdegmrf._types import Floats
from spdegmrf.inference.hyper.mode import Mode, optimise
from spdegmrf.inference.hyper.objective import ROUGH, Evaluator, Objective
from spdegmrf.inference.latent.conditional import Conditional, factorised
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.system.contract import System
from spdegmrf.model.latent import Projection

#: In posterior sds of θ: how near the mode a pilot gets. A design needs no nearer centre.
_TOLERANCE = 0.25
#: Or in θ itself. With many data that is many sds, but near enough to plan a mesh by.
_NEAR = 0.04


@dataclass(frozen=True, eq=False)
class Pilot:
    """A model's approximation at one θ near its mode.

    Attributes:
        system: the model, analysed.
        mode: the approximation, with a rough covariance of θ.
        threads: for further factorisations.
    """

    system: System
    mode: Mode
    threads: int = 1

    @classmethod
    def find(cls, system: System, workers: Workers, near: "Pilot | None" = None) -> Self:
        """Search from the default start, or from the pilot of a model with the same θ."""
        linalg.require_memory(3 * system.cost.memory, "This fit")
        theta = system.model.initial() if near is None else near.mode.point.theta
        with linalg.blas_threads(1), workers.bar("Choosing the mesh", "evaluations") as advance:
            rough = Evaluator(Objective(system, tolerance=ROUGH), workers, advance)
            cholesky = None if near is None else near.mode.cholesky
            first = rough.one(theta, None)
            mode = optimise(rough, first, _TOLERANCE, cholesky=cholesky, near=_NEAR)
        return cls(system, mode, workers.count)

    @property
    def point(self) -> Conditional:
        return self.mode.point

    @cached_property
    def values(self) -> Floats:
        """Every hyperparameter's value."""
        return self.system.model.values(self.point.theta)

    @cached_property
    def parameters(self) -> float:
        """The effective number of parameters, tr(AΣAᵀW)."""
        likelihood, point = self.system.likelihood, self.point
        entries = likelihood.linearise(likelihood.entries(self.values), point.mean)[0]
        return abs(
            float(point.sites.weight @ point.covariance.variances(self.system.rows, entries))
        )

    def variances(self, projections: Sequence[Projection]) -> list[Floats]:
        """Those of some predictors. Uncovered rows cost one more factorisation in all."""
        system, covariance = self.system, self.point.covariance
        matrices = [projection.at(self.values) for projection in projections]
        rows = [system.rows_of(matrix) for matrix in matrices]
        if not all(each.covered for each in rows):
            system = system.covering(*matrices)
            with factorised(system, self.point, self.threads) as (workspace, _, _):
                covariance = workspace.covariance()
            rows = [system.rows_of(matrix) for matrix in matrices]
        return [
            np.maximum(covariance.variances(each, np.require(matrix.data, float, ("C", "W"))), 0.0)
            + projection.unseen_variances(self.values[None])[:, 0]
            for each, matrix, projection in zip(rows, matrices, projections, strict=True)
        ]
