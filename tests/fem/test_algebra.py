"""The products and the cycles, against PETSc's own arithmetic; and what happens if they fail."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from problems import MUMPS, box, field, finish, rough
from scipy.sparse import diags_array

import tfch_fem as tf
from tfch_fem.errors import StepFailure
from tfch_fem.fem.assembly.operators import Operators
from tfch_fem.fem.compiled.ordering import Ordering
from tfch_fem.fem.compiled.sparse_matrix import load_products, sliced
from tfch_fem.fem.domain.distribution import distribute
from tfch_fem.fem.domain.measures import Measures
from tfch_fem.fem.multigrid.cycle import Helmholtz
from tfch_fem.meshing import shapes


@pytest.mark.parallel([1, 3])
def test_products_are_exact_and_a_cycle_takes_most_of_the_error():
    random = np.random.default_rng(fd.COMM_WORLD.rank)
    for mesh, degree in [
        (box(37, 41, periodic=[True, False]), 1),
        (box(300, 7), 1),
        (box(19, 23), 2),
        (distribute(lambda: shapes.disc(1.0, 0.05, curved=False), fd.COMM_WORLD), 1),
    ]:
        space = fd.FunctionSpace(mesh, "CG", degree)
        operators = Operators(space, Measures(space, axisymmetric=False))
        finest, order = operators.hierarchy.finest, operators.ordering
        x = random.normal(size=operators.mass.rows)
        pairs = (operators.mass, finest.grid.mass), (operators.stiffness, finest.stiffness())
        for copy, matrix in pairs:
            exact = operators.apply(matrix, x)
            product = order.undo(copy.multiply(order.apply(x)))
            np.testing.assert_allclose(product, exact, atol=1e-12 * np.abs(exact).max())

        cycle, error, change = Helmholtz(operators.hierarchy.levels), x + 1, np.empty_like(x)
        cycle.update(1.0)
        energies = []
        for _ in range(8):
            load = operators.mass.multiply(error) + operators.stiffness.multiply(error)
            energies.append(mesh.comm.allreduce(error @ load))
            cycle.solve(load, change)
            error -= change
        assert energies[-1] < 0.6**2 * energies[-2]


def test_a_fine_noisy_line_needs_no_direct_solver(caplog):
    phi, model = rough(box(20_000), mean=0, amplitude=0.05), tf.CahnHilliard(0.6, 0.01)
    tuned, plain = (tf.FEMSolver(model, phi, options) for options in ({}, MUMPS))
    for solver in (tuned, plain):
        finish(solver, tf.UniformSteps(3e-4, 1e-4))
    assert fd.errornorm(tuned.phi, plain.phi) < 1e-6 and "direct" not in caplog.text


def test_a_small_problem_falls_back_and_says_so_once(caplog, monkeypatch):
    def fail(*_):
        raise StepFailure("it was made to")

    phi, model = (
        field(box(14, 14), lambda x, y: 0.5 * fd.cos(9 * x + y)),
        tf.CahnHilliard(0.6, 0.05),
    )
    broken, sound = tf.FEMSolver(model, phi), tf.FEMSolver(model, phi)
    monkeypatch.setattr(broken.discretisation.newton, "solve", fail)
    for solver in (broken, sound):
        finish(solver, tf.UniformSteps(1e-3, 1e-4))
    assert fd.errornorm(broken.phi, sound.phi) < 1e-6
    assert caplog.text.count("direct solver") == 1 and "it was made to" in caplog.text


def test_a_source_of_zero_is_none():
    phi = rough(box(40))
    models = (tf.CahnHilliard(1, 0.05, source=source) for source in (None, lambda x, t: 0))
    without, zero = (finish(tf.FEMSolver(m, phi), tf.AdaptiveSteps(1e-3, 1e-2)) for m in models)
    assert fd.errornorm(without.phi, zero.phi) < 1e-12


@pytest.mark.parametrize("hash_is_useless", [False, True])
def test_slices_share_their_values_only_if_those_are_equal(hash_is_useless, monkeypatch):
    if hash_is_useless:
        monkeypatch.setattr("tfch_fem.fem.compiled.sparse_layout.scramble", np.zeros_like)
    band = np.tile([3, 0, 0, 0, -1, -1, -1, 4, 0, -1, -1, -1, 4, 4, 4, 0.0], 4)
    plain = diags_array([np.full(64, 4.0), band], offsets=[0, 8], shape=(64, 72)).tocsr()
    matrix = PETSc.Mat().createAIJ(plain.shape, csr=(plain.indptr, plain.indices, plain.data))
    product = sliced(matrix, load_products(fd.COMM_WORLD), Ordering(), Ordering()).multiply
    np.testing.assert_array_equal(product(np.arange(72.0)), plain @ np.arange(72.0))
