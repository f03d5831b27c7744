"""Time-fractional Allen–Cahn, ∂ₜᵅu = ε²Δu + u − u³ + f, with a manufactured solution.

The solution is u = (½ + tᵅ) w(x), whose Caputo derivative is Γ(1 + α) w. The source and the
boundary data depend on the Constant `t`, which the stepper moves.
"""

from math import gamma
from pathlib import Path

import firedrake as fd
import numpy as np
from common import draw_convergence
from firedrake import cos, div, dx, grad, inner, pi
from firedrake.petsc import PETSc

import tfch_fem as tf

alpha, epsilon = 0.6, 0.2
mesh = fd.UnitSquareMesh(16, 16)
space = fd.FunctionSpace(mesh, "CG", 4)
x, y = fd.SpatialCoordinate(mesh)
t = fd.Constant(0.0)
shape = cos(pi * x) * cos(pi * y)
exact = (0.5 + t**alpha) * shape
source = gamma(1 + alpha) * shape - epsilon**2 * div(grad(exact)) + exact**3 - exact

errors = {}
for steps in (8, 16, 32, 64):
    t.assign(0.0)
    u, v = fd.Function(space).interpolate(exact), fd.TestFunction(space)
    rate = tf.Caputo(u, alpha) + u**3 - u - source
    F = (rate * v + epsilon**2 * inner(grad(u), grad(v))) * dx(degree=12)
    stepper = tf.FractionalStepper(F, u, bcs=fd.DirichletBC(space, exact, "on_boundary"), t=t)
    for _ in tf.evolve(stepper, tf.GradedSteps(1.0, steps, grading=2 / alpha)):
        pass
    errors[steps] = error = fd.errornorm(exact, u)
    order = np.log2(errors.get(steps // 2, np.nan) / error)
    PETSc.Sys.Print(f"steps {steps:3d}  error {error:.3e}  order {order:.2f}")

draw_convergence(errors, Path("runs/allen_cahn.png"))
