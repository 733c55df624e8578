"""A stand-in for log p(θ, y), cheap enough to integrate by thousands of points.

The prior is known exactly, so only the likelihood is approximated: by `kriging`, in the coordinates
of a `warp`. The warp's shape, the lengths over which the likelihood bends, and its noise are those
under which the design points are likeliest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.inference.hyper.kriging import Kriging
from spdegmrf.inference.hyper.mode import Mode
from spdegmrf.inference.hyper.objective import Objective
from spdegmrf.inference.hyper.warp import Warp
from spdegmrf.inference.latent.conditional import Conditional

#: The error of a value near the top, and of a slope for each sd: the inner iterations stop short.
_NOISE = 0.01
#: That grows as the cube of a point's depth, on this scale. A slope also has this share of its own.
_DEPTH, _SHARE_OF_SLOPE = 5.0, 0.005
#: A point that only the prior makes low tells of a whole plateau. It counts as this much deeper
#: than its likelihood is.
_PLATEAU = 2.0
#: Where the density has dropped by this plus m no mass is left. Lower likelihoods than any within
#: that, by the second, are compressed logarithmically on that scale, or a cliff would ring.
_NO_MASS, _SOFTENING = 8.0, 4.0
#: The log likelihood is held to this much above the highest that has been seen.
OVERSHOOT = 1.0
#: Kriging knows little beyond this share of its length from any node, and is made to fall there.
_TRUSTED, _FALL = 0.4, 4.0
#: The length, in sds, at first and at most.
_FIRST_LENGTH, _LONGEST = 6.0, 50.0
#: The prior sds of the log length, log amplitude and log noise; of an axis's log stretch, and of a
#: shear; and of each entry of the warp's shape.
_SDS_OF_SIZES, _SD_OF_STRETCH, _SD_OF_SHEAR, _SD_OF_SHAPE = (1.5, 1.0, 1.0), 0.7, 0.3, 1.0
_MISFIT, _WORTH, _RADIUS, _DAMPINGS = 0.5, 2.0, 1.0, 2.0 ** np.arange(20)
#: The steps by which φ is differenced in θ's sds, and in the shape.
_STEP, _SHAPE_STEP = 1e-5, 1e-4


@dataclass(frozen=True)
class _Observed:
    """The log likelihood at the design points, less the greatest, laid out as kriging needs it.

    `around` has the mode and then each point, once as they are and once after a step on each axis.
    """

    around: Floats
    known: Floats
    noise: Floats
    level: float


@dataclass(frozen=True)
class Surrogate:
    """log p(θ, y), as a closed form plus a Gaussian process.

    Attributes:
        objective: what it stands for.
        warp: the form of the coordinates.
        axes: a step of one sd at the mode in each row.
        settings: all that is learnt, in its prior sds: the log length, amplitude and noise; an
            m × m matrix of log stretches and shears; and the warp's shape.
        observed: the design points.
    """

    objective: Objective
    warp: Warp
    axes: Floats
    settings: Floats
    observed: _Observed

    @classmethod
    def first(cls, objective: Objective, mode: Mode, points: Sequence[Conditional]) -> Self:
        """Through these points, with nothing learnt."""
        warp = Warp.of(objective.system.model, mode.point.theta, mode.sds)
        values, vectors = np.linalg.eigh(np.inner(*[mode.cholesky / mode.sds[:, None]] * 2))
        axes = (vectors * np.sqrt(np.maximum(values, 1e-14))) @ vectors.T * mode.sds
        settings = np.zeros(3 + axes.size + warp.size)
        return cls(objective, warp, axes, settings, _observe(objective, warp, axes, points))

    def through(self, points: Sequence[Conditional]) -> Self:
        return replace(self, observed=_observe(self.objective, self.warp, self.axes, points))

    def learnt(self, steps: int) -> Self:
        """With likelier settings, by at most so many steps of scoring in a trust region."""
        best = self
        misfit = np.log(best._kriging.misfit())
        if misfit > _MISFIT:
            settings = best.settings.copy()
            settings[0] += misfit / _SDS_OF_SIZES[0]
            best = replace(best, settings=settings)
        for _ in range(steps):
            slopes, information = best._scores()
            step = best._step(slopes - best.settings, information)
            if step @ (slopes - best.settings) < _WORTH:
                break
            for share in (1.0, 0.4, 0.1):
                trial = replace(best, settings=best.settings + share * step)
                if trial._merit > best._merit:
                    break
            else:
                break
            best = trial
        return best

    def _step(self, slopes: Floats, information: Floats) -> Floats:
        """Newton's, damped until nothing moves far. The noise has a floor, and the length a cap."""
        lowest, highest = np.full((2, len(slopes)), np.inf) * [[-1], [1]]
        lowest[1], highest[2] = 0.0, np.log(_LONGEST / _FIRST_LENGTH) / _SDS_OF_SIZES[2]
        free = np.where(slopes < 0, self.settings > lowest, self.settings < highest)
        values, vectors = np.linalg.eigh(information[free][:, free])
        steps = vectors @ ((slopes[free] @ vectors)[:, None] / (values[:, None] + _DAMPINGS))
        step = np.zeros(len(slopes))
        step[free] = steps[:, min((np.abs(steps).max(axis=0) > _RADIUS).sum(), len(_DAMPINGS) - 1)]
        return np.clip(self.settings + step, lowest, highest) - self.settings

    @property
    def level(self) -> float:
        """The highest log likelihood that has been seen."""
        return self.observed.level

    def closed(self, theta: Floats) -> Floats:
        """The log prior and the objective's adjustments, at each row."""
        return _closed_form(self.objective, theta)

    def log_likelihood(self, theta: Floats) -> Floats:
        """The rest of log p(θ, y), less `level`."""
        values, squared = self._kriging.mean(self.features(theta))
        beyond = np.maximum(np.sqrt(squared) / _TRUSTED - 1, 0)
        return np.minimum(values, OVERSHOOT) - _FALL * beyond**2

    def covariance(self, theta: Floats) -> Floats:
        """Of its errors at these θ."""
        return self._kriging.covariance(self.features(theta))

    def features(self, theta: Floats) -> Floats:
        """The coordinates in which the process is isotropic, a row for each θ."""
        phi = self.warp(theta, self._parts[2][None])[0]
        origin, whitening = self._whitened[1:]
        return (phi.T - origin[0]) @ (whitening[0] @ self._metric)

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, Floats]:
        """The length, amplitude and noise; the stretches and shears; and the shape."""
        m = len(self.axes)
        height, noise, length = np.exp(self.settings[:3] * _SDS_OF_SIZES)
        length *= _FIRST_LENGTH
        sizes = np.array([length, height * length**2 / 2, noise])
        matrix = self.settings[3 : 3 + m * m].reshape(m, m)
        return sizes, matrix, self.settings[3 + m * m :]

    @cached_property
    def _metric(self) -> Floats:
        sizes, matrix, _ = self._parts
        sheared = _SD_OF_SHEAR * matrix
        np.fill_diagonal(sheared, 1.0)
        return sheared * (np.exp(_SD_OF_STRETCH * matrix.diagonal()) / sizes[0])

    @cached_property
    def _whitened(self) -> tuple[Floats, Floats, Floats]:
        """φ and its slopes at the points, made to be in sds near the mode; and the origin and the
        matrix that do so. The first axis is for the shape, as it is and with each entry moved."""
        shape, m = self._parts[2], len(self.axes)
        shapes = shape + _SHAPE_STEP * np.eye(len(shape) + 1, len(shape), -1)
        phi = self.warp(self.observed.around, shapes).swapaxes(1, 2)
        phi = phi.reshape(len(shapes), m + 1, -1, m)
        phi[:, 1:] -= phi[:, :1]
        phi[:, 1:] /= _STEP
        origin, whitening = phi[:, 0, 0].copy(), np.linalg.inv(phi[:, 1:, 0])
        phi[:, 0] -= origin[:, None]
        return phi[:, :, 1:] @ whitening[:, None], origin, whitening

    @cached_property
    def _kriging(self) -> Kriging:
        x, (_, amplitude, noise) = self._whitened[0][0] @ self._metric, self._parts[0]
        return Kriging(x[0], x[1:], self.observed.known, noise * self.observed.noise, amplitude)

    @cached_property
    def _merit(self) -> float:
        return self._kriging.evidence() - 0.5 * float(self.settings @ self.settings)

    def _scores(self) -> tuple[Floats, Floats]:
        """The evidence's gradient in the settings, and its information."""
        m, y, metric = len(self.axes), self._whitened[0], self._metric
        changes = np.zeros((m, m, m, m))
        a, b = np.indices((m, m))
        changes[a, b, a, b] = _SD_OF_SHEAR * metric.diagonal()
        changes[a[:, 0], a[:, 0]] = _SD_OF_STRETCH * metric * np.eye(m)[:, None]
        changes = np.vstack([[0 * metric, -_SDS_OF_SIZES[2] * metric], changes.reshape(-1, m, m)])
        moved = np.vstack([y[0] @ (metric + _SHAPE_STEP * changes)[:, None], y[1:] @ metric])

        of_nodes, of_directions, of_amplitude, of_noise = self._kriging.evidence_slopes()
        of_x = np.append(of_nodes, of_directions) / _SHAPE_STEP
        of_moves = (moved[1:] - moved[0]).reshape(len(moved) - 1, -1) @ of_x
        slopes = np.append([of_amplitude, of_noise], of_moves)
        chain = np.eye(len(slopes))
        chain[0, 0], chain[1, 1], chain[2, 0] = *_SDS_OF_SIZES[:2], 2 * _SDS_OF_SIZES[2]
        return chain @ slopes, chain @ self._kriging.information(moved, _SHAPE_STEP) @ chain.T


