"""Free energies that depend on the fields' gradients, against exact values."""

import firedrake as fd
import numpy as np
import pytest
from problems import box, built, field, finish, orders
from pymittagleffler import mittag_leffler
from unit_boxes import solver_on

import tfch_fem as tf

WELL, SQUARE = "(c^2 - 1)^2/4", "(ddx(c)^2 + ddy(c)^2)"
FOURFOLD = "0.3*cos(4*atan2(ddy(c), ddx(c)))"


def fourfold(kappa, delta):
    return f"{kappa}/2*(1 + {delta}*cos(4*atan2(ddy(c), ddx(c))))^2*{SQUARE}"


def drop(width, radius=0.5):
    return lambda x, y: np.tanh((radius - np.hypot(x, y)) / width)


def test_a_quadratic_form_becomes_kappa():
    mixed = "ddx(a)*ddx(b) + ddy(a)*ddy(b)"
    own = "0.02*ddx(a)^2 + 0.03*ddy(a)^2 + 0.01*(ddx(b)^2 + ddy(b)^2)"
    written = {"a": tf.Field(0.7), "b": tf.Field(0.4, 0.02, conserved=False)}
    stated = {
        "a": tf.Field(0.7, {"a": np.diag([0.02, 0.03]), "b": 0.005}),
        "b": tf.Field(0.4, 0.03, conserved=False),
    }
    models = (
        tf.PhaseFields(f"a^2*b^2 + ({own})/2 + 0.005*({mixed})", written),
        tf.PhaseFields("a^2*b^2", stated),
    )
    start = {"a": lambda x, y: np.cos(3 * x + y), "b": lambda x, y: x * y}
    new, right = (
        finish(solver_on("fem", (6, 6), m, start), tf.UniformSteps(0.03, 0.01)) for m in models
    )
    assert not new.problem.system.other_energies  # so matrices hold it, at the same speed
    for name in start:
        np.testing.assert_allclose(
            new.fields[name].dat.data, right.fields[name].dat.data, atol=1e-12
        )


@pytest.mark.parametrize(("scheme", "conserved"), [("l1plus", True), ("bdf", False)])
def test_a_mode_along_an_axis_decays_with_that_direction_s_stiffness(scheme, conserved):
    model = tf.PhaseFields(
        f"c^2/2 + {fourfold(0.1, 0.05)}", {"c": tf.Field(0.6, None, 0.2, conserved=conserved)}
    )
    start = {"c": lambda x, y: 1e-9 * np.cos(np.pi * x)}  # no threshold may take this for flat
    solver = finish(
        solver_on("fem", (16, 2), model, start, 2, scheme=scheme), tf.AdaptiveSteps(0.2, 1e-4)
    )
    curvature = 1 + 0.1 * 1.05**2 * np.pi**2
    rate = 0.2 * curvature * (np.pi**2 if conserved else 1)
    amplitude = 1e-9 * mittag_leffler(-rate * 0.2**0.6, 0.6, 1).real
    assert solver.energy() / (curvature * amplitude**2 / 4) == pytest.approx(1, rel=1e-3)


@pytest.mark.long
def test_a_drop_comes_to_rest_in_its_wulff_shape():
    model = tf.PhaseFields(f"{WELL} + {fourfold(4e-4, 0.05)}", {"c": tf.Field(1.0)})
    solver = solver_on("fem", (32, 32), model, {"c": drop(0.028, 0.6)}, 2, scheme="bdf")
    mass = solver.mass()
    finish(solver, tf.AdaptiveSteps(30.0, 1e-2))
    radii = np.linspace(0.5, 0.7, 201)
    axis, diagonal = (
        np.interp(
            0,
            -fd.PointEvaluator(solver.phi.function_space().mesh(), np.outer(radii, way)).evaluate(
                solver.phi
            ),
            radii,
        )
        for way in ([1, 0], [0.5**0.5] * 2)
    )
    assert axis / diagonal == pytest.approx(1.05 / 0.95, rel=2e-3)
    assert solver.mass() == pytest.approx(mass, abs=1e-14)


