"""Small fits that between them hold every term, family, block and method, and what to ask of them.

It uses only the public interface, so that a release can run it. From the repository's root,
``python -m tests.io.saved.catalogue FOLDER`` writes the files and their answers. The questions
must never change, and the files of a released version are never written again.
"""

import json
import sys
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely

import spdegmrf as sg

CRS = "EPSG:32630"
WEST, SOUTH, SIDE = 500_000.0, 1_000_000.0, 10_000.0
COLUMNS = ["mean", "sd", "q0.025", "q0.5", "q0.975"]
NOISE = sg.families.Gaussian(sigma=0.5)
priors, families = sg.priors, sg.families


def _wave(count, pace):
    """Values from 0 to 1 that look random, and are the same in every release of NumPy."""
    return (np.arange(1, count + 1) * pace + np.arange(count) ** 2 * 0.0137) % 1


def _box(west, south, east, north):
    return shapely.box(*(np.array([west, south, east, north]) * SIDE + [WEST, SOUTH] * 2))


def _layer(*shapes):
    return gpd.GeoDataFrame(geometry=list(shapes), crs=CRS)


def _raster(values, **options):
    height, width = SIDE / np.array(values.shape)
    return sg.Raster(values, (width, 0, WEST, 0, -height, SOUTH + SIDE), CRS, **options)


def _hills(**options):
    return _raster(np.add.outer(np.sin(np.arange(8.0)), np.arange(8.0) / 4), **options)


def _mesh():
    return sg.Mesh.build(boundary=_layer(_box(0, 0, 1, 1)), max_edge=SIDE / 2.5)


def _regions():
    """Nine squares, and an island."""
    cells = [_box(*np.array([c, r, c + 1, r + 1]) / 3) for r in range(3) for c in range(3)]
    return _layer(*cells, _box(1.2, 0, 1.4, 0.2)).assign(code=[f"d{k}" for k in range(10)])


def _columns(table):
    count = len(table)
    z, w = 2 * _wave(count, 0.618) - 1, 1 + 3 * _wave(count, 0.414)
    eta = np.sin(np.arange(count) / 5) * 0.6 + 0.4 * z
    noise = _wave(count, 0.732) - 0.5
    return table.assign(
        z=z,
        w=w,
        y=eta + 1.5 * noise,
        k=np.floor(5 * np.exp(eta + 2 * noise) * (_wave(count, 0.236) > 0.1)).astype(int),
        n=30,
        time=np.exp(2.5 * noise - eta),
        died=_wave(count, 0.317) < 0.8,
        kind=np.array(["low", "mid", "top"])[np.arange(count) % 3],
        group=np.arange(count) // 2 % 4,
    )


def panel():
    """Ten regions in five years, with a gap."""
    table = pd.concat([_regions().assign(year=y) for y in (2001, 2002, 2003, 2006, 2007)])
    table = _columns(table.reset_index(drop=True))
    months = [f"{2000 + (y - 2001) // 4}-{1 + 3 * ((y - 2001) % 4):02}-01" for y in table["year"]]
    stage = pd.Categorical(table["kind"], ["top", "mid", "low"], ordered=True)
    return table.assign(day=pd.to_datetime(months), stage=stage, odd=table["year"] % 2)


def plain():
    return pd.DataFrame(panel().drop(columns="geometry"))


def sites(count=36, paces=(0.755, 0.570)):
    u, v = (0.04 + 0.92 * _wave(count, pace) for pace in paces)
    table = _columns(_layer(*shapely.points(WEST + u * SIDE, SOUTH + v * SIDE)))
    return table.assign(u=u, v=v, year=np.array([2001, 2002, 2004])[np.arange(count) % 3])


def globe(count=30, pace=0.755):
    lon, lat = 360 * _wave(count, pace) - 180, 140 * _wave(count, 0.57) - 70
    return _columns(gpd.GeoDataFrame(geometry=gpd.points_from_xy(lon, lat), crs=4326))


def _fit(formula, data=None, method="laplace", **options):
    if isinstance(formula, str):
        options.setdefault("family", NOISE)
    return sg.fit(formula, data, method=method, threads=1, seed=0, **options)


