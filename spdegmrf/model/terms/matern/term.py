"""The Matérn field on a mesh."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError, counted
from spdegmrf.fem.matern import kappa_tau
from spdegmrf.geometry.mesh import Mesh
from spdegmrf.geometry.mesh.subdivision import halved, widened
from spdegmrf.geometry.repeats import once_each
from spdegmrf.model.hyper import REAL, Density, Hyper, typical
from spdegmrf.model.meshing import MeshedField, MeshPlan
from spdegmrf.model.precision import Field
from spdegmrf.model.priors import LogNormal, Normal, PCRange
from spdegmrf.model.term import Context, Effects, shorthand, sigma_hyper
from spdegmrf.model.terms.matern import arguments, options, sites
from spdegmrf.model.terms.matern.arguments import MaternArguments
from spdegmrf.model.terms.matern.basis import Basis
from spdegmrf.model.terms.matern.prior import MaternPrior
from spdegmrf.model.terms.matern.scales import TwoScales
from spdegmrf.model.terms.matern.smoothness import alpha_hyper
from spdegmrf.model.terms.matern.submesh import (
    MANY_PLACES,
    VertexNoise,
    distinct_places,
    neighbour_count,
)
from spdegmrf.model.terms.sites import gather_sites, read_sites
from spdegmrf.model.traits import Role, Surface, Traits

#: With two scales, the long one's `max_edge` is this many times the short one's, and the default
#: prior lets the short range be this many times shorter than a single one.
_LONG_EDGES = 4


@shorthand("matern")
@dataclass(frozen=True, eq=False)
class Matern(MaternArguments):
    """A Matérn field: the solution of (κ² − Δ)^(α/2) τx = W on a mesh.

    In d dimensions its smoothness is ν = α − d/2 and its range is √(8ν)/κ, the distance at which
    the correlation is about 0.13 (Lindgren, Rue & Lindström 2011).

    Args:
        mesh: a plane, sphere, surface or line. By default the fit finds one that is fine enough.
        alpha: α. A fraction is met by a rational approximation; 1.5 in the plane gives the
            exponential covariance. A prior, such as Uniform(1.1, 3), has it estimated.
        coords: the columns that hold the coordinates; by default, the geometry.
        range: the prior for the range, or its value, in the mesh's units. By default it is below
            a fiftieth of the diagonal of the data's bounding box with probability 0.05.
        sigma: the prior for the standard deviation, or its value.
        kappa: the prior for κ, in place of `range`. α = 1 on a surface has only κ and τ.
        tau: the prior for τ, in place of `sigma`.
        max_edge: the longest edge in the fine zone of a mesh that is built once and kept.
        margin: the width of the default mesh's margin.
        order: the order of the rational approximation, which has `order` + 1 fields.
        anisotropy: True, or a prior for each of the two stretches, to estimate it; or a fixed
            (ratio, angle), in degrees anticlockwise from the x axis.
        range_covariates: covariates of the log range: column names, or a table or dict whose
            entries are values at the vertices or functions of a GeoSeries of the vertices.
        sigma_covariates: the same for log σ.
        slope: the prior for each of their slopes, per standard deviation of the covariate.
        barrier: land polygons, across which the field is not correlated; or True for the land
            of a mesh that was built with them.
        barrier_fraction: the range on land, as a share of that at sea.
        crs: the CRS of rows that have none; by default that of the data which were fitted.
        submesh: whether the field is smooth between the vertices, with the variance that is too
            fine for the mesh added. By default it is, unless `mesh` is given.
        max_vertices: about how many vertices the fit may refine the mesh to. The default keeps one
            factorisation to about a second.
        scales: 2 for the sum of a short-range and a long-range field, each on its own mesh. Then
            `range`, `max_edge` and a prior for `alpha` are the short one's.
        range_ratio: with two scales, the prior for the long range over the short, or its value.
            By default it is LogNormal(10, 1), above 1.
    """

    _: KW_ONLY
    # The triangles that hold data; whether the fit chose the mesh; and the places and neighbours of
    # the sub-mesh part, if any.
    _occupied: Ints | None = None
    _automatic: bool = False
    _places: Floats | None = None
    _neighbours: int = 0
    # Whether this is the longer of two scales, and a pilot's estimate of α.
    _broad: bool = False
    _pilot_alpha: float | None = None

    formula_argument: ClassVar[str] = "coords"

    def prepare(self, context: Context) -> Self:
        arguments.check(self)
        if self.scales == 2:
            return cast("Self", self._two_scales(context))
        if context.mesh_plans and isinstance(self.alpha, Density):
            self = replace(self, _pilot_alpha=context.mesh_plans[0].alpha)
        coords = arguments.coords_of(self)
        points, crs = gather_sites(context.tables, coords)
        if not len(points):
            raise InputError("A Matérn field needs at least one row of data.")
        mesh, crs = self.mesh, self.crs if crs is None else crs
        barrier = None if self.barrier is False else self.barrier
        automatic = False
        if mesh is None:
            polygons = None if barrier is True else barrier
            sizes = self._mesh_sizes(points, context)
            mesh, crs = sites.default_mesh(points, crs, context, coords, barrier=polygons, **sizes)
            automatic = sizes["sizing"] is not None
        elif crs is None:
            crs = sites.assumed_crs(points, mesh, coords)
        arguments.check_on_mesh(self, mesh)
        if self._broad and arguments.by_kappa(self, mesh.dimension):
            raise InputError(
                "Two scales are told apart by their ranges, so they need alpha above "
                f"{mesh.dimension / 2:g}, and range and sigma in place of kappa and tau."
            )
        points = mesh.place(points, crs)
        ids = context.tables[0].index if len(context.tables) == 1 else None
        (found, _), which = once_each(mesh.locate, points, ids)
        found = found if which is None else found[which]
        if barrier is not None:
            mesh = sites.with_land(mesh, barrier, crs, found, built=self.mesh is None)
        covariates: dict[str, Any] = {
            name: options.covariate_table(getattr(self, name), mesh, crs, context.tables, points)
            for name in ("range_covariates", "sigma_covariates")
        }
        return replace(
            self,
            mesh=mesh,
            **self._sub_mesh(mesh, points[context.is_observed], context),
            coords=coords,
            crs=crs,
            _occupied=np.flatnonzero(np.bincount(found)),
            _automatic=automatic,
            barrier=None if barrier is None else True,
            max_edge=None,
            margin=None,
            **covariates,
            **self._priors(context, mesh.dimension, sites.diameter(points, mesh)),
        )

    def _two_scales(self, context: Context) -> TwoScales:
        short = replace(self, scales=1, range_ratio=None)
        edge = self.max_edge
        long = replace(
            short,
            alpha=2 if isinstance(self.alpha, Density) else self.alpha,
            range=None,
            max_edge=None if edge is None else _LONG_EDGES * np.ravel(edge)[0],
            _broad=True,
        )
        ratio = LogNormal(10.0, 1.0) if self.range_ratio is None else self.range_ratio
        both = TwoScales(short, long, ratio).prepare(context)
        if self.range is not None:
            return both
        short = cast("Matern", both.short)
        assert isinstance(short.range, PCRange)
        lower = replace(short.range, lower=short.range.lower / _LONG_EDGES)
        return replace(both, short=replace(short, range=lower))

    def _sub_mesh(self, mesh: Mesh, observed: Floats, context: Context) -> dict[str, Any]:
        """Cells of an integral hold no sub-mesh part, which would average out within them.

        The longer of two scales holds none, and under many rows it is linear, which is cheaper.
        """
        wanted = self.mesh is None if self.submesh is None else self.submesh
        if self._broad and len(observed) > MANY_PLACES:
            wanted = False
        if not wanted or arguments.typical_alpha(self, mesh.dimension) <= mesh.dimension / 2:
            return {"submesh": False, "_places": None, "_neighbours": 0}
        held = not (context.integrated or self._broad)
        places = None if not held else distinct_places(observed, mesh, context.copies)
        count = 0 if places is None else neighbour_count(len(places), mesh.size, context.copies)
        return {"submesh": True, "_places": places, "_neighbours": count}

    def _mesh_sizes(self, points: Floats, context: Context) -> dict[str, Any]:
        """Several coupled fields cost more, and so get a coarser default mesh. So do smooth ones,
        which need no fine mesh and whose Q, with a condition near (range/edge)^2α, can take none.
        """
        dimension, plans = points.shape[1], context.mesh_plans
        planned = None
        alpha = arguments.typical_alpha(self, dimension)
        if plans is not None and alpha > dimension / 2:
            planned = sites.sizing(plans[0] if plans else MeshPlan(), points, context, self._broad)
        fields = max(context.copies, 1) * arguments.summands_and_power(self, dimension)[0]
        smooth = max(alpha - 2, 0)
        return {
            "sizing": planned,
            "max_edge": self.max_edge,
            "min_edge": np.finfo(float).max if smooth else None,
            "margin": self.margin,
            "share": 1 / (fields if dimension > 1 else 1) / 3**smooth,
        }

    def _priors(self, context: Context, dimension: int, diameter: float) -> dict[str, Any]:
        if arguments.by_kappa(self, dimension):
            # Centred on a range of a fifth of the data's extent, and a σ of about the scale.
            alpha = arguments.typical_alpha(self, dimension)
            nu = alpha - dimension / 2
            kappa, tau = 10 / diameter, 0.5 / context.scale
            if nu > 0:
                kappa, tau = kappa_tau(alpha, dimension, diameter / 5, context.scale)
            return {
                "kappa": LogNormal(kappa, 1.5) if self.kappa is None else self.kappa,
                "tau": LogNormal(tau, 1.5 * max(nu, 1)) if self.tau is None else self.tau,
            }
        prior = self.range
        if prior is None:
            prior = PCRange(diameter / 50, 0.05)
        if isinstance(prior, PCRange):
            prior = replace(prior, dimension=dimension)
        return {"range": prior, "sigma": context.sigma_prior(self.sigma)}

    @property
    def _mesh(self) -> Mesh:
        assert self.mesh is not None
        return self.mesh

    @property
    def _slopes(self) -> list[str]:
        tables = {"range": self.range_covariates, "sigma": self.sigma_covariates}
        return [
            f"{of}_{name}" for of, table in tables.items() if table is not None for name in table
        ]

    def _standardised(self) -> list[tuple[Floats, Floats]]:
        tables = self.range_covariates, self.sigma_covariates
        return [options.standardised(table, self._mesh, self._occupied) for table in tables]

    @cached_property
    def basis(self) -> Basis:
        mesh = self._mesh
        land = mesh.land if arguments.has_barrier(self) else None
        count, smooth = arguments.summands_and_power(self, mesh.dimension)[0], bool(self.submesh)
        alpha = self._pilot_alpha or arguments.typical_alpha(self, mesh.dimension)
        return Basis(mesh, alpha, count, smooth, self._places, self._neighbours, land)

    @cached_property
    def _prior(self) -> MaternPrior:
        dimension, slope = (
            self._mesh.dimension,
            Normal(0.0, 0.5) if self.slope is None else self.slope,
        )
        if arguments.by_kappa(self, dimension):
            leading = sigma_hyper(self.kappa, "kappa"), sigma_hyper(self.tau, "tau")
        else:
            leading = self._range(), sigma_hyper(self.sigma)
        (X, _), (Z, _) = self._standardised()
        return MaternPrior(
            self.basis,
            int(self.order),
            leading,
            tuple(Hyper(name, slope, 0.0, REAL) for name in self._slopes),
            (X, Z),
            arguments.stretches(self),
            alpha_hyper(self.alpha, dimension) if isinstance(self.alpha, Density) else None,
            self.barrier_fraction,
        )

    def field(self) -> Field:
        return self._prior.field

    def _range(self) -> Hyper:
        """The search starts at the prior's median, kept between the mesh's and the data's size."""
        mesh, prior = self._mesh, self.range
        assert prior is not None
        extent = sites.diameter(mesh.vertices[mesh.triangles[self._occupied, 0]], mesh)
        resolved = 4 * float(np.median(mesh.longest_edges[self._occupied]))
        start = typical(prior, extent / 5)
        if isinstance(prior, PCRange):
            start = max(start, min(resolved, extent / 2))
        return Hyper("range", prior, start, sets_variance=False)

    def project(self, data: pd.DataFrame) -> sp.csr_array:
        points, crs = read_sites(data, self.coords)
        points = self._mesh.place(points, self.crs if crs is None else crs)
        if crs is None:
            sites.warn_if_shrunken(points, self._mesh)
        seen, unseen = self.basis.at(points, data.index)
        return seen if unseen is None else sp.csr_array(sp.hstack([seen, unseen], format="csr"))

    def unseen(self, data: pd.DataFrame | None = None) -> VertexNoise:
        return VertexNoise(self._prior.submesh_variances, np.arange(self._mesh.size))

    def effects(self) -> Effects:
        seen, unseen = self.basis.at_vertices()
        labels = options.vertex_table(self._mesh)
        return Effects(seen, labels, None if unseen is None else (unseen, self.unseen()))

    def meshed_fields(self, params: Mapping[str, float]) -> tuple[MeshedField, ...]:
        """Itself, unless α = 1 on a surface, which has no limit as its mesh is refined."""
        mesh, values = self._mesh, self._prior.listed(params)
        if self.basis.alpha <= mesh.dimension / 2:
            return ()
        stretch = math.hypot(*(params[hyper.name] for hyper in arguments.stretches(self)))
        field = MeshedField(
            mesh,
            float(self._prior.alpha_at(values)),
            *self._prior.scales(values),
            anisotropy=math.exp(stretch),
            smooth=bool(self.submesh),
            neighbours=None if self._places is None else self._neighbours,
            max_vertices=self.max_vertices,
            nodes=self.basis.size,
            summands=self.basis.summands,
            power=arguments.summands_and_power(self, mesh.dimension)[1],
            kriged_at=self.basis.alpha,
        )
        return (field,)

    def finer(self, margins: Sequence[float]) -> Self:
        mesh = halved(widened(self._mesh, margins[0]) if margins[0] > 0 else self._mesh)
        covariates: dict[str, Any] = {
            name: options.carried_over(getattr(self, name), self._mesh, mesh)
            for name in ("range_covariates", "sigma_covariates")
        }
        return replace(self, mesh=mesh, submesh=True, **covariates)

    def derived(self, params: Mapping[str, Floats]) -> dict[str, Floats]:
        """The anisotropy's ratio and angle, and each slope in its covariate's own units."""
        found = {}
        if all(name in params for name in options.STRETCHES):
            found = options.ratio_and_angle(*(params[name] for name in options.STRETCHES))
        spreads = np.concatenate([spread for _, spread in self._standardised()])
        for name, spread in zip(self._slopes, spreads, strict=True):
            if name in params:
                found[f"{name}_per_unit"] = params[name] / spread
        return found

    def review(self, estimates: Mapping[str, float]) -> None:
        """Warn if a given mesh is too coarse for the fitted range, or its margin too thin."""
        if self._automatic:
            return
        nu = self.basis.alpha - self._mesh.dimension / 2
        by_kappa = arguments.by_kappa(self, self._mesh.dimension)
        value: Any = estimates.get(*(("kappa", self.kappa) if by_kappa else ("range", self.range)))
        if isinstance(value, Density):
            return
        reach = math.sqrt(8 * max(nu, 0.5)) / value if by_kappa else value
        stretch = [
            estimates.get(h.name, h.prior if h.fixed else 0.0) for h in arguments.stretches(self)
        ]
        spread = math.exp(np.linalg.norm(np.array(stretch, dtype=float)) / 2)
        sites.review_mesh(self._mesh, self._occupied, reach / spread, reach * spread)

    def traits(self) -> Traits:
        surface = Surface(
            arguments.coords_of(self),
            self.crs,
            self.mesh if isinstance(self.mesh, Mesh) else None,
            max_edge=self.max_edge,
            margin=self.margin,
            occupied=self._occupied,
            barrier=self.barrier is True,
        )
        given = self.range_covariates, self.sigma_covariates
        names = [name for each in given for name in options.covariate_columns(each)]
        own = Traits.of_surface(surface)
        return own.reading({name: Role.PRIOR for name in names if name not in own.columns})

    def describe(self) -> str:
        mesh = self._mesh
        shape = "plane" if mesh.planar else "line" if mesh.dimension == 1 else "surface"
        where = shape if mesh.radius is None else f"sphere of radius {mesh.radius:g}"
        edge = np.median(mesh.longest_edges[self._occupied])
        smoothness = "alpha estimated"
        if not isinstance(self.alpha, Density):
            smoothness = f"alpha {self.alpha:g}, smoothness {self.alpha - mesh.dimension / 2:g}"
        said = [
            f"Matérn field ({smoothness}) "
            f"on a {where}, with {counted(mesh.size, 'vertex', 'vertices')} and edges of "
            f"{sites.rounded(edge):,} near the data",
            f"kappa per length in {mesh.unit}"
            if arguments.by_kappa(self, mesh.dimension)
            else f"range in {mesh.unit}",
        ]
        if self._places is not None:
            said.append("with its sub-mesh variance")
        if self.basis.summands > 1:
            said.append(f"rational approximation of order {self.order}")
        if arguments.stretches(self):
            said.append("anisotropic, with the angle in degrees anticlockwise from the x axis")
        if self._slopes:
            said.append(f"{', '.join(self._slopes)}: log-linear slopes, per sd of the covariate")
        if arguments.has_barrier(self):
            said.append(f"land is a barrier, with {self.barrier_fraction:g} of the range")
        return "; ".join(said)
