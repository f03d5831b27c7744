"""The pseudospectral solver."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tfch_fem.arrays import Array
from tfch_fem.fractional.history import HistoryKind
from tfch_fem.model.equation import CahnHilliard
from tfch_fem.schemes.choice import SchemeName, make_scheme
from tfch_fem.schemes.scheme import Extrapolation
from tfch_fem.solvers.phase_field import CahnHilliardSolver
from tfch_fem.spectral.collocation import Collocation
from tfch_fem.spectral.grid import Boundary, Grid


class SpectralSolver(CahnHilliardSolver):
    """Fourier modes on periodic axes and cosines on no-flux ones, on one process.

    Args:
        model: the equation.
        phi0: values at the nodes, indexed [x, y, z]. Nodes stand at i·h on a periodic axis and
            at (i + ½)·h on a no-flux one.
        size: the box's side lengths.
        boundary: "periodic" or "neumann", or one of them for each axis.
        scheme: "l1plus" is the paper's, and "bdf" is of high order and much sooner accurate.
        max_order: for "bdf", from 1 to 5.
        extrapolation: "variable" for the paper's improved scheme, or "fixed" for its first.
        history: "fast" has a constant cost, "direct" keeps every jump, and "auto" is "fast".
        tolerance: the error left in each step's equations, relative to the step's jump. By
            default it is 1e-9 on a fixed grid, and under error control no less than that needs.
    """

    def __init__(
        self,
        model: CahnHilliard,
        phi0: ArrayLike,
        size: Sequence[float],
        boundary: Boundary | Sequence[Boundary] = "periodic",
        *,
        scheme: SchemeName = "l1plus",
        max_order: int | None = None,
        extrapolation: Extrapolation = "variable",
        history: HistoryKind = "auto",
        tolerance: float | None = None,
    ) -> None:
        initial = np.array(phi0, dtype=float, order="C")
        self.grid = Grid(initial.shape, size, boundary)
        chosen = make_scheme(initial.size, scheme, max_order, extrapolation)
        super().__init__(Collocation(model, self.grid, initial, tolerance), chosen, history)

    @property
    def history(self) -> list[Array]:
        """Views of the stored modes and jumps."""
        return [row.reshape(self.grid.shape) for row in self.integrator.history.rows]
