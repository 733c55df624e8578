"""A latent Gaussian model as the engines see it: arrays, with no tables and no names of kinds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.model.averaging import CURVES, SHARES
from spdegmrf.model.family import Family, Response, is_smooth, smoothed
from spdegmrf.model.hyper import Hyper
from spdegmrf.model.precision import Field, trace_weights
from spdegmrf.model.unseen import Shared, Unseen


@dataclass(frozen=True)
class Scaling:
    """Multiplies a run of latent nodes by a power of the hyperparameter at position `hyper`."""

    nodes: slice
    hyper: int
    power: float


@dataclass(frozen=True)
class Projection:
    """Linear predictors A(θ)x + offset.

    Attributes:
        matrix: A before any scaling or regression of unseen values, in canonical CSR form.
        offset: a constant for each row.
        scalings: how θ enters A.
        unseen: what the rows add from beyond the nodes, for each term that has any such part.
    """

    matrix: sp.csr_array
    offset: Floats
    scalings: tuple[Scaling, ...] = ()
    unseen: tuple[Unseen, ...] = ()

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, rows: Ints | slice) -> Self:
        unseen = tuple(part.take(rows) for part in self.unseen)
        return replace(self, matrix=self.matrix[rows], offset=self.offset[rows], unseen=unseen)

    def node_scales(self, values: Floats) -> Floats:
        """The multiplier of each latent node, given every hyperparameter's value."""
        scales = np.ones(self.matrix.shape[1])
        for scaling in self.scalings:
            scales[scaling.nodes] *= values[scaling.hyper] ** scaling.power
        return scales

    def trimmed(self) -> Self:
        """With only the unseen values on which these rows load."""
        return replace(self, unseen=tuple(part.trimmed() for part in self.unseen))

    def unseen_variances(self, values: Floats) -> Floats:
        """What unseen values add to each row's variance: a column for each row of `values`."""
        total = np.zeros((len(self), len(values)))
        for part in self.unseen:
            own = [part.variances(params) for params in values[:, part.params]]
            total += np.column_stack(own) * self._multiplier(part, values) ** 2
        return total

    def draw_unseen(
        self,
        values: Floats,
        x: Callable[[Ints], Floats],
        rng: np.random.Generator,
        shared: Shared | None = None,
    ) -> list[Floats]:
        """For each of `unseen`, its scaled values: a column for each row of `values`.

        Projections of the same rows that are given one `shared` agree on a term that both have.
        """
        found = []
        for part in self.unseen:
            if shared is None:
                own = part.draw(values, x, rng)
            else:
                key = part.term, part.loadings.shape, part.loadings.indices.tobytes()
                own = shared[key] = shared[key] if key in shared else part.draw(values, x, rng)
            found.append(own * self._multiplier(part, values))
        return found

    def _multiplier(self, part: Unseen, values: Floats) -> Floats:
        """What a term is multiplied by, at each row of `values`."""
        own = [values[:, s.hyper] ** s.power for s in self.scalings if s.nodes == part.nodes]
        return np.prod([np.ones(len(values)), *own], axis=0)

    @property
    def regressed(self) -> bool:
        """Whether A has more than `matrix`: the regression of unseen values on the nodes."""
        return any(part.dependence is not None for part in self.unseen)

    @cached_property
    def structure(self) -> sp.csr_array:
        """A matrix with an entry wherever A(θ) has one, in the same order."""
        if not self.regressed:
            return self.matrix
        A = self.matrix
        total = sp.csr_array((np.ones(A.nnz), A.indices, A.indptr), shape=A.shape)
        for part in self.unseen:
            if part.dependence is not None:
                links = abs(part.loadings) @ part.dependence.links
                total = total + widened(links, part.nodes.start, A.shape[1])
        return sp.csr_array(total).sorted_indices()

    @cached_property
    def _keys(self) -> Ints:
        return _row_keys(self.structure)

    def at(self, values: Floats) -> sp.csr_array:
        """A(θ)."""
        A, data = self.structure, self.matrix.data
        if self.regressed:
            data = np.zeros(A.nnz)
            data[np.searchsorted(self._keys, _row_keys(self.matrix))] = self.matrix.data
            for part in self.unseen:
                if part.dependence is not None:
                    own = part.loadings @ part.dependence.regression(values[part.params])
                    keys = _row_keys(widened(own, part.nodes.start, A.shape[1]))
                    data[np.searchsorted(self._keys, keys)] += own.data
        elif not self.scalings:
            return A
        if self.scalings:
            data = data * self.node_scales(values)[A.indices]
        return sp.csr_array((data, A.indices, A.indptr), shape=A.shape)


def _row_keys(A: sp.csr_array) -> Ints:
    """row·width + column for each entry."""
    return (
        np.repeat(np.arange(A.shape[0], dtype=np.int64) * A.shape[1], np.diff(A.indptr)) + A.indices
    )


