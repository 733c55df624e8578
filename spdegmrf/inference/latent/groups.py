"""Rows that share one strongly skewed predictor, which propagation takes as a single factor.

A level with no events leaves its effect a half of its prior: a Gaussian cut off by a wall. Each of
its rows puts up that same wall, and a site for each counts it many times over, so that the variance
comes out far too small. With one factor for the group, its moments are those of a one-dimensional
integral, and the integrand gives the marginal's whole shape as well.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Bools, Floats, Ints
from spdegmrf.inference.system.contract import Within, Workspace

#: The normal scores at which a group's quantiles are kept. Beyond them lies 10⁻⁵ of the mass.
SCORES = np.linspace(-4.32, 4.32, 25)
#: How closely an iterative solve need give a predictor's correlations with the rest.
FOR_CORRELATIONS = Within(share=0.05)


@dataclass(frozen=True)
class Groups:
    """The groups and, once propagation has run at some θ, their predictors' distributions there.

    A group's predictor is the average of its rows' predictors, weighted by their sites' precisions.

    Attributes:
        rows: the rows of the stack, group after group. Groups are in the order of their blocks.
        starts: where each group begins in `rows`, and where the last ends.
        correlation: each row's with its group's predictor.
        skewness: each group's predictor's.
        quantiles: its quantiles at `SCORES`, a column for each group, in sds from the mean.
    """

    rows: Ints
    starts: Ints
    correlation: Floats
    skewness: Floats
    quantiles: Floats

    @classmethod
    def of(cls, members: list[Ints]) -> "Groups":
        members = sorted(members, key=min)
        rows = np.concatenate(members)
        starts = np.cumsum([0, *map(len, members)])
        normal = np.tile(SCORES[:, None], len(members))
        return cls(rows, starts, np.ones(len(rows)), np.zeros(len(members)), normal)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def owner(self) -> Ints:
        """The group of each of `rows`."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @property
    def shared(self) -> Bools:
        """Which of `rows` are not alone in their group."""
        return np.diff(self.starts)[self.owner] > 1

    def total(self, values: Floats) -> Floats:
        """Sums over each group's rows, along the last axis."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def shares(self, weight: Floats) -> Floats:
        """Weights for `rows` that sum to one in each group, in proportion to these."""
        weight = np.abs(weight) + np.finfo(float).tiny
        return weight / self.total(weight)[self.owner]

    def standardised(
        self, workspace: Workspace, A: sp.csr_array, weight: Floats
    ) -> tuple[Floats, Floats]:
        """A column a for each group's predictor aᵀx, scaled to unit variance; and Σa.

        A and the sites' weights are those of the whole stack.
        """
        shape = (len(self), A.shape[0])
        average = sp.csr_array((self.shares(weight[self.rows]), self.rows, self.starts), shape)
        predictors = (average @ A).toarray().T
        loadings = workspace.solve(predictors, FOR_CORRELATIONS)
        sd = np.sqrt((predictors * loadings).sum(axis=0))
        return predictors / sd, loadings / sd

    def quantile_at(self, z: Floats) -> Floats:
        """Each group's quantiles at a row of normal scores."""
        return np.array(
            [np.interp(own, SCORES, h) for own, h in zip(z, self.quantiles.T, strict=True)]
        )
