"""Measures what the present fields need of their mesh: their interfaces, layers and forces.

An interface is modelled by the tanh profile of a quartic energy. If the phases are g apart and the
least F″ is −c, its width is w = √(8κ/c), and its tension is 2κg²/3w.
"""

from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from tfch_fem.arrays import Array
from tfch_fem.errors import RunError
from tfch_fem.model.terms.laplacians import fourth_orders, wavy_fields
from tfch_fem.parallel import extremes
from tfch_fem.time.fields.discretisation import Discretisation
from tfch_fem.time.resolution.mesh_error import TOLERATED, Interfaces, Layers, Wavelengths

# A negative curvature below this fraction of a field's usual one may be rounding, and counts as 0.
_NEGLIGIBLE = 1e-9
# A field has interfaces once its range exceeds this fraction of the distance between its phases. A
# smaller pattern is still a smooth wave.
_SEPARATED = 0.5
# Conserved droplets feel only the differences between their tensions. A nucleus that is not
# conserved feels the whole error in its own, which is about so many times more.
_UNBALANCED = 3.0
# The nodes along a diffusion length. A jump in the data is misplaced by half a spacing, or 3% of
# it.
_NODES_IN_A_LAYER = 16
# The most nodes along the domain, by dimension. A layer may be a true jump, which none would
# resolve.
_MOST_NODES = {1: 8192, 2: 384, 3: 48}
# Nodes are cheap in 1D, so there the layer of a field that cannot jump may have more, and a tighter
# limit. The usual one leaves errors of several percent in the charge of a nonlinear Debye layer.
_MOST_NODES_ON_A_LINE, _STRICTNESS_ON_A_LINE = 65536, 4.0
# A layer covers at least this fraction of the domain's cross-section. Less may be the singularity
# where two Dirichlet values meet, which no mesh resolves, and whose effect is local.
_EXTENSIVE = 0.5


def concavities(discretisation: Discretisation, u: Array) -> list[float]:
    """Return for each field minus the least of F″ by that field, or 0 if F is convex in it."""
    pairs = zip(discretisation.landscape.least_curvatures(u), discretisation.scales, strict=True)
    return [-least if least < -_NEGLIGIBLE * scale.curvature else 0.0 for least, scale in pairs]


def interface_widths(discretisation: Discretisation) -> list[float]:
    """Return the width √(8κ/c) of each field's interfaces, or 0 for a field that has none."""
    if discretisation.system.interface:
        return [discretisation.system.interface.width]
    concave = concavities(discretisation, discretisation.values())
    # The nodes may all miss the barrier between known phases.
    if len(concave) == 1 and discretisation.scales[0].has_phases:
        concave = [max(concave[0], discretisation.scales[0].curvature)]
    kappa = discretisation.system.mean_stiffness
    wavy = wavy_fields(discretisation.system.energies)
    return [sqrt(8 * kappa(i) / c) if c and i not in wavy else 0.0 for i, c in enumerate(concave)]


def wavelengths_of(discretisation: Discretisation) -> list[Wavelengths]:
    """Return the waves to be resolved in each field whose Laplacian is in the energy."""
    system = discretisation.system
    return [
        Wavelengths(system.fields[i].label, discretisation.crossing(i), order.wavenumber)
        for i, order in fourth_orders(system.energies).items()
        if order.wavenumber
    ]


@dataclass(frozen=True)
class Pattern:
    """A field that has separated into phases, whose interfaces are taken to be tanh profiles."""

    field: int
    width: float
    gap: float
    """The distance between the field's extremes."""
    pressure: float
    """The interfaces' tension over their width, which is the unit of forces."""
    area: float
    curvature: float
    """The curvature, in inverse widths, of equal discs with this interface area and volume."""

    @classmethod
    def of(cls, discretisation: Discretisation, field: int, width: float) -> "Pattern | None":
        """Measure a field's pattern, or return None if the field has not separated."""
        values, integrals = discretisation.values()[field], discretisation.integrals
        low, high = extremes(discretisation.comm, values)
        if not (width and (gap := high - low) > _SEPARATED * discretisation.scales[field].gap):
            return None
        level = (values - low) / gap
        area = 1.5 * integrals.integral(np.square(4 * level * (1 - level))) / width
        volume = min(upper := integrals.integral(level), integrals.volume - upper)
        pressure = 2 / 3 * discretisation.system.mean_stiffness(field) * (gap / width) ** 2
        if not (area > 0 and volume > 0):
            return None
        return cls(field, width, gap, pressure, area, min(width * area / volume / 2, 1.0))

    def swept(self, discretisation: Discretisation, increment: Array) -> float:
        """Return the volume that the interfaces sweep in a step."""
        return discretisation.integrals.integral(np.abs(increment[self.field])) / self.gap

    def reach(self, discretisation: Discretisation, time: float) -> float:
        """Return a bound on the widths by which a unit force can have moved the interfaces."""
        equation = discretisation.system.fields[self.field]
        speed = discretisation.rates.mean_mobility(self.field) * self.pressure / self.gap**2
        return (
            speed
            * equation.kernel.scaled_time(time)
            * (self.width**-2 if equation.conserved else 1.5)
        )

    def under(
        self, interfaces: Interfaces, drive: float, discretisation: Discretisation
    ) -> Interfaces:
        """Return the interfaces with this drive and their bending. Those along facets are flat."""
        bending = self.curvature * (1 if discretisation.symmetry else 1 - interfaces.cells.aligned)
        if not discretisation.system.fields[self.field].conserved:
            bending *= _UNBALANCED
        return replace(interfaces, drive=drive, bending=bending)


