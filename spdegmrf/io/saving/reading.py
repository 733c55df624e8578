"""Loading: the model and the summaries at once, and the posterior when it is first needed."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from spdegmrf import linalg
from spdegmrf.errors import InputError, Remarks
from spdegmrf.geostat.results import Results
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries import description
from spdegmrf.inference.contract import Posterior
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.system.choice import choose_system
from spdegmrf.io.saving import checks, version1
from spdegmrf.io.saving.archive import DamagedError, read_archive
from spdegmrf.io.saving.checks import ChangedError
from spdegmrf.io.saving.limits import require_in_proportion, require_sound
from spdegmrf.io.saving.model import read_model
from spdegmrf.io.saving.nodes import decode
from spdegmrf.io.saving.outside import Types, UnregisteredError
from spdegmrf.io.saving.posterior import factorised, is_exact, latent_size, read_posterior
from spdegmrf.io.saving.sections import Section
from spdegmrf.io.saving.summaries import read_summaries
from spdegmrf.io.sources import PathLike, existing_file
from spdegmrf.linalg.resources import NotEnoughMemoryError
from spdegmrf.model.assembly import Assembly
from spdegmrf.model.term import Context

_METHODS = "inla", "laplace", "mcmc"


def load(
    path: PathLike,
    *,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Results:
    """Read a saved fit. See `spdegmrf.load`."""
    workers = Workers(linalg.thread_count(threads), executor, progress)
    saved = SavedFit.read(Path(existing_file(path)), workers)
    return Results(saved.restore, saved.known)


@dataclass(frozen=True, eq=False)
class SavedFit:
    """A file's contents as plain data, from which nothing has been worked out."""

    file: Path
    version: int
    assembly: Assembly
    context: Context
    results: Section
    checks: Section
    types: Types
    workers: Workers

    @classmethod
    def read(cls, file: Path, workers: Workers) -> Self:
        with _blaming(file, InputError):
            version, document, arrays, size = read_archive(file)
        with _blaming(file, UnregisteredError):
            if version == 1:
                document = version1.migrate(document)
            types = Types()
            whole = Section(decode(document, arrays, types, size))
            assembly, context = read_model(whole.section("model"))
            sections = whole.section("results"), whole.section("checks")
        return cls(file, version, assembly, context, *sections, types, workers)

    def known(self) -> dict[str, object]:
        """The members of `Results` that the file holds."""
        results = self.results
        with _blaming(self.file):
            found: dict[str, object] = {
                "method": results.choice("method", _METHODS),
                "terms": self.assembly.terms,
                "notes": results.texts("notes"),
                "warnings": results.texts("warnings"),
            }
            if results.has("summaries"):
                found |= read_summaries(results.section("summaries"))
        return found

    def restore(self) -> FitState:
        """Build the model's matrices, check that they are those that were fitted, and factorise."""
        results, posterior = self.results, self.confirm()
        with self._building():
            posterior, cost = factorised(posterior), results.section("cost")
            if self.version == 1:
                version1.verify(self.checks, self.assembly, posterior, self.types.outside_used)
            state = FitState(
                assembly=self.assembly,
                posterior=posterior,
                method=results.of("method", str),
                context=self.context,
                remarks=Remarks(list(results.texts("notes")), list(results.texts("warnings"))),
                workers=self.workers,
                seed=results.count("seed") if results.has("seed") else None,
                counts={name: cost.count(name) for name in cost.names()},
            )
            # Words depend on fields that no matrix does, and those too may be damaged.
            description.model_lines(state)
            description.prior_lines(state)
        return state

    def confirm(self) -> Posterior:
        """The posterior, not yet factorised, once it is known to belong to the model."""
        with self._building():
            assembly, stored = self.assembly, self.results.section("posterior")
            require_in_proportion(assembly, latent_size(stored), self.types)
            require_sound(assembly, stored.section("order") if stored.has("order") else None)
            system = choose_system(assembly.latent, assembly.unobserved(), exact=is_exact(stored))
            posterior = read_posterior(stored, system, self.workers)
            if self.version > 1:
                checks.verify(self.checks, assembly, posterior)
        return posterior

    @contextmanager
    def _building(self) -> Iterator[None]:
        with _blaming(self.file, outside=self.types.outside_used), linalg.blas_threads(1):
            yield


@contextmanager
def _blaming(file: Path, *clear: type[InputError], outside: bool = False) -> Iterator[None]:
    """Report whatever a file's contents cause as an `InputError`.

    `clear` errors are worded already. With `outside`, a user's own code may be the cause.
    """
    try:
        yield
    except (NotEnoughMemoryError, Warning):
        raise
    except clear:
        raise
    except ChangedError as error:
        raise InputError(
            f"{file} no longer gives the results that it was saved with (see {error}). A term, a "
            "family or a library has changed its meaning since, or the file was edited. Nothing "
            "new can be worked out from it: go back to the code that saved it, or fit again."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from error
    except Exception as error:  # Whatever a constructor or a term makes of wrong values.
        plain = isinstance(error, DamagedError | InputError)
        reason = str(error).rstrip(".") if plain else f"its contents make no fit ({error!r:.200})"
        if outside:
            raise InputError(
                f"{file} cannot be used: {reason}. If a term or family of your own has changed "
                "since, go back to the code that saved it, or fit again. If not, it is damaged."
            ) from error
        raise InputError(
            f"{file} is damaged: {reason}. Use another copy, or fit and save again."
        ) from error
