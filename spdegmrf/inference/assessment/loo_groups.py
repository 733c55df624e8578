"""Leaving out one row of a group that propagation takes as a single factor.

Such a row's site is only a share of its group's, so its cavity is not the posterior without it. The
group's quadrature is: dividing the nodes' probabilities by the row's likelihood takes the row out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.latent.conditional import NO_VARIANCE, Conditional
from spdegmrf.inference.latent.ep_groups import GroupedRows, tilt_groups
from spdegmrf.inference.latent.ep_moments import Run
from spdegmrf.inference.system.contract import System

#: With more mass than this on the outermost nodes, the posterior without a row reaches beyond them.
_MOST_AT_ENDS = 1e-3


@dataclass(frozen=True)
class GroupScores:
    """For `rows` of the stack, arrays that run over θ first and over the rows last.

    `scores` holds "moments" (E η, E ℓ, Var ℓ and log E exp ℓ), and the left-out "log_density" and
    "cdf", with whether those are "proper".
    """

    rows: Ints
    scores: dict[str, Floats]

    @classmethod
    def of(cls, system: System, points: Sequence[Conditional]) -> Self | None:
        groups = points[0].sites.groups
        if groups is None:
            return None
        with np.errstate(all="ignore"):
            found = [_scores(system, point) for point in points]
        shared = groups.shared
        scores = {name: np.array([at[name] for at in found])[..., shared] for name in found[0]}
        return cls(groups.rows[shared], scores)


def _scores(system: System, point: Conditional) -> dict[str, Floats]:
    sites, groups, values = point.sites, point.sites.groups, system.model.values(point.theta)
    assert groups is not None
    rows, r = GroupedRows(system.likelihood, groups), groups.rows
    variance = point.covariance.variances(system.rows, system.likelihood.entries(values))[r]
    sd = np.sqrt(np.maximum(variance, NO_VARIANCE))
    tilted = tilt_groups(
        rows, values, sites.centre[r], sd, groups.correlation, sites.gradient[r], sites.weight[r]
    )

    def cdf(run: Run, eta: Floats) -> Floats:
        return run.block.family.cdf(run.response, eta, values[run.block.params])

    copies = rows.each(lambda run, eta: run.response.copies + 0 * eta, np.zeros((1, len(r))))
    logs, nodes = rows.log_likelihood(values, tilted.eta) / copies, (0, 1)
    mean = tilted.expect(logs)
    log_mean = logsumexp(tilted.log_mass + logs, axis=nodes)
    rest = tilted.log_mass - np.minimum(copies, 1) * logs
    log_total = logsumexp(rest, axis=nodes)
    log_density = (
        logsumexp(tilted.log_mass + np.maximum(1 - copies, 0) * logs, axis=nodes) - log_total
    )
    without = np.exp(rest - log_total)
    moments = [tilted.expect(tilted.eta), mean, tilted.expect((logs - mean) ** 2), log_mean]
    return {
        "moments": np.array(moments),
        "log_density": log_density,
        "cdf": np.where(without > 0, without * rows.each(cdf, tilted.eta), 0.0).sum(axis=nodes),
        "proper": without[:, [0, -1]].sum(axis=nodes) < _MOST_AT_ENDS,
    }
