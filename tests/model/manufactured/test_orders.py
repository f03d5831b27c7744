"""Manufactured solutions converge at the schemes' and the elements' orders, or are refused."""

import firedrake as fd
import numpy as np
import pytest
from problems import MUMPS, box, built, finish, orders

import tfch_fem as tf
from tfch_fem.fem.forms import WeakForm

long = pytest.mark.long
# Both schemes would follow a solution that is linear in t, and BDF leaves no error in time at all.
BRIEF = {"end": 0.1, "stepping": "uniform", "dt": 0.025, "scheme": "bdf"}
LINE, SQUARE = {"size": [1], "cells": [8]}, {"size": [1, 1], "cells": [4, 4]}
MODEL = {"alpha": 0.7, "epsilon": 0.5, "manufactured": "(1 + t)*cos(2*x)/3"}
OBLIQUE = {"manufactured": "(1 + t)*sin(x + 2*y)/3"}
SPECTRAL = {"domain": {"size": [1], "cells": [24]}, "space": {"method": "spectral"}}


def errors(**tables):
    measures = finish(*built(**tables)).measures()
    return [value for name, value in measures.items() if name.startswith("error_")]


def orders_in_space(domain, degree, **tables):
    def on(refine):
        finer = {"h": domain["h"] / 2**refine} if "h" in domain else {"refine": refine}
        return errors(domain=domain | finer, space={"degree": degree}, time=BRIEF, **tables)

    return orders(np.array([on(0), on(1)]))[0]


def order_in_time(alpha, solution, steps, **time):
    model = MODEL | {"alpha": alpha, "manufactured": solution}
    time |= {"end": 1, "stepping": "graded"}
    found = [errors(model=model, time=time | {"steps": n}, **SPECTRAL) for n in (steps, 2 * steps)]
    return orders(np.array(found)).item()


@pytest.mark.parametrize("alpha", [0.2, 0.7, 1.0])
@pytest.mark.parametrize("solution", ["(1 + t^0.3)*cos(pi*x)/3", "tanh(cos(pi*x)/2 - t^0.3)"])
def test_l1plus_has_order_two_though_the_source_is_singular(alpha, solution):
    assert order_in_time(alpha, solution, 32, grading=2 / 0.3) == pytest.approx(2, abs=0.07)


@pytest.mark.parametrize("k", [1, 2, 3, *(pytest.param(k, marks=long) for k in (4, 5))])
def test_bdf_has_the_order_k_plus_one_minus_alpha(k):
    options = {"scheme": "bdf", "max_order": k, "grading": (k + 0.5) / 0.5}
    found = order_in_time(0.5, "t^0.5*cos(pi*x)/3", 64 if k < 4 else 256, **options)
    assert found == pytest.approx(k + 0.5, abs=0.15)


ALL_TERMS = {
    "mobility": "1 + phi^2 + x",
    "source": "x*t",
    "reaction": "0.1*mu - phi^2",
    "velocity": ["1 + x"],
    "boundary_flux": {"left": "1 - phi + mu"},
    "contact_angles": {"right": 60},
}
DIRICHLET = {"boundary_value": {"left": "exact"}, "boundary_potential": {"right": "Exact"}}
TURNED = {"manufactured": "(1 + t)*cos(2*x)*sin(1 + y)/3", "boundary_potential": {"top": "exact"}}
TENSOR = {"mobility": [["1 + x^2", "0.2"], ["0.2", "1"]]}
CUSTOM = {"potential": {"kind": "custom", "convex": "phi^6*(1 + x)", "concave": "-phi^2"}}
WAVE = {"manufactured": "(1 + t)*sin(2*pi*x + y)/3"}
SOLID = {"manufactured": "(1 + t)*sin(x + y*z)/3"}
STRIP = {"size": [1, 1], "cells": [16, 8], "boundary": ["periodic", "neumann"]}
CUBE = {"size": [1, 1, 1], "cells": [4, 4, 4], "cell_shape": "extruded"}


