"""Fixed effects.

The latent vector holds coefficients γ of centred and scaled columns, less their prior mean, so that
a covariate's origin and unit cost no precision. The user's are β = Tγ.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Bools, Floats
from spdegmrf.errors import InputError, figure, listed, unknown, warn
from spdegmrf.model.formula.design import INTERCEPT, Design
from spdegmrf.model.precision import ClosedForm, Field, WeightedSum
from spdegmrf.model.priors import Normal

FixedPrior = Normal | Mapping[str, Normal] | None
#: The default prior sd of a standardised coefficient, in units of the predictor's spread.
_VAGUE = 10.0
#: The prior sd, relative to the default, of a direction that changes no prediction.
_IDLE = 0.01
#: Rows at a time, so that a long table is not copied.
_PIECE = 8192


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The coefficients of one block, with independent normal priors.

    Attributes:
        names: the columns of the design matrix.
        centres, scales: what is subtracted from each column, and what it is then divided by.
        means, sds: the priors.
        as_written: whether each prior is for β, as the user gave it, or by default for γ.
        centred: the first and last-plus-one columns of each curve whose columns add up to the
            intercept's. Its coefficients are reported so that it averages zero over the data.
        borrowed: for each that is shared and has no node of its own, the likelihood that has it.
    """

    names: tuple[str, ...]
    centres: Floats
    scales: Floats
    means: Floats
    sds: Floats
    as_written: Floats
    centred: tuple[tuple[int, int], ...] = ()
    borrowed: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def choose(
        cls, design: Design, X: Floats, prior: FixedPrior, location: float, spread: float
    ) -> Self:
        """Standardise on the observed rows X, and fill in the priors that were not given."""
        names, given = design.column_names, _given(prior, design.column_names)
        intercept = np.array([name == INTERCEPT for name in names], dtype=bool)
        dummy = ((X == 0) | (X == 1)).all(axis=0)
        averages = X.mean(axis=0)
        sparse = dummy & (averages < 0.1)
        centred = tuple(
            (first, last)
            for first, last in design.partitions
            if intercept.any()
            and not given.keys() & {INTERCEPT, *names[first:last]}
            and np.allclose(X[:, first:last].sum(axis=1), 1)
        )
        for first, last in centred:
            sparse[first:last] = False
        centres = averages * (intercept.any() & ~intercept & ~sparse)
        pieces = (X[low : low + _PIECE] - centres for low in range(0, len(X), _PIECE))
        gram = sum((piece.T @ piece for piece in pieces), np.zeros((len(names), len(names))))
        scales = np.sqrt(np.diag(gram) / len(X))
        constant = scales <= 1e-14 * np.abs(centres)
        scales = np.where(
            dummy | constant, np.where(constant & (centres != 0), np.abs(centres), 1), scales
        )
        wide = _VAGUE * spread if intercept.any() else np.hypot(_VAGUE * spread, 2 * location)
        means, sds = np.where(intercept, location, 0.0), np.full(len(names), wide)
        gram = gram / scales / scales[:, None]
        sds[~intercept] *= _inflation(names, gram, _idle(centred, scales))[~intercept]
        for k, name in enumerate(names):
            if name in given:
                means[k], sds[k] = given[name].mean, given[name].sd
        as_written = np.array([name in given for name in names], dtype=bool)
        return cls(names, centres, scales, means, sds, as_written, centred)

    @property
    def owned(self) -> Bools:
        """Those that are not borrowed, and so make up the `field`."""
        return np.array([name not in self.borrowed for name in self.names], dtype=bool)

    @cached_property
    def transform(self) -> Floats:
        """T."""
        T = np.diag(1 / self.scales)
        if INTERCEPT in self.names:
            T[self.names.index(INTERCEPT)] -= self.centres / self.scales
        for first, last in self.centred:
            average = self.centres[first:last] @ T[first:last]
            T[first:last] -= average
            T[self.names.index(INTERCEPT)] += average
        return T

    @cached_property
    def _priored(self) -> Floats:
        """The combinations of γ that the priors are for, one a row."""
        return np.where(self.as_written[:, None], self.transform, np.eye(len(self.names)))

    @cached_property
    def prior_mean(self) -> Floats:
        """The prior mean of γ."""
        return np.linalg.solve(self._priored, self.means)

    def prior_scores(self, nodes: Floats) -> Floats:
        """How many sds each coefficient lies from its prior's mean, for rows of latent values."""
        return nodes @ self._priored.T / self.sds

    def field(self) -> Field:
        root = self._priored / self.sds[:, None]
        logdet = 2 * np.log(np.abs(np.diag(root)[self.owned])).sum()
        # Each idle direction is narrowed along a line that is independent of all predictions.
        lines = _idle(self.centred, self.scales) / self.sds
        lines /= _IDLE * np.linalg.norm(lines, axis=1, keepdims=True)
        root = np.vstack([root, lines / self.sds])
        logdet += len(lines) * np.log1p(_IDLE**-2)
        matrix = sp.coo_array((root.T @ root)[np.ix_(self.owned, self.owned)])
        return Field(WeightedSum([matrix], lambda _: [1.0], ClosedForm(lambda _: logdet)))

    def describe(self) -> str:
        groups: dict[str, list[str]] = {}
        for k, name in enumerate(self.names):
            mean = self.means[k] if self.as_written[k] else _coarse(self.means[k], self.sds[k])
            prior = f"Normal({figure(mean)}, sd {figure(self.sds[k])})"
            if name in self.borrowed:
                prior = f"as in {self.borrowed[name]!r}"
            elif not self.as_written[k] and name != INTERCEPT:
                prior += " for a change of one sd or level"
            elif not self.as_written[k] and self.centres.any():
                prior += " at the covariates' means"
            groups.setdefault(prior, []).append(name)
        return "; ".join(f"{listed(names)} ~ {prior}" for prior, names in groups.items())

    def review(self, sds: Floats, spread: float, prefix: str = "") -> None:
        """Warn of coefficients that only a wide prior holds in check, given γ's posterior sds."""
        prior_sds = np.linalg.norm(np.linalg.inv(self._priored) * self.sds, axis=1)
        loose = (sds > 0.3 * prior_sds) & (sds > 1.5 * spread)
        if loose.any():
            warn(
                f"The data say little about {listed(prefix + np.array(self.names)[loose])}, so "
                "the estimate rests on its prior. The usual causes are separation (a group with "
                "all zeros or all successes) and overlap with another covariate or term. Merge "
                "levels, drop a covariate, or give a considered fixed_prior."
            )


