"""Expectation propagation: the Gaussian whose predictors have the right means and variances.

Each row's likelihood has a Gaussian stand-in, its *site*. A *sweep* factorises with the present
sites, puts each true likelihood back in turn (the *tilted* distribution), and moves all sites at
once to match the tilted means and variances.
"""

from dataclasses import dataclass, replace

import numpy as np

from spdegmrf._types import Bools, Floats
from spdegmrf.errors import ConvergenceError
from spdegmrf.inference.latent.conditional import (
    FOR_A_MEAN,
    NO_VARIANCE,
    Conditional,
    Sites,
    normaliser,
    theta_gradient,
)
from spdegmrf.inference.latent.ep_groups import GroupedRows, GroupTilted, site_changes, tilt_groups
from spdegmrf.inference.latent.ep_moments import RUN_LENGTH, Run, Tilted, tilt
from spdegmrf.inference.latent.ep_series import SERIES, expand_tilted, on_series_nodes
from spdegmrf.inference.latent.groups import Groups
from spdegmrf.inference.system.contract import Workspace
from spdegmrf.inference.system.rows import Covariance
from spdegmrf.linalg import passes
from spdegmrf.linalg.contract import NotPositiveDefiniteError
from spdegmrf.linalg.jit import kernel

#: One to three sweeps are usual, and ten for a strongly skewed field.
MAX_SWEEPS = 40
#: Sweeps end when `_Sweep.error` is below this. The next would then move no mean by more than 0.08
#: sd, a move that is made anyway by one solve, and no sd by more than 2%.
TOLERANCE = 0.04
#: Beyond this error that last move is not made, as it may overshoot.
_NEARLY_CONVERGED = 0.3
#: No step takes away more than this share of a predictor's precision, so that H stays definite.
_MOST_LOST = 0.6
#: A step that multiplies the error by this much, to above one, is taken back and halved.
_DIVERGING = 3.0
#: If a step overshoots and leaves more than this share of the error, later ones are shortened by
#: this factor, down to this length: sites that overlap overshoot together.
_STALLING, _SHORTENING, _SHORTEST = 0.9, 0.7, 0.2
#: A site's share of its marginal's precision is at most one; this much more is rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class _Sweep:
    """One factorisation with given sites, and the change in them that the moments ask for.

    Attributes:
        sites: those sites, expanded about the predictors' means.
        mean, covariance: of x.
        variance: of each row's predictor.
        sharpening: how much of that an inexact solver's log determinant knows nothing of.
        tilted: for each run, its tilted distributions, if they bear on a parameter of its family.
        grouped: those of the groups.
        log_normaliser: the sum of all their log normalisers.
        gradient_change, weight_change, mean_change: what a full step does to the sites and to x.
        error: the size of that step.
    """

    sites: Sites
    mean: Floats
    covariance: Covariance
    variance: Floats
    sharpening: Floats | None
    tilted: list[Tilted | None]
    grouped: GroupTilted | None
    log_normaliser: float
    gradient_change: Floats
    weight_change: Floats
    mean_change: Floats
    error: float

    def reverses(self, last: "_Sweep") -> bool:
        """Whether this step would undo some of the last, in the means or in the variances."""
        v = self.variance
        means = (self.gradient_change * last.gradient_change) @ v
        return bool(means < 0 or (self.weight_change * last.weight_change) @ (v * v) < 0)

    def updated(self, length: float) -> Sites:
        most_lost = -(self.weight_change * self.variance).min()
        if length * most_lost > _MOST_LOST:
            length = _MOST_LOST / most_lost
        return replace(
            self.sites,
            gradient=self.sites.gradient + length * self.gradient_change,
            weight=self.sites.weight + length * self.weight_change,
        )


@dataclass(frozen=True)
class _Matched:
    """What the rows that are in no group ask of their sites, with each run's rule."""

    gradient_change: Floats
    weight_change: Floats
    skewness: Floats
    tilted: list[Tilted | None]
    rules: tuple[int, ...]
    log_normaliser: float


@kernel
def _slopes_at(eta: Floats, centre: Floats, gradient: Floats, weight: Floats, out: Floats) -> None:
    """The sites' gradients at η."""
    for i in range(len(eta)):
        out[i] = gradient[i] - weight[i] * (eta[i] - centre[i])


