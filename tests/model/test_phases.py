"""A custom potential's phases, and what it may depend on."""

import firedrake as fd
import numpy as np
import pytest
from problems import built
from scipy.optimize import brentq

import tfch_fem as tf


def flat_interface(**potential):
    table = {"kind": "custom", "convex": "phi^4/4", "concave": "-2*phi^2"} | potential
    return built(
        model={"alpha": 1, "epsilon": 0.02, "potential": table},
        domain={"size": [1], "cells": 100},
        initial={"expression": "2*tanh((x - 0.5)*sqrt(2)/epsilon)"},
        time={"end": 1},
    )[0]


def test_phases_that_are_not_given_are_found(caplog):
    assert flat_interface().interface_area() == pytest.approx(1)
    assert "phases" not in caplog.text


def test_wrong_phases_are_reported_with_the_right_ones(caplog):
    flat_interface(phases=[-1, 1])
    assert "common tangent touches it at -2 and 2" in caplog.text


@pytest.mark.parametrize(("unit", "energy"), [(1, 1), (1e-6, 1e9), (5e4, 1e-12)])
@pytest.mark.parametrize("tilt", [0, 0.7])
def test_the_common_tangent_is_found_in_any_units(tilt, unit, energy):
    """A linear term moves the minima, and leaves the phases."""
    potential = tf.SplitPotential(
        lambda c: energy * (c / unit - 3) ** 4 / 4,
        lambda c: energy * (tilt * c / unit - (c / unit - 3) ** 2 / 2),
    )
    np.testing.assert_allclose(potential.wells, (2 * unit, 4 * unit), rtol=1e-5)


def test_a_regular_solution_has_its_binodal():
    potential = tf.SplitPotential(
        lambda c: c * fd.ln(c) + (1 - c) * fd.ln(1 - c), lambda c: 3 * c * (1 - c)
    )
    low = brentq(lambda c: np.log(c / (1 - c)) + 3 * (1 - 2 * c), 1e-3, 0.3)
    np.testing.assert_allclose(potential.wells, (low, 1 - low), atol=1e-5)