def test_the_iterations_do_not_grow_with_the_mesh():
    model = tf.PhaseFields(f"{WELL} + {fourfold(5e-3, 0.05)}", {"c": tf.Field(0.7)})
    coarse, fine = (
        sum(step.linear_iterations for step in tf.evolve(solver, tf.GradedSteps(1e-3, 4, 2)))
        for solver in (solver_on("fem", (n, n), model, {"c": drop(0.1)}) for n in (24, 96))
    )
    assert fine < 1.5 * coarse


@pytest.mark.parametrize(
    "gradient_energy", [fourfold(0.01, 0.06), f"0.005*(1 + c^2)*{SQUARE} + 1e-4*{SQUARE}^2"]
)
def test_l1plus_keeps_the_energy_below_its_start_on_a_rough_grid(gradient_energy):
    model = tf.PhaseFields(f"{WELL} + {gradient_energy}", {"c": tf.Field(0.5, conserved=False)})
    solver = solver_on("fem", (12, 12), model, {"c": drop(0.05)})
    start, bulk = solver.energy(), solver.discretisation.terms.bulk
    energies = [solver.energy() for _ in tf.evolve(solver, tf.GradedSteps(2.0, 8, 3))]
    assert max(energies) < start
    # The bound rests on this: the secant times any increment is the change in the energy.
    old = solver.discretisation.values().copy()
    new = old + 0.1 * np.roll(old, 1)
    bulk.weak.pose(2.0, [1.0], "centred")
    work = np.vdot(bulk.loads(new), new - old)
    exactness = 1e-3 if "atan2" in gradient_energy else 1e-11
    assert work == pytest.approx(bulk.energy(new) - bulk.energy(old), rel=exactness)


def test_a_mobility_has_a_unit_normal_where_its_field_is_flat():
    """The field b stays 0, and the normal is then the x-axis."""
    normal = {"nx": "ddx(b)/sqrt(ddx(b)^2 + ddy(b)^2)", "ny": "ddy(b)/hypot(ddx(b), ddy(b))"}
    fields = {
        "c": tf.Field(1, 0.1, "1/(4*nx^2 + 9*ny^2)", conserved=False),
        "b": tf.Field(1, 0.1, conserved=False),
    }
    model = tf.PhaseFields("(c^2 + b^2)/2", fields, parameters=normal)
    solver = solver_on("fem", (4, 4), model, {"c": lambda x, y: 1.0, "b": lambda x, y: 0.0})
    assert finish(solver, tf.UniformSteps(1.0, 0.05)).mass("c") == pytest.approx(
        np.exp(-1 / 4), rel=1e-4
    )


def test_bdf_moves_a_flat_phase_whose_mobility_depends_on_the_direction():
    """The mobility's derivative there is so large that Newton's method took no step at all."""
    mobility = "1 + 0.1*cos(4*atan2(ddy(c), ddx(c)) - 1)"
    model = tf.PhaseFields("c^2/2", {"c": tf.Field(1, 0.01, mobility, conserved=False)})
    start = {"c": lambda x, y: 0.5 + 0.02 * (x + y < 0.1)}  # flat but for one corner
    solver = solver_on("fem", (4, 4), model, start, scheme="bdf", max_order=1)
    loss = solver.mass() - finish(solver, tf.UniformSteps(0.01, 0.01)).mass()
    assert loss == pytest.approx(0.005 * (1 + 0.1 * np.cos(1)), rel=0.02)


def driven_from_uniform(method, **terms):
    model = tf.PhaseFields(WELL, {"c": tf.Field(1, 0.01, conserved=False, **terms)})
    return finish(solver_on(method, (8, 8), model, {"c": lambda x, y: 0.2}), tf.AdaptiveSteps(1))


@pytest.mark.parametrize(
    ("method", "terms"),
    [
        ("fem", {"mobility": f"1 + {FOURFOLD}"}),
        ("spectral", {"mobility": f"1 + {FOURFOLD}", "source": "0.1*cos(pi*x)*cos(pi*y)"}),
        ("spectral", {"reaction": f"1 + {FOURFOLD}"}),
    ],
)
def test_a_flat_field_whose_rate_depends_on_its_direction_is_refused(method, terms):
    with pytest.raises(tf.RunError, match="A flat field has no direction") as caught:
        driven_from_uniform(method, **terms)
    assert caught.value.code == "ill-posed"


