"""The posterior as a mixture, over θ, of skewed GMRFs."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.draws import RowShapes, draw_conditional
from spdegmrf.inference.hyper.coupling import Coupling
from spdegmrf.inference.hyper.integration import Integration
from spdegmrf.inference.latent.conditional import Conditional, factorised
from spdegmrf.inference.marginals.grouped_mixture import LEAST_CORRELATION, GroupedMixture
from spdegmrf.inference.marginals.lognormal_mixture import Mixture
from spdegmrf.inference.marginals.skewness import Shapes, Skewness, skewness_at, widening
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.predictors import Draws, weighted_sums
from spdegmrf.inference.system.contract import System, Workspace
from spdegmrf.inference.system.direct import DirectSystem
from spdegmrf.inference.system.rows import Rows
from spdegmrf.model.latent import Aggregation, LatentModel, Projection

#: The most values in a temporary array: 32 MB.
_BATCH_ENTRIES = 4_000_000


@dataclass(frozen=True, eq=False)
class NestedPosterior:
    """A `Posterior` from nested approximations.

    Attributes:
        system: the solver that made the points' covariances.
        integration: the points and their weights.
        approximation: "exact" for Gaussian data, else "propagation" or "laplace".
        workers: where further work runs.
    """

    system: System
    integration: Integration
    approximation: str
    workers: Workers

    @property
    def model(self) -> LatentModel:
        return self.system.model

    @property
    def chains(self) -> None:
        return None

    def nested(self) -> Self:
        return self

    @property
    def log_marginal_likelihood(self) -> float:
        return float(self.integration.sample.log_normaliser)

    def hyper_marginals(self) -> tuple[Floats, Floats]:
        sample = self.integration.sample
        return self.model.values(sample.theta), sample.weights

    def factorised(
        self, point: Conditional, threads: int = 1
    ) -> AbstractContextManager[tuple[Workspace, Floats, Floats]]:
        return factorised(self.system, point, threads)

    def on(self, system: System) -> Self:
        """This posterior, with its covariances worked out on another system of the same model."""
        moved, points = replace(self, system=system), self.integration.points
        found = system.sharing(self.workers).map(_with_covariance, moved, points, system.work)
        return replace(moved, integration=replace(self.integration, points=tuple(found)))

    def direct(self) -> tuple[Self, DirectSystem]:
        """This posterior under the direct solver, which chains need; and that solver."""
        if isinstance(self.system, DirectSystem):
            return self, self.system
        system = DirectSystem(self.model, self.system.also, self.system.backend)
        return self.on(system), system

    def _typical(self, projection: Projection) -> sp.csr_array:
        """The rows, with every entry that they have at any θ."""
        if not projection.regressed:
            return projection.matrix
        return projection.at(self.model.values(self.integration.points[0].theta))

    def covering(self, projection: Projection) -> Self:
        matrix, system = self._typical(projection), self.system
        observed = any(matrix is block.projection.matrix for block in self.model.blocks)
        if observed or not system.can_cover(matrix):
            return self
        step = max(1, _BATCH_ENTRIES // (1 + matrix.nnz // max(matrix.shape[0], 1)) ** 2)
        parts = (matrix[low : low + step] for low in range(0, matrix.shape[0], step))
        if all(system.rows_of(part).covered for part in parts):
            return self
        return self.on(system.covering(matrix))

    @cached_property
    def _skewness(self) -> Skewness | None:
        return skewness_at(self.system, self.integration.points[0], self.workers.count)

    def knowing(self, skewness: Skewness | None) -> Self:
        """Hand over the skewness at the first point, so that it is not worked out again."""
        vars(self)["_skewness"] = skewness
        return self

    def marginals(self, projection: Projection) -> Mixture:
        points, matrix = self.integration.points, projection.matrix
        values = self.model.values(np.array([point.theta for point in points]))
        sds, shapes = self._sds_and_shapes(projection, len(points))
        latent = np.array([point.mean for point in points])
        if projection.regressed:
            means = np.column_stack(
                [projection.at(v) @ x for v, x in zip(values, latent, strict=True)]
            )
        elif projection.scalings:
            means = matrix @ (latent * [projection.node_scales(row) for row in values]).T
        else:
            means = matrix @ latent.T
        means += projection.offset[:, None]
        follows = np.abs(shapes.correlation) >= LEAST_CORRELATION
        if self.approximation == "propagation":
            sds *= np.where(follows, 1.0, widening(shapes.skewness, shapes.squares))[:, None]
        if not follows.any():
            return Mixture(means, sds, shapes.skewness, self.integration.weights)
        return GroupedMixture(
            means,
            sds,
            shapes.skewness,
            self.integration.weights,
            group=np.where(follows, shapes.group, -1),
            correlation=shapes.correlation,
            own_skewness=shapes.from_group,
            group_quantiles=np.array([p.sites.groups.quantiles for p in points if p.sites.groups]),
        )

    def shapes(self, projection: Projection) -> Shapes:
        """How these linear predictors depart from Gaussians, at θ's mode."""
        return self._sds_and_shapes(projection, 1)[1]

    def pair_term(self) -> float:
        """The leading term that propagation leaves out of log p(y | θ), at θ's mode."""
        return 0.0 if self._skewness is None else self._skewness.pair_term()

    def aggregated_marginals(self, inner: Projection, aggregation: Aggregation) -> Mixture:
        """Expand to second order about the mode x̂ at each θ.

        With shares p and Jacobian J = Σ pⱼaⱼ there, the variance is V = var(Jx) and the mean is
        η̂ + J(μ − x̂) + ½(Σ pⱼ var ζⱼ − V). A large count pins down only that θ's own J, so one
        linearisation for all θ would overstate the variance many times.
        """
        uncancelled = replace(inner, matrix=abs(inner.matrix))
        whole = self.covering(weighted_sums(uncancelled, aggregation, np.ones(len(inner))))
        integration, means, sds = whole.integration, [], []
        for k, point in enumerate(integration.points):
            alone = replace(integration, points=(point,), weights=np.ones(1))
            given = replace(whole, integration=alone)
            zeta = inner.at(self.model.values(point.theta)) @ point.linearised_at + inner.offset
            centre, shares = aggregation.aggregate(zeta)
            jacobian = weighted_sums(inner, aggregation, shares)
            linear = (given.knowing(None) if k else given).marginals(jacobian)
            variances = given.knowing(None).marginals(inner).sd ** 2
            shift = linear.mean - aggregation.total(shares * (zeta - inner.offset))
            means.append(centre + shift + aggregation.second_order(zeta, variances, linear.sd**2))
            sds.append(linear.sd)
            if k == 0:
                skewness = linear.skewness
        return Mixture(np.column_stack(means), np.column_stack(sds), skewness, integration.weights)

    def _sds_and_shapes(self, projection: Projection, count: int) -> tuple[Floats, Shapes]:
        """The sds at the first `count` points, a column for each, and the shapes at the first."""
        points = self.integration.points[:count]
        values = self.model.values(np.array([point.theta for point in points]))
        if not self.system.can_cover(matrix := self._typical(projection)):
            variances, cumulants = self._by_solves(projection, values)
        elif (rows := self.system.rows_of(matrix)).covered:
            variances, cumulants = self._by_pattern(projection, rows, values)
        else:
            return self.covering(projection)._sds_and_shapes(projection, count)
        if projection.unseen:
            variances += projection.unseen_variances(values)
        sds = np.sqrt(np.maximum(variances, 0.0, out=variances), out=variances)
        if self._skewness is None:
            return sds, Shapes.gaussian(len(projection))
        return sds, self._skewness.shapes(projection.at(values[0]), cumulants, sds[:, 0])

    def _by_pattern(
        self, projection: Projection, rows: Rows, values: Floats
    ) -> tuple[Floats, Floats]:
        """Variances at the points that have these `values`, and third cumulants at the first."""
        variances = np.empty((len(projection), len(values)), order="F")
        cumulants = np.zeros((2, len(projection)))
        for k, point in enumerate(self.integration.points[: len(values)]):
            entries = np.require(projection.at(values[k]).data, float, ("C", "W"))
            variances[:, k] = found = point.covariance.variances(rows, entries)
            if k == 0 and self._skewness is not None:
                cumulants = self._skewness.cumulants(rows, entries, np.sqrt(np.abs(found)))
        return variances, cumulants

    def _by_solves(self, projection: Projection, values: Floats) -> tuple[Floats, Floats]:
        """The same, by a factorisation at each point and a solve for each row."""
        variances = np.empty((len(projection), len(values)))
        cumulants, skewness = np.zeros((2, len(projection))), self._skewness
        step = max(1, _BATCH_ENTRIES // max(self.model.size, len(self.system.rows.indptr)))
        for k, point in enumerate(self.integration.points[: len(values)]):
            A = projection.at(values[k])
            with self.factorised(point, self.workers.count) as (workspace, _, _):
                for low in range(0, len(projection), step):
                    part = slice(low, low + step)
                    columns = A[part].toarray().T
                    solved = workspace.solve(columns)
                    variances[part, k] = (solved * columns).sum(axis=0)
                    if k == 0 and skewness is not None:
                        cumulants[:, part] = skewness.exact(solved)
        return variances, cumulants

    @cached_property
    def _coupling(self) -> Coupling:
        return Coupling.of(self.integration)

    @cached_property
    def _row_shapes(self) -> RowShapes | None:
        if self._skewness is None:
            return None
        widened = self.approximation == "propagation"
        return RowShapes.of(self.integration.points[0], self._skewness, widened)

    def draw(self, count: int, rng: np.random.Generator, nodes: Ints | None = None) -> Draws:
        thetas, owners = self._coupling.draw(count, rng)
        used = np.unique(owners)
        tasks = list(zip(used, np.bincount(owners)[used], rng.spawn(len(used)), strict=True))
        x = np.empty((count, self.model.size if nodes is None else len(nodes)))
        found = self.system.sharing(self.workers).map(
            _draw_at, (self, self._row_shapes, nodes), tasks, self.system.work * count / len(used)
        )
        for k, drawn in zip(used, found, strict=True):
            x[owners == k] = drawn
        given = np.array([point.theta for point in self.integration.points])[owners]
        return Draws(self.model, self.model.values(thetas), self.model.values(given), x, nodes)


def _with_covariance(posterior: NestedPosterior, point: Conditional) -> Conditional:
    with posterior.factorised(point) as (workspace, _, _):
        return replace(point, covariance=workspace.covariance())


def _draw_at(
    shared: tuple[NestedPosterior, RowShapes | None, Ints | None],
    task: tuple[int, int, np.random.Generator],
) -> Floats:
    (posterior, shapes, nodes), (k, count, rng) = shared, task
    return draw_conditional(
        posterior.system, posterior.integration.points[k], shapes, count, rng, nodes
    )