# From the tilted moments and the marginals' variances, fills the last three arrays.
@kernel
def _match(
    shift: Floats,
    ratio: Floats,
    tilted_skewness: Floats,
    v: Floats,
    w: Floats,
    alone: Bools,
    gradient_change: Floats,
    weight_change: Floats,
    skewness: Floats,
) -> None:
    for i in range(len(v)):
        # A row with no variance has nothing to match, and one with an improper cavity cannot be.
        matched = alone[i] & (v[i] > NO_VARIANCE) & (w[i] * v[i] <= 1 + _ROUNDING)
        precision = 1 / (ratio[i] * v[i])
        gradient_change[i] = shift[i] * np.sqrt(v[i]) * precision if matched else 0.0
        weight_change[i] = (1 - ratio[i]) * precision if matched else 0.0
        skewness[i] = tilted_skewness[i] if alone[i] else 0.0


class _Propagation:
    def __init__(
        self, workspace: Workspace, runs: list[Run], theta: Floats, groups: Groups | None
    ) -> None:
        self.workspace, self.system, self.runs = workspace, workspace.system, runs
        self.values = self.system.model.values(theta)
        self.Q = self.system.precision(self.values)
        self.entries = self.system.likelihood.entries(self.values)
        self.grouped = None if groups is None else GroupedRows(self.system.likelihood, groups)
        #: A guess at the next mean.
        self.near: Floats | None = None
        self.alone = np.ones(len(self.system.likelihood.offset), dtype=bool)
        if groups is not None:
            self.alone[groups.rows] = False
        # Rows that are wholly alike have the same site, so the runs need hold only one of each.
        likelihood = self.system.likelihood
        self.kinds = likelihood.kinds if groups is None else likelihood.apart
        if self.kinds is not likelihood.apart:
            self.runs = [Run(*piece) for piece in self.kinds.pieces(RUN_LENGTH)]

    def converge(self, sites: Sites, tolerance: float) -> tuple[_Sweep, int]:
        """Update all sites at once, in shorter steps whenever that makes matters worse."""
        sites = self._with_exact(sites)
        try:
            last = self.sweep(sites)
        except NotPositiveDefiniteError:
            last = self.sweep(replace(sites, weight=np.abs(sites.weight)))
        count, length = 1, 1.0
        while last.error > tolerance and count < MAX_SWEEPS:
            count += 1
            try:
                trial = self.sweep(last.updated(length))
            except NotPositiveDefiniteError:
                trial = None
            if trial is None or not trial.error < max(_DIVERGING * last.error, 1.0):
                length /= 2
                continue
            if trial.error > _STALLING * last.error and trial.reverses(last):
                length = max(_SHORTENING * length, min(length, _SHORTEST))
            last = trial
        if not np.isfinite(last.error):
            raise ConvergenceError("Expectation propagation met a likelihood that is not finite.")
        if count == MAX_SWEEPS:  # The factor may be that of a step that was taken back.
            last = self.sweep(last.sites)
        return last, count

    def sweep(self, sites: Sites) -> _Sweep:
        workspace, rows, entries = self.workspace, self.system.rows, self.entries
        offset, w = self.system.likelihood.offset, sites.weight
        workspace.update(self.Q, entries, w)
        g = np.empty(len(w))
        _slopes_at(offset, sites.centre, sites.gradient, w, g)
        mean = workspace.solve(
            rows.transposed_times(entries, g), FOR_A_MEAN._replace(start=self.near)
        )
        covariance = workspace.covariance()
        slopes, v = self.system.row_variances(workspace, covariance, entries)
        m = rows.times(entries, mean)
        m += offset
        np.maximum(v, NO_VARIANCE, out=v)
        _slopes_at(m, sites.centre, sites.gradient, w, g)

        matched = self._match_rows(m, v, g, w, sites.rules)
        gradient_change, weight_change = matched.gradient_change, matched.weight_change
        log_normaliser = matched.log_normaliser
        changes, grouped, groups = np.zeros(0), None, None
        if self.grouped is not None:
            r, s = self.grouped.groups.rows, np.sqrt(v)
            rho = self._correlations(self.grouped.groups, s, w)
            grouped = tilt_groups(self.grouped, self.values, m[r], s[r], rho, g[r], w[r])
            gradient_change[r], weight_change[r] = site_changes(
                self.grouped, grouped, self.values, rho * s[r], g[r], w[r]
            )
            log_normaliser += grouped.log_normaliser.sum()
            changes = 1 / grouped.ratio - 1
            groups = replace(grouped.groups, correlation=rho, skewness=grouped.skewness)

        mean_change = workspace.solve(rows.transposed_times(entries, gradient_change), FOR_A_MEAN)
        self.near = mean + mean_change
        node_sds = np.sqrt(np.abs(covariance.diagonal()) + NO_VARIANCE)
        of_rows = _measure(rows.times(entries, mean_change), weight_change, v, w, self.alone)
        error = _error(of_rows, mean_change / node_sds, changes)
        return _Sweep(
            sites=Sites(m, g, w, matched.skewness, matched.rules, groups),
            mean=mean,
            covariance=covariance,
            variance=v,
            sharpening=None if slopes is v else v - slopes,
            tilted=matched.tilted,
            grouped=grouped,
            log_normaliser=log_normaliser,
            gradient_change=gradient_change,
            weight_change=weight_change,
            mean_change=mean_change,
            error=error if np.isfinite(log_normaliser) else np.nan,
        )

    def _with_exact(self, sites: Sites) -> Sites:
        """A quadratic log likelihood is its own site."""
        if not any(run.block.family.quadratic for run in self.runs):
            return sites
        firsts, which = self.kinds.firsts, self.kinds.which
        centre = sites.centre[firsts]
        gradient, weight = sites.gradient[firsts].copy(), sites.weight[firsts].copy()
        for run in self.runs:
            if run.block.family.quadratic:
                first, second, _ = run.derivatives(self.values, centre[run.rows])
                gradient[run.rows], weight[run.rows] = first, -second
        return replace(sites, gradient=gradient[which], weight=weight[which])

    def _match_rows(
        self, m: Floats, v: Floats, g: Floats, w: Floats, rules: tuple[int, ...]
    ) -> _Matched:
        """Tilt each run. Rows in a group are held at their means, and so ask for no change."""
        kinds, first = self.kinds, SERIES if len(m) > RUN_LENGTH else 0
        m, v, g, w = (each[kinds.firsts] for each in (m, v, g, w))
        changes = np.zeros(len(m)), np.zeros(len(m)), np.zeros(len(m))

        def over(task: tuple[Run, int]) -> tuple[Tilted | None, int, float]:
            (run, level), tilted = task, None
            r, has_params = run.rows, run.block.params.start < run.block.params.stop
            alone = self.alone[r]
            if run.block.family.quadratic:
                logs, level = run.log_likelihood(self.values, m[r]), 0
            else:
                sd = np.sqrt(v[r] if self.grouped is None else v[r] * alone)
                given = run, self.values, m[r], sd, g[r], w[r]
                moments = expand_tilted(*given) if level == SERIES else None
                if moments is None:
                    tilted = tilt(*given, max(level, 0))
                    level = tilted.level
                    moments = tilted.log_normaliser, tilted.shift, tilted.ratio, tilted.skewness
                elif has_params:
                    tilted = on_series_nodes(*given, moments)
                logs, *shape = moments
                _match(*shape, v[r], w[r], alone, *(whole[r] for whole in changes))
            total = float((kinds.counted(logs, r) if self.grouped is None else logs[alone]).sum())
            return tilted if has_params else None, level, total

        levels = rules if len(rules) == len(self.runs) else [first] * len(self.runs)
        found = passes.each(over, list(zip(self.runs, levels, strict=True)), len(m))
        tilted, rules, totals = zip(*found, strict=True)
        gradient, weight, skewness = (each[kinds.which] for each in changes)
        return _Matched(gradient, weight, skewness, list(tilted), rules, sum(totals))

    def _correlations(self, groups: Groups, s: Floats, w: Floats) -> Floats:
        """Of each grouped row with its group's predictor, by one solve a group."""
        A = self.system.rows.matrix(self.entries)
        loadings = groups.standardised(self.workspace, A, w)[1]
        own = A[groups.rows].tocoo()
        products = own.data * loadings[own.col, groups.owner[own.row]]
        return np.bincount(own.row, products, len(groups.rows)) / s[groups.rows]

    def with_quantiles(self, last: _Sweep, moved: Floats) -> Sites:
        """The last sites, with the groups' quantiles about the mean once x has `moved`."""
        sites, groups = last.sites, last.sites.groups
        if groups is None or last.grouped is None:
            return sites
        r, shares = groups.rows, groups.shares(sites.weight[groups.rows])
        sd = groups.total(shares * groups.correlation * np.sqrt(last.variance[r]))
        shift = groups.total(shares * self.system.rows.times(self.entries, moved)[r]) / sd
        return replace(sites, groups=replace(groups, quantiles=last.grouped.quantiles() - shift))

    def through_likelihood(self, last: _Sweep, values: Floats, moves_rows: bool) -> Floats:
        """What θ changes when the sites are held fixed, as at a fixed point they may be."""
        likelihood, sites = self.system.likelihood, last.sites
        if moves_rows:
            entries, eta = likelihood.linearise(likelihood.entries(values), last.mean)
            v, d = last.covariance.variances(self.system.rows, entries), eta - sites.centre
            return sites.gradient * d - 0.5 * sites.weight * (d * d + v)
        centre, variance = sites.centre[self.kinds.firsts], last.variance[self.kinds.firsts]
        expected = np.zeros(len(centre))
        for run, tilted in zip(self.runs, last.tilted, strict=True):
            r, own = run.rows, run.block.params
            if np.array_equal(values[own], self.values[own]):
                continue
            if tilted is None:  # Two nodes integrate a quadratic.
                nodes = centre[r] + np.sqrt(variance[r]) * [[-1.0], [1.0]]
                expected[r] = run.log_likelihood(values, nodes).mean(axis=0)
            else:
                expected[r] = tilted.expect(run.log_likelihood(values, tilted.eta))
        if self.grouped is not None and last.grouped is not None:
            logs = self.grouped.log_likelihood(values, last.grouped.eta)
            expected[self.grouped.groups.rows] = last.grouped.expect(logs)
        if last.sharpening is not None:  # The gradient must be that of the value.
            weight = likelihood.expand(values, sites.centre, 0.0).weight
            expected += 0.5 * (last.sharpening * weight)[self.kinds.firsts]
        return self.kinds.counted(expected, slice(None))


