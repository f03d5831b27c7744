"""Evaluates a case's initial fields at any points, from formulas, files and noise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import isfinite, isnan, sqrt
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame
from tfch_fem.io.case import schema
from tfch_fem.io.case.models import parameters_of
from tfch_fem.io.data.grid_files import IMAGE_SUFFIXES, read_grid
from tfch_fem.io.results.layout import CHECKPOINT, INDEX
from tfch_fem.io.results.run import Run, field_names, load_run
from tfch_fem.mesh.sampling import sample
from tfch_fem.model.formulas.regions import Located
from tfch_fem.model.noise import SEED_STRIDE, noise_at, smooth_noise_at
from tfch_fem.model.rules import Point, in_space
from tfch_fem.model.system import System
from tfch_fem.model.terms.derivatives import unfitted_fields
from tfch_fem.notices import notify
from tfch_fem.parallel import SERIAL, Communicator, on_root, together

if TYPE_CHECKING:  # a spectral run does without Firedrake, and a uniform mesh without the remesher
    from tfch_fem.fem.domain.regions import Shares
    from tfch_fem.mesh.adapt.material_map import MaterialMap

# In units of the distance between the phases. A file's field is probably scaled wrongly if its
# standard deviation is below the first, or if it is further from their middle than the second.
_UNIFORM_DEVIATION, _MAX_DISTANCE = 0.02, 2.0
Noise = Callable[[int, Array], Array]
"""The values of `random` as a function of a field's index and of the nodes."""
_FileInterpolant = Callable[[Array, bool], Array]
"""A file's values as a function of the nodes, and of whether those must lie in its domain."""


@dataclass(frozen=True)
class _FieldSource:
    """One field's table of initial data, with its key, the field's name, and its two phases."""

    key: str
    table: schema.Initial
    name: str
    phases: tuple[float, float] | None


