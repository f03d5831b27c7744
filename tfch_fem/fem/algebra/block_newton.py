"""The default solver: the mixed form under SNES, with its linear terms assembled once.

SNES is given P⁻¹F, where F is the residual and P the block preconditioner. Its norm is close to
that of the error, whatever the mesh and the step, so one tolerance serves them all.
"""

from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from tfch_fem.arrays import Array
from tfch_fem.fem.algebra.newton import Solution, raise_if_diverged
from tfch_fem.fem.algebra.operators import Operators, reassembler
from tfch_fem.fem.algebra.petsc_calls import weakly
from tfch_fem.fem.algebra.preconditioner import BlockPreconditioner
from tfch_fem.fem.forms import WeakForm
from tfch_fem.model.potentials import DoubleWell, SplitPotential

_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",
    "snes_rtol": 0.0,
    "snes_stol": 0.0,
    "snes_max_it": 40,
    "snes_max_linear_solve_fail": 40,
    "snes_divergence_tolerance": 1e12,
    "ksp_type": "gmres",
    "ksp_max_it": 120,
    "ksp_gmres_restart": 40,
    "pc_type": "none",
}
_TOLERANCE = 1e-6  # of the step's jump
_ROUNDING = 2e-14  # of the fields
_CHEAP_ITERATIONS = 5