# Over the rows: the largest squared move in sds; the largest relative change in a precision, the
# sum of those changes and of their squares; and the effective number of parameters.
@kernel(fastmath={"reassoc", "contract"})
def _measure(moves: Floats, weight_change: Floats, v: Floats, w: Floats, alone: Bools) -> Floats:
    farthest = largest = total = squares = parameters = 0.0
    for i in range(len(v)):
        change = abs(weight_change[i] * v[i]) if alone[i] else 0.0
        farthest, largest = max(farthest, moves[i] * moves[i] / v[i]), max(largest, change)
        total, squares = total + change, squares + change * change
        parameters += abs(w[i]) * v[i]
    return np.array([farthest, largest, total, squares, parameters])


def _error(of_rows: Floats, moves: Floats, changes: Floats) -> float:
    """The size of a step, from the rows' measures, the nodes' `moves` in sds, and the relative
    `changes` in the groups' precisions.

    It is the largest of what the step does to one mean, to one variance, to a variance if the
    changes add up as independent errors, and to a variance that all the rows share.
    """
    farthest, largest, total, squares, effective_parameters = of_rows
    one_mean = np.abs(moves).max(initial=np.sqrt(farthest)) / 2
    one_variance = np.abs(changes).max(initial=largest)
    independent = np.sqrt(squares + changes @ changes) / 2
    shared = 2 * (total + np.abs(changes).sum()) / max(effective_parameters, 1.0)
    return float(np.max([one_mean, one_variance, independent, shared]))


