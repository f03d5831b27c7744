"""The error that a mesh makes in a field's interfaces or layers, and the mesh that they need.

An interface's discrete energy depends on where it lies in a cell, and on which way it faces. The
first gives a periodic force, which pins it. The second gives an error in the pressure of its
curvature. Both count against the force that drives the interface. Forces are pressures, in units
of the interface's tension over its width.

With the spacing s of the nodes in interface widths, the relative error in an interface's speed is

    0.4 · (pinning(s) + bending · energy_error(s)) / drive.

Each class here is one need of the fields. Its `are_within` says whether elements of a given degree
meet it, on cells that are `factor` times smaller, and its `describe` says why the present ones
fail.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, factorial, inf, pi, sinh

from tfch_fem.mesh.crossings import Crossing
from tfch_fem.mesh.resolution import expected_error, pinning_force

# The ratio of successive refinements that are tried. A new mesh is at most 9% finer than needed.
_REFINEMENT_STEP = 2 ** (1 / 8)
# The part of the mesh's greatest force that acts against the drive. With it, the estimate at the
# slowest moment is about twice the error in the time at which two droplets ripen, on any mesh.
_ACTING = 0.4
# The error in the energy that degree 1 may have at the start. A first relaxation hides a weak drive
# for up to a tenth of an event's time, in which the mesh's force must do little harm.
_BALANCED = 0.002
# The relative error allowed in a thin feature's mass, well within the aim of 5% in an event's time.
_THIN_MASS = 0.01
# That of a large region is looser, since its edge may be misplaced by half a cell, as any jump's
# is.
BROAD_MASS = 0.15
# A wave's error on triangles over that on squares is 1 along their sides, and 2.7 across diagonals.
_SLANTED = 2.0
# A spectral grid errs only in a wave's harmonics. With this phase from node to node, a new grid has
# six nodes to the shortest wave, and so holds its third harmonic.
_ALIASED_PHASE = 1.93
# Interfaces at rest have no drive, and no mesh would do. So a weaker drive counts as this one, for
# each dimension. In 1D, nodes are cheap, and kinks attract by exponentially small forces.
LEAST_DRIVE = {1: 1e-8, 2: 2e-4, 3: 2e-4}


@dataclass(frozen=True)
class Limits:
    """The greatest error of each kind that a mesh may have."""

    spacing: float
    """The distance between nodes, in interface widths."""
    energy: float
    """The relative error in an interface's energy. An event's time is off by 2 to 4 times that."""
    speed: float
    """The relative error that the mesh's forces make in an interface's speed."""
    rise: float
    """A layer's change from one node to the next, as a fraction of its field's range."""
    resistance: float
    """The relative error in the resistance to a flux."""


TOLERATED = Limits(spacing=0.55, energy=0.01, speed=0.04, rise=0.125, resistance=0.007)
"""A mesh that the run has chosen is refined beyond these, which keep an event's time within 5%."""
WANTED = Limits(spacing=0.4, energy=0.007, speed=0.015, rise=0.08, resistance=0.005)
"""The limits of a new mesh. Their margin keeps it from being replaced at once."""


