"""Tempered kernels and several orders in both solvers, against the inverse Laplace transform."""

import numpy as np
import pytest
from problems import box, built, field, finish, orders, random_steps

import tfch_fem as tf
from checks.cross.truth.laplace import invert
from tfch_fem.io.case.reading import load_case

ORDERS = [
    {"alpha": 0.4, "weight": 0.8},
    {"alpha": 0.7, "weight": 0.3},
    {"alpha": 1, "weight": 0.05},
]
TEMPERED, BOTH = {"alpha": 0.5, "tempering": 4.0}, {"orders": ORDERS, "tempering": 2.0}
KERNELS = {"tempered": TEMPERED, "both": BOTH, "distributed": {"orders": lambda a: 2 * a}}
LINE = {"domain": {"size": [1.0], "cells": [32]}, "space": {"method": "spectral"}}


def transform(kernel, p):
    """K̂(p)."""
    shifted = p + kernel.get("tempering", 0)
    if callable(terms := kernel.get("orders", [kernel])):  # the density 2α
        return 2 * (shifted * (np.log(shifted) - 1) + 1) / np.log(shifted) ** 2 / shifted
    return sum(term.get("weight", 1) * shifted ** (term["alpha"] - 1) for term in terms)


def amplitude(kernel, sigma, t, growth=0.0):
    """That of a mode with the eigenvalue σ, which starts at 1."""
    return invert(lambda p: 1 / (p - sigma / transform(kernel, p)), t, growth).squeeze()


def wave(kernel, curvature, start=1.0, **options):
    """A solver for one cosine in a quadratic energy, with its eigenvalue."""
    model = tf.PhaseFields(
        f"{curvature}*u^2/2", {"u": tf.Field(kappa=0.01, mobility=0.2, **kernel)}
    )
    values = start * np.cos(np.pi * (np.arange(4) + 0.5) / 4)
    sigma = -0.2 * np.pi**2 * (curvature + 0.01 * np.pi**2)
    return tf.SpectralSolver(model, values, [1.0], "neumann", **options), values[0], sigma


@pytest.mark.parametrize("options", [{}, {"scheme": "bdf", "max_order": 2}])
@pytest.mark.parametrize("name", KERNELS)
def test_both_schemes_keep_their_order(name, options):
    errors = []
    for steps in (120, 240):
        solver, first, sigma = wave(KERNELS[name], 1.0, **options)
        course = [(solver.t, solver.phi[0]) for _ in tf.evolve(solver, tf.GradedSteps(1, steps, 4))]
        times, values = np.transpose(course)
        errors.append(np.abs(values / first - amplitude(KERNELS[name], sigma, times)).max())
    assert orders(errors)[0] > 1.85 and errors[-1] < 1e-3


@pytest.mark.parametrize("scheme", [pytest.param("l1plus", marks=pytest.mark.long), "bdf"])
@pytest.mark.parametrize(
    "kernel", [{"alpha": 0.3, "tempering": 1e3}, BOTH, {"orders": [{"alpha": 1, "weight": 0.1}]}]
)
@pytest.mark.parametrize("cause", ["energy", "reaction"])
def test_a_hidden_mode_grows_at_the_rate_of_the_kernel(cause, kernel, scheme):
    """It starts far below the tolerance, beside a stable mode that lets the steps be long."""
    rate = 20.0
    sigma, end = rate * transform(kernel, rate), 14 / rate
    drive = {"reaction": f"{sigma + 1}*v"} if cause == "reaction" else {}
    energy = "u^2/2 + " + ("v^2/2" if drive else f"{sigma}*(v^4 - v^2/2)")
    fields = {
        "u": {"alpha": 0.6, "kappa": 0.01, "mobility": 0.01, "initial": "cos(pi*x)"},
        "v": kernel | drive | {"kappa": 1.0, "conserved": False, "initial": "1e-9"},
    }
    time = {"end": end, "scheme": scheme}
    solver = finish(*built(model={"free_energy": energy}, fields=fields, time=time, **LINE))
    right = 1e-9 * amplitude(kernel, sigma, end, rate)
    assert solver.mass("v") == pytest.approx(right, rel=0.06)