def propagate(
    workspace: Workspace,
    runs: list[Run],
    theta: Floats,
    sites: Sites,
    tolerance: float = TOLERANCE,
    near: Floats | None = None,
) -> Conditional:
    """Parallel expectation propagation from these sites (Minka 2001; Cseke & Heskes 2011).

    A sweep costs one factorisation and one selected inverse, and sweeps go on only until the next
    would change nothing that matters: a nearly Gaussian likelihood gets one. With sites t̃ and their
    posterior q = N(μ, Σ),

        log p(y | θ) ≈ ½ log|Q| − ½ log|H| − ½μᵀQμ + Σᵢ log E_q[p(yᵢ | ηᵢ) t̃ᵢ(mᵢ) / t̃ᵢ(ηᵢ)].

    This is stationary in the sites, so its gradient through Q is ½ ∂log|Q| − ½ tr((Σ + μμᵀ) ∂Q).
    """
    system, work = workspace.system, _Propagation(workspace, runs, theta, sites.groups)
    work.near = near
    last, count = work.converge(sites, tolerance)
    moved = last.mean_change * (last.error < max(tolerance, _NEARLY_CONVERGED))
    mean = last.mean + moved

    constant, gradient, slopes = normaliser(system, theta, work.values)
    column = mean.reshape(-1, 1)
    slopes += system.prior_gradient(work.values, last.covariance, column, column)
    gradient += theta_gradient(
        system, theta, slopes, lambda values, moves: work.through_likelihood(last, values, moves)
    )
    energy = float(last.mean @ system.prior_times(work.Q, last.mean))
    value = constant - 0.5 * (workspace.logdet + energy) + last.log_normaliser
    sites, residual = work.with_quantiles(last, moved), last.error / tolerance
    return Conditional(theta, value, gradient, mean, mean, sites, last.covariance, count, residual)
