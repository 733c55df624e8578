"""What M misses of H, measured by probes.

H − M is a sum over the panel's cells, Σ Δⱼaⱼaⱼᵀ, so H⁻¹ = M⁻¹ − Σ Δⱼ(M⁻¹aⱼ)(H⁻¹aⱼ)ᵀ. A probe adds
up the √|Δⱼ|aⱼ of many cells that are far apart, with random signs, and one solve then gives all
their terms, with noise from their cross terms alone. A *round* of probes takes in every cell once.
The same solves give the log determinant, by Lanczos quadrature (Golub & Meurant 2010).
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain, repeat

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.system.rows import Filled, Rows
from spdegmrf.inference.system.separable import iteration
from spdegmrf.inference.system.separable.covariance import PanelRows, SeparableCovariance
from spdegmrf.inference.system.separable.solver import SeparableSystem, SeparableWorkspace
from spdegmrf.linalg.jit import kernel

#: The probes in a round, and the fewest of them for the cells of either sign.
ROUND, _FEWEST = 16, 3
#: The squared relative error of a probe's solve, if it is reached in so many steps. Slower progress
#: means small eigenvalues, whose part in the variances is large; then it is the second.
_QUICK_ERROR, _QUICK_STEPS, _SLOW_ERROR = 1e-3, 3, 1e-5
#: Panels with more cells than this are not probed.
MOST_CELLS = 2e7


# The sum over the columns of (AU)∘(AV).
@kernel(fastmath=True)
def _row_products(indptr: Ints, indices: Ints, entries: Floats, UV: Floats) -> Floats:
    out, work, half = np.empty(len(indptr) - 1), np.empty(UV.shape[1]), UV.shape[1] // 2
    for i in range(len(out)):
        for c in range(len(work)):
            work[c] = 0.0
        for a in range(indptr[i], indptr[i + 1]):
            scale, node = entries[a], np.uint64(indices[a])
            for c in range(len(work)):
                work[c] += scale * UV[node, c]
        total = 0.0
        for c in range(half):
            total += work[c] * work[c + half]
        out[i] = total
    return out


# Adds each cell's load, times its site's row, to its colour's column. out: (times, nodes, colours).
@kernel
def _spread(sites: tuple[Ints, Ints, Floats], loads: Floats, colours: Ints, out: Floats) -> None:
    indptr, indices, entries = sites
    for t in range(loads.shape[0]):
        for s in range(loads.shape[1]):
            for a in range(indptr[s], indptr[s + 1]):
                out[t, indices[a], colours[t, s]] += loads[t, s] * entries[a]


@dataclass(frozen=True)
class Round:
    """One estimate of what M misses.

    Attributes:
        factors: U beside V, where H⁻¹ − M⁻¹ is about UVᵀ.
        logdet: log|H| − log|M| − tr M⁻¹(H − M).
    """

    factors: Floats
    logdet: float

    def variances(self, rows: Rows, entries: Floats) -> Floats:
        return _row_products(rows.indptr, rows.indices, entries, self.factors)

    def of_rows_and_nodes(self, rows: PanelRows) -> Floats:
        of_nodes = np.einsum("ij,ij->i", self.factors[:, :ROUND], self.factors[:, ROUND:])
        return np.append(self.variances(rows, rows.entries), of_nodes)


@dataclass(frozen=True)
class ProbedCovariance:
    """M⁻¹, with the mean of some rounds added to its variances."""

    rough: SeparableCovariance
    rounds: tuple[Round, ...]

    def diagonal(self) -> Floats:
        return self.rough.diagonal()

    def variances(self, rows: Rows, entries: Floats) -> Floats:
        missed = sum(each.variances(rows, entries) for each in self.rounds)
        return self.rough.variances(rows, entries) + missed / len(self.rounds)

    def between(self, first: Filled, second: Filled, i: Ints, j: Ints) -> Floats:
        return self.rough.between(first, second, i, j)


class ProbedSystem(SeparableSystem):
    """With a second layer, what is left of the steady terms' coupling is too small to probe."""

    layers = 2

    def new_workspace(self) -> "ProbedWorkspace":
        return ProbedWorkspace(self)

    @cached_property
    def site_ranks(self) -> Ints:
        """Each site's place in an order that keeps neighbours together: that of elimination."""
        sites, order = self.layout.on_space, self.spatial.one.permutation
        places = np.argsort(order)[sites.indices]
        return np.argsort(np.argsort(np.minimum.reduceat(places, sites.indptr[:-1]), kind="stable"))


