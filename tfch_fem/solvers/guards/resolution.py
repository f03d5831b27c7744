"""Interfaces that are too thin for the mesh, where the energy does not say so beforehand."""

from math import sqrt

from tfch_fem.errors import RunError
from tfch_fem.model.couplings import mean_eigenvalue
from tfch_fem.parallel import notify
from tfch_fem.solvers.attempts import PendingStep
from tfch_fem.solvers.field_problem import FieldProblem
from tfch_fem.solvers.guards.guard import FieldGuard
from tfch_fem.solvers.integrator import Integrator

_INTERVAL = 16  # steps between two looks
_ROUNDING = 1e-9  # of a field's usual curvature


class ResolutionGuard(FieldGuard):
    """Where the energy's curvature is −c, an interface is about √(8κ/c) wide, as a quartic's is."""

    def __init__(self, problem: FieldProblem, mesh_is_fixed: bool) -> None:
        super().__init__(problem)
        self._may_warn = mesh_is_fixed

    def before_accept(self, integrator: Integrator, step: PendingStep) -> None:
        space = self._space
        kappas = [mean_eigenvalue(space.system.kappa[i, i]) for i in range(space.shape[0])]
        may_be_ill_posed = any(
            each.conserved and not kappa
            for each, kappa in zip(space.system.fields, kappas, strict=True)
        )
        if not may_be_ill_posed and (not self._may_warn or integrator.steps % _INTERVAL):
            return
        assert space.landscape
        least = space.landscape.least_curvatures(
            space.values() + step.trial.jump.reshape(space.shape)
        )
        for each, scale, kappa, curvature in zip(
            space.system.fields, space.scales, kappas, least, strict=True
        ):
            if curvature >= -_ROUNDING * scale.curvature:
                continue
            if each.conserved and not kappa:
                raise RunError(
                    f"at t = {integrator.t:.6g} the free energy is concave in {each.name}, whose "
                    f"kappa is 0, so the equation has no solution. Give {each.prefix}kappa"
                )
            width, spacing = sqrt(8 * kappa / -curvature), space.integrals.spacing
            if 0 < width < 2 * spacing and self._may_warn:
                self._may_warn = False
                notify(
                    space.comm,
                    f"the cells are too coarse for {each.name} near t = {integrator.t:.6g}: an "
                    f"interface is about {width:.2g} wide, and nodes should be at most half of "
                    f"that apart, but are about {spacing:.2g} apart. Refine the mesh, or "
                    "raise kappa",
                )
