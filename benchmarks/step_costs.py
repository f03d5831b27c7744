"""A step with each kind of energy, against a plain step on the same mesh. The solvers take turns.

To add a row, add a model to `MODELS`. Its first field must be c, and others start at 0.
"""

import argparse
import time
from itertools import compress

import firedrake as fd
import numpy as np
from harness import heading, row

import tfch_fem as tf

ALPHA, KAPPA = 0.7, 4e-4
WELL, SQUARE = "(c^2 - 1)^2/4", "(ddx(c)^2 + ddy(c)^2)"
FOURFOLD = "(1 + 0.05*cos(4*atan2(ddy(c), ddx(c))))"


def of_one_field(gradient_energy: str) -> tf.PhaseFields:
    return tf.PhaseFields(f"{WELL} + {gradient_energy}", {"c": tf.Field(ALPHA)})


def elastic(factor: str) -> tf.PhaseFields:
    """Return a free cubic body, whose misfit takes up a quarter of the well's curvature."""
    stiffness = {key: f"{c}*{factor}" for key, c in (("c11", 2.5), ("c12", 1.5), ("c44", 1))}
    body = tf.Elasticity(stiffness, "0.3*c")
    return tf.PhaseFields(WELL, {"c": tf.Field(ALPHA, KAPPA)}, elasticity=body)


PLAIN = tf.PhaseFields(WELL, {"c": tf.Field(ALPHA, KAPPA)})
MODELS = {
    "the built-in double well": tf.CahnHilliard(ALPHA, kappa=KAPPA),
    "κ written in the energy": of_one_field(f"{KAPPA}/2*{SQUARE}"),
    "κ(c)": of_one_field(f"{KAPPA}/2*(0.75 + c^2/2)*{SQUARE}"),
    "fourfold anisotropy, δ = 0.05": of_one_field(f"{KAPPA}/2*{FOURFOLD}^2*{SQUARE}"),
    "epitaxy": tf.PhaseFields(
        f"({SQUARE}/900 - 1)^2/4 + 2e-7*laplacian(c)^2",
        {"c": tf.Field(ALPHA, None, 1e3, conserved=False)},
    ),
    "a phase-field crystal": tf.PhaseFields(
        "(c + laplacian(c)/1600)^2/2 - c^2/8 + c^4/16", {"c": tf.Field(ALPHA)}
    ),
    "a Poisson field": tf.PhaseFields(
        f"{WELL} + 100*c*psi",
        {"c": tf.Field(ALPHA, KAPPA), "psi": tf.Field(equilibrium=True, kappa=-100)},
    ),
    "thermal noise": tf.PhaseFields(WELL, {"c": tf.Field(ALPHA, KAPPA)}, thermal=tf.Thermal(1e-6)),
    "elasticity": elastic("1"),
    "elasticity with C(c)": elastic("(1 + c/5)"),
}


def solver_of(
    model: tf.PhaseFields | tf.CahnHilliard, start: fd.Function, scheme: str
) -> tf.FEMSolver:
    if isinstance(model, tf.CahnHilliard):
        return tf.FEMSolver(model, start, scheme=scheme)
    return tf.FEMSolver(model, dict.fromkeys(model.system.names, 0.0) | {"c": start}, scheme=scheme)


def ratios(degree: int, scheme: str, count: int = 40) -> np.ndarray:
    """Return each model's time for a step over the plain one's, as a pattern of drops relaxes."""
    cells, side = options.nodes // degree, options.nodes / 128  # a cube has that many in a unit
    mesh = fd.CubeMesh(*[cells] * 3, side) if options.cube else fd.UnitSquareMesh(cells, cells)
    x, y, *z = fd.SpatialCoordinate(mesh)
    pattern = fd.cos(4 * np.pi * x) * fd.cos(3 * np.pi * y) + fd.cos(5 * np.pi * x * y) / 2
    pattern += sum(fd.cos(6 * np.pi * each) - 1 for each in z) / 2
    start = fd.Function(fd.FunctionSpace(mesh, "CG", degree)).interpolate(fd.tanh(3 * pattern))
    models = [PLAIN, *(MODELS[name] for name in names)]
    suits = np.array([scheme == "l1plus" or not model.system.thermal for model in models])
    solvers = [solver_of(model, start, scheme) for model in compress(models, suits)]
    runs = [tf.evolve(solver, tf.AdaptiveSteps(1e3, 1e-3)) for solver in solvers]
    seconds = np.zeros((count, len(runs)))
    for step, index in np.ndindex(seconds.shape):
        began = time.process_time()
        next(runs[index])
        seconds[step, index] = time.process_time() - began
    # The slowest steps are those that compile.
    totals = np.full(len(models), np.nan)
    totals[suits] = np.sort(seconds, axis=0)[:-3].sum(axis=0)
    return totals[1:] / totals[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nodes", type=int, nargs="?", default=192, help="along each axis")
    parser.add_argument("--cube", action="store_true", help="in 3D, as with --rows elasticity")
    parser.add_argument("--rows", default="", help="only the models whose names start so")
    options = parser.parse_args()
    names = [name for name in MODELS if name.startswith(options.rows)]
    columns = {
        f"degree {degree}, {scheme}": ratios(degree, scheme)
        for degree in (1, 2)
        for scheme in ("l1plus", "bdf")
    }
    size = f"{options.nodes}{'³' if options.cube else '²'}"
    heading(f"A step's time over a plain one's, on {size} nodes", "model", *columns)
    for index, name in enumerate(names):
        row(name, *(f"{column[index]:.2f}" for column in columns.values()))
