"""The spectral solver's derivatives, fluxes, rates, fields in equilibrium and elasticity."""

import subprocess
import sys

import numpy as np
import pytest
from pymittagleffler import mittag_leffler

import tfch_fem as tf
from tests.problems import finish, orders

TAU = 2 * np.pi
SQUARE = "(ddx(c)^2 + ddy(c)^2)"
WELL = "(c^2 - 1)^2/4"
FOURFOLD = f"(1 + 0.05*cos(4*atan2(ddy(c), ddx(c))))^2*{SQUARE}/2"
POTENTIAL = tf.Field(kappa=-1.0, equilibrium=True)
ISOTROPIC, CUBIC = {"young": 2.6, "poisson": 0.3}, {"c11": 2.5, "c12": 1.5, "c44": 1.0}
COHERENT = 4 * 1.0 * (1.5 + 1.0) / (1.5 + 2.0)  # 4G(λ + G)/(λ + 2G) for the isotropic stiffness


def on_a_box(model, shapes, cells=(16, 16), boundary="periodic", **options):
    """Return a solver on a box of side 2π, with a function of the coordinates for each field."""
    kinds = [boundary] * len(cells) if isinstance(boundary, str) else boundary
    axes = [
        (np.arange(n) + (k == "neumann") / 2) * TAU / n for n, k in zip(cells, kinds, strict=True)
    ]
    x = np.meshgrid(*axes, indexing="ij")
    start = {name: shape(*x) + 0 * x[0] for name, shape in shapes.items()}
    return tf.SpectralSolver(model, start, [TAU] * len(cells), boundary, **options)


def model_of(energy, elasticity=None, others=None, alpha=0.6, **keys):
    fields = {"c": tf.Field(alpha, **keys), **(others or {})}
    return tf.PhaseFields(energy, fields, elasticity=elasticity)


def noise(size, mean=0.0):
    return lambda *x: mean + size * np.random.default_rng(0).uniform(-1, 1, x[0].shape)


def pattern(x, y):
    return 0.1 + 0.4 * np.cos(x) * np.cos(2 * y) + 0.3 * np.cos(2 * x) + 0.2 * np.cos(y)


def exact(rate, time, alpha=0.6):
    return mittag_leffler(rate * time**alpha, alpha, 1).real


# Each model has the eigenvalue σ for a small wave cos 2x.
MODES = {
    "anisotropy": (model_of(f"c^2/2 + 0.1*{FOURFOLD}"), -4 * (1 + 0.4 * 1.05**2)),
    "crystal": (model_of("(c + laplacian(c))^2/20 - 0.1*c^2 + c^4/4"), -4 * (0.9 - 0.2)),
    "epitaxy": (model_of(f"({SQUARE} - 1)^2/4 + 0.1*laplacian(c)^2", conserved=False), 4 - 3.2),
    "willmore": (model_of("(0.2*laplacian(c) + c - c^3)^2/2", conserved=False), -(0.2**2)),
    "mobility": (model_of("c^2/2", kappa=0.1, mobility=f"0.5 + c^2 + {SQUARE}"), -2 * 1.4),
    "flux": (model_of("0", mobility=0, flux=["-0.3*ddx(c)", "-ddy(c)"], reaction="c"), -0.2),
    "copolymer": (model_of("-c^2/2 + c*p", others={"p": POTENTIAL}, kappa=0.1), 4 * 0.6 - 1),
    "screening": (
        model_of("c*p - cosh(p)", others={"p": POTENTIAL}, kappa=0.1),
        -4 * (0.4 + 1 / 5),
    ),
    "coherent": (
        model_of("-c^2/2", tf.Elasticity(ISOTROPIC, "0.5*c"), kappa=0.1),
        -4 * (-0.6 + COHERENT / 4),
    ),
}


@pytest.mark.parametrize("name", MODES)
@pytest.mark.parametrize(("scheme", "boundary"), [("bdf", "periodic"), ("l1plus", "neumann")])
def test_a_small_mode_has_its_exact_amplitude(name, scheme, boundary):
    model, rate = MODES[name]
    boundary = "periodic" if name == "coherent" else boundary
    start = {"c": lambda x, y: 1e-6 * np.cos(2 * x)}
    solver = on_a_box(model, start, (12, 4), boundary, scheme=scheme)
    first = solver.phi.copy()
    finish(solver, tf.AdaptiveSteps(0.5, 1e-4 if scheme == "bdf" else 3e-4))
    assert np.vdot(solver.phi, first) / np.vdot(first, first) == pytest.approx(
        exact(rate, 0.5), rel=2e-3
    )
    assert abs(solver.mass()) < 1e-17


