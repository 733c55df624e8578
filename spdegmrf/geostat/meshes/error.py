"""An estimate of the error that a mesh leaves in a posterior, from that posterior alone.

Edges of length h hide a variance v(h) of the field. What matters is its ratio ρ to the posterior
variance of the predictor: the more the data say, the finer the mesh must be. The constants that
turn ρ into errors were fitted to kriging on meshes against the exact field, over α from 1.25 to 3,
ranges of 1.5 to 70 edges, noise of 0.03 to 2 sds, and 40 to 600 even or clustered sites. There they
are within a factor of two in 19 cases of 20.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from spdegmrf._types import Floats
from spdegmrf.fem.matern import matern_correlation
from spdegmrf.fem.reconstruction import spacing
from spdegmrf.fem.submesh import submesh_variance
from spdegmrf.geostat.meshes.probes import Probes
from spdegmrf.inference.pilot import Pilot
from spdegmrf.model.assembly import Assembly, Part
from spdegmrf.model.columns import numbers
from spdegmrf.model.inspection import meshed_fields, traits_of
from spdegmrf.model.meshing import MeshedField
from spdegmrf.model.terms.matern.submesh import NEIGHBOURS
from spdegmrf.model.traits import Role

#: The most effective parameters, of all the terms, that count for one value of a field at a site.
_PARAMETERS_A_VALUE = 3


@dataclass(frozen=True, eq=False)
class Indicator:
    """One field's error at each of its probes, for any length of edge.

    Attributes:
        name: the term's.
        field: the field, at the hyperparameters' mode.
        probes: the places.
        variance: the predictor's posterior variance there.
        multiplier: what the field is multiplied by in the predictor there.
        parameters: the model's effective number of parameters.
        layers: how many coupled fields on this mesh the term has, over all its times.
        beside: the term's fields of shorter range, which take up what this one's mesh misses.
    """

    name: str
    field: MeshedField
    probes: Probes
    variance: Floats
    multiplier: Floats
    parameters: float
    layers: float
    beside: Sequence[MeshedField]

    @property
    def over_time(self) -> bool:
        """Whether the term has copies of the field, at several times or levels."""
        return self.layers > self.field.summands

    @cached_property
    def _local(self) -> Floats:
        field = self.field
        logs = np.log([spacing(field.mesh), field.kappa, field.sigma]).T
        return np.exp(field.mesh.project(self.probes.points) @ logs).T

    @property
    def edges(self) -> Floats:
        """The length of the edges at each probe."""
        return self._local[0]

    @property
    def longest_range(self) -> float:
        field = self.field
        return math.sqrt(8 * field.nu * field.anisotropy) / float(np.quantile(self._local[1], 0.1))

    @cached_property
    def _prior_variance(self) -> Floats:
        return (self.multiplier * self._local[2]) ** 2

    def _hidden_share(self, edges: Floats | float) -> Floats:
        """v(h)/σ², in the direction in which the range is shortest."""
        field = self.field
        kappa = self._local[1] * math.sqrt(field.anisotropy)
        return submesh_variance(field.alpha, field.nu, kappa, 1.0, edges)

    @cached_property
    def _posterior_variance(self) -> Floats:
        """With what the mesh leaves out of it: about half of v, if there is no sub-mesh part."""
        missing = 0.5 * self._hidden_share(self.edges) * self._prior_variance
        return self.variance + (missing if self.field.neighbours is None else 0.0) + 1e-300

    @cached_property
    def _learnt(self) -> Floats:
        """The share of the field's variance that the data explain. With none there is no error."""
        return np.clip(1 - self._posterior_variance / (self._prior_variance + 1e-300), 0.02, 1.0)

    def _ratio(self, edges: Floats | float) -> Floats:
        """ρ."""
        cover = self._posterior_variance
        for other in self.beside:
            kappa, sigma = np.median(other.kappa), np.median(other.sigma) * self.multiplier
            cover = cover + submesh_variance(other.alpha, other.nu, kappa, sigma, edges)
        return self._hidden_share(edges) * self._prior_variance / cover

    def from_edges(self, edges: Floats | float) -> Floats:
        """The error of the mean at each probe, with edges of these lengths."""
        field, nu, ratio = self.field, self.field.nu, self._ratio(edges)
        if field.neighbours is None:
            # Interpolation's error goes about as h². The other is from the variance left out.
            interpolation = (0.08 if field.smooth else 0.115) * ratio ** (0.77 / nu)
            return np.sqrt(self._learnt) * np.hypot(interpolation, 0.27 * ratio**2.2)
        return np.hypot(self._mismatch(edges), 0.078 * self._short_range(edges, 1.0))

    def _mismatch(self, edges: Floats | float) -> Floats:
        """The error because the spectra of the mesh and the sub-mesh part do not quite add up.

        It is larger where that part, which is isotropic, is not, or has few neighbours.
        """
        field = self.field
        shortcuts = field.anisotropy**0.75 * (1.0 if field.neighbours == NEIGHBOURS else 1.5)
        powered = self._ratio(edges) ** (0.56 / math.sqrt(field.nu))
        return 0.037 * shortcuts * powered * np.sqrt(self._learnt)

    def _short_range(self, edges: Floats | float, power: float) -> Floats:
        """A power of about (κh/c)², as the sub-mesh part's correlation takes no account of κ.

        It counts for less where the field is a small part of the predictor, and for more as it
        nears 1: such a mesh also lengthens the fitted range, by which it is judged.
        """
        weight = np.sqrt(np.minimum(self._prior_variance / self._posterior_variance, 1.0))
        coarseness = self._hidden_share(edges) ** (1 / self.field.nu)
        return coarseness**power * (1 + 1.5 * coarseness) * weight

    @cached_property
    def gaps(self) -> Floats:
        """Each probe's distance from the rim."""
        mesh = self.field.mesh
        if not len(mesh.rim):
            return np.full(len(self.variance), np.inf)
        ends = mesh.vertices[mesh.rim]
        return cKDTree(np.vstack([ends[:, 0], ends.mean(axis=1)])).query(self.probes.points)[0]

    @cached_property
    def _reflected(self) -> Floats:
        """Each probe's correlation with its mirror image, which a natural boundary adds."""
        images = np.minimum(2 * self.gaps, 100 * self.longest_range)
        return matern_correlation(images, range=self.longest_range, smoothness=self.field.nu)

    @cached_property
    def from_rim(self) -> Floats:
        """The error of the mean at each probe that the rim causes. Data between them screen it."""
        unexplained = self._posterior_variance / (self._prior_variance + 1e-300)
        unscreened = np.minimum(unexplained / (1 - self._reflected + 1e-9), 1.0)
        return 0.41 * self._reflected**0.64 * np.sqrt(self._learnt) * unscreened**0.39

    def hyper_from_edges(self, edges: Floats | float) -> float:
        """A small error in every row adds up, against an sd that falls as the data grow.

        A field has only so many values at the sites, however many a field over time has beside it.
        """
        own = _PARAMETERS_A_VALUE * len(self.probes.sites) * self.layers
        among, count = self.probes.among_data, math.sqrt(min(self.parameters, own))
        if self.field.neighbours is None:
            return 0.1 * float(among(self._ratio(edges)).mean()) * count
        each = np.hypot(0.22 * self._mismatch(edges), 0.18 * self._short_range(edges, 1.5))
        return float(np.sqrt(np.mean(among(each) ** 2))) * count

    @property
    def hyper_from_rim(self) -> float:
        learnt = self.probes.among_data(self._reflected * np.sqrt(self._learnt))
        return 6.0 * float(learnt.mean())

    @property
    def sds(self) -> float:
        if self.field.neighbours is None:
            return 0.25 * float(np.quantile(self._ratio(self.edges), 0.98))
        return 1.2 * self.probes.over_area(self.from_edges(self.edges))


