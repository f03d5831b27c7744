"""The cost of a gradient, in forward runs of the same stepper with no tape."""

import time

import firedrake as fd
from firedrake import cos, dx, grad, inner, pi
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    get_working_tape,
    pause_annotation,
)

import tfch_fem as tf


def forward(alpha: fd.Function, diffusivity: fd.Function, scheme: str, cubic: float) -> float:
    space = diffusivity.function_space()
    x, y = fd.SpatialCoordinate(space.mesh())
    u, v = fd.Function(space).interpolate(cos(pi * x) * cos(pi * y)), fd.TestFunction(space)
    F = ((tf.Caputo(u, alpha) + cubic * u**3) * v + diffusivity * inner(grad(u), grad(v))) * dx
    for _ in tf.evolve(tf.FractionalStepper(F, u, scheme=scheme), tf.GradedSteps(0.1, 100, 3)):
        pass
    return fd.assemble(u**2 * dx)


def seconds(cells: int, scheme: str, cubic: float) -> tuple[float, ...]:
    """Of a plain run, a taped one, the first derivative, and one after a replay."""
    mesh = fd.UnitSquareMesh(cells, cells)
    alpha = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.6)
    diffusivity = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(0.5)
    began = time.perf_counter()
    forward(alpha, diffusivity, scheme, cubic)
    plain = time.perf_counter()
    continue_annotation()
    controls = [Control(alpha), Control(diffusivity)]
    functional = ReducedFunctional(forward(alpha, diffusivity, scheme, cubic), controls)
    pause_annotation()
    taped = time.perf_counter()
    functional.derivative()
    first = time.perf_counter()
    functional([alpha, diffusivity])
    replayed = time.perf_counter()
    functional.derivative()
    backwards = time.perf_counter()
    get_working_tape().clear_tape()
    return plain - began, taped - plain, first - taped, backwards - replayed


print("| problem | scheme | a plain run, s | taped | first derivative | a later one |")
print("|---" * 6 + "|")
for name, cubic in (("linear", 0.0), ("cubic", 1.0)):
    seconds(4, "bdf", cubic)  # compiles
    for cells in (16, 96):
        for scheme in ("l1plus", "bdf"):
            plain, *others = seconds(cells, scheme, cubic)
            ratios = " | ".join(f"{s / plain:.1f}" for s in others)
            print(f"| {cells}², {name} | {scheme} | {plain:.2f} | {ratios} |", flush=True)
