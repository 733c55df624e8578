"""A run on disk, as plain arrays: nothing in the file is ever executed."""

import json
import os
import tempfile
import time
import zipfile
from collections.abc import Mapping
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.errors import InputError, note, warn
from spdegmrf.inference.mcmc.approximation import Target
from spdegmrf.inference.mcmc.mixture import TMixture
from spdegmrf.inference.mcmc.record import Position, Record
from spdegmrf.inference.mcmc.settings import MCMC
from spdegmrf.inference.mcmc.tuning import Tuning
from spdegmrf.inference.system.direct import DirectSystem

_FORMAT = "spdegmrf checkpoint 1"
#: Seconds between writes, and the most of the running time that writing may take.
_INTERVAL, _TIME_SHARE = 20.0, 0.05
#: Signatures this close are of one model: another machine rounds their sums differently.
_SAME_MODEL = 1e-11
_DENSITY = ("weights", "means", "roots", "df")


@np.errstate(all="ignore")
def signature(system: DirectSystem) -> Floats:
    """The log density's parts at two arbitrary points: they differ if the data or a prior do."""
    model, target, parts = system.model, Target(system), []
    for k in (1, 2):
        hypers = target.hypers(model.initial() + 0.3 * np.sin(k + np.arange(len(model.free))))
        x = 0.1 * np.sin(k * np.arange(1.0, model.size + 1))
        eta = target.predictors(hypers.values, x if model.start is None else model.start + x)
        target.redraw_scales(hypers.values, x, np.random.default_rng(0))
        energy = x @ system.prior_times(target.precision(hypers.values), x)
        parts += [hypers.log_prior, energy, target.log_likelihood(hypers.values, eta)]
    return np.array([model.size, len(model.free), system.constraint_count, *parts])


class Checkpoint:
    """The file named in the settings."""

    def __init__(self, settings: MCMC, system: DirectSystem, seed: int | None) -> None:
        assert settings.checkpoint is not None
        self._path, self._signature = Path(settings.checkpoint).expanduser(), signature(system)
        names = ("chains", "warmup", "sampler", "expansion", "precision_factor")
        self._terms = {name: getattr(settings, name) for name in names}
        self._seed, self._due = seed, time.monotonic() + _INTERVAL
        if self._path.is_dir() or not os.access(self._path.parent, os.W_OK):
            raise InputError(
                f"The checkpoint {self._path} cannot be written. Name a file in a folder that "
                "exists and that you may write to."
            )

    def write_if_due(self, record: Record) -> None:
        if (started := time.monotonic()) >= self._due:
            self.write(record)
            self._due = started + max(_INTERVAL, (time.monotonic() - started) / _TIME_SHARE)

    def write(self, record: Record) -> None:
        """Replace the file, whole or not at all. A failure is warned of, and the run goes on."""
        done, theta, x, tuning, tally = record.position
        header = dict(format=_FORMAT, terms=self._terms, entropy=record.entropy, done=done)
        header |= dict(stride=record.stride, share=tuning.share, scales=tuning.scales)
        header |= dict(tally={name: score.tolist() for name, score in tally.items()})
        arrays: dict[str, Any] = dict(zip(_DENSITY, astuple(tuning.density), strict=True))
        arrays |= dict(header=json.dumps(header, default=float), signature=self._signature)
        arrays |= dict(theta=theta, x=x, covariance=tuning.covariance, pilot=tuning.pilot)
        arrays |= dict(thetas=record.theta[:, :done], totals=record.log_likelihood[:, :done])
        try:
            with tempfile.TemporaryDirectory(dir=self._path.parent, prefix=".checkpoint") as folder:
                with open(draft := Path(folder, "draft"), "wb") as file:
                    np.savez(file, fields=record.kept()[1], **arrays)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(draft, self._path)
        except OSError as error:
            warn(f"The checkpoint {self._path} could not be written ({error.strerror}).")

    def resume(self, record: Record) -> bool:
        """Fill an empty record from the file, if there is one."""
        if not self._path.exists():
            return False
        try:
            with open(self._path, "rb") as file, np.load(file, allow_pickle=False) as saved:
                header = json.loads(str(saved["header"]))
                self._check(header, saved["signature"], record)
                self._fill(record, header, saved)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self._path} exists and is not a checkpoint that can be read, so it was left "
                "alone. Delete it, or name another file."
            ) from error
        note(f"Resumed from {self._path}, after {record.position.done:,} iterations a chain.")
        return True

    def _check(self, header: dict[str, Any], signed: Floats, record: Record) -> None:
        if header["format"] != _FORMAT:
            raise ValueError(header["format"])
        other = [f"{k}={v!r}" for k, v in header["terms"].items() if v != self._terms[k]]
        if not np.allclose(signed, self._signature, rtol=_SAME_MODEL, atol=0, equal_nan=True):
            other = ["another model or other data"]
        elif self._seed is not None and header["entropy"] != self._seed:
            other.append("another seed")
        elif header["done"] > record.theta.shape[1]:
            other.append(f"draws={header['done'] - header['terms']['warmup']} or more")
        elif record.stride % header["stride"]:
            other.append("other draws or memory, which thinned the field differently")
        if other:
            raise InputError(
                f"The checkpoint {self._path} was made with {' and '.join(other)}. "
                "Use the same again, or delete it, or name another file."
            )

    @staticmethod
    def _fill(record: Record, header: dict[str, Any], saved: Mapping[str, Floats]) -> None:
        done, record.entropy = header["done"], header["entropy"]
        record.theta[:, :done], record.log_likelihood[:, :done] = saved["thetas"], saved["totals"]
        fields = saved["fields"][:, :: record.stride // header["stride"]]
        record.x[:, : record.fields_before(done)] = fields
        density = TMixture(*(saved[name] for name in _DENSITY))
        share, scales = header["share"], header["scales"]
        tuning = Tuning(density, share, saved["covariance"], scales, saved["pilot"])
        tally = {name: np.array(score) for name, score in header["tally"].items()}
        record.position = Position(done, saved["theta"], saved["x"], tuning, tally)