def test_an_anisotropy_that_fades_with_the_gradient_leaves_a_uniform_field_its_own_rate():
    solver = driven_from_uniform("fem", mobility=f"1 + {FOURFOLD}*{SQUARE}/({SQUARE} + 0.5^2)")
    assert solver.extremes() == pytest.approx([(1 + 24 * np.exp(-2)) ** -0.5] * 2, rel=1e-3)


def test_an_anisotropy_that_is_too_strong_is_refused_with_the_reason():
    def solver(delta):
        model = tf.PhaseFields(f"{WELL} + {fourfold(0.01, delta)}", {"c": tf.Field(0.7)})
        return solver_on("fem", (12, 12), model, {"c": drop(0.1)})

    assert solver(0.066).energy() > 0
    with pytest.raises(tf.InputError, match=r"not convex in the gradient of c.*ill-posed"):
        solver(0.068)


def test_epitaxy_needs_its_laplacian_but_a_kappa_may_vanish_in_the_phases():
    def solver(energy):
        start = {"c": lambda x, y: 1.02 * drop(0.1)(x, y)}
        return solver_on("fem", (12, 12), tf.PhaseFields(energy, {"c": tf.Field(0.7)}), start)

    assert solver(f"{WELL} + 0.01*(1 - c^2)*{SQUARE}").energy() > 0
    with pytest.raises(tf.InputError, match="not convex in the gradient of c"):
        solver(f"({SQUARE} - 1)^2/4")


def test_a_run_stops_when_it_reaches_a_slope_at_which_the_energy_is_concave():
    """log(1 + g²) is convex for g < 1, and the source steepens the field as g = t."""
    model = tf.PhaseFields(
        "1e-3*log(1 + ddx(c)^2)", {"c": tf.Field(1, conserved=False, source="x")}
    )
    solver = solver_on("fem", 16, model, {"c": lambda x: 0 * x})
    with pytest.raises(tf.RunError, match=r"at t = 1\.[01].*not convex in the gradient of c"):
        finish(solver, tf.UniformSteps(2.0, 0.02))


def test_a_python_function_may_use_vectors_and_constants():
    delta = fd.Constant(0.0)

    def energy(c, ddx_c, ddy_c):
        gradient = fd.as_vector([ddx_c, ddy_c])
        normal = gradient / fd.sqrt(fd.dot(gradient, gradient))
        squares = fd.as_vector([normal[0] ** 2, normal[1] ** 2])
        a = 1 - 3 * delta + 4 * delta * fd.dot(squares, squares)
        return (c * c - 1) ** 2 / 4 + 0.005 * a * a * fd.dot(gradient, gradient)

    start = {"c": lambda x, y: np.clip(drop(0.1)(x, y), -0.9, 0.9)}  # flat in most cells
    new, right = (
        solver_on("fem", (12, 12), tf.PhaseFields(each, {"c": tf.Field(0.7)}), start)
        for each in (energy, f"{WELL} + {fourfold(0.01, 0.05)}")
    )
    delta.assign(0.05)
    new, right = (finish(each, tf.GradedSteps(1e-3, 4, 2)).phi.dat.data for each in (new, right))
    np.testing.assert_allclose(new, right, atol=1e-5)


