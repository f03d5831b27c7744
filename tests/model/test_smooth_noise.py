"""Noise with a correlation length is one field on every mesh, and studies refine one field."""

import firedrake as fd
import numpy as np
import pytest

import tfch_fem as tf
from tfch_fem.io.case.build import build_solver
from tfch_fem.io.case.reading import load_case
from tfch_fem.model.noise import smooth_noise_at
from tfch_fem.parallel import world

CASE = {
    "model": {"alpha": 0.7, "epsilon": 0.1, "mobility": 0.1},
    "domain": {"size": [1, 0.7], "cells": [20, 14], "boundary": ["periodic", "neumann"]},
    "initial": {"noise": 0.5, "seed": 3, "correlation_length": 0.11},
    "time": {"end": 0.01, "stepping": "uniform", "dt": 0.0025},
}


def expected(points):
    return 0.5 * smooth_noise_at(points, 3, 0.11, np.array([1.0, 0.0]))


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_values_are_uniform_and_have_the_stated_correlation(axes):
    points, periods = np.random.default_rng(0).uniform(-1e3, 1e3, (8000, axes)), np.zeros(axes)
    here = smooth_noise_at(points, 1, 0.1, periods)
    assert np.sort(here) == pytest.approx(np.linspace(-1, 1, len(here)), abs=0.04)
    for lengths in (0.5, 1.5):
        there = smooth_noise_at(points + 0.1 * lengths / np.sqrt(axes), 1, 0.1, periods)
        exact = 6 / np.pi * np.arcsin(np.exp(-(lengths**2) / 2) / 2)
        assert np.corrcoef(here, there)[0, 1] == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize("period", [1e-4, 0.25, 3.3])
def test_it_is_periodic_and_smooth_with_its_full_amplitude_in_a_strip_of_any_width(period):
    points = np.random.default_rng(0).uniform(0, 1, (4000, 2)) * [1e3, period]
    here, image, beside = (
        smooth_noise_at(points + np.array([0, shift]), 0, 0.1, np.array([0, period]))
        for shift in (0, period, 1e-3)
    )
    assert image == pytest.approx(here, abs=1e-9) and np.abs(beside - here).max() < 0.04
    assert here.var() == pytest.approx(1 / 3, rel=0.06)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("space", [{"degree": 2}, {"method": "spectral"}, {"adapt": True}])
def test_every_method_starts_from_the_same_field(space):
    solver = build_solver(load_case(CASE | {"space": space}), world())
    if "method" in space:
        values, points = solver.phi.ravel(), solver.grid.nodes.reshape(2, -1).T
    else:
        values, points = (piece := solver.piece()).values["phi"], piece.points[:, :2]
    assert values == pytest.approx(expected(points), abs=1e-9)


def test_python_gives_that_field_too():
    mesh = fd.PeriodicRectangleMesh(9, 5, 1, 0.7, direction="x")
    field = tf.noise(fd.FunctionSpace(mesh, "CG", 1), 0.5, 3, correlation_length=0.11)
    points = np.array([[0, 0], [8 / 9, 0.14], [1 / 9, 0.7]])
    assert fd.PointEvaluator(mesh, points).evaluate(field) == pytest.approx(expected(points))


def test_a_default_mesh_resolves_it_and_a_fixed_one_is_reported(caplog):
    line = CASE | {"space": {"method": "spectral"}, "domain": {"size": [100]}}
    line["model"] = {"alpha": 1, "epsilon": 3}
    assert build_solver(load_case(line), world()).grid.spacings[0] <= 0.055
    assert "correlation_length" not in caplog.text
    build_solver(load_case(line | {"domain": {"size": [100], "cells": 500}}), world())
    assert "correlation_length = 0.11 is below" in caplog.text


@pytest.mark.parametrize("method", ["fem", "spectral"])
@pytest.mark.parametrize("smooth", [{}, {"correlation_length": 0.05}], ids=["nodal", "smooth"])
def test_converge_refines_one_field(tmp_path, method, smooth):
    case = CASE | {"domain": {"size": [1], "cells": 32}, "initial": {"noise": 0.1} | smooth}
    case |= {"space": {"method": method, "degree": 1}}
    case["time"] = CASE["time"] | {"scheme": "bdf"}
    errors = tf.converge(case, tmp_path, refine="space", progress=False)["error"]
    assert errors[-1] < max(errors[0] / 12, 1e-9) and errors[-1] < 1e-4


def test_a_length_without_noise_is_refused():
    with pytest.raises(
        tf.InputError, match=r"initial\.correlation_length goes with initial\.noise"
    ):
        load_case(CASE | {"initial": {"expression": "x", "correlation_length": 1}})


def test_a_length_in_other_units_than_the_domain_is_refused_by_name():
    def built(length):
        initial = {"noise": 0.1, "correlation_length": length}
        build_solver(load_case(CASE | {"domain": {"size": [1]}, "initial": initial}), world())

    with pytest.raises(tf.InputError, match=r"initial\.correlation_length is 1e\+08.* a constant"):
        built(1e8)
    with pytest.raises(tf.InputError, match="correlation_length or nuclei need nodes 5e-13 apart"):
        built(1e-12)
    with pytest.raises(tf.InputError, match="would be a constant"):
        tf.noise(fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1), correlation_length=1e8)
