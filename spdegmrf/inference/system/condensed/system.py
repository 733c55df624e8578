"""The solver: the direct one on the reduced model, with its results lifted to the whole."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system.condensed import kernels
from spdegmrf.inference.system.condensed.blocks import Blocks, Pairs, Pieces
from spdegmrf.inference.system.condensed.covariance import BlockRows, InBlocks, NewPlaces
from spdegmrf.inference.system.condensed.kriging import Condensed, Kriged
from spdegmrf.inference.system.condensed.places import Products
from spdegmrf.inference.system.condensed.plan import Plan, products
from spdegmrf.inference.system.contract import FINE, Core, Cost, System, Within, Workspace
from spdegmrf.inference.system.direct import DirectSystem
from spdegmrf.inference.system.likelihood import Likelihood
from spdegmrf.inference.system.offers import Offer
from spdegmrf.inference.system.prior import FactoredPrior
from spdegmrf.inference.system.rows import Covariance, index_array
from spdegmrf.linalg.backends import Backend
from spdegmrf.model.latent import Component, LatentModel, Projection
from spdegmrf.model.precision import Field, Kronecker, ScaledStructure, trace_weights


class CondensedSystem(System):
    """A model with a `Plan`. Its Q is a `FactoredPrior`'s, followed by the hyperparameters' values.

    Attributes:
        condensed: the terms that are condensed.
        blocks, pairs: the reduced nodes, and the pairs of blocks whose covariances are kept.
        reduced: the reduced model, analysed.
        stored: each term's entries in that model's Q.
    """

    rows: BlockRows

    def __init__(
        self,
        model: LatentModel,
        also: tuple[sp.csr_array, ...] = (),
        backend: Backend = "native",
        plan: Plan | None = None,
    ) -> None:
        plan = plan or Plan.of(model, also)
        assert plan is not None, "The model has no field to condense."
        self._plan, self.prior = plan, FactoredPrior(model)
        self.condensed = {
            name: Condensed(term, plan.functionals[name]) for name, term in plan.terms.items()
        }
        self.blocks = Blocks.of(model, self.condensed)

        def mapped(stack: sp.csr_array) -> BlockRows:
            return self._mapped(stack, plan.products)

        super().__init__(model, also, backend, Likelihood(model, mapped))
        further = [self._mapped(matrix, self._products(matrix)) for matrix in also]
        self.pairs = Pairs.covering(self.blocks, [rows.links for rows in (self.rows, *further)])
        self._matrix, self._sources = self.rows.pieces.reduced(self.blocks)
        reduced = self._reduced_model()
        self.reduced = DirectSystem(reduced, (self.pairs.cliques(),), backend)
        indptr = reduced.pattern.indptr
        self.stored = {
            name: slice(indptr[own.start], indptr[own.stop])
            for name, own in self.blocks.nodes.items()
        }

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """With its functionals, as another machine's rounding could put them in another order."""
        return type(self), (self.model, self.also, self.backend, self._plan)

    def _reduced_model(self) -> LatentModel:
        """Its condensed terms have only a pattern, which each workspace fills in."""
        model, nodes, components, blocks = self.model, self.blocks.nodes, {}, []
        for name, part in model.components.items():
            field = part.field
            if name in self.condensed:
                count = self.condensed[name].functionals.count
                full = Field(ScaledStructure(sp.coo_array(np.ones((count, count))), count, 0.0))
                field = Field(Kronecker(self.condensed[name].term.time, full))
            components[name] = Component(field, nodes[name], part.params)
        moved = {part.nodes.start: nodes[name] for name, part in model.components.items()}
        stack = self._matrix.copy()
        stack.data *= np.concatenate([b.projection.matrix.data for b in model.blocks])[
            self._sources
        ]
        for span in self.likelihood.spans:
            whole = span.block.projection
            scalings = tuple(replace(s, nodes=moved[s.nodes.start]) for s in whole.scalings)
            projection = Projection(stack[span.inner], whole.offset, scalings)
            blocks.append(replace(span.block, projection=projection))
        return LatentModel(components, blocks, model.hypers, model.dense)

    def reduced_entries(self, entries: Floats) -> Floats:
        """Those of the reduced model's rows. Unless θ scales a term, they are always its own."""
        if not self.likelihood.scales:
            return self.reduced.likelihood.entries(np.empty(0))
        return self._matrix.data * entries[self._sources]

    @cached_property
    def cost(self) -> Cost:
        inner = self.reduced.cost
        factor, solve, memory = inner.factor, inner.solve, inner.memory + 3 * inner.covariance
        covariance = 8.0 * (self.pairs.entries + self.blocks.size)
        for each in self.condensed.values():
            space, m = each.analyses[1], each.functionals.count
            times, size = each.term.time.size, each.term.space.size
            lifted = times * (4.0 * space.entries + 4.0 * size * m)
            factor += space.flops + m * (4.0 * space.entries + 6.0 * size * m) + lifted
            solve += lifted
            memory += space.memory + 8.0 * size * (4 * m + 8 * times)
            covariance += 8.0 * (size * m + 2 * m * m + each.term.space.precision.pattern.nnz)
        return Cost(factor, solve, memory, covariance, inner.parallel)

    def new_workspace(self) -> "CondensedWorkspace":
        return CondensedWorkspace(self)

    def _products(self, matrix: sp.csr_array) -> dict[str, Products]:
        """Those of the terms in which each row is at one place."""
        found = {name: products(matrix, each.term) for name, each in self.condensed.items()}
        return {name: own for name, own in found.items() if own is not None}

    def _mapped(self, matrix: sp.csr_array, found: Mapping[str, Products]) -> BlockRows:
        pieces = Pieces.of(matrix, self.blocks, self.condensed, found)
        new = {}
        for name, places in pieces.new.items():
            if len(places):
                term = self.condensed[name].term
                patterns = term.time.precision.pattern, term.space.precision.pattern
                new[name] = NewPlaces(found[name], places, patterns)
        structure = matrix.shape[1], index_array(matrix.indptr), index_array(matrix.indices)
        whole = len(found) == len(self.condensed)
        return BlockRows(*structure, pieces, new, pieces.links(self.blocks), whole)

    def rows_of(self, matrix: sp.csr_array) -> BlockRows:
        rows = self._mapped(matrix, self._products(matrix))
        return replace(rows, kept=rows.kept and bool(np.isin(rows.links, self.pairs.keys).all()))

    def covering(self, *matrices: sp.csr_array) -> "CondensedSystem":
        return CondensedSystem(self.model, (*self.also, *matrices), self.backend, self._plan)

    def can_cover(self, matrix: sp.csr_array) -> bool:
        if len(self._products(matrix)) < len(self.condensed):
            return False
        plain = [matrix[:, whole] for whole, _ in self.blocks.plain]
        return not plain or self.reduced.can_cover(sp.csr_array(sp.hstack(plain, format="csr")))

    def core(self, workspace: Workspace, entries: Floats, nodes: Ints | slice) -> Core:
        assert isinstance(workspace, CondensedWorkspace)
        lift = partial(workspace.lift, np.arange(self.model.size)[nodes])
        return Core(workspace.reduced, self.reduced.rows, self.reduced_entries(entries), lift)

    def precision(self, values: Floats) -> Floats:
        return np.append(self.prior.values(values), values)

    def prior_times(self, Q: Floats, x: Floats) -> Floats:
        return self.prior.times(Q, x)

    def prior_gradient(
        self, values: Floats, covariance: Covariance, U: Floats, V: Floats
    ) -> Floats:
        """With M the reduced covariance's trace over T times, Σ's are these.

        In space it is T·Q_space⁻¹ + B(M − TK)Bᵀ, and in time e adds (n − m)·Q_time⁻¹. The two
        inverses give the slopes of log determinants.
        """
        assert isinstance(covariance, InBlocks)
        slopes = self.prior.gradient(values, self.prior.outer_traces(self.precision(values), U, V))
        for name, part in self.model.components.items():
            if name not in self.condensed:
                _add_slopes(slopes, values, part.field, part.params, covariance.traces[name][0])
                continue
            term, residual = self.condensed[name].term, covariance.residuals[name]
            (in_time, M), B, T = covariance.traces[name], residual.B, term.time.size
            in_space = self.prior.axes[name][-1].outer(B @ (M - T * residual.K), B)
            _add_slopes(slopes, values, term.time, term.time_params, in_time, len(B) - len(M))
            _add_slopes(slopes, values, term.space, term.space_params, in_space, T)
        return slopes


