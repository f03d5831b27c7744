"""GMRES for an operator that is given as a function of arrays."""

from collections.abc import Callable
from types import SimpleNamespace

from firedrake.petsc import PETSc

from tfch_fem.arrays import Array
from tfch_fem.errors import StepFailure
from tfch_fem.fem.assembly.operators import linear_solver
from tfch_fem.fem.petsc_calls import weakly

_MAX_ITERATIONS = 200  # with no restart, which would stall on an operator that has outliers


class ArrayGMRES:
    """Solves systems of one size, whose operators are already preconditioned."""

    def __init__(self, size: int, comm: PETSc.Comm) -> None:
        """Set up for arrays that have `size` entries on this rank."""
        sizes, context = (size, PETSc.DETERMINE), SimpleNamespace(mult=weakly(self._multiply))
        shell = PETSc.Mat().createPython((sizes, sizes), context, comm=comm)
        self._solution, self._load = shell.createVecs()
        self._ksp = linear_solver(shell, "gmres", "none")
        self._ksp.setGMRESRestart(_MAX_ITERATIONS)

    def solve(self, operator: Callable[[Array], Array], load: Array, reduction: float) -> Array:
        """Return the x with operator(x) = load, to this reduction of the residual if possible."""
        self._operator, self._shape = operator, load.shape
        self._failure: StepFailure | None = None
        self._load.array[:] = load.ravel()
        self._ksp.setTolerances(rtol=reduction, max_it=_MAX_ITERATIONS)
        self._ksp.solve(self._load, self._solution)
        del self._operator
        if self._failure:
            raise self._failure
        return self._solution.array_r.reshape(load.shape).copy()

    def _multiply(self, _: PETSc.Mat, vector: PETSc.Vec, image: PETSc.Vec) -> None:
        try:
            image.array[:] = self._operator(vector.array_r.reshape(self._shape)).ravel()
        except StepFailure as failure:  # raised through PETSc, it would leave the vectors locked
            image.array[:], self._failure = float("nan"), failure