def _closed_form(objective: Objective, theta: Floats) -> Floats:
    """The log prior and the objective's adjustments, at each row."""
    hypers = zip(objective.system.model.free_hypers, np.ascontiguousarray(theta.T), strict=True)
    with np.errstate(all="ignore"):
        logs = sum(hyper.log_prior(own) for hyper, own in hypers)
        logs = logs + sum(adjustment.at(theta) for adjustment in objective.adjustments)
    return np.where(np.isfinite(logs), logs, -np.inf)


def _observe(
    objective: Objective, warp: Warp, axes: Floats, points: Sequence[Conditional]
) -> _Observed:
    m, theta = len(axes), np.array([warp.centre, *(point.theta for point in points)])
    around = theta + _STEP * np.vstack([np.zeros(m), axes])[:, None]
    closed = _closed_form(objective, around[:, 1:].reshape(-1, m)).reshape(m + 1, -1)
    joint = np.array([point.value for point in points])
    values = joint - closed[0]
    slopes = axes @ np.array([p.gradient for p in points]).T - (closed[1:] - closed[0]) / _STEP

    drop = joint.max() - joint
    with_mass = values[drop < _NO_MASS + m]
    level = with_mass.max()
    floor = with_mass.min() - _SOFTENING
    below = np.maximum(floor - values, 0) / _SOFTENING
    soft = np.maximum(values, floor) - _SOFTENING * np.log1p(below)
    slopes /= 1 + below

    depth = np.minimum(drop, np.abs(level - values) + _PLATEAU)
    noise = _NOISE * (1 + (np.minimum(depth, 4 * (_NO_MASS + m)) / _DEPTH) ** 2) ** 1.5
    loose = noise + _SHARE_OF_SLOPE * np.linalg.norm(slopes, axis=0)
    known = np.vstack([soft - level, slopes])
    return _Observed(around.reshape(-1, m), known, np.vstack([noise, *[loose] * m]), level)
