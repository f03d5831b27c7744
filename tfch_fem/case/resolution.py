"""How well a mesh shows an interface, and the cheapest one that shows it to 1%."""

from math import ceil, log2, prod

from tfch_fem.case import schema
from tfch_fem.meshing.resolution import ERRORS, SPACINGS, expected_error, spacing_for
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.parallel import Communicator, notify

_WANTED = 0.01
_NODE_COSTS = {1: 1.0, 2: 1.5, 3: 2.5}  # in a step, for each degree


def resolution_advice(case: schema.Case, model: CahnHilliard, kind: str, cell_size: float) -> str:
    """`kind` is "simplex", "tensor" or "spectral"."""
    degree = 1 if kind == "spectral" else case.space.degree
    widths = cell_size / degree / model.interface_width
    error = f"about {100 * expected_error(kind, degree, widths):.2g}%"
    if expected_error(kind, degree, widths) < 1e-3:
        error = "below 0.1%"
    elif widths < SPACINGS[0]:
        error = f"below {100 * ERRORS[kind, degree][0]:.2g}%"
    elif widths > SPACINGS[-1]:
        error = f"above {100 * ERRORS[kind, degree][-1]:.2g}%"
    # Higher degrees overshoot a potential's bounds between their nodes.
    degrees = [1] if kind == "spectral" or model.potential.domain() else list(_NODE_COSTS)
    _, cheapest = min(_setting(case, model, kind, each, cell_size) for each in degrees)
    return (
        f"resolution: nodes are {widths:.2g} interface widths apart, so the error in an "
        f"interface's energy is {error}. The cheapest setting for 1% is {cheapest}"
    )


def warn_of_a_misfit(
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
            f"the cells are too coarse for epsilon = {model.epsilon:.3g}: an interface is "
            f"{width:.3g} wide, and nodes should be at most half of that apart, {width / 2:.3g}, "
            f"but are about {spacing:.3g} apart. {advice}",
        )
    elif width > 2 * extent:
        notify(comm, f"an interface, {width:.3g} wide, does not fit in the domain. {units}")


def _setting(
    case: schema.Case, model: CahnHilliard, kind: str, degree: int, cell_size: float
) -> tuple[float, str]:
    """The cost, and the keys, of the coarsest mesh of this degree that is good enough."""
    size = degree * model.interface_width * spacing_for(kind, degree, _WANTED)
    domain, keys = case.domain, "" if kind == "spectral" else f"space.degree = {degree} with "
    halved = 2**domain.refine
    if isinstance(domain, schema.Box):
        cells = [max(ceil(length / size / halved), 3) for length in domain.size]
        nodes = float(prod(degree * count for count in cells))
        return nodes * _NODE_COSTS[degree], f"{keys}domain.cells = {cells}"
    if isinstance(domain, schema.Round) and domain.h:
        keys += f"domain.h = {domain.h * size / cell_size:.2g}"
    else:
        refine = max(domain.refine + ceil(log2(cell_size / size)), 0)
        keys += f"domain.refine = {refine}, or cells of size {size:.2g}"
        size = cell_size * halved / 2**refine
    return (degree / size) ** 2 * _NODE_COSTS[degree], keys
