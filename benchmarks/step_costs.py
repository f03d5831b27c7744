"""A step with each kind of energy, against a plain step on the same mesh. The solvers take turns.

To add a row, add a model to `MODELS`. Its first field must be c, and others start at 0.
"""

import sys
import time

import firedrake as fd
import numpy as np
from harness import heading, row

import tfch_fem as tf

ALPHA, KAPPA = 0.7, 4e-4
WELL, SQUARE = "(c^2 - 1)^2/4", "(ddx(c)^2 + ddy(c)^2)"
FOURFOLD = "(1 + 0.05*cos(4*atan2(ddy(c), ddx(c))))"


def of_one_field(gradient_energy: str) -> tf.PhaseFields:
    return tf.PhaseFields(f"{WELL} + {gradient_energy}", {"c": tf.Field(ALPHA)})


PLAIN = tf.PhaseFields(WELL, {"c": tf.Field(ALPHA, KAPPA)})
MODELS = {
    "the built-in double well": tf.CahnHilliard(ALPHA, kappa=KAPPA),
    "κ written in the energy": of_one_field(f"{KAPPA}/2*{SQUARE}"),
    "κ(c)": of_one_field(f"{KAPPA}/2*(0.75 + c^2/2)*{SQUARE}"),
    "fourfold anisotropy, δ = 0.05": of_one_field(f"{KAPPA}/2*{FOURFOLD}^2*{SQUARE}"),
    "a Poisson field": tf.PhaseFields(
        f"{WELL} + 100*c*psi",
        {"c": tf.Field(ALPHA, KAPPA), "psi": tf.Field(equilibrium=True, kappa=-100)},
    ),
}


def solver_of(
    model: tf.PhaseFields | tf.CahnHilliard, start: fd.Function, scheme: str
) -> tf.FEMSolver:
    if isinstance(model, tf.CahnHilliard):
        return tf.FEMSolver(model, start, scheme=scheme)
    return tf.FEMSolver(model, dict.fromkeys(model.system.names, 0.0) | {"c": start}, scheme=scheme)


def ratios(nodes: int, degree: int, scheme: str, count: int = 40) -> np.ndarray:
    """Return each model's time for a step over the plain one's, as a pattern of drops relaxes."""
    mesh = fd.UnitSquareMesh(nodes // degree, nodes // degree)
    x, y = fd.SpatialCoordinate(mesh)
    pattern = fd.cos(4 * np.pi * x) * fd.cos(3 * np.pi * y) + fd.cos(5 * np.pi * x * y) / 2
    start = fd.Function(fd.FunctionSpace(mesh, "CG", degree)).interpolate(fd.tanh(3 * pattern))
    solvers = [solver_of(model, start, scheme) for model in (PLAIN, *MODELS.values())]
    runs = [tf.evolve(solver, tf.AdaptiveSteps(1e3, 1e-3)) for solver in solvers]
    seconds = np.zeros((count, len(runs)))
    for step, index in np.ndindex(seconds.shape):
        began = time.process_time()
        next(runs[index])
        seconds[step, index] = time.process_time() - began
    # The slowest steps are those that compile.
    totals = np.sort(seconds, axis=0)[:-3].sum(axis=0)
    return totals[1:] / totals[0]


if __name__ == "__main__":
    nodes = int(sys.argv[1]) if sys.argv[1:] else 192
    columns = {
        f"degree {degree}, {scheme}": ratios(nodes, degree, scheme)
        for degree in (1, 2)
        for scheme in ("l1plus", "bdf")
    }
    heading(f"A step's time over a plain one's, on {nodes}² nodes", "model", *columns)
    for index, name in enumerate(MODELS):
        row(name, *(f"{column[index]:.2f}" for column in columns.values()))
