"""A κ that varies in space: exact solutions, the preconditioner, and what is refused."""

import firedrake as fd
import numpy as np
import pytest
from layers import layered_file, layered_mesh

import tfch_fem as tf
from tfch_fem.fem.domain.nodes import node_positions


def test_a_smooth_kappa_converges_to_a_manufactured_solution():
    def error(cells):
        field = tf.Field(0.7, "0.01*exp(4*x)", manufactured="(1 + t)*cos(3*x)/4")
        space = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)
        model = tf.PhaseFields("c^2/2 + c^4", {"c": field})
        solver = tf.FEMSolver(model, fd.Function(space), scheme="bdf")
        list(tf.evolve(solver, tf.UniformSteps(1.0, 0.125)))
        return fd.errornorm(fd.cos(3 * fd.SpatialCoordinate(space.mesh())[0]) / 2, solver.phi)

    assert np.log2(error(16) / error(32)) == pytest.approx(2, abs=0.1)


@pytest.mark.long
def test_each_material_has_the_surface_tension_of_its_own_kappa(tmp_path):
    case = {
        "parameters": {"width": {"a": 0.004, "b": 0.04}},
        "model": {"alpha": 0.8, "epsilon": "width"},
        "domain": {"file": layered_file(tmp_path / "layers.msh", 50)},
        "initial": {"expression": "tanh((x - 0.2)/0.01)*tanh((0.75 - x)/0.04)"},
        "time": {"end": 0.05, "scheme": "bdf"},
    }
    tf.run_case(case, tmp_path / "run")
    table = tf.resume_run(tmp_path / "run", {"time.end": 0.2}).diagnostics
    assert table["energy"][-1] == pytest.approx(np.sqrt(8) / 3 * 0.044, rel=5e-3)
    assert np.ptp(table["mass"]) < 1e-13


@pytest.mark.long
def test_a_contrast_costs_few_iterations_and_gives_the_plain_solvers_result():
    space = fd.FunctionSpace(layered_mesh(48, 48), "CG", 1)
    x, y = fd.SpatialCoordinate(space.mesh())
    start = fd.Function(space).interpolate(fd.tanh((0.3 - fd.sqrt((x - 0.45) ** 2 + y**2)) / 0.03))

    def solved(contrast, **options):
        kappas = {"a": 5e-4, "b": 5e-4 * contrast}
        model = tf.CahnHilliard(0.7, kappa=lambda x: tf.by_region(x, kappas))
        solver = tf.FEMSolver(model, start, scheme="bdf", **options)
        steps = list(tf.evolve(solver, tf.UniformSteps(4e-4, 1e-4)))
        linear, newton = np.sum([(s.linear_iterations, s.newton_iterations) for s in steps], axis=0)
        return linear / newton, solver.phi

    (uniform, _), (usual, phi), (extreme, _) = map(solved, (1, 100, 1e4))
    assert usual < 1.5 * uniform and extreme < 2 * uniform
    plain = solved(100, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})[1]
    assert fd.errornorm(plain, phi) < 1e-6


@pytest.mark.long
def test_two_dielectrics_in_series_share_the_voltage():
    potential = tf.Field(equilibrium=True, kappa="-eps", boundary_value={"left": 0, "right": 1})
    fields = {"c": tf.Field(0.7, 0.01), "psi": potential}
    model = tf.PhaseFields("c^2/2", fields, parameters={"eps": {"a": 1, "b": 4}})
    space = fd.FunctionSpace(layered_mesh(4), "CG", 1)
    solver, x = tf.FEMSolver(model, fd.Function(space)), node_positions(space)[:, 0]
    assert solver.fields["psi"].dat.data_ro == pytest.approx(np.interp(x, [0, 0.5, 1], [0, 0.8, 1]))


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (tf.Field(1, "0.5 - x"), "must nowhere make the gradient energy negative"),
        (tf.Field(1, "max(x - 2, 0)"), "fields.c.kappa is nowhere positive"),
        (tf.Field(1, "max(x - 0.5, 0)", boundary_value={1: 0}), "positive everywhere"),
        (tf.Field(1, [["x", 0], [0, 1]]), "a row for each of the 1 axes"),
        (tf.Field(1, "1 + x", source="epsilon"), "unknown name 'epsilon'"),
        (tf.Field(1, "1 + x*t"), "fields.c.kappa: unknown name 't'"),
    ],
)
def test_a_bad_kappa_is_refused(field, message):
    start = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1))
    with pytest.raises(tf.InputError, match=message):
        tf.FEMSolver(tf.PhaseFields("c^2", {"c": field}), start)


def test_a_function_for_kappa_may_not_change_and_is_not_for_the_spectral_solver():
    kappa = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)).assign(0.1)
    solver = tf.FEMSolver(tf.CahnHilliard(0.7, kappa=kappa), kappa)
    kappa.assign(0.2)
    with pytest.raises(tf.InputError, match="kappa has changed"):
        solver.advance(0.1)
    with pytest.raises(tf.InputError, match="cannot take a kappa that varies in space"):
        tf.SpectralSolver(tf.CahnHilliard(0.7, lambda x: 1 + x[0]), np.zeros(4), [1.0])
