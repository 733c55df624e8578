"""Where independent pieces of work run, and how their progress is shown."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from spdegmrf import linalg
from spdegmrf.errors import InputError

_Shared = TypeVar("_Shared")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

#: Below this many operations a task spends its time in the interpreter, and threads only queue.
THREADED_WORK = 4e6
#: Work that takes fewer seconds than this shows no bar.
_PATIENCE = 2.0


_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def stop_if_abandoned() -> None:
    """End a long task whose result is no longer awaited. Ctrl-C reaches only the main thread."""
    if (abandoned := _abandoned.get()) is not None and abandoned.is_set():
        raise CancelledError


def _in_threads(
    pool: ThreadPoolExecutor,
    function: Callable[[_Shared, _Item], _Result],
    shared: _Shared,
    items: Sequence[_Item],
) -> Iterator[_Result]:
    abandoned = threading.Event()

    def run(item: _Item) -> _Result:
        token = _abandoned.set(abandoned)
        try:
            return function(shared, item)
        finally:
            _abandoned.reset(token)

    try:
        # It is asked for here, as threadpoolctl heeds only the thread that first asked.
        with linalg.blas_threads(1):
            yield from pool.map(run, items)
    finally:
        abandoned.set()


@dataclass(frozen=True)
class Workers:
    """Threads of this process, or an executor.

    Attributes:
        threads: how many threads to use here; None means every core.
        executor: a `concurrent.futures` executor or a Dask client, which then does all of `map`.
        progress: whether long work shows a bar; None means on a terminal or in a notebook.
    """

    threads: int | None = None
    executor: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError(
                "executor= takes a concurrent.futures executor or a dask.distributed.Client, "
                f"not {type(self.executor).__name__}."
            )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A copy in another process is itself one worker among several."""
        return type(self), (1, None, False)

    @property
    def count(self) -> int:
        return linalg.thread_count(self.threads)

    def map(
        self,
        function: Callable[[_Shared, _Item], _Result],
        shared: _Shared,
        items: Sequence[_Item],
        work: float = float("inf"),
    ) -> Iterator[_Result]:
        """`function(shared, item)` for each item, in order. `work` is the cost of one."""
        if isinstance(self.executor, ThreadPoolExecutor):
            yield from _in_threads(self.executor, function, shared, items)
        elif self.executor is not None and len(items) > 1:
            from spdegmrf.inference.parallel.remote import spread

            yield from spread(self.executor, function, shared, items)
        elif self.count == 1 or len(items) < 2 or work < THREADED_WORK:
            yield from (function(shared, item) for item in items)
        else:
            with ThreadPoolExecutor(self.count) as pool:
                yield from _in_threads(pool, function, shared, items)

    @contextmanager
    def bar(self, label: str, unit: str, total: int | None = None) -> Iterator[Callable[..., None]]:
        """A function to call as units are done. A bar appears once the work has proved long."""
        interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        wanted = interactive if self.progress is None else self.progress
        started, done, shown = time.monotonic(), 0, None

        def advance(units: int = 1) -> None:
            nonlocal done, shown
            done += units
            if shown is not None:
                shown.update(units)
            elif wanted and (self.progress or time.monotonic() - started > _PATIENCE):
                from tqdm import tqdm

                shown = tqdm(desc=label, unit=f" {unit}", total=total, initial=done, leave=False)

        try:
            yield advance
        finally:
            if shown is not None:
                shown.close()
