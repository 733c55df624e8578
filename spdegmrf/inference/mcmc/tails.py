"""Whether a sampler that proposes x afresh can reach the posterior's tails.

Where the posterior's ratio to the proposal is unbounded, as it is below a small Poisson count, such
a chain seldom enters the tail and then sticks there (Mengersen & Tweedie 1996). A run that has not
yet been there is too narrow, and its R-hat and effective sample sizes look well. So the tails are
measured by quadrature, and not from the draws.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from spdegmrf._types import Floats
from spdegmrf.errors import counted
from spdegmrf.inference.mcmc import blocks
from spdegmrf.inference.mcmc.approximation import GaussianApproximation, Target
from spdegmrf.inference.mcmc.kernel import Problem
from spdegmrf.inference.system.direct import DirectWorkspace

#: The quadrature's nodes, in sds of the proposal: far enough for a tail that is only exponential.
_GRID = np.linspace(-12, 12, 97)
#: How many values of θ are looked at. Each costs a factorisation and a selected inverse.
_POINTS = 12
#: How much more of an sd than a normal's may be missed: the Monte Carlo error of a good run.
_MOST_LOST = 0.01
#: A shorter run is judged as if this long. Its shortness is reported by its effective sample size.
_FEWEST_PROPOSALS = 1000


def _variances(q: GaussianApproximation, reach: float) -> Floats:
    """Each row's variance given θ: in all, and within `reach` sds of the proposal's mean.

    The density is the proposal's, with the row's own likelihood in place of its quadratic.
    Aggregated rows are taken to be Gaussian.
    """
    target, values = q.target, q.hypers.values
    sd = np.sqrt(np.abs(q.workspace.covariance().variances(target.system.rows, q.data)))
    spans = [span for span in target.likelihood.spans if span.block.aggregation is None]

    def log_ratio(u: Floats) -> Floats:
        logs = np.zeros(len(u))
        for span in spans:
            block, own = span.block, span.inner
            eta = q.eta[own] + u[own]
            logs[own] = block.family.log_likelihood(block.response, eta, values[block.params])
            logs[own] += u[own] * (0.5 * q.weight[own] * u[own] - q.gradient[own])
        return logs

    central, sums = log_ratio(0 * sd), np.zeros((2, 3, len(sd)))
    for z in _GRID:
        density = np.nan_to_num(np.exp(log_ratio(z * sd) - central - z * z / 2))
        sums[: 1 + int(abs(z) <= reach)] += np.outer([1, z, z * z], density)
    return sd**2 * (sums[:, 2] / sums[:, 0] - (sums[:, 1] / sums[:, 0]) ** 2)


def short_tails(problem: Problem, theta: Floats) -> Iterator[str]:
    """A warning, if as many proposals as there are rows of `theta` leave out much of an sd."""
    sampler, target = problem.settings.sampler, Target(problem.system)
    if sampler in ("whitened", "auxiliary") or target.likelihood.quadratic:
        return
    guided = sampler == "independence"
    approximate = blocks.guided(problem) if guided else blocks.at_mode(problem, slice(None))
    workspace, reach = (
        DirectWorkspace(problem.system),
        -ndtri(1 / max(len(theta), _FEWEST_PROPOSALS)),
    )
    approximations = (
        approximate(target, workspace, target.hypers(own))
        for own in theta[:: 1 + len(theta) // _POINTS]
    )
    whole, reached = sum(
        (_variances(f, reach) for f in approximations if f is not None), np.zeros((2, 1))
    )
    near = _GRID[np.abs(_GRID) <= reach]
    normal = np.average(near**2, weights=np.exp(-(near**2) / 2))
    lost = np.nan_to_num(1 - np.sqrt(reached / (normal * whole)))
    if count := int((lost > _MOST_LOST).sum()):
        yield (
            f"The posterior has tails that the proposals of sampler={sampler!r} seldom reach. In "
            f"{counted(count, 'row')} the linear predictor's sd and interval may be too small, "
            "even if R-hat looks well. Use the default sampler."
        )