class BlockNewton:
    """The unknowns are the jump in φ and the change in sμ from its first guess."""

    def __init__(
        self,
        weak: WeakForm,
        operators: Operators,
        options: OptionsManager,
    ) -> None:
        self._weak, self._operators, self._options = weak, operators, options
        space = weak.old.function_space()
        self._phi = fd.Function(space)
        self._bulk_form = weak.bulk(self._phi, fd.TestFunction(space))
        self._bulk = reassembler(self._bulk_form)
        self._preconditioner = BlockPreconditioner(operators.hierarchy)
        self._x, self._y, self._f, self._g, self._work, self._slope = (
            operators.mass.createVecRight() for _ in range(6)
        )
        self._size = self._x.local_size
        self._set_up_snes()

    def describe(self) -> str:
        helmholtz = self._operators.hierarchy.describe()
        return f"Newton–Krylov with the block preconditioner; each Helmholtz solve is {helmholtz}"

    def solve(self, jump: Array, mu: Array, source: Array | float) -> Solution:
        """From guesses of the jump and of μ. `source` is the assembled source term."""
        weak, operators, preconditioner = self._weak, self._operators, self._preconditioner
        mass, stiffness = operators.mass, operators.stiffness
        self._old = old = weak.old.dat.data_ro
        delta = float(weak.inverse_weight) * float(weak.mobility)
        preconditioner.update(delta, float(weak.half_kappa), self._mean_slope(old + jump))
        scale = preconditioner.scale
        self._known_f = operators.apply(mass, weak.past.dat.data_ro)
        self._known_f += delta * operators.apply(stiffness, mu)
        self._known_f -= source
        self._known_g = scale * operators.apply(mass, mu)
        self._known_g -= 2 * preconditioner.gamma2 * operators.apply(stiffness, old)
        if "snes_atol" not in self._options.parameters:
            self._work.array[:] = np.abs(old) + scale * np.abs(mu)
            self.snes.atol = self._rounding = _ROUNDING * self._work.norm() + 1e-300

        unknowns = self._unknowns
        unknowns.array[:] = np.r_[jump, np.zeros_like(jump)]
        with self._options.inserted_options():
            self.snes.solve(None, unknowns)
        raise_if_diverged(self.snes)
        jump, change = np.split(unknowns.array_r.copy(), 2)
        return Solution.of(self.snes, jump, mu + change / scale)

    def phi_of(self, unknowns: PETSc.Vec) -> Array:
        return self._old + unknowns.array_r[: self._size]

    def _multiply(self, _: PETSc.Mat, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        """P⁻¹ times Newton's matrix."""
        x, y, f, g, work = self._x, self._y, self._f, self._g, self._work
        mass = self._operators.mass
        self._split(direction)
        if self._exact_slope is None:
            # C ≈ (DB + BD)/2, with the slope at the nodes in D, needs no assembly.
            work.pointwiseMult(self._slope, x)
            work.aypx(-1.0, y)
            mass.mult(work, g)
            mass.mult(x, f)
            work.pointwiseMult(self._slope, f)
            g.axpy(-1.0, work)
        else:
            mass.mult(x, f)
            mass.mult(y, g)
            self._exact_slope.mult(x, work)
            g.axpy(-self._preconditioner.scale, work)
        self._add_stiffness_and_precondition(image)

    def _residual(self, _: PETSc.SNES, unknowns: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._split(unknowns)
        self._phi.dat.data_wo[:] = self._old + self._x.array_r
        self._operators.mass.mult(self._x, self._f)
        self._operators.mass.mult(self._y, self._g)
        self._f.array[:] += self._known_f
        self._g.array[:] += self._known_g - self._preconditioner.scale * self._bulk()
        self._add_stiffness_and_precondition(residual)

    def _split(self, both: PETSc.Vec) -> None:
        values = both.array_r
        self._x.array[:], self._y.array[:] = values[: self._size], values[self._size :]

    def _add_stiffness_and_precondition(self, result: PETSc.Vec) -> None:
        x, y, f, g, work = self._x, self._y, self._f, self._g, self._work
        stiffness, preconditioner = self._operators.stiffness, self._preconditioner
        stiffness.mult(y, work)
        f.axpy(preconditioner.gamma1, work)
        stiffness.mult(x, work)
        g.axpy(-preconditioner.gamma2, work)
        preconditioner.solve(f, g, x, y)
        with result as values:
            values[: self._size], values[self._size :] = x.array_r, y.array_r

    def _linearise(self, snes: PETSc.SNES, unknowns: PETSc.Vec, *_: PETSc.Mat) -> None:
        model, phi = self._weak.model, self.phi_of(unknowns)
        self._set_tolerances(snes, unknowns)
        cheap = isinstance(model.potential, DoubleWell) and not model.contact_angles
        if cheap and snes.getIterationNumber() < _CHEAP_ITERATIONS:
            self._exact_slope = None
            slope = model.potential.secant_slope(phi, self._old)
            self._slope.array[:] = self._preconditioner.scale / 2 * slope
        else:
            self._phi.dat.data_wo[:] = phi
            self._exact_slope = self._assemble_slope()

    @cached_property
    def _assemble_slope(self) -> Callable[[], PETSc.Mat]:
        assembler = get_assembler(fd.derivative(self._bulk_form, self._phi), mat_type="aij")
        matrix = assembler.allocate()
        return lambda: assembler.assemble(tensor=matrix).petscmat

    @cached_property
    def _integrate_slope(self) -> Callable[[], float]:
        slope = self._weak.model.potential.secant_slope(self._phi, self._weak.old)
        return get_assembler(slope * self._weak.bulk_dx).assemble

    def _mean_slope(self, phi: Array) -> float:
        potential, components = self._weak.model.potential, self._operators.components
        if isinstance(potential, SplitPotential):
            self._phi.dat.data_wo[:] = phi
            total = self._integrate_slope()
        else:
            total = components.masses(potential.secant_slope(phi, self._old)).sum()
        return float(total / components.volumes.sum())

    def _set_tolerances(self, snes: PETSc.SNES, unknowns: PETSc.Vec) -> None:
        given, error = self._options.parameters, snes.getFunctionNorm()
        if snes.getIterationNumber() == 0:
            self._first_error = error
        if self._own_tolerance:
            # The first guess's error falls with the step, but a poor guess of μ can swamp it.
            self._split(unknowns)
            snes.atol = _TOLERANCE * min(self._first_error, self._x.norm()) + self._rounding
        if "ksp_rtol" not in given and "snes_ksp_ew" not in given:
            # The Jacobian is good for about two digits. Go further only if that ends the step.
            needed = 0.6 * max(snes.rtol * self._first_error, snes.atol) / error
            snes.ksp.rtol = min(needed, 0.3) if needed > 4e-3 else 1.5e-2

    def _set_up_snes(self) -> None:
        comm, options = self._x.comm, self._options
        sizes = 2 * self._size, 2 * self._x.size
        jacobian = PETSc.Mat().createPython(
            (sizes, sizes), SimpleNamespace(mult=weakly(self._multiply)), comm=comm
        )
        self._unknowns, residual = jacobian.createVecs()
        self.snes = PETSc.SNES().create(comm)
        self.snes.setFunction(weakly(self._residual), residual)
        self.snes.setJacobian(weakly(self._linearise), jacobian)
        self._own_tolerance = not options.parameters.keys() & {"snes_rtol", "snes_atol"}
        for key, value in _DEFAULTS.items():
            options.set_default_parameter(key, value)
        options.set_from_options(self.snes)
        if self._own_tolerance and not self.snes.getType().startswith("newton"):
            self.snes.rtol = _TOLERANCE  # such a method never asks for the Jacobian