@pytest.mark.parallel(2)
def test_a_multi_phase_energy_with_an_absent_phase_is_that_of_two_phases():
    """With b = 1 − a, q = a∇b − b∇a is −∇a. Both of c's pairs have q = 0, which has no angle."""

    def pair(a, b):
        x, y = (f"({a}*{d}({b}) - {b}*{d}({a}))" for d in ("ddx", "ddy"))
        return f"0.01*(1 + 0.03*cos(4*atan2({y}, {x})))^2*({x}^2 + {y}^2) + {a}^2*{b}^2"

    mesh, steps = box(10, 10), tf.GradedSteps(0.01, 5, 2)
    start = field(mesh, lambda x, y: (1 + fd.tanh((0.5 - fd.sqrt(x * x + y * y)) / 0.2)) / 2)
    whole = " + ".join(pair(*each) for each in (("a", "b"), ("a", "c"), ("b", "c")))
    three = tf.PhaseFields(
        whole, {"a": tf.Field(0.7), "c": tf.Field(0.4)}, parameters={"b": "1 - a - c"}
    )
    two = tf.PhaseFields(pair("a", "b"), {"a": tf.Field(0.7)}, parameters={"b": "1 - a"})
    new, right = tf.FEMSolver(three, {"a": start, "c": 0.0}), tf.FEMSolver(two, {"a": start})
    assert new.energy() == pytest.approx(right.energy(), rel=1e-12)
    energy, masses = new.energy(), [new.mass(name) for name in "ac"]
    assert finish(new, steps).energy() < energy
    assert [new.mass(name) for name in "ac"] == pytest.approx(masses, abs=1e-15)


def manufactured(cells, steps, scheme, solution):
    energy = f"{WELL} + (1 + c^2 + x)*{fourfold(0.05, 0.04)}"
    solver, controller = built(
        model={"free_energy": energy},
        fields={"c": {"alpha": 0.6, "conserved": False, "manufactured": solution}},
        domain={"shape": "box", "size": [1, 1], "cells": cells},
        space={"degree": 2},
        time={"end": 0.5, "stepping": "graded", "steps": steps, "grading": 1, "scheme": scheme}
        | ({"max_order": 3} if scheme == "bdf" else {}),
    )
    return finish(solver, controller).measures()["error_c"]


@pytest.mark.long
def test_a_manufactured_solution_is_met_at_the_orders_of_the_elements_and_the_schemes():
    in_space = [manufactured(n, 4, "l1plus", "(1 + 1e-3*t)*sin(x + y^2/2)") for n in (4, 8, 16)]
    assert orders(in_space)[-1] > 2.8
    in_time = [manufactured(4, n, "l1plus", "(1 + t^4)*(x + y^2/2)/2") for n in (4, 8, 16)]
    assert orders(in_time)[-1] > 1.8


@pytest.mark.long
def test_a_case_adapts_its_mesh_and_resumes(tmp_path):
    """In units in which a kappa of 1, or any absolute threshold, would be far off."""
    case = {
        "model": {"free_energy": f"{WELL} + {fourfold(4e-22, 0.05)}"},
        "fields": {
            "c": {
                "alpha": 0.8,
                "conserved": False,
                "initial": "tanh((6e-10 - hypot(x, y))/2.8e-11)",
            }
        },
        "domain": {"shape": "box", "size": [1e-9, 1e-9]},
        "space": {"adapt": True, "degree": 2},
        "time": {"end": 200.0, "stepping": "adaptive", "scheme": "bdf"},
    }
    solver, controller = built(**case)
    finish(solver, tf.AdaptiveSteps(50.0, 1e-3))
    tf.save_checkpoint(solver, path := tmp_path / "drop.h5")
    resumed = finish(tf.load_checkpoint(path), controller)
    case["domain"]["cells"], case["space"] = 40, {"degree": 2}
    right = finish(*built(**case))
    assert resumed.energy() / right.energy() == pytest.approx(1, rel=0.01)
    assert resumed.measures()["nodes"] < right.phi.function_space().dim()


def test_what_cannot_take_a_derivative_refuses_it_by_name():
    def case(energy, initial="0.1*x", **tables):
        built(
            **{"model": {"free_energy": energy}} | tables,
            fields={"c": {"alpha": 0.5, "initial": initial}},
            domain={"shape": "box", "size": [1, 1], "cells": 4},
            time={"end": 1, "stepping": "adaptive"},
        )

    with pytest.raises(tf.InputError, match=r"ddz\(c\), but the domain has 2"):
        case("ddz(c)^2")
    with pytest.raises(tf.InputError, match=r"give the width under \[parameters\]"):
        case(SQUARE, "tanh(x/epsilon)")
    with pytest.raises(tf.InputError, match="corner where the gradient of c vanishes"):
        case(f"{SQUARE} + c^2*sqrt({SQUARE})")
    with pytest.raises(tf.InputError, match=r"give either fields\.c\.epsilon"):
        case(WELL)
