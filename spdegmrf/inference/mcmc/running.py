"""Runs the chains.

They advance together in rounds of a fixed length. Each chain's round has its own random stream, and
needs nothing of the last but θ, x and the shared tuning. So the draws are the same whatever the
number of threads, and whether or not the run was stopped and resumed. No factorisation is shared
among threads, as its rounding would depend on their number.
"""

import math
import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spdegmrf import linalg
from spdegmrf._checks import check_seed
from spdegmrf._types import Floats
from spdegmrf.errors import ConvergenceError, InputError, note, warn
from spdegmrf.inference.mcmc import blocks
from spdegmrf.inference.mcmc.approximation import Target
from spdegmrf.inference.mcmc.auxiliary import Auxiliary
from spdegmrf.inference.mcmc.checkpoint import Checkpoint
from spdegmrf.inference.mcmc.convergence import Watched, assess
from spdegmrf.inference.mcmc.guide import Guide
from spdegmrf.inference.mcmc.kernel import Kernel, Problem
from spdegmrf.inference.mcmc.mixture import TMixture
from spdegmrf.inference.mcmc.posterior import SampledPosterior
from spdegmrf.inference.mcmc.record import Position, Record, Segment
from spdegmrf.inference.mcmc.settings import MCMC
from spdegmrf.inference.mcmc.tails import short_tails
from spdegmrf.inference.mcmc.tuning import Metropolis, Tuning, added
from spdegmrf.inference.mcmc.whitened import Whitened
from spdegmrf.inference.parallel.workers import Workers, stop_if_abandoned
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.inference.system.direct import DirectSystem, DirectWorkspace

KERNELS: dict[str, Callable[[Problem, Metropolis, Floats, Floats], Kernel]] = {
    "whitened": Whitened,
    "one_block": blocks.one_block,
    "sub_blocks": blocks.SubBlocks,
    "independence": blocks.independence,
    "auxiliary": Auxiliary,
}
#: A round has about this many operations in it, a second or so: the grain of progress and Ctrl-C.
_ROUND_WORK = 1e10
#: Limits on a round's iterations. Each round begins with a factorisation, which the shortest must
#: repay; warm-up tunes only between rounds, so its rounds are shorter.
_SHORTEST, _LONGEST, _LONGEST_WARM = 10, 100, 25
#: The first share of proposals that are independent: most when a nested fit has shaped them.
_GUIDED_SHARE, _UNGUIDED_SHARE = 0.8, 0.3
#: θ's variance until warm-up learns it, with no nested fit: a step changes σ by about e^½.
_UNGUIDED_VARIANCE = 0.25
#: Without a nested fit the guide follows the chains for this much of warm-up. The rest tunes to it.
_RECENTRING = 0.75
#: Chains start dispersed, so that R-hat means something, but within this many sds of the centre.
_START_SDS = 3
#: The shares of that dispersal that are tried in turn, ending at the centre itself.
_START_REACHES = 1.0, 1.0, 0.5, 0.25, 0.1, 0.0
#: The most, for each node, by which a start's log likelihood may lie below that at the mean.
_START_FALL = 3.0
#: The gain is (1 + iteration/5)^−0.6. Robbins and Monro's conditions need a power in (½, 1].
_GAIN_DELAY, _GAIN_POWER = 5, 0.6


def sample_posterior(
    nested: NestedPosterior,
    settings: MCMC | None = None,
    seed: int | None = None,
    watched: Watched = (),
) -> SampledPosterior:
    """Sample the exact posterior, with proposals shaped on the nested approximations.

    Args:
        nested: the approximations. The chains run on its workers.
        settings: None means the defaults.
        seed: for every chain.
        watched: named linear combinations to diagnose in place of the nodes.
    """
    settings, (nested, system) = _checked(settings, seed), nested.direct()
    sample = nested.integration.sample
    with linalg.blas_threads(1), np.errstate(all="ignore"):
        density = TMixture.shaped_on(sample.theta, sample.weights)
        density = density.with_priors(system.model.free_hypers, sample.mean, sample.covariance)
        tuning = Tuning(density, _GUIDED_SHARE, sample.covariance, {}, np.empty(0))
        run = _Run(Problem(system, Guide.of(nested), settings), tuning, nested.workers, seed)
        return run.posterior(
            math.nan if Target(system).mixtures else sample.log_normaliser, watched
        )