def _graphs():
    formula = (
        "k ~ iid(code, sigma=0.15) + besag(code, scaled=False, sigma=0.3)"
        " + bym(code, sigma=0.2, sigma_iid=0.1) + bym2(code, sigma=0.2, mixing=PCMixing(0.5, 0.5))"
        " + car(code, sigma=0.2, dependence=0.8) + leroux(code, sigma=0.3, mixing=0.4)"
        " + mcar(code, by=odd, sigma=0.2, correlation=0.4, dependence=0.9)"
        " + varying(besag(code, sigma=0.2), by=z)"
        " + besag(code, link_islands=True, sigma=0.1, name='linked')"
    )
    return _fit(formula, panel(), family="poisson", exposure="w")


def _structures():
    steps = np.diff(np.eye(7), axis=0)
    terms = {
        "walk": sg.Generic(steps.T @ steps, index="year", levels=range(2001, 2008)),
        "proper": sg.Generic(sp.eye_array(4) * 2, index="group", sigma=0.4),
        "listed": sg.IID("kind", sigma=0.3, levels=["top", "low", "mid", "none"]),
    }
    table = plain().iloc[:-3]
    formula = "y ~ bym2(mixing=0.6, sigma=0.4)"
    return _fit(formula, table, "inla", terms=terms, regions=_regions(), id="code")


def _curves():
    formula = (
        "y ~ rw1(z, bins=5, sigma=0.3) + rw1(day, sigma=0.2) + rw2(w, sigma=0.2)"
        " + rw1(stage, sigma=0.2)"
        " + rw2(group, cyclic=True, period=6, sigma=0.2) + crw2(z, sigma=0.1)"
        " + ar1(day, sigma=0.3, correlation=-0.4) + ar(year, sigma=0.3, partial=(0.6, -0.3))"
        " + matern(w, range=1, sigma=0.2, max_edge=0.5)"
    )
    ring = sg.Graph(sp.csr_array(np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)))
    return _fit(formula, plain(), terms={"ring": sg.Besag(ring, index="group", sigma=0.3)})


def _wide_nodes():
    terms = {
        "rw2": sg.RW2("year", nodes=list(range(1995, 2016))),
        "rw1": sg.RW1("z", nodes=[-3, -1, -0.5, 0, 1, 4], sigma=0.3),
        "crw2": sg.CRW2("w", nodes=[-2, 1, 2, 3, 4, 9], sigma=0.2),
        "ar1": sg.AR1("year", nodes=list(range(1999, 2011)), sigma=0.3, correlation=0.7),
        "bins": sg.RW2("time", bins=[0, 0.5, 1, 2, 4, 20], sigma=0.2),
    }
    return _fit("k ~ 1", plain(), "inla", family="binomial", trials=60, terms=terms)


def _seasons():
    months = pd.date_range("2015-01", periods=30, freq="MS", tz="Europe/Oslo")
    table = _columns(pd.DataFrame({"month": months}))
    table.loc[26:, "y"] = np.nan
    return _fit("y ~ rw2(month, sigma=0.2) + seasonal(month, period=4)", table, "inla")


def _space_times():
    def area():
        return sg.Besag(index="code", sigma=0.2)

    terms = {
        "ar1": sg.SpaceTime(area(), "day", correlation=0.7, forecast=1),
        "rw1": sg.SpaceTime(area(), "year", model="rw1", change=0.5, times=[2004]),
        "gaps": sg.SpaceTime(area(), "year", model="rw2", change=0.4),
        "ahead": sg.SpaceTime(area(), "year", model="rw2", change=0.3, times=[2005], forecast=2),
        "iid": sg.SpaceTime(sg.IID("group", sigma=0.2), "year", model="iid"),
        "copies": sg.Replicate(sg.BYM2(index="code", sigma=0.2, mixing=0.5), "odd", levels=[0, 1]),
    }
    return _fit("y ~ 1", panel(), terms=terms)


def _interactions():
    terms = {
        f"type{k}": sg.Interaction(sg.Besag(index="code", sigma=0.2), "year", type=k)
        for k in (1, 2, 3, 4)
    }
    terms["second"] = sg.Interaction(sg.Besag(index="code", sigma=0.1), "year", order=2, forecast=1)
    return _fit("k ~ rw1(year, sigma=0.2)", panel(), family="poisson", terms=terms)


