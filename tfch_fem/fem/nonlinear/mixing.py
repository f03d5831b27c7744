"""Anderson mixing (time/nonlinear/anderson.py) as a type of SNES, so that its monitors work.

PETSc's own version evaluates the residual twice in each iteration, and cannot return the mixed
iterate that follows the last evaluation.
"""

from firedrake.petsc import PETSc

from tfch_fem.fem.compiled.mixture import CompiledMixture
from tfch_fem.fem.nonlinear.block_system import BlockSystem
from tfch_fem.model.terms.laplacians import fourth_orders
from tfch_fem.time.nonlinear.anderson import effort, solve_by_mixing

_RELAXATION = 1.4  # the preconditioned Jacobian's eigenvalues lie mostly between ½ and 1
_THIN_INTERFACE_EFFORT = 30, 200  # the depth and iterations for their many slow modes
_REASONS = PETSc.SNES.ConvergedReason


class AndersonSNES:
    """A context for the SNES type "python". It stops at that SNES's `atol` or `max_it`."""

    def __init__(self, system: BlockSystem) -> None:
        # A crystal has as many slow modes as a field that is not conserved.
        is_plain = all(system.terms.conserved) and not fourth_orders(system.weak.system.energies)
        self._system, self._effort = system, effort(is_plain)
        self._mixture = self._of_depth(self._effort[0])

    def prepare(self, has_thin_interfaces: bool) -> int:
        """Choose the mixing depth for the next solve, and return its limit on iterations."""
        depth, limit = _THIN_INTERFACE_EFFORT if has_thin_interfaces else self._effort
        if depth != self._mixture.depth:
            self._mixture = self._of_depth(depth)
        return limit

    def solve(self, snes: PETSc.SNES, _: PETSc.Vec, unknowns: PETSc.Vec) -> None:
        def watch(iteration: int, norm: float) -> None:
            snes.setFunctionNorm(norm)
            snes.monitor(iteration - 1, norm)

        system = self._system
        bounds = snes.atol, system.rounding, system.linear_range
        solution, iterations = solve_by_mixing(
            self._mixture, system.residual, unknowns.array_r, bounds, snes.max_it, watch
        )
        snes.setIterationNumber(iterations)
        if solution is None:
            snes.setConvergedReason(_REASONS.DIVERGED_LOCAL_MIN)
        else:
            unknowns.array[:] = solution
            snes.setConvergedReason(_REASONS.CONVERGED_FNORM_ABS)

    def _of_depth(self, depth: int) -> CompiledMixture:
        return CompiledMixture(self._system.size, depth, _RELAXATION, self._system.operators.comm)
