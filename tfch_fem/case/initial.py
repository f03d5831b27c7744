"""A case's initial field, at any nodes."""

from pathlib import Path

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.case import schema
from tfch_fem.case.expressions import Expression
from tfch_fem.case.physics import in_space
from tfch_fem.data.grid_files import IMAGE_SUFFIXES, read_grid
from tfch_fem.errors import InputError, blame
from tfch_fem.meshing.sampling import sample
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.model.noise import noise_at
from tfch_fem.parallel import Communicator, notify, on_root, together
from tfch_fem.results.layout import CHECKPOINT, INDEX
from tfch_fem.results.run import Run, load_run

# In gaps between the phases: a standard deviation, and a distance from their middle.
_UNIFORM, _FAR = 0.02, 2.0


def initial_values(
    case: schema.Case, model: CahnHilliard, nodes: Array, bounds: Array, comm: Communicator
) -> Array:
    """`nodes` has a row for each node, and `bounds` the domain's lowest and highest corner."""
    table = case.initial
    random = noise_at(nodes, table.seed, comm)
    values = np.zeros(len(nodes))
    if table.file:
        with blame("initial.file"):
            values = _from_file(table.file, case, model, nodes, bounds, comm)
    with together(comm), blame("initial.expression" if table.expression else "[initial]"):
        if table.expression:
            expression = Expression(table.expression, schema.INITIAL_NAMES)
            values = in_space(
                expression, nodes.T, epsilon=model.epsilon, random=random, data=values
            )
        without_noise, values = values, values + table.noise * random
        low, high = model.potential.bounds or (-1e50, 1e50)
        for index in np.flatnonzero(~((low < values) & (values < high)))[:1]:
            place = ", ".join(f"{x:.4g}" for x in nodes[index])
            inside = f" and strictly between {low} and {high}" if model.potential.bounds else ""
            raise InputError(f"it is {values[index]:.4g} at ({place}), but must be finite{inside}")
    if table.file:
        _warn_if_useless(np.broadcast_to(without_noise, len(nodes)), table.file, model, comm)
    return values


def _warn_if_useless(values: Array, path: Path, model: CahnHilliard, comm: Communicator) -> None:
    low, high = model.potential.wells
    shares = (values - low) / (high - low)
    count, total = np.sum(comm.allgather([len(shares), shares.sum()]), axis=0)
    squares = comm.allgather(np.square(shares - total / count).sum())
    phases = f"the phases, {low:.4g} and {high:.4g}"
    advice = "" if is_run(path) else ". initial.grey_levels says which of its values are those"
    if max(comm.allgather(np.abs(shares - 0.5).max(initial=0.0))) > _FAR:
        notify(comm, f"the initial field from {path} reaches far beyond {phases}{advice}")
    elif sum(squares) / count < _UNIFORM**2:
        mean = low + (high - low) * total / count
        uniform = f"is almost uniform, near {mean:.4g}, beside {phases}"
        notify(comm, f"the initial field from {path} {uniform}{advice}")


def is_run(path: Path) -> bool:
    return path.is_dir() or path.name in (INDEX, CHECKPOINT)


def run_at(path: Path) -> Run:
    """`path` is its folder, or a file in that."""
    return load_run(path if path.is_dir() else path.parent)


def _from_file(
    path: Path,
    case: schema.Case,
    model: CahnHilliard,
    nodes: Array,
    bounds: Array,
    comm: Communicator,
) -> Array:
    if is_run(path):
        if case.initial.channel or case.initial.grey_levels:
            raise InputError(f"{path} is a run: remove initial.channel and initial.grey_levels")
        with together(comm):
            run = run_at(path)
            last = run.snapshot(-1)
            with blame(path):
                values = sample(last.points, last.cells, last.cell_type, last.values["phi"], nodes)
        notify(
            comm, f"starting from the field at t = {run.times[-1]:.6g} of {path}, with no memory"
        )
        return values
    given = case.initial.grey_levels
    levels = (given[0], given[1]) if given else None
    raster = on_root(comm, lambda: read_grid(path, case.initial.channel, levels))
    dimension = nodes.shape[1]
    if raster.ndim != dimension:
        raster = raster.squeeze()
    if raster.ndim != dimension or min(raster.shape) < 2:
        raise InputError(
            f"{path} holds a grid of shape {raster.shape}, but the domain needs one with "
            f"{dimension} axes, of at least 2 values each"
        )
    pixels = path.suffix.lower() in IMAGE_SUFFIXES
    if pixels or levels:
        low, high = model.potential.wells
        raster = low + (high - low) * raster
    axes = []
    for axis, count in enumerate(raster.shape):
        positions, periodic = _sample_positions(case, axis, count, pixels)
        if periodic:
            raster = raster.take(np.arange(-1, count + 1), axis=axis, mode="wrap")
            positions = np.r_[positions[-1] - 1, positions, positions[0] + 1]
        axes.append(positions)
    unit = (nodes - bounds[0]) / np.maximum(bounds[1] - bounds[0], 1e-300)
    unit = unit.clip([axis[0] for axis in axes], [axis[-1] for axis in axes])
    from scipy.interpolate import RegularGridInterpolator  # slow to import

    return RegularGridInterpolator(axes, raster)(unit)


def _sample_positions(case: schema.Case, axis: int, count: int, pixels: bool) -> tuple[Array, bool]:
    """As shares of the domain's extent, and whether they wrap round."""
    box = case.domain if isinstance(case.domain, schema.Box) else None
    cells, periodic = (box.fine_cells[axis], box.periodic[axis]) if box else (0, False)
    if pixels or (count == cells and not periodic):
        return (np.arange(count) + 0.5) / count, periodic
    if periodic and count != cells + 1:
        return np.arange(count) / count, True
    return np.linspace(0, 1, count), False