def _materns():
    mesh, fixed = _mesh(), {"range": 6000.0, "sigma": 0.3}
    slopes = {
        "range_covariates": {"east": lambda vertices: vertices.x},
        "sigma_covariates": {"hills": _hills()},
    }
    terms = {
        "fractional": sg.Matern(mesh, alpha=1.5, **fixed),
        "smooth": sg.Matern(mesh, alpha=3, **fixed),
        "rough": sg.Matern(mesh, alpha=1, kappa=1e-3, tau=2.0),
        "turned": sg.Matern(mesh, anisotropy=(2.0, 30.0), **fixed),
        "varying": sg.Matern(mesh, slope=0.3, **slopes, **fixed),
    }
    return _fit("y ~ 1", sites(), terms=terms)


def _default_mesh():
    formula = "k ~ hills + matern(max_edge=3500, sigma=0.5)"
    options = {"boundary": _layer(_box(0, 0, 1, 1)), "covariates": {"hills": _hills()}}
    return _fit(formula, sites(), "inla", family="binomial", trials=60, **options)


def _barrier():
    land = _layer(_box(0.48, -0.2, 0.52, 0.6))
    afloat = sites().loc[lambda table: (table["u"] - 0.5).abs() > 0.03]
    terms = {
        "sea": sg.Matern(barrier=land, max_edge=4000, range=6000.0, sigma=0.4),
        "evolving": sg.SpaceTime(sg.Matern(_mesh(), range=7e3, sigma=0.3), "year", correlation=0.6),
        "columns": sg.Matern(coords=("u", "v"), max_edge=0.5, range=0.8, sigma=0.2),
    }
    return _fit("y ~ 1", afloat, terms=terms)


def _sphere():
    terms = {"field": sg.Matern(sg.Mesh.sphere(1, radius=6371), range=9000.0, sigma=0.5)}
    return _fit("y ~ z", globe(), terms=terms)


def _degrees():
    return _fit("y ~ matern(max_edge=4, range=6, sigma=0.5)", sites().to_crs(4326))


def _lattices():
    formula = (
        "y ~ lattice_icar(cell=2500, sigma=0.3) + lattice_car(cell=2500, sigma=0.2, dependence=0.9)"
        " + lattice_icar(cell=2500, order=2, interpolate=True, sigma=0.1, name='plate')"
        " + lattice_matern(cell=2500, range=4000, sigma=0.2)"
        " + lattice_fitted(cell=2500, range=4000, sigma=0.2)"
    )
    grid = sg.Lattice((3, 3), _box(0, 0, 1, 1).bounds, crs=CRS)
    return _fit(formula, sites(), terms={"own": sg.LatticeICAR(grid, sigma=0.2)})


FORMULAS = {
    "learnt": "y ~ scale(z) + center(log(w)) + poly(time, 2) + standardize(year)",
    "splines": "y ~ bs(z, df=4) + cr(w, df=3, constraints='center')"
    " + cc(time, df=3, constraints='center')",
    "factors": "y ~ kind * z + C(group, Treatment(2)) + C(year, contr.sum)",
    "contrasts": "y ~ C(kind, contr.helmert) + C(group, contr.diff) + C(year, contr.poly)",
    "arithmetic": "log(time) ~ stage + I(z**2) + I(w > 2) + np.sqrt(`per cent`):z"
    " + clip(z, -0.5, 0.5) + offset(log(w)) - 1",
}


def _with_odd_name(table):
    return table.assign(**{"per cent": 10 * table["w"]})


def _formulas():
    table, wide = _with_odd_name(plain()), priors.Normal(0.5, 3)
    blocks = {
        name: sg.Observations(
            text, table, family=NOISE, fixed_prior=wide if name == "learnt" else None
        )
        for name, text in FORMULAS.items()
    }
    return _fit(blocks)


FAMILIES = {
    "gaussian": ("y", families.Gaussian(0.6), {}),
    "student_t": ("y", families.StudentT(0.5, df=5), {}),
    "laplace": ("y", families.Laplace(0.6), {}),
    "gamma": ("time", families.Gamma(shape=2.0), {}),
    "poisson": ("k", "poisson", {"exposure": "w"}),
    "nbinomial": ("k", families.NegativeBinomial(0.4), {"exposure": "w"}),
    "zip": ("k", families.ZeroInflatedPoisson(0.1), {}),
    "logit": ("k", "binomial", {"trials": 60}),
    "probit": ("died", families.Binomial("probit"), {}),
    "cloglog": ("k", families.Binomial("cloglog"), {"trials": 60}),
    "beta_binomial": ("k", families.BetaBinomial(0.05), {"trials": 60}),
    "weibull": ("time", "weibull", {"event": "died"}),
    "weibullsurv": ("time", families.Weibull(1.3, reference_time=1), {"event": "died"}),
    "cox": ("time", families.Cox([0, 0.5, 1, 2, 20], baseline="rw2", sigma=0.4), {"event": "died"}),
}


