"""How far the surrogate's errors may move θ's summaries, and which points would tell most.

An error e(θ) in the log density moves a summary by ∫ ψ e dp(θ | y), where ψ is the summary's
influence function. The surrogate knows the covariance of e, so each summary has a standard error,
as in Bayesian quadrature (O'Hagan 1991).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.hyper.importance import SurrogateSample
from spdegmrf.inference.hyper.mixture_proposal import resampled
from spdegmrf.inference.hyper.surrogate import OVERSHOOT
from spdegmrf.inference.marginals.empirical import Sampled
from spdegmrf.model.latent import LatentModel

#: A 95% limit may be off by this many times as much as a mean or an sd.
_LIMITS = 2.5
#: A range may have no variance. So this much of each tail is drawn in, and influence stops growing
#: at so many sds. That on θ itself grows up to the third.
_WINSORISED, _MOST_SCORE, _FARTHEST = 0.001, 8.0, 20.0
#: The errors are summed over this many points for each hyperparameter, up to the most.
_CANDIDATES, _MOST_CANDIDATES = 80, 800
#: Where the log density is unsure, the mass at stake is that at this many sds above it.
_OPTIMISM = 1.25


def influences(model: LatentModel, marginals: Sampled) -> Floats:
    """How far a unit of mass at each point moves each summary, in sds: (summaries, m, points).

    The summaries are the mean, the sd and the 95% limits, of θ and of the reported value. At a
    score s, a mean moves by s and an sd by (s² − 1)/2. A limit moves by the slope of the
    quantile function, if the point is beyond it.
    """
    theta, weights = marginals.values, marginals.weights
    assert weights is not None
    levels = [_WINSORISED, 0.01, 0.025, 0.04, 0.96, 0.975, 0.99, 1 - _WINSORISED]
    quantiles = marginals.quantiles(levels)
    inside = np.clip(theta, quantiles[0], quantiles[-1])
    reported, at_levels = (model.values(t).T[model.free].T for t in (inside, quantiles))
    found, limits = [], []
    for values, points, most in [(theta, quantiles, _FARTHEST), (reported, at_levels, _MOST_SCORE)]:
        centred = np.ascontiguousarray((values - weights @ values).T)
        sds = np.sqrt(centred**2 @ weights + np.finfo(float).tiny)
        scores = np.clip(centred / sds[:, None], -most, most)
        found += [scores, (scores**2 - 1) / 2]
        limits.append((points[[3, 6]] - points[[1, 4]]) / (0.03 * _LIMITS * sds))
    outside = np.array([quantiles[2, :, None] > theta.T, quantiles[5, :, None] < theta.T])
    return np.concatenate([found, (outside - 0.025) * np.max(limits, axis=0)[..., None]])


@dataclass(frozen=True)
class Stakes:
    """Some of a sample's points, which stand for it all in summing the surrogate's errors.

    Attributes:
        among: their positions in the sample.
        covariance: that of the surrogate's errors at them.
        noise: the variance with which a new point at each would be observed.
        effects: what a unit of error at each does to each summary, as (summaries, m, points).
    """

    among: Ints
    covariance: Floats
    noise: Floats
    effects: Floats

    @classmethod
    def of(cls, current: SurrogateSample, influences: Floats, doubt: float) -> Self:
        """Chances go as the root of the weight, to reach mass that the surrogate may lack.

        `doubt` is the multiple of its own sds by which the surrogate has been seen to err. An error
        that all points share moves nothing, and is taken out.
        """
        weights, m = current.weights, influences.shape[1]
        chances = np.sqrt(weights * (1 + np.abs(influences).max(axis=(0, 1))))
        count = min(_CANDIDATES * m, _MOST_CANDIDATES)
        among, times = np.unique(resampled(chances, count), return_counts=True)
        masses = weights[among] * times / chances[among]
        masses /= masses.sum()
        covariance = current.surrogate.covariance(current.theta[among])
        shared = covariance @ masses
        relative = np.sqrt(np.maximum(covariance.diagonal() - 2 * shared + masses @ shared, 1e-12))
        room = OVERSHOOT - current.log_likelihood[among]
        rise = np.minimum(_OPTIMISM * relative, np.maximum(room, 1.0))
        effects = influences[..., among] * (masses * np.expm1(rise) / (_OPTIMISM * relative))
        effects -= effects.sum(axis=2, keepdims=True) * masses
        noise = current.surrogate.noise(current.log_closed[among], current.log_likelihood[among])
        return cls(among, covariance, noise**2, doubt * effects)

    @property
    def errors(self) -> Floats:
        """For each hyperparameter, the largest standard error of its summaries."""
        variances = ((self.effects @ self.covariance) * self.effects).sum(axis=2)
        return np.sqrt(np.abs(variances).max(axis=0))

    def best(self, tolerance: float, least: int, most: int) -> list[int]:
        """The points whose values, one after another, would reduce the largest errors most."""
        effects = self.effects.reshape(-1, len(self.among))
        shared, left = effects @ self.covariance, self.covariance.diagonal().copy()
        variances = (shared * effects).sum(axis=1)
        chosen: list[int] = []
        columns = np.empty((most, len(left)))
        while len(chosen) < most and (
            len(chosen) < max(least, 1) or variances.max() > tolerance**2
        ):
            spread = np.maximum(left, 0) + self.noise
            gains = variances @ shared**2 / spread
            gains[chosen] = -1
            k, done = int(gains.argmax()), columns[: len(chosen)]
            column = (self.covariance[k] - done[:, k] @ done) / np.sqrt(spread[k])
            explained = shared[:, k] / np.sqrt(spread[k])
            shared, left = shared - np.outer(explained, column), left - column**2
            variances, columns[len(chosen)] = variances - explained**2, column
            chosen.append(k)
        return chosen
