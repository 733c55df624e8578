"""The default sampler, which works in the space whitened by the approximation.

The state is (θ, z), with x = μ(θ) + T(θ)z, and the target is N(z; 0, I) times the posterior's ratio
to the approximation. A move of θ holds z, so the field moves with it and most of the
approximation's error cancels. A move of z is Hamiltonian Monte Carlo in which the Gaussian part is
solved exactly, so its steps need to follow only that error (Beskos et al. 2011; Shahbaba et al.
2014). An iteration costs one factorisation and a few solves.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from spdegmrf._types import Floats
from spdegmrf.inference.mcmc.approximation import GaussianApproximation, Target
from spdegmrf.inference.mcmc.kernel import Problem, required, theta_moves
from spdegmrf.inference.mcmc.proposals import either
from spdegmrf.inference.mcmc.tuning import Metropolis, MoveKind
from spdegmrf.inference.system.direct import DirectWorkspace

#: Steps are cheap beside the factorisation, so the rate is above the usual 0.65. The longest step
#: is a quarter turn, which under an exact approximation gives an independent draw.
_HAMILTONIAN = MoveKind("hamiltonian", rate=0.85, least=1e-4, most=1.6)
#: Bounds an iteration's cost where the steps have had to become very short.
_MOST_STEPS = 64
#: A path turns by the first to their sum, in units of π: at random, so that none can be periodic.
_LEAST_TURN, _MORE_TURN = 0.4, 0.3
#: The share of trajectories taken in steps this many times shorter, to leave a stiff tail.
_CAREFUL, _SHORTER = 0.1, 3


def _energy(state: NDArray[np.complex128]) -> float:
    """½(|z|² + |velocity|²)."""
    return 0.5 * float(np.vdot(state, state).real)


class Whitened:
    """A `Kernel`."""

    def __init__(self, problem: Problem, metropolis: Metropolis, theta: Floats, x: Floats) -> None:
        self._target, self._guide = Target(problem.system), problem.guide
        self._metropolis, self._rng = metropolis, metropolis.rng
        self._proposal = either(metropolis) if len(theta) else None
        own, self._spare = (DirectWorkspace(problem.system) for _ in range(2))
        self.hypers, self.x = self._target.hypers(theta), x
        self._enter(own)

    def _enter(self, workspace: DirectWorkspace) -> None:
        """Draw a mixture prior's scales, and then z, given θ and x."""
        target, hypers = self._target, self.hypers
        target.redraw_scales(hypers.values, self.x, self._rng)
        q = required(
            target.approximate(workspace, hypers, self._guide(hypers.theta)), target, hypers
        )
        delta = self.x - q.mean
        u = q.rows(delta)
        self._hold(q, q.noise(self.x, self._rng), delta, u, q.log_likelihood(u))

    def _hold(
        self, q: GaussianApproximation, z: Floats, delta: Floats, u: Floats, total: float
    ) -> None:
        self._q, self._z, self._delta, self._u = q, z, delta, u
        self.hypers, self.x, self.log_likelihood = q.hypers, q.mean + delta, total
        self._log_weight = q.log_weight(u, total)

    def step(self) -> None:
        if self._target.mixtures:
            self._enter(self._q.workspace)
        if self._proposal is not None:
            for _ in range(theta_moves(self._target)):
                self._move_theta(*self._proposal(self.hypers.theta))
        if self._target.likelihood.quadratic:
            self._draw_field()
        else:
            self._move_field()

    def _move_theta(self, kind: MoveKind, theta: Floats, log_ratio: float) -> None:
        q = self._target.approximate(self._spare, self._target.hypers(theta), self._guide(theta))
        if q is None:
            self._metropolis.fails(kind)
            return
        delta = q.workspace.colour(self._z)
        u = q.rows(delta)
        total = q.log_likelihood(u)
        if self._metropolis.accepts(kind, q.log_weight(u, total) - self._log_weight + log_ratio):
            self._spare = self._q.workspace
            self._hold(q, self._z, delta, u, total)

    def _draw_field(self) -> None:
        q, z = self._q, self._rng.standard_normal(len(self._z))
        delta = q.workspace.colour(z)
        u = q.rows(delta)
        self._hold(q, z, delta, u, q.log_likelihood(u))

    def _path(self) -> tuple[int, float]:
        """How many steps to take, and their length: about a quarter turn in all."""
        turn, rounding, care = self._rng.random(3).tolist()
        angle = math.pi * (_LEAST_TURN + _MORE_TURN * turn)
        length = self._metropolis.scale(_HAMILTONIAN) / (_SHORTER if care < _CAREFUL else 1)
        steps = max(1, int(angle / length + rounding))
        return (steps, angle / steps) if steps <= _MOST_STEPS else (_MOST_STEPS, length)

    def _move_field(self) -> None:
        """Rotate, kick, rotate (Casas, Sanz-Serna & Shaw 2022).

        z, δ = Tz and u = Aδ lie end to end in the real part of one vector, and their velocities in
        its imaginary part, so that a rotation is one product and needs no solve.
        """
        q, size, (steps, length) = self._q, len(self._z), self._path()
        rows = size + len(self._delta)

        def lifted(z: Floats) -> Floats:
            delta = q.workspace.colour(z)
            return np.concatenate([z, delta, q.rows(delta)])

        state = np.empty(rows + len(self._u), complex)
        state.real = np.concatenate([self._z, self._delta, self._u])
        state.imag = lifted(self._rng.standard_normal(size))
        before, half = _energy(state[:size]), cmath.exp(-0.5j * length)
        for k in range(steps):
            state *= half * half if k else half
            state.imag += lifted(length * q.force(state.real[rows:]))
        state *= half
        position, after = state.real.copy(), _energy(state[:size])
        u = position[rows:]
        total = q.log_likelihood(u)
        log_ratio = q.log_weight(u, total) - self._log_weight - (after - before)
        if self._metropolis.accepts(_HAMILTONIAN, log_ratio):
            self._hold(q, position[:size], position[size:rows], u, total)
