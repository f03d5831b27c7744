"""Anderson mixing as a type of SNES.

PETSc's own evaluates the residual twice in each iteration, and cannot return the mixture after it.
"""

from collections.abc import Callable

from firedrake.petsc import PETSc

from tfch_fem.arrays import Array
from tfch_fem.solvers.anderson import REDUCTION, Anderson

_DEPTH = 12
_RELAXATION = 1.4  # the preconditioned Jacobian's eigenvalues lie mostly between ½ and 1
_REASONS = PETSc.SNES.ConvergedReason


class AndersonSNES:
    """A context for the SNES type "python". It stops at that SNES's `atol` or `max_it`."""

    def __init__(
        self, residual: Callable[[Array, Array], None], size: int, total: Callable[[Array], Array]
    ) -> None:
        self._residual, self._mixer = residual, Anderson(size, _DEPTH, total)
        self.rounding = 0.0

    def solve(self, snes: PETSc.SNES, _: PETSc.Vec, unknowns: PETSc.Vec) -> None:
        def is_done(iteration: int, norm: float, first: float) -> bool:
            snes.setIterationNumber(iteration)
            snes.setFunctionNorm(norm)
            snes.monitor(iteration, norm)
            if norm <= min(snes.atol, REDUCTION * first + self.rounding):
                snes.setConvergedReason(_REASONS.CONVERGED_FNORM_ABS)
            elif iteration >= snes.max_it:
                snes.setConvergedReason(_REASONS.DIVERGED_MAX_IT)
            return bool(snes.getConvergedReason())

        solution = self._mixer.solve(self._residual, unknowns.array_r.copy(), is_done, _RELAXATION)
        if solution is None:
            snes.setConvergedReason(_REASONS.DIVERGED_LOCAL_MIN)
        else:
            unknowns.array[:] = solution