@pytest.mark.parametrize("term", ["(1 + t)*laplacian(c)^2/32", "(1 + t)*(1 + c^2)*ddx(c)^2/8"])
def test_an_energy_in_the_derivatives_may_depend_on_the_time(term):
    """The wave cos 2x decays at the rate 1 + 2t."""
    model = model_of(f"t*c^2/2 + {term}", alpha=1, conserved=False)
    solver = on_a_box(model, {"c": lambda x: 1e-6 * np.cos(2 * x)}, [8], scheme="bdf")
    finish(solver, tf.AdaptiveSteps(1.0, 1e-5))
    assert solver.phi[0] == pytest.approx(1e-6 * np.exp(-2), rel=1e-3)


VARYING = tf.Field(equilibrium=True)
POLYNOMIAL = {
    "gradients": model_of(f"{WELL} + 0.1*(1 + c^2)*{SQUARE} + 0.01*ddx(c)^4"),
    "willmore": model_of("(0.3*laplacian(c) + c - c^3)^2/2", conserved=False),
    "dielectric": model_of(
        f"{WELL} + c*p - (2 + c^2)*(ddx(p)^2 + ddy(p)^2)/2", others={"p": VARYING}, kappa=0.2
    ),
    "elastic": model_of(WELL, tf.Elasticity(CUBIC, "0.3*c^2", mean_stress={"xx": 0.1}), kappa=0.2),
}


@pytest.mark.parametrize("name", POLYNOMIAL)
@pytest.mark.parametrize("cells", [(8, 8), (7, 6)])
def test_l1plus_keeps_its_energy_identity_on_rough_fields(name, cells):
    boundary = "periodic" if name == "elastic" or cells == (8, 8) else ["neumann", "periodic"]
    solver = on_a_box(POLYNOMIAL[name], {"c": noise(0.5, 0.1)}, cells, boundary)
    mass, steps = solver.mass(), tf.evolve(solver, tf.GivenSteps([1e-6, 3e-6, 1e-5, 1e-4]))
    for _ in range(4):
        energy, old = solver.energy(), solver.phi.copy()
        next(steps)
        work = np.mean(solver.mu * (solver.phi - old)) * TAU**2
    assert solver.last_method[1] == "midpoint"
    assert solver.energy() - energy == pytest.approx(work, rel=1e-9)
    assert name == "willmore" or solver.mass() == pytest.approx(mass, abs=1e-13)


@pytest.mark.parametrize("boundary", ["periodic", ["periodic", "neumann"]])
def test_the_general_terms_take_the_plain_steps_with_the_nyquist_mode(boundary):
    plain = model_of(WELL, kappa=0.2, mobility=0.7)
    general = model_of(f"{WELL} + 0.1*(1 + 1e-30*c)*{SQUARE}", mobility="0.7 + 1e-30*c")
    steps = [1e-4, 3e-4, 1e-3]
    solvers = [on_a_box(m, {"c": noise(0.5)}, (8, 8), boundary) for m in (plain, general)]
    first, second = (finish(solver, tf.GivenSteps(steps)) for solver in solvers)
    assert not second.discretisation.is_plain
    np.testing.assert_allclose(second.phi, first.phi, atol=1e-8)


def test_a_flux_damps_the_nyquist_mode_whichever_way_it_drifts():
    for speed in (30, -30):
        model = model_of("0", mobility=0, flux=f"{speed}*c - 0.1*ddx(c)")
        solver = on_a_box(model, {"c": lambda x: np.cos(4 * x)}, [8], scheme="bdf")
        finish(solver, tf.AdaptiveSteps(0.5, 1e-4))
        assert solver.phi[0] == pytest.approx(exact(-1.6, 0.5), rel=2e-3)


@pytest.mark.parametrize("name", ["epitaxy", "copolymer", "crystal", "elastic", "mobility"])
def test_a_mode_grows_from_tiny_noise_at_the_right_time(name):
    """It hides under a decaying wave, so that only the guard can see it."""
    body = tf.Elasticity(ISOTROPIC, "0.2*c")
    model, rate = {
        "epitaxy": (
            model_of("(ddx(c)^2 - 1)^2/4 + 0.1*laplacian(c)^2", alpha=0.8, conserved=False),
            0.8,
        ),
        "copolymer": (model_of(f"{WELL} + c*p", None, {"p": POTENTIAL}, 0.8, kappa=0.1), 1.4),
        "crystal": (model_of("(4*c + laplacian(c))^2/2 - 0.1*c^2 + c^4/4", alpha=0.8), 0.8),
        "elastic": (model_of(WELL, body, alpha=0.8, kappa=0.1), 4 * (0.6 - 0.04 * COHERENT)),
        "mobility": (model_of(WELL, alpha=0.8, kappa=0.1, mobility="0.5 - c^2/2"), 1.2),
    }[name]
    start = {"c": lambda x, y: 1e-12 * np.cos(2 * x) + 1e-4 * np.cos(5 * x)}
    solver, end = on_a_box(model, start, (32, 2), scheme="bdf"), (14 / rate) ** 1.25 / 2
    finish(solver, tf.AdaptiveSteps(end, 1e-3))
    amplitude = 2 * np.fft.rfft(solver.phi[:, 0])[2].real / 32
    assert np.log(amplitude / 1e-12) == pytest.approx(np.log(exact(rate, end, 0.8)), rel=0.01)


