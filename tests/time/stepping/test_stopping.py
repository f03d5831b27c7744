"""Steady states, and the cost of a condition that never holds."""

import numpy as np
import pytest
from problems import built, finish
from scipy.special import erfcx

import tfch_fem as tf

NOISE = np.random.default_rng(0).uniform(-0.05, 0.05, (32, 32))


def relaxing(alpha, mobility=1.0, size=1.0):
    fields = {"c": tf.Field(alpha, 0, mobility, conserved=False)}
    start = size * (1 + 0.5 * np.cos(np.arange(4) * np.pi / 2))
    return tf.SpectralSolver(tf.PhaseFields("c^2/2", fields), start, [1])


@pytest.mark.parametrize("scheme", ["l1plus", "bdf"])
@pytest.mark.parametrize("alpha", [0.3, 0.7, 1.0])
def test_a_condition_that_never_holds_adds_no_step(alpha, scheme):
    end = (20 * 4 * 0.05**2) ** (1 / alpha)

    def run(stop):
        solver = tf.SpectralSolver(tf.CahnHilliard(alpha, 0.05), NOISE, [1, 1], scheme=scheme)
        attempts, solve = [], solver.problem.solve
        solver.problem.solve = lambda attempt: attempts.append(attempt.dt) or solve(attempt)
        return finish(solver, tf.AdaptiveSteps(end, 1e-2, stop=stop)), len(attempts)

    (plain, solves), (watched, more_solves) = run(None), run("energy < 0 or max > 9")
    assert watched.steps == plain.steps and more_solves <= solves + 6
    assert watched.phi == pytest.approx(plain.phi, abs=1e-5)


def test_a_condition_that_never_holds_adds_no_step_by_finite_elements():
    tables = {
        "model": {"alpha": 0.6, "epsilon": 0.06},
        "domain": {"size": [1, 0.75], "cells": [16, 12]},
        "space": {"degree": 1},
        "initial": {"noise": 0.05},
    }
    times = ({"end": 0.1, "tolerance": 1e-2, "stop": stop} for stop in ("", "max > 9"))
    plain, watched = (finish(*built(**tables, time=time)).steps for time in times)
    assert watched == plain


@pytest.mark.parametrize(("mobility", "size"), [(1, 1), (1e-6, 1e-9), (1e5, 1e7)])
def test_a_steady_state_with_memory_leaves_a_thousandth_in_any_units(mobility, size):
    solver = finish(
        relaxing(0.5, mobility, size), tf.AdaptiveSteps(1e9 / mobility**2, stop="steady")
    )
    assert erfcx(mobility * solver.t**0.5) == pytest.approx(1e-3, rel=0.05)
    assert solver.mass() / size == pytest.approx(1e-3, rel=0.05)


def test_a_steady_state_without_memory_leaves_less():
    solver = finish(relaxing(1.0), tf.AdaptiveSteps(1e9, stop="remaining_change < 1e-2"))
    assert solver.t == pytest.approx(2 * np.log(100), rel=0.02)


def test_a_slow_start_and_a_turning_point_are_not_steady():
    field = tf.Field(1.0, 0, conserved=False, source="1e-3*t*sin(t)")
    solver = tf.SpectralSolver(tf.PhaseFields("c^2/2", {"c": field}), np.zeros(4), [1])
    assert finish(solver, tf.AdaptiveSteps(30, 1e-2, stop="remaining_change < 0.3")).t == 30


def uniform(method, start, time, energy="(c - 1)^2/2", **field):
    return built(
        model={"free_energy": energy},
        fields={"c": {"alpha": 0.5, "kappa": 1e-2, "initial": start} | field},
        domain={"size": [1], "cells": [8]},
        space={"method": method},
        time={"stop": "steady", "scheme": "bdf"} | time,
    )


@pytest.mark.parametrize("method", ["spectral", "fem"])
@pytest.mark.parametrize(("start", "conserved"), [("1", False), ("0.3", True)])
@pytest.mark.parametrize("time", [{"end": 1e12}, {"end": 1e3, "stepping": "uniform", "dt": 1}])
def test_fields_at_rest_are_steady_at_once(method, start, conserved, time):
    solver = finish(*uniform(method, start, time, conserved=conserved))
    assert solver.steps == 2 and solver.remaining_change() == 0


def test_a_field_that_the_first_steps_do_not_move_is_not_at_rest():
    time = {"end": 1, "stepping": "graded", "steps": 20, "grading": 12}
    assert finish(*uniform("spectral", "2", time, conserved=False, alpha=1)).t == 1


@pytest.mark.parametrize("start", ["0", "1"])
def test_a_steady_state_waits_for_the_last_switch_of_the_data(start):
    field = {"conserved": False, "alpha": 1, "source": "where(t > 1e4, 1, 0)"}
    solver = finish(*uniform("spectral", start, {"end": 1e9}, **field))
    assert solver.mass() == pytest.approx(2, abs=1e-3) and 2e4 <= solver.t < 3e4


def test_an_unstable_field_at_rest_is_not_steady(caplog):
    assert finish(*uniform("spectral", "0", {"end": 1e3}, "(c^2 - 1)^2/4")).t == 1e3
    assert "add noise" in caplog.text


@pytest.mark.parametrize("method", ["spectral", "fem"])
@pytest.mark.parametrize(("mean", "is_stable"), [("0.9", True), ("0.1", False)])
def test_a_uniform_mixture_is_steady_only_outside_the_spinodal(method, mean, is_stable):
    solver, steps = built(
        model={"alpha": 0.7, "epsilon": 0.2},
        initial={"expression": mean},
        domain={"size": [1], "cells": [32]},
        space={"method": method},
        time={"end": 1e3, "stop": "steady"},
    )
    assert (finish(solver, steps).steps == 2) == is_stable


def test_a_fast_field_does_not_hide_one_that_is_far_slower():
    fields = {"a": tf.Field(1, 0, conserved=False), "b": tf.Field(1, 0, 1e-15, conserved=False)}
    model, start = tf.PhaseFields("(a^2 + b^2)/2", fields), dict.fromkeys(fields, np.ones(4))
    solver = tf.SpectralSolver(model, start, [1], scheme="bdf")
    assert abs(finish(solver, tf.AdaptiveSteps(1e20, 1e-2, stop="steady")).mass("b")) < 1e-3


def test_a_field_at_rest_does_not_delay_one_that_moves():
    c = {"alpha": 0.5, "kappa": 1e-3, "conserved": False, "initial": "0"}
    solver, steps = built(
        model={"free_energy": "(c - 1)^2/2 + d^2*c"},
        fields={"c": c, "d": {"alpha": 1, "kappa": 0.1, "initial": "0.3"}},
        domain={"size": [1], "cells": [8]},
        time={"end": 1e12, "stop": "steady"},
    )
    assert erfcx(finish(solver, steps).t ** 0.5) == pytest.approx(1e-3, rel=0.05)


def test_a_run_says_that_its_condition_never_held(tmp_path, capsys):
    tf.record(relaxing(1.0), tf.AdaptiveSteps(1.0, 1e-2, stop="steady"), tmp_path)
    assert "t = 1, and not its condition to stop" in capsys.readouterr().out


def test_a_steady_state_is_found_through_a_checkpoint(tmp_path):
    tf.record(relaxing(0.5), tf.AdaptiveSteps(2e5), tmp_path, progress=False)
    run = tf.resume_run(tmp_path, {"time.end": 1e9, "time.stop": "steady"}, progress=False)
    assert erfcx(run.times[-1] ** 0.5) == pytest.approx(1e-3, rel=0.05)
