"""The separable solver, behind the contract."""

from functools import cached_property
from itertools import count

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import Chebyshev

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system.contract import FINE, Cost, System, Within, Workspace
from spdegmrf.inference.system.likelihood import Likelihood
from spdegmrf.inference.system.offers import Offer
from spdegmrf.inference.system.prior import FactoredPrior
from spdegmrf.inference.system.rows import Covariance
from spdegmrf.inference.system.separable import iteration
from spdegmrf.inference.system.separable.columns import (
    add_gram_times,
    batch_size,
    in_batches,
    padded,
)
from spdegmrf.inference.system.separable.covariance import PanelRows, SeparableCovariance
from spdegmrf.inference.system.separable.panel import Panel, distinct_pairs
from spdegmrf.inference.system.separable.preconditioner import Layout, Preconditioner
from spdegmrf.inference.system.separable.sites import SitePattern, SpatialSystems
from spdegmrf.inference.system.separable.time_effects import inverse_root
from spdegmrf.linalg.backends import Backend
from spdegmrf.linalg.contract import NotPositiveDefiniteError
from spdegmrf.linalg.machine import LANES
from spdegmrf.model.latent import LatentModel

#: The least squared relative error that is ever sought.
_FINEST = 1e-20
#: The share by which a general node's precision may be too large, its response being unfinished.
_GENERAL_ERROR = 1e-4
#: The squared relative error to which a solve is taken, to find the ends of M⁻¹H's spectrum; and
#: how much further from 1 those ends are then taken to be, in logs.
_FOR_SPECTRUM, _MARGIN = 1e-4, 1.1
#: It takes this many steps at least, from this many starts, lest one hardly touch an end.
_LANCZOS_STEPS, _LANCZOS_STARTS = 4, LANES
#: If a polynomial of this degree will do, M's own draws are near enough to find a force from.
_NEAR_DEGREE = 2
#: A row begins to be telling, and is wholly so, when it gives these shares of its own precision.
_TELLING = (0.7, 0.95)
#: Small fronts run far below a large factorisation's speed. Each entry of a spatial factor costs
#: as much as this many of its operations to factorise, and this many in a step of an iteration.
_FACTORISING_AN_ENTRY, _ITERATING_AN_ENTRY = 70.0, 30.0
#: The steps of a usual solve.
_STEPS = 5


class SeparableSystem(System):
    """The spatial systems of a model that is a `Panel`, which may be given if it is known."""

    rows: PanelRows
    exact = False
    #: How many layers take up the field's response to the steady terms.
    layers = 1

    def __init__(
        self,
        model: LatentModel,
        also: tuple[sp.csr_array, ...] = (),
        backend: Backend = "native",
        panel: Panel | None = None,
    ) -> None:
        known = panel or Panel.of(model)
        assert known is not None, "The model is no panel."
        self.panel, self.prior = known, FactoredPrior(model)

        def mapped(stack: sp.csr_array) -> PanelRows:
            parted = [known.part(matrix) for matrix in (stack, *also)]
            sites = [each.sites for each in parted if each is not None]
            return PanelRows.of(stack, SitePattern(known, self.prior, sites), parted[0])

        super().__init__(model, also, backend, Likelihood(model, mapped))
        self.batch = batch_size(model.size)
        self.spatial = SpatialSystems(self.rows.pattern, self.layers, backend)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.spatial, self.prior, self.rows)

    @cached_property
    def general_directions(self) -> Floats:
        return self.panel.free_directions(self.panel.general)

    @cached_property
    def cells(self) -> Ints:
        """For each row, a number that it shares with those at the same site and time."""
        parted = self.layout.parted
        return distinct_pairs(parted.site, parted.time)[1]

    @cached_property
    def cost(self) -> Cost:
        one, panel, pattern = self.spatial.one, self.panel, self.rows.pattern
        times, n = panel.product.outer.size, self.model.size
        wide = self.spatial.joint_size / pattern.space
        entries = one.entries * (times + min(wide, self.layers + 1) ** 2)
        step = _ITERATING_AN_ENTRY * (entries + len(self.rows.indices)) + 4.0 * times * n
        factor = one.flops * (times + min(wide, self.layers + 1) ** 3) + 30.0 * times**3
        # A third of an evaluation's solves count here, as a selected inverse costs two factors.
        factor += _FACTORISING_AN_ENTRY * entries + (len(panel.general) / 2 + 2) * _STEPS * step / 3
        covariance = 8.0 * (25 * len(pattern.keys) + 3 * times**2 + (1 + len(panel.general)) * n)
        memory = 2.0 * times * one.memory + 8.0 * 10 * LANES * n + covariance
        return Cost(factor, _STEPS * step, memory, covariance, one.parallel)

    def new_workspace(self) -> "SeparableWorkspace":
        return SeparableWorkspace(self)

    def rows_of(self, matrix: sp.csr_array) -> PanelRows:
        return (
            self.rows
            if matrix is self.likelihood.stack
            else PanelRows.of(matrix, self.rows.pattern)
        )

    def covering(self, *matrices: sp.csr_array) -> "SeparableSystem":
        return type(self)(self.model, (*self.also, *matrices), self.backend, self.panel)

    def can_cover(self, matrix: sp.csr_array) -> bool:
        return self.panel.holds(matrix)

    def row_variances(
        self, workspace: Workspace, covariance: Covariance, entries: Floats
    ) -> tuple[Floats, Floats]:
        assert isinstance(workspace, SeparableWorkspace)
        return workspace.row_variances()

    def draws(
        self,
        workspace: Workspace,
        count: int,
        rng: np.random.Generator,
        force: iteration.Operator | None,
    ) -> Floats:
        assert isinstance(workspace, SeparableWorkspace)
        self.count("solves", count)
        noise = rng.standard_normal((workspace.noise_size, padded(count)))
        return workspace.draws(noise, force)[:, :count]

    def known_spectrum(self, Q: Floats, weight: Floats) -> Floats | None:
        """The ends of M⁻¹H's spectrum for these values, if they need not be sought."""
        return None

    def precision(self, values: Floats) -> Floats:
        return self.prior.values(values)

    def prior_times(self, Q: Floats, x: Floats) -> Floats:
        return self.prior.times(Q, x)

    def prior_gradient(
        self, values: Floats, covariance: Covariance, U: Floats, V: Floats
    ) -> Floats:
        assert isinstance(covariance, SeparableCovariance)
        Q, Y = self.prior.values(values), covariance.general
        low_rank = self.prior.outer_traces(Q, np.hstack([U, Y]), np.hstack([V, Y]))
        own = covariance.traces(self.rows.pattern, self.prior, Q)
        return self.prior.gradient(values, low_rank, own)


