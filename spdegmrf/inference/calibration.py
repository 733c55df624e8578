"""Setting the separable solver's posterior right, and finding out when that cannot be done.

Its log density falls short by a δ(θ) that is small and smooth, and its variances are off by ratios
that change little with θ. A referee measures δ at θ's mode and one step away, for the design to be
built with. It then measures δ across the posterior until it can foretell them, and the ratios at
θ's mean.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax

from spdegmrf._types import Floats
from spdegmrf.errors import option, warn
from spdegmrf.inference.hyper.importance import ImportanceSample
from spdegmrf.inference.hyper.integration import Integration
from spdegmrf.inference.hyper.mode import Mode
from spdegmrf.inference.hyper.objective import Objective
from spdegmrf.inference.latent.conditional import Conditional
from spdegmrf.inference.latent.ep_correction import shift_in_theta
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.shortfall import PowerLaw, Shortfall
from spdegmrf.inference.system.choice import cheapest_exact
from spdegmrf.inference.system.contract import System
from spdegmrf.inference.system.offers import Offer
from spdegmrf.inference.system.separable.calibrated import CalibratedSystem
from spdegmrf.inference.system.separable.referee import TOLERATED, Gaussian, Referee
from spdegmrf.inference.system.separable.solver import SeparableSystem

#: δ is held constant if it could move θ by less than this many sds.
_NEGLIGIBLE_SHIFT = 0.02
#: If δ's posterior sd is below this, an error of a third in it is of no account.
_NEARLY_LINEAR = 0.2
#: δ is foretold well enough if the error in it is below this, for each sd from θ's mean.
_FORETOLD = 0.06
#: It is measured at this many points at a time, and at most this many for each θ. They are chosen
#: among so many from the posterior, which reach its 95% limits.
_BATCH, _MOST_POINTS, _CANDIDATES = 2, 4, 60
#: Weights can make up for an error whose posterior sd is up to this.
_MOST_REWEIGHTED = 0.35
#: With no integration, δ's own sd may be up to this.
_MOST_AT_A_MODE = 0.4
#: A design that proves misplaced is made again, so many times, if an exact solver costs so many
#: times as much.
_RETRIES, _WORTH_A_RETRY = 2, 4.0
#: The ratios at θ's mode will do if δ there is within this share of δ at θ's mean.
_CENTRAL = 0.04
#: The most by which the means' shift at one θ is multiplied for another.
_MOST_SCALED = 3.0
#: A whole fit by an exact solver may take this many operations an evaluation: some seconds.
_MOST_TO_FALL_BACK = 1e11
_TOO_UNEVEN = (
    "the data are far from a complete panel of places and times, and an exact solver would take "
    "long. Use coarser times or fewer nodes in space, or wait for"
)


class InexactError(Exception):
    """The calibration does not hold over θ's posterior.

    `theta` is near its mode, and `again` says whether to try once more with what is now known.
    """

    def __init__(self, theta: Floats, again: bool) -> None:
        self.theta, self.again = theta, again


def calibrated(system: System, integration: Integration, threads: int) -> System:
    """The solver for a finished integration, with variances that can be trusted."""
    if not isinstance(system, SeparableSystem):
        return system
    at = _central(system, integration)
    referee = Referee.choose(system, _exact_offer(system), at, threads)
    return CalibratedSystem(system, referee)


def _gaussian(system: System, point: Conditional) -> Gaussian:
    return Gaussian(system.model.values(point.theta), point.sites.weight)


def _exact_offer(system: System) -> Offer:
    return cheapest_exact(system.model, system.also, system.backend)


def _standardised(sample: ImportanceSample, thetas: ArrayLike) -> Floats:
    return np.linalg.solve(
        np.linalg.cholesky(sample.covariance), (np.asarray(thetas) - sample.mean).T
    ).T


def _weights_over_theta(integration: Integration) -> Callable[[Floats], Floats]:
    """The rows' weights at any θ, by a regression of their logarithms over the design."""
    points, sample = integration.points, integration.sample
    X = np.insert(_standardised(sample, [point.theta for point in points]), 0, 1.0, axis=1)

    # Each point counts by its nearness to the θ in question, so a far tail misleads no other.
    def at(theta: Floats) -> Floats:
        x = np.append(1.0, _standardised(sample, [theta]))
        nearness = 1 / (1 + ((X - x) ** 2).sum(axis=1))
        shares = x @ np.linalg.pinv(X * nearness[:, None]) * nearness
        nearest = points[nearness.argmax()].sites.weight
        logs = np.zeros(len(nearest))
        with np.errstate(all="ignore"):
            for share, point in zip(shares, points, strict=True):
                logs += share * np.log(point.sites.weight / nearest)
        return nearest * np.exp(np.clip(np.nan_to_num(logs), -1.0, 1.0))

    return at


