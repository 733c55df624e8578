"""Space-time fields, long panels and long tables, in this checkout and in another.

python benchmarks/heavy.py FOLDER [CASE ...]

FOLDER holds the other `spdegmrf`, such as an unpacked release. The cases are those of
../shared/reference/heavy.py. A time is that of a warm fit without its tables: the best of three,
if they are short. Cases that the other checkout would take hours over are fitted here alone, and
show how the cost grows with time.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from beside_release import REFERENCE, ROOT, checkout, differences

#: Each case, with a small one of its kind that loads the compiled kernels.
BESIDE = {
    "rain_30": "rain_6",
    "counties_20": "counties_5",
    "pcod": "pcod",
    "people_1000000": "people_100000",
}
ALONE = {"rain_300": "rain_6", "rain_365": "rain_6", "counties_200": "counties_5"}


def source(name, scratch, draws):
    folder = Path(scratch) / name
    if not folder.exists():
        subprocess.run([sys.executable, REFERENCE / "heavy.py", name, folder], check=True)
    return f"""
import runpy, time
fit = runpy.run_path({str(REFERENCE / "heavy.py")!r})["fitter"]({name!r}, {str(folder)!r})
def measure(fit):
    start = time.perf_counter()
    if {draws}:
        fit.sample({draws}, seed=0)
    return time.perf_counter() - start
"""


def fitted(folder, name, scratch, draws=0):
    with checkout(folder) as run:
        run(source((BESIDE | ALONE)[name], scratch, min(draws, 100)))
        runs = [run(source(name, scratch, draws))]
        while len(runs) < 3 and runs[0].seconds < 10:
            runs.append(run(source(name, scratch, draws)))
    best = min(runs, key=lambda run: run.fitting)
    return best._replace(gigabytes=runs[0].gigabytes, measured=min(run.measured for run in runs))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=[*BESIDE, *ALONE])
    given = parser.parse_args()
    print("| Case | Ours (s) | GB | `sample(1000)` (s) | Other (s) | GB | Times as fast ", end="")
    print("| Mean | Sd | Quantile |\n|---|" + 9 * "--:|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in given.cases:
            ours = fitted(ROOT, name, scratch, 1000 * (name in BESIDE))
            row = f"| {name} | {ours.fitting:.3g} | {ours.gigabytes:.2f} "
            if name in ALONE:
                print(row + 7 * "| " + "|", flush=True)
                continue
            theirs = fitted(given.folder, name, scratch)
            mean, sd, quantile = differences(ours, theirs)
            print(
                f"{row}| {ours.measured:.2g} | {theirs.fitting:.3g} | {theirs.gigabytes:.2f} "
                f"| {theirs.fitting / ours.fitting:.1f} | {mean:.3f} | {sd:.1%} | {quantile:.3f} |",
                flush=True,
            )
    print("\nThe last three are the largest differences in any table, in posterior sds.")


if __name__ == "__main__":
    main()
