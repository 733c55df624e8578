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
from spdegmrf.inference.interpolation import Carrying, Skeleton, spread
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
#: Further rows are covered at every point if there are so few, or if that takes under so many
#: operations: about a third of a second. Otherwise so many of the rows check the interpolation.
_FEW_POINTS, _CHEAP, _CHECKED_ROWS = 3, 2e9, 4_000


@dataclass(frozen=True, eq=False)
class NestedPosterior:
    """A `Posterior` from nested approximations.

    Attributes:
        system: the solver that made the points' covariances.
        integration: the points and their weights.
        approximation: "exact" for Gaussian data, else "propagation" or "laplace".
        workers: where further work runs.
        wider: this posterior at some of its points, on a system that covers further rows; and
            what carries their variances to the other points.
    """

    system: System
    integration: Integration
    approximation: str
    workers: Workers
    wider: "tuple[NestedPosterior, Carrying] | None" = None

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
        moved, points = replace(self, system=system, wider=None), self.integration.points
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
        """If that is costly, the new covariances are worked out at only some of the points."""
        matrix = self._typical(projection)
        if self._is_ready(matrix) or (self.wider and _covers(self.wider[0].system, matrix)):
            return self
        kept = self._last_wider[:1]
        if not (kept and _covers(kept[0].system, matrix)):
            kept = self._last_wider[:] = [_Wider(self.system.covering(matrix))]
        wider, count = kept[0], len(self.integration.points)
        if count <= _FEW_POINTS or count * wider.system.work < _CHEAP:
            carrying = Carrying(np.arange(count), np.eye(count))
        else:
            some = projection.take(spread(len(projection), _CHECKED_ROWS))
            rows = wider.system.rows_of(self._typical(some))
            carrying = self._skeleton.enough(lambda k: wider.at(self, k)._variances(some, rows))
        part = wider.at(self, carrying.points)
        if not wider.skewness:
            wider.skewness = [part._skewness]
        wider.system.release()
        return replace(self, wider=(part.knowing(wider.skewness[0]), carrying))

    def _is_ready(self, matrix: sp.csr_array) -> bool:
        """Whether these rows are covered, or are not worth covering."""
        observed = any(matrix is block.projection.matrix for block in self.model.blocks)
        return observed or not self.system.can_cover(matrix) or _covers(self.system, matrix)

    @cached_property
    def _skeleton(self) -> Skeleton:
        return Skeleton.of(self.system, self.integration)

    @cached_property
    def _last_wider(self) -> "_Kept":
        return _Kept()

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
        sums = weighted_sums(uncancelled, aggregation, np.ones(len(inner))).matrix
        whole = self if self._is_ready(sums) else self.on(self.system.covering(sums))
        integration, means, sds = whole.integration, [], []
        for k, point in enumerate(integration.points):
            alone = replace(integration, points=(point,), weights=np.ones(1))
            given = replace(whole, integration=alone, wider=None)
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
        matrix, (source, carrying) = self._typical(projection), self.wider or (self, None)
        if not self.system.can_cover(matrix):
            source, (variances, cumulants) = self, self._by_solves(projection, values)
        elif not (rows := source.system.rows_of(matrix)).covered:
            return self.covering(projection)._sds_and_shapes(projection, count)
        else:
            variances = source._variances(projection, rows, None if carrying else count)
            cumulants = source._cumulants(projection, rows, variances[:, 0])
            variances = variances if carrying is None else carrying(variances)[:, :count]
        if projection.unseen:
            variances += projection.unseen_variances(values)
        sds = np.sqrt(np.maximum(variances, 0.0, out=variances), out=variances)
        if source._skewness is None:
            return sds, Shapes.gaussian(len(projection))
        return sds, source._skewness.shapes(projection.at(values[0]), cumulants, sds[:, 0])

    def _entries(self, projection: Projection, point: Conditional) -> Floats:
        return np.require(projection.at(self.model.values(point.theta)).data, float, ("C", "W"))

    def _variances(self, projection: Projection, rows: Rows, count: int | None = None) -> Floats:
        """Those of covered rows, with a column for each of the first `count` points."""
        points = self.integration.points[:count]
        variances = np.empty((len(projection), len(points)), order="F")
        for k, point in enumerate(points):
            variances[:, k] = point.covariance.variances(rows, self._entries(projection, point))
        return variances

    def _cumulants(self, projection: Projection, rows: Rows, variances: Floats) -> Floats:
        """The third cumulants of covered rows at the first point, given their variances there."""
        if self._skewness is None:
            return np.zeros((2, len(projection)))
        entries = self._entries(projection, self.integration.points[0])
        return self._skewness.cumulants(rows, entries, np.sqrt(np.abs(variances)))

    def _by_solves(self, projection: Projection, values: Floats) -> tuple[Floats, Floats]:
        """Both, by a factorisation at each point and a solve for each row."""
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
        used, points, shapes = np.unique(owners), self.integration.points, self._row_shapes
        x = np.empty((count, self.model.size if nodes is None else len(nodes)))

        def fill(system: System, task: tuple[int, np.random.Generator]) -> None:
            into = np.flatnonzero(owners == task[0])
            draw_conditional(system, points[task[0]], shapes, task[1], x, into, nodes)

        tasks = list(zip(used, rng.spawn(len(used)), strict=True))
        tasks.sort(key=lambda task: -self.integration.weights[task[0]])
        workers, work = self.system.sharing(self.workers), self.system.work * count / len(used)
        list(workers.map(fill, self.system, tasks, work))
        given = np.array([point.theta for point in self.integration.points])[owners]
        return Draws(self.model, self.model.values(thetas), self.model.values(given), x, nodes)


def _covers(system: System, matrix: sp.csr_array) -> bool:
    step = max(1, _BATCH_ENTRIES // (1 + matrix.nnz // max(matrix.shape[0], 1)) ** 2)
    parts = (matrix[low : low + step] for low in range(0, matrix.shape[0], step))
    return system.can_cover(matrix) and all(system.rows_of(part).covered for part in parts)


class _Wider:
    """A system that covers further rows, and what has been worked out on it so far."""

    def __init__(self, system: System) -> None:
        self.system, self._points = system, dict[int, Conditional]()
        self.skewness: list[Skewness | None] = []

    def at(self, posterior: NestedPosterior, chosen: Ints) -> NestedPosterior:
        """The posterior on this system, with only these of its points."""
        whole, moved = posterior.integration, replace(posterior, system=self.system, wider=None)
        new = [k for k in chosen if k not in self._points]
        if len(new) == 1:
            found = [_with_covariance(moved, whole.points[new[0]], posterior.workers.count)]
        else:
            points, workers = [whole.points[k] for k in new], self.system.sharing(posterior.workers)
            found = (
                list(workers.map(_with_covariance, moved, points, self.system.work)) if new else []
            )
        self._points.update(zip(new, found, strict=True))
        own = tuple(self._points[k] for k in chosen)
        return replace(moved, integration=replace(whole, points=own, weights=whole.weights[chosen]))


class _Kept(list[_Wider]):
    """The last wider system, for the next call. It is not sent to another process."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


def _with_covariance(
    posterior: NestedPosterior, point: Conditional, threads: int = 1
) -> Conditional:
    with posterior.factorised(point, threads) as (workspace, _, _):
        return replace(point, covariance=workspace.covariance())