def _sd(values: Floats, sample: ImportanceSample) -> float:
    return float(np.sqrt(sample.weights @ (values - sample.weights @ values) ** 2))


def _central(system: System, integration: Integration) -> Gaussian:
    """The H at θ's mean, about which the ratios' changes cancel in the mixture."""
    pairs = zip(integration.weights, integration.points, strict=True)
    weight = np.sum([share * point.sites.weight for share, point in pairs], axis=0)
    return Gaussian(system.model.values(integration.sample.mean), weight)


class Calibration:
    """That of one fit by the separable solver."""

    def __init__(self, system: SeparableSystem, workers: Workers) -> None:
        self._system, self._workers = system, workers
        self._referee: Referee | None = None
        self._shortfall: Shortfall | None = None
        #: How many more fits may be tried, with what the last has shown of δ.
        self._retries = _RETRIES

    @cached_property
    def _exact(self) -> Offer:
        return _exact_offer(self._system)

    def fallback(self) -> System | None:
        """An exact solver, if one can be afforded, with the work so far counted."""
        if self._exact.work > _MOST_TO_FALL_BACK:
            return None
        self._system.release()
        referee = self._referee
        system = referee.system if referee and referee.system.exact else self._exact.build()
        system.counts += self._system.counts
        return system

    def _refereed(self, at: Gaussian) -> Referee:
        threads = self._workers.count
        if self._referee is None:
            self._referee = Referee.choose(self._system, self._exact, at, threads)
        elif not at.same_as(self._referee.at):
            self._referee = self._referee.moved(at, threads)
        return self._referee

    def _missed(self, referee: Referee, at: Gaussian) -> float:
        better = referee.logdet if at.same_as(referee.at) else at.logdet(referee.system)
        return (at.logdet(self._system) - better) / 2

    def _measure(self, each: list[Gaussian]) -> Floats:
        """δ for each H."""
        referee = self._referee
        assert referee is not None
        workers = referee.system.sharing(self._workers)
        return np.array(list(workers.map(self._missed, referee, each, referee.system.work)))

    def correction(self, mode: Mode) -> Shortfall:
        """δ as it is known, once it has been measured about this mode."""
        known = self._shortfall
        if known is not None and known.whiten is not None:
            return known
        points, at = [mode.point], _gaussian(self._system, mode.point)
        self._refereed(at)
        deltas = self._measure([at])
        if shift_in_theta(deltas[0], mode.sds) > _NEGLIGIBLE_SHIFT:
            points += mode.neighbours
            beside = [_gaussian(self._system, point) for point in mode.neighbours]
            deltas = np.append(deltas, self._measure(beside))
        thetas = np.array([point.theta for point in points])
        law = PowerLaw.through(thetas, deltas, mode.cholesky)
        # The neighbours' sites lag behind their θ, so their values are too rough to krige from.
        thetas, deltas = thetas[:1], deltas[:1]
        own = self._shortfall = Shortfall((law,), thetas, deltas)
        if known is not None:
            self._shortfall = replace(known.with_values(thetas, deltas), laws=(*known.laws, law))
        return own

    def conclude(self, integration: Integration, propagates: bool) -> tuple[System, Integration]:
        """The solver with its variances set right, and the points with their weights and means.

        Raises:
            InexactError: if δ is too far from what it was taken to be.
        """
        integration = self._reweighted(integration)
        first, referee, known = integration.points[0], self._referee, self._shortfall
        assert referee is not None and known is not None
        at_mode, at_mean = known.at(np.array([first.theta, integration.sample.mean]))
        central = abs(at_mean - at_mode) <= _CENTRAL * abs(at_mode)
        if not (central and referee.at.same_as(_gaussian(self._system, first))):
            referee = self._refereed(_central(self._system, integration))
            central = False
        if referee.error > TOLERATED:
            _warn_of(f"The space-time field's sds may be off by {referee.error:.0%} in places")
        referee.system.release()
        system = CalibratedSystem(self._system, referee, first.covariance if central else None)
        if system.likelihood.quadratic:
            return system, integration
        return system, self._with_means(system, integration, propagates)

    def _with_means(
        self, system: CalibratedSystem, integration: Integration, propagates: bool
    ) -> Integration:
        """The points, moved as the calibrated variances move the one nearest θ's mean."""
        known, z = self._shortfall, np.zeros((1, 0))
        assert known is not None
        if len(integration.points) > 1:
            z = _standardised(integration.sample, [point.theta for point in integration.points])
        near = integration.points[(z * z).sum(axis=1).argmin()]
        # A mean lies about ΣAᵀ(½vℓ‴) from the mode, so it moves when the variances v are set right.
        again = Objective(system, propagates)(near.theta, near.start, self._workers.count)
        shift = again.mean - near.mean
        moved = system.rows.times(system.rows.entries, shift)
        # The shift is of the second order in H − M, as δ is.
        deltas = known.at(np.array([point.theta for point in (near, *integration.points)]))
        scales = np.ones(len(integration.points))
        if deltas[0] > 0:
            scales = np.clip(deltas[1:] / deltas[0], 0.0, _MOST_SCALED)
        pairs = zip(integration.points, scales, strict=True)
        points = tuple(_shifted(point, scale * shift, scale * moved) for point, scale in pairs)
        return replace(integration, points=points)

    def _reweighted(self, integration: Integration) -> Integration:
        """Make up for the difference between δ and what the design took it to be."""
        sample, points, assumed = integration.sample, integration.points, self._shortfall
        assert assumed is not None
        thetas, before = np.array([point.theta for point in points]), assumed.at(sample.theta)
        if len(points) == 1:  # δ's curvature is not known, and a mode's sds have no other check.
            if (spread := _sd(before, sample)) > _MOST_AT_A_MODE:
                self._give_up(thetas[0], spread / 4)
            return integration
        if _sd(before, sample) < _NEARLY_LINEAR:
            return integration

        known, missed = self._foretold(assumed.kriged_over(sample), integration)
        self._shortfall, rises = known, known.at(sample.theta) - before
        if missed > 2 * _FORETOLD or _sd(rises, sample) > _MOST_REWEIGHTED:
            if self._retries and self._exact.work > _WORTH_A_RETRY * self._system.work:
                self._retries -= 1
                raise InexactError(thetas[0], again=True)
            self._give_up(thetas[0], max(missed, _sd(rises, sample) / 2))
        with np.errstate(divide="ignore"):
            logs = np.log(sample.weights) + rises
            shares = np.log(integration.weights) + known.at(thetas) - assumed.at(thetas)
        total = sample.log_normaliser + float(logsumexp(logs))
        sample = replace(sample, weights=softmax(logs), log_normaliser=total)
        return replace(integration, weights=softmax(shares), sample=sample)

    def _foretold(self, known: Shortfall, integration: Integration) -> tuple[Shortfall, float]:
        """Measure δ where it is most in doubt, until it is foretold; and the last miss."""
        sample = integration.sample
        ranks = (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES
        candidates = sample.theta[np.searchsorted(np.cumsum(sample.weights), ranks)]
        z, weights_at = _standardised(sample, candidates), _weights_over_theta(integration)
        for _ in range(max(_MOST_POINTS * z.shape[1] // _BATCH, 2)):
            planned, chosen = known, []
            for _ in range(_BATCH):
                chosen.append(
                    int((known.at(candidates) ** 2 * planned.doubts(candidates)).argmax())
                )
                planned = planned.with_values(candidates[chosen[-1:]], np.zeros(1))
            thetas, values = candidates[chosen], self._system.model.values
            found = self._measure([Gaussian(values(t), weights_at(t)) for t in thetas])
            distances = np.maximum(np.linalg.norm(z[chosen], axis=1), 1.0)
            missed = float((np.abs(found - known.at(thetas)) / distances).max())
            known = known.with_values(thetas, found)
            if missed < _FORETOLD:
                break
        return known, missed

    def _give_up(self, theta: Floats, error: float) -> None:
        if self._exact.work <= _MOST_TO_FALL_BACK:
            raise InexactError(theta, again=False)
        _warn_of(f"The hyperparameters may be off by {error:.1g} sd")


def _warn_of(error: str) -> None:
    warn(f"{error}, as {_TOO_UNEVEN} {option('solver', 'exact')}.")


def _shifted(point: Conditional, shift: Floats, moved: Floats) -> Conditional:
    sites = replace(point.sites, centre=point.sites.centre + moved)
    return replace(point, mean=point.mean + shift, sites=sites)