class ProbedWorkspace(SeparableWorkspace):
    """Its `logdet` has the first round's correction. Its `covariance` is left to the caller."""

    system: ProbedSystem

    def update(self, Q: Floats, entries: Floats, weight: Floats) -> None:
        super().update(Q, entries, weight)
        self._rounds: list[Round] = []

    @property
    def logdet(self) -> float:
        return super().logdet + self.rounds(1)[0].logdet

    def rounds(self, count: int, threads: int = 1) -> tuple[Round, ...]:
        """They are the same at every θ, so that their noise cancels in a difference."""
        wanted = range(len(self._rounds), count)
        threads = min(threads, len(wanted)) if self.system.cost.parallel else 1
        if threads > 1:
            self.use_threads(1)
        self._rounds += Workers(max(threads, 1)).map(ProbedWorkspace._round, self, wanted)
        return tuple(self._rounds[:count])

    def _round(self, seed: int) -> Round:
        b, signs = self._probes(np.random.default_rng(seed))
        self.system.count("solves", ROUND)
        errors = chain(repeat(_QUICK_ERROR, _QUICK_STEPS + 1), repeat(_SLOW_ERROR))
        found = iteration.conjugate_gradients(
            self.times, self.preconditioner.solve, b, lambda first, _: next(errors) * first
        )
        logdet = 0.0
        for k, sign in enumerate(signs):
            values, weights = found.spectrum(k)
            gaps = np.where(values == 1, 1e-9, values - 1)
            logdet += sign * weights @ (np.log1p(gaps) / gaps - 1)
        return Round(np.hstack([-signs * found.first, found.x]).astype(np.float32), logdet)

    def _probes(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """A column for each colour, and the sign of Δ in its cells."""
        system, (a, w) = self.system, self.preconditioner.weights
        layout, panel = system.layout, system.panel
        parted, sites = layout.parted, layout.parted.sites
        cells = np.bincount(parted.time * len(w) + parted.site, self.weight, len(a) * len(w))
        excess = cells.reshape(len(a), len(w)) - np.outer(a, w)

        # Each sign has colours of its own, more of them where its cells are the larger.
        relative = excess * np.abs(excess) / (w + w.mean() + 1e-300) ** 2
        above, below = np.sqrt(relative[excess > 0].sum()), np.sqrt(-relative[excess < 0].sum())
        count = int(
            np.clip(round(ROUND * above / (above + below + 1e-300)), _FEWEST, ROUND - _FEWEST)
        )
        steps = system.site_ranks + rng.integers(ROUND * ROUND, size=(len(a), 1))
        colours = np.where(excess > 0, steps % count, count + steps % (ROUND - count))
        loads = np.sqrt(np.abs(excess)) * rng.choice([-1.0, 1.0], size=excess.shape)

        spread = np.zeros((len(a), sites.shape[1], ROUND))
        rows = sites.indptr.astype(np.int64), sites.indices.astype(np.int64), sites.data
        _spread(rows, loads, colours, spread)
        size, b = layout.pattern.space, np.zeros((system.model.size, ROUND))
        b[panel.nodes] = (parted.loadings.T @ spread[:, :size].reshape(len(a), -1)).reshape(
            -1, ROUND
        )
        b[panel.steady] = spread[:, size:].sum(axis=0)
        totals = np.bincount(
            (colours + ROUND * np.arange(len(a))[:, None]).ravel(), loads.ravel(), len(a) * ROUND
        )
        b[panel.timely] = parted.timely.T @ totals.reshape(-1, ROUND)
        return b, np.where(np.arange(ROUND) < count, 1.0, -1.0)
