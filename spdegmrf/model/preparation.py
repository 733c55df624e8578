"""From blocks of observations to an `Assembly`: every check made, every default filled in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from spdegmrf._types import Bools
from spdegmrf.errors import InputError, counted, note
from spdegmrf.model.assembly import Assembly, Part, blaming
from spdegmrf.model.blocks.observations import Observations
from spdegmrf.model.formula.coefficients import Coefficients, FixedPrior
from spdegmrf.model.formula.mistakes import check_factors, check_offsets
from spdegmrf.model.formula.parsing import parse
from spdegmrf.model.hyper import Hyper
from spdegmrf.model.inspection import is_meshed, traits_of
from spdegmrf.model.layout import Layout, ObservationBlock
from spdegmrf.model.meshing import MeshPlan
from spdegmrf.model.shared_coefficients import with_shared
from spdegmrf.model.sharing import Catalogue, Scaled, Use
from spdegmrf.model.term import Context, Term
from spdegmrf.model.traits import Surface


def _part(name: str, layout: Layout, prior: FixedPrior, uses: tuple[Use, ...]) -> Part:
    formula, rows = parse(layout.formula), layout.rows
    check_factors(formula, rows)
    X, state = design = formula.design(rows)
    observed = layout.fitted
    paired, response = (layout.units, layout.response) if layout.table is None else (observed, None)
    offsets = {f: values[paired] for f, values in formula.offset_values(rows, state).items()}
    check_offsets(offsets, layout.family, response)
    location = layout.level(formula.offset(rows, state)[observed], layout.aggregation)
    if not isinstance(observed, slice) and not np.array_equal(observed, np.arange(len(X))):
        X = X[observed]
    coefficients = Coefficients.choose(state, X, prior, location, layout.spread)
    part = Part(name, layout, coefficients, uses, state)
    vars(part)["fitted_design"] = design
    if formula.derived:
        rows = part.derive(rows, [use.term for use in uses])
        where = "output_rows" if layout.rows is layout.output_rows else "table"
        part = replace(part, layout=replace(layout, **{where: rows}))
    return part


@dataclass(frozen=True, eq=False)
class Draft:
    """A model whose terms are still to be prepared, as they may be more than once.

    Attributes:
        parts: the likelihoods.
        terms: each term, and what it sees.
        scales: the hyperparameters that multiply shared terms.
    """

    parts: tuple[Part, ...]
    terms: Mapping[str, tuple[Term, Context]]
    scales: tuple[Hyper, ...]

    @cached_property
    def open_meshes(self) -> dict[str, Surface]:
        """The terms whose mesh the user left to the fit."""
        meshed = {
            k: traits_of(term).surface for k, (term, _) in self.terms.items() if is_meshed(term)
        }
        return {
            name: surface
            for name, surface in meshed.items()
            if surface is not None and surface.mesh is None and surface.max_edge is None
        }

    def prepared(self, name: str, plans: tuple[MeshPlan, ...] | None = None) -> Term:
        """One term, with any plans for its meshes."""
        term, context = self.terms[name]
        with blaming(name):
            return term.prepare(replace(context, mesh_plans=plans))

    def assemble(self, ready: Mapping[str, Term] | None = None) -> Assembly:
        """The model, with its terms prepared, unless they are `ready`."""
        prepared = dict(ready or {name: self.prepared(name) for name in self.terms})
        assembly = Assembly(self.parts, prepared, self.scales)
        _refuse_unseen(assembly)
        return assembly


def with_terms(assembly: Assembly, context: Context, terms: Mapping[str, Term]) -> Assembly:
    """The same model with some terms replaced by others, whose priors are all stated."""
    parts = list(assembly.parts)
    prepared = {name: term.prepare(_context(name, parts, context)) for name, term in terms.items()}
    return replace(assembly, terms=assembly.terms | prepared)


def assemble(
    blocks: Mapping[str, ObservationBlock],
    context: Context,
    terms: Mapping[str, Term | Scaled] | None = None,
    fixed_prior: FixedPrior = None,
) -> Assembly:
    """The model of `draft`, with every default filled in and any mesh at its default size."""
    return draft(blocks, context, terms, fixed_prior).assemble()


def draft(
    blocks: Mapping[str, ObservationBlock],
    context: Context,
    terms: Mapping[str, Term | Scaled] | None = None,
    fixed_prior: FixedPrior = None,
    shared: str | Sequence[str] | None = None,
) -> Draft:
    """Check the blocks and their coefficients. The other arguments are those of `fit`."""
    catalogue, parts = Catalogue(), []
    for name, block in blocks.items():
        for given in (terms, block.terms):
            if not isinstance(given, Mapping | None):
                raise InputError("terms= takes a dict by name, such as {'area': BYM2(graph)}.")
        named = {**(terms or {}), **(block.terms or {})}
        # A table is screened, and its incomplete rows dropped, for the shared terms too.
        layout = (
            replace(block, terms=named) if isinstance(block, Observations) else block
        ).layout()
        uses = catalogue.add(f"{name}." if name else "", layout, named)
        prior = fixed_prior if block.fixed_prior is None else block.fixed_prior
        parts.append(_part(name, layout, prior, uses))
    parts, drafted = with_shared(parts, shared) if shared else parts, {}
    for name, term in catalogue.terms.items():
        with blaming(name):
            seen = _context(name, parts, replace(context, scale=catalogue.spread(name)))
            users = [p for p in parts if any(use.term == name for use in p.uses)]
            seen = _with_dropped_regions(term, [(blocks[p.name], p.layout) for p in users], seen)
            drafted[name] = term, seen
    return Draft(tuple(parts), drafted, catalogue.scales())


def _context(name: str, parts: list[Part], context: Context) -> Context:
    """What one term sees: the rows of every likelihood that uses it."""
    users = [part for part in parts if any(use.term == name for use in part.uses)]
    tables, observed, boundary = [], [], context.boundary
    for part in users:
        layout = part.layout
        table = layout.rows if layout.table is None or name in part.visible else layout.table
        tables.append(table)
        observed.append(_observed(layout, table))
        boundary = layout.boundary if boundary is None else boundary
    return replace(
        context,
        tables=tuple(tables),
        observed=tuple(observed),
        boundary=boundary,
        covariates=tuple(sorted(set.intersection(*(part.formula.predictors for part in users)))),
        integrated=any(part.layout.cell is not None for part in users),
    )


def _observed(layout: Layout, table: pd.DataFrame) -> Bools:
    """Which rows of one of a layout's tables bear on its likelihood."""
    if layout.aggregation is not None:
        return np.isin(layout.aggregation.owner, layout.units)
    if table is layout.output_rows:
        return np.isin(np.arange(len(table)), layout.units)
    return np.ones(len(table), dtype=bool)


