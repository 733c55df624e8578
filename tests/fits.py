"""Small fits on simulated data, and the dense posterior of a Gaussian one."""

import warnings
from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import spdegmrf as sg

CRS = "EPSG:32630"
WEST, SOUTH, SIDE = 500_000.0, 1_000_000.0, 10_000.0


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sg.fit(*arguments, **{"threads": 1} | options)


def box(west, south, east, north):
    """A rectangle, in shares of the study area's side."""
    return shapely.box(*(np.array([west, south, east, north]) * SIDE + [WEST, SOUTH] * 2))


def layer(*shapes, **columns):
    return gpd.GeoDataFrame(geometry=list(shapes), crs=CRS).assign(**columns)


def points(uv, **columns):
    return layer(*shapely.points(np.array(uv) * SIDE + [WEST, SOUTH]), **columns)


def lattice(count):
    return sg.Lattice((count, count), box(0, 0, 1, 1).bounds, crs=CRS)


def raster(values, **options):
    """An array laid over the study area."""
    height, width = SIDE / np.array(np.shape(values))
    return sg.Raster(np.asarray(values), (width, 0, WEST, 0, -height, SOUTH + SIDE), CRS, **options)


def elevation():
    """Rises to the east, and has no value in the north-west corner."""
    values = np.tile(np.linspace(-1, 1, 20), (20, 1))
    values[:2, :2] = np.nan
    return raster(values)


@cache
def mesh():
    return sg.Mesh.build(boundary=layer(box(0, 0, 1, 1)), max_edge=SIDE / 5)


def villages(count=80):
    rng = np.random.default_rng(3)
    uv = rng.uniform([0.11, 0.02], [0.98, 0.98], (count, 2))
    eta = np.sin(4 * uv[:, 1]) + (uv[:, 0] - 0.5) - 0.6
    village, n = np.arange(count) // 2, rng.integers(10, 30, count)
    own = rng.normal(0, 0.3, count)[village]
    table = points(uv, village=village, n=n, z=rng.normal(size=count))
    table["pos"] = rng.binomial(n, 1 / (1 + np.exp(-eta - own)))
    table["y"] = eta + own + rng.normal(0, 0.3, count)
    return table.set_axis([f"v{k}" for k in range(count)])


def districts(side=5):
    rng = np.random.default_rng(4)
    row, column = np.divmod(np.arange(side * side), side)
    shapes = [box(*np.array([c, r, c + 1, r + 1]) / side) for r, c in zip(row, column, strict=True)]
    table = layer(*shapes, code=[f"d{k:02}" for k in row * side + column], state=column // 3)
    table["people"] = rng.integers(200, 2000, len(table))
    table["cases"] = rng.poisson(table["people"] * 0.004 * np.exp(np.sin(row) + 0.1 * column))
    return table


@cache
def survey():
    """Binomial, with a raster covariate and a Matérn field."""
    terms = {"field": sg.Matern(mesh(), range=6000.0)}
    options = {"family": "binomial", "trials": "n", "covariates": {"elev": elevation()}}
    return quietly("pos ~ elev", villages(), terms=terms, seed=1, **options)


@cache
def areal():
    """Poisson and BYM2, from a plain table that lacks two of the regions."""
    table = pd.DataFrame(districts().drop(columns="geometry")).iloc[:1:-1]
    options = {"family": "poisson", "exposure": "people", "regions": districts(), "id": "code"}
    return quietly("cases ~ bym2(mixing=0.7)", table, seed=2, **options)


@cache
def gaussian():
    """Every hyperparameter is fixed, so that `dense` gives the exact posterior."""
    terms = {
        "field": sg.Matern(mesh(), range=5000.0, sigma=0.8),
        "village": sg.IID("village", sigma=0.4),
    }
    family, prior = sg.families.Gaussian(sigma=0.3), sg.priors.Normal(0, 2)
    return quietly("y ~ z", villages(), family=family, terms=terms, fixed_prior=prior, seed=3)


def dense(rows, keep=("Intercept", "z", "field", "village")):
    """The mean and covariance of `gaussian`'s predictor at rows, by kriging."""
    Q = sg.fem.matern_precision(mesh(), alpha=2, range=5000.0, sigma=0.8).toarray()

    def prior(a, b, keep):
        pieces = {
            "Intercept": lambda: np.full((len(a), len(b)), 4.0),
            "z": lambda: 4 * np.outer(a["z"], b["z"]),
            "field": lambda: mesh().project(a) @ np.linalg.solve(Q, mesh().project(b).toarray().T),
            "village": lambda: 0.16 * np.equal.outer(*(t["village"].to_numpy() for t in (a, b))),
        }
        return sum(pieces[name]() for name in keep)

    data = villages()
    across = prior(rows, data, keep)
    total = prior(data, data, ("Intercept", "z", "field", "village")) + 0.09 * np.eye(len(data))
    gain = np.linalg.solve(total, across.T).T
    return gain @ data["y"].to_numpy(), prior(rows, rows, keep) - gain @ across.T


@cache
def pooled():
    """Counts in polygons over a continuous surface, with a covariate of the polygons."""
    terms = {"field": sg.Matern(mesh(), range=6000.0, sigma=0.7)}
    block = sg.ArealCounts("cases ~ state", districts(), population="people", terms=terms, cell=500)
    return quietly(block, seed=4)


@cache
def survival():
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"z": rng.normal(size=60), "died": rng.random(60) < 0.8})
    table["time"] = rng.exponential(np.exp(-table["z"]))
    return quietly("time ~ z", table, family=sg.families.Cox(4, sigma=0.5), event="died")


@cache
def pattern():
    terms = {"field": sg.Matern(mesh(), range=6000.0, sigma=0.7)}
    east = {"east": raster(np.tile(np.arange(5.0), (5, 1)))}
    window = layer(box(0, 0, 1, 1))
    return quietly(
        sg.PointPattern("~ east", villages(), window, terms=terms, covariates=east, cell=500)
    )
