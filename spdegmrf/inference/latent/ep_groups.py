"""Finding groups of rows, and the moments of a group's predictor under its true likelihood.

Let z be the group's predictor, standardised under the present Gaussian, and εⱼ row j's likelihood
over its site. The tilted density is φ(z) Πⱼ E[εⱼ(ηⱼ) | z], the factorised approximation of Cseke &
Heskes (2011). It is exact if the rows' predictors differ by constants.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from spdegmrf._types import Bools, Floats, Ints
from spdegmrf.inference.latent.conditional import NO_VARIANCE, Conditional, factorised
from spdegmrf.inference.latent.ep_moments import LEAST_RATIO, Run
from spdegmrf.inference.latent.groups import FOR_CORRELATIONS, SCORES, Groups
from spdegmrf.inference.system.contract import System, Workspace
from spdegmrf.inference.system.likelihood import Likelihood
from spdegmrf.model.family import is_concave, is_smooth

#: The skewness from which rows are grouped: that of the log rate of four events. Below it, a site
#: each and a shifted log-normal are within about 0.1 sd in a quantile.
LEAST_SKEWNESS = 0.48
#: A row joins a group if its correlation with the group's predictor is at least this, so that what
#: is left of it is the smaller part.
_LEAST_CORRELATION = 0.8
#: Each group costs a solve in every sweep. They may cost this many factorisations or this many
#: operations (some 20 ms), whichever is more; and their rows' quadrature about 100 MB an array.
_MOST_FACTORISATIONS, _ALWAYS_AFFORDED, _MOST_ROWS = 3.0, 2e7, 30_000
#: A row that is a group by itself gains only its shape, worth 0.2 sd in a quantile. With more such
#: rows than this, as in sparse counts with an effect each, the search ends.
_MOST_ALONE = 50
#: The nodes in z, and how far out they go: an exponential tail has 10⁻⁵ of its variance beyond.
_NODES, _REACH = 64, 12.0
#: Each pass crowds the nodes about five times closer to a wall, so these resolve 10⁻³ sd.
_MAX_PASSES = 5
#: A wall is resolved if the density changes by no more than this share of its height in one step.
_STEEPEST = 0.25
#: The Gauss–Hermite nodes for what is left of a row given z, by the largest sd that they suit.
_RESIDUAL_RULES = ((0.03, 1), (0.4, 3), (1.5, 7), (np.inf, 15))
#: A log likelihood is cut off here, so that one row's can be taken back out of a sum.
_IMPOSSIBLE = -1e6
_EPSILON = np.finfo(float).eps


def find_groups(system: System, laplace: Conditional) -> Groups | None:
    """The groups that a Laplace approximation shows, the most skewed first while they are afforded.

    Most fits have none, and cost nothing here, as no row passes the two tests of `_suspects`.
    """
    entries = system.likelihood.entries(system.model.values(laplace.theta))
    sd = np.sqrt(np.maximum(laplace.covariance.variances(system.rows, entries), NO_VARIANCE))
    suspects = _suspects(system, laplace, entries, sd)
    if not len(suspects):
        return None
    budget = max(_MOST_FACTORISATIONS * system.work, _ALWAYS_AFFORDED)
    most = int(budget / (system.cost.solve))
    free, members, attempts = np.ones(len(sd), dtype=bool), list[Ints](), 0
    with factorised(system, laplace) as (workspace, _, _):
        for seed in suspects:
            if not free[seed]:
                continue
            rows, skewness = _group_about(workspace, laplace, entries, sd, seed, free)
            free[rows], free[seed] = False, False
            if abs(skewness) > LEAST_SKEWNESS and sum(map(len, members)) + len(rows) <= _MOST_ROWS:
                members.append(rows)
            attempts += 1
            alone = sum(len(rows) == 1 for rows in members)
            if len(members) >= most or attempts >= 2 * most or alone >= _MOST_ALONE:
                break
    return Groups.of(members) if members else None


def _suspects(system: System, laplace: Conditional, entries: Floats, sd: Floats) -> Ints:
    """The rows that may belong to a group, the likeliest first.

    A predictor's skewness is about Σγρ³. That is at most |ℓ‴/ℓ″| × its sd, and at most Σγρ, which
    is twice the distance from its mode to its mean.
    """
    sites = laplace.sites
    by_curvature = np.abs(sites.skewness) / np.maximum(np.abs(sites.weight) * sd * sd, NO_VARIANCE)
    by_shift = 2 * np.abs(system.rows.times(entries, laplace.mean - laplace.linearised_at)) / sd
    bound = np.minimum(by_curvature, by_shift)
    for span in system.likelihood.spans:
        family = span.block.family
        # Heavy tails give a group several modes, which one skewed predictor does not describe.
        if not (is_smooth(family) and (is_concave(family) or family.discrete)):
            bound[span.observed] = 0.0
    rows = np.flatnonzero(bound > LEAST_SKEWNESS)
    return rows[np.argsort(-bound[rows], kind="stable")]


def _group_about(
    workspace: Workspace, laplace: Conditional, entries: Floats, sd: Floats, seed: int, free: Bools
) -> tuple[Ints, float]:
    """The free rows of the seed's block that move with it, and the skewness that they give it."""
    stack, spans = workspace.system.rows, workspace.system.likelihood.spans
    block = next(span.observed for span in spans if seed < span.observed.stop)
    rows = np.array([seed])
    # Two rows with a correlation ρ to the group's predictor have about ρ² with each other.
    for least in (_LEAST_CORRELATION**2, _LEAST_CORRELATION):
        weights = np.zeros(len(sd))
        weights[rows] = np.abs(laplace.sites.weight[rows]) + np.finfo(float).tiny
        a = stack.transposed_times(entries, weights / weights.sum())
        along = workspace.solve(a, FOR_CORRELATIONS)
        correlation = stack.times(entries, along) / (sd * np.sqrt(a @ along))
        rows = block.start + np.flatnonzero(free[block] & (correlation[block] >= least))
        if not len(rows):
            return rows, 0.0
    return rows, float(laplace.sites.skewness[rows] @ correlation[rows] ** 3)


