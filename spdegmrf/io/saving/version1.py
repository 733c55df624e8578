"""Format version 1: its records as a version 2 document, and its own check values.

A version 1 file is a flat list of records, ``{"class": name, "fields": {...}}`` or
``{"kind": name, "parts": [...]}``, in which ``{"at": n}`` is an earlier record and ``{"array": n}``
an array. It holds no summaries. The names here are that format's, and never change.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.contract import Posterior
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.io.saving.archive import DamagedError, Node
from spdegmrf.io.saving.checks import TOLERANCE, ChangedError, require_close
from spdegmrf.io.saving.outside import OUTSIDE
from spdegmrf.io.saving.posterior import mixture
from spdegmrf.io.saving.sections import Section
from spdegmrf.model.assembly import Assembly
from spdegmrf.model.latent import Projection
from spdegmrf.model.term import indicator

#: JSON as version 1 wrote it. Whatever a wrong shape raises here is reported as damage.
Raw: TypeAlias = Any

_FAMILIES = {
    *("BetaBinomial", "Binomial", "Cox", "Gamma", "Gaussian", "Laplace", "NegativeBinomial"),
    *("Poisson", "PoissonProcess", "StudentT", "Weibull", "ZeroInflatedPoisson"),
}
_PRIORS = {
    *("Beta", "Gamma", "GammaPrecision", "LogNormal", "Normal"),
    *("PCMixing", "PCRange", "PCSigma", "PCVariance", "Uniform"),
}
_PROBES = 24
#: Version 1 multiplied propagation's sds by a factor whose logarithm was at most this.
_WIDENING = 0.25
#: What another order of arithmetic may do to the sds of an ill-conditioned model, as a share.
_OTHER_SOLVER = 0.01
#: The sd of a node that a constraint pins is rounding error, below this share of the largest sd.
_PINNED = 1e-4
#: In posterior sds: how far a converged mean lay from the one that its sites give.
_LAST_STEP = 0.1


def migrate(content: Raw) -> dict[str, Node]:
    """The same fit as a version 2 document, which has no summaries."""
    records = _Records(content["records"])
    saved = records.entries({"at": len(content["records"]) - 1})
    fit = records.fields(saved["fit"])
    assembly, context = records.fields(fit["_assembly"]), records.fields(fit["_context"])
    return {
        "model": {
            "likelihoods": [_likelihood(records, p) for p in records.items(assembly["parts"])],
            **records.pick(assembly, "terms scales"),
            **records.pick(context, "regions id boundary"),
        },
        "results": {
            **records.pick(fit, "method seed=_seed cost=_counts"),
            **records.pick(fit["_remarks"], "notes warnings"),
            "posterior": _posterior(records, records.fields(fit["_posterior"])),
        },
        "checks": records.node(saved["checks"]),
        "shared": records.shared,
    }


def _likelihood(records: "_Records", reference: Raw) -> Node:
    part = records.fields(reference)
    layout = records.fields(part["layout"])
    return {
        **records.pick(part, "name"),
        **records.pick(layout, "formula family data=shown points=table cell relative"),
        **records.pick(layout, "family_terms=own_terms rasters=covariates window=boundary"),
        "observations": {
            **records.pick(layout, "row=units"),
            **records.pick(layout["response"], "label=ids y exposure trials event"),
        },
        "coefficients": records.pick(
            part["coefficients"], "names centres scales prior_means=means prior_sds=sds as_written"
        ),
        "terms": [records.pick(u, "name=term scale power") for u in records.items(part["uses"])],
        "aggregation": layout["pooling"] and records.pick(layout["pooling"], "starts log_weights"),
    }


def _posterior(records: "_Records", posterior: Raw) -> Node:
    if "hyper_chains" in posterior:
        convergence = records.fields(posterior["convergence"])
        chains = records.pick(
            posterior,
            "hyperparameters=hyper_chains latent=x thinning=stride log_likelihood "
            "log_marginal_likelihood=nested_log_marginal_likelihood",
        )
        return {
            "chains": chains | {"convergence": records.pick(convergence, " ".join(convergence))}
        }
    integration = records.fields(posterior["integration"])
    names = "theta log_density=value gradient mean linearised_at=anchor iterations residual"
    points: list[Node] = [
        records.pick(point, names)
        | {"sites": records.pick(point["sites"], "centre gradient weight skewness")}
        for point in map(records.fields, records.items(integration["points"]))
    ]
    return {
        "nested": {
            **records.pick(posterior, "approximation"),
            **records.pick(integration, "design weights modes"),
            **records.pick(integration, "evaluations=evaluated failed_mass=failed error=change"),
            **records.pick(integration["cloud"], "log_marginal_likelihood=log_normaliser"),
            "sample": records.pick(integration["cloud"], "theta weights"),
            "points": points,
        }
    }


class _Records:
    """Follows references. Each record that stands for a value becomes a shared node."""

    def __init__(self, records: Raw) -> None:
        self._records, self._listed = records, set[int]()
        self._converted: dict[int, Node] = {}
        self.shared: list[Node] = []

    def fields(self, reference: Raw) -> Raw:
        return self._records[reference["at"]]["fields"]

    def items(self, reference: Raw) -> Raw:
        """The members of a tuple of records, none of which version 1 ever listed twice."""
        found = self._records[reference["at"]]["parts"]
        for member in found:
            if member["at"] in self._listed:
                raise DamagedError("its parts repeat each other more often than any fit's do")
            self._listed.add(member["at"])
        return found

    def entries(self, reference: Raw) -> Raw:
        parts = self._records[reference["at"]]["parts"]
        return dict(zip(parts[::2], parts[1::2], strict=True))

    def pick(self, record: Raw, names: str) -> dict[str, Node]:
        """Some fields of a record or of a reference to one, each as ``name`` or ``new=old``."""
        fields = self.fields(record) if "at" in record else record
        words = (word.split("=") for word in names.split())
        return {word[0]: self.node(fields[word[-1]]) for word in words}

    def node(self, slot: Raw) -> Node:
        if isinstance(slot, list):
            raise DamagedError("a value is a bare list")
        if not isinstance(slot, dict):
            return slot
        if "at" not in slot:
            return {"@array": slot["array"]}
        if (number := slot["at"]) not in self._converted:
            self.shared.append(self._record(self._records[number]))
            self._converted[number] = {"@shared": len(self.shared) - 1}
        return self._converted[number]

    def _record(self, record: Raw) -> Node:
        if "kind" in record:
            parts = [self.node(part) for part in record["parts"]]
            return parts if record["kind"] == "tuple" else {"@kind": record["kind"], "parts": parts}
        name, fields = record["class"], {k: self.node(v) for k, v in record["fields"].items()}
        if "_occupied" in fields:  # A Matérn term, or a subclass of one.
            fields.pop("_copies", None)
        if name.startswith("user:"):
            return {"@type": OUTSIDE + name.removeprefix("user:"), **fields}
        fields = {{"_link_name": "link"}.get(k, k.removeprefix("_")): v for k, v in fields.items()}
        if name in _PRIORS and (name != "Gamma" or "rate" in fields):
            name = f"priors.{name}"
        elif name in _FAMILIES:
            name = f"families.{name}"
        return {"@type": {"Hyper": "Hyperparameter"}.get(name, name), **fields}


# Check values


def verify(checks: Section, assembly: Assembly, posterior: Posterior, outside: bool) -> None:
    """Raise `ChangedError` unless the model gives version 1's check values.

    Those were marginals. They are worked out here from the stored Gaussians alone, so that a later
    approximation has no part in them. `outside` says whether a user's own class is in the model.
    """
    with np.errstate(all="ignore"):
        for name, now, spread in _checks(checks, assembly, posterior):
            then, scale = _stored(checks, name)
            then = then[0] if then.ndim > now.ndim else then
            require_close(name, now, then, TOLERANCE * scale + spread)
    if outside and isinstance(posterior, NestedPosterior):
        _verify_sites(posterior)


def _stored(checks: Section, name: str) -> tuple[Floats, Floats]:
    if not checks.has(name):
        raise ChangedError(name)
    values, scale = checks.of(name, tuple)
    return np.asarray(values, dtype=float), np.asarray(scale, dtype=float)


def _checks(
    checks: Section, assembly: Assembly, posterior: Posterior
) -> Iterator[tuple[str, Floats, Floats | float]]:
    """Each check's name, its value today, and how much further than usual it may move."""
    model, (values, latent, weights) = posterior.model, mixture(posterior)

    def means(projection: Projection) -> Floats:
        pairs = zip(values, latent, strict=True)
        return np.array([projection.at(row) @ x for row, x in pairs]) + projection.offset

    nested = posterior if isinstance(posterior, NestedPosterior) else None
    if nested is not None:
        sample = nested.integration.sample
        yield "hyperparameters", sample.weights @ model.values(sample.theta), 0.0
    for name, component in model.components.items():
        nodes = component.nodes.start + _spaced(component.field.size)
        each = np.array([x[nodes] for x in latent])
        if nested is None:
            yield f"the term {name}", weights @ each, 0.0
            continue
        units = indicator(nodes, model.size)
        at = nested.system.rows_of(units), units.data
        own = np.array([point.covariance.variances(*at) for point in nested.integration.points])
        sd = np.sqrt(weights @ (np.maximum(own, 0) + (each - weights @ each) ** 2))
        share = np.expm1(_WIDENING) if nested.approximation == "propagation" else _OTHER_SOLVER
        spread = np.outer([0, 1], share * sd + _PINNED * sd.max())
        yield f"the term {name}", np.array([weights @ each, sd]), spread
    typical = _stored(checks, "hyperparameters")[0]
    for part, block in zip(assembly.parts, model.blocks, strict=True):
        shown, rows = assembly.output_projection(part), _spaced(len(block.response))
        eta = weights @ means(shown.take(_spaced(len(shown))))
        yield f"the {part.prefix}predictor", eta, 0.0
        level, params = np.full(len(rows), np.median(eta)), typical[block.params]
        fitness = block.family.log_likelihood(block.response.take(rows), level, params)
        response = block.family.inverse_link(eta)
        for name, found in {"likelihood": fitness, "response scale": response}.items():
            yield f"the {part.prefix}{name}", np.clip(np.nan_to_num(found), -1e300, 1e300), 0.0


def _verify_sites(posterior: NestedPosterior) -> None:
    """Widened sds are a loose check of a precision. The mean that the sites give is another."""
    system, point = posterior.system, posterior.integration.points[0]
    if posterior.approximation != "propagation" or point.residual > 1:
        return
    sites = point.sites
    pull = sites.gradient + sites.weight * (sites.centre - system.likelihood.offset)
    with posterior.factorised(point) as (gaussian, _, data):
        mean = gaussian.solve(system.rows.transposed_times(data, pull))
    sd = np.sqrt(np.maximum(point.covariance.diagonal(), 0))
    require_close("the terms' precisions", mean, point.mean, _LAST_STEP * sd + 1e-9)


def _spaced(count: int) -> Ints:
    return np.unique(np.arange(_PROBES) * (count - 1) // (_PROBES - 1))
