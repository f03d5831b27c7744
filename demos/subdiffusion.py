"""Subdiffusion, ∂ₜᵅu = Δu, with u = 0 on the boundary of the unit square.

For α = ½ a sine mode decays like E_½(−λ√t) = erfcx(λ√t). It starts like √t, so the grid is graded.
"""

from pathlib import Path

import firedrake as fd
import numpy as np
from common import draw_convergence
from firedrake import dx, grad, inner, pi, sin
from firedrake.petsc import PETSc
from scipy.special import erfcx

import tfch_fem as tf

alpha, end = 0.5, 0.01
mesh = fd.UnitSquareMesh(16, 16)
space = fd.FunctionSpace(mesh, "CG", 4)
x, y = fd.SpatialCoordinate(mesh)
mode = sin(pi * x) * sin(pi * y)
exact = fd.Constant(erfcx(2 * np.pi**2 * np.sqrt(end))) * mode

errors = {}
for steps in (8, 16, 32, 64):
    u, v = fd.Function(space).interpolate(mode), fd.TestFunction(space)
    F = tf.Caputo(u, alpha) * v * dx + inner(grad(u), grad(v)) * dx
    stepper = tf.FractionalStepper(F, u, bcs=fd.DirichletBC(space, 0, "on_boundary"))
    for _ in tf.evolve(stepper, tf.GradedSteps(end, steps, grading=2 / alpha)):
        pass
    errors[steps] = error = fd.errornorm(exact, u)
    order = np.log2(errors.get(steps // 2, np.nan) / error)
    PETSc.Sys.Print(f"steps {steps:3d}  error {error:.3e}  order {order:.2f}")

draw_convergence(errors, Path("runs/subdiffusion.png"))
