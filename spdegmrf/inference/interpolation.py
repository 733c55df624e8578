"""Variances at every point of a design over θ, from their values at a few.

A row that pairs nodes which H does not costs a new factorisation at each point. But log variances
are smooth in θ, and those of the nodes and of the data's rows are known at every point. An
interpolative decomposition of those (Cheng et al. 2005) picks a few points, and gives each other
point as a combination of them. The same combinations then serve for the new rows.

Points are added until the known log variances are reproduced, and the new rows' own are foreseen
at one more point: that which the known ones show to be the hardest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.hyper.integration import Integration
from spdegmrf.inference.system.contract import System

#: The error allowed in a log variance: in the worst row, at the hardest point, before that point is
#: itself taken in. Errors at the others are smaller and of both signs. On five surveys, with one
#: field and with two, no sd of the mixture was off by 1% at 0.1 or at 0.2.
TOLERANCE = 0.15
#: How many nodes of each term, and rows of each likelihood, are followed.
_FOLLOWED = 300
#: θ itself is followed too, this faintly, so that no direction is left out.
_FAINT = 0.01
_TINY = 1e-300


def spread(count: int, most: int) -> Ints:
    """Up to so many positions, at no regular step."""
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * (5**0.5 - 1) / 2 % 1 * count).astype(np.int64))


def _logs(variances: Floats) -> Floats:
    return np.log(np.maximum(variances, _TINY))


@dataclass(frozen=True)
class Carrying:
    """The `points` at which variances are worked out, and the `weights` of their logarithms.

    The weights have a row for each of those and a column for each point of the design.
    """

    points: Ints
    weights: Floats

    def __call__(self, variances: Floats) -> Floats:
        """From a column for each of `points`, a column for every point."""
        if len(self.points) == self.weights.shape[1]:
            return variances[:, np.argsort(self.points)]
        return np.exp(_logs(variances) @ self.weights)


@dataclass(frozen=True)
class Skeleton:
    """A design's points, in the order in which they are worth working out.

    Attributes:
        order: the mode, and then each point that those before it foretell worst.
        known: the known log variances less those at the mode, with a column for each point.
        stakes: how much an error counts at each point, up to 1.
        least: how many points reproduce the known log variances.
    """

    order: Ints
    known: Floats
    stakes: Floats
    least: int

    @classmethod
    def of(cls, system: System, integration: Integration) -> Self:
        model, points = system.model, integration.points
        theta = np.array([point.theta for point in points])
        nodes = [c.nodes.start + spread(c.field.size, _FOLLOWED) for c in model.components.values()]
        followed = np.concatenate(nodes)
        of_nodes = np.transpose([point.covariance.diagonal()[followed] for point in points])
        groups = np.split(of_nodes, np.cumsum([len(own) for own in nodes])[:-1])
        for block in model.blocks:
            some = block.projection.take(spread(len(block.projection), _FOLLOWED))
            if len(some) and (rows := system.rows_of(some.matrix)).covered:
                each = zip(points, model.values(theta), strict=True)
                entries = ((p, np.require(some.at(v).data, float, ("C", "W"))) for p, v in each)
                groups.append(np.transpose([p.covariance.variances(rows, e) for p, e in entries]))
        # Each group weighs the same, so that a column's length is a root mean square.
        groups = [own[(own > 1e-12 * own.max(axis=0)).all(axis=1)] for own in groups]
        known = np.vstack([_FAINT * theta.T, *(np.log(g) / np.sqrt(len(g)) for g in groups)])
        known -= known[:, :1]
        stakes = np.sqrt(np.minimum(len(points) * integration.weights, 1.0))
        R, pivots = linalg.qr((known * stakes)[:, 1:], mode="r", pivoting=True)
        least = 1 + int(np.count_nonzero(np.abs(np.diag(R)) > TOLERANCE))
        return cls(np.append(0, pivots + 1), known, stakes, least)

    def carrying(self, count: int) -> Carrying:
        """From the first so many points."""
        points = self.order[:count]
        others = np.linalg.lstsq(self.known[:, points[1:]], self.known, rcond=1e-9)[0]
        weights = np.vstack([1 - others.sum(axis=0), others])
        weights[:, points] = np.eye(count)
        return Carrying(points, weights)

    def enough(self, variances: Callable[[Ints], Floats]) -> Carrying:
        """From as few points as pass the check, given some rows' variances at any points."""
        count = min(self.least + 1, len(self.order))
        found = variances(self.order[:count])
        while count < len(self.order):
            last = self.order[count - 1]
            foreseen = _logs(found[:, :-1]) @ self.carrying(count - 1).weights[:, last]
            if self.stakes[last] * np.abs(foreseen - _logs(found[:, -1])).max() <= TOLERANCE:
                break
            found = np.hstack([found, variances(self.order[count : count + 1])])
            count += 1
        return self.carrying(count)
