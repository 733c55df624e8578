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

#: The log likelihood is held to this much above the highest that has been seen.
OVERSHOOT = 1.0
#: The least error of a value, and of a slope for each sd, as the inner iterations stop short.
_NOISE = 0.01
#: That grows as the cube of a point's depth, on this scale. A slope also has this share of its own.
_DEPTH, _SHARE_OF_SLOPE = 5.0, 0.005
#: A point that only the prior makes low tells of a whole plateau. It counts as this much deeper
#: than its likelihood is.
_PLATEAU = 2.0
#: Where the density has dropped by this plus m, no mass is left. A likelihood that is lower than
#: any within that, by the second, is compressed logarithmically on that scale: cliffs would ring.
_NO_MASS, _SOFTENING = 8.0, 4.0
#: Predictions are stretched back, by up to e to this power.
_DEEPEST = 5.0
#: Kriging knows little beyond this share of its length from any node. At twice that distance the
#: surrogate is made to have fallen by the second.
_TRUSTED, _FALL = 0.4, 4.0
#: The length, in sds, at first and at most.
_FIRST_LENGTH, _LONGEST = 6.0, 50.0
#: The prior sds of the logs of the curvature, the noise and the length; and of an axis's log
#: stretch, a shear, and an entry of the warp's shape.
_SDS_OF_SIZES, _SD_OF_STRETCH, _SD_OF_SHEAR, _SD_OF_SHAPE = (1.5, 1.0, 1.0), 0.7, 0.3, 0.6
#: A step of learning is worth taking if it promises half this in the log evidence. It moves no
#: setting by more than the radius, to which end it takes the least of these dampings that serves.
_WORTH, _RADIUS, _DAMPINGS = 2.0, 1.0, 2.0 ** np.arange(30)
#: The shares of a step that are tried in turn.
_SHARES = (1.0, 0.4, 0.1)
#: Scoring is slow to raise an amplitude that is too small by more than this factor.
_MISFIT = 1.65
#: The steps by which φ is differenced: in θ's sds, and in the settings.
_STEP, _SETTING_STEP = 1e-5, 1e-4


@dataclass(frozen=True)
class _Observed:
    """The log likelihood at the design points, less `level`, laid out as kriging needs it.

    `around` has the mode and then each point, once as they are and once after a step on each axis.
    `top` is the highest log p(θ, y). Below `floor`, the values are compressed.
    """

    around: Floats
    known: Floats
    noise: Floats
    level: float
    top: float
    floor: float


