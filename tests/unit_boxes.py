"""Solvers on the unit interval or the unit square, by either method."""

import numpy as np
from problems import box

import tfch_fem as tf

METHODS, SCHEMES = ("fem", "spectral"), ("l1plus", "bdf")
ENTROPY = "c*log(c) + (1 - c)*log(1 - c)"


def solver_on(method, cells, model, shapes, degree=1, **options):
    """`shapes` has a function of the coordinates for each field."""
    cells = np.atleast_1d(cells).tolist()
    if method == "spectral":
        x = np.meshgrid(*((np.arange(count) + 0.5) / count for count in cells), indexing="ij")
        start = {name: shape(*x) + 0 * x[0] for name, shape in shapes.items()}
        return tf.SpectralSolver(model, start, [1] * len(cells), "neumann", **options)
    import firedrake as fd

    from tfch_fem.fem.domain.nodes import function_of, node_positions

    space = fd.FunctionSpace(box(*cells), "CG", degree)
    x = node_positions(space).T
    start = {name: function_of(space, shape(*x) + 0 * x[0]) for name, shape in shapes.items()}
    return tf.FEMSolver(model, start, **options)


def extremes_in(solver, controller, field=None):
    """Run, and return the least and the greatest value that the field ever has."""
    ends = np.array([solver.extremes(field) for _ in tf.evolve(solver, controller)])
    return ends.min(), ends.max()
