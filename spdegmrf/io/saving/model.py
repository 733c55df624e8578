"""The section "model": the data, the formulas, the families, and the terms with their priors."""

from dataclasses import is_dataclass
from typing import cast

import numpy as np
import pandas as pd

from spdegmrf._types import Floats, Ints
from spdegmrf.geostat.state import FitState
from spdegmrf.io.rasters.raster import Raster
from spdegmrf.io.saving.formulas import read_learnt, write_learnt
from spdegmrf.io.saving.rasters import embedded_covariates
from spdegmrf.io.saving.sections import Entries, Section
from spdegmrf.model.assembly import Assembly, Part
from spdegmrf.model.averaging import CURVES
from spdegmrf.model.columns import columns_holding
from spdegmrf.model.family import Family, Response
from spdegmrf.model.formula.coefficients import Coefficients
from spdegmrf.model.formula.parsing import parse
from spdegmrf.model.hyper import Hyper
from spdegmrf.model.latent import Aggregation
from spdegmrf.model.layout import Layout
from spdegmrf.model.periods import Periods
from spdegmrf.model.recording.reading import BOUNDS
from spdegmrf.model.response import OPTIONAL
from spdegmrf.model.sharing import Use
from spdegmrf.model.term import Context, Term


def write_model(state: FitState) -> Entries:
    assembly, context = state.assembly, state.context
    return {
        "likelihoods": tuple(_write_likelihood(part, state) for part in assembly.parts),
        "terms": dict(assembly.terms),
        "scales": assembly.scales,
        "regions": context.regions,
        "id": context.id,
        "boundary": context.boundary,
    }


def read_model(model: Section) -> tuple[Assembly, Context]:
    """The model as plain data. None of its matrices is worked out yet."""
    terms, scales = _read_terms(model.section("terms")), model.of("scales", tuple)
    if not all(isinstance(scale, Hyper) for scale in scales):
        raise model.wrong("scales", "a list of hyperparameters")
    parts = tuple(_read_likelihood(each, terms) for each in model.sections("likelihoods"))
    names = [part.name for part in parts]
    if not names or len(set(names)) < len(names) or ("" in names and len(names) > 1):
        raise model.wrong("likelihoods", "a list of likelihoods with different names")
    if not all(part.layout.behind in (None, *names[:k]) for k, part in enumerate(parts)):
        raise model.wrong("likelihoods", "a list in which a hurdle's parts are in order")
    if {use.term for part in parts for use in part.uses} != set(terms):
        raise model.wrong("terms", "the set of terms that the likelihoods use")
    owned = {
        (p.name, k) for p in parts for k in p.coefficients.names if k not in p.coefficients.borrowed
    }
    if not owned >= {(v, k) for part in parts for k, v in part.coefficients.borrowed.items()}:
        raise model.wrong("likelihoods", "a list that holds each shared coefficient")
    regions, boundary = _place(model, "regions"), _place(model, "boundary")
    key = cast(str | None, model.value("id"))  # A column's name, which pandas lets be anything.
    context = Context((), regions=regions, id=key, boundary=boundary)
    return Assembly(parts, terms, scales), context


def _write_likelihood(part: Part, state: FitState) -> Entries:
    layout, coefficients = part.layout, part.coefficients
    response, sums, runs = layout.response, layout.aggregation, layout.pieces
    periods = layout.periods
    return {
        "name": part.name,
        "formula": layout.formula,
        "learnt": write_learnt(part.fitted_design[1]),
        "family": layout.family,
        "data": layout.output_rows,
        "observations": {
            "row": layout.units,
            "label": response.ids,
            "y": response.y,
            "exposure": response.exposure,
            "trials": response.trials,
            "event": response.event,
            **{name: values for name, values in response.columns.items() if name in OPTIONAL},
        },
        "coefficients": {
            "names": coefficients.names,
            "centres": coefficients.centres,
            "scales": coefficients.scales,
            "prior_means": coefficients.means,
            "prior_sds": coefficients.sds,
            "as_written": coefficients.as_written,
            "centred_curves": coefficients.centred,
            "shared_from": tuple(coefficients.borrowed.get(k, "") for k in coefficients.names),
        },
        "terms": tuple({"name": u.term, "scale": u.scale, "power": u.power} for u in part.uses),
        "family_terms": dict(layout.own_terms),
        "rasters": embedded_covariates(layout, state),
        "points": layout.table,
        "cell": layout.cell,
        "aggregation": sums
        and {"starts": sums.starts, "log_weights": sums.log_weights, "link": sums.link},
        "pieces": runs and {"starts": runs.starts, "log_weights": runs.log_weights},
        "window": layout.boundary,
        "relative": layout.relative,
        "size_columns": dict(layout.size_columns),
        "behind": layout.behind,
        "periods": periods and {"table": periods.table, "lengths": periods.lengths},
    }