@dataclass(frozen=True)
class Surrogate:
    """log p(θ, y), as a closed form plus a Gaussian process.

    Attributes:
        objective: what it stands for.
        warp: the form of the coordinates.
        axes: a step of one sd at the mode in each row.
        settings: all that is learnt, in prior sds from the first guess: the log curvature, noise
            and length; a square matrix of log stretches and shears; and the warp's shape.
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
        warp = Warp.of(objective.system.model, mode.point.theta, mode.cholesky)
        # The symmetric root of the correlations keeps each axis nearest to its own parameter.
        vectors, roots, _ = np.linalg.svd(mode.cholesky / mode.sds[:, None])
        axes = (vectors * roots) @ vectors.T * mode.sds
        settings = np.zeros(3 + warp.dimension**2 + len(warp.guess))
        return cls(objective, warp, axes, settings, _observe(objective, warp, axes, points))

    def through(self, points: Sequence[Conditional]) -> Self:
        return replace(self, observed=_observe(self.objective, self.warp, self.axes, points))

    def learnt(self, steps: int) -> Self:
        """With likelier settings, by at most so many steps of scoring in a trust region."""
        best, misfit = self, self._kriging.misfit()
        if misfit > _MISFIT:
            settings = self.settings.copy()
            settings[0] += np.log(misfit) / _SDS_OF_SIZES[0]
            best = replace(self, settings=settings)
        for _ in range(steps):
            slopes, information = best._scores()
            step = best._step(slopes - best.settings, information)
            if not step @ (slopes - best.settings) > _WORTH:
                break
            for share in _SHARES:
                trial = replace(best, settings=best.settings + share * step)
                if trial._merit > best._merit:
                    break
            else:
                break
            best = trial
        return best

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
        values = np.minimum(values, OVERSHOOT) - _FALL * beyond**2
        below = np.clip((self.observed.floor - values) / _SOFTENING, 0, _DEEPEST)
        return values - _SOFTENING * (np.expm1(below) - below)

    def covariance(self, theta: Floats) -> Floats:
        """Of its errors at these θ."""
        return self._kriging.covariance(self.features(theta))

    def noise(self, closed: Floats, log_likelihood: Floats) -> Floats:
        """The sd by which it would be allowed to miss new points that are this high."""
        drop = self.observed.top - self.level - closed - log_likelihood
        return self._parts[0][2] * _noise(drop, log_likelihood, len(self.axes))

    def strengths(self, theta: Floats) -> Floats:
        """How well the data see each term, a row for each θ."""
        phi = self.warp(theta, self._parts[2][None])[0]
        return np.delete(phi, self.warp.others, axis=0).T

    def features(self, theta: Floats) -> Floats:
        """The coordinates in which the process is isotropic, a row for each θ."""
        phi = self.warp(theta, self._parts[2][None])[0]
        origin, whitening = self._whitened[1:]
        return ((whitening[0] @ self._metric).T @ (phi - origin[0, :, None])).T

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, Floats]:
        """The length, amplitude and noise; the stretches and shears; and the shape.

        Under this amplitude, a curvature of 1 gives second derivatives of about 1 for each sd².
        """
        d = self.warp.dimension
        curvature, noise, length = np.exp(self.settings[:3] * _SDS_OF_SIZES)
        length *= _FIRST_LENGTH
        sizes = np.array([length, curvature * length**2 / 2, noise])
        matrix = self.settings[3 : 3 + d * d].reshape(d, d)
        return sizes, matrix, self.warp.guess + _SD_OF_SHAPE * self.settings[3 + d * d :]

    @cached_property
    def _metric(self) -> Floats:
        sizes, matrix, _ = self._parts
        sheared = _SD_OF_SHEAR * matrix
        np.fill_diagonal(sheared, 1.0)
        return sheared * (np.exp(_SD_OF_STRETCH * matrix.diagonal()) / sizes[0])

    def _warped(self, shapes: Floats) -> tuple[Floats, Floats, Floats]:
        """For each shape: φ and its slopes at the points, made to be in sds near the mode; and
        the origin and the matrix that do so. The second strengths keep their own scale."""
        m, d = len(self.axes), self.warp.dimension
        phi = self.warp(self.observed.around, shapes).swapaxes(1, 2)
        phi = phi.reshape(len(shapes), m + 1, -1, d)
        phi[:, 1:] -= phi[:, :1]
        phi[:, 1:] /= _STEP
        origin, whitening = phi[:, 0, 0].copy(), np.tile(np.eye(d), (len(shapes), 1, 1))
        whitening[:, :m, :m] = np.linalg.inv(phi[:, 1:, 0, :m])
        phi[:, 0] -= origin[:, None]
        return phi[:, :, 1:] @ whitening[:, None], origin, whitening

    @cached_property
    def _whitened(self) -> tuple[Floats, Floats, Floats]:
        return self._warped(self._parts[2][None])

    @cached_property
    def _kriging(self) -> Kriging:
        x, (_, amplitude, noise) = self._whitened[0][0] @ self._metric, self._parts[0]
        return Kriging(x[0], x[1:], self.observed.known, noise * self.observed.noise, amplitude)

    @cached_property
    def _merit(self) -> float:
        return self._kriging.evidence() - 0.5 * float(self.settings @ self.settings)

    def _scores(self) -> tuple[Floats, Floats]:
        """The log evidence's gradient in the settings, and its information."""
        d, metric, shape = self.warp.dimension, self._metric, self._parts[2]
        changes, (a, b) = np.zeros((d, d, d, d)), np.indices((d, d))
        changes[a, b, a, b] = _SD_OF_SHEAR * metric.diagonal()
        changes[a[:, 0], a[:, 0]] = _SD_OF_STRETCH * metric * np.eye(d)[:, None]
        changes = np.vstack([[0 * metric, -_SDS_OF_SIZES[2] * metric], changes.reshape(-1, d, d)])
        stretched = self._whitened[0] @ (metric + _SETTING_STEP * changes)[:, None]
        reshaped = (
            self._warped(shape + _SETTING_STEP * _SD_OF_SHAPE * np.eye(len(shape)))[0] @ metric
        )
        moved = np.vstack([stretched, reshaped])

        of_nodes, of_directions, of_amplitude, of_noise = self._kriging.evidence_slopes()
        of_x = np.append(of_nodes, of_directions) / _SETTING_STEP
        of_moves = (moved[1:] - moved[0]).reshape(len(moved) - 1, -1) @ of_x
        slopes = np.append([of_amplitude, of_noise], of_moves)
        chain = np.eye(len(slopes))
        chain[0, 0], chain[1, 1], chain[2, 0] = *_SDS_OF_SIZES[:2], 2 * _SDS_OF_SIZES[2]
        return chain @ slopes, chain @ self._kriging.information(moved, _SETTING_STEP) @ chain.T

    def _step(self, slopes: Floats, information: Floats) -> Floats:
        """Newton's, damped until nothing moves far. The noise has a floor, and the length a cap."""
        lowest, highest = np.full((2, len(slopes)), np.inf) * [[-1], [1]]
        lowest[1], highest[2] = 0.0, np.log(_LONGEST / _FIRST_LENGTH) / _SDS_OF_SIZES[2]
        free = np.where(slopes < 0, self.settings > lowest, self.settings < highest)
        values, vectors = np.linalg.eigh(information[free][:, free])
        steps = vectors @ ((slopes[free] @ vectors)[:, None] / (values[:, None] + _DAMPINGS))
        step = np.zeros(len(slopes))
        step[free] = steps[:, (np.abs(steps[:, :-1]).max(axis=0) > _RADIUS).sum()]
        return np.clip(self.settings + step, lowest, highest) - self.settings


