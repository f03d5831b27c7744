"""Runs with thermal noise: their repeatability, their steps, and what they refuse."""

import re

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import tfch_fem as tf
from tests.problems import box, built, finish
from tfch_fem.fem.domain.nodes import node_positions
from tfch_fem.model.noise import noise_at

pytestmark = pytest.mark.usefixtures("no_warnings")
WARM = tf.Thermal(1e-5, seed=3)
COUPLED = {
    "a": tf.Field(0.6, 0.01, {"a": "1 + x", "b": "0.3*x"}, boundary_potential={1: 0}),
    "b": tf.Field(0.6, 0.02, {"a": "0.3*x", "b": 0.5}),
    "c": tf.Field(0.9, 0.01, "2 - x", conserved=False, tempering=3.0, boundary_value={2: 0}),
}


def three_fields(mesh, degree=1, **options):
    model = tf.PhaseFields("a^2 + b^2 + c^2 + a*c^2", COUPLED, thermal=WARM)
    start = fd.Function(fd.FunctionSpace(mesh, "CG", degree))
    return tf.FEMSolver(model, dict.fromkeys(COUPLED, start), **options)


def case(**tables):
    plain = {
        "model": {"alpha": 0.7, "epsilon": 0.1},
        "domain": {"size": [1.0], "cells": [32]},
        "space": {"method": "spectral"},
        "initial": {"expression": "0.1"},
        "thermal": {"energy": 1e-4, "seed": 2},
        "time": {"end": 0.01},
    }
    return {key: plain.get(key, {}) | tables.get(key, {}) for key in plain | tables}


def checksums(solver):
    """Return a weighted sum of each field, which no numbering of the nodes changes."""
    weights = noise_at(node_positions(solver.phi.function_space()), 7, solver.comm)
    return solver.comm.allreduce(solver.discretisation.values() @ weights)


MESHES = {
    "cubic triangles": lambda: (box(2, 3), 3),
    "periodic quadrilaterals": lambda: (box(3, 3, periodic=[True, True], simplices=False), 2),
    "tetrahedra": lambda: (box(2, 1, 2), 1),
    "prisms": lambda: (fd.ExtrudedMesh(fd.UnitSquareMesh(2, 1), 3), 1),
    "a surface": lambda: (fd.UnitIcosahedralSphereMesh(0), 1),
}


@pytest.mark.parametrize(
    "name", [n if "quad" in n else pytest.param(n, marks=pytest.mark.long) for n in MESHES]
)
def test_the_loads_have_the_covariance_of_a_tensor_mobility(name):
    mesh, degree = MESHES[name]()
    space, x = fd.FunctionSpace(mesh, "CG", degree), fd.SpatialCoordinate(mesh)
    mobility = fd.Identity(len(x)) * (2 + x[0]) + fd.as_tensor(np.ones((len(x),) * 2).tolist())
    model = tf.PhaseFields("u^2", {"u": tf.Field(0.5, 0.01, mobility)}, thermal=WARM)
    source = tf.FEMSolver(model, fd.Function(space)).problem.noise.source
    loads = np.array([source.draw(5, index)[0] for index in range(4000)])
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    wanted = fd.assemble(fd.inner(mobility * fd.grad(u), fd.grad(v)) * fd.dx).M.values
    sizes = np.sqrt(wanted.diagonal())
    assert np.abs((loads.T @ loads / len(loads) - wanted) / np.outer(sizes, sizes)).max() < 0.09
    assert np.abs(loads.sum(axis=1)).max() < 1e-13 * sizes.sum()