@dataclass(frozen=True)
class Aggregation:
    """Makes each observation's predictor log Σⱼ wⱼ exp(ηⱼ), over a run of consecutive rows.

    Under another `link`, one of those in `averaging`, that takes the place of the logarithm.

    Observation i owns rows `starts[i]` to `starts[i + 1]`, and has at least one.
    """

    starts: Ints
    log_weights: Floats
    link: str = "log"

    @cached_property
    def owner(self) -> Ints:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def take(self, chosen: Ints) -> tuple[Ints, Self]:
        """The rows of some observations, and the aggregation of those rows alone."""
        lengths = np.diff(self.starts)[chosen]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        rows = np.arange(starts[-1]) + np.repeat(self.starts[chosen] - starts[:-1], lengths)
        return rows, replace(self, starts=starts, log_weights=self.log_weights[rows])

    def total(self, values: Floats) -> Floats:
        """Sums over each observation's rows, along the last axis."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def aggregate(self, eta: Floats) -> tuple[Floats, Floats]:
        """The aggregated predictors, and their slopes in each row's: its share of the sum."""
        if self.link == "log":
            return self._log_total(eta)
        if self.link == "identity":
            weights = np.broadcast_to(np.exp(self.log_weights), eta.shape)
            return self.total(weights * eta), weights
        link = SHARES[self.link]
        whole = link.link(self._log_total(link.log_p(eta))[0], self._log_total(link.log_q(eta))[0])
        slopes = link.log_slope(eta) - link.log_slope(whole)[..., self.owner]
        return whole, np.exp(slopes + self.log_weights)

    def averaged(self, inner: Projection) -> Projection:
        """The aggregates under the identity link, which are linear predictors like any others."""
        weights = np.exp(self.log_weights)
        mean = sp.csr_array((weights, np.arange(len(weights)), self.starts))
        unseen = tuple(replace(part, loadings=mean @ part.loadings) for part in inner.unseen)
        matrix = sp.csr_array(mean @ inner.matrix).sorted_indices()
        return replace(inner, matrix=matrix, offset=mean @ inner.offset, unseen=unseen)

    def bend(self, eta: Floats) -> Floats:
        """h″/h′, for the inverse link h."""
        return CURVES[self.link].bend(eta)

    def bend_slope(self, eta: Floats) -> Floats:
        return CURVES[self.link].bend_slope(eta)

    def second_order(self, eta: Floats, variances: Floats, of_linear: Floats) -> Floats:
        """What the rows' variances add to the aggregates' means, given the linear parts'."""
        whole, shares = self.aggregate(eta)
        return 0.5 * (
            self.total(shares * self.bend(eta) * variances) - self.bend(whole) * of_linear
        )

    def _log_total(self, eta: Floats) -> tuple[Floats, Floats]:
        terms = eta + self.log_weights
        top = np.maximum.reduceat(terms, self.starts[:-1], axis=-1)
        shares = np.exp(terms - top[..., self.owner])
        sums = self.total(shares)
        return top + np.log(sums), shares / sums[..., self.owner]


@dataclass(frozen=True)
class Block:
    """Observations that share a family. `params` picks the family's hyperparameters."""

    family: Family
    response: Response
    projection: Projection
    params: slice
    aggregation: Aggregation | None = None

    @cached_property
    def smooth(self) -> bool:
        """Whether the log likelihood has the derivatives that the family gives."""
        return is_smooth(self.family)

    @cached_property
    def smoothed(self) -> Callable[[Response, Floats, Floats], Floats]:
        """The log likelihood to which those derivatives belong."""
        return smoothed(self.family)


@dataclass(frozen=True)
class Component:
    """A term's place in the latent vector (`nodes`) and among the hyperparameters (`params`)."""

    field: Field
    nodes: slice
    params: slice