def _closed_form(objective: Objective, theta: Floats) -> Floats:
    hypers = zip(objective.system.model.free_hypers, np.ascontiguousarray(theta.T), strict=True)
    logs = np.zeros(len(theta))
    with np.errstate(all="ignore"):
        for hyper, own in hypers:
            logs += hyper.log_prior(own)
        for adjustment in objective.adjustments:
            logs += adjustment.at(theta)
    return np.where(np.isfinite(logs), logs, -np.inf)


def _noise(drop: Floats, log_likelihood: Floats, m: int) -> Floats:
    """At points whose log density is so far below the top."""
    depth = np.clip(np.minimum(drop, np.abs(log_likelihood) + _PLATEAU), 0, 4 * (_NO_MASS + m))
    return _NOISE * (1 + (depth / _DEPTH) ** 2) ** 1.5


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
    level, floor = with_mass.max(), with_mass.min() - _SOFTENING
    below = np.maximum(floor - values, 0) / _SOFTENING
    soft = np.maximum(values, floor) - _SOFTENING * np.log1p(below)
    slopes /= 1 + below

    noise = _noise(drop, values - level, m)
    loose = noise + _SHARE_OF_SLOPE * np.linalg.norm(slopes, axis=0)
    known, noise = np.vstack([soft - level, slopes]), np.vstack([noise, *[loose] * m])
    return _Observed(around.reshape(-1, m), known, noise, level, joint.max(), floor - level)