class InitialFields:
    """A case's initial data. All ranks must construct it, which reads each file once."""

    def __init__(
        self,
        case: schema.Case,
        system: System,
        bounds: Array,
        periods: Callable[[], Array],
        comm: Communicator,
        noise: Noise | None = None,
    ) -> None:
        """Read the files. `bounds` has the domain's lowest and highest corner.

        `periods` gives the domain's period along each axis, or 0. Any `noise` takes the place of
        the noise that would be drawn at the nodes.
        """
        self._noise = noise
        with blame("correlation_length"):
            self._periods = periods() if isfinite(case.correlation_length) else np.zeros(0)
        self._system, self._comm, self._parameters = system, comm, parameters_of(case)
        self._is_random = case.is_random
        for index, (key, table) in enumerate(case.initials.items()):
            varies = isnan(system.mean_stiffness(index))
            uses_epsilon = "epsilon" in table.formula(self._parameters).names
            if uses_epsilon and (varies or index in unfitted_fields(system)):
                reason = (
                    "kappa varies" if varies else "the free energy has that field's derivatives"
                )
                raise InputError(
                    f"{key}.expression uses epsilon, which is the root of kappa, but {reason}: "
                    "give the width under [parameters]"
                )
        self.differs_by_region = bool({*self._parameters.by_region} - {*self._parameters.unused()})
        self.materials: MaterialMap | None = None
        """The materials at any point, which `sample` needs if the fields differ by region."""
        self._starts: list[_FieldSource] = []
        self._files: dict[str, _FileInterpolant] = {}
        for (key, table), field in zip(case.initials.items(), system.fields, strict=True):
            phases = system.split.wells if system.split else field.phases
            self._starts.append(start := _FieldSource(key, table, field.name, phases))
            with blame(f"{key}.file"):
                if table.file and is_run(table.file):
                    self._files[key] = _of_a_run(table.file, start, comm)
                elif table.file:
                    self._files[key] = _of_a_grid(table.file, start, case, bounds, comm)

    def at(self, nodes: Array, shares: "Shares | None" = None) -> dict[str, Array]:
        """Return each field's checked values at this rank's nodes. All ranks must call it.

        Fields that differ by region need the nodes' `shares`, by which a border takes the mean.
        """
        fields, comm = {}, self._comm
        x = Located(nodes.T, shares.numbers) if shares else nodes.T
        for index, (start, field) in enumerate(zip(self._starts, self._system.fields, strict=True)):
            table, key = start.table, start.key
            random = self._random(index, nodes, comm)
            with together(comm):
                without_noise = self._values(index, nodes, x, random, is_strict=True)
                without_noise = shares.mean(without_noise) if shares else without_noise
                values = without_noise + table.noise * random
                culprit = f"{key}.expression" if table.expression else f"[{key}]"
                if term := self._system.manufactured.get(index):
                    culprit = f"{term.key} at t = 0"
                with blame(culprit):
                    _require_inside(values, field.bounds, nodes)
            if table.file and start.phases:
                _check_scaling(without_noise, table.file, start, comm)
            fields[field.name] = values
        return fields

    def sample(self, points: Array) -> Array:
        """Return the values as [field, point], on one rank and unchecked.

        The points may therefore lie just outside the domain.
        """
        rough = noise_at(points, 0) if self._is_random else np.zeros(len(points))
        randoms = [
            self._random(index, points, SERIAL) if start.table.correlation_length else rough
            for index, start in enumerate(self._starts)
        ]
        return self._unchecked(points, randoms)

    def is_mostly_noisy(self, points: Array) -> bool:
        """Return whether the noise changes the fields at more than half of the points."""
        shape = len(self._starts), len(points)
        plain, perturbed = (self._unchecked(points, list(np.full(shape, r))) for r in (0.0, 0.5))
        return bool(np.mean(np.any(np.abs(perturbed - plain) > 0, axis=0)) > 0.5)

    def _random(self, index: int, points: Array, comm: Communicator) -> Array:
        table = self._starts[index].table
        seed = table.seed + index * SEED_STRIDE
        if table.correlation_length:
            return smooth_noise_at(points, seed, table.correlation_length, self._periods)
        return self._noise(index, points) if self._noise else noise_at(points, seed, comm)

    def _unchecked(self, points: Array, randoms: list[Array]) -> Array:
        found = self.materials
        x = Located(points.T, partial(found.numbers_at, points)) if found else points.T
        return np.array(
            [
                self._values(i, points, x, random, False) + self._starts[i].table.noise * random
                for i, random in enumerate(randoms)
            ]
        )

    def _values(self, index: int, nodes: Array, x: Any, random: Array, is_strict: bool) -> Array:
        """Return a field at the `nodes`, which formulas know as `x`, with any row for each side."""
        start = self._starts[index]
        with blame(f"{start.key}.file"):
            read = self._files.get(start.key)
            values = read(nodes, is_strict) if read else np.zeros(len(nodes))
        if term := self._system.manufactured.get(index):
            values = term.solution(Point(nodes.T, 0.0))
        elif start.table.expression:
            epsilon = sqrt(self._system.mean_stiffness(index))
            with blame(f"{start.key}.expression"):
                formula = start.table.formula(self._parameters)
                values = in_space(formula, x, t=0.0, epsilon=epsilon, random=random, data=values)
        return np.broadcast_to(values, (*np.shape(values)[:-1], len(nodes)))


def _require_inside(values: Array, bounds: tuple[float, float] | None, nodes: Array) -> None:
    low, high = bounds or (-1e50, 1e50)
    for index in np.flatnonzero(~((low <= values) & (values <= high)))[:1]:
        place = ", ".join(f"{x:.4g}" for x in nodes[index])
        inside = f" and between {low} and {high}" if bounds else ""
        raise InputError(f"it is {values[index]:.4g} at ({place}), but must be finite{inside}")


def _check_scaling(values: Array, path: Path, start: _FieldSource, comm: Communicator) -> None:
    assert start.phases
    low, high = start.phases
    fractions = (values - low) / (high - low)
    count, total = np.sum(comm.allgather([len(fractions), fractions.sum()]), axis=0)
    squares = comm.allgather(np.square(fractions - total / count).sum())
    phases = f"the phases, {low:.4g} and {high:.4g}"
    advice = "" if is_run(path) else f". {start.key}.grey_levels says which of its values are those"
    if max(comm.allgather(np.abs(fractions - 0.5).max(initial=0.0))) > _MAX_DISTANCE:
        far = f"reaches far beyond {phases}"
        notify(comm, "initial-out-of-range", f"the initial field from {path} {far}{advice}")
    elif sum(squares) / count < _UNIFORM_DEVIATION**2:
        mean = low + (high - low) * total / count
        uniform = f"is almost uniform, near {mean:.4g}, beside {phases}"
        notify(comm, "initial-uniform", f"the initial field from {path} {uniform}{advice}")


