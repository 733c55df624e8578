"""What every solver of H = Q + AᵀWA provides, under the model's constraints.

A `System` is worked out once for a model. Threads share it, and each borrows a `Workspace` to
factorise in. The `Covariance` that this gives outlives it, and knows the variances of any `Rows`
that the system covers.
"""

import threading
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.parallel.resident import Resident
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.system.likelihood import Likelihood
from spdegmrf.inference.system.rows import Covariance, Rows
from spdegmrf.linalg.backends import Backend
from spdegmrf.linalg.resources import available_memory
from spdegmrf.model.latent import LatentModel

#: The time that a row or a node takes, in floating-point operations of a factorisation: about
#: 0.2 µs for its likelihood, quadrature and scattering.
_WORK_A_ROW = 2e3
#: Factors that need fewer bytes than this in all are made without asking how much is free.
_SMALL_MEMORY = 5e8


@dataclass(frozen=True)
class Cost:
    """What a solver needs, in floating-point operations and in bytes.

    Attributes:
        factor: the operations in one `Workspace.update`.
        solve: those in a solve for one right-hand side.
        memory: the bytes of a workspace.
        covariance: the bytes of a covariance.
        parallel: whether several workspaces may be in use at once.
    """

    factor: float
    solve: float
    memory: float
    covariance: float
    parallel: bool = True


class Within(NamedTuple):
    """When a solver that iterates may stop: once either limit is met. Exact ones pay no heed.

    Attributes:
        sds: the distance from the solution.
        share: that distance, as a share of the start's.
        start: a point that meets the constraints, in place of zero.
    """

    sds: float = 0.0
    share: float = 1e-10
    start: Floats | None = None


FINE = Within(share=3e-5)


class Workspace(Protocol):
    """N(0, H⁻¹) given Cx = 0, for an H that need only be positive definite where Cx = 0."""

    @property
    def system(self) -> "System": ...

    @property
    def logdet(self) -> float:
        """The log determinant of H on the subspace where the constraints hold."""

    @property
    def noise_size(self) -> int:
        """How many standard normal variables `colour` turns into one draw."""

    def use_threads(self, threads: int) -> None: ...

    def update(self, Q: Floats, entries: Floats, weight: Floats) -> None:
        """Factorise H for these values of Q, A and W, or raise `NotPositiveDefiniteError`."""

    def solve(self, b: Floats, within: Within = FINE) -> Floats:
        """Σb, for b of shape (n,) or (n, k)."""

    def covariance(self) -> Covariance: ...

    def colour(self, z: Floats) -> Floats:
        """Draws from standard normal noise of shape (noise_size,) or (noise_size, k).

        The map T is linear, with TTᵀ = Σ.
        """


class Core(NamedTuple):
    """The variables that the likelihood depends on, in which draws are made and corrected.

    Attributes:
        workspace: their Gaussian.
        rows, entries: the likelihood's rows on them.
        lift: takes their deviations from the mean, a column for each draw, to some nodes' own.
    """

    workspace: Workspace
    rows: Rows
    entries: Floats
    lift: Callable[[Floats, np.random.Generator], Floats]


class System(Resident):
    """All that is worked out once for a model.

    Args:
        model: the model.
        also: further rows whose variances will be wanted.
        backend: what factorises its sparse matrices.
        likelihood: the model's rows, mapped by `rows_of`.
    """

    #: Whether its log determinants and variances are right to rounding. If not, they must be
    #: calibrated, and then hold only for weights like those that were fitted.
    exact = True
    #: The most draws that are best made at once, where memory is no limit.
    batch = 1 << 30

    def __init__(
        self,
        model: LatentModel,
        also: tuple[sp.csr_array, ...],
        backend: Backend,
        likelihood: Likelihood,
    ) -> None:
        self.model, self.also, self.backend = model, also, backend
        self.likelihood, self.rows = likelihood, likelihood.rows
        self.counts: Counter[str] = Counter()
        self._idle: list[Workspace] = []
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.model, self.also, self.backend)

    @property
    @abstractmethod
    def cost(self) -> Cost: ...

    @abstractmethod
    def new_workspace(self) -> Workspace: ...

    @abstractmethod
    def rows_of(self, matrix: sp.csr_array) -> Rows:
        """A matrix's structure, mapped to this system."""

    @abstractmethod
    def covering(self, *matrices: sp.csr_array) -> "System":
        """The same solver, made to cover these rows too."""

    def can_cover(self, matrix: sp.csr_array) -> bool:
        """Whether these rows are worth covering. Those that are not take a solve each."""
        return True

    @abstractmethod
    def precision(self, values: Floats) -> Floats:
        """Q at these values of the hyperparameters, in a layout of the system's own."""

    @abstractmethod
    def prior_times(self, Q: Floats, x: Floats) -> Floats:
        """Qx."""

    @abstractmethod
    def prior_gradient(
        self, values: Floats, covariance: Covariance, U: Floats, V: Floats
    ) -> Floats:
        """The gradient of −½ tr((Σ + UVᵀ)Q) in the hyperparameters' values. UVᵀ is symmetric."""

    def core(self, workspace: Workspace, entries: Floats, nodes: Ints | slice) -> Core:
        """For draws at these nodes, from a factorised workspace. Most often it is all of x."""
        return Core(workspace, self.rows, entries, lambda delta, rng: delta[nodes])

    def draws(
        self,
        workspace: Workspace,
        count: int,
        rng: np.random.Generator,
        force: Callable[[Floats], Floats] | None,
    ) -> Floats:
        """δ + Σ force(δ) for draws δ, with a column for each of at most `batch`."""
        delta = workspace.colour(rng.standard_normal((count, workspace.noise_size)).T)
        return delta if force is None else np.add(delta, workspace.solve(force(delta)), out=delta)

    def row_variances(
        self, workspace: Workspace, covariance: Covariance, entries: Floats
    ) -> tuple[Floats, Floats]:
        """Those of the likelihood's rows, from a workspace and the covariance that it just gave.

        The first are the slopes of its `logdet` in the weights, and the second are the best that
        it knows. An exact solver gives one array twice.
        """
        found = covariance.variances(self.rows, entries)
        return found, found

    @property
    def work(self) -> float:
        """A rough count of the operations in one factorisation with its pass over the data."""
        return self.cost.factor + _WORK_A_ROW * (len(self.rows.indptr) + self.model.size)

    def side_by_side(self, count: int) -> bool:
        """Whether this many factors may be in use at once."""
        needed = (count + 1) * self.cost.memory
        roomy = needed < _SMALL_MEMORY or needed < (available_memory() or needed + 1)
        return roomy and self.cost.parallel

    def sharing(self, workers: Workers) -> Workers:
        """Threads of this process: as many as may hold a factor each."""
        return Workers(
            workers.count if self.side_by_side(workers.count) else 1, None, workers.progress
        )

    def count(self, operation: str, times: int = 1) -> None:
        with self._lock:
            self.counts[operation] += times

    def take_counts(self) -> Counter[str]:
        """The counts so far, which then start again."""
        with self._lock:
            taken, self.counts = self.counts, Counter()
        return taken

    @contextmanager
    def workspace(self, threads: int = 1) -> Iterator[Workspace]:
        """Borrow a workspace. Its storage is used again by the next borrower."""
        with self._lock:
            borrowed = self._idle.pop() if self._idle else self.new_workspace()
        borrowed.use_threads(threads)
        try:
            yield borrowed
        finally:
            with self._lock:
                self._idle.append(borrowed)

    def release(self) -> None:
        """Free the factors of the idle workspaces."""
        with self._lock:
            self._idle.clear()