@pytest.mark.parametrize("kernel", [TEMPERED, BOTH])
def test_the_mass_is_exact_and_the_modified_energy_never_rises(kernel):
    start = 0.1 + 0.5 * np.random.default_rng(1).uniform(-1, 1, (12, 12))
    model = tf.CahnHilliard(epsilon=0.08, mobility=0.5, **kernel)
    solver = tf.SpectralSolver(model, start, size=[1.0, 1.0], extrapolation="fixed")
    energies, mass = [solver.energy()], solver.mass()
    for _ in tf.evolve(solver, tf.GivenSteps(np.cumsum(random_steps(0, 30)))):
        energies.append(solver.modified_energy())
    assert np.diff(energies).max() < 1e-10 * energies[0] < energies[0] - energies[-1]
    assert solver.mass() == pytest.approx(mass, abs=1e-14)


def test_a_supply_and_a_dose_move_the_mass_as_the_kernel_says():
    model = tf.CahnHilliard(epsilon=0.3, mobility=0.1, source=0.2, **BOTH)
    solver = tf.SpectralSolver(model, np.zeros(8), size=[1.0], scheme="bdf")
    finish(solver, tf.AdaptiveSteps(0.5, tolerance=1e-5))
    solver.set_field(solver.phi + 0.3, remember=False)
    finish(solver, tf.AdaptiveSteps(1.0, tolerance=1e-5))
    supplied = invert(lambda p: 0.2 / p**2 / transform(BOTH, p), 1.0)[0]
    assert solver.mass() == pytest.approx(0.3 + supplied, rel=1e-4)


@pytest.mark.parallel([1, 2])
def test_fields_with_unlike_kernels_go_on_from_a_checkpoint(shared_path):
    import firedrake as fd

    kernels, mesh = {"a": TEMPERED, "b": BOTH, "c": {"alpha": 0.8}}, box(40)
    model = tf.PhaseFields(
        "(a^2 + b^2 + c^2)/2",
        {name: tf.Field(kappa=0.1, conserved=False, **kernels[name]) for name in kernels},
    )
    starts = {name: field(mesh, lambda x: 1 + fd.cos(np.pi * x)) for name in kernels}
    whole = finish(tf.FEMSolver(model, starts, scheme="bdf"), tf.AdaptiveSteps(0.3))
    tf.save_checkpoint(whole, shared_path / "a.h5")
    resumed = tf.load_checkpoint(shared_path / "a.h5")
    for solver in (whole, resumed):
        finish(solver, tf.AdaptiveSteps(1.0))
    for name, kernel in kernels.items():
        assert resumed.mass(name) == pytest.approx(whole.mass(name), rel=1e-7)
        assert whole.mass(name) == pytest.approx(amplitude(kernel, -1.0, 1.0), abs=1e-3)
    fields = {name: tf.Field(0.5, 0.1, conserved=False) for name in kernels}
    with pytest.raises(tf.InputError, match=r"tempering = 4\.0.*cannot change"):
        tf.load_checkpoint(shared_path / "a.h5", model=tf.PhaseFields("a*b*c", fields))


def test_a_run_from_python_with_a_distribution_of_orders_resumes(tmp_path):
    def solver():
        model = tf.CahnHilliard(epsilon=0.1, tempering=3, **KERNELS["distributed"])
        return tf.SpectralSolver(model, 0.1 * np.cos(np.linspace(0, 3, 16)), size=[1.0])

    tf.record(solver(), tf.UniformSteps(0.012, 0.001), tmp_path, progress=False)
    run = tf.resume_run(tmp_path, {"time.end": 0.024}, progress=False)
    whole = finish(solver(), tf.UniformSteps(0.024, 0.001))
    assert run.diagnostics["energy"][-1] == pytest.approx(whole.energy(), rel=1e-9)


@pytest.mark.parametrize("scheme", ["l1plus", "bdf"])
def test_a_manufactured_solution_is_approached(scheme):
    model = BOTH | {"epsilon": 0.3, "manufactured": "0.4*(1 + t^1.5)*cos(pi*x)"}
    errors = []
    for steps in (16, 32):
        time = {"end": 1.0, "stepping": "graded", "steps": steps, "scheme": scheme}
        errors.append(finish(*built(model=model, time=time, **LINE)).measures()["error_phi"])
    assert orders(errors)[0] > 1.8 and errors[-1] < 1e-3