@dataclass(frozen=True, eq=False)
class LatentModel:
    """x ~ N(0, Q(θ)⁻¹) given Cx = 0, with Q block diagonal; each block's y depends on A(θ)x.

    *Values* are all the hyperparameters on their reported scales, in the order of `hypers`.
    θ holds the free ones alone, each mapped to the real line.

    Attributes:
        components: the terms, in the order of their nodes.
        blocks: the observations.
        hypers: every hyperparameter, under its full name.
        dense: how many of the last nodes are global, as fixed effects are.
        start: an x that meets the constraints, from which to seek the mode. None means zero.
    """

    components: Mapping[str, Component]
    blocks: Sequence[Block]
    hypers: tuple[Hyper, ...]
    dense: int = 0
    start: Floats | None = None

    @cached_property
    def size(self) -> int:
        return sum(part.field.size for part in self.components.values())

    @cached_property
    def free(self) -> Ints:
        """The positions in `hypers` of θ's entries."""
        return np.array([k for k, h in enumerate(self.hypers) if not h.fixed], dtype=np.int64)

    @cached_property
    def free_hypers(self) -> tuple[Hyper, ...]:
        return tuple(self.hypers[k] for k in self.free)

    def initial(self) -> Floats:
        return np.array([hyper.initial() for hyper in self.free_hypers])

    @cached_property
    def _fixed_values(self) -> Floats:
        return np.array([h.prior if h.fixed else np.nan for h in self.hypers], dtype=float)

    def values(self, theta: Floats) -> Floats:
        """Every hyperparameter's value, for one θ or for a θ in each row."""
        values = np.empty((*theta.shape[:-1], len(self.hypers)))
        values[...] = self._fixed_values
        for j, hyper in enumerate(self.free_hypers):
            values[..., self.free[j]] = hyper.value(theta[..., j])
        return values

    def slopes(self, theta: Floats) -> Floats:
        """d value / dθ for the free hyperparameters."""
        return np.array([h.slope(t) for h, t in zip(self.free_hypers, theta, strict=True)])

    def log_hyperprior(self, theta: Floats) -> tuple[float, Floats]:
        """log p(θ) and its gradient."""
        step = 1e-5
        around = theta[:, None] + [0.0, -step, step]
        logs = [h.log_prior(t) for h, t in zip(self.free_hypers, around, strict=True)]
        here, down, up = np.array(logs).reshape(-1, 3).T
        return float(here.sum()), (up - down) / (2 * step)

    @cached_property
    def pattern(self) -> sp.csc_array:
        """The lower triangle of Q."""
        parts = [(c.field.precision.pattern, c.nodes.start) for c in self.components.values()]
        indices = np.concatenate([p.indices.astype(np.int64) + first for p, first in parts])
        indptr = np.cumsum(np.concatenate([[0], *(np.diff(p.indptr) for p, _ in parts)]))
        return sp.csc_array((np.ones(len(indices)), indices, indptr), shape=(self.size,) * 2)

    @cached_property
    def _trace_weights(self) -> Floats:
        return trace_weights(self.pattern)

    @cached_property
    def constraints(self) -> sp.csr_array:
        """C."""
        rows = [
            widened(sp.csr_array(part.field.constraints), part.nodes.start, self.size)
            for part in self.components.values()
            if part.field.constraints is not None
        ]
        if len(rows) < 2:
            return rows[0] if rows else sp.csr_array((0, self.size))
        return sp.vstack(rows, format="csr")

    @cached_property
    def anchors(self) -> Ints:
        parts = self.components.values()
        return np.concatenate([np.asarray(c.field.anchors, int) + c.nodes.start for c in parts])

    @cached_property
    def flat(self) -> int:
        """The number of directions in which the prior of x is improper."""
        return sum(part.field.flat for part in self.components.values())

    def precision(self, values: Floats) -> Floats:
        """Q's entries, in the order of `pattern`."""
        parts = self.components.values()
        return np.concatenate([c.field.precision.values(values[c.params]) for c in parts])

    def precision_diagonal(self, values: Floats) -> Floats:
        parts = self.components.values()
        return np.concatenate([c.field.diagonal(values[c.params]) for c in parts])

    def logdet(self, values: Floats, gradient: bool) -> tuple[float, Floats]:
        """log |Q| under the constraints and, if asked for, its gradient in the values."""
        total, slopes = 0.0, np.zeros(len(values))
        for name, part in self.components.items():
            wanted = gradient and name in self._varying
            logdet, slope = part.field.precision.logdet(values[part.params], wanted)
            total += logdet
            if wanted:
                slopes[part.params] = slope
        return total, slopes

    def trace_gradient(self, values: Floats, M: Floats) -> Floats:
        """The gradient of tr(MQ) in the values, for a symmetric M given on `pattern`."""
        weights, slopes, indptr = (
            M * self._trace_weights,
            np.zeros(len(values)),
            self.pattern.indptr,
        )
        for part in self._varying.values():
            own = weights[indptr[part.nodes.start] : indptr[part.nodes.stop]]
            slopes[part.params] = part.field.precision.derivatives(values[part.params], own)
        return slopes

    @cached_property
    def _varying(self) -> dict[str, Component]:
        """The terms that have a free hyperparameter."""
        parts = self.components.items()
        return {k: part for k, part in parts if not all(h.fixed for h in part.field.hypers)}


def widened(matrix: sp.csr_array, first: int, size: int) -> sp.csr_array:
    """A matrix on one term's nodes, as a matrix on all `size`, where the term starts at `first`."""
    shape = (matrix.shape[0], size)
    return sp.csr_array((matrix.data, matrix.indices + first, matrix.indptr), shape=shape)