def _refuse_unseen(assembly: Assembly) -> None:
    """An observed row can inform only the nodes, so it must depend on nothing beyond them."""
    for block in assembly.latent.blocks:
        for part in block.projection.unseen:
            if count := int(np.count_nonzero(np.diff(part.loadings.indptr))):
                raise InputError(
                    f"Term {part.term!r}: its levels or nodes leave out {counted(count, 'row')} "
                    "with a response. Give it some that cover every such row, or leave them to "
                    "their default."
                )


def _with_dropped_regions(
    term: Term, users: list[tuple[ObservationBlock, Layout]], context: Context
) -> Context:
    """A region whose rows were dropped stays in the graph, or its loss could cut the map in two."""
    graphless = traits_of(term).regions
    if graphless is None or not graphless.from_fit or context.regions is not None:
        return context
    from spdegmrf.model.terms.regions import find_graph

    key, tables = context.id if graphless.index is None else graphless.index, []
    for (block, layout), table in zip(users, context.tables, strict=True):
        whole = None
        if isinstance(block, Observations) and len(layout.output_rows) < len(block.data):
            whole = block.polygons(key)
        tables.append(table if whole is None else whole)
    if all(new is old for new, old in zip(tables, context.tables, strict=True)):
        return context
    note("Regions whose rows were dropped stay in the graph.")
    graph = find_graph(None, graphless.index, replace(context, tables=tuple(tables)))[0]
    return replace(context, regions=graph)