def _coarse(mean: float, sd: float) -> float:
    """A mean to the digits that matter beside this sd."""
    return float(np.round(mean, 3 - int(np.floor(np.log10(sd))))) + 0.0


def _given(prior: FixedPrior, names: tuple[str, ...]) -> Mapping[str, Normal]:
    given = (
        {}
        if prior is None
        else prior
        if isinstance(prior, Mapping)
        else dict.fromkeys(names, prior)
    )
    for name, one in given.items():
        if name not in names:
            raise unknown("coefficient", name, names)
        if not isinstance(one, Normal):
            cure = (
                f" To fix a coefficient, write offset({one} * column)."
                if isinstance(one, Real)
                else ""
            )
            raise InputError(
                "fixed_prior takes priors.Normal(mean, sd), or a dict of them by name, "
                f"not {one!r}.{cure}"
            )
    return given


def _idle(centred: tuple[tuple[int, int], ...], scales: Floats) -> Floats:
    """For each centred curve, the direction of γ that adds 1 to all its β, and so changes no η."""
    directions = np.zeros((len(centred), len(scales)))
    for direction, (first, last) in zip(directions, centred, strict=True):
        direction[first:last] = scales[first:last]
    return directions


def _inflation(names: tuple[str, ...], gram: Floats, idle: Floats) -> Floats:
    """How much wider a vague prior must be for each column's overlap with the others: √VIF.

    `gram` is ZᵀZ, for the standardised columns Z.

    Without it the prior would bite on year and year², or on uncentred products. Columns that cannot
    be told apart at all get a warning instead, unless that is along an `idle` direction.
    """
    lengths = np.sqrt(np.diag(gram))
    divisors = np.where(lengths > 1e-9, lengths, np.inf)
    idle = idle * lengths
    idle /= np.maximum(np.linalg.norm(idle, axis=1, keepdims=True), 1e-300)
    values, vectors = np.linalg.eigh(gram / divisors / divisors[:, None] + idle.T @ idle)
    involved = (np.abs(vectors[:, values < 1e-9]) > 0.01).any(axis=1)
    if involved.any():
        warn(
            f"Collinear or constant covariates: {listed(np.array(names)[involved])}. The data "
            "cannot tell their effects apart. Drop one, or centre a covariate before squaring it."
        )
    distinct = values > 1e-12
    inflation = np.sqrt(vectors[:, distinct] ** 2 @ (1 / values[distinct]))
    return np.maximum(inflation / 3, 1.0)
