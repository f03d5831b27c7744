"""Fields that evolve in an elastic body, against exact rates and the schemes' guarantees."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from problems import MUMPS, box, field, finish, orders
from pymittagleffler import mittag_leffler
from unit_boxes import SCHEMES

import tfch_fem as tf
from tfch_fem.time.fields.growth_bounds import growth_bounds
from tfch_fem.time.fields.linearised_fields import energy_growth

WELL, KAPPA, MOBILITY = "(c^2 - 1)^2/4", 0.005, 0.1
# Lamé's constants are 1.5 and 1, so this misfit raises F″ by 4G(λ + G)e²/(λ + 2G).
COHERENT, GAIN = tf.Elasticity({"young": 2.6, "poisson": 0.3}, "0.4*c"), 10 * 0.4**2 / 3.5
UNEVEN = {"c11": "2.5 + c", "c12": "1.5 + c/2", "c44": "1 + c^2/2"}


def alloy(alpha, elasticity=COHERENT, **keys):
    fields = {"c": tf.Field(alpha, KAPPA, **({"mobility": MOBILITY} | keys))}
    return tf.PhaseFields(WELL, fields, elasticity=elasticity)


def wave():
    mesh = box(24, 3, periodic=[True, True])
    return field(mesh, lambda x, y: 1e-5 * fd.cos(2 * np.pi * x), 2)


def blobs(cells=12, degree=1, **keys):
    def shape(x, y):
        return 0.1 + 0.5 * fd.cos(2 * np.pi * x) * fd.cos(2 * np.pi * y) + fd.sin(2 * np.pi * x) / 5

    return field(box(cells, cells, **keys), shape, degree)


SIGMA = -MOBILITY * 4 * np.pi**2 * (KAPPA * 4 * np.pi**2 - 1 + GAIN)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_small_mode_grows_at_the_rate_of_the_coherent_spinodal(scheme):
    solver = finish(tf.FEMSolver(alloy(0.6), wave(), scheme=scheme), tf.AdaptiveSteps(1, 1e-4))
    assert solver.extremes()[1] == pytest.approx(1e-5 * mittag_leffler(SIGMA, 0.6, 1).real, 1e-3)


def test_the_guard_sees_that_rate():
    elements = tf.FEMSolver(alloy(1.0), wave()).discretisation
    sigma = energy_growth(elements, elements.values(), 0.0, 0.1, 300)[0].sigma
    assert sigma == pytest.approx(SIGMA, rel=0.03)


@pytest.mark.parametrize("misfit", ["0", "0.05*c^2"])
def test_the_bound_on_growth_allows_for_what_a_load_softens(misfit):
    """The well is convex at c = 0.8, but a stiffness or a misfit in c makes it unstable."""
    stiffness = {"young": "1/(1 + c^2)" if misfit == "0" else 100, "poisson": 0}
    body = tf.Elasticity(stiffness, misfit, mean_stress=2 if misfit == "0" else 40)
    start = field(box(64, periodic=[True]), lambda x: 0.8 + 0 * x, 2)
    elements = tf.FEMSolver(alloy(1.0, body), start).discretisation
    exact = MOBILITY * (4 - 0.92) ** 2 / (4 * KAPPA)
    bound = MOBILITY * 4**2 / (4 * KAPPA)  # it takes no credit for the well
    assert growth_bounds(elements, elements.values()) == [pytest.approx(bound)]
    sigma = energy_growth(elements, elements.values(), 0.0, 1.0, 300)[0].sigma
    assert sigma == pytest.approx(exact, rel=0.05)


def test_l1plus_keeps_its_energy_identity_with_any_stiffness_and_load():
    keys = {"displacement": {"left": [0, "0.1*y"]}, "traction": {"right": [0.2, 0.1]}}
    solver = tf.FEMSolver(alloy(1.0, tf.Elasticity(UNEVEN, "0.2*c + 0.1*c^2", **keys)), blobs())
    before, mass = solver.energy(), solver.mass()
    for step in tf.evolve(solver, tf.UniformSteps(0.15, 0.05)):
        if step.dt:
            loss = MOBILITY * fd.assemble(fd.inner(fd.grad(solver.mu), fd.grad(solver.mu)) * fd.dx)
            assert before - solver.energy() == pytest.approx(step.dt * loss, rel=1e-5)
            before = solver.energy()
    assert solver.mass() == pytest.approx(mass, abs=1e-14)


def test_a_reaction_follows_the_stress_of_a_load_that_changes():
    """Without a misfit, c′ = stress_xx = t in a bar."""
    keys = {"displacement": {"left": 0}, "traction": {"right": "t"}}
    body = tf.Elasticity({"young": "1 + c + t", "poisson": 0.2}, **keys)
    fields = {"c": tf.Field(1, mobility=0, reaction=lambda stress_xx: stress_xx)}
    solver = tf.FEMSolver(
        tf.PhaseFields("0*c", fields, elasticity=body), field(box(4), lambda x: 0 * x)
    )
    finish(solver, tf.AdaptiveSteps(2, 1e-4))
    np.testing.assert_allclose(solver.extremes(), 2, rtol=1e-3)
    np.testing.assert_allclose(solver.fields["stress_xx"].dat.data_ro, 2, rtol=1e-4)


@pytest.mark.long
def test_the_direct_solver_takes_the_same_steps():
    body = tf.Elasticity(UNEVEN, "0.3*c", mean_stress={"xx": "t"})
    model = alloy(0.7, body, mobility="0.1*exp(hydrostatic_stress)")
    usual, direct = (
        finish(
            tf.FEMSolver(model, blobs(8, periodic=[True, False]), options, scheme="bdf"),
            tf.UniformSteps(0.1, 0.02),
        )
        for options in (None, MUMPS)
    )
    np.testing.assert_allclose(usual.phi.dat.data_ro, direct.phi.dat.data_ro, atol=1e-5)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.parallel(2))])
def test_a_run_goes_on_from_a_checkpoint(ranks, shared_path):
    body = tf.Elasticity(UNEVEN, "0.3*c", mean_stress={"xx": 0.1}, displacement={"top": {"y": 0}})
    solver = tf.FEMSolver(alloy(0.7, body), blobs(16, 2, periodic=[True, False]), scheme="bdf")
    finish(solver, tf.AdaptiveSteps(0.01))
    tf.save_checkpoint(solver, path := shared_path / "blobs.h5")
    resumed = finish(tf.load_checkpoint(path), tf.AdaptiveSteps(0.02))
    assert resumed.energy() == pytest.approx(finish(solver, tf.AdaptiveSteps(0.02)).energy(), 1e-6)
    assert fd.assemble(resumed.fields["stress_xx"] * fd.dx) == pytest.approx(0.1, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"axisymmetric": True}])
def test_a_manufactured_displacement_converges_at_the_elements_order(options):
    exact = ["0.1*(1 + t)*sin(x)*cos(2*y)", "0.1*cos(x)*exp(y*t)"]
    body = tf.Elasticity(UNEVEN, "0.3*c", manufactured=exact, traction={"top": [1, 0]})
    model, errors = alloy(0.7, body, manufactured="(1 + t)*cos(2*x)*sin(y + 1)/2"), []
    for cells in (24, 48):
        solver = tf.FEMSolver(
            model, field(box(cells, cells), lambda x, y: 0 * x), scheme="bdf", **options
        )
        measures = finish(solver, tf.UniformSteps(0.01, 0.0025)).measures()
        errors.append([measures[f"error_{n}"] for n in ("c", "displacement_x", "displacement_y")])
    np.testing.assert_allclose(orders(errors), 2, atol=0.2)


@pytest.mark.long
def test_a_given_displacement_must_agree_with_the_manufactured_one():
    def start(**displacement):
        exact = ["0.1*x", "0.2*x + 0.1*y"]
        body = tf.Elasticity(UNEVEN, "0.3*c", manufactured=exact, displacement=displacement)
        model = alloy(0.7, body, manufactured="0.3 + 0.1*x")
        return tf.FEMSolver(model, field(box(4, 4), lambda x, y: 0 * x))

    assert start(left=[0, "exact"], right="exact").measures()["error_displacement_y"] < 1e-6
    with pytest.raises(tf.InputError, match=r"differs from elasticity\.displacement\.left"):
        start(left=0)


def precipitate(**tables):
    return {
        "parameters": {"e": 0.1},
        "model": {"free_energy": WELL},
        "fields": {"c": {"alpha": 0.8, "kappa": 4e-4, "initial": "tanh((0.3 - hypot(x, y))/0.03)"}},
        "elasticity": {
            "stiffness": {"c11": 2.5, "c12": 1.5, "c44": 1},
            "misfit": "e*(1 + c)/2",
            "displacement": {"left": {"x": 0}, "bottom": {"y": 0}},
        },
        "domain": {"size": [1, 1]},
        "time": {"end": 0.01, "scheme": "bdf"},
        "output": {"columns": {"elastic_energy": {"integral": "elastic_energy"}}},
    } | tables


@pytest.mark.long
def test_chosen_and_adaptive_meshes_agree_and_write_the_displacement_as_vectors(tmp_path):
    chosen = tf.run_case(precipitate(), tmp_path / "chosen")
    adapted = tf.run_case(precipitate(space={"adapt": True}), tmp_path / "adapted")
    energies = [run.diagnostics["elastic_energy"][-1] for run in (chosen, adapted)]
    assert energies[1] == pytest.approx(energies[0], rel=0.01)
    arrays = meshio.read(max((tmp_path / "adapted").rglob("*.vtu"))).point_data
    np.testing.assert_array_equal(arrays["displacement"][:, 1], arrays["displacement_y"])
    assert adapted.snapshot(-1).values["stress_xx"].min() < 0