def _families():
    table = plain()[["y", "k", "time", "died", "w", "z"]]
    blocks = {
        name: sg.Observations(f"{response} ~ z", table, family=family, **sizes)
        for name, (response, family, sizes) in FAMILIES.items()
    }
    return _fit(blocks)


def _further_families():
    table = plain()[["y", "k", "w", "z"]]
    table = table.assign(share=1 / (1 + np.exp(-table.y / 5)), some=table.k + 1, grade=table.k % 3)
    table = table.assign(amount=table.w * (table.k % 2), cover=table.share * (table.k % 2))
    blocks = {
        name: sg.Observations(f"{response} ~ z", table, family=family, **more)
        for name, (response, family, more) in FURTHER_FAMILIES.items()
    }
    return _fit(blocks)


FURTHER_FAMILIES = {
    "tweedie": ("amount", "tweedie(power=1.4)", {}),
    "lognormal": ("w", "lognormal(sigma=0.6)", {"dispersion": "~ z"}),
    "beta": ("share", "beta(precision=9)", {}),
    "gev": ("w", "gev(sigma=0.5, shape=0.1, proportional=True)", {}),
    "pareto": ("some", "gpd(shape=0.1, threshold=0.5)", {}),
    "zinb": ("k", "zinb(overdispersion=0.3, zero_probability=0.1)", {"exposure": "w"}),
    "zib": ("k", "zib(zero_probability=0.1)", {"trials": 50}),
    "truncated": ("some", "truncated_negative_binomial(overdispersion=0.3)", {}),
    # The predictions of these come from draws, and so are not among the answers.
    "ordered": ("cover", "ordered_beta(precision=9, zero_cut=0, gap=5)", {}),
    "ordinal": ("grade", "ordinal(gap=1.3)", {}),
    "hurdle": ("grade", "hurdle_poisson", {}),
}


def _shared():
    common, prior = (
        sg.Besag(sg.Graph.from_polygons(_regions()), sigma=0.4),
        priors.LogNormal(1, 0.4),
    )

    def period(year, power):
        table = panel().loc[lambda rows: rows["year"] == year].reset_index(drop=True)
        terms = {"common": sg.Scaled(common, scale=prior, power=power, name="delta")}
        return sg.Observations("k ~ z", table, family="poisson", exposure="w", terms=terms)

    return _fit({"early": period(2001, 1), "late": period(2006, -1)}, method="inla")


def _blocks():
    field, window = sg.Matern(_mesh(), range=6000.0, sigma=0.4), _layer(_box(0, 0, 1, 1))
    hills = {"hills": _hills(method="bilinear", missing="nearest")}
    people = _raster(1 + np.arange(36.0).reshape(6, 6))
    counts = _columns(_regions().iloc[:9])
    blocks = {
        "where": sg.PointPattern(
            "~ hills", sites(), window, covariates=hills, terms={"u": sg.Scaled(field)}, cell=1250
        ),
        "areas": sg.ArealCounts(
            "k ~ hills", counts, population=people, covariates=hills, terms={"u": field}, cell=1250
        ),
        "values": sg.Observations("y ~ 1", sites(), family=NOISE, terms={"u": field}),
    }
    return _fit(blocks)


def _gaps():
    table = plain()
    table.loc[[3, 17], "z"], table.loc[[5, 40], "k"] = np.nan, np.nan
    options = {"family": "nbinomial", "exposure": "w", "missing": "drop", "integration": "ccd"}
    return _fit(
        "k ~ z + iid(code, sigma=0.3)", table.set_index(table.index * 2 + 7), "inla", **options
    )


def _sampled():
    formula = "k ~ z + robust_rw1(year) + iid(code)"
    settings = sg.MCMC(chains=2, draws=40, warmup=40)
    return _fit(formula, plain(), "mcmc", family="poisson", mcmc=settings)