def dissipation(discretisation: Discretisation, increment: Array, dt: float, time: float) -> float:
    """Return the work done against the mobility in a step.

    With driving terms, the fall of the energy does not show it.
    """
    integrals, work = discretisation.integrals, 0.0
    for field, change in enumerate(increment):
        if (equation := discretisation.system.fields[field]).conserved:
            square = integrals.dual_norm_squared(change - discretisation.mean(change))
        else:
            square = integrals.norm_squared(change)
        if mobility := discretisation.rates.mean_mobility(field):
            work += square / mobility / dt * time / equation.kernel.scaled_time(time)
    return work


def interfaces_of(discretisation: Discretisation, field: int, width: float) -> Interfaces:
    """Return a field's interfaces on the present mesh, with no forces on them yet."""
    label = discretisation.system.fields[field].label
    return Interfaces(label, discretisation.crossing(field), width, is_bounded(discretisation))


def layers_of(
    discretisation: Discretisation, field: int, span: float | None, time: float
) -> Layers | None:
    """Return a field's steep layers, no sharper than diffusion will have left them by `time`.

    `span` is the field's range, or None if a boundary is about to start a layer of any height.
    A jump that is carried with no diffusion would ring on any mesh, and raises RunError.
    """
    equation, scale = discretisation.system.fields[field], discretisation.scales[field]
    kappa = discretisation.system.mean_stiffness(field)
    diffuses = equation.conserved or kappa or (equation.is_carried and not equation.has_mobility)
    diffuses = diffuses and field not in wavy_fields(discretisation.system.energies)
    if not (diffuses and (span is None or span > scale.floor)):
        return None
    cells = discretisation.crossing(field)
    if span is None:
        cells, span = replace(cells, rise=inf), 1.0
    spread = discretisation.rates.mean_mobility(field) * equation.kernel.scaled_time(time)
    length = sqrt(spread * kappa)
    if equation.conserved:
        length = max(sqrt(spread * scale.curvature), sqrt(length))
    diffusivity = discretisation.rates.diffusivity(field)
    length = max(length, sqrt(diffusivity * equation.kernel.scaled_time(time)))
    finest = discretisation.integrals.extent / _MOST_NODES[cells.dimension]
    layer = Layers(equation.name, cells, span, max(length / _NODES_IN_A_LAYER, finest))
    if not (equation.has_mobility or diffusivity) and equation.is_carried and cells.rise < inf:
        advice = f"Nothing diffuses it, so add such as -D*ddx({equation.name}) to its flux"
        _require_within_reach(layer, discretisation.integrals.extent, advice)
    return layer


def auxiliary_layers(discretisation: Discretisation) -> list[Layers]:
    """Return the steep layers of the auxiliary fields, such as a potential's Debye layer.

    They cannot jump if their gradients are in the energy. This then raises RunError if the finest
    mesh that a run may choose leaves a layer unresolved.
    """
    system, extent, layers = discretisation.system, discretisation.integrals.extent, []
    are_continuous = any(term.is_auxiliary and "grad" in term.uses for term in system.energies)
    for name, cells, span in discretisation.auxiliary_crossings():
        layer = Layers(name, cells, span, extent / _MOST_NODES[cells.dimension])
        if are_continuous:
            if cells.dimension == 1:
                finest = extent / _MOST_NODES_ON_A_LINE
                layer = replace(layer, least_spacing=finest, strictness=_STRICTNESS_ON_A_LINE)
            _require_within_reach(layer, extent, "Make the domain smaller")
        layers.append(layer)
    return layers


def _require_within_reach(layer: Layers, extent: float, advice: str) -> None:
    """Raise RunError if an extensive layer passes only because its mesh is the finest allowed."""
    cells = layer.cells
    section = (extent / cells.size) ** (cells.dimension - 1)
    is_steep = cells.rise / cells.degree > TOLERATED.rise * layer.span
    is_extensive = cells.variation > _EXTENSIVE * section * layer.span
    if is_steep and is_extensive and layer.are_within(TOLERATED, cells.degree):
        raise RunError(
            f"{layer.describe()}, although these are only {cells.size / cells.degree:.2g} apart. "
            f"Its layer is too thin for any uniform mesh that the run may choose. {advice}, "
            "or give space.degree and a mesh that is fine enough in the layer"
        )


def is_bounded(discretisation: Discretisation) -> bool:
    """Return whether the energy has bounds, which degrees above 1 would pass between nodes."""
    return bool(discretisation.confinement or any(f.bounds for f in discretisation.system.fields))