def condensed_offer(
    model: LatentModel, also: tuple[sp.csr_array, ...], backend: Backend
) -> Offer | None:
    if (plan := Plan.of(model, also)) is None:
        return None
    return Offer(plan.work, partial(CondensedSystem, model, also, backend, plan), plan.growth)


def _add_slopes(
    slopes: Floats, values: Floats, field: Field, params: slice, M: Floats, copies: int = 0
) -> None:
    """Add those of −½ tr((M + copies·Q⁻¹)∂Q) for one field, with M on its pattern."""
    if all(hyper.fixed for hyper in field.hypers):
        return
    precision, own = field.precision, values[params]
    slopes[params] -= 0.5 * precision.derivatives(own, M * trace_weights(precision.pattern))
    if copies:
        slopes[params] -= 0.5 * copies * np.asarray(precision.logdet(own, True)[1])


class CondensedWorkspace:
    """A `Workspace` that is exact to rounding. What depends on Q alone is kept until Q changes."""

    def __init__(self, system: CondensedSystem) -> None:
        self.system, self.reduced = system, system.reduced.new_workspace()
        self._kriged: dict[str, Kriged] = {}
        self._Q, self._reduced_Q = np.empty(0), np.empty(0)
        self._threads = 1
        self.logdet = 0.0

    def use_threads(self, threads: int) -> None:
        self._threads = threads
        self.reduced.use_threads(threads)

    def update(self, Q: Floats, entries: Floats, weight: Floats) -> None:
        system = self.system
        system.count("factorisations")
        if not np.array_equal(Q, self._Q):
            self._Q = np.empty(0)
            self._condense(Q[len(Q) - len(system.model.hypers) :])
            self._Q = Q.copy()
        self.reduced.update(self._reduced_Q, system.reduced_entries(entries), weight)
        self.logdet = self.reduced.logdet + sum(each.logdet for each in self._kriged.values())

    def _condense(self, values: Floats) -> None:
        system = self.system
        self._reduced_Q = np.empty(system.reduced.model.pattern.nnz)
        for name, part in system.model.components.items():
            out = self._reduced_Q[system.stored[name]]
            if name in system.condensed:
                self._kriged[name] = Kriged(system.condensed[name], values, self._threads)
                kernels.fill_product(*self._factors(name), out)
            else:
                out[:] = part.field.precision.values(values[part.params])

    def _factors(self, name: str) -> tuple[Ints, Floats, Floats]:
        """Q_time's column pointers and values, and K⁻¹."""
        kriged, time = self._kriged[name], self.system.condensed[name].term.time
        return index_array(time.precision.pattern.indptr), kriged.residual.time, kriged.precision

    def _fields(self, name: str, X: Floats, nodes: slice) -> Floats:
        """A term's part of some vectors, one a row, as a field for each."""
        return X[:, nodes].reshape(len(X), self.system.condensed[name].term.time.size, -1)

    def solve(self, b: Floats, within: Within = FINE) -> Floats:
        system, blocks = self.system, self.system.blocks
        F = np.ascontiguousarray(b.reshape(len(b), -1).T)
        system.count("solves", len(F))
        G, X = np.empty((len(F), blocks.size)), np.empty(F.shape)
        for whole, own in blocks.plain:
            G[:, own] = F[:, whole]
        for name, kriged in self._kriged.items():
            force = self._fields(name, F, system.condensed[name].term.nodes)
            G[:, blocks.nodes[name]] = kriged.restrict(force).reshape(len(F), -1)
        Y = self.reduced.solve(G.T).T
        for whole, own in blocks.plain:
            X[:, whole] = Y[:, own]
        for name, kriged in self._kriged.items():
            whole, own = system.condensed[name].term.nodes, blocks.nodes[name]
            x = kriged.lift(self._fields(name, Y, own))
            kriged.add_solution(self._fields(name, F, whole), self._fields(name, G, own), x)
            X[:, whole] = x.reshape(len(F), -1)
        return X.T.reshape(b.shape)

    def covariance(self) -> InBlocks:
        system, inner = self.system, self.reduced.covariance()
        system.count("selected_inverses")
        pairs, pattern = system.pairs, system.reduced.pattern
        traces: dict[str, tuple[Floats, ...]] = {}
        for name, stored in system.stored.items():
            positions = system.reduced.prior_entries[stored]
            if name in self._kriged:
                traces[name] = kernels.product_traces(*self._factors(name), positions, inner.values)
            else:
                traces[name] = (inner.values[positions],)
        values = kernels.gather_blocks(
            pairs.blocks.starts, pairs.layout, pattern.colptr, pattern.rowidx, inner.values
        )
        residuals = {name: kriged.residual for name, kriged in self._kriged.items()}
        nodes = {name: each.term.nodes for name, each in system.condensed.items()}
        return InBlocks(pairs, values, inner.diagonal(), residuals, nodes, traces)

    @property
    def noise_size(self) -> int:
        nodes = (each.term.nodes for each in self.system.condensed.values())
        return self.reduced.noise_size + sum(own.stop - own.start for own in nodes)

    def colour(self, z: Floats) -> Floats:
        system, blocks, used = self.system, self.system.blocks, self.reduced.noise_size
        Z = z.reshape(len(z), -1).T
        system.count("solves", len(Z))
        Y, X = self.reduced.colour(Z[:, :used].T).T, np.empty((len(Z), system.model.size))
        for whole, own in blocks.plain:
            X[:, whole] = Y[:, own]
        for name, kriged in self._kriged.items():
            whole = system.condensed[name].term.nodes
            noise = slice(used, used + whole.stop - whole.start)
            y = self._fields(name, Y, blocks.nodes[name])
            X[:, whole] = kriged.colour(y, self._fields(name, Z, noise)).reshape(len(Z), -1)
            used = noise.stop
        return X.T.reshape(-1, *z.shape[1:])

    def lift(self, nodes: Ints, reduced: Floats, rng: np.random.Generator) -> Floats:
        """As in a `Core`, for nodes in increasing order."""
        system, out = self.system, np.empty((len(nodes), reduced.shape[1]))
        system.count("solves", reduced.shape[1])
        for name, part in system.model.components.items():
            wanted = slice(*np.searchsorted(nodes, [part.nodes.start, part.nodes.stop]))
            own, within = system.blocks.nodes[name], nodes[wanted] - part.nodes.start
            if name not in self._kriged:
                out[wanted] = reduced[own][within]
            elif len(within):
                y = self._fields(name, reduced.T, own)
                out[wanted] = self._kriged[name].draw(y, within, rng)
        return out
