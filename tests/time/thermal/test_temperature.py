"""Thermal noise on default steps, against exact statistics. Many nodes or modes are the sample.

Each check returns its relative errors, and must fail with white noise unless α is 1.
"""

from math import cos, pi, sin, sqrt

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import quad

import tfch_fem as tf
from tests.problems import box, finish
from tfch_fem.time.thermal.bath import Bath

pytestmark = pytest.mark.usefixtures("no_warnings")
KT = 0.003


def mittag_leffler(alpha, x):
    """Return Eα(−x)."""
    if alpha == 1:
        return np.exp(-x)

    def density(r):
        return np.exp(-((r * x) ** (1 / alpha))) / (r * r + 2 * r * cos(alpha * pi) + 1)

    return sin(alpha * pi) / (alpha * pi) * quad(density, 0, np.inf)[0]


def model_of(energy, kt=KT, **field):
    return tf.PhaseFields(energy, {"u": tf.Field(**field)}, thermal=tf.Thermal(kt, seed=1))


def particles(energy, kt, start, **kernel):
    """Return a solver whose nodes are independent particles, each with the volume 1."""
    model = model_of(energy, kt, kappa=0, conserved=False, **kernel)
    return tf.SpectralSolver(model, start, [len(start)])


def equipartition(alpha):
    """Return the error in kT/2 for each free node, for finite elements with a Dirichlet value."""
    space = fd.FunctionSpace(box(60, 60), "CG", 1)
    model = model_of("10*u^2", alpha=alpha, kappa=0.01, boundary_value={1: 0})
    solver = tf.FEMSolver(model, fd.Function(space))
    finish(solver, tf.AdaptiveSteps(1.0))
    assert abs(solver.mass()) < 1e-14 * solver.extremes()[1]
    return solver.energy() / (KT / 2 * (space.dim() - 61 - 1)) - 1


def structure_factor(alpha):
    """Return the errors in S(k) = kT/(F″ + κk²), for four bands of equally many modes."""
    model, side = model_of("u^2", alpha=alpha, kappa=1e-3), 128
    solver = tf.SpectralSolver(model, np.zeros((side, side)), [1.0, 1.0])
    finish(solver, tf.AdaptiveSteps(1.0))
    k = 2 * pi * np.fft.fftfreq(side, 1 / side)
    squares = np.add.outer(k**2, k**2).ravel()
    ratios = np.abs(np.fft.fft2(solver.phi).ravel() / side**2) ** 2 * (2 + 1e-3 * squares) / KT
    return [band.mean() - 1 for band in np.array_split(ratios[np.argsort(squares)[1:]], 4)]


def growth_from_rest(alpha):
    """Return the errors in the variance (kT/h)(1 − Eα(−htᵅ)²) of springs of stiffness h = 2."""
    solver = particles("u^2", KT, np.zeros(20_000), alpha=alpha)
    times = np.array([0.01, 0.1, 0.5, 2.0, 50.0]) ** (1 / alpha)
    return [
        solver.phi.var() / (KT / 2 * (1 - mittag_leffler(alpha, 2 * step.time**alpha) ** 2)) - 1
        for step in tf.evolve(solver, tf.AdaptiveSteps(times[-1], snapshots=times))
        if step.snapshot
    ]


def double_well(alpha):
    """Return the errors in ⟨u²⟩ and ⟨u⁴⟩, for particles that start from Gibbs's distribution."""
    places = np.linspace(-3, 3, 4001)
    gibbs = np.exp(-((places**2 - 1) ** 2))
    start = np.interp(np.linspace(0, 1, 4002)[1:-1], gibbs.cumsum() / gibbs.sum(), places)
    solver = particles("(u^2 - 1)^2/4", 0.25, start, alpha=alpha)
    end = {0.4: 4.0, 0.7: 15.0, 1.0: 30.0}[alpha]
    steps = tf.evolve(solver, tf.AdaptiveSteps(end))
    moments = [np.mean(solver.phi[:, None] ** [2, 4], axis=0) for s in steps if s.time > end / 3]
    return np.mean(moments, axis=0) / (gibbs @ places[:, None] ** [2, 4] / gibbs.sum()) - 1


# Each bound is about three standard errors of its sample.
CHECKS = {equipartition: 0.07, structure_factor: 0.07, growth_from_rest: 0.03, double_well: 0.03}


@pytest.mark.parametrize("alpha", [0.4, 0.7, 1.0])
@pytest.mark.parametrize("check", CHECKS)
def test_the_fields_have_the_temperature_of_the_noise(check, alpha):
    assert np.abs(check(alpha)).max() < CHECKS[check]


@pytest.mark.long
@pytest.mark.parametrize("alpha", [0.4, 0.7])
@pytest.mark.parametrize("check", CHECKS)
def test_white_noise_gives_another_temperature(check, alpha, monkeypatch):
    monkeypatch.setattr(Bath, "propose", lambda _, dt, draw: sqrt(2 / dt) * draw)
    monkeypatch.setattr("tfch_fem.time.limiters.fluctuations._NONLINEARITY", 1e6)
    assert np.abs(check(alpha)).max() > 2 * CHECKS[check]
