"""Chooses the uniform mesh of a case that leaves its degree or its cells to the run.

A case is "settled" once it has both. Its mesh is then given by a few keys, such as {"space.degree":
2, "domain.cells": [48, 24]}.
"""

from collections.abc import Sequence
from math import ceil, inf, log2
from typing import Any

from scipy.fft import next_fast_len

from tfch_fem.io.case import schema
from tfch_fem.model.system import System
from tfch_fem.notices import notify
from tfch_fem.parallel import Communicator
from tfch_fem.time.fields.discretisation import Discretisation
from tfch_fem.time.resolution.mesh_error import (
    Barriers,
    Interfaces,
    Masses,
    Need,
    Wavelengths,
    refinement_for,
)
from tfch_fem.time.resolution.mesh_needs import is_bounded

Keys = dict[str, Any]
UNITS = "Are the mesh and ε in the same units? domain.scale = 0.001 turns millimetres into metres"

# The relative cost of a node in a time step, by degree. Higher degrees have denser matrices.
_NODE_COSTS = {1: 1.0, 2: 1.5, 3: 2.5}
# Nodes across an interface on a first mesh, by degree. Degree 1 then errs by 0.8% in the
# interface's energy, and the others pin it too weakly to matter in a coarsening pattern.
_NODES_IN_A_WIDTH = {1: 4.5, 2: 3.0, 3: 3.0}
# The fewest nodes along the domain's longest side, by dimension. They are cheap, and show the
# initial fields well enough to judge what those need.
_NODES_ALONG = {1: 256, 2: 48, 3: 16}
# Nodes in a correlation length, and in a seed's radius or edge. The spectrum of smooth noise is
# then about 1e-4 of its peak at the shortest wave.
_NODES_IN_A_FEATURE = 2
_LEAST_CELLS = 3  # Along any side. A periodic side needs three.
# With nodes more than so many interface widths apart, the units are probably wrong.
_SUSPICIOUS_SPACING = 10


def settled(case: schema.Case, keys: Keys) -> schema.Case:
    """Return a copy of a case with these mesh keys.

    They are not validated, so that too large a mesh is refused by the check of memory, which names
    them.
    """
    changes: dict[str, Keys] = {"domain": {}, "space": {}}
    for key, value in keys.items():
        table, name = key.split(".")
        changes[table][name] = value
    tables = {name: getattr(case, name).model_copy(update=new) for name, new in changes.items()}
    return case.model_copy(update=tables)


def first_keys(case: schema.Case, system: System) -> Keys:
    """Return the keys of the first mesh to try: the given cells, or else an a priori estimate."""
    domain, space, key = case.domain, case.space, _size_key(case)
    given = getattr(domain, key.removeprefix("domain."))
    if given is not None:
        return {"space.degree": space.degree, key: given}
    is_spectral = space.method == "spectral"
    may_rise = not (space.has_degree or is_spectral or _may_have_bounds(case))
    degree = 2 if may_rise else space.degree
    sides = (
        domain.size if isinstance(domain, schema.Box) else [2 * getattr(domain, "radius", 0)] * 2
    )
    spacing = min(max(sides) / _NODES_ALONG[len(sides)], spacing_for_the_start(case))
    if interface := system.interface:
        spacing = min(spacing, interface.width / _NODES_IN_A_WIDTH[2 if is_spectral else degree])
    size = spacing * (1 if is_spectral else degree)
    if isinstance(domain, schema.Box):
        counts = [max(ceil(side / size - 1e-9), _LEAST_CELLS) for side in sides]
        return {"space.degree": degree, key: _fast(counts) if is_spectral else counts}
    return {"space.degree": degree, key: size}


def spacing_for_the_start(case: schema.Case) -> float:
    """Return the spacing of nodes that resolves smooth noise and nuclei, or infinity."""
    lengths = [min(each.radius, each.width or inf) for each in case.nuclei.values()]
    return min([case.correlation_length, *lengths]) / _NODES_IN_A_FEATURE


def finer_keys(case: schema.Case, keys: Keys, needs: Sequence[Need], space: Discretisation) -> Keys:
    """Return the cheapest mesh that meets the needs, with no larger cells and no lower degree."""
    key, degree = _size_key(case), keys["space.degree"]
    is_spectral = case.space.method == "spectral"
    # Higher degrees overshoot an energy's bounds between their nodes.
    is_kept = case.space.has_degree or is_spectral or is_bounded(space)
    options = []
    # At degree 1 an interface's or a wave's energy is anisotropic enough to affect slow dynamics.
    least = max(degree, 2 if isinstance(needs[0], Interfaces | Wavelengths) else 1)
    for each in [degree] if is_kept else range(least, 4):
        factor = refinement_for(needs, 1 if is_spectral else each)
        varies = not is_spectral and any("x" in rule.uses for rule in space.system.rules)
        if varies or any(isinstance(need, Masses) for need in needs):
            factor = ceil(factor - 1e-9)  # facets that lie on a jump in the data stay there
        if key == "domain.cells":
            if isinstance(needs[0], Barriers):
                others = refinement_for(needs[1:], each)
                factor = min([factor, *(parts for parts in needs[0].fitting if parts >= others)])
            size = [ceil(count * factor - 1e-9) for count in keys[key]]
            size = _fast(size) if is_spectral else size
        elif key == "domain.h":
            size = keys[key] / factor
        else:
            halvings = ceil(log2(factor) - 1e-9)
            size, factor = keys[key] + halvings, 2.0**halvings
        cost = (each * factor) ** needs[0].cells.dimension * _NODE_COSTS[each]
        options.append((cost, each, size))
    _, degree, size = min(options)
    return {"space.degree": degree, key: size}


def spelled_keys(case: schema.Case, keys: Keys) -> str:
    """Return mesh keys as they would stand in the case file, for a message."""
    shown = {k: v for k, v in keys.items() if k != "space.degree" or case.space.method == "fem"}
    return " and ".join(
        f"{key} = {value:.4g}" if isinstance(value, float) else f"{key} = {value}"
        for key, value in shown.items()
    )


def check_units(system: System, comm: Communicator, spacing: float, extent: float) -> None:
    """Warn if the interfaces are out of all proportion to the mesh, as with mismatched units."""
    if not system.interface:
        return
    width = system.interface.width
    if spacing > _SUSPICIOUS_SPACING * width:
        notify(
            comm,
            "coarse-mesh",
            f"the cells are too coarse for the interfaces, which are {width:.3g} wide: the nodes "
            f"are about {spacing:.3g} apart. {UNITS}",
        )
    elif width > 2 * extent:
        notify(
            comm,
            "wide-interface",
            f"an interface, {width:.3g} wide, does not fit in the domain. {UNITS}",
        )


def _size_key(case: schema.Case) -> str:
    return {"box": "domain.cells", "file": "domain.refine"}.get(case.domain.shape, "domain.h")


def _fast(counts: list[int]) -> list[int]:
    """Round counts up to sizes for which the FFT is fast."""
    return [next_fast_len(count, real=True) if count < 2**31 else count for count in counts]


def _may_have_bounds(case: schema.Case) -> bool:
    """Return whether the energy may confine the fields. A formula is assumed to, until built."""
    potential = getattr(case.model, "potential", None)
    return not isinstance(potential, schema.DoubleWellTable)
