"""Predictions of groups of observations from all the others.

A fold says, for each block, which factors of its likelihood are left out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spdegmrf import linalg
from spdegmrf._types import Floats, Ints
from spdegmrf.inference.assessment.loo_cavity import Fitted
from spdegmrf.inference.assessment.loo_psis import batches, subset
from spdegmrf.inference.assessment.outcomes import SUMMARIES, Behind, Outcomes
from spdegmrf.inference.assessment.predictive_density import (
    LEAST_SHARE,
    Forecast,
    log_sum,
    reweighted,
)
from spdegmrf.inference.inla import approximate
from spdegmrf.inference.latent.conditional import NO_VARIANCE, Conditional
from spdegmrf.inference.latent.ep_moments import RUN_LENGTH, runs
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.inference.system.choice import choose_system
from spdegmrf.inference.system.contract import System, Workspace
from spdegmrf.linalg.backends import Backend
from spdegmrf.linalg.contract import NotPositiveDefiniteError
from spdegmrf.model.latent import Block, LatentModel, Projection

Fold = Sequence[Ints]
ROWS = ("log_score", "pit", *SUMMARIES)
_MEAN = ROWS.index("mean")
#: The most rows that are taken out by a dense update, whose cost is cubic in their number.
_DENSE_ROWS = 300
#: A refit takes about this many evaluations for each point that its design keeps.
_EVALUATIONS_A_POINT = 4
#: Rows are undetermined without their sites if that leaves them, on average, under e⁻²⁰ of
#: their precision, which is rounding error.
_LEAST_LOG_PRECISION = -20.0
#: Split observations are scored by this many draws, for a 1% error in a density, or by fewer if the
#: draws would have more entries than this (160 MB).
_LEAST_DRAWS, _DRAWS, _MOST_ENTRIES = 500, 20_000, 2e7
#: The most by which a kept site's curvature may have changed, as a share of its row's precision.
_MOST_STALE = 0.5
#: A generous bound on the error in a difference of log marginal likelihoods.
_EVIDENCE_ERROR = 0.2


class Scores(NamedTuple):
    """For each block, a row for each of `ROWS` and a column for each left-out observation; the log
    density of all of them together; and whether these can be trusted.

    After the blocks comes one more array for each hurdle, with the outcomes of its whole rows.
    """

    blocks: list[Floats]
    joint: float
    reliable: bool


def _score(
    block: Block, values: Floats, log_weights: Floats, means: Floats, sds: Floats, start: Floats
) -> Floats:
    """`ROWS` for single copies, under a mixture with a row of each array for each θ."""
    found = np.empty((len(values), 2, len(start)))
    for low in range(0, len(start), RUN_LENGTH):
        r = slice(low, low + RUN_LENGTH)
        y = block.response.single.take(r)
        for k, params in enumerate(values[:, block.params]):
            sd = np.maximum(sds[k, r], np.sqrt(NO_VARIANCE))
            forecast = Forecast(block.family, y, params, means[k, r], sd, start[r])
            found[k, :, r] = forecast.log_density(), forecast.cdf()
    log_weights = log_weights.reshape(len(values), -1)
    weights = np.broadcast_to(np.exp(log_weights), means.shape)
    cdf, params = (weights * found[:, 1]).sum(axis=0), values[:, block.params]
    outcomes = Outcomes(block.family, block.response.exact, params, weights, means, sds)
    return np.array([log_sum(log_weights + found[:, 0]), cdf, *outcomes.summary()])


# Without refitting


def _by_update(
    workspace: Workspace, A: sp.csr_array, g: Floats, w: Floats
) -> tuple[Floats, Floats, float]:
    """The move in x, the rows' variances, and log E[1/sites], once these rows' sites are gone.

    With C = AΣAᵀ their covariance becomes (I − CW)⁻¹C.
    """
    solved = workspace.solve(A.toarray().T)
    C = A @ solved
    rest = np.eye(len(g)) - C * w
    sign, logdet = np.linalg.slogdet(rest)
    if sign <= 0 or logdet < _LEAST_LOG_PRECISION * len(g):
        raise NotPositiveDefiniteError("The other observations leave these undetermined.")
    cavity = np.linalg.solve(rest, C)
    shift = cavity @ g
    return -solved @ (g + w * shift), np.diag(cavity), 0.5 * (g @ shift - logdet)


def _by_factorising(
    workspace: Workspace,
    Q: Floats,
    entries: Floats,
    fitted: Fitted,
    rows: Ints,
    logdet: float,
    B: sp.csr_array | None,
) -> tuple[Floats, Floats, float]:
    """The same, from the precision without them. `logdet` is that of the precision with them.

    The variances of any further rows B follow theirs.
    """
    stack = workspace.system.rows
    weight, gradient = fitted.weight.copy(), np.zeros(len(fitted.weight))
    weight[rows], gradient[rows] = 0.0, fitted.gradient[rows]
    workspace.update(Q, entries, weight)
    move = -workspace.solve(force := stack.transposed_times(entries, gradient))
    covariance = workspace.covariance()
    variance = covariance.variances(stack, entries)[rows]
    if B is not None:
        variance = np.append(variance, covariance.variances(workspace.system.rows_of(B), B.data))
    return move, variance, 0.5 * (logdet - workspace.logdet - force @ move)


def _dense_is_cheaper(system: System, count: int) -> bool:
    """A dense solve and a sparse one a row, against a factorisation and a selected inverse."""
    update = 2 * count**3 + count * (system.cost.solve + 20 * system.model.size)
    if not system.exact:  # The other way is then a refit.
        update /= _EVALUATIONS_A_POINT
    return count <= _DENSE_ROWS and update < 3 * system.cost.factor + system.work / 10


def has_shortcut(system: System, fold: Fold) -> bool:
    """An inexact solver's variances hold only for the weights that were fitted."""
    return system.exact or _dense_is_cheaper(system, sum(map(len, fold)))