def test_settings_reach_each_number_of_a_kernel():
    case = LINE | {"initial": {"noise": 0.1}, "time": {"end": 1}, "parameters": {"w": 2}}
    case["model"] = {"epsilon": 0.1, "orders": [{"alpha": 0.5, "weight": "w"}, {"alpha": 0.9}]}
    settings = ["model.orders.1.weight=w/4", "model.orders.0.alpha=0.3", "parameters.w=8"]
    terms = load_case(case, settings).model.orders
    assert [(term.alpha, term.weight) for term in terms] == [(0.3, 8), (0.9, 2)]
    assert load_case(case, ["model.alpha=0.5"]).model.orders is None
    for setting, message in (
        ("model.orders.2.weight=1", "no list with that entry"),
        ("model.orders.0.wieght=1", "may have only weight"),
        ("model.orders=[0.5,0.9]", "must be a table with the key alpha"),
        ("model.tempering=-1", "model.tempering must be greater"),
    ):
        with pytest.raises(tf.InputError, match=message):
            load_case(case, [setting])


@pytest.mark.long
def test_an_adaptive_mesh_carries_a_bank_of_modes_for_each_tempering():
    """A shrinking drop changes the mesh, on which two uniform fields relax by their own kernels."""
    drop = "tanh((0.3 - hypot(x - 0.5, y - 0.5))/0.03)"
    fields = {
        "a": TEMPERED | {"epsilon": 0.02, "conserved": False, "mobility": 40, "initial": drop},
        "b": BOTH | {"kappa": 0.1, "conserved": False, "initial": "1"},
    }
    solver, controller = built(
        model={"free_energy": "(a^2 - 1)^2/4 + b^2/2"},
        fields=fields,
        domain={"size": [1.0, 1.0]},
        space={"adapt": True, "tolerance": 0.03},
        time={"end": 1.0, "scheme": "bdf"},
    )
    counts = [solver.measures()["nodes"] for _ in tf.evolve(solver, controller)]
    assert len(set(counts[10:])) > 1  # by then the first steps are folded into modes
    assert solver.mass("b") == pytest.approx(amplitude(BOTH, -1.0, 1.0), rel=2e-3)


@pytest.mark.long
def test_a_fit_finds_how_long_the_memory_lasts(tmp_path):
    times, kernel = np.geomspace(0.02, 3, 16), {"alpha": 0.55, "tempering": 2.5}
    rows = np.c_[times, amplitude(kernel, -1.0, times)]
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="time,mass", comments="")
    start = {"alpha": 0.7, "tempering": 0.5, "kappa": 0.1, "conserved": False, "initial": "1"}
    case = LINE | {"model": {"free_energy": "u^2/2"}, "fields": {"u": start}}
    case["time"] = {"end": 3.0, "scheme": "bdf", "tolerance": 1e-4}
    options = {"data": tmp_path / "a.csv", "jobs": 1, "progress": False}
    fit = tf.fit(case, tmp_path / "fit", vary=[f"fields.u.{key}" for key in kernel], **options)
    for key, right in kernel.items():
        assert fit["parameters"][f"fields.u.{key}"]["value"] == pytest.approx(right, rel=0.01)


def test_a_carried_wave_is_not_amplified_once_the_memory_is_short():
    """With α = 0.5 alone every order of BDF would be stable, but here the steps are classical."""
    kernel, k, x = {"alpha": 0.5, "tempering": 1e4}, 2 * np.pi, np.arange(16) / 16
    model = tf.CahnHilliard(epsilon=0.03, mobility=1e-6, velocity=[0.1], **kernel)
    start = 1 + 1e-4 * (np.cos(k * x) + np.cos(4 * k * x))
    solver = tf.SpectralSolver(model, start, size=[1.0], scheme="bdf")
    finish(solver, tf.UniformSteps(2.0, 0.005))
    assert np.abs(solver.phi - 1).max() < 2e-4


def test_a_field_takes_the_rate_of_another_by_that_fields_kernel():
    still = {"kappa": 0.1, "conserved": False}
    fields = {
        "a": TEMPERED | still | {"initial": "1"},
        "b": BOTH | still | {"initial": "0", "source": "rate(a)"},
    }
    model, time = {"free_energy": "(a^2 + b^2)/2"}, {"end": 1, "scheme": "bdf", "tolerance": 1e-4}
    line = {"domain": {"size": [1.0], "cells": [4]}, "space": {"degree": 1}}
    solver = finish(*built(model=model, fields=fields, time=time, **line))

    def of_b(p):
        return -1 / (p + 1 / transform(TEMPERED, p)) / (p * transform(BOTH, p) + 1)

    assert solver.mass("b") == pytest.approx(invert(of_b, 1.0)[0], rel=1e-3)
