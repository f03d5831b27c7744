"""Puts a model's `Nuclei` into its fields, at their random places and times.

A seed is an edit that does not enter the history (integration/edits.py): it evolves from its own
time on as an initial value does. If it entered, an equation with memory would pull it straight out.
"""

from abc import abstractmethod
from dataclasses import astuple, dataclass, field
from functools import partial
from math import inf, sqrt

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, RunError, blame
from tfch_fem.mesh.cells import Indices
from tfch_fem.mesh.nearby import PointTree
from tfch_fem.mesh.scattering import scattered
from tfch_fem.model.noise import SEED_STRIDE, hashed
from tfch_fem.model.scales import PHASE_MARGIN
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.integration.attempts import INSTANT
from tfch_fem.time.integration.integrator import Event, Integrator, Remeshing
from tfch_fem.time.integration.state import State

_REACH = 9  # widths beyond a seed's radius, where its profile is below rounding
_PAIRS = 2**20  # distances between points and seeds that are held at once
_TIME = -1  # the axis whose random numbers give the times


@dataclass
class _Schedule:
    """The seeds that are still to come. They are saved, since another mesh might move a few."""

    nuclei: str = ""
    """The description of the model's nuclei that they were drawn for."""
    seeds: list[list[float]] = field(default_factory=list)
    """The nuclei's times, fields and coordinates, with the latest first."""
    widths: list[float] = field(default_factory=list)
    """The width of each field's seeds, which may have been measured on the initial fields."""