#: Each fold's rows of the stack, with the predictors of the outcomes behind its hurdles.
_Removals = tuple[NestedPosterior, list[tuple[Ints, list[Projection]]]]


def _remove_at(
    shared: _Removals, point: Conditional
) -> Iterator[tuple[Floats, Floats, float, float]]:
    """For each fold: its cavities' means and sds, log p(fold | rest, θ), and the others' move."""
    (posterior, folds), system = shared, shared[0].system
    fitted = Fitted.at(system, point)
    own = np.concatenate([fitted.tilted(run).log_normaliser for run in runs(system.likelihood)])
    with posterior.factorised(point) as (workspace, Q, entries):
        A, logdet = system.rows.matrix(entries), workspace.logdet
        # Smallest first, so that the updates come before the factor changes.
        for rows, further in folds:
            each = [projection.at(fitted.values) for projection in further]
            B = sp.csr_array(sp.vstack(each, format="csr")) if each else None
            none = np.zeros(sum(map(len, further)))  # Further rows are ones without sites.
            try:
                if _dense_is_cheaper(system, len(rows)):
                    both = A[rows] if B is None else sp.vstack([A[rows], B], format="csr")
                    g, w = (np.append(v[rows], none) for v in (fitted.gradient, fitted.weight))
                    found = _by_update(workspace, both, g, w)
                else:
                    found = _by_factorising(workspace, Q, entries, fitted, rows, logdet, B)
            except NotPositiveDefiniteError:
                found = np.zeros(A.shape[1]), np.append(fitted.variance[rows], none), np.nan
            move, variance, log_normaliser = found
            shift = system.rows.times(entries, move)
            mean, shift[rows] = fitted.centre[rows] + shift[rows], 0.0
            stale = np.abs(shift * point.sites.skewness / np.sqrt(fitted.variance)).max()
            if B is not None:
                offset = np.concatenate([projection.offset for projection in further])
                mean = np.append(mean, B @ (point.mean + move) + offset)
                unseen = [p.unseen_variances(fitted.values[None]) for p in further]
                variance = variance + np.append(np.zeros(len(rows)), np.vstack(unseen))
            sd = np.sqrt(np.where(variance > 0, variance, np.nan))
            yield mean, sd, own[rows].sum() - log_normaliser, stale


def _removed(shared: _Removals, k: int) -> list[tuple[Floats, Floats, float, float]]:
    return list(_remove_at(shared, shared[0].integration.points[k]))