def _priors():
    """Every hyperparameter that the other files fix is left free here, where it takes no room."""
    mesh = _mesh()
    terms = {
        "stretched": sg.Matern(mesh, anisotropy=True),
        "varying": sg.Matern(mesh, range_covariates="w", sigma_covariates="z"),
        "rough": sg.Matern(mesh, alpha=1),
    }
    formula = (
        "y ~ iid(code, sigma=GammaPrecision(1, 0.1)) + bym(code) + bym2(code) + car(code)"
        " + leroux(code, mixing=Uniform(0.1, 0.9)) + mcar(code, by=odd) + ar1(day)"
        " + ar(year, sigma=LogNormal(0.3, 1)) + spacetime(iid(group), year, model='rw1')"
        " + lattice_car(cell=5000) + lattice_matern(cell=5000)"
    )
    free = {
        "student_t": ("y", "student_t", {}),
        "laplace": ("y", "laplace", {}),
        "gamma": ("time", families.Gamma(shape=priors.Gamma(2, 0.5)), {}),
        "zip": ("k", families.ZeroInflatedPoisson(priors.Beta(1, 3)), {}),
        "beta_binomial": ("k", "beta_binomial", {"trials": 60}),
        "cox": ("time", families.Cox(3), {"event": "died"}),
    }
    table = plain()[["y", "k", "time", "died"]]
    blocks = {
        name: sg.Observations(f"{response} ~ 1", table, family=family, **sizes)
        for name, (response, family, sizes) in free.items()
    }
    blocks["terms"] = sg.Observations(formula, panel(), family="gaussian", terms=terms)
    return _fit(blocks, method="mcmc", mcmc=sg.MCMC(chains=2, draws=12, warmup=10))


def _expressions():
    formula = (
        "k ~ cr(z, df=4) + rw2(log(w), sigma=0.2) + ar1(year, forecast=2, sigma=0.3)"
        " + rw1(scale(time), sigma=0.2) + offset(center(z) / 2)"
    )
    return _fit(formula, plain(), "inla", family="poisson", exposure="n")


def _no_events():
    table = plain().assign(k=lambda t: t["k"] * (t["kind"] != "top"))
    return _fit("k ~ kind + iid(group)", table, "inla", family="poisson")


def _amounts():
    table = plain()[["y", "k", "w", "z", "group", "time", "died"]].iloc[:30]
    share, present = 1 / (1 + np.exp(-table.y)), table.k % 3 > 0
    return table.assign(
        share=share, amount=table.w * present, cover=share * present, some=table.k * present
    )


HURDLES = {
    "gamma": ("amount", "delta_gamma"),
    "lognormal": ("amount", "delta_lognormal"),
    "beta": ("cover", "delta_beta"),
    "counts": ("some", "hurdle_negative_binomial"),
}


def _free_families():
    """Hurdles, and the later families with the hyperparameters that `_further_families` fixes."""
    table = _amounts().assign(above=lambda t: t.k + 1, grade=lambda t: t.k % 3)
    free = {
        "tweedie": ("amount", "tweedie"),
        "gev": ("w", "gev"),
        "pareto": ("above", "gpd"),
        "zinb": ("some", "zinb"),
        "ordered": ("cover", "ordered_beta"),
        "ordinal": ("grade", "ordinal"),
    }
    blocks = {
        name: sg.Observations(f"{y} ~ 1", table[[y]], family=family)
        for name, (y, family) in (HURDLES | free).items()
    }
    return _fit(blocks, method="mcmc", mcmc=sg.MCMC(chains=2, draws=12, warmup=10))


def _hurdle():
    return _fit("amount ~ z + iid(group, sigma=0.4)", _amounts(), "inla", family="delta_gamma")


def _recorded():
    table = _amounts().assign(se=lambda t: 0.1 * t.w, entry=lambda t: 0.3 * t.time * (t.k % 2))
    low = table.y < -0.4
    table["seen"] = table.y.mask(low)
    bounds = {"lower": np.where(low, -np.inf, np.nan), "upper": np.where(low, -0.4, np.nan)}
    test = families.Binomial(sensitivity=0.9, specificity=0.95)
    rows = {
        "weighted": ("k", "poisson", {"weights": "w"}),
        "censored": ("seen", NOISE, bounds),
        "estimates": ("y", families.LogitGaussian(0.3), {"se": "se"}),
        "late": ("time", families.Weibull(1.2), {"event": "died", "entry": "entry"}),
        "tested": ("k", test, {"trials": 40}),
    }
    blocks = {
        name: sg.Observations(f"{y} ~ z", table, family=family, **more)
        for name, (y, family, more) in rows.items()
    }
    return _fit(blocks, shared="z")


