"""Every reference case in this checkout and in another: the times, and how far the tables differ.

python benchmarks/beside_release.py FOLDER [CASE ...] [--threads N] [--repeats N]

FOLDER holds the other `spdegmrf`, such as an unpacked release. A time is the best of several warm
fits with all their tables. The two checkouts take turns, each in a process of its own. Needs the
reference cases in ../shared. Other benchmarks import `compare`.
"""

import argparse
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT.parent / "shared" / "reference"
QUANTILES = ["q0.025", "q0.5", "q0.975"]
CASES = [
    *("bacteria", "tokyo", "scotland", "epil", "spdetoy", "munich", "germany_larynx"),
    *("gambia", "rongelap", "us_counties", "survey_100"),
]


class Run(NamedTuple):
    """One fit.

    Attributes:
        seconds, cpu: its wall-clock and its processor time, with the tables.
        fitting: the wall-clock time without them.
        gigabytes: the most memory that its process has held so far.
        factorisations: how many it made.
        tables: the mean, sd and quantiles of each table's rows, by the table's name.
        measured: what the case's own `measure` returned.
    """

    seconds: float
    cpu: float
    fitting: float
    gigabytes: float
    factorisations: int
    tables: dict
    measured: object


def _run(case, options):
    names = {}
    exec(case, names)
    wall, cpu = time.perf_counter(), time.process_time()
    fit = names["fit"](**options)
    fitting = time.perf_counter() - wall
    tables = {"fixed": fit.fixed, "hyper": fit.hyper, "eta": fit.linear_predictor, **fit.effects}
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    numbers = {name: t[["mean", "sd", *QUANTILES]].to_numpy() for name, t in tables.items()}
    measured = names["measure"](fit) if "measure" in names else None
    return wall, cpu, fitting, peak, fit.diagnostics.factorisations, numbers, measured


def _serve(folder):
    """Answer requests on standard input until it closes."""
    import spdegmrf

    if Path(spdegmrf.__file__).resolve().parents[1] != Path(folder):
        raise SystemExit(f"{folder} holds no spdegmrf.")
    warnings.simplefilter("ignore")
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while sys.stdin.buffer.peek(1):
        pickle.dump(_run(*pickle.load(sys.stdin.buffer)), answers)
        answers.flush()


@contextmanager
def checkout(folder):
    """`run(case, **options)`, which gives a `Run` from a process with this folder's package.

    A case is Python source that defines `fit(**options)`. It is run afresh, and untimed, before
    each fit. If it also defines `measure(fit)`, that is called afterwards.
    """
    folder = str(Path(folder).resolve())
    command = [sys.executable, __file__, folder, "--serve"]
    environment, pipe = os.environ | {"PYTHONPATH": folder}, subprocess.PIPE
    with subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe) as process:

        def run(case, **options):
            pickle.dump((case, options), process.stdin)
            process.stdin.flush()
            if not process.stdout.peek(1):
                raise SystemExit(f"The fit in {folder} failed.")
            return Run(*pickle.load(process.stdout))

        yield run


def differences(ours, theirs):
    """The largest differences of two runs' means, sds and quantiles, in the second's sds.

    Where a posterior has no sd, a quarter of its 95% interval stands in.
    """
    found, other = (np.vstack([run.tables[k] for k in theirs.tables]) for run in (ours, theirs))
    sd = np.where(np.isfinite(other[:, 1]), other[:, 1], (other[:, 4] - other[:, 2]) / 4)
    with np.errstate(all="ignore"):
        apart = np.where(found == other, 0.0, np.abs(found - other) / sd[:, None])
    return float(apart[:, 0].max()), float(apart[:, 1].max()), float(apart[:, 2:].max())


def compare(folder, case, repeats=1, warm=None, **options):
    """The best `Run` of a case in this checkout, and the best in the folder's.

    The case `warm`, by default the same one, is fitted first to load the kernels. With `threads=1`
    the best is by processor time, which other work on the machine disturbs less.
    """
    with checkout(ROOT) as ours, checkout(folder) as theirs:
        for run in (ours, theirs):
            run(warm or case, **options)
        pairs = [(ours(case, **options), theirs(case, **options)) for _ in range(repeats)]
    clock = (lambda run: run.cpu) if options.get("threads") == 1 else (lambda run: run.seconds)
    return tuple(min(runs, key=clock) for runs in zip(*pairs, strict=True))


def reference_case(name, scratch):
    """A reference case's source. A survey is first simulated into the scratch folder."""
    folder = REFERENCE / name
    if not (folder / "model.json").exists():
        folder, side = Path(scratch) / name, name.removeprefix("survey_")
        subprocess.run([sys.executable, REFERENCE / "survey.py", side, folder], check=True)
    return f"""
import functools, pathlib, runpy, spdegmrf
arguments = runpy.run_path({str(ROOT / "tests" / "reference.py")!r})["arguments"]
fit = functools.partial(spdegmrf.fit, **arguments(pathlib.Path({str(folder)!r})))
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=CASES, help="by default, all but survey_316")
    parser.add_argument("--threads", type=int, help="with 1, the times are processor times")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.serve:
        return _serve(given.folder)
    print("| Case | Ours (s) | Other (s) | Times as fast | Factorisations | Mean | Sd | Quantile |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in given.cases:
            case = reference_case(name, scratch)
            ours, theirs = compare(given.folder, case, given.repeats, threads=given.threads)
            own, other = (r.cpu if given.threads == 1 else r.seconds for r in (ours, theirs))
            mean, sd, quantile = differences(ours, theirs)
            print(
                f"| {name} | {own:.3g} | {other:.3g} | {other / own:.2f} "
                f"| {ours.factorisations} / {theirs.factorisations} "
                f"| {mean:.3f} | {sd:.1%} | {quantile:.3f} |",
                flush=True,
            )
    print("\nThe last three are the largest differences in any table, in posterior sds.")


if __name__ == "__main__":
    main()