@dataclass(frozen=True)
class Interfaces:
    """One field's interfaces, with the forces on them."""

    name: str
    cells: Crossing
    width: float
    is_lumped: bool
    """Whether degree 1 takes the energy at the nodes, as it does if the field has bounds."""
    drive: float = inf
    """The energy that they release for each volume that they sweep."""
    bending: float = 0.0
    """The pressure of their curvature, which is as wrong as their energy."""
    may_be_balanced: bool = False
    """Whether they are given curved, perhaps close to a balance that degree 1 would upset."""
    obstacle_pinning: float = 0.0
    """The pinning force over the square of the spacing, or 0 unless they end on obstacles."""
    obstacle_drive: float = 0.0
    """The least drive that counts if they end on obstacles."""
    is_tilted: bool = False
    """Whether their phases' energies are known to differ by `obstacle_drive`."""

    @property
    def least_drive(self) -> float:
        return self.obstacle_drive or LEAST_DRIVE[self.cells.dimension]

    def spacing(self, degree: int, factor: float = 1.0) -> float:
        """Return the distance between nodes, in interface widths."""
        return self.cells.size / factor / degree / self.width

    def energy_error(self, degree: int, factor: float = 1.0) -> float:
        return expected_error(self.cells.kind, degree, self.spacing(degree, factor))

    def pinning(self, degree: int, factor: float = 1.0) -> float:
        """Return the periodic force by which the cells pin the interfaces.

        The cells' forces add up only where an interface lies along their facets. If those stretches
        are few, they are at different places in their cells, and half cancel.
        """
        fraction = self.cells.aligned * (1 + self.cells.aligned) / 2
        if self.obstacle_pinning:
            return fraction * self.obstacle_pinning * self.spacing(degree, factor) ** 2
        kind = "lumped" if self.is_lumped and degree == 1 else "elements"
        kind = "spectral" if self.cells.kind == "spectral" else kind
        return fraction * pinning_force(kind, degree, self.spacing(1, factor))

    def force(self, degree: int, factor: float = 1.0) -> float:
        """Return the whole spurious force that the mesh exerts."""
        return self.pinning(degree, factor) + self.bending * self.energy_error(degree, factor)

    def speed_error(self, degree: int, factor: float = 1.0) -> float:
        """Return the relative error that the mesh's force makes in the interfaces' speed.

        A periodic force counts in full, since a slow stage may pass within one cell. At obstacles
        the cells are far thinner than an interface, and only its mean speed counts.
        """
        if self.obstacle_pinning:
            bending = self.bending * self.energy_error(degree, factor) / self.drive
            return (self.pinning(degree, factor) / self.drive) ** 2 / 2 + _ACTING * bending
        return _ACTING * self.force(degree, factor) / self.drive

    def are_within(self, limits: Limits, degree: int, factor: float = 1.0) -> bool:
        energy = _BALANCED if self.may_be_balanced and degree == 1 else limits.energy
        return (
            self.spacing(degree, factor) <= limits.spacing
            and self.energy_error(degree, factor) <= energy
            and self.speed_error(degree, factor) <= limits.speed
        )

    def describe(self) -> str:
        """Return a clause that says why the present mesh will not do."""
        degree = self.cells.degree
        if self.spacing(degree) > TOLERATED.spacing or self.speed_error(degree) <= WANTED.speed:
            return (
                f"an interface of {self.name} is about {self.width:.2g} wide, and the nodes are "
                f"about {self.cells.size / degree:.2g} apart"
            )
        if self.drive <= self.least_drive and not self.is_tilted:
            return f"the interfaces of {self.name} are almost at rest, and the mesh could hold them"
        return (
            f"the mesh exerts a force on the interfaces of {self.name} that is "
            f"{self.force(degree) / self.drive:.2g} times the one that drives them"
        )


@dataclass(frozen=True)
class Layers:
    """The steep parts of a field that has no interfaces, such as a layer of diffusion."""

    name: str
    cells: Crossing
    span: float
    """The field's range."""
    least_spacing: float
    """A spacing of the nodes that is accepted however steep the field is, since it may jump."""
    strictness: float = 1.0
    """The factor by which the limit on the change from node to node is tightened."""

    def are_within(self, limits: Limits, degree: int, factor: float = 1.0) -> bool:
        nodes = degree * factor
        return (
            self.strictness * self.cells.rise / nodes <= limits.rise * self.span
            or self.cells.size / nodes <= self.least_spacing * limits.rise / WANTED.rise
        )

    def describe(self) -> str:
        """Return a clause that says why the present mesh will not do."""
        if self.cells.rise == inf:
            return f"a boundary starts a layer of {self.name} that the cells are too coarse for"
        fraction = self.cells.rise / self.cells.degree / self.span
        return f"{self.name} changes by {fraction:.0%} of its range from one node to the next"


@dataclass(frozen=True)
class Barriers:
    """The places where a mobility is low, whose edges cut through cells."""

    name: str
    cells: Crossing
    loss: float
    """The fraction of their resistance that the mesh misses, in proportion to the cell size."""
    least_size: float
    """No uniform mesh is made finer than this for their sake."""
    fitting: Sequence[int] = ()
    """The subdivisions of a cell that are known to suffice, as they put facets near the edges."""
    thickness: float = inf
    """The thickness of a layer which only interval arithmetic has found."""

    def are_within(self, limits: Limits, degree: int, factor: float = 1.0) -> bool:
        """Return whether the resistance is accurate enough.

        The limit is looser beyond 1D, where cells are expensive and flux can go round a barrier.
        """
        allowed = limits.resistance * (1 if self.cells.dimension == 1 else 6)
        return self.loss / factor <= allowed or self.cells.size / factor <= self.least_size

    def describe(self) -> str:
        """Return a clause that says why the present mesh will not do."""
        return f"the cells miss {100 * self.loss:.2g}% of the resistance where {self.name} is low"