def test_rates_that_cancel_keep_a_mass_with_unlike_orders_beside_them():
    heat = tf.Field(0.6, mobility=0, flux=["-ddx(u)", "-ddy(u)"], source="0.5*rate(c)")
    slow = tf.Field(0.9, mobility=0, reaction="c - s")
    model = model_of(
        f"{WELL} + c*u + 0.1*{FOURFOLD}", others={"u": heat, "s": slow}, conserved=False
    )
    solver = on_a_box(model, {"c": pattern, "u": noise(0.0, -0.2), "s": noise(0.0)}, scheme="bdf")
    before = solver.mass("c"), solver.mass("u") - solver.mass("c") / 2
    finish(solver, tf.AdaptiveSteps(0.3, 1e-2))
    assert abs(solver.mass("c") - before[0]) > 1
    assert solver.mass("u") - solver.mass("c") / 2 == pytest.approx(before[1], abs=1e-12)


def test_rounding_in_a_conserved_mass_does_not_reach_a_field_at_rest():
    heat = tf.Field(1, mobility=0, flux=["-ddx(u)", "-ddy(u)"], source="rate(c)")
    model = model_of(WELL, others={"u": heat}, alpha=1, kappa=0.2)
    solver = on_a_box(model, {"c": pattern, "u": noise(0.0)}, scheme="bdf")
    finish(solver, tf.GivenSteps(1e-12 * np.arange(1, 9)))
    assert abs(solver.mass("u")) < 1e-9 * np.abs(solver.fields["u"]).max()


@pytest.mark.parametrize("cells", [(9, 7), (5, 7, 5)])
def test_the_elastic_energy_of_any_pattern_is_cahns(cells):
    model = model_of("0", tf.Elasticity(ISOTROPIC, "0.1*c", mean_stress=0), kappa=0.0)
    solver = on_a_box(model, {"c": noise(1.0, 0.3)}, cells)
    factor = COHERENT if len(cells) == 2 else 2 * 2.6 / 0.7  # 2E/(1 − ν) in 3D
    energy = factor * 0.1**2 / 2 * solver.phi.var() * TAU ** len(cells)
    assert solver.energy() == pytest.approx(energy, rel=1e-12)
    assert abs(solver.fields["stress_xx"].mean()) < 1e-15
    solver.set_columns({"stored": tf.Column(integral="elastic_energy")})
    assert solver.measures()["stored"] == pytest.approx(energy, rel=1e-12)


def test_a_snapshot_has_the_stress_and_the_whole_displacement():
    body = tf.Elasticity(CUBIC, "0.1*c", mean_strain={"xx": 0.02})
    solver = on_a_box(model_of("c^2", body, kappa=0.1), {"c": lambda x, y: np.cos(y)})
    piece = solver.piece()
    x, y, _ = piece.points.T
    whole = np.c_[0.02 * x, 0.1 * (2.5 + 1.5) / 2.5 * np.sin(y), 0 * x]
    np.testing.assert_allclose(piece.displacement, whole, atol=1e-14)
    np.testing.assert_allclose(piece.values["stress_yy"], 1.5 * 0.02, atol=1e-14)


