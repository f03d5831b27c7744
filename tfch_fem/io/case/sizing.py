"""Estimates the memory that a case will need, and refuses one that does not fit."""

from collections.abc import Sequence
from math import factorial, prod

from tfch_fem.errors import InputError
from tfch_fem.io.case import schema
from tfch_fem.io.case.models import plain_system
from tfch_fem.mesh.cells import BOXES, SIMPLICES
from tfch_fem.mesh.size import MeshSize, field_bytes
from tfch_fem.parallel import SERIAL, Communicator
from tfch_fem.support.resources import format_bytes, memory_shortfall

_SPECTRAL_BYTES = 600  # For each node of a spectral grid, besides its fields' histories.
# For each node, by dimension, while the summary is drawn.
_PICTURE_BYTES = {1: 300, 2: 600, 3: 1500}
# The part of a cell's memory that it takes before it has edges and faces.
_BARE_CELL_FRACTION = 0.3
_ROW_BYTES = 1700  # For each step's diagnostics, while they are read for the summary.
_LIBRARY_BYTES = 100e6  # For the libraries that are not yet loaded when the estimate is made.
# For the libraries that are loaded already, by method.
_LOADED_BYTES = {"fem": 280e6, "spectral": 70e6}


def size_of_shape(case: schema.Case) -> MeshSize | None:
    """Return the size of a built-in domain's uniform mesh before it is made, if that is known."""
    domain = case.domain
    if isinstance(domain, schema.MeshFile) or case.space.adapt or not case.has_cells:
        return None
    if isinstance(domain, schema.Round):
        return MeshSize("triangle", domain.cell_count, domain.cell_count / 2, domain.refine)
    dimension, is_extruded = len(domain.size), domain.cell_shape == "extruded"
    assert domain.cells
    cells, vertices = prod(domain.cells), prod(count + 1 for count in domain.cells)
    if domain.cell_shape == "simplex":
        return MeshSize(SIMPLICES[dimension], cells * factorial(dimension), vertices, domain.refine)
    layers = domain.fine_cells[-1] if is_extruded else 1
    return MeshSize(BOXES[dimension], cells, vertices, domain.refine, layers)


def expected_bytes(case: schema.Case, size: MeshSize, comm: Communicator) -> float:
    """Return this rank's further memory at its peak, unless the history is direct."""
    kernels = plain_system(case).kernels
    if case.space.method == "spectral":
        return size.vertices * (_SPECTRAL_BYTES + field_bytes(kernels)) + _LIBRARY_BYTES
    pictures = size.nodes(degree := case.space.degree) * _PICTURE_BYTES[size.dimension]
    peak = (size.solver_bytes(degree, kernels) + pictures) / comm.size
    if comm.rank == 0:  # it lists all the cells, before they are refined
        peak = max(peak, _BARE_CELL_FRACTION * size.coarse_cells * size.cell_bytes)
    return peak + _LIBRARY_BYTES


def expected_total(case: schema.Case, size: MeshSize, comm: Communicator) -> str:
    """Return the peak memory of all ranks together, as text for a message."""
    loaded = _LOADED_BYTES[case.space.method]
    return format_bytes(sum(comm.allgather(loaded + expected_bytes(case, size, comm))))


def size_keys(case: schema.Case) -> str:
    """Return the names of the keys that determine the mesh's size, for a message."""
    key = {"box": "domain.cells", "file": "domain.file"}.get(case.domain.shape, "domain.h")
    return f"{key} with domain.refine" if case.domain.refine else key


def require_room(case: schema.Case, size: MeshSize, comm: Communicator) -> None:
    if shortfall := memory_shortfall(comm, expected_bytes(case, size, comm)):
        nodes = size.nodes(case.space.degree if case.space.method == "fem" else 1)
        raise InputError(
            f"{size_keys(case)} gives {nodes:,.0f} nodes, which need {shortfall}: "
            "use a coarser mesh, or more memory"
        )


def require_room_for_noise(case: schema.Case, counts: Sequence[int]) -> None:
    """Refuse a noisy box whose first adaptive mesh does not fit on the one rank that makes it.

    This is a lower bound, since the solver needs more.
    """
    size = MeshSize(SIMPLICES[len(counts)], prod(counts) * factorial(len(counts)), prod(counts))
    if shortfall := memory_shortfall(SERIAL, size.cells * size.cell_bytes):
        raise InputError(
            f"noise needs a fine mesh everywhere, of {size.nodes(case.space.degree):,.0f} nodes, "
            f"which need at least {shortfall}: raise space.tolerance, or use a smaller domain"
        )


def largest_need(cases: Sequence[schema.Case], comm: Communicator) -> float:
    """Return the most bytes that a process needs for any one of the cases, or 0 if unknown."""
    sizes = [(case, size) for case in cases if (size := size_of_shape(case))]
    needs = (_LOADED_BYTES[c.space.method] + expected_bytes(c, size, comm) for c, size in sizes)
    return max(needs, default=0.0)


def require_room_for_steps(time: schema.Time, comm: Communicator) -> None:
    steps, key = getattr(time, "steps", 0), "steps"
    for name in ("dt_max", "dt"):
        if getattr(time, name, None):
            steps, key = time.end / getattr(time, name), name
    if shortfall := memory_shortfall(comm, steps * _ROW_BYTES * (comm.rank == 0)):
        raise InputError(
            f"time.{key} gives {steps:,.0f} steps, and reading their diagnostics at the end needs "
            f"{shortfall}: use longer steps"
        )