def indicators(assembly: Assembly, pilot: Pilot) -> Iterator[list[Indicator]]:
    """For each field on a mesh, an indicator from each likelihood that it enters."""
    model, values = assembly.latent, pilot.values
    wanted = []
    for name, term in assembly.terms.items():
        component = model.components[name]
        own = {
            h.name: v for h, v in zip(component.field.hypers, values[component.params], strict=True)
        }
        users = [part for part in assembly.parts if name in part.visible]
        fields = meshed_fields(term, own)
        copies = component.field.size / max(sum(field.nodes for field in fields), 1)
        for k, field in enumerate(fields):
            probes = [Probes.on(assembly, name, field.mesh, p, pilot.point.mean) for p in users]
            wanted.append((name, field, copies * field.summands, fields[:k], probes))
    projections = [
        each.predictors(assembly, name) for name, *_, probes in wanted for each in probes
    ]
    variances = iter(pilot.variances(projections))
    for name, field, layers, beside, probes in wanted:
        yield [
            Indicator(
                name,
                field,
                each,
                next(variances),
                _multiplier(assembly, name, each.part, each, values),
                pilot.parameters,
                layers,
                beside,
            )
            for each in probes
        ]


def _multiplier(
    assembly: Assembly, name: str, part: Part, probes: Probes, values: Floats
) -> Floats:
    """The scale of a shared term, times the covariate of a varying coefficient."""
    multiplier = np.ones(len(probes.points))
    names = [hyper.name for hyper in assembly.latent.hypers]
    for use in part.uses:
        if use.term == name and use.scale is not None:
            multiplier *= values[names.index(use.scale)] ** use.power
    rows = part.derive(probes.rows, [name])
    for column in traits_of(assembly.terms[name]).named(Role.MULTIPLIER):
        multiplier *= numbers(rows, column)
    return np.abs(multiplier)
