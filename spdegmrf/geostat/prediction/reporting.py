"""What a likelihood and a scale ask for: η, its inverse link, or a family's `Measure`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from spdegmrf import linalg
from spdegmrf._types import Bools, Floats
from spdegmrf.errors import InputError, figure, note, unknown
from spdegmrf.geostat.arguments import NewData, Terms
from spdegmrf.geostat.prediction.measured import Measured
from spdegmrf.geostat.prediction.rows.sizes import fitted_sizes
from spdegmrf.geostat.prediction.rows.targets import Targets, spellings, targets
from spdegmrf.geostat.prediction.streams import LATENT_ENTRIES, batches
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries import scales
from spdegmrf.inference.aligned import Alignment
from spdegmrf.inference.contract import Posterior
from spdegmrf.inference.marginals.empirical import Sampled
from spdegmrf.inference.predictors import Draws, Predictors
from spdegmrf.model.assembly import Part
from spdegmrf.model.columns import has_column
from spdegmrf.model.families.dispersed import Dispersed
from spdegmrf.model.families.hurdle import overall
from spdegmrf.model.family import Response
from spdegmrf.model.layout import with_covariates
from spdegmrf.model.measure import LINK_SCALES, Measure, measure_of

#: A measure is summarised from this many draws, or from fewer in a model too large to hold them.
#: The most leave an error of 0.016 sd in a mean and of 0.04 sd in a 2.5% quantile.
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 4000
#: Draws of the whole field are kept for the next call only if they have no more values than this.
_KEPT_ENTRIES = 4 * LATENT_ENTRIES
_CHUNK_ROWS, _CACHED_ENTRIES = 2000, 400_000
#: The draws of the fit that was last asked, while it lives, with their seed. A report asks often.
_LAST_DRAWS: WeakKeyDictionary[Posterior, tuple[int | None, list[Draws]]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Reporting:
    """One quantity of a fit.

    Attributes:
        part: the likelihood, or a whole hurdle.
        on_link: whether the quantity is η itself.
        measure: what it is, if it is neither η nor its inverse link.
    """

    state: FitState
    part: Part
    on_link: bool
    measure: Measure | None

    @classmethod
    def of(cls, state: FitState, likelihood: str | None = None, scale: str = "response") -> Self:
        part = state.assembly.whole(likelihood)
        scale = state.scale if isinstance(scale, str) and scale == "response" else scale
        measure = (overall if part.halves else measure_of)(part.layout.family, scale)
        return cls(state, part, scale in LINK_SCALES, measure)

    @property
    def is_plain(self) -> bool:
        """Whether it is the inverse link."""
        return self.measure is None and not self.on_link

    @property
    def name(self) -> str | None:
        """What it is called, unless it is the inverse link."""
        if self.measure is not None:
            return self.measure.quantity
        return "linear predictor" if self.on_link else None

    @property
    def transform(self) -> scales.Transform:
        """What takes the values of `Targets.drawn` to the quantity."""
        return scales.transform_to("response", self.part.layout.family) if self.is_plain else None

    def cut(self, threshold: float) -> float:
        """A threshold for the values of `Targets.drawn`. One that is never reached is refused."""
        if self.measure is not None:
            return scales.within(threshold, self.measure.quantity, *self.measure.bounds)
        scale = "link" if self.on_link else "response"
        return scales.to_link(threshold, scale, self.part.layout.family)

    def targets(self, newdata: NewData, terms: Terms = None, gaps: bool = False) -> Targets:
        """As `targets`. A row is known only if it is known to each part of a hurdle."""
        state, parts = self.state, self.part.halves or (self.part,)
        chosen = _terms_of_each(parts, terms)
        each = [targets(state, newdata, own, part.name or None, gaps) for part, own in chosen]
        return self.joined(each, newdata is None)

    def joined(self, each: Sequence[Targets], fitted: bool = False) -> Targets:
        """From the same rows' targets in each part. They may be the `fitted` rows."""
        state, parts = self.state, self.part.halves or (self.part,)
        if self.measure is None:
            return each[0]
        masks = [asked.known for asked in each if asked.known is not None]
        known = np.logical_and.reduce(masks) if masks else None
        *first, own = (_narrowed(asked, known) for asked in each)
        asked = Targets(self.part, each[-1].rows, own, known)
        response = self._sizes(asked, fitted)
        params = state.posterior.model.blocks[state.assembly.parts.index(parts[-1])].params
        measured = Measured(self.measure, own, response, params, Alignment.of(state.posterior))
        if first:
            chance = parts[0].layout.family.inverse_link
            measured = replace(measured, presence=first[0], chance=chance)
        return replace(asked, measured=measured)

    def _sizes(self, asked: Targets, fitted: bool) -> Response:
        """What the measure reads of the known rows."""
        layout = self.part.layout
        rows = asked.rows if asked.known is None else asked.rows[asked.known]
        response = Response.of(np.ones(len(rows)), dispersion=dispersion_covariates(asked))
        if self.measure is None or not self.measure.reads_exposure:
            return response
        name, seen = layout.size_columns.get("exposure"), layout.response.exposure
        if has_column(rows, name) or not np.ptp(seen) or (fitted and len(seen) == len(rows)):
            exposure = fitted_sizes(layout, "exposure", None if fitted else rows, "exposure")
        else:
            exposure = np.full(len(rows), np.median(seen))
            note(
                "A mean without its zeros depends on the exposure, which these rows lack. It is "
                f"held at its median, {figure(exposure[0])}."
            )
        return replace(response, exposure=exposure)