@pytest.mark.long
@pytest.mark.parametrize("method", ["spectral", "fem"])
def test_coupled_fields_and_unlike_kernels_reach_one_temperature(method):
    """The energy is the sum of three squares, whatever the mobilities and the kernels are."""
    count, varies = 3000, "*(1 + 20*x)" if method == "fem" else ""
    m = [f"{value}{varies}" if varies else value for value in (1.0, -0.6, 0.5, 1e3)]
    fields = {
        "a": tf.Field(0.7, 1e-7, {"a": m[0], "b": m[1]}),
        "b": tf.Field(0.7, 1e-7, {"a": m[1], "b": m[2]}),
        "c": tf.Field(None, 1e-7, m[3], orders=[{"alpha": 0.5}, {"alpha": 1}], conserved=False),
    }
    model = tf.PhaseFields("a^2 + b^2 + c^2 + a*c + b*c/2", fields, thermal=WARM)
    if method == "fem":
        start = fd.Function(fd.FunctionSpace(box(count // 2), "CG", 2))
        solver = tf.FEMSolver(model, dict.fromkeys(fields, start))
    else:
        solver = tf.SpectralSolver(model, dict.fromkeys(fields, np.zeros(count)), [1.0])
    finish(solver, tf.AdaptiveSteps(0.1, tolerance=1e-2))
    assert solver.energy() == pytest.approx(3 * count * WARM.energy / 2, rel=0.045)
    assert abs(solver.mass("a")) + abs(solver.mass("b")) < 1e-15


@pytest.mark.long
def test_firedrakes_own_solver_has_the_same_noise():
    mesh, steps = box(4, 3), tf.GivenSteps(np.geomspace(1e-8, 1e-4, 12))
    usual, plain = (
        checksums(finish(three_fields(mesh, solver_parameters=options), steps))
        for options in (None, {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"})
    )
    assert plain == pytest.approx(usual, rel=1e-5)


@pytest.mark.parallel(2)
def test_a_seed_gives_the_same_run_on_two_ranks_and_through_a_checkpoint(tmp_path):
    """A fixed grid's steps are solved in full, so only the noise itself could differ."""
    steps = tf.GivenSteps(1e-10 * 2.0 ** np.arange(6), snapshots=[8e-10])
    serial = finish(three_fields(box(5, 4, comm=MPI.COMM_SELF), 2), steps)
    shared = three_fields(box(5, 4), 2)
    next(step for step in tf.evolve(shared, steps) if step.snapshot)
    tf.save_checkpoint(shared, path := shared.comm.bcast(tmp_path / "state.h5"))
    wanted = checksums(serial)
    for solver in (shared, tf.load_checkpoint(path)):
        # The solver measures all fields' errors in one norm.
        assert checksums(finish(solver, steps)) == pytest.approx(
            wanted, abs=1e-5 * max(abs(wanted))
        )


@pytest.mark.parallel(2)
def test_default_steps_are_the_same_on_two_ranks():
    """Other steps would give another realisation. Here the fastest growing mode limits them."""

    def run(comm):
        start = fd.Function(fd.FunctionSpace(box(12, 12, comm=comm), "CG", 1))
        solver = tf.FEMSolver(tf.CahnHilliard(0.7, 0.08, thermal=WARM), start)
        return [step.time for step in tf.evolve(solver, tf.AdaptiveSteps(0.1))], solver.extremes()

    (times, ends), (own_times, own_ends) = run(MPI.COMM_WORLD), run(MPI.COMM_SELF)
    assert times == pytest.approx(own_times, rel=1e-12)
    assert ends == pytest.approx(own_ends, rel=1e-3)


@pytest.mark.parametrize("method", ["spectral", "fem"])
def test_a_resumed_run_is_the_unbroken_one(method, tmp_path):
    tables = case(space={"method": method}, output={"times": [0.004]})
    whole = tf.run_case(tables, tmp_path / "whole", progress=False)
    tf.run_case(tables, tmp_path / "parts", {"time.end": 0.004}, progress=False)
    parts = tf.resume_run(tmp_path / "parts", {"time.end": 0.01}, progress=False)
    other = tf.run_case(tables, tmp_path / "other", {"thermal.seed": 3}, progress=False)
    energies = whole.diagnostics["energy"]
    assert parts.diagnostics["energy"] == pytest.approx(energies, rel=1e-6)
    assert other.diagnostics["max"][-1] != pytest.approx(whole.diagnostics["max"][-1], rel=1e-3)
    assert np.ptp(whole.diagnostics["mass"]) < 1e-15


def test_nuclei_arrive_on_time_and_the_fluctuations_stay():
    nuclei = {"count": 2, "radius": 0.02, "width": 0.01, "value": 1, "between": [0.5, 1.0]}
    field = {"alpha": 1, "kappa": 1e-6, "conserved": False, "initial": "0", "nuclei": nuclei}
    tables = case(domain={"cells": [4000]}, time={"end": 12.0}, thermal={"energy": 1e-9})
    del tables["initial"]
    tables |= {"model": {"free_energy": "u^2"}, "fields": {"u": field}}
    solver, controller = built(**tables)
    assert max(solver.phi.max() for _ in tf.evolve(solver, controller)) > 0.9
    assert solver.energy() == pytest.approx(4000 * 1e-9 / 2, rel=0.07)


def test_no_step_is_rejected_and_a_stop_keeps_its_step():
    solver, controller = built(**case(time={"end": 10.0, "stop": "max > 0.8"}))
    steps = list(tf.evolve(solver, controller))
    assert steps[-1].stopped
    assert not any(step.rejections for step in steps)
    unstopped, controller = built(**case(time={"end": 10.0}))
    assert (
        next(s for s in tf.evolve(unstopped, controller) if s.step == solver.steps).time == solver.t
    )


DRIVEN = {
    "a moving front": ("(u^2 - 1)^2/4 - 0.2*u", "tanh(20*(0.2 - x))", {}, 20.0),
    "a growing wave": ("(u^2 - 1)^2/4", "1e-3*cos(pi*x)", {}, 8.0),
    "a source that waves": ("u^2", "0", {"source": "sin(9*t)*cos(pi*x)"}, 2.0),
    "a late pulse": ("u^2", "0", {"source": "where(t > 19.5, cos(pi*x), 0)"}, 20.0),
    "a reaction": ("u^2/2", "1e-3*(1 + x)", {"reaction": "2*u - u^2"}, 8.0),
}


@pytest.mark.parametrize("name", DRIVEN)
def test_with_faint_noise_the_steps_follow_the_deterministic_solution(name):
    energy, start, terms, end = DRIVEN[name]

    def run(kt, **time):
        field = {"alpha": 0.9, "kappa": 1e-3, "conserved": False, "initial": start, **terms}
        tables = case(thermal={"energy": kt}, time={"end": end, **time}, domain={"cells": [64]})
        del tables["initial"]
        return finish(*built(**tables | {"model": {"free_energy": energy}, "fields": {"u": field}}))

    exact, noisy = run(0.0, scheme="bdf", tolerance=1e-5).phi, run(1e-13)
    assert np.abs(noisy.phi - exact).max() < 0.01 * np.abs(exact).max()


FEM = {"method": "fem", "degree": 1}
OBSTACLE = {"kind": "custom", "convex": "0", "concave": "-phi^2/2", "bounds": [-1, 1]}
REFUSED = {
    'scheme = "bdf"': {"time": {"scheme": "bdf"}},
    'extrapolation = "fixed"': {"time": {"extrapolation": "fixed"}},
    'stepping = "energy"': {"time": {"stepping": "energy"}},
    "a stop at a steady state": {"time": {"stop": "steady"}},
    "an adaptive mesh": {"space": FEM | {"adapt": True}},
    "a mobility that depends on the fields": {"space": FEM, "model": {"mobility": "1 - phi^2"}},
    "mobility that depends on t": {"space": FEM, "model": {"mobility": "1 + t"}},
    "a domain that is spherical": {"space": FEM, "domain": {"spherical": True}},
    "the bounds of φ": {"space": FEM, "model": {"potential": OBSTACLE}},
}


@pytest.mark.parametrize("feature", REFUSED)
def test_what_cannot_be_right_is_refused_by_name(feature):
    with pytest.raises(tf.InputError, match=f"cannot go with .*{re.escape(feature)}"):
        finish(*built(**case(**REFUSED[feature])))


def test_more_that_is_refused(tmp_path):
    unlike = {
        "a": tf.Field(0.5, 1.0, {"a": 1.0, "b": 0.5}),
        "b": tf.Field(0.6, 1.0, {"a": 0.5, "b": 1.0}),
    }
    with pytest.raises(tf.InputError, match="couples a and b, whose kernels differ"):
        tf.PhaseFields("a^2 + b^2", unlike, thermal=WARM)
    with pytest.raises(tf.InputError, match=r"cannot go with fields\.u\.manufactured"):
        tf.PhaseFields("u^2", {"u": tf.Field(0.5, 1.0, manufactured="t")}, thermal=WARM)
    for study in (tf.converge, tf.compare):
        with pytest.raises(tf.InputError, match="would draw other noise"):
            study(case(), tmp_path / study.__name__, progress=False)
    for arguments in ((-1.0,), (np.nan,), (1.0, 0.5), (1.0, -1), ("hot",)):
        with pytest.raises(tf.InputError, match=r"thermal\."):
            tf.Thermal(*arguments)


def test_a_logarithm_is_right_until_the_fluctuations_reach_its_edge():
    model = {"potential": {"kind": "flory_huggins", "theta": 2.0}, "epsilon": 1e-4}
    tables = case(model=model, domain={"cells": [4000]}, initial={"expression": "0"})
    tables["thermal"]["energy"], tables["time"]["end"] = 1e-7, 1e-3
    solver, controller = built(**tables)
    start = solver.energy()
    assert finish(solver, controller).energy() - start == pytest.approx(4000 * 1e-7 / 2, rel=0.07)
    with pytest.raises(tf.RunError, match="all but reached the edge"):
        finish(*built(**tables | {"thermal": {"energy": 1e-3}}))


def test_a_grid_that_starts_coarse_is_reported(caplog):
    finish(*built(**case(time={"stepping": "uniform", "dt": 1e-3})))
    assert [record.code for record in caplog.records] == ["cold-modes"]
    caplog.clear()


@pytest.mark.parametrize("space", [{}, FEM], ids=["spectral", "fem"])
def test_a_temperature_in_the_place_of_kt_is_refused(space):
    with pytest.raises(tf.InputError, match=r"thermal\.energy = 300 is about .* must be kT"):
        built(**case(space=space, model={"epsilon": 0.03}, thermal={"energy": 300}))


@pytest.mark.parametrize("space", [{}, FEM], ids=["spectral", "fem"])
@pytest.mark.parametrize("conserved", [True, False])
def test_the_rate_of_a_noisy_field_holds_its_noise(space, conserved):
    """With one memory, ∂ₜᵅw = ½ ∂ₜᵅu keeps w at u/2 at every node."""
    shared = {"alpha": 0.7, "initial": "0", "conserved": conserved}
    fields = {"u": shared | {"kappa": 1e-3}, "w": shared | {"mobility": 0, "source": "rate(u)/2"}}
    tables = case(space=space)
    del tables["initial"]
    solver = finish(*built(**tables | {"model": {"free_energy": "u^2"}, "fields": fields}))
    u, w = solver.discretisation.values()
    assert u.std() > 1e-3 and w == pytest.approx(u / 2, abs=1e-3 * u.std())


def test_each_region_heats_at_the_rate_of_its_own_mobility():
    """From rest, each node's energy is (kT/2)(1 − exp(−2Mt)) if F = u²/2."""
    line = fd.UnitIntervalMesh(8000)
    is_left = fd.conditional(fd.SpatialCoordinate(line)[0] < 0.5, 1, 0)
    left = fd.Function(fd.FunctionSpace(line, "DG", 0)).interpolate(is_left)
    mesh = fd.RelabeledMesh(line, [left], [7])
    field = tf.Field(1, 0, tf.by_region(mesh, {7: 1.0, "default": 0.05}), conserved=False)
    start = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    solver = tf.FEMSolver(tf.PhaseFields("u^2/2", {"u": field}, thermal=WARM), {"u": start})
    finish(solver, tf.AdaptiveSteps(1.0))
    first = fd.assemble(solver.phi**2 / 2 * fd.dx(7))
    energies = np.array([first, solver.energy() - first]) / (4000 * WARM.energy / 2)
    assert energies == pytest.approx(1 - np.exp([-2, -0.1]), rel=0.07)