class GroupedRows:
    """The groups' observations. Arrays have a last axis that runs over `groups.rows`."""

    def __init__(self, likelihood: Likelihood, groups: Groups) -> None:
        self.groups, self._runs = groups, list[Run]()
        for span in likelihood.spans:
            own = groups.rows - span.observed.start
            places = np.flatnonzero((own >= 0) & (groups.rows < span.observed.stop))
            if len(places):
                response = span.block.response.take(own[places])
                self._runs.append(Run(span.block, slice(places[0], places[-1] + 1), response))

    def each(self, function: Callable[[Run, Floats], Floats], eta: Floats) -> Floats:
        """`function(run, its η)` for every block, side by side."""
        flat = eta.reshape(-1, eta.shape[-1])
        found = np.concatenate([function(run, flat[:, run.rows]) for run in self._runs], axis=-1)
        return found.reshape(*found.shape[:-2], *eta.shape)

    def log_likelihood(self, values: Floats, eta: Floats) -> Floats:
        logs = self.each(lambda run, eta: run.log_likelihood(values, eta), eta)
        return np.fmax(logs, _IMPOSSIBLE)

    def derivatives(self, values: Floats, eta: Floats) -> Floats:
        return self.each(lambda run, eta: np.array(run.derivatives(values, eta)[:2]), eta)


@dataclass(frozen=True)
class GroupTilted:
    """The tilted distributions on quadrature nodes.

    Attributes:
        groups: the groups.
        z, mass: (nodes, groups): each group's standardised predictor, and the nodes' probabilities.
        log_normaliser: each group's log E Π εⱼ.
        eta, log_mass: (residual nodes, nodes, rows): each row's predictor, and log probabilities.
    """

    groups: Groups
    z: Floats
    mass: Floats
    log_normaliser: Floats
    eta: Floats
    log_mass: Floats

    @cached_property
    def shift(self) -> Floats:
        return (self.mass * self.z).sum(axis=0)

    @cached_property
    def ratio(self) -> Floats:
        """The variance of z."""
        return np.maximum((self.mass * (self.z - self.shift) ** 2).sum(axis=0), LEAST_RATIO)

    @property
    def skewness(self) -> Floats:
        return (self.mass * (self.z - self.shift) ** 3).sum(axis=0) / self.ratio**1.5

    def quantiles(self) -> Floats:
        """Of z, at `SCORES`, interpolated on that scale so that the tails are kept."""
        # The trapezoid rule, with Euler and Maclaurin's correction where the density is smooth.
        correction = np.clip(np.gradient(self.mass, axis=0) / 12, -self.mass / 4, self.mass / 4)
        below = np.cumsum(self.mass, axis=0) - self.mass / 2 - correction
        scores = ndtri(np.clip(below, _EPSILON, 1 - _EPSILON))
        return np.transpose(
            [np.interp(SCORES, *pair) for pair in zip(scores.T, self.z.T, strict=True)]
        )

    @cached_property
    def _row_mass(self) -> Floats:
        return np.exp(self.log_mass)

    def expect(self, at_nodes: Floats) -> Floats:
        """Each row's mean of something given at its `eta`."""
        return (self._row_mass * np.where(self._row_mass > 0, at_nodes, 0.0)).sum(axis=(-3, -2))


