"""What a case will need, and whether its mesh can show its interfaces."""

from math import prod

from tfch_fem.case import schema
from tfch_fem.errors import InputError
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.parallel import Communicator, notify
from tfch_fem.resources import memory_shortfall

_HISTORY_BYTES = 8 * 150  # a node: the modes, twice while their number changes
_SPECTRAL_BYTES = 600
_VERTEX_BYTES = {1: 300, 2: 1800, 3: 7000}  # Firedrake's mesh, and the snapshots
_NODE_BYTES = {1: 700, 2: 1000, 3: 1800}  # matrices and vectors, at degree 1
_LIBRARY_BYTES = {"fem": 350e6, "spectral": 150e6}


def expected_bytes(case: schema.Case, nodes: float, dimension: int, ranks: int = 1) -> float:
    """For all ranks together, without a direct history."""
    if case.space.method == "spectral":
        node_bytes: float = _SPECTRAL_BYTES
    else:
        degree = case.space.degree
        node_bytes = _VERTEX_BYTES[dimension] / degree**dimension
        node_bytes += _NODE_BYTES[dimension] * (1 + (degree - 1) * (dimension - 1) / 2)
    history = _HISTORY_BYTES if case.model.alpha < 1 else 0
    return nodes * (node_bytes + history) + ranks * _LIBRARY_BYTES[case.space.method]


def require_room_for_shape(case: schema.Case, comm: Communicator) -> None:
    """Before a built-in domain is made."""
    domain = case.domain
    if isinstance(domain, schema.MeshFile):
        return
    if isinstance(domain, schema.Box):
        key, dimension, vertices = "domain.cells", len(domain.size), float(prod(domain.cells))
    else:
        key, dimension, vertices = "domain.h", 2, domain.cell_count / 2
    degree = case.space.degree if case.space.method == "fem" else 1
    require_room(case, comm, vertices * degree**dimension, dimension, key)


def require_room(
    case: schema.Case, comm: Communicator, nodes: float, dimension: int, key: str
) -> None:
    wanted = expected_bytes(case, nodes, dimension, comm.size) / comm.size
    if shortfall := memory_shortfall(comm, wanted):
        raise InputError(
            f"{key} gives {nodes:,.0f} nodes, which need {shortfall}: "
            "use a coarser mesh, or more machines"
        )


def check_resolution(
    model: CahnHilliard, comm: Communicator, spacing: float, extent: float
) -> None:
    width = model.interface_width
    units = (
        "Are the mesh and ε in the same units? domain.scale = 0.001 turns millimetres into metres"
    )
    if spacing > width / 2:
        advice = units if spacing > 10 * width else "Refine the mesh, or raise epsilon"
        notify(
            comm,
            f"the cells are too coarse for epsilon = {model.epsilon:.3g}: nodes are about "
            f"{spacing:.3g} apart, and should be within half of an interface's width, "
            f"{width:.3g}. {advice}",
        )
    elif width > 2 * extent:
        notify(comm, f"an interface, {width:.3g} wide, does not fit in the domain. {units}")
