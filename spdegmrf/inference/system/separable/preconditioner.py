"""M: H with product weights, on all nodes but the general ones.

With P the field's own block, and Y the steady and the time effects together with the field's
response to them, M⁻¹ = P⁻¹ + Y(YᵀHY)⁻¹Yᵀ. It is exact for product weights, but that the response
to the steady nodes is confined to the layers.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system.prior import FactoredPrior
from spdegmrf.inference.system.separable.copies import CopiesFactor, add_low_rank
from spdegmrf.inference.system.separable.covariance import PanelRows, SeparableCovariance
from spdegmrf.inference.system.separable.modes import Modes, product_weights
from spdegmrf.inference.system.separable.sites import SpatialSystems
from spdegmrf.inference.system.separable.time_effects import TimeEffects


class Layout:
    """What every preconditioner of one model shares."""

    def __init__(self, systems: SpatialSystems, prior: FactoredPrior, rows: PanelRows) -> None:
        assert rows.parted is not None
        self.systems, self.rows, self.parted = systems, rows, rows.parted
        self.pattern = pattern = systems.pattern
        self.panel = panel = pattern.panel
        self.time, self.space = prior.axes[panel.name]
        sites = self.parted.sites
        self.on_space, self.on_steady = sites[:, : pattern.space], sites[:, pattern.space :]
        self.directions = panel.free_directions(panel.timely)
        self.loadings, self.timely = (
            self.parted.loadings.toarray(),
            self.parted.timely @ self.directions,
        )
        self.to_space, self.to_steady = (
            sp.csr_array(self.on_space.T),
            sp.csr_array(self.on_steady.T),
        )
        #: Takes the sites' weights to RᵀwR on the pattern.
        halves = np.where(pattern.rows == pattern.columns, 1.0, 0.5)
        self.gram = sp.csr_array(sp.diags_array(halves) @ rows.products.T)
        entries, i, j = pattern.others.among(panel.steady, panel.steady)
        places = pattern.positions(i[i >= j] + pattern.space, j[i >= j] + pattern.space)
        self.steady_prior = places, entries[i >= j]
        self.timely_prior = pattern.others.among(panel.timely, panel.timely)
        self.crossing_prior = pattern.others.among(panel.steady, panel.timely)

    @cached_property
    def features(self) -> tuple[Floats, Floats]:
        """For each entry of the joint system, its column among a covariance's layered parts, and
        its share of that column's entry: those between two layers are made symmetric."""
        _, entries, below, above = self.systems.joint_entries
        pattern = self.pattern
        mirrored = (below != above) & (below < self.systems.layers)
        shares = np.where(mirrored & (pattern.rows != pattern.columns)[entries], 0.5, 1.0)
        return below * (below + 1) // 2 + above, shares