def _read_likelihood(likelihood: Section, terms: dict[str, Term]) -> Part:
    data, points = likelihood.of("data", pd.DataFrame), likelihood.optional("points", pd.DataFrame)
    observations, rasters = likelihood.section("observations"), likelihood.section("rasters")
    rows = observations.integers("row", None, -1, len(data) - 1)
    columns = {k: observations.floats(k, len(rows)) for k in ("y", "exposure", "trials", "event")}
    for name in filter(observations.has, OPTIONAL):
        shape = (len(rows), None) if name == "dispersion" else (len(rows),)
        columns[name] = observations.floats(name, *shape, finite=name not in BOUNDS)
    if len(columns.keys() & BOUNDS) == 1:
        raise observations.wrong("lower", "one of a pair of bounds")
    periods = _read_periods(likelihood.section("periods")) if likelihood.has("periods") else None
    layout = Layout(
        formula=likelihood.of("formula", str),
        family=cast(Family, _instance(likelihood, "family")),
        response=Response(ids=observations.array("label", "biufcmMSUO", len(rows)), **columns),
        output_rows=data,
        units=rows,
        table=points,
        aggregation=_read_aggregation(likelihood, "aggregation", len(data)),
        pieces=_read_aggregation(likelihood, "pieces", len(rows)),
        own_terms=_read_terms(likelihood.section("family_terms")),
        covariates={
            **{name: rasters.of(name, Raster) for name in rasters.names()},
            **(periods.covariates() if periods else {}),
        },
        periods=periods,
        boundary=_place(likelihood, "window"),
        relative=likelihood.flag("relative"),
        cell=likelihood.number("cell") if likelihood.has("cell") else None,
        size_columns=_read_size_columns(likelihood, data, rows, columns),
        behind=likelihood.of("behind", str) if likelihood.has("behind") else None,
    )
    parse(layout.formula)
    uses = tuple(
        Use(use.choice("name", terms), use.optional("scale", str), use.number("power"))
        for use in likelihood.sections("terms")
    )
    coefficients = _read_coefficients(likelihood.section("coefficients"))
    learnt = None  # Version 1 did not store it.
    if likelihood.has("learnt"):
        learnt = read_learnt(likelihood.section("learnt"), coefficients.names)
    return Part(likelihood.of("name", str), layout, coefficients, uses, learnt)


def _read_periods(periods: Section) -> Periods:
    table = periods.of("table", pd.DataFrame)
    lengths = periods.floats("lengths", len(table))
    if table.empty or not (lengths > 0).all():
        raise periods.wrong("lengths", "a positive length for each of some periods")
    return Periods(table, lengths)


def _read_terms(terms: Section) -> dict[str, Term]:
    return {name: cast(Term, _instance(terms, name)) for name in terms.names()}


def _instance(section: Section, name: str) -> object:
    """One of the schema's types. Whether it keeps its contract shows when the model is built."""
    if not is_dataclass(found := section.value(name)):
        raise section.wrong(name, "a term or a family")
    return found


def _read_aggregation(likelihood: Section, name: str, count: int) -> Aggregation | None:
    """So many sums of runs of the points, of which none is empty."""
    if not likelihood.has(name):
        return None
    points, aggregation = len(likelihood.of("points", pd.DataFrame)), likelihood.section(name)
    starts = aggregation.integers("starts", count + 1, 0, points)
    if starts[0] != 0 or starts[-1] != points or not (np.diff(starts) > 0).all():
        raise aggregation.wrong("starts", "an increasing list from the first point to the last")
    link = aggregation.choice("link", CURVES) if aggregation.has("link") else "log"
    return Aggregation(starts, aggregation.floats("log_weights", points, finite=False), link)


def _read_coefficients(coefficients: Section) -> Coefficients:
    names = coefficients.texts("names")
    centres, scales, means, sds = (
        coefficients.floats(name, len(names))
        for name in ("centres", "scales", "prior_means", "prior_sds")
    )
    as_written = coefficients.array("as_written", "bf", len(names))
    centred = coefficients.spans("centred_curves", len(names))
    owners = coefficients.texts("shared_from") if coefficients.has("shared_from") else ()
    borrowed = {name: owner for name, owner in zip(names, owners, strict=False) if owner}
    return Coefficients(names, centres, scales, means, sds, as_written, centred, borrowed)


def _read_size_columns(
    likelihood: Section, data: pd.DataFrame, rows: Ints, observed: dict[str, Floats]
) -> dict[str, str]:
    """Version 1 did not record them. There, each is the one column that has those very values."""
    if likelihood.has("size_columns"):
        named = likelihood.section("size_columns")
        return {role: named.of(role, str) for role in named.names()}
    found, own = {}, rows >= 0
    for role in ("exposure", "trials"):
        holding = columns_holding(data.iloc[rows[own]], observed[role][own])
        if len(holding) == 1:
            found[role] = holding[0]
    return found


def _place(section: Section, name: str) -> object:
    """Regions or a boundary, in any form that `fit` takes but a file's name."""
    found = section.value(name)
    if isinstance(found, str | bytes):
        raise section.wrong(name, "a layer")
    return found