def is_run(path: Path) -> bool:
    """Return whether a path stands for a run's folder, rather than for a file of data."""
    return path.is_dir() or path.name in (INDEX, CHECKPOINT)


def run_at(path: Path) -> Run:
    """Load the run whose folder is `path`, or holds the file `path`."""
    return load_run(path if path.is_dir() else path.parent)


def _of_a_run(path: Path, start: _FieldSource, comm: Communicator) -> _FileInterpolant:
    """Return the interpolant of a field in a run's last snapshot."""
    if start.table.channel or start.table.grey_levels:
        raise InputError(f"{path} is a run: remove {start.key}.channel and {start.key}.grey_levels")
    with together(comm):
        run = run_at(path)
        last = run.snapshot(-1)
        with blame(path):
            field = last.values[_field_in(run, start.name) or next(iter(last.values))]
    notify(
        comm,
        "start-without-memory",
        f"starting from the field at t = {run.times[-1]:.6g} of {path}, with no memory",
    )

    def at(nodes: Array, is_strict: bool) -> Array:
        with blame(path):
            return sample(last.points, last.cells, last.cell_type, field, nodes, is_strict)

    return at


def _of_a_grid(
    path: Path, start: _FieldSource, case: schema.Case, bounds: Array, comm: Communicator
) -> _FileInterpolant:
    """Return the multilinear interpolant of an image or an array, stretched over `bounds`."""
    given = start.table.grey_levels
    levels = (given[0], given[1]) if given else None
    raster = on_root(comm, lambda: read_grid(path, start.table.channel, levels))
    dimension = bounds.shape[1]
    if raster.ndim != dimension:
        raster = raster.squeeze()
    if raster.ndim != dimension or min(raster.shape) < 2:
        may_be_a_column = dimension == 1 and raster.ndim == 2 and len(raster) == 2
        raise InputError(
            f"{path} holds a grid of shape {raster.shape}, but the domain needs one with "
            f"{dimension} axes, of at least 2 values each"
            + ". If it is one column with decimal commas, write points"
            * may_be_a_column
        )
    pixels = path.suffix.lower() in IMAGE_SUFFIXES
    if pixels or levels:
        low, high = start.phases or (0.0, 1.0)
        raster = low + (high - low) * raster
    axes = []
    for axis, count in enumerate(raster.shape):
        positions, periodic = _sample_positions(case, axis, count, pixels)
        if periodic:
            raster = raster.take(np.arange(-1, count + 1), axis=axis, mode="wrap")
            positions = np.r_[positions[-1] - 1, positions, positions[0] + 1]
        axes.append(positions)
    from scipy.interpolate import RegularGridInterpolator  # slow to import

    interpolant = RegularGridInterpolator(axes, raster)

    def at(nodes: Array, _: bool) -> Array:
        unit = (nodes - bounds[0]) / np.maximum(bounds[1] - bounds[0], 1e-300)
        return interpolant(unit.clip([axis[0] for axis in axes], [axis[-1] for axis in axes]))

    return at


def _field_in(run: Run, name: str) -> str | None:
    """Return the run's field of this name, in any letter case. A run of one field may lack it."""
    names = field_names(run)
    if len(names) > 1 and name.lower() not in map(str.lower, names):
        raise InputError(
            f"it has no field '{name}', but {' and '.join(names)}: use one of those names"
        )
    return next((each for each in names if each.lower() == name.lower()), None)


def _sample_positions(case: schema.Case, axis: int, count: int, pixels: bool) -> tuple[Array, bool]:
    """Return the samples' positions along an axis, scaled to [0, 1], and whether it is periodic."""
    box = case.domain if isinstance(case.domain, schema.Box) else None
    cells, periodic = (
        (box.fine_cells[axis] if box.cells else -1, box.periodic[axis]) if box else (0, False)
    )
    if pixels or (count == cells and not periodic):
        return (np.arange(count) + 0.5) / count, periodic
    if periodic and count != cells + 1:
        return np.arange(count) / count, True
    return np.linspace(0, 1, count), False