def _averages():
    field, regions = sg.Matern(_mesh(), range=6000.0, sigma=0.4), _columns(_regions().iloc[:9])
    options = {"terms": {"u": field}, "cell": 1700}
    blocks = {
        "means": sg.ArealAverages("y ~ 1", regions, family=NOISE, **options),
        "shares": sg.ArealCounts("k ~ 1", regions, family="binomial", trials=40, **options),
    }
    return _fit(blocks)


def _slopes():
    terms = {
        "error": sg.Measured("w", 0.3, sigma=0.8),
        "lines": sg.Correlated(sg.IID("group", sigma=0.3), "z", sigma=0.2, correlation=0.4),
    }
    return _fit("y ~ z", _amounts(), "inla", terms=terms)


def _two_scales():
    field = sg.Matern(scales=2, max_edge=3500, range=4000.0, sigma=0.4, range_ratio=4.0)
    return _fit("y ~ 1", sites(), "inla", terms={"field": field})


def _smoothness():
    field = sg.Matern(max_edge=4000, alpha=priors.Uniform(1.2, 2.0), range=6000.0, sigma=0.4)
    return _fit("y ~ 1", sites(), "inla", terms={"field": field})


def _automatic_mesh():
    return _fit("y ~ z + matern(range=6000, sigma=0.4)", sites(), "inla")


def _evolving():
    space = sg.Matern(max_edge=4000, range=6000.0, sigma=0.4)
    terms = {"steady": space, "field": sg.SpaceTime(space, "year")}
    return _fit(
        "k ~ ar1(year, sigma=0.2, correlation=0.5)", sites(), "inla", family="poisson", terms=terms
    )


def _events():
    """The year 2003 has no events, and 2004 was watched until its middle."""
    points = sites().assign(date=lambda t: pd.to_datetime(t["year"].astype(str) + "-03-15"))
    years = [2001, 2002, 2003, 2004]
    rain = np.cos(np.arange(36.0)).reshape(4, 3, 3)
    rain = sg.Raster(rain, (SIDE / 3, 0, WEST, 0, -SIDE / 3, SOUTH + SIDE), CRS, times=years)
    space = sg.Matern(_mesh(), range=6000.0, sigma=0.4)
    pattern = sg.PointPattern(
        "~ rain + warmth",
        points,
        _layer(_box(0, 0, 1, 1)),
        terms={"field": sg.SpaceTime(space, "year", correlation=0.6)},
        covariates={"rain": rain},
        cell=SIDE / 6,
        time="date",
        breaks="year",
        span=("2001-01-01", "2004-06-30"),
        periods=pd.DataFrame({"year": years, "warmth": [0.2, 0.5, -0.4, 0.1]}),
    )
    return _fit(pattern, method="inla")


def _moved(table):
    """Rows like the fitted ones, with their covariates a little way off."""
    return table.iloc[1::7].assign(z=lambda t: 0.9 * t["z"], w=lambda t: 0.9 * t["w"] + 0.25)


def _new_sites():
    return sites(6, (0.382, 0.291))