def separable_offer(
    model: LatentModel, also: tuple[sp.csr_array, ...], backend: Backend
) -> Offer | None:
    """None if the model is no panel. Its analysis in space is the whole of building it."""
    if (panel := Panel.of(model)) is None:
        return None
    system = SeparableSystem(model, also, backend, panel)
    return Offer(system.cost.factor, lambda: system)


class SeparableWorkspace:
    """A `Workspace` whose solves and draws are H's, and whose covariance is M's.

    The general nodes are eliminated last, by solves with H on all the others, the *core*.
    """

    def __init__(self, system: SeparableSystem) -> None:
        self.system, self.preconditioner = system, Preconditioner(system.layout)
        self._covariance: SeparableCovariance | None = None
        self._polynomial: Chebyshev | None = None

    def use_threads(self, threads: int) -> None:
        self.preconditioner.use_threads(threads)

    def update(self, Q: Floats, entries: Floats, weight: Floats) -> None:
        self.system.count("factorisations")
        self._Q, self._entries, self.weight = Q, entries, np.ascontiguousarray(weight)
        self._covariance = self._polynomial = None
        if not np.isfinite(weight.sum() + Q.sum()):
            raise NotPositiveDefiniteError("The posterior precision is not finite.")
        self.preconditioner.update(Q, weight)
        if weight.min() < 0:  # Only an iteration can tell whether H is still definite.
            self._spectrum()
        self._general, self._general_logdet = self._eliminate_general()

    def times(self, X: Floats) -> Floats:
        """HX."""
        rows, out = self.system.rows, self.system.prior.times(self._Q, X)
        add_gram_times(rows.indptr, rows.indices, self._entries, self.weight, X, out)
        return out

    def _eliminate_general(self) -> tuple[Floats, float]:
        """Y, such that those nodes add YYᵀ to the core's covariance; and their log determinant."""
        directions = self.system.general_directions
        Y = np.zeros((self.system.model.size, directions.shape[1]))
        if not Y.size:
            return Y, 0.0
        Y[self.system.panel.general] = directions
        force = self.times(Y)
        alone = iteration.dots(Y, force)

        def enough(first: Floats, gained: Floats) -> Floats:
            return np.maximum(_GENERAL_ERROR * (alone - gained), _FINEST * first)

        self.system.count("solves", Y.shape[1])
        Y -= iteration.conjugate_gradients(self.times, self.preconditioner.solve, force, enough).x
        root, logdet = inverse_root(Y.T @ self.times(Y))
        return Y @ root, logdet

    def _precondition(self, b: Floats) -> Floats:
        x = self.preconditioner.solve(b)
        if self._general.size:
            x += self._general @ (self._general.T @ b)
        return x

    def solve(self, b: Floats, within: Within = FINE) -> Floats:
        B, start = b.reshape(len(b), -1), within.start
        self.system.count("solves", B.shape[1])
        if start is not None:
            B = B - self.times(np.ascontiguousarray(start).reshape(B.shape))

        def solved(part: Floats) -> Floats:
            return iteration.conjugate_gradients(
                self.times,
                self._precondition,
                part,
                lambda first, _: np.maximum(within.sds**2, within.share**2 * first),
            ).x

        x = in_batches(solved, B, len(B)).reshape(b.shape)
        return x if start is None else x + start

    def covariance(self) -> Covariance:
        return self.separable_covariance()

    def separable_covariance(self) -> SeparableCovariance:
        if self._covariance is None:
            self.system.count("selected_inverses")
            rows, (a, w) = self.system.rows, self.preconditioner.weights
            found = self.preconditioner.covariance().completed(rows.pattern, self._general)
            in_space, over_time = features = found.features(rows)
            self._in_core = found.without_general(rows, features)
            #: tr M⁻¹(H − M).
            self._first_order = float(
                self.weight @ self._in_core - (w @ in_space) @ (a @ over_time)
            )
            self._covariance = found
        return self._covariance

    @property
    def logdet(self) -> float:
        self.separable_covariance()
        return self.preconditioner.logdet + self._first_order + self._general_logdet

    def row_variances(self) -> tuple[Floats, Floats]:
        """Those that go with `logdet`; and the same, but with a telling row's cell given its own
        weight, lest its cavity be improper. Its site hardly moves with θ, so that does no harm."""
        system, (a, w) = self.system, self.preconditioner.weights
        general = self.separable_covariance().from_general(system.rows, self._entries)
        parted, v = system.layout.parted, self._in_core
        excess = (
            np.bincount(system.cells, self.weight)[system.cells] - a[parted.time] * w[parted.site]
        )
        own = v / np.maximum(1 + excess * v, 1e-12)
        blend = np.interp(v * self.weight, _TELLING, (0.0, 1.0))
        return v + general, v + blend * (own - v) + general

    @property
    def noise_size(self) -> int:
        return self.preconditioner.noise_size + self.system.general_directions.shape[1]

    def _spectrum(self) -> Floats:
        """Ritz values of M⁻¹H on the core, from starts that H − M has filtered."""
        M, rng = self.preconditioner, np.random.default_rng(0)
        x = M.colour(rng.standard_normal((M.noise_size, _LANCZOS_STARTS)))
        pushed = self.times(x)
        start, floor = self.times(M.solve(pushed) - x), 1e-22 * iteration.dots(x, pushed)
        steps = count()

        def enough(first: Floats, gained: Floats) -> Floats:
            return np.maximum(_FOR_SPECTRUM * first * (next(steps) >= _LANCZOS_STEPS), floor)

        found = iteration.conjugate_gradients(self.times, M.solve, start, enough)
        return np.sort(np.concatenate([found.spectrum(k)[0] for k in range(_LANCZOS_STARTS)]))

    def spectrum_ends(self) -> Floats:
        return self._spectrum()[[0, -1]] ** _MARGIN

    def colour(self, z: Floats) -> Floats:
        self.system.count("solves", z.size // len(z))
        x = in_batches(self.draws, z.reshape(len(z), -1), self.system.model.size)
        return x if z.ndim == 2 else x[:, 0]

    def draws(self, z: Floats, force: iteration.Operator | None = None) -> Floats:
        """Those with covariance M⁻¹, multiplied by (M⁻¹H)^−½. M alone answers the small force."""
        M, Y = self.preconditioner, self._general
        if self._polynomial is None:
            known = self.system.known_spectrum(self._Q, self.weight)
            ends = self.spectrum_ends() if known is None else known
            self._polynomial = iteration.inverse_root_polynomial(*ends)
        x, along, early = M.colour(z[: M.noise_size]), z[M.noise_size :], None
        if force is not None and self._polynomial.degree() <= _NEAR_DEGREE:
            early = force(x + Y @ along if Y.size else x)
            along = along + Y.T @ early
        x = iteration.applied(self._polynomial, self.times, M.solve, x, early)
        if Y.size:
            x += Y @ along
        return x if force is None or early is not None else x + self._precondition(force(x))
