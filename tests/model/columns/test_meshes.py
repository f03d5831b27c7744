"""Columns on every kind of mesh, on several ranks, and given in Python."""

import firedrake as fd
import numpy as np
import pytest
from layers import layered_mesh
from problems import MODEL, box, built, field, finish

import tfch_fem as tf
from tfch_fem import Column
from tfch_fem.fem.assembly.sampling import Sampler

LONG = pytest.mark.long


def warped():
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=True)
    x, y = mesh.coordinates.dat.data.T
    x += 0.5 * x * (1 - x) * y
    return mesh


@pytest.mark.parametrize(
    ("mesh", "degree"),
    [
        (lambda: box(5), 3),
        (lambda: box(4, 3), 2),
        (warped, 2),
        pytest.param(lambda: box(3, 2, 2), 2, marks=LONG),
        pytest.param(lambda: box(3, 2, 2, simplices=False), 3, marks=LONG),
        pytest.param(lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 3), 2, marks=LONG),
    ],
)
def test_a_quadratic_is_sampled_exactly(mesh, degree):
    u = field(mesh(), lambda *x: sum(each**2 for each in x), degree)
    space = u.function_space()
    sampler, ones = Sampler(space), np.ones(space.mesh().geometric_dimension)
    point = np.array([0.37, 0.81, 0.5][: len(ones)])
    assert sampler.at_point(u, point)() == pytest.approx(point @ point, rel=1e-12)
    slope = sampler.at_point(u.dx(0), point)
    sampler.update()
    assert slope() == pytest.approx(2 * point[0], rel=0.01)  # it is exact on straight cells
    assert sampler.at_point(u, ones)() == pytest.approx(len(ones), rel=1e-12)
    assert sampler.at_point(u, 1.1 * ones) is sampler.root(u, 2 * ones, 3 * ones) is None
    for end in (ones, point, np.eye(len(ones))[0]):  # through vertices, through cells, along edges
        assert sampler.root(u - 0.1, 0 * end, end)() == pytest.approx(0.1**0.5, rel=1e-6)
        last = np.linalg.norm(end) + 0.1**0.5
        assert sampler.root(u - 0.1, -end, 2 * end)() == pytest.approx(last, rel=1e-6)


def test_a_root_is_that_of_the_piecewise_linear_field():
    u = tf.noise(fd.FunctionSpace(box(7, 5), "CG", 1))
    sampler, start, end = Sampler(u.function_space()), np.array([0.1, 0]), np.array([0.7, 0.8])
    root = sampler.root(u, start, end)()
    values = [sampler.at_point(u, start + s * (end - start))() for s in np.linspace(root, 1, 12)]
    assert abs(values[0]) < 1e-9 and abs(np.sign(values[1:]).sum()) == 11


@pytest.mark.long
@pytest.mark.parametrize("shape", ["disc", "sphere"])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_point_on_a_curved_boundary_is_found(shape, degree):
    point = [0.6, 0.8] if shape == "disc" else [0.48, 0.64, 0.6]
    solver, _ = built(
        model={"alpha": 1, "epsilon": 0.5},
        domain={"shape": shape, "h": 0.4},
        space={"degree": degree},
        initial={"expression": "x"},
        time={"end": 1},
        output={"columns": {"probe": {"value": "phi", "at": point}}},
    )
    assert solver.measures()["probe"] == pytest.approx(point[0], rel=0.02 if degree == 1 else 1e-3)


def check_regions_and_python_forms(folder):
    mesh = layered_mesh(4, 4)
    y = fd.SpatialCoordinate(mesh)[1]
    solver = tf.FEMSolver(MODEL, field(mesh, lambda x, y: x + y / 4 - 0.6))
    columns = {
        "in_b": Column(integral="phi", over="b"),
        "in_a": {"mean": "x", "over": "Region 1"},
        "top_of_a": Column(max=lambda phi, x: phi + x[0], over="a"),
        "steepest": Column(max="ddx(phi)*x", over="a"),
        "corner": Column(value=solver.phi * y, at=(1, 1)),
        "front": Column(root=lambda phi: phi, along=np.array([[0, 0.3], [1, 0.3]])),
        "edge": Column(min="phi", over="boundary 4"),
        "form": solver.phi**2 * fd.dx,
        "own": lambda solver: solver.mass() + solver.t,
    }
    steps = tf.AdaptiveSteps(1.0, 1e-2, stop="form > 0.1")
    table = tf.record(solver, steps, folder, columns=columns, progress=False).diagnostics
    first = [0.1375, 0.25, 0.65, 0.5, 0.65, 0.525, -0.35, 17 / 192 + 0.025**2, 0.025]
    assert [table[name][0] for name in columns] == pytest.approx(first, rel=1e-9)
    assert table["own"] == pytest.approx(table["mass"] + table["time"])
    assert table["form"][-1] == pytest.approx(fd.assemble(solver.phi**2 * fd.dx))
    assert table["form"][-1] == pytest.approx(0.1, rel=1e-3)
    for faulty, message in [
        (Column(mean="phi", over="c"), "no region or boundary 'c'"),
        (Column(mean="phi", over=1), "both a region and a boundary"),
        (Column(value="phi", at=[1.2, 0]), "outside the domain"),
        (Column(mean=fd.grad(solver.phi)), "must give a scalar"),
        (Column(mean=fd.SpatialCoordinate(box(2, 2))[0]), "another mesh"),
        (Column(max=fd.FacetNormal(mesh)[0], over="top"), "can only be integrated"),
        (solver.phi, "must be a Column"),
    ]:
        with pytest.raises(tf.InputError, match=message):
            solver.set_columns({"faulty": faulty})
    with pytest.raises(tf.InputError, match="stop cannot use the column 'own'"):
        finish(solver, tf.AdaptiveSteps(1.0, stop="own > 9"))