@pytest.mark.parametrize(
    ("model", "domain", "degree"),
    [
        (ALL_TERMS, LINE, 2),
        (DIRICHLET, LINE | {"cells": [16]}, 3),
        ({}, LINE | {"spherical": True}, 2),
        (OBLIQUE, SQUARE, 1),
        pytest.param(CUSTOM, LINE, 1, marks=long),
        pytest.param(
            TURNED, SQUARE | {"axisymmetric": True, "cell_shape": "tensor"}, 2, marks=long
        ),
        pytest.param(OBLIQUE | TENSOR, {"shape": "disc", "h": 0.25}, 2, marks=long),
        pytest.param(SOLID, {"shape": "sphere", "h": 0.3}, 2, marks=long),
        pytest.param(WAVE, STRIP, 1, marks=long),
        pytest.param(SOLID, CUBE, 1, marks=long),
    ],
)
def test_the_order_in_space_with_any_terms_on_any_domain(model, domain, degree):
    found = orders_in_space(domain, degree, model=MODEL | model)
    assert found == pytest.approx(degree + 1, abs=0.12)


def test_coupled_fields_of_unlike_kinds():
    fields = {
        "c": {"alpha": 0.6, "kappa": {"c": 0.2, "e": 0.05}, "manufactured": "(1 + t)*sin(1 + x)"},
        "e": {"alpha": 1, "kappa": 0.3, "conserved": False, "mobility": "ramp + c^2"},
        "w": {"alpha": 0.4, "kappa": 0, "manufactured": "t + x^3*cos(x)"},
    }
    fields["e"] |= {"manufactured": "(1 - t)*exp(x)/2", "boundary_value": {"left": "(1 - t)/2"}}
    fields["w"] |= {
        "boundary_value": {"right": "exact"},
        "reaction": "x*c*rate(c)",
        "flux": ["w*ddx(c)"],
    }
    energy = "c^4/4 + e^2*c + e^4 + w^2/2 + w*c/4"
    model = {"free_energy": energy, "wall_energy": {"right": "c*e^2"}}
    ramp = {"ramp": {"times": [0, 1], "values": [1, 9]}}
    found = orders_in_space(LINE | {"cells": [16]}, 2, model=model, fields=fields, parameters=ramp)
    assert found == pytest.approx([3, 3, 3], abs=0.15)


@pytest.mark.parametrize("conditions", [{}, pytest.param({"left": "exact"}, marks=long)])
def test_a_field_in_equilibrium_keeps_both_orders(conditions):
    """Without a Dirichlet condition, the exact solution fixes the potential's mean."""
    c = {"alpha": 0.6, "kappa": 0.3, "conserved": False, "manufactured": "(1 + t)*sin(1 + x)"}
    psi = {"equilibrium": True, "kappa": -1, "manufactured": "(1 + t)*exp(x)/4"}
    tables = {
        "model": {"free_energy": "c^2 + c*psi - c^2*ddx(psi)^2/8", "wall_energy": {"2": "c*psi"}},
        "fields": {"c": c, "psi": psi | {"boundary_value": conditions}},
    }
    assert orders_in_space(LINE, 2, **tables) == pytest.approx([3, 3], abs=0.12)
    tables |= {"domain": LINE, "space": {"degree": 3}}
    c["manufactured"] = "cos(2*t)*(1 + x)/2"
    steps = [{"end": 1, "stepping": "graded", "steps": n} for n in (16, 32)]
    found = orders(np.array([errors(time=time, **tables) for time in steps]))[0]
    assert found == pytest.approx([2, 2], abs=0.15)


