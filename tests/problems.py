"""Meshes, fields and runs that several test files use."""

import firedrake as fd
import numpy as np

import tfch_fem as tf
from tfch_fem.case import schema
from tfch_fem.case.build import build_solver
from tfch_fem.case.physics import build_controller
from tfch_fem.case.reading import load_case
from tfch_fem.fem.domain.distribution import distribute
from tfch_fem.meshing import shapes

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
MODEL = tf.CahnHilliard(alpha=0.6, epsilon=0.05, mobility=0.5)
TABLES = [t for t in vars(schema).values() if isinstance(t, type) and issubclass(t, schema.Table)]


def box(*counts, periodic=None, simplices=True, comm=fd.COMM_WORLD):
    wraps = periodic or [False] * len(counts)
    return distribute(lambda: shapes.box([1.0] * len(counts), counts, wraps, simplices), comm)


def field(mesh, formula, degree=1):
    space = fd.FunctionSpace(mesh, "CG", degree)
    return fd.Function(space).interpolate(formula(*fd.SpatialCoordinate(mesh)))


def rough(mesh, degree=1, mean=0.1, amplitude=0.5):
    phi = tf.noise(fd.FunctionSpace(mesh, "CG", degree), amplitude, seed=3)
    phi.dat.data[:] += mean
    return phi


def finish(solver, controller):
    for _ in tf.evolve(solver, controller):
        pass
    return solver


def built(**tables):
    """A case's solver and its controller."""
    case = load_case(tables)
    return build_solver(case, fd.COMM_WORLD), build_controller(case)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def random_steps(seed, count, shortest=1e-7, longest=1e3):
    return np.exp(np.random.default_rng(seed).uniform(np.log(shortest), np.log(longest), count))
