"""`SpectralSolver`, the public interface of the pseudospectral method."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError
from tfch_fem.model.records import Model, system_of
from tfch_fem.model.rules import Point
from tfch_fem.spectral.choice import collocated
from tfch_fem.spectral.collocation import Collocation
from tfch_fem.spectral.grid import Boundary, Grid
from tfch_fem.support.scalars import as_doubles
from tfch_fem.time.fields.discretisation import by_field
from tfch_fem.time.fields.field_problem import FieldProblem
from tfch_fem.time.fractional.history import HistoryKind
from tfch_fem.time.integration.attempts import Attempt
from tfch_fem.time.integration.integrator import Integrator
from tfch_fem.time.integration.state import State
from tfch_fem.time.schemes.choice import SchemeName, make_scheme
from tfch_fem.time.schemes.scheme import Extrapolation
from tfch_fem.time.solvers.columns import Evaluator
from tfch_fem.time.solvers.phase_field import PhaseFieldSolver


class SpectralSolver(PhaseFieldSolver):
    """A serial solver with Fourier modes on periodic axes, and cosines on no-flux ones.

    Args:
        model: a `CahnHilliard` or a `PhaseFields`.
        phi0: values at the nodes, indexed [x, y, z]. Nodes stand at i·h on a periodic axis and
            at (i + ½)·h on a no-flux one. Several fields come as a dict, which may hold numbers.
        size: the box's side lengths.
        boundary: "periodic" or "neumann", or one of them for each axis.
        scheme: "l1plus" is the paper's, and "bdf" is of high order and much sooner accurate.
        max_order: for "bdf", from 1 to 5.
        extrapolation: "variable" for the paper's improved scheme, or "fixed" for its first.
        history: "fast" has a constant cost, "direct" keeps every increment, and "auto" is "fast".
        tolerance: the error left in each step's equations, relative to its increment. By
            default it is 1e-9 on a fixed grid, and under error control no less than that needs.
    """

    def __init__(
        self,
        model: Model,
        phi0: ArrayLike | Mapping[str, ArrayLike],
        size: Sequence[float],
        boundary: Boundary | Sequence[Boundary] = "periodic",
        *,
        scheme: SchemeName = "l1plus",
        max_order: int | None = None,
        extrapolation: Extrapolation = "variable",
        history: HistoryKind = "auto",
        tolerance: float | None = None,
    ) -> None:
        system = system_of(model)
        given = [as_doubles("phi0", each) for each in by_field(system, phi0)]
        if len(shapes := {each.shape for each in given if each.ndim}) > 1:
            raise InputError(f"the initial fields must have one shape, not {sorted(shapes)}")
        initial = np.array(np.broadcast_arrays(*given), order="C")
        grid = Grid(initial.shape[1:], size, boundary)
        for i, term in system.manufactured.items():
            if not initial[i].any():
                initial[i] = as_doubles(term.key, term.solution(Point(grid.nodes, 0.0)))
        chosen = make_scheme(initial.size, scheme, max_order, extrapolation)
        space, mover = collocated(system, grid, initial, tolerance), partial(_move_to, tolerance)
        super().__init__(model, space, chosen, history, mover)
        if system.has_nuclei:
            from tfch_fem.spectral.nucleation import GridNucleation  # slow to import

            self.integrator.add(GridNucleation(self.problem))

    @property
    def grid(self) -> Grid:
        """The nodes, and their transform."""
        assert isinstance(self.discretisation, Collocation)
        return self.discretisation.grid

    @property
    def history(self) -> list[Array]:
        """Views of the history's modes and increments. Several fields lie along a first axis."""
        count, shape = self.discretisation.shape[0], self.grid.shape
        return [
            row.reshape(shape if count == 1 else (count, *shape))
            for row in self.integrator.history.rows
        ]

    def _evaluator(self) -> Evaluator:
        from tfch_fem.spectral.columns import GridEvaluator  # most runs have no use for it

        assert isinstance(self.discretisation, Collocation)
        return GridEvaluator(self.discretisation)


def _move_to(
    tolerance: float | None, grid: Grid, problem: FieldProblem, integrator: Integrator, _: Attempt
) -> None:
    """Transfer the solver's whole state to a finer grid, by trigonometric interpolation."""
    old, state = problem.discretisation, integrator.state()
    assert isinstance(old, Collocation)
    nodes = grid.nodes.reshape(len(grid.shape), -1).T
    state = state.mapped(lambda row: old.grid.interpolate(row.reshape(old.grid.shape), nodes))
    u = state.rows["field"][0].reshape(old.shape[0], -1)
    if old.confinement:  # an interpolant may pass the energy's bounds between the old nodes
        u = np.array(list(map(_within_the_range, u, old.values())))
    new = collocated(old.system, grid, u.reshape(-1, *grid.shape), tolerance)
    new.energy_changes = old.energy_changes
    problem.take_discretisation(new)
    integrator.continue_from(state | State({}, {"field": [u.ravel()]}), new.halo)


def _within_the_range(values: Array, old: Array) -> Array:
    """Return the values clipped to the range of the `old` ones, and with the old mean.

    The nodes inside the range make up the mass that clipping has changed.
    """
    low, high = old.min(), old.max()
    clipped = values.clip(low, high)
    weights = (clipped - low) * (high - clipped)
    return clipped + weights * (old.mean() - clipped.mean()) / (weights.mean() or 1.0)