def dispersion_covariates(asked: Targets) -> Floats | None:
    """`Response.dispersion` at the known rows, if the family has any."""
    layout = asked.part.layout
    if not isinstance(layout.family, Dispersed):
        return None
    rows = asked.rows if asked.known is None else asked.rows[asked.known]
    rasters = {k: f for k, f in layout.covariates.items() if k not in rows.columns}
    return layout.family.covariates(layout.output_rows, with_covariates(rows, rasters))


def _terms_of_each(parts: tuple[Part, ...], terms: Terms) -> Iterable[tuple[Part, Terms]]:
    """A name without the prefix of either part stands for both."""
    if terms is None or len(parts) == 1:
        return [(part, terms) for part in parts]
    names = list(terms) if pd.api.types.is_list_like(terms) else [terms]
    known = [spellings(part) for part in parts]
    for name in names:
        if not any(isinstance(name, str) and name in own for own in known):
            raise unknown("term or coefficient", name, {k: None for own in known for k in own})
    chosen = [[str(name) for name in names if name in own] for own in known]
    if not all(chosen):
        raise InputError(
            "The overall mean needs something of each part of the hurdle in terms=. For one part "
            "alone, name it with likelihood=."
        )
    return zip(parts, chosen, strict=True)


def _narrowed(asked: Targets, known: Bools | None) -> Predictors:
    if known is None:
        return asked.predictors
    return asked.predictors.take(
        np.flatnonzero(known if asked.known is None else known[asked.known])
    )


def sampled(state: FitState, measured: Measured) -> Iterator[Sampled]:
    """The marginals of a measure, some rows at a time. A fit always gives the same ones."""
    posterior, rng = state.posterior, np.random.default_rng([1, state.seed or 0])
    count = int(np.clip(2 * LATENT_ENTRIES // posterior.model.size, _FEWEST_DRAWS, _MOST_DRAWS))
    # Rows share their draws of new levels, so that a map is smooth, unless those are too many.
    together = len(measured) if measured.width * count <= 3 * LATENT_ENTRIES else _CHUNK_ROWS
    with linalg.blas_threads(1), state.workers.bar("Predicting", "rows", len(measured)) as advance:
        seed, kept = _LAST_DRAWS.get(posterior, (None, []))
        if count * posterior.model.size > _KEPT_ENTRIES:
            drawn = batches(
                posterior, count, np.random.default_rng(state.seed or 0), measured.nodes
            )
            kept = [measured.alignment(draws) for draws in drawn]
        elif not kept or seed != state.seed:
            drawn = batches(posterior, count, np.random.default_rng(state.seed or 0))
            kept = [measured.alignment(draws) for draws in drawn]
            _LAST_DRAWS.clear()
            _LAST_DRAWS[posterior] = state.seed, kept
        for first in range(0, len(measured), together):
            some = measured.take(slice(first, first + together)).trimmed()
            some = replace(some, alignment=Alignment())
            z = np.hstack([some.inputs(draws, rng) for draws in kept])
            for low in range(0, len(some), step := _CACHED_ENTRIES // count):
                values = some.at(z, slice(low, low + step))
                yield _Ordered(np.sort(values, axis=1).T)
                advance(len(values))


class _Ordered(Sampled):
    """Draws that rise down each column, so that their quantiles need no search."""

    def quantiles(self, probabilities: Sequence[float] | Floats) -> Floats:
        place = np.asarray(probabilities, dtype=float) * (len(self.values) - 1)
        below, share = place.astype(int), (place % 1)[:, None]
        above = np.minimum(below + 1, len(self.values) - 1)
        return (1 - share) * self.values[below] + share * self.values[above]