class Preconditioner:
    """M, factorised. Vectors have the shape (n, k), and their general nodes are ignored.

    Attributes:
        weights: the aₜ and the wₛ.
        logdet: log|M|.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, systems = layout, layout.systems
        self._each, self._single = CopiesFactor(systems.modes), CopiesFactor(systems.single)
        self._layered = (
            (CopiesFactor(systems.lone_layers), CopiesFactor(systems.joint))
            if systems.layers
            else ()
        )

    def use_threads(self, threads: int) -> None:
        for factor in (self._each, *self._layered):
            factor.threads = threads

    def update(self, Q: Floats, weight: Floats) -> None:
        layout, pattern, systems = self._layout, self._layout.pattern, self._layout.systems
        self.weights = a, w = product_weights(layout.parted, weight)
        prior = layout.time.times(Q, np.eye(layout.time.field.size)[None])[0]
        self._modes = modes = Modes.of(prior, layout.loadings, a, systems.layers)
        self._skeleton = modes.skeleton()

        gram = layout.gram @ w
        own = np.zeros(len(gram))
        own[pattern.spatial[pattern.in_space]] = Q[layout.space.stored]
        own[layout.steady_prior[0]] = Q[layout.steady_prior[1]]

        self._in_space = own[pattern.spatial], gram[pattern.spatial]
        self._each.update(self._spatial(modes.weights))
        field = layout.space.field
        self.logdet = self._each.logdet - 2 * field.rank * modes.log_volume
        if self._layered:
            (lone, joint), (_, entries, below, above) = self._layered, systems.joint_entries
            among = np.diag(np.append(modes.layer_weights, a.sum()))
            among[-1, :-1] = modes.coupling @ modes.layers
            lone.update(self._spatial(modes.layer_weights))
            values = own[entries] * (below == above) + gram[entries] * among[below, above]
            joint.update(values[None])
            self.logdet += joint.logdet - lone.logdet
        self._effects = self._time_effects(Q)
        self.logdet += self._effects.logdet

    def _spatial(self, weights: Floats) -> Floats:
        """The spatial systems for modes with these weights, a row for each."""
        values = np.multiply.outer(weights, self._in_space[1])
        values += self._in_space[0]
        return values

    def _inverses(self, chosen: Ints) -> Floats:
        """Some modes' covariances. A few among many are the cheaper for being factorised again."""
        if 2 * len(chosen) > len(self._modes.weights):
            return self._each.inverses(chosen)
        found = []
        for values in self._spatial(self._modes.weights[chosen]):
            self._single.update(values[None])
            found.append(self._single.inverses(np.zeros(1, np.int64)))
        return np.vstack(found)

    def _time_effects(self, Q: Floats) -> TimeEffects:
        layout, modes, (a, w) = self._layout, self._modes, self.weights
        f, Z, count = layout.timely, layout.directions, len(modes.weights)
        entries, i, j = layout.timely_prior
        prior = np.zeros((len(Z), len(Z)))
        prior[i, j] = Q[entries]
        precision = Z.T @ prior @ Z + w.sum() * (f.T * a) @ f
        g = layout.to_space @ w
        solved = self._each.solve(np.tile(g, (count, 1))[:, :, None])[:, :, 0]
        pulls = modes.basis.T @ (layout.loadings.T @ (a[:, None] * f))

        force = response = np.zeros((layout.systems.joint_size, Z.shape[1]))
        if self._layered and Z.shape[1]:
            absorbed = layout.on_space @ (solved.T @ (modes.coupling[:, None] * pulls))
            steady = force[len(force) - len(layout.panel.steady) :]
            steady += layout.to_steady @ (w[:, None] * (a @ f - absorbed))
            entries, i, j = layout.crossing_prior
            np.add.at(steady, i, Q[entries, None] * Z[j])
            response = self._layered[1].solve(force[None])[0]
        in_modes = g, solved, pulls, self._skeleton[0]
        return TimeEffects.of(Z, precision, in_modes, (force, response))

    def solve(self, b: Floats) -> Floats:
        """M⁻¹b."""
        panel, modes, k = self._layout.panel, self._modes, b.shape[1]
        count = len(modes.weights)
        in_modes = modes.basis.T @ b[panel.nodes].reshape(count, -1)
        in_layers = modes.layers.T @ in_modes
        in_modes = in_modes.reshape(count, -1, k)
        in_joint = np.vstack([in_layers.reshape(-1, k), b[panel.steady]])
        z = self._effects.transposed_times(in_modes, in_joint, b[panel.timely])
        if self._layered:
            lone, joint = self._layered
            in_joint = joint.solve(in_joint[None])[0]
            alone = lone.solve(in_layers.reshape(len(in_layers), -1, k)).reshape(-1, k)
            in_joint[: len(alone)] -= alone
        return self._assembled(self._each.solve(in_modes), in_joint, z)

    @property
    def noise_size(self) -> int:
        joint = self._layout.systems.joint.noise_size if self._layered else 0
        return self._each.copies.noise_size + joint + self._layout.directions.shape[1]

    def colour(self, z: Floats) -> Floats:
        """Draws from N(0, M⁻¹)."""
        layout, k = self._layout, z.shape[1]
        first, last = self._each.copies.noise_size, len(z) - layout.directions.shape[1]
        in_joint = np.zeros((0, k))
        if self._layered:
            (lone, joint), modes = self._layered, self._modes
            in_joint = joint.colour(z[first:last])[0]
            cut = len(in_joint) - len(layout.panel.steady)
            # The modes bring their own noise, so the layers keep only their response.
            at_sites = self.weights[1][:, None] * (layout.on_steady @ in_joint[cut:])
            force = np.multiply.outer(modes.coupling @ modes.layers, layout.to_space @ at_sites)
            in_joint[:cut] = -lone.solve(force).reshape(-1, k)
        return self._assembled(self._each.colour(z[:first]), in_joint, z[last:])

    def _assembled(self, in_modes: Floats, in_joint: Floats, z: Floats) -> Floats:
        panel, modes, k = self._layout.panel, self._modes, z.shape[1]
        x = np.empty((panel.model.size, k))
        x[panel.timely] = self._effects.add_times(z, in_modes, in_joint)
        cut, count = len(in_joint) - len(panel.steady), len(modes.weights)
        x[panel.steady], x[panel.general] = in_joint[cut:], 0.0
        flat = in_modes.reshape(count, -1)
        if cut:
            layers = in_joint[:cut].reshape(1, -1, flat.shape[1])
            add_low_rank(np.ascontiguousarray(modes.layers)[None], layers, flat[None])
        np.matmul(modes.basis, flat, out=x[panel.nodes].reshape(count, -1))
        return x

    def covariance(self) -> SeparableCovariance:
        """M⁻¹."""
        layout, pattern, systems = self._layout, self._layout.pattern, self._layout.systems
        (chosen, mixtures), q = self._skeleton, systems.layers
        layered: Floats = np.zeros((len(pattern.keys), (q + 1) * (q + 2) // 2))
        if self._layered:
            (lone, joint), (columns, shares) = self._layered, layout.features
            places = systems.joint_entries[1] * layered.shape[1] + columns
            values = shares * joint.inverses(np.zeros(1, np.int64))[0]
            layered = np.bincount(places, values, layered.size).reshape(layered.shape)
            own = np.arange(q)
            layered[pattern.spatial[:, None], own * (own + 3) // 2] -= lone.inverses(own).T
        parts = np.zeros((len(pattern.keys), len(chosen) + layered.shape[1]))
        parts[pattern.spatial, : len(chosen)] = self._inverses(chosen).T
        parts[:, len(chosen) :] = layered
        return SeparableCovariance(parts, mixtures, self._modes, self._effects)
