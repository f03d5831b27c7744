"""Coefficients that differ between a mesh's regions, against exact solutions."""

import firedrake as fd
import numpy as np
import pytest
from layers import layered_file, layered_mesh

import tfch_fem as tf
from checks.cross.truth.laplace import invert
from tfch_fem.fem.domain.nodes import node_positions
from tfch_fem.mesh.cells import simplex_measures

ALPHA, MOBILITIES = 0.6, {"a": 1.0, "b": 0.05}


def two_layers(x, t):
    """Return the solution in two layers in series, from rest, with c = t at 0 and no flux at 1."""

    def transform(s):
        p, q = (np.sqrt(s[:, None] ** ALPHA / m) for m in MOBILITIES.values())
        conductance = MOBILITIES["b"] * q * np.tanh(q / 2) / (MOBILITIES["a"] * p)
        first = np.cosh(p * (0.5 - x)) + conductance * np.sinh(p * (0.5 - x))
        shape = np.where(x <= 0.5, first, np.cosh(q * (1 - x)) / np.cosh(q / 2))
        return shape / (np.cosh(p / 2) + conductance * np.sinh(p / 2)) / s[:, None] ** 2

    return invert(transform, [t])[0]


def error_in_two_layers(cells, degree, controller, **options):
    field = tf.Field(ALPHA, 0, "m", boundary_value={"left": "t"})
    model = tf.PhaseFields("c^2/2", {"c": field}, parameters={"m": MOBILITIES})
    space = fd.FunctionSpace(mesh := layered_mesh(cells), "CG", degree)
    solver = tf.FEMSolver(model, fd.Function(space), **options)
    list(tf.evolve(solver, controller))
    exact = fd.Function(finer := fd.FunctionSpace(mesh, "CG", 5))
    exact.dat.data_wo[:] = two_layers(node_positions(finer)[:, 0], controller.end)
    return fd.errornorm(exact, solver.phi)


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.long)])
def test_two_layers_in_series_converge_at_the_full_order_in_space(degree):
    steps = tf.AdaptiveSteps(1.0, 1e-4 if degree == 1 else 1e-6)
    errors = [error_in_two_layers(cells, degree, steps, scheme="bdf") for cells in (8, 16, 32)]
    assert -np.diff(np.log2(errors)) == pytest.approx(degree + 1, abs=0.1)


@pytest.mark.long
def test_two_layers_in_series_converge_at_second_order_in_time():
    errors = [error_in_two_layers(64, 3, tf.GradedSteps(1.0, count, 2)) for count in (16, 32, 64)]
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.15)


def volumes_in(piece):
    return np.bincount(piece.regions, simplex_measures(piece.points, piece.cells))[1:]


def check_a_case_through_refinement_and_a_resume(folder):
    """Each material's source and initial field give their exact masses, so both are sharp."""
    comm = fd.COMM_WORLD
    folder = comm.bcast(folder)
    mesh = comm.bcast(comm.rank or layered_file(folder / "m.msh", 4, 2, a=(0, 0.25), b=(0.25, 1)))
    case = {
        "parameters": {"q": {"a": "8*x*ramp", "b": 0}, "c0": {"a": 0.2, "b": 0.6}},
        "model": {"free_energy": "c^2/2"},
        "fields": {"c": {"alpha": 1, "kappa": 0.01, "source": "q", "initial": "c0"}},
        "domain": {"file": mesh, "refine": 1},
        "time": {"end": 0.5, "stepping": "uniform", "dt": 0.125},
        "output": {"columns": {"supply": {"integral": "q", "over": "a"}}},
    }
    case["parameters"]["ramp"] = tf.TimeTable([0, 0.5, 1], [0, 2, 2])
    tf.run_case(case, folder / "run")
    run = tf.resume_run(folder / "run", {"time.end": 1.0})
    t = run.diagnostics["time"]
    supplied = np.where(t < 0.5, t**2 / 2, t / 2 - 1 / 8)
    masses = run.diagnostics["mass_c"]
    assert masses[0] == pytest.approx(0.5, rel=1e-13)
    assert np.diff(masses[1:]) == pytest.approx(np.diff(supplied[1:]))  # the first step is damped
    assert run.diagnostics["supply"] == pytest.approx(np.minimum(t, 0.5), abs=1e-14)
    assert volumes_in(run.snapshot()) == pytest.approx([0.25, 0.75], rel=1e-13)


