"""The checks of whether a mesh still resolves its fields, and of what a new one would need.

The band is the region of fine cells around the interfaces. A cell's span is the change of a field
across it, as a fraction of the distance between the phases.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from tfch_fem.mesh.adapt.data import data_checks, with_data
from tfch_fem.mesh.adapt.equation import Equation
from tfch_fem.mesh.adapt.fineness import Fineness
from tfch_fem.mesh.adapt.needs import (
    FRONT,
    STEEP,
    Needs,
    Places,
    fronts_near,
    level_of,
    may_separate,
    over_ranges,
    sizes_for,
)
from tfch_fem.mesh.adapt.probes import Probes, probes_in_chunks
from tfch_fem.mesh.adapt.simplices import lengths_of
from tfch_fem.mesh.adapt.survey import Survey
from tfch_fem.mesh.cells import Indices, Points
from tfch_fem.mesh.data import MeshData
from tfch_fem.model.scales import Scale
from tfch_fem.parallel import Communicator, extremes

# For a tanh profile, this is the mean of (slope / steepest slope)², weighted by the energy.
_TANH_FACTOR = 24 / 35
# A mesh is kept until it is worse than was asked for by these factors. They must exceed what a new
# mesh shows, or it would be replaced at once.
_MEAN_SPAN, _GREATEST_SPAN = 1.2, 3.0  # times the spacing
_FIELD_ROUGHNESS, _DATA_ROUGHNESS = 6.0, 8.0  # times the interpolation error
# An auxiliary field's layers may be thinner than any interface, so its cells may be so many times
# smaller than those. With this fraction of the usual roughness, a layer's energy is right to 2%.
_AUXILIARY_REFINEMENT, _AUXILIARY_ROUGHNESS = 16.0, 0.5
_MIN_WIDTH_RATIO = 0.8  # times the interfaces' width
_WRINKLE_SIZE = 0.3  # of the nodes' spacing, by which irregular cells displace an interface
# A change by this fraction of the distance between the phases goes well into an interface.
_LARGE_CHANGE = 0.3
FAULTS = {
    "instability": "the fields are unstable outside its fine band",
    "thinning": "the energy allows thinner interfaces than it is made for",
    "steepness": "an interface is outside its fine band",
    "bends": "a field or its potential bends too sharply between the interfaces",
}
"""The faults that a new mesh should always mend."""


@dataclass(frozen=True)
class FieldSample:
    """The fields and their chemical potentials at one time, indexed [field, point]."""

    time: float
    u: Points
    mu: Points | None = None
    auxiliary: Points | tuple[()] = ()
    """The auxiliary fields, each over its range."""


@dataclass(frozen=True)
class Report:
    """The findings of one inspection, which are the same on all ranks."""

    faults: dict[str, float]
    """The ratio of each indicator to its limit. Above 1, the mesh is too coarse."""
    busy_volume: float
    """The volume of the interfaces and of the unstable regions."""
    disturbance: float
    """The root mean square perturbation that irregular cells give the fields.

    It is a fraction of the distance between the phases, and is 0 while more than the interfaces is
    unstable.
    """
    crowding: float
    """The root mean square of the interfaces' indicator over the cells, over that in space.

    It is 0 if there are no interfaces.
    """
    width: float
    """The mean width of the interfaces, from their slopes, in the field where it is least."""


class Inspection:
    """The error indicators on this rank's simplices between the nodes. Every call is collective."""

    def __init__(
        self,
        equation: Equation,
        fineness: Fineness,
        points: Points,
        cells: Indices,
        is_in_band: NDArray[np.bool_],
        whole: MeshData | None,
        comm: Communicator,
    ) -> None:
        self._equation, self._fineness, self._whole, self._comm = equation, fineness, whole, comm
        self._survey = Survey(points, cells)
        self._is_outside = ~is_in_band[cells].all(axis=1)
        self._outside = outside = Survey(points, cells[self._is_outside])
        is_long = outside.lengths > 2 * fineness.finest / fineness.degree
        self._is_free = is_long & ~is_in_band[outside.edges].any(axis=1)
        self._checks = data_checks(equation, points, cells, whole, fineness, comm)
        self._conserved = [i for i, each in enumerate(equation.system.fields) if each.conserved]

    def report(self, sample: FieldSample, scales: Sequence[Scale]) -> Report:
        """Return how well the mesh resolves these fields."""
        survey, fineness, equation = self._survey, self._fineness, self._equation
        hessians = equation.hessians(survey.points, sample.time, sample.u)
        is_busy = survey.touching(equation.is_unstable(hessians, fineness.widest))
        faults = {"instability": 2.0 * (is_busy & self._is_outside).any(), "thinning": 0.0}
        if not equation.system.interface:
            is_thinner = equation.is_unstable(hessians, _MIN_WIDTH_RATIO * fineness.width)
            faults["thinning"] = 2.0 * is_thinner.any()
        steepest, longest, sums, is_interface = 0.0, 0.0, [], np.zeros_like(is_busy)
        for phase in equation.phases(sample.u, scales, fineness.width):
            slopes, (low, high) = self._slopes(phase) * fineness.width, survey.ends(phase)
            steepest = slopes.max(where=self._is_outside, initial=steepest)
            is_interface |= (is_steep := slopes > STEEP)
            # A boundary may force a steep slope on a layer too shallow to be an interface.
            is_steep &= np.ptp(extremes(self._comm, phase)) > _LARGE_CHANGE
            spans, slopes = (high - low)[is_steep], slopes[is_steep]
            energies, longest = survey.volumes[is_steep] * slopes**2, spans.max(initial=longest)
            sums.append([energies.sum(), energies @ spans**2, energies @ slopes**2])
        bends = self._bends(self._outside, sample, scales).max(where=self._is_free, initial=0.0)
        if len(sample.auxiliary):
            is_long = survey.lengths > 2 * fineness.finest / _AUXILIARY_REFINEMENT / fineness.degree
            worst = self._auxiliary_bends(sample).max(where=is_long, initial=0.0)
            faults["auxiliary"] = worst / (_FIELD_ROUGHNESS * fineness.roughness)
        faults |= {
            "steepness": steepest / STEEP,
            "bends": bends / (_FIELD_ROUGHNESS * fineness.roughness),
            "greatest_span": longest / (_GREATEST_SPAN * fineness.spacing),
        }
        parts = [survey.volumes @ is_interface, survey.volumes @ (is_busy & ~is_interface)]
        whole = survey.volumes.sum(), is_interface.sum(), len(is_interface)
        own = list(map(float, faults.values())), np.array(sums), np.array([*parts, *whole])
        sizes, totals, volumes = zip(*self._comm.allgather(own), strict=True)
        faults = dict(zip(faults, np.max(sizes, axis=0).tolist(), strict=True))
        energies, *squares = np.sum(totals, axis=0).T
        means = squares / np.maximum(_TANH_FACTOR * energies, 1e-300)
        span, slope = np.sqrt(means.max(axis=1))
        faults["mean_span"] = float(span) / (_MEAN_SPAN * fineness.spacing)
        interfaces, others, volume, their_cells, cells = np.sum(volumes, axis=0).tolist()
        width = fineness.width / max(float(slope), 1e-9)
        disturbance = _WRINKLE_SIZE * fineness.spacing * float(np.sqrt(energies.max() / volume))
        disturbance *= others < 0.02 * interfaces
        crowding = (their_cells / cells * volume / (interfaces or volume)) ** 0.5
        return Report(faults, interfaces + others, disturbance, crowding, width)

    def roughest_data(self, scales: Sequence[Scale], times: Sequence[float]) -> tuple[float, float]:
        """Return the data's greatest interpolation error over its limit, and the time of that."""
        found = [(check.roughness(scales, time), time) for check in self._checks for time in times]
        roughness, time = max(found, default=(0.0, times[-1]))
        return roughness / (_DATA_ROUGHNESS * self._fineness.roughness), time

    def thickest_cell(self, u: Points, scales: Sequence[Scale]) -> float:
        """Return the greatest thickness of a cell across which a field changes by a large part."""
        thickest = 0.0
        for phase in self._equation.phases(u, scales, self._fineness.width):
            (low, high), slopes = self._survey.ends(phase), self._slopes(phase)
            is_crossed = high - low > _LARGE_CHANGE
            thickest = ((high - low)[is_crossed] / slopes[is_crossed]).max(initial=thickest)
        return max(self._comm.allgather(float(thickest)))

    def mean_square_slopes(self, sample: FieldSample, power: int) -> Points:
        """Return each field's mean of |∇u|² over the domain, with the weight x to this power."""
        survey = self._survey
        volumes = survey.volumes * survey.points[survey.cells, 0].mean(axis=1) ** power
        own = [volumes.sum(), *(volumes @ self._slopes(row) ** 2 for row in sample.u)]
        totals = np.sum(self._comm.allgather(own), axis=0)
        return totals[1:] / totals[0]

    def interfaces(self, sample: FieldSample, scales: Sequence[Scale]) -> list[Places]:
        """Return points on each field's interfaces in this rank's cells, with their normals."""
        width = self._fineness.width
        phases = self._equation.phases(sample.u, scales, width)
        return [self._fronts(phase, 0 * phase, width, True) for phase in phases]

    def model_width(self, samples: Sequence[FieldSample], scales: Sequence[Scale]) -> float:
        """Return the width of the thinnest interface that the energy allows near these fields."""
        points, extent, width = self._survey.points, self._fineness.extent, self._equation.width
        return min(width(points, each.time, each.u, scales, extent, self._comm) for each in samples)

    def needs(
        self,
        now: FieldSample,
        later: FieldSample,
        scales: Sequence[Scale],
        times: Sequence[float],
        fineness: Fineness,
    ) -> Needs:
        """Return this rank's needs, for the fields before and after a step and data at `times`."""
        survey, equation, width = self._survey, self._equation, fineness.width
        fronts, is_active = [], np.zeros(len(survey.cells), dtype=bool)
        phases = (equation.phases(sample.u, scales, width) for sample in (now, later))
        for field, (old, new) in enumerate(zip(*phases, strict=True)):
            rise = level_of(new, width) - level_of(old, width)
            has_left = np.abs(new - old) > _LARGE_CHANGE
            both = self._fronts(old, rise, width, True), self._fronts(new, rise, width, has_left)
            # Cells that were stretched along a wave's crest would miss the waves across it.
            fronts.append(both[0][:0] if field in equation.wavy else Places.joined(both))
            is_active |= np.maximum(self._slopes(old), self._slopes(new)) * width > STEEP
        for each in (now, later):
            is_unstable = may_separate(equation, survey.points, each.time, each.u, scales, fineness)
            is_active |= survey.touching(is_unstable)
        chunks = probes_in_chunks(survey.points, survey.cells[is_active], width / 2)
        active = Places.joined([Places.bare(each.points, width) for each in chunks])
        bends = np.maximum(self._bends(survey, now, scales), self._bends(survey, later, scales))
        bent = self._least_at_points(sizes_for(bends, survey.lengths, fineness), fineness)
        bends = np.maximum(self._auxiliary_bends(now), self._auxiliary_bends(later))
        sizes = sizes_for(bends, survey.lengths, fineness, _AUXILIARY_REFINEMENT)
        own = data_checks(equation, survey.points, survey.cells, self._whole, fineness, self._comm)
        needs = Needs(fronts, active, bent, self._least_at_points(sizes, fineness))
        return with_data(needs, equation, own, self._whole, scales, times, width)

    def _least_at_points(self, sizes: Points, fineness: Fineness) -> Places:
        """Return the points with the least of their edges' sizes, if that is below the coarsest."""
        survey, least = self._survey, np.full(len(self._survey.points), np.inf)
        for end in survey.edges.T:
            np.minimum.at(least, end, sizes)
        return Places(survey.points, least[:, None])[least < fineness.coarsest]

    def _auxiliary_bends(self, sample: FieldSample) -> Points:
        """Return each edge's worst interpolation error in an auxiliary field, over its share."""
        errors = (self._survey.bends(row) / _AUXILIARY_ROUGHNESS for row in sample.auxiliary)
        return reduce(np.maximum, errors, np.zeros(len(self._survey.edges)))

    def _slopes(self, phase: Points) -> Points:
        return lengths_of(self._survey.gradients(phase))

    def _fronts(
        self, phase: Points, rise: Points, width: float, is_wanted: NDArray[np.bool_] | bool
    ) -> Places:
        survey, level = self._survey, level_of(phase, width)
        (low, high), slopes = survey.ends(phase), self._slopes(phase) * width
        is_front = (low <= 0) & (high > 0) & (slopes > FRONT)
        is_front &= survey.touching(np.broadcast_to(is_wanted, len(phase)))
        probes = Probes(survey.points, survey.cells[is_front], width / 3)
        gradients = survey.at_points(survey.gradients(level))
        level, gradients, rise = map(probes.interpolated, (level, gradients, rise))
        return fronts_near(probes.points, level, gradients, rise, width)

    def _bends(self, survey: Survey, sample: FieldSample, scales: Sequence[Scale]) -> Points:
        """Return each edge's worst interpolation error in a field or μ, over that one's range."""
        rows = list(over_ranges(sample.u, [extremes(self._comm, row) for row in sample.u], scales))
        for field in self._conserved if sample.mu is not None else ():
            assert sample.mu is not None
            scale, fineness, row = scales[field], self._fineness, sample.mu[field]
            # With interfaces, μ's range is at least the μ of a droplet as large as the domain.
            least = scale.curvature * np.ptp(extremes(self._comm, sample.u[field])) / 12
            least = max(least * fineness.width / fineness.extent, scale.curvature * scale.floor)
            rows.append(row / (max(np.ptp(extremes(self._comm, row)), least) or np.inf))
        return np.max([survey.bends(row) for row in rows], axis=0)
