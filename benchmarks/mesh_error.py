"""Default fits against the exact Matérn model: python -m benchmarks.mesh_error [case ...]

Errors are in the exact posterior's sds, at new places within the sites' hull.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spdegmrf as sg
from spdegmrf.model.inspection import traits_of
from tests.against_exact_matern import BOUNDS, compare, simulated

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
#: The file, its columns, the family, and the values of α.
REAL = {
    "meuse": ("meuse.csv", "x y zinc", "gaussian", (1.5, 2, 3, (1.1, 3))),
    "spdetoy": ("spdetoy.csv", "s1 s2 y", "gaussian", (1.5, 2, 3)),
    "rongelap": ("rongelap.csv", "x y count time", "poisson", (1.5, 2, 3)),
    "gambia": ("gambia_villages.csv", "x y pos n", "binomial", (2,)),
    "loaloa": ("villages.csv", "LONGITUDE LATITUDE NO_INF NO_EXAM", "binomial", (2,)),
    "pm10_january": ("pm10.csv", "x y PM10", "gaussian", (2,)),
    "pm10": ("pm10.csv", "x y PM10", "gaussian", (2,)),
    "pm10_logs": ("pm10.csv", "x y PM10", "gaussian", (2,)),
}


def show(name, alpha, found):
    rms, worst, sds, hyper = found.errors
    size, verdict = traits_of(found.fit.terms["u"]).surface.mesh.size, found.fit.diagnostics
    print(
        f"{name:30}{alpha!s:>9}{size:9,}{found.seconds:8.1f}{verdict.mesh_error:10.3f}"
        f"{rms:8.3f}{worst:8.2f}{sds:8.1%}{hyper:8.2f}  {verdict.accuracy}",
        flush=True,
    )


def real(name):
    file, columns, family, alphas = REAL[name]
    whole = pd.read_csv(DATA / name.split("_")[0] / file)
    table = whole[columns.split()].set_axis(list("abyn")[: len(columns.split())], axis=1)
    if name == "meuse":
        table["y"] = np.log(table.y)
    if name == "loaloa":
        table[["a", "b"]] *= 111.0
    if name.startswith("pm10"):
        table["t"] = pd.to_datetime(whole.date).dt.day_of_year
    if name == "pm10_january":
        table = table.query("t <= 31")
    if name == "pm10_logs":
        table = table.query("y > 0").assign(y=lambda rows: np.log(rows.y))
    for alpha in alphas:
        show(name, alpha, compare(table, family, alpha))


def simulation(seed):
    """A default mesh, a stated edge and a `Mesh` in turn, over ranges, noise and clustering."""
    rng = np.random.default_rng(seed)
    count, alpha, spread = rng.integers(80, 250), rng.choice([1.5, 2, 2, 3]), rng.choice([0, 2, 6])
    reach, noise = np.exp(rng.uniform(np.log([12, 0.08]), np.log([100, 1.0])))
    table, edge = simulated(rng, count, reach, noise, alpha, spread), rng.uniform(3, 15)
    kind, options = "default", {}
    if seed % 3 == 1:
        kind, options = "max_edge", {"max_edge": edge}
    if seed % 3 == 2:
        kind, options = "Mesh", {"mesh": sg.Mesh.build(table[["a", "b"]].to_numpy(), max_edge=edge)}
    found = compare(table, alpha=float(alpha), **options)
    show(f"{kind} r={reach:.0f} s={noise:.2f} c={spread}", alpha, found)
    return kind, found.errors, found.fit.diagnostics


def simulations(seeds):
    kinds, errors, verdicts = map(np.array, zip(*map(simulation, seeds), strict=True))
    ratios = np.array([verdict.mesh_error for verdict in verdicts]) / errors[:, 0]
    high, excess = [v.accuracy == "high" for v in verdicts], (errors / BOUNDS).max(axis=1)
    default = kinds == "default"
    print(f"Default fits within the bounds: {(excess[default] <= 1).sum()} of {default.sum()}.")
    print(f"Their largest errors: {errors[default].max(axis=0).round(3)}.")
    print(f"Estimates within a factor of 2: {(abs(np.log2(ratios)) <= 1).sum()} of {len(ratios)}.")
    print(f"Called high, yet twice the bounds: {((excess > 2) & high).sum()}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*REAL, "simulated"])
    parser.add_argument(
        "--seeds", type=int, nargs=3, default=(60, 120, 1), help="start, stop, step"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sg.SpdegmrfWarning)
    print(f"{'':34}alpha vertices seconds  estimate     RMS   worst     sds   hyper")
    for name in arguments.cases:
        if name == "simulated":
            simulations(range(*arguments.seeds))
        else:
            real(name)


if __name__ == "__main__":
    main()
