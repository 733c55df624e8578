"""A `Measure` at some rows, as a function of joint draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.aligned import Alignment
from spdegmrf.inference.predictors import Draws, Predictors
from spdegmrf.model.family import Response
from spdegmrf.model.measure import Given, Measure
from spdegmrf.model.unseen import Shared


@dataclass(frozen=True, eq=False)
class Measured:
    """Stands wherever `Predictors` do, and gives the measure in place of η.

    Its z holds the predictors' own, then those of the presence part, then the family's parameters.

    Attributes:
        response: the rows' exposures and dispersion covariates.
        params: which of the model's hyperparameters are the family's.
        presence: for a hurdle, the predictors of its first part at the same rows.
        chance: the inverse link of that part.
    """

    measure: Measure
    predictors: Predictors
    response: Response
    params: slice
    alignment: Alignment
    presence: Predictors | None = None
    chance: Callable[[Floats], Floats] | None = None

    def __len__(self) -> int:
        return len(self.predictors)

    @property
    def _each(self) -> list[Predictors]:
        return [self.predictors, *([] if self.presence is None else [self.presence])]

    @property
    def width(self) -> int:
        return sum(own.width for own in self._each) + self.params.stop - self.params.start

    @property
    def nodes(self) -> Ints:
        return np.unique(np.concatenate([own.nodes for own in self._each]))

    def take(self, rows: Ints | slice) -> Self:
        return replace(
            self,
            predictors=self.predictors.take(rows),
            response=self.response.take(rows),
            presence=None if self.presence is None else self.presence.take(rows),
        )

    def trimmed(self) -> Self:
        presence = None if self.presence is None else self.presence.trimmed()
        return replace(self, predictors=self.predictors.trimmed(), presence=presence)

    def inputs(self, draws: Draws, rng: np.random.Generator | None = None) -> Floats:
        draws, rng = self.alignment(draws), np.random.default_rng(0) if rng is None else rng
        shared: Shared = {}
        pieces = [own.inputs(draws, rng, shared) for own in self._each]
        return np.concatenate([*pieces, draws.given[:, self.params].T])

    def given(self, z: Floats, rows: slice = slice(None)) -> Given:
        """What the measure is a function of."""
        *own, params = np.split(z, np.cumsum([each.width for each in self._each]))
        found = Given(
            self.response.take(rows), self.predictors.at(own[0], rows).T, list(params[:, :, None])
        )
        if self.presence is None or self.chance is None:
            return found
        return replace(found, chance=self.chance(self.presence.at(own[1], rows).T))

    def at(self, z: Floats, rows: slice = slice(None)) -> Floats:
        """The measure, with a row for each of these rows and a column for each of z's."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.measure.function(self.given(z, rows)).T

    def drawn(self, draws: Draws, rng: np.random.Generator | None = None) -> Floats:
        """The measure, with a row for each draw."""
        return self.at(self.inputs(draws, rng)).T
