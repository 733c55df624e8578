"""Prediction from two fields on different meshes: at every point of the design, and at a few.

The data are a part of the satellite temperatures of Heaton et al. (2019), with a hole cut in it.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spdegmrf as sg
from spdegmrf.inference.interpolation import Skeleton

FILE = Path(__file__).resolve().parents[2] / "shared/data/modis/temperatures.csv.gz"


def timed(fit, rows):
    start = time.process_time()
    return fit.predict(rows), time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=0.28, help="of each side; 1 for all")
    share = parser.parse_args().share
    warnings.simplefilter("ignore", sg.SpdegmrfWarning)
    table = pd.read_csv(FILE)
    u, v = (table[name].rank(pct=True) for name in ("lon", "lat"))
    part = (u <= share) & (abs(v - 0.5) <= share / 2)
    seen = (table.train == 1) & (np.hypot(u - share / 2, v - 0.5) > share / 4)
    train, hidden = table[part & seen], table[part & ~seen]
    formula = "temperature ~ lon + lat + matern(lon, lat, scales=2, max_edge=0.02)"
    fit = sg.fit(formula, train, family="gaussian", threads=1)

    fit.predict(train[:300])  # Loads the kernels.
    found, first = timed(fit, hidden)
    again = timed(fit, hidden)[1]
    Skeleton.enough = lambda self, variances: self.carrying(len(self.order))
    exact, rest = timed(fit, hidden)
    whole = first + rest - again
    points = len(fit.state.posterior.integration.points)
    print(f"{len(train):,} rows, {len(hidden):,} predictions, {points} points.")
    print(f"CPU seconds: {whole:.1f} at every point, {first:.1f} at a few, {again:.1f} again.")
    print(f"Times as fast: {whole / first:.1f}, and {whole / again:.1f} on the next call.")
    print(f"Largest error of an sd: {(found['sd'] / exact['sd'] - 1).abs().max():.2%}.")


if __name__ == "__main__":
    main()