@pytest.mark.parametrize(
    ("conditions", "fault"),
    [
        ({"boundary_value": {"left": "1"}}, "value differs from .*value.left at x = 0, t = 0\\."),
        ({"boundary_value": {"left": "1/3"}}, "value differs from .*value.left at .* t = 0.025"),
        ({"boundary_potential": {"right": "0"}}, "μ differs from .*potential.right at x = 1"),
        ({"boundary_value": {"on_boundary": "(1 + t)/3"}}, "on_boundary at x = 1"),
    ],
)
def test_a_dirichlet_value_that_disagrees_is_refused(conditions, fault):
    with pytest.raises(tf.InputError, match=fault):
        errors(model=MODEL | conditions, domain=LINE, space={"degree": 3}, time=BRIEF)


def test_a_dirichlet_value_that_agrees_is_as_good_as_the_exact_one():
    tables = {"domain": LINE, "space": {"degree": 3}, "time": BRIEF}
    given, exact = (
        errors(model=MODEL | {"boundary_value": values}, **tables)
        for values in ({"on_boundary": "(1 + t)/3", "right": "exact"}, {"on_boundary": "exact"})
    )
    assert given == pytest.approx(exact, rel=1e-6)


def test_an_exact_value_needs_a_manufactured_solution():
    tf.CahnHilliard(0.7, 0.5, manufactured=lambda x, t: x[0], boundary_value={1: "exact"})
    with pytest.raises(tf.InputError, match=r"boundary_value\.1 is .exact., but"):
        tf.CahnHilliard(0.7, 0.5, boundary_value={1: "exact"})


def test_a_wrong_residual_is_found(monkeypatch):
    right = WeakForm.bulk

    def wrong(*arguments):
        first, *others = right(*arguments)
        return [first._replace(value=1.05 * first.value), *others]

    monkeypatch.setattr(WeakForm, "bulk", wrong)
    assert orders_in_space(LINE, 2, model=MODEL) < 0.1


@pytest.mark.parametrize("options", [{}, {"solver_parameters": MUMPS}])
def test_python_starts_from_the_solution_and_reports_the_true_error(options):
    def solution(x, t):
        return (1 + t) * fd.cos(2 * x[0]) / 3

    mesh = fd.UnitIntervalMesh(8)
    start = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    solver = tf.FEMSolver(tf.CahnHilliard(0.7, 0.5, manufactured=solution), start, **options)
    finish(solver, tf.GradedSteps(0.1, 8, 1))
    right = fd.errornorm(solution(fd.SpatialCoordinate(mesh), 0.1), solver.phi)
    assert solver.measures()["error_phi"] == pytest.approx(right, rel=1e-3)
    assert right < 5e-5


def test_error_control_follows_a_kink_and_a_logarithm():
    field = tf.Field(0.6, 0.25, manufactured="cos(pi*x)*(1 + t*log(t)) + abs(t - 0.5)")
    solver = tf.SpectralSolver(tf.PhaseFields("u^4/4", {"u": field}), np.zeros(16), [1], "neumann")
    assert solver.measures()["error_u"] < 1e-15
    times = [step.time for step in tf.evolve(solver, tf.AdaptiveSteps(1.0, 1e-3))]
    assert np.isclose(times, 0.5).any() and solver.measures()["error_u"] < 2e-4


@pytest.mark.parametrize("count", [6, 7])
def test_the_spectral_error_counts_what_lies_between_the_nodes(count):
    """The first wave vanishes at all nodes, and the grid holds the second exactly."""
    solution = f"cos({count}*pi*x)*cos(2*pi*y)/2 + cos(2*pi*x)*cos(6*pi*y)/4"
    model = tf.PhaseFields("u^2", {"u": tf.Field(1, 1, manufactured=solution)})
    solver = tf.SpectralSolver(model, np.zeros((count, count)), [1, 1], ["neumann", "periodic"])
    assert solver.measures()["error_u"] == pytest.approx(1 / 4)