def sample_unguided(
    system: DirectSystem,
    workers: Workers,
    settings: MCMC | None = None,
    seed: int | None = None,
    watched: Watched = (),
) -> SampledPosterior:
    """The same where the nested approximations have failed: warm-up must find the posterior."""
    settings, theta = _checked(settings, seed), system.model.initial()
    with linalg.blas_threads(1), np.errstate(all="ignore"):
        covariance = _UNGUIDED_VARIANCE * np.eye(len(theta))
        tuning = Tuning(
            TMixture.single(theta, covariance), _UNGUIDED_SHARE, covariance, {}, np.empty(0)
        )
        run = _Run(Problem(system, Guide.at(system, theta), settings), tuning, workers, seed)
        run.recentres = True
        return run.posterior(math.nan, watched)


def _checked(settings: MCMC | None, seed: int | None) -> MCMC:
    check_seed(seed)
    if not isinstance(settings, MCMC | None):
        raise InputError(f"mcmc= takes settings such as MCMC(draws=2000), not {settings!r}.")
    return settings or MCMC()


def _stream(entropy: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))


class _Task(NamedTuple):
    """One chain's round. `kept` lists the iterations, from 0, whose x is wanted."""

    theta: Floats
    x: Floats
    tuning: Tuning
    gain: float
    length: int
    kept: range
    rng: np.random.Generator


def _advance(problem: Problem, task: _Task) -> Segment:
    theta, totals = np.empty((task.length, len(task.theta))), np.empty(task.length)
    fields, metropolis = [], Metropolis(task.tuning, task.rng, task.gain)
    with linalg.blas_threads(1), np.errstate(all="ignore"):
        kernel = KERNELS[problem.settings.sampler](problem, metropolis, task.theta, task.x)
        for k in range(task.length):
            stop_if_abandoned()
            kernel.step()
            theta[k], totals[k] = kernel.hypers.theta, kernel.log_likelihood
            if k in task.kept:
                fields.append(kernel.x)
    stored = np.reshape(fields, (len(fields), len(task.x)))
    return Segment(theta, totals, stored, kernel.x, metropolis.scales, metropolis.tally)


