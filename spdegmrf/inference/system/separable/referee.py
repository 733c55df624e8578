"""A better solver, too costly for every θ, that sets the separable one right at a few."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats
from spdegmrf.inference.system.contract import System, Within, Workspace
from spdegmrf.inference.system.offers import Offer
from spdegmrf.inference.system.rows import Covariance
from spdegmrf.inference.system.separable.probing import (
    MOST_CELLS,
    ROUND,
    ProbedCovariance,
    ProbedSystem,
    ProbedWorkspace,
)
from spdegmrf.inference.system.separable.solver import SeparableSystem
from spdegmrf.linalg.resources import NotEnoughMemoryError

#: The relative error that may be left in the sd of a row or a node: in the RMS, and at worst.
_USUAL_ERROR, _WORST_ERROR = 0.005, 0.03
#: The worst that is let pass, where less would cost far more.
TOLERATED = 0.05
#: The fewest rounds of probes, which show their own noise; the most; and the most bytes in them.
_FEWEST_ROUNDS, _MOST_ROUNDS, _MOST_BYTES = 2, 32, 1e9
#: With a smaller share of its cells filled, a panel will need the most rounds.
_LEAST_FILLED = 0.5
#: An exact referee is used about this many times as often as the probes' rounds are.
_USES = 2.0
#: Being solved for together, and roughly, a round's probes cost as much as this many lone solves.
_SOLVES_A_ROUND = 3.0
#: An exact evaluation of more operations needs gigabytes, so it is kept for when probes fail.
_BULKY = 2e10
#: An exact solver's evaluation may take this many operations: some minutes.
_MOST_WORK = 2e12
#: How many rows are solved for, to check the probes: those most changed, and as many at random.
_SPOT_CHECKS = 4


@dataclass(frozen=True)
class Gaussian:
    """What determines an H: the hyperparameters' values and the rows' weights."""

    values: Floats
    weight: Floats

    def same_as(self, other: "Gaussian") -> bool:
        return self.weight is other.weight and np.array_equal(self.values, other.values)

    @contextmanager
    def factorised(self, system: System, threads: int = 1) -> Iterator[Workspace]:
        Q, entries = system.precision(self.values), system.likelihood.entries(self.values)
        with system.workspace(threads) as workspace:
            workspace.update(Q, entries, self.weight)
            yield workspace

    def measured(self, system: System, threads: int = 1) -> tuple[float, Covariance]:
        with self.factorised(system, threads) as workspace:
            return workspace.logdet, workspace.covariance()

    def logdet(self, system: System) -> float:
        with self.factorised(system) as workspace:
            return workspace.logdet


@dataclass(frozen=True)
class Referee:
    """Its findings for one H.

    Attributes:
        system: an exact solver, or the probes.
        at: that H.
        logdet, covariance: as it finds them.
        error: the worst relative error that it may leave in an sd.
    """

    system: System
    at: Gaussian
    logdet: float
    covariance: Covariance
    error: float = 0.0

    @classmethod
    def choose(cls, rough: SeparableSystem, offer: Offer, at: Gaussian, threads: int) -> Self:
        """The probes, unless they would cost more than an exact solver or be too noisy."""
        parted, probed = rough.layout.parted, None
        affordable = _USES * offer.work / (_SOLVES_A_ROUND * rough.cost.solve)
        if rough.cells.max() < _LEAST_FILLED * math.prod(parted.shape):
            affordable /= _MOST_ROUNDS
        elif offer.work > _BULKY:
            affordable = max(affordable, _MOST_ROUNDS)
        if affordable > _FEWEST_ROUNDS and math.prod(parted.shape) < MOST_CELLS:
            system = ProbedSystem(rough.model, rough.also, rough.backend, rough.panel)
            probed = cls._by_probes(
                system, at, affordable if offer.work < _MOST_WORK else None, threads
            )
            allowed = TOLERATED if offer.work > _BULKY else _WORST_ERROR
            if probed.error <= allowed or offer.work > _MOST_WORK:
                return probed
        try:
            return cls._exact(offer.build(), at, threads)
        except NotEnoughMemoryError:
            if probed is None:
                raise
            return cls._by_probes(system, at, None, threads)

    @classmethod
    def _exact(cls, system: System, at: Gaussian, threads: int) -> Self:
        return cls(system, at, *at.measured(system, threads))

    @classmethod
    def _by_probes(
        cls, system: ProbedSystem, at: Gaussian, affordable: float | None, threads: int
    ) -> Self:
        """Add rounds until the noise is small, but give up if that needs more than `affordable`."""
        most = int(
            np.clip(_MOST_BYTES / (8 * ROUND * system.model.size), _FEWEST_ROUNDS, _MOST_ROUNDS)
        )
        rows, count = system.rows, _FEWEST_ROUNDS
        with at.factorised(system, threads) as workspace:
            assert isinstance(workspace, ProbedWorkspace)
            rough, each = workspace.separable_covariance(), list[Floats]()
            before = np.append(rough.variances(rows, rows.entries), rough.diagonal())
            while True:
                rounds = workspace.rounds(count, threads)
                each += [one.of_rows_and_nodes(rows) for one in rounds[len(each) :]]
                after = np.maximum(before + np.mean(each, axis=0), 1e-300)
                noise = np.std(each, axis=0, ddof=1) / (2 * math.sqrt(count) * after)
                worst, usual = noise.max() / _WORST_ERROR, np.sqrt(np.mean(noise**2)) / _USUAL_ERROR
                error = _WORST_ERROR * max(worst, usual)
                # The worst is often one round's alone, and so falls faster than the usual.
                needed = math.ceil(count * min(max(worst ** (4 / 3), usual**2), 1e6))
                hopeless = affordable is not None and needed > min(affordable, 2 * most)
                if hopeless:
                    break
                if needed <= count or count == most:
                    seen = slice(len(at.weight))
                    error = max(error, _spot_check(workspace, before[seen], after[seen]))
                    needed = 2 * count
                    if error <= _WORST_ERROR or count == most or needed > (affordable or needed):
                        break
                count = min(needed + needed % 2, 2 * count, most)
            return cls(system, at, workspace.logdet, ProbedCovariance(rough, rounds), float(error))

    def moved(self, at: Gaussian, threads: int) -> "Referee":
        """The same referee's findings for another H, with no more rounds than it had."""
        if isinstance(self.covariance, ProbedCovariance):
            with at.factorised(self.system, threads) as workspace:
                assert isinstance(workspace, ProbedWorkspace)
                rounds = workspace.rounds(len(self.covariance.rounds), threads)
                covariance = ProbedCovariance(workspace.separable_covariance(), rounds)
                return replace(self, at=at, logdet=workspace.logdet, covariance=covariance)
        return self._exact(self.system, at, threads)

    def covering(self, *matrices: sp.csr_array) -> "Referee":
        system = self.system.covering(*matrices)
        if not isinstance(self.covariance, ProbedCovariance):
            found = self._exact(system, self.at, 1)
        else:
            with self.at.factorised(system) as workspace:
                assert isinstance(workspace, ProbedWorkspace)
                covariance = replace(self.covariance, rough=workspace.separable_covariance())
            found = replace(self, system=system, covariance=covariance)
        system.release()
        return found


def _spot_check(workspace: ProbedWorkspace, before: Floats, after: Floats) -> float:
    """The worst relative error in some rows' sds, against solves that share no approximation."""
    rows, changes = workspace.system.rows, np.abs(after - before) / after
    most = np.argpartition(-changes, min(_SPOT_CHECKS, len(changes) - 1))[:_SPOT_CHECKS]
    chosen = np.append(most, np.random.default_rng(0).integers(len(changes), size=_SPOT_CHECKS))
    columns = rows.matrix(rows.entries)[chosen].toarray().T / np.sqrt(after[chosen])
    exact = (columns * workspace.solve(columns, Within(sds=0.02))).sum(axis=0)
    return float(np.abs(np.sqrt(exact) - 1).max())