def test_regions_and_python_forms(tmp_path):
    check_regions_and_python_forms(tmp_path)


@pytest.mark.parallel(2)
def test_regions_and_python_forms_on_two_ranks(shared_path):
    check_regions_and_python_forms(shared_path)


@pytest.mark.long
def test_a_parameter_by_region_is_sharp_in_every_column():
    model = tf.PhaseFields("k*c^2/2", {"c": tf.Field(1, 0.01)}, parameters={"k": {"a": 1, "b": 3}})
    solver = tf.FEMSolver(model, field(layered_mesh(4, 4), lambda x, y: 1 + 0 * x))
    columns = {
        "whole": Column(mean="k*c"),
        "left_half": Column(max="k*c", over="a"),
        "beside": Column(value="k", at=[0.51, 0.3]),
        "border": Column(root="k - 2", along=[[0, 0], [1, 1]]),
    }
    solver.set_columns(columns)
    assert [solver.measures()[name] for name in columns] == pytest.approx([2, 1, 3, 0.5**0.5])


def test_a_stepper_records_columns_of_its_own(tmp_path):
    u = field(box(32), lambda x: fd.cos(np.pi * x), 2)
    u.rename("c")
    v = fd.TestFunction(u.function_space())
    stepper = tf.FractionalStepper((tf.Caputo(u, 1.0) * v + u.dx(0) * v.dx(0)) * fd.dx, u)
    columns = {
        "square": u**2 * fd.dx,
        "probe": Column(value="c*exp(pi^2*t)", at=1 / 3),
        "slope": Column(min=u.dx(0)),
        "node": Column(root=lambda c: c, along=[0.1, 1]),
        "clock": lambda: stepper.t,
    }
    run = tf.record(stepper, tf.UniformSteps(0.02, 2e-3), tmp_path, columns=columns, progress=False)
    t = run.diagnostics["time"]
    decay = np.exp(-(np.pi**2) * t)
    for name, exact in zip(columns, [decay**2 / 2, 0.5, -np.pi * decay, 0.4, t], strict=True):
        assert run.diagnostics[name] == pytest.approx(exact, rel=1e-3)


@pytest.mark.long
def test_columns_follow_an_adaptive_mesh(tmp_path):
    tables = {
        "model": {"free_energy": "(c^2 - 1)^2/4"},
        "fields": {"c": {"alpha": 1, "epsilon": 0.03, "conserved": False}},
        "domain": {"size": [1, 1]},
        "space": {"adapt": True},
        "time": {"end": 100, "tolerance": 1e-2},
        "output": {"columns": {"radius": {"root": "c", "along": [[0, 0], [1, 1]]}}},
    }
    tables["fields"]["c"]["initial"] = "tanh((0.6 - hypot(x, y))/(sqrt(2)*0.03))"
    tables["output"]["columns"]["total"] = {"integral": "c"}
    tf.run_case(tables, tmp_path, {"time.end": 20}, progress=False)
    table = tf.resume_run(tmp_path, {"time.end": 100}, progress=False).diagnostics
    assert np.ptp(table["nodes"]) and table["total"] == pytest.approx(table["mass"])
    assert table["radius"] == pytest.approx(np.sqrt(0.36 - 2 * 0.03**2 * table["time"]), rel=0.02)
    solver = tf.load_checkpoint(tmp_path / "checkpoint.h5", model=built(**tables)[0].model)
    with pytest.raises(tf.InputError, match="UFL cannot follow an adaptive mesh"):
        solver.set_columns({"total": solver.phi * fd.dx})