MANUFACTURED = "0.3*(1 + t^3)*cos(x)*cos(y)"
SOLVED = {
    "derivatives": model_of(
        f"{WELL} + 0.1*(1 + c^2)*{SQUARE}",
        mobility=f"1 + c^2 + 0.2*{SQUARE}",
        flux=["c*ddx(c)/4", "0"],
        reaction="ddy(c)^2",
        manufactured=MANUFACTURED,
    ),
    "potential": model_of(
        f"{WELL} + c*p - (2 + c)*(ddx(p)^2 + ddy(p)^2)/2",
        others={"p": tf.Field(equilibrium=True, manufactured="1 + t + cos(t)*cos(x)")},
        kappa=0.5,
        manufactured=MANUFACTURED,
    ),
    "elastic": model_of(
        WELL,
        tf.Elasticity(CUBIC, "0.3*c", manufactured=["t^2*sin(y)", "cos(x + y)/5"]),
        kappa=0.5,
        manufactured=MANUFACTURED,
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_manufactured_solutions_converge_at_second_order_with_l1plus(name):
    def errors(count):
        solver = on_a_box(SOLVED[name], {"c": noise(0.0)}, (12, 12))
        measures = finish(solver, tf.GivenSteps(np.linspace(0, 1, count + 1)[1:])).measures()
        return max(value for key, value in measures.items() if key.startswith("error_"))

    assert orders([errors(8), errors(16)]) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("name", POLYNOMIAL)
def test_the_iterations_do_not_grow_with_the_grid(name):
    def iterations(count):
        solver = on_a_box(POLYNOMIAL[name], {"c": pattern}, (count, count), scheme="bdf")
        return sum(
            step.linear_iterations for step in tf.evolve(solver, tf.GivenSteps([1e-3, 2e-3]))
        )

    assert iterations(64) <= 1.3 * iterations(32)


@pytest.mark.parametrize("name", ["dielectric", "elastic"])
def test_a_checkpoint_resumes_the_same_steps(name, tmp_path):
    solver = finish(on_a_box(POLYNOMIAL[name], {"c": pattern}), tf.GivenSteps([0.01, 0.02]))
    tf.save_checkpoint(solver, path := tmp_path / "state.h5")
    runs = [
        finish(each, tf.GivenSteps([0.01, 0.02, 0.03]))
        for each in (tf.load_checkpoint(path), solver)
    ]
    for key, values in runs[1].fields.items():
        np.testing.assert_allclose(runs[0].fields[key], values, atol=1e-9)


def test_obstacles_hold_beside_an_anisotropy_and_a_potential():
    keys = {"bounds": (-1, 1), "mobility": "1 + c^2/2"}
    model = model_of(f"-c^2/2 + c*p/4 + 0.2*{FOURFOLD}", others={"p": POTENTIAL}, **keys)
    solver = on_a_box(model, {"c": pattern}, scheme="bdf")
    mass, energy = solver.mass(), solver.energy()
    finish(solver, tf.AdaptiveSteps(0.5, 1e-2))
    assert solver.extremes()[1] == 1 and solver.energy() < energy
    assert solver.mass() == pytest.approx(mass, abs=1e-12)


@pytest.mark.parametrize(
    ("model", "boundary", "message"),
    [
        (
            model_of(f"{WELL} + {FOURFOLD}".replace("4*atan2", "3*atan2")),
            "neumann",
            "this free_energy",
        ),
        (model_of(WELL, kappa=1, flux=["c", "0"]), "neumann", r"this fields\.c\.flux"),
        (model_of(WELL, kappa=1, mobility=[[2, 1], [1, 2]]), "neumann", "this mobility"),
        (model_of(WELL, kappa=1, mobility=[[1, 2], [2, 1]]), "periodic", "no negative eigenvalue"),
        (model_of(WELL, kappa=1, mobility="-1 - c^2"), "periodic", "somewhere positive"),
        (model_of(WELL, tf.Elasticity(CUBIC, "c"), kappa=1), "neumann", "every axis is periodic"),
        (model_of(WELL, tf.Elasticity(CUBIC | {"c44": "2 + c"}), kappa=1), "periodic", "whose c44"),
        (model_of("c*p", None, {"p": VARYING}, kappa=1), "periodic", "nothing determines p"),
        (
            model_of("c*p + c*ddx(p)^2", None, {"p": VARYING}, kappa=1),
            "periodic",
            "change its sign",
        ),
    ],
)
def test_what_the_transform_cannot_take_is_refused_by_name(model, boundary, message):
    with pytest.raises(tf.InputError, match=message):
        on_a_box(model, {"c": pattern}, boundary=boundary)


def test_an_anisotropy_that_is_ill_posed_stops_the_run():
    model = model_of(f"{WELL} + 0.1*{FOURFOLD}".replace("0.05", "0.2"))
    with pytest.raises(tf.RunError, match="not convex in the gradient of c"):
        finish(on_a_box(model, {"c": pattern}), tf.AdaptiveSteps(1.0, 1e-2))


def test_a_plain_model_imports_none_of_this():
    code = (
        "import sys, tfch_fem as tf; tf.SpectralSolver(tf.CahnHilliard(0.5, 0.1), [0.0, 0.1], [1]);"
        "sys.exit('tfch_fem.spectral.general' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
