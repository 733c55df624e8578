"""Warnings that only a finished fit can give."""

from itertools import compress
from typing import Any

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.errors import listed, note, option, silently, warn
from spdegmrf.geostat.assessment.diagnostics import problems
from spdegmrf.geostat.meshes.second_scale import review_scales
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries.estimates import hyper_columns
from spdegmrf.inference.contract import Posterior
from spdegmrf.inference.marginals.tails import long_tailed
from spdegmrf.inference.predictors import weighted_sums
from spdegmrf.model import inspection
from spdegmrf.model.family import Judging
from spdegmrf.model.latent import Aggregation, Projection

#: The variance of ζ within polygons above which its posterior is far from Gaussian.
_MOST_HIDDEN = 0.35


def _note_tails(names: list[str], table: dict[str, Floats]) -> None:
    infinite = np.isinf(table["sd"])
    if unbounded := list(compress(names, infinite)):
        note(
            f"The data do not bound {listed(unbounded)} from above. A mean or sd shown "
            "as inf does not exist: read the quantiles."
        )
    long = ~infinite & long_tailed(table["sd"], table["q0.975"] - table["q0.025"])
    if skewed := list(compress(names, long)):
        note(f"Long tail in {listed(skewed)}: read the quantiles, not the mean and sd.")


def review(state: FitState) -> None:
    """Let the priors, the coefficients and each term say what the estimates show to be amiss."""
    assembly, model = state.assembly, state.posterior.model
    for problem in problems(state.posterior):
        warn(problem)
    for hyper in model.free_hypers:
        if not hyper.proper:
            warn(
                f"{hyper.name} has an improper prior, so its posterior may be improper too, "
                "however sound the summary looks. Prefer a proper prior such as PCSigma."
            )
    for part in assembly.parts:
        if count := len(part.coefficients.names):
            nodes = Projection(assembly.on_coefficients(part, np.eye(count)), np.zeros(count))
            spread = part.layout.family.location_scale(part.layout.response)[1]
            part.coefficients.review(state.posterior.marginals(nodes).sd, spread, part.prefix)
    names, table = hyper_columns(state)
    _note_tails(names, table)
    medians: dict[str, Any] = {h.name: h.prior for h in model.hypers}
    medians.update(zip(names, table["q0.5"], strict=True))
    for name, term in assembly.terms.items():
        own = {h.name: medians[f"{name}.{h.name}"] for h in model.components[name].field.hypers}
        if np.isfinite(list(own.values())).all():
            with silently() as said:
                inspection.review(term, own)
            for remark in said.notes:
                note(f"Term {name!r}: {remark}")
            for warning in said.warnings:
                warn(f"Term {name!r}: {warning}")
    review_scales(state)
    for part, block in zip(assembly.parts, assembly.blocks, strict=True):
        if isinstance(family := part.layout.family, Judging) and block.aggregation is None:
            params = np.array([medians[hyper.name] for hyper in model.hypers[block.params]])
            family.review(block.response, state.posterior.marginals(block.projection).mean, params)
        if part.layout.cell is not None:
            from spdegmrf.model.blocks.quadrature_check import review_rule

            review_rule(assembly, part, medians)
        if part.layout.aggregation is not None:
            _review_aggregated(
                state.posterior, assembly.output_projection(part), part.layout.aggregation
            )


def _review_aggregated(posterior: Posterior, inner: Projection, aggregation: Aggregation) -> None:
    """Warn when so much varies within polygons that a few hot spots could carry each sum."""
    if posterior.chains is not None or aggregation.link == "identity":
        return
    each = posterior.marginals(inner)
    shares = aggregation.aggregate(each.mean)[1]
    whole = posterior.marginals(weighted_sums(inner, aggregation, shares))
    total = aggregation.total(shares)
    hidden = float(
        np.median(aggregation.total(shares * each.sd**2) / total - (whole.sd / total) ** 2)
    )
    if hidden > _MOST_HIDDEN:
        warn(
            f"Within a typical polygon the log risk is uncertain by {np.sqrt(hidden):.2f} about "
            "the polygon's own level, which is too much for the Gaussian approximation. The "
            "polygons' risks hold, but the surface inside them and the field's parameters may be "
            "off. Use smaller polygons or add point data, or check with "
            f"{option('method', 'mcmc')}."
        )