def test_a_case_keeps_its_regions_through_refinement_and_a_resume(tmp_path):
    check_a_case_through_refinement_and_a_resume(tmp_path)


@pytest.mark.long
@pytest.mark.parallel(2)
def test_it_keeps_them_on_two_ranks(tmp_path):
    check_a_case_through_refinement_and_a_resume(tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("space", [{"adapt": True}, {}])
def test_a_new_mesh_keeps_the_border_in_place(space, tmp_path):
    case = {
        "parameters": {
            "m": {"a": 40, "b": 10},
            "tilt": {"a": 0.2, "b": 0.1},
            "start": {"a": "tanh((0.3 - hypot(x - 0.1, y))/0.04)", "b": -1},
        },
        "model": {"free_energy": "(c^2 - 1)^2/4 + tilt*(c^3/3 - c)"},
        "fields": {"c": {"alpha": 0.8, "epsilon": 0.03, "mobility": "m", "initial": "start"}},
        "domain": {"file": layered_file(tmp_path / "layers.msh", 4, 4)},
        "space": space,
        "time": {"end": 0.5, "scheme": "bdf"},
    }
    case["fields"]["c"]["conserved"] = False
    tf.run_case(case, tmp_path / "run")
    run = tf.resume_run(tmp_path / "run", {"time.end": 3.0})
    last = run.snapshot()
    assert last.values["c"][last.points[:, 0] > 0.55].max() > 0  # the front has crossed it
    assert not space or len(set(run.diagnostics["nodes"])) > 2
    x = last.points[last.cells, 0]
    assert len(x) > 100 and volumes_in(last) == pytest.approx([0.5, 0.5], rel=1e-12)
    assert x[last.regions == 1].max() == pytest.approx(0.5) == x[last.regions == 2].min()


def check_a_lumped_energy_and_dirichlet_values():
    """Each material holds its own share of sites, and the border's node must respect both."""
    parameters = {"sites": {"a": 1.0, "b": 0.25}, "v": {"a": 0.1, "b": 0.2}}
    energy = "c*log(c) + (sites - c)*log(sites - c)"
    space = fd.FunctionSpace(layered_mesh(8, 2), "CG", 1)
    x, y = node_positions(space).T
    field = tf.Field(1, 0, "c*(sites - c)/sites")
    model = tf.PhaseFields(energy, {"c": field}, parameters={"sites": parameters["sites"]})
    solver = tf.FEMSolver(model, fd.Function(space).assign(0.24), scheme="bdf")
    exact = 0.24 * np.log(0.24) + (0.76 * np.log(0.76) + 0.01 * np.log(0.01)) / 2
    assert solver.energy() == pytest.approx(exact, rel=1e-13)
    list(tf.evolve(solver, tf.AdaptiveSteps(30.0)))
    fillings = solver.phi.dat.data_ro / np.where(x < 0.5, 1.0, 0.25)
    assert fillings[x != 0.5] == pytest.approx(0.24 / 0.625, rel=0.1)
    assert np.all(solver.phi.dat.data_ro[x == 0.5] < 0.25)
    field = tf.Field(1, 0, boundary_value={"top": "v"})
    model = tf.PhaseFields("c^2/2", {"c": field}, parameters={"v": parameters["v"]})
    held = tf.FEMSolver(model, fd.Function(space)).phi.dat.data_ro[y == 1]
    assert held == pytest.approx(0.15 + 0.05 * np.sign(x[y == 1] - 0.5))


def test_a_lumped_energy_and_dirichlet_values_are_sharp():
    check_a_lumped_energy_and_dirichlet_values()


@pytest.mark.long
@pytest.mark.parallel(2)
def test_they_are_sharp_on_two_ranks():
    check_a_lumped_energy_and_dirichlet_values()