class _Run:
    def __init__(self, problem: Problem, first: Tuning, workers: Workers, seed: int | None) -> None:
        system, self.settings = problem.system, problem.settings
        self.first, self.workers, self.chain_workers = first, workers, workers
        self.origin, self.recentres = problem.guide.origin, False
        at_once = min(self.settings.chains, workers.count)
        if workers.executor is None and not system.side_by_side(2 * at_once):
            self.chain_workers = Workers(1)
        self.problem = problem
        system.release()

        entropy = secrets.randbits(128) if seed is None else int(seed)
        self.record = Record.empty(self.settings, len(self.origin), system.model.size, entropy)
        self.checkpoint = (
            None if self.settings.checkpoint is None else Checkpoint(self.settings, system, seed)
        )
        if self.checkpoint is None or not self.checkpoint.resume(self.record):
            starts = [self._start(chain) for chain in range(self.settings.chains)]
            theta, x = (np.array(part) for part in zip(*starts, strict=True))
            self.record.position = Position(0, theta, x, first, {})
        elif len(pilot := self.record.position.tuning.pilot):
            self.problem = replace(problem, guide=Guide.at(system, pilot))

    def _start(self, chain: int) -> tuple[Floats, Floats]:
        """A draw from the proposal, drawn in towards the centre until it is plausible.

        Under the approximation the log likelihood falls by at most ½ for each node. Far more than
        that means a point beyond a wall, where every step would overshoot.
        """
        target, rng = Target(self.problem.system), _stream(self.record.entropy, chain)
        workspace = DirectWorkspace(self.problem.system)
        limit = _START_SDS * np.sqrt(np.diag(self.first.covariance))
        for reach in _START_REACHES:
            offset = np.clip(self.first.density.draw(1, rng)[0] - self.origin, -limit, limit)
            theta = self.origin + reach * offset
            q = target.approximate(workspace, target.hypers(theta), self.problem.guide(theta))
            if q is not None:
                delta = reach * workspace.colour(rng.standard_normal(workspace.noise_size))
                fall = q.log_likelihood(q.rows(0 * delta)) - q.log_likelihood(q.rows(delta))
                if math.isfinite(fall) and fall < _START_FALL * len(delta):
                    return theta, q.mean + delta
        raise ConvergenceError(
            "No starting point with a finite posterior density was found. Look for extreme "
            "responses, and for priors that are far too wide."
        )

    def _tasks(self) -> list[_Task]:
        record, (done, theta, x, tuning, _) = self.record, self.record.position
        length = int(np.clip(_ROUND_WORK / self.problem.system.work, _SHORTEST, _LONGEST))
        if done < record.warmup:
            count = min(length, _LONGEST_WARM, record.warmup - done)
            kept, gain = range(0), (1 + done / _GAIN_DELAY) ** -_GAIN_POWER
        else:
            count = min(length, record.theta.shape[1] - done)
            kept, gain = range((record.warmup - done) % record.stride, count, record.stride), 0.0
        return [
            _Task(theta[k], x[k], tuning, gain, count, kept, _stream(record.entropy, k, done))
            for k in range(len(x))
        ]

    def _tuned(self, position: Position, segments: list[Segment]) -> Tuning:
        recent = self.record.theta[:, position.done // 2 : position.done]
        history = recent.reshape(recent.shape[0] * recent.shape[1], recent.shape[2])
        scales, tally = [s.scales for s in segments], added([s.tally for s in segments])
        tuning = position.tuning.after(self.first, scales, tally, history)
        if self.recentres and position.done <= _RECENTRING * self.record.warmup and history.size:
            with suppress(ConvergenceError):
                pilot = np.median(position.theta, axis=0)
                self.problem = replace(self.problem, guide=Guide.at(self.problem.system, pilot))
                tuning = replace(tuning, pilot=pilot)
        return tuning

    def _round(self) -> int:
        tasks, work = self._tasks(), self.problem.system.work
        segments = list(self.chain_workers.map(_advance, self.problem, tasks, work))
        position = self.record.add(segments)
        if position.done <= self.record.warmup:
            position = position._replace(tuning=self._tuned(position, segments))
        self.record.position = position
        return tasks[0].length

    def _sample(self) -> None:
        record, total = self.record, self.record.theta.shape[1]
        try:
            with self.workers.bar("Sampling", "iterations", total) as advance:
                advance(record.position.done)
                while record.position.done < total:
                    advance(self._round())
                    if self.checkpoint is not None:
                        self.checkpoint.write_if_due(record)
        except KeyboardInterrupt:
            if record.position.done <= record.warmup or self.settings.interrupt == "raise":
                raise
        finally:
            if self.checkpoint is not None and record.position.done:
                self.checkpoint.write(record)

    def posterior(self, log_marginal: float, watched: Watched) -> SampledPosterior:
        self._sample()
        system, record = self.problem.system, self.record
        convergence = assess(system.model, record, self.settings, self.origin, watched)
        theta, x, totals = (np.ascontiguousarray(part) for part in record.kept())
        tails = short_tails(self.problem, np.concatenate(theta))
        convergence = replace(convergence, problems=(*convergence.problems, *tails))
        if record.stride > 1:
            note(f"To fit in memory, one draw of the latent field in {record.stride} is kept.")
        for problem in convergence.problems:
            warn(problem)
        values = system.model.values(theta)
        return SampledPosterior(
            system, values, x, record.stride, totals, convergence, float(log_marginal), self.workers
        )
