"""Default Matérn fits, choice of mesh included, beside those of another checkout.

python benchmarks/default_fits.py FOLDER
"""

import argparse
from pathlib import Path

from beside_release import ROOT, compare

#: The file, its coordinates and CRS, the formula and the family.
CASES = {
    "meuse": ("meuse.csv", "x,y", 28992, "log(zinc) ~ sqrt(dist)", {"family": "gaussian"}),
    "gambia": ("gambia_villages.csv", "x,y", 32628, "pos ~ 1", {"trials": "n"}),
    "loaloa": ("villages.csv", "LONGITUDE,LATITUDE", 4326, "NO_INF ~ 1", {"trials": "NO_EXAM"}),
}
CASE = """
import functools, spdegmrf as sg
table = sg.read({path!r}, coords={coords!r}.split(","), crs={crs})
fit = functools.partial(sg.fit, {formula!r}, table, **{options!r})
measure = lambda fit: fit.terms["matern"].mesh.size
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    other = parser.parse_args().folder
    print("           CPU s vertices  other's vertices    ratio")
    for name, (file, coords, crs, formula, options) in CASES.items():
        case = CASE.format(
            path=str(ROOT.parent / "shared/data" / name / file),
            coords=coords,
            crs=crs,
            formula=f"{formula} + matern()",
            options={"family": "binomial"} | options,
        )
        ours, theirs = compare(other, case, repeats=3, threads=1)
        print(
            f"{name:8}{ours.cpu:8.2f}{ours.measured:9,}{theirs.cpu:9.2f}{theirs.measured:9,}"
            f"{ours.cpu / theirs.cpu:9.2f}"
        )


if __name__ == "__main__":
    main()