def remove(
    posterior: NestedPosterior,
    folds: Sequence[Fold],
    workers: Workers,
    hurdles: Sequence[Behind] = (),
) -> list[Scores]:
    """Take each fold's sites out at every θ, and reweight θ (Liu & Rue 2022).

    Given θ it is exact for Gaussian data. No block may be aggregated, or split its observations.
    """
    system, integration = posterior.system, posterior.integration
    spans, points = system.likelihood.spans, integration.points
    stacked = [
        np.concatenate([s.observed.start + own for s, own in zip(spans, fold, strict=True)])
        for fold in folds
    ]
    order = np.argsort([len(rows) for rows in stacked], kind="stable")
    further = [
        [h.block.projection.take(fold[h.presence]).trimmed() for h in hurdles] for fold in folds
    ]
    shared, at_points = (posterior, [(stacked[j], further[j]) for j in order]), []
    with workers.bar("Cross-validating", "points", len(points)) as advance:
        for found in workers.map(_removed, shared, range(len(points)), system.work * len(folds)):
            at_points.append([found[j] for j in np.argsort(order)])
            advance()

    # Every fold's rows side by side, so that each block is scored once.
    means, sds = (
        np.array([np.concatenate([f[j] for f in at]) for at in at_points]) for j in (0, 1)
    )
    joint, stale = (np.array([[f[j] for f in at] for at in at_points]) for j in (2, 3))
    log_weights, share = reweighted(integration.weights, joint)
    parts = [own for fold in folds for own in (*fold, *(fold[h.presence] for h in hurdles))]
    piece = np.repeat(np.arange(len(parts)), [len(own) for own in parts])
    rows, (fold_of, block_of) = np.concatenate(parts), np.divmod(piece, len(parts) // len(folds))
    values = system.model.values(np.array([point.theta for point in points]))
    scores, groups = np.zeros((len(ROWS), len(rows))), points[0].sites.groups
    # A row in a group has a site that is a share of the group's, and no stand-in for the row.
    grouped, centre = np.zeros(len(rows), dtype=bool), points[0].sites.centre
    for k, span in enumerate(spans):
        own = np.flatnonzero(block_of == k)
        mixture = log_weights[:, fold_of[own]], means[:, own], sds[:, own]
        start = centre[span.observed][rows[own]]
        scores[:, own] = _score(subset(span.block, rows[own]), values, *mixture, start)
        if groups is not None:
            grouped[own] = np.isin(span.observed.start + rows[own], groups.rows[groups.shared])
    for k, hurdle in enumerate(hurdles, start=len(spans)):
        own, chance = block_of == k, scores[_MEAN, block_of == hurdle.presence]
        mixture = np.exp(log_weights[:, fold_of[own]]), means[:, own], sds[:, own]
        scores[2:, own] = hurdle.summary(rows[own], values, *mixture, chance)
    sound = np.bincount(fold_of, grouped | ~np.isfinite(scores[:2]).all(axis=0), len(folds)) == 0
    sound &= (share > LEAST_SHARE) & (integration.weights @ stale < _MOST_STALE)
    pieces = iter(np.split(scores, np.cumsum([len(own) for own in parts])[:-1], axis=1))
    return [
        Scores([next(pieces) for _ in (*spans, *hurdles)], float(total), bool(reliable))
        for total, reliable in zip(log_sum(log_weights + joint), sound, strict=True)
    ]


# By refitting


@dataclass(frozen=True)
class Refitter:
    """What a refit needs to know of the whole fit. It can be sent to another process.

    Attributes:
        model, backend, exact: the whole model, and its solver.
        strategy, theta: how to integrate, and where to start.
        log_evidence: the log marginal likelihood of all the data.
        fitted: each block's fitted predictors.
        owners: for each block that splits its observations, the observation of each factor.
        hurdles: those whose whole outcomes are wanted.
    """

    model: LatentModel
    backend: Backend
    exact: bool
    strategy: str
    theta: Floats
    log_evidence: float
    fitted: tuple[Floats, ...]
    owners: tuple[Ints | None, ...]
    hurdles: tuple[Behind, ...] = ()

    @staticmethod
    def of(
        posterior: NestedPosterior, owners: Sequence[Ints | None], hurdles: Sequence[Behind] = ()
    ) -> "Refitter":
        system, integration = posterior.system, posterior.integration
        best = integration.points[0]
        return Refitter(
            system.model,
            system.backend,
            system.exact,
            "mode" if integration.design == "mode" else "auto",
            best.theta,
            integration.sample.log_normaliser,
            tuple(best.sites.centre[span.observed] for span in system.likelihood.spans),
            tuple(owners),
            tuple(hurdles),
        )


def refit(whole: Refitter, task: tuple[Fold, np.random.Generator]) -> Scores:
    """Fit the model without a fold, with the priors unchanged, and predict the fold."""
    (fold, rng), blocks = task, whole.model.blocks
    held = [subset(block, own) for block, own in zip(blocks, fold, strict=True)]
    kept = [
        subset(block, np.delete(np.arange(len(block.response)), own))
        for block, own in zip(blocks, fold, strict=True)
        if len(own) < len(block.response)
    ]
    also = tuple(block.projection.matrix for block in held if len(block.response))
    further = [h.block.projection.take(fold[h.presence]).trimmed() for h in whole.hurdles]
    also += tuple(projection.matrix for projection in further if len(projection))
    system = choose_system(replace(whole.model, blocks=kept), also, whole.backend, whole.exact)
    posterior = approximate(system, Workers(1, None, False), whole.strategy, whole.theta)
    found = []
    with linalg.blas_threads(1):
        for block, own, fitted, owners in zip(held, fold, whole.fitted, whole.owners, strict=True):
            if not len(own):
                found.append(np.empty((len(ROWS), 0)))
            elif owners is None:
                found.append(_by_marginals(posterior, block, fitted[own]))
            else:
                found.append(_by_draws(posterior, block, owners[own], rng))
    joint = whole.log_evidence - posterior.integration.sample.log_normaliser
    unweighted = all((block.response.copies == 1).all() for block in held)
    if sum(scores.shape[1] for scores in found) == 1 and unweighted and whole.strategy != "mode":
        # An outlier is likely only in θ's far tail, which the ratio of evidences alone reaches.
        for scores in found:
            scores[0] = np.where(np.abs(scores[0] - joint) > _EVIDENCE_ERROR, joint, scores[0])
    values = posterior.model.values(np.array([p.theta for p in posterior.integration.points]))
    for hurdle, projection in zip(whole.hurdles, further, strict=True):
        found.append(np.zeros((len(ROWS), len(projection))))
        if len(projection):
            each, chance = posterior.marginals(projection), found[hurdle.presence][_MEAN]
            mixture = each.weights[:, None], each.means.T, each.sds.T
            found[-1][2:] = hurdle.summary(fold[hurdle.presence], values, *mixture, chance)
    return Scores(found, float(joint), True)


def _by_marginals(posterior: NestedPosterior, block: Block, start: Floats) -> Floats:
    """An aggregated predictor is taken as Gaussian, with the mean of its inverse link at each θ."""
    inner, aggregation = block.projection, block.aggregation
    each = posterior.marginals(inner)
    means, sds = each.means.T, each.sds.T
    if aggregation is not None:
        shares = aggregation.aggregate(each.mean + 0.5 * aggregation.bend(each.mean) * each.sd**2)[
            1
        ]
        average = sp.csr_array((shares, np.arange(len(shares)), aggregation.starts))
        matrix = sp.csr_array(average @ inner.matrix).sorted_indices()
        totals = aggregation.aggregate(means + 0.5 * aggregation.bend(means) * sds**2)[0]
        sds = posterior.marginals(Projection(matrix, np.zeros(len(start)), inner.scalings)).sds.T
        means = totals - 0.5 * aggregation.bend(totals) * sds**2
    values = posterior.model.values(np.array([p.theta for p in posterior.integration.points]))
    return _score(
        block, values, np.log(np.maximum(each.weights, np.finfo(float).tiny)), means, sds, start
    )


def _by_draws(
    posterior: NestedPosterior, block: Block, owners: Ints, rng: np.random.Generator
) -> Floats:
    count = int(np.clip(_MOST_ENTRIES / posterior.model.size, _LEAST_DRAWS, _DRAWS))
    found = [
        [log_sum(batch.log_likelihood()) - np.log(count), batch.cdf().mean(axis=0)]
        for batch in batches(block, owners, posterior.draw(count, rng))
    ]
    # The baseline hazard ends with the data, so a time has no whole distribution to summarise.
    return np.pad(np.hstack(found), ((0, len(SUMMARIES)), (0, 0)), constant_values=np.nan)