@pytest.mark.parallel(2)
def test_two_ranks_and_a_resume_give_the_serial_error(shared_path):
    model = MODEL | {"manufactured": "tanh(sin(2*pi*x)/2 + y - t^0.5)"}
    time = {"end": 0.1, "stepping": "points", "points": [0.001, 0.01, 0.04, 0.1], "scheme": "bdf"}
    case = {"model": model, "domain": STRIP, "space": {"degree": 1}, "time": time}
    tf.run_case(case, shared_path / "a", {"time.stop": "t >= 0.04"}, progress=False)
    run = tf.resume_run(shared_path / "a", {"time.stop": ""}, progress=False)
    own = shared_path / f"rank {fd.COMM_WORLD.rank}"
    points = {"time.points": run.diagnostics["time"][1:].tolist()}
    serial = tf.run_case(case, own, points, comm=fd.COMM_SELF, progress=False)
    np.testing.assert_allclose(*(r.diagnostics["error_phi"] for r in (run, serial)), rtol=1e-6)
    with pytest.raises(tf.InputError, match="differs across the periodic boundary"):
        built(**case | {"model": MODEL})


@long
def test_an_adaptive_mesh_follows_the_solution(caplog):
    def front(x, t):
        return fd.tanh((x[0] + 0.2 * x[1] - 0.3 - 0.4 * t) / 0.04)

    field = tf.Field(0.6, 8e-4, conserved=False, manufactured=front)
    start = fd.Function(fd.FunctionSpace(box(4, 4), "CG", 1))
    found = []
    for tolerance in (0.04, 0.01):
        model = tf.PhaseFields("(u^2 - 1)^2/4", {"u": field})
        solver = tf.FEMSolver(model, start, scheme="bdf", adapt=True, tolerance=tolerance)
        first = solver.measures()
        last = finish(solver, tf.UniformSteps(0.5, 0.025)).measures()
        assert last["nodes"] != first["nodes"] and not caplog.messages
        found.append(max(first["error_u"], last["error_u"]))
    assert found[1] < found[0] / 2 < 0.02


TOTAL = {"boundary_flux": {"left": {"flux": "1", "total": "1"}}}
HALF = {"u": {"alpha": 1, "kappa": 1, "manufactured": "t"}, "v": {"alpha": 1, "kappa": 1}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"initial": {"expression": "0"}}, r"model\.manufactured sets the start: remove \[init"),
        ({"model": MODEL | {"manufactured": "phi"}}, r"model\.manufactured: unknown name 'phi'"),
        ({"model": MODEL | {"manufactured": "cos(pi*x) + t*x"}}, "crosses the boundary at x = 0"),
        ({"model": MODEL | {"manufactured": "log(x - 1)"}}, "manufactured at t = 0: it is nan"),
        ({"domain": LINE | {"boundary": "periodic"}}, "value differs across the periodic boundary"),
        ({"model": MODEL | {"manufactured": "abs(x - 0.43)"}}, "gradient jumps at x = 0.43"),
        ({"model": MODEL | {"mobility": "1 + (x < 0.5)"}, "space": {}}, "flux jumps at x = 0.5"),
        ({"model": MODEL | TOTAL, "space": {}}, "boundary_flux on 'left', since it has a total"),
        (
            {"model": MODEL | {"manufactured": "x"}, "domain": LINE | {"spherical": True}}
            | {"space": {}},
            "crosses the axis",
        ),
        (
            {"model": {"free_energy": "(u - v)^2"}}
            | {"fields": HALF | {"v": HALF["v"] | {"initial": "0"}}},
            r"fields\.u\.manufactured cannot be derived with free_energy, since it involves v",
        ),
        (
            {"model": MODEL | {"manufactured": "a"}, "parameters": {"a": {"1": 1, "2": 0}}},
            r"cannot use parameters\.a, which differs by region",
        ),
    ],
)
def test_what_cannot_be_derived_is_refused_by_name(tables, message):
    with pytest.raises(tf.InputError, match=message):
        finish(*built(**SPECTRAL | {"model": MODEL, "time": BRIEF} | tables))