#: For each file: how to fit it, new rows to predict, and the likelihoods to predict them under.
CASES = {
    "graphs": (_graphs, lambda: _moved(panel()), [None]),
    "structures": (_structures, lambda: _moved(plain()).assign(year=2005), [None]),
    "curves": (_curves, lambda: _moved(plain()), [None]),
    "wide_nodes": (_wide_nodes, lambda: _moved(plain()).assign(year=2010, z=3, w=7), [None]),
    "seasons": (_seasons, lambda: None, [None]),
    "space_times": (_space_times, lambda: _moved(panel()), [None]),
    "interactions": (_interactions, lambda: _moved(panel()), [None]),
    "materns": (_materns, _new_sites, [None]),
    "default_mesh": (_default_mesh, _new_sites, [None]),
    "barrier": (_barrier, _new_sites, [None]),
    "sphere": (_sphere, lambda: globe(6, 0.382), [None]),
    "degrees": (_degrees, _new_sites, [None]),
    "lattices": (_lattices, lambda: sites().iloc[::6], [None]),
    "formulas": (_formulas, lambda: _with_odd_name(_moved(plain())), list(FORMULAS)),
    "families": (_families, lambda: _moved(plain()), list(FAMILIES)),
    "shared": (_shared, lambda: _regions().assign(z=0.3), ["early", "late"]),
    "blocks": (_blocks, _new_sites, ["where", "areas", "values"]),
    "gaps": (_gaps, lambda: {"z": [0.0, 1.0], "code": ["d3", "new"]}, [None]),
    "sampled": (_sampled, lambda: _moved(plain()), [None]),
    "priors": (_priors, lambda: _moved(panel()), ["terms", "cox"]),
    "expressions": (_expressions, lambda: _moved(plain()).assign(year=2009, w=5.0), [None]),
    "further_families": (
        _further_families,
        lambda: _moved(plain()),
        [*list(FURTHER_FAMILIES)[:-3], "hurdle.presence", "hurdle.positive"],
    ),
    "no_events": (_no_events, lambda: _moved(plain()), [None]),
    "free_families": (
        _free_families,
        lambda: {"z": [0.0]},
        ["tweedie", "gev", "pareto", "zinb", *(f"{name}.positive" for name in HURDLES)],
    ),
    "hurdle": (_hurdle, lambda: _moved(_amounts()), ["presence", "positive"]),
    "recorded": (
        _recorded,
        lambda: _moved(_amounts()),
        ["weighted", "censored", "estimates", "late", "tested"],
    ),
    "averages": (_averages, _new_sites, ["means", "shares"]),
    "slopes": (_slopes, lambda: _moved(_amounts()).assign(group=[0, 1, 2, 3, 9]), [None]),
    "two_scales": (_two_scales, _new_sites, [None]),
    "smoothness": (_smoothness, _new_sites, [None]),
    "automatic_mesh": (_automatic_mesh, _new_sites, [None]),
    "evolving": (_evolving, lambda: _new_sites().assign(year=np.arange(2000, 2006)), [None]),
    "events": (_events, lambda: _new_sites().assign(year=[2001, 2002, 2003] * 2), [None]),
}
#: Cases for what version 1 does not hold, which come last.
SINCE_VERSION_2 = set(list(CASES)[list(CASES).index("expressions") :])


def tables(name, fit):
    """The fit's tables and its predictions, by name, each cut to a dozen rows or so."""
    _, new_rows, likelihoods = CASES[name]
    found = {"fixed": fit.fixed, "hyper": fit.hyper, "linear predictor": fit.linear_predictor}
    found |= {f"effects of {term}": table for term, table in fit.effects.items()}
    for likelihood in likelihoods:
        suffix = f" of {likelihood}" if likelihood else ""
        found[f"fitted rows{suffix}"] = fit.predict(likelihood=likelihood)
        found[f"new rows{suffix}"] = fit.predict(new_rows(), likelihood=likelihood)
    whole = ("fixed", "hyper")
    return {
        key: table.iloc[:: 1 if key in whole else max(1, len(table) // 9)][COLUMNS]
        for key, table in found.items()
    }


def meshes(fit):
    """For each term on a mesh: its numbers of vertices and cells, and a moment of the vertices."""
    found = {}
    for name, term in fit.terms.items():
        mesh = getattr(getattr(term, "space", term), "mesh", None)
        if isinstance(mesh, sg.Mesh):
            order = np.arange(len(mesh.vertices))
            moment = float(order @ np.abs(mesh.vertices).sum(axis=1))
            found[name] = [len(mesh.vertices), len(mesh.triangles), moment]
    return found


def _answers(name, fit):
    def plainly(table):
        values = [[float(f"{x:.7g}") if np.isfinite(x) else None for x in r] for r in table.values]
        return {"rows": [str(label) for label in table.index], "values": values}

    return {
        "tables": {key: plainly(table) for key, table in tables(name, fit).items()},
        "meshes": meshes(fit),
        "log marginal likelihood": fit.criteria.log_marginal_likelihood,
        "method": fit.method,
        "notes": fit.notes,
        "warnings": fit.warnings,
    }


def main(folder, *names):
    warnings.simplefilter("ignore")
    for name in names or CASES:
        path = Path(folder) / f"{name}.fit"
        if path.exists():
            sys.exit(f"{path} exists, and is never written again.")
        fit = CASES[name][0]()
        answers = json.dumps(_answers(name, fit), separators=(",", ":"))
        fit.save(path).with_suffix(".json").write_text(answers + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
