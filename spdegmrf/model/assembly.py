"""A whole model, as a latent Gaussian model and as the predictors of any table."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError, MissingColumnError, listed, option, unknown
from spdegmrf.model.families.conditioned import Conditioned
from spdegmrf.model.formula.appending import appended
from spdegmrf.model.formula.design import INTERCEPT
from spdegmrf.model.hyper import Hyper
from spdegmrf.model.inspection import derived, unseen_prior
from spdegmrf.model.latent import (
    Aggregation,
    Block,
    Component,
    LatentModel,
    Projection,
    Scaling,
    widened,
)
from spdegmrf.model.layout import with_covariates
from spdegmrf.model.measurements import Measuring
from spdegmrf.model.part import FIXED as FIXED
from spdegmrf.model.part import Part as Part
from spdegmrf.model.recording.recorded import as_recorded
from spdegmrf.model.response import Response
from spdegmrf.model.term import Deriving, Term
from spdegmrf.model.traits import Traits
from spdegmrf.model.unseen import Unseen, UnseenPrior


@dataclass(frozen=True, eq=False)
class Assembly:
    """A whole model: its likelihoods, its prepared terms, and the scales of shared ones."""

    parts: tuple[Part, ...]
    terms: dict[str, Term]
    scales: tuple[Hyper, ...] = ()

    def part(self, name: str | None) -> Part:
        """The named likelihood, or the only one."""
        names = [part.name for part in self.parts]
        if name is None and len(names) > 1:
            raise InputError(
                f"Say which of the model's likelihoods: {option('likelihood')} {listed(names)}."
            )
        if name and names == [""]:
            raise InputError(
                f"This is not a joint model, so it has no likelihood {name!r}. "
                f"Leave out {option('likelihood')}."
            )
        if name is not None and name not in names:
            raise unknown("likelihood", name, filter(None, names))
        return self.parts[0 if name is None else names.index(name)]

    @cached_property
    def wholes(self) -> tuple[Part, ...]:
        """The likelihoods as they were given, with each hurdle as one."""
        firsts, found = {part.layout.behind for part in self.parts}, []
        for part in (part for part in self.parts if part.name not in firsts):
            if part.layout.behind is not None:
                first, name = self.part(part.layout.behind), part.name.rpartition(".")[0]
                uses = tuple(dict.fromkeys(first.uses + part.uses))
                part = replace(part, name=name, uses=uses, halves=(first, part))
            found.append(part)
        return tuple(found)

    def whole(self, name: str | None) -> Part:
        """As `part`, but a hurdle may be meant as a whole."""
        wholes = self.wholes
        for part in wholes:
            if (name is None and len(wholes) == 1) or (part.name and part.name == name):
                return part
        return self.part(name)

    @cached_property
    def traits(self) -> dict[str, Traits]:
        """Each term's description, by its name."""
        users = {use.term: part for part in self.parts for use in part.uses}
        return {name: users[name].traits(term) for name, term in self.terms.items()}

    def traits_among(self, names: Iterable[str]) -> list[Traits]:
        """The descriptions of those pieces of a predictor that are terms."""
        return [self.traits[name] for name in names if name in self.terms]

    def reported(self, values: Floats) -> dict[str, Floats]:
        """The free hyperparameters and those derived from them, from rows of all the values."""
        model = self.latent
        columns = {model.hypers[k].name: values[:, k] for k in model.free}
        for name, term in self.terms.items():
            part = model.components[name]
            names = [hyper.name for hyper in part.field.hypers]
            own = derived(term, dict(zip(names, values[:, part.params].T, strict=True)))
            columns |= {f"{name}.{key}": column for key, column in own.items()}
        for likelihood, block in zip(self.parts, self.blocks, strict=True):
            if isinstance(family := likelihood.layout.family, Deriving):
                names = [hyper.name for hyper in family.hypers()]
                own = family.derived(dict(zip(names, values[:, block.params].T, strict=True)))
                columns |= {f"{likelihood.prefix}family.{k}": column for k, column in own.items()}
        return columns

    @cached_property
    def _structure(self) -> tuple[dict[str, Component], list[Hyper], int]:
        fields = {}
        for name, term in self.terms.items():
            with blaming(name):
                fields[name] = term.field()
        for part in self.parts:
            if part.coefficients.owned.any():
                fields[part.prefix + FIXED] = part.coefficients.field()
        components, size = {}, 0
        hypers: list[Hyper] = []
        for name, field in fields.items():
            params = slice(len(hypers), len(hypers) + len(field.hypers))
            components[name] = Component(field, slice(size, size + field.size), params)
            hypers += [replace(hyper, name=f"{name}.{hyper.name}") for hyper in field.hypers]
            size += field.size
        if not size:
            raise InputError("The model has no coefficients and no terms, so nothing to estimate.")
        for name, measuring in self._measuring.items():
            hypers.append(replace(measuring.multiplier(), name=self._multiplier(name)))
        return components, [*hypers, *self.scales], size

    @cached_property
    def _measuring(self) -> dict[str, Measuring]:
        return {name: term for name, term in self.terms.items() if isinstance(term, Measuring)}

    def _multiplier(self, name: str) -> str:
        return f"{name}.{self._measuring[name].multiplier().name}"

    def multipliers(self, part: Part) -> dict[str, str]:
        """For each of a likelihood's measured covariates, the name of its coefficient."""
        measured = (use.term for use in part.uses if use.term in self._measuring and not use.scale)
        return {name: self._multiplier(name) for name in measured}

    def coefficient_nodes(self, part: Part) -> Ints:
        """The latent node of each of a likelihood's coefficients."""
        own, nodes = part.coefficients, np.empty(len(part.coefficients.names), dtype=np.int64)
        if own.owned.any():
            first = self._structure[0][part.prefix + FIXED].nodes.start
            nodes[own.owned] = first + np.arange(own.owned.sum())
        for name, owner in own.borrowed.items():
            lender = self.part(owner).coefficients
            place = lender.owned[: lender.names.index(name)].sum()
            nodes[own.names.index(name)] = (
                self._structure[0][f"{owner}.{FIXED}"].nodes.start + place
            )
        return nodes

    def on_coefficients(self, part: Part, dense: Floats) -> sp.csr_array:
        """A matrix on a likelihood's standardised coefficients, as one on every node."""
        own, nodes = _sparse(dense), self.coefficient_nodes(part)
        shape = len(dense), self._structure[2]
        matrix = sp.csr_array((own.data, nodes[own.indices], own.indptr), shape=shape)
        return matrix.sorted_indices() if part.coefficients.borrowed else matrix

    @property
    def blocks(self) -> Sequence[Block]:
        """Each likelihood's block. In `latent`, those of the terms' own measurements follow."""
        return self.latent.blocks[: len(self.parts)]

    @cached_property
    def latent(self) -> LatentModel:
        components, hypers, size = self._structure
        blocks, hypers, start = [], list(hypers), np.zeros(size)
        for part in self.parts:
            layout, own = part.layout, part.layout.family.hypers()
            projection, aggregation = self._observed(part)
            params = slice(len(hypers), len(hypers) + len(own))
            hypers += [replace(hyper, name=f"{part.prefix}family.{hyper.name}") for hyper in own]
            family = as_recorded(layout.family, layout.response)
            blocks.append(Block(family, layout.response, projection, params, aggregation))
            if INTERCEPT in part.coefficients.names:
                node = self.coefficient_nodes(part)[part.coefficients.names.index(INTERCEPT)]
                start[node] = layout.level(projection.offset, aggregation)
        for name, term in self._measuring.items():
            known = term.measurements()
            family = Conditioned(share=known.log_evidence / len(known.values))
            response = Response.of(known.values, se=known.se)
            blocks.append(Block(family, response, self.on_term(name, known.matrix), slice(0, 0)))
        dense = sum(int(part.coefficients.owned.sum()) for part in self.parts)
        return LatentModel(components, blocks, tuple(hypers), dense, start)

    def unobserved(self) -> tuple[sp.csr_array, ...]:
        """The output rows of each block whose likelihood does not use just those rows."""
        pairs = zip(map(self.output_projection, self.parts), self.blocks, strict=True)
        return tuple(output.matrix for output, block in pairs if output is not block.projection)

    def _observed(self, part: Part) -> tuple[Projection, Aggregation | None]:
        """The predictors that the likelihood needs, and how they are aggregated."""
        layout, rows, aggregation = part.layout, part.layout.units, None
        if layout.aggregation is not None:
            rows, aggregation = layout.aggregation.take(rows)
        elif layout.table is not None and not layout.split:
            return self.project(part, layout.table, [FIXED, *(u.term for u in part.uses)]), None
        output = self.output_projection(part)
        if aggregation is not None and aggregation.link == "identity":
            return aggregation.averaged(output.take(rows)), None
        if layout.table is None or not layout.split:
            return (output if len(rows) == len(output) else output.take(rows)), aggregation
        projection = output.take(rows if layout.pieces is None else rows[layout.pieces.owner])
        for name in (part.prefix + name for name in layout.own_terms):
            own = self.on_term(name, self.terms[name].project(layout.table))
            projection = replace(projection, matrix=projection.matrix + own.matrix)
        return projection, layout.pieces

    @cached_property
    def _output_projections(self) -> dict[str, Projection]:
        return {}

    def output_projection(self, part: Part) -> Projection:
        """The predictors of the rows that the user sees, or of an aggregated block's table."""
        if part.name not in self._output_projections:
            layout = part.layout
            rows = layout.output_rows if layout.aggregation is None else layout.rows
            self._output_projections[part.name] = self.project(part, rows)
        return self._output_projections[part.name]

    def project(
        self, part: Part, data: pd.DataFrame, only: Collection[str] | None = None
    ) -> Projection:
        """The predictors of these rows. `only` picks among the terms, "fixed" and coefficients."""
        assert not part.halves, "a hurdle has a predictor for each of its halves"
        components, hypers, size = self._structure
        only = part.visible if only is None else only
        choices = [FIXED, *(use.term for use in part.uses), *part.coefficients.names]
        for name in set(only).difference(choices):
            raise unknown("term or coefficient", name, choices)
        lacking = {k: f for k, f in part.layout.covariates.items() if k not in data.columns}
        data = with_covariates(data, lacking)

        pieces, scalings, unseen = [], [], []
        for use in (use for use in part.uses if use.term in only):
            nodes, field = components[use.term].nodes, components[use.term].field
            term = self.terms[use.term]
            with blaming(use.term):
                rows = part.derive(data, [use.term])
                try:
                    A = sp.csr_array(term.project(rows))
                except MissingColumnError:
                    part.formula.require_sources(data, use.term.removeprefix(part.prefix))
                    raise
                if A.shape[1] > field.size:
                    prior = unseen_prior(term, field, rows, A.shape[1] - field.size)
                    unseen.append(self.unseen(use.term, A[:, field.size :], prior).trimmed())
                    A = A[:, : field.size]
            pieces.append(widened(A, nodes.start, size))
            if use.term in self._measuring:
                place = [h.name for h in hypers].index(self._multiplier(use.term))
                scalings.append(Scaling(nodes, place, 1.0))
            if use.scale is not None:
                scalings.append(
                    Scaling(nodes, [h.name for h in hypers].index(use.scale), use.power)
                )
        offset = part.offset(data) if FIXED in only else np.zeros(len(data))
        coefficients = part.coefficients
        chosen = np.array([FIXED in only or name in only for name in coefficients.names])
        matrix = sum(pieces[1:], pieces[0]) if pieces else sp.csr_array((len(data), size))
        matrix.sum_duplicates()
        if chosen.any():
            X, centres, scales = part.design(data), coefficients.centres, coefficients.scales
            if not chosen.all():
                X = (X * chosen) @ coefficients.transform
                centres, scales = np.zeros(len(chosen)), np.ones(len(chosen))
            for k in np.flatnonzero(coefficients.prior_mean):
                offset += (X[:, k] - centres[k]) * (coefficients.prior_mean[k] / scales[k])
            matrix = appended(matrix, X, centres, scales, self.coefficient_nodes(part))
        return Projection(matrix, offset, tuple(scalings), tuple(unseen))

    def on_term(self, name: str, matrix: sp.sparray, offset: Floats | None = None) -> Projection:
        """Linear combinations of one term's nodes."""
        components, _, size = self._structure
        matrix = widened(sp.csr_array(matrix).sorted_indices(), components[name].nodes.start, size)
        return Projection(matrix, np.zeros(matrix.shape[0]) if offset is None else offset)

    def unseen(self, name: str, loadings: sp.csr_array, prior: UnseenPrior) -> Unseen:
        """Linear combinations of one term's unseen values."""
        component = self._structure[0][name]
        return Unseen(name, loadings, prior, component.nodes, component.params)

    def effects(self, name: str) -> tuple[Projection, pd.DataFrame]:
        """The values that a term reports, and their labels."""
        effects = self.terms[name].effects()
        unseen = () if effects.unseen is None else (self.unseen(name, *effects.unseen),)
        return replace(self.on_term(name, effects.matrix), unseen=unseen), effects.labels

    def coefficients(self, part: Part) -> Projection:
        """A likelihood's coefficients, as the user wrote them."""
        T = part.coefficients.transform
        return Projection(self.on_coefficients(part, T), T @ part.coefficients.prior_mean)


def _sparse(dense: Floats) -> sp.csr_array:
    present = dense != 0
    indptr = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
    return sp.csr_array((dense[present], np.nonzero(present)[1], indptr), shape=dense.shape)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put the term's name before any refusal."""
    try:
        yield
    except InputError as error:
        error.args = (f"Term {name!r}: {error}",)
        raise