class Nucleation(Event[FieldProblem]):
    """An event that places seeds. A subclass for each method knows the domain's geometry."""

    key, state = "nuclei", _Schedule()

    def __init__(self, problem: FieldProblem, simplices: Array, periods: Array) -> None:
        """Draw the seeds in this rank's `simplices`. An axis that is not periodic has period 0."""
        super().__init__(problem)
        self._periods, fields = periods, problem.system.fields
        self._nuclei = {i: each.nuclei for i, each in enumerate(fields) if each.nuclei}
        widths = [self._width_of(i) if i in self._nuclei else 0.0 for i in range(len(fields))]
        seeds = []
        for index, nuclei in self._nuclei.items():
            self._require_a_fit(index)
            uniform = partial(_uniform, nuclei.seed + index * SEED_STRIDE)
            with blame(self._key(index)):
                centres = scattered(simplices, nuclei.count, uniform, problem.comm)
            (first, last), numbers = nuclei.between, np.arange(nuclei.count)
            times = first + (last - first) * uniform(numbers, 0 * numbers, _TIME)
            seeds += np.c_[times, np.full(nuclei.count, index), centres].tolist()
        described = repr({index: astuple(each) for index, each in self._nuclei.items()})
        self.state = _Schedule(described, sorted(seeds, reverse=True), widths)

    @abstractmethod
    def node_positions(self) -> Array:
        """Return the positions of this rank's present nodes, as rows."""

    @abstractmethod
    def shift_to_the_masses(self, values: Array, old: Array, weights: Array) -> Array:
        """Return the multiple of `weights` that gives `values` the mass of `old` in each body."""

    def next_time(self) -> float:
        return self.state.seeds[-1][0] if self.state.seeds else inf

    def restore(self, saved: State) -> None:
        """Go on with the saved seeds. A model with other nuclei gets those of its own to come."""
        if saved.numbers.get(self.key, {}).get("nuclei") == self.state.nuclei:
            super().restore(saved)
        elif t := saved.numbers["t"]:
            self.state.seeds = [seed for seed in self.state.seeds if seed[0] > t]

    def happen(self, integrator: Integrator) -> None:
        now = integrator.t * (1 + INSTANT)
        due = np.array([seed for seed in self.state.seeds if seed[0] <= now])
        centres = {int(i): due[due[:, 1] == i, 2:] for i in np.unique(due[:, 1])}
        for stage in integrator.each(Remeshing):
            stage.make_room(integrator, partial(self._on_a_matrix, centres))
        discretisation, nodes = self.problem.discretisation, self.node_positions()
        u = discretisation.values().copy()
        for index, each in centres.items():
            new = self._seeded(index, each, nodes, u[index])
            if self.problem.system.fields[index].conserved:
                new = self._with_the_old_mass(index, new, u[index], integrator.t)
            u[index] = new
        if discretisation.confinement and not discretisation.confinement.contain(u):
            raise (RunError if integrator.t else InputError)(
                f"at t = {integrator.t:.6g}, {' and '.join(map(self._key, centres))} would take "
                "the fields beyond their bounds: use a value inside them, or fewer or smaller seeds"
            )
        integrator.set_field(u.ravel(), remember=False)
        # However small a seed is beside the whole pattern, the last steps say nothing of it.
        integrator.scheme = self.problem.scheme_after_a_jump(integrator.scheme)
        del self.state.seeds[-len(due) :]
        self._warn_of_coarse_cells(list(centres))

    def _seeded(self, index: int, centres: Array, points: Array, values: Array | float) -> Array:
        """Return a field that has these `values` at the `points`, with seeds at the `centres`."""
        nuclei = self._nuclei[index]
        left = _uncovered(points, centres, nuclei.radius, self.state.widths[index], self._periods)
        return values + (1 - left) * (nuclei.value - values)

    def _on_a_matrix(self, centres: dict[int, Array], points: Array) -> Array:
        """Return the fields at any points as they would be with these seeds and nothing else."""
        scales = self.problem.discretisation.scales
        u = np.array([np.full(len(points), scale.low) for scale in scales])
        for index, each in centres.items():
            scale, value = scales[index], self._nuclei[index].value
            matrix = scale.low if value - scale.low > scale.high - value else scale.high
            u[index] = self._seeded(index, each, points, matrix)
        return u

    def _with_the_old_mass(self, index: int, new: Array, old: Array, t: float) -> Array:
        """Draw the seeds' mass from each place in proportion to its distance from their value."""
        distances = np.abs(self._nuclei[index].value - new)
        scale = self.problem.discretisation.scales[index]
        # The least weight serves a body that is all at the seeds' value, and needs no shift.
        shift = self.shift_to_the_masses(new, old, distances + 1e-12 * scale.gap)
        room: Array | float = scale.gap
        if scale.has_phases:  # the matrix may pass its own phase only a little
            to_the_phase = np.where(shift < 0, new - scale.low, scale.high - new)
            room = to_the_phase.clip(min=0) + PHASE_MARGIN * scale.gap
        if any(self.problem.comm.allgather(np.any(np.abs(shift) > room))):
            raise (RunError if t else InputError)(
                f"at t = {t:.6g}, {self._key(index)} need more mass than the matrix can give, "
                "since the field is conserved: use fewer or smaller seeds"
            )
        return new + shift

    def _require_a_fit(self, index: int) -> None:
        """Refuse seeds that are larger than the domain, which would only make the field uniform."""
        nuclei, extent = self._nuclei[index], self.problem.discretisation.integrals.extent
        for name, length in (("radius", nuclei.radius), ("width", nuclei.width)):
            if length and length > extent:
                raise InputError(
                    f"{self._key(index)}.{name} is {length:.3g}, but the domain is only "
                    f"{extent:.3g} across: give it in the mesh's units"
                )

    def _width_of(self, index: int) -> float:
        system, scale = self.problem.system, self.problem.discretisation.scales[index]
        if width := self._nuclei[index].width or (system.interface and system.interface.width):
            return width
        if not (scale.has_phases and (kappa := system.mean_stiffness(index)) > 0):
            raise InputError(
                f"{self._key(index)}.width is missing, and the field has no interfaces of a known "
                "width: give the width of a seed's edge, or the field's phases and a kappa"
            )
        return sqrt(8 * kappa / scale.curvature)

    def _warn_of_coarse_cells(self, indices: list[int]) -> None:
        discretisation = self.problem.discretisation
        if discretisation.crowding:  # the mesh adapts, and has been fitted to the seeds
            return
        spacing = discretisation.integrals.spacing
        for index in (i for i in indices if spacing > self._nuclei[i].radius):
            self.notices.notify_once(
                "coarse-given-field",
                f"{self._key(index)}.radius is below the nodes' spacing, {spacing:.3g}, so a "
                "seed's size depends on where it falls: use a finer mesh",
            )

    def _key(self, index: int) -> str:
        return f"{self.problem.system.fields[index].prefix}nuclei"


def _uniform(seed: int, numbers: Indices, attempts: Indices, axis: int) -> Array:
    return (1 + hashed(seed, [np.full(1, axis), numbers, attempts])) / 2


def _uncovered(points: Array, centres: Array, radius: float, width: float, periods: Array) -> Array:
    """Return at each point the product, over the seeds, of 1 minus a seed's profile."""
    reach, tree = radius + _REACH * width, PointTree(centres, periods)
    counts, logarithms = tree.counts(points, reach), np.zeros(len(points))
    (near,), most = np.nonzero(counts), int(counts.max(initial=1))
    for chunk in np.array_split(near, 1 + len(near) * most // _PAIRS):
        distances = tree.distances(points[chunk], most, reach)
        logarithms[chunk] = -np.logaddexp(0, 4 * (radius - distances) / width).sum(axis=1)
    return np.exp(logarithms)