def tilt_groups(
    rows: GroupedRows, values: Floats, m: Floats, s: Floats, rho: Floats, g: Floats, w: Floats
) -> GroupTilted:
    """From the rows' marginals N(m, s²), correlations ρ with z, and sites g(η − m) − ½w(η − m)².

    The rule is the trapezoid's in u, where z = wall + width·sinh u. Each pass puts the wall where
    the last found the density steepest, until it is resolved.
    """
    groups = rows.groups
    residual_sd = s * np.sqrt(np.maximum(1 - rho * rho, 0.0))
    count = next(count for most, count in _RESIDUAL_RULES if not residual_sd.max() > most)
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    residual = nodes[:, None, None] * residual_sd
    log_weights = np.log(weights / weights.sum())[:, None, None]

    gaussian_width = np.exp(0.5)  # A standard normal density's height over its steepest slope.
    wall, width = np.zeros(len(groups)), np.full(len(groups), gaussian_width)
    for _ in range(_MAX_PASSES):
        low, high = np.arcsinh((np.array([[-_REACH], [_REACH]]) - wall) / width)
        u, step = np.linspace(low, high, _NODES, retstep=True)
        z, spacing = wall + width * np.sinh(u), width * np.cosh(u) * step
        d = s * rho * z[:, groups.owner] + residual
        logs = rows.log_likelihood(values, m + d) - d * (g - 0.5 * w * d) + log_weights
        given_z = np.logaddexp.reduce(logs, axis=0)
        log_density = groups.total(given_z) - 0.5 * z * z
        top = log_density.max(axis=0)
        slopes = np.abs(np.diff(np.exp(log_density - top), axis=0)) / np.diff(z, axis=0)
        steepest = slopes.argmax(axis=0), np.arange(len(groups))
        if not (slopes[steepest] * spacing[steepest] > _STEEPEST).any():
            break
        wall, width = (z[1:] + z[:-1])[steepest] / 2, np.minimum(1 / slopes[steepest], width)

    log_mass = log_density - top + np.log(spacing)
    log_total = np.logaddexp.reduce(log_mass, axis=0)
    log_mass -= log_total
    log_normaliser = top + log_total - 0.5 * np.log(2 * np.pi)
    of_rows = logs - given_z + log_mass[:, groups.owner]
    return GroupTilted(groups, z, np.exp(log_mass), log_normaliser, m + d, of_rows)


def site_changes(
    rows: GroupedRows, tilted: GroupTilted, values: Floats, c: Floats, g: Floats, w: Floats
) -> tuple[Floats, Floats]:
    """The changes in the rows' g and w that give z its tilted mean and variance; c is Cov(η, z).

    Within a group the sites are shared out as the log likelihoods' expected slopes and curvatures.
    """
    groups, owner = rows.groups, rows.groups.owner
    slope, curvature = tilted.expect(rows.derivatives(values, tilted.eta))
    shares = groups.shares(curvature)
    precision = groups.total(w * c * c) + 1 / tilted.ratio - 1
    weight = shares * (precision / groups.total(shares * c * c))[owner]
    gradient_change = slope + weight * c * tilted.shift[owner] - g
    lacking = tilted.shift / tilted.ratio - groups.total(gradient_change * c)
    gradient_change += shares * (lacking / groups.total(shares * c))[owner]
    return gradient_change, weight - w