@dataclass(frozen=True)
class Masses:
    """The features of a source, a reaction, an energy or an initial field, and their integrals."""

    name: str
    cells: Crossing
    error: float
    """The relative error in their mass."""
    is_thin: bool
    thickness: float
    least_size: float
    """No uniform mesh is made finer than this for their sake."""
    forecast: Callable[[int, int], float] | None
    """A function that predicts the error from a degree and a subdivision, on a 1D mesh only."""
    nodes_across: int = 0
    """The least number of nodes across a feature on a new mesh, if its shape matters too."""
    is_uniform: bool = True
    """Whether the cells' mean size is also their size at the features."""

    @property
    def is_beyond_reach(self) -> bool:
        """Whether even the finest mesh would integrate them correctly only by chance."""
        return self.thickness < self.least_size * max(1 if self.forecast else 2, self.nodes_across)

    def are_within(self, limits: Limits, degree: int, factor: float = 1.0) -> bool:
        """Return whether the mass is accurate enough.

        Its error does not fall steadily, so without a forecast, half the spacing is tried next.
        """
        parts, allowed = ceil(factor - 1e-9), _THIN_MASS if self.is_thin else BROAD_MASS
        nodes = parts * degree
        if self.cells.size / (parts if self.forecast else nodes) <= self.least_size * (1 + 1e-9):
            return True
        is_too_coarse = self.nodes_across * self.cells.size / nodes > self.thickness
        if is_too_coarse and (self.error > allowed or (self.is_thin and self.is_uniform)):
            return False
        if parts == 1 and degree == self.cells.degree:
            return self.error <= allowed
        if self.forecast:
            return self.forecast(degree, parts) <= allowed
        return self.error <= allowed or (
            nodes >= 2 * self.cells.degree and self.cells.size / nodes <= self.thickness
        )

    def describe(self) -> str:
        """Return a clause that says why the present mesh will not do."""
        if self.error <= _THIN_MASS:
            spacing = self.cells.size / self.cells.degree
            return (
                f"{self.name} has features about {self.thickness:.1g} thick, and the nodes are "
                f"about {spacing:.1g} apart"
            )
        return (
            f"{self.name} has features about {self.thickness:.1g} thick, and the cells get their "
            f"mass wrong by {100 * self.error:.3g}%"
        )


@dataclass(frozen=True)
class Partitions:
    """The layers in which a concentration follows the phases of another field."""

    name: str
    cells: Crossing
    folds: float
    """The e-folds by which the concentration's equilibrium value changes across a cell."""
    smoothing: float
    """The length over which its own gradient energy spreads the layer."""

    def error(self, degree: int, factor: float = 1.0) -> float:
        """Return the relative error in the solubility, by Poisson summation of a logistic profile.

        It adds up only where the interface lies along the cells' facets.
        """
        nodes, aligned = degree * factor, self.cells.aligned
        if self.cells.size / nodes <= self.smoothing:
            return 0.0
        return aligned * (1 + aligned) * pi / sinh(min(2 * pi**2 * nodes / self.folds, 100))

    def are_within(self, limits: Limits, degree: int, factor: float = 1.0) -> bool:
        """Return whether the solubility is accurate enough. Its error counts as one in a speed.

        A limit below the tolerated one is cubed, since on a new mesh the layer is still sharpening.
        """
        allowed = limits.speed * min(limits.speed / TOLERATED.speed, 1) ** 2
        return self.error(degree, factor) <= allowed

    def describe(self) -> str:
        """Return a clause that says why the present mesh will not do."""
        folds = self.folds / self.cells.degree
        return f"the solubility of {self.name} changes by {folds:.2g} e-folds from node to node"


@dataclass(frozen=True)
class Wavelengths:
    """The shortest waves that an energy in a field's Laplacian makes grow, such as a crystal's."""

    name: str
    cells: Crossing
    wavenumber: float

    def error(self, degree: int, factor: float = 1.0) -> float:
        """Return the relative error in their k², which strains a crystal by half as much."""
        phase = self.wavenumber * self.cells.size / factor
        if self.cells.kind == "spectral":
            return (phase / _ALIASED_PHASE) ** 8
        constant = (factorial(degree) / factorial(2 * degree)) ** 2 / (2 * degree + 1)
        return constant * phase ** (2 * degree) * (_SLANTED if self.cells.kind == "simplex" else 1)

    def are_within(self, limits: Limits, degree: int, factor: float = 1.0) -> bool:
        """Return whether k² is accurate enough. A rate of growth errs by about twice as much."""
        return 2 * self.error(degree, factor) <= limits.speed

    def describe(self) -> str:
        """Return a clause that says why the present mesh will not do."""
        return (
            f"{self.name} can form waves as short as {2 * pi / self.wavenumber:.2g}, and the nodes "
            f"are about {self.cells.size / self.cells.degree:.2g} apart"
        )


Need = Interfaces | Layers | Barriers | Masses | Partitions | Wavelengths


def refinement_for(needs: Sequence[Need], degree: int, limits: Limits = WANTED) -> float:
    """Return the factor, at least 1, by which cells of this degree must shrink for the needs."""
    factor = 1.0
    while not all(need.are_within(limits, degree, factor) for need in needs):
        factor *= _REFINEMENT_STEP
    return factor
