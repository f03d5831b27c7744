"""Elastic bodies at one instant, against exact stresses and energies."""

import firedrake as fd
import numpy as np
import pytest
from problems import box, field

import tfch_fem as tf
from tfch_fem.fem.domain.nodes import node_positions

YOUNG, POISSON, MISFIT = 2.6, 0.3, 0.01
LAME, SHEAR = 1.5, 1.0
ISOTROPIC = {"young": YOUNG, "poisson": POISSON}
CUBIC = {"c11": 250, "c12": 150, "c44": 100}


def body(start, stiffness=ISOTROPIC, misfit=f"{MISFIT}*c", options=(), **keys):
    """A solver whose only energy, but for a trace of κ, is elastic."""
    elasticity = tf.Elasticity(stiffness, misfit, **keys)
    model = tf.PhaseFields("0*c", {"c": tf.Field(1, 1e-40)}, elasticity=elasticity)
    return tf.FEMSolver(model, start, **dict(options))


def values(solver, name):
    return solver.fields[name].dat.data_ro


def moved(mesh, move):
    mesh.coordinates.dat.data[:] = np.transpose(move(*mesh.coordinates.dat.data_ro.T))
    return mesh


@pytest.mark.parametrize(("length", "pascal"), [(1.0, 1.0), (1e-8, 1e11)])
def test_a_periodic_pattern_has_the_energy_of_its_variance(length, pascal):
    mesh = moved(box(20, 20, periodic=[True, True]), lambda x, y: (length * x, length * y))
    k = 2 * np.pi / length
    start = field(mesh, lambda x, y: fd.cos(k * x) * fd.sin(k * y) + fd.cos(k * y) / 2, 2)
    solver = body(start, {"young": YOUNG * pascal, "poisson": POISSON})
    gain = 4 * SHEAR * (LAME + SHEAR) * MISFIT**2 / (LAME + 2 * SHEAR) * pascal
    assert solver.energy() / (gain / 2 * 3 / 8 * length**2) == pytest.approx(1, rel=5e-4)


@pytest.mark.long
def test_eshelbys_ellipse_has_his_uniform_stress():
    """A stiffer inclusion, by way of the equivalent one. The mesh follows its border."""
    a, b, contrast = 1.0, 0.5, 3.0

    def polar(s, angle):
        r = np.where(s < 0.25, 4 * s, 200 ** ((4 * s - 1) / 3))
        return a * r * np.cos(np.pi / 2 * angle), b * r * np.sin(np.pi / 2 * angle)

    mesh = moved(box(48, 32), lambda s, angle: polar(np.maximum(s, 1e-6), angle))
    x, y = fd.SpatialCoordinate(mesh)
    inside = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    inside.interpolate(fd.conditional((x / a) ** 2 + (y / b) ** 2 < 1, 1, 0))
    stiffness = {"young": YOUNG * (1 + (contrast - 1) * inside), "poisson": POISSON}
    rollers = {"bottom": {"y": 0}, "top": {"x": 0}}
    solver = body(
        field(mesh, lambda x, y: 0 * x, 2), stiffness, MISFIT * inside, displacement=rollers
    )

    def row(a, b):
        twist = 1 - 2 * POISSON
        return (b * b + 2 * a * b) / (a + b) ** 2 + twist * b / (a + b), b * (
            b / (a + b) - twist
        ) / (a + b)

    eshelby = np.array([row(a, b), row(b, a)[::-1]]) / (2 - 2 * POISSON)
    equivalent = np.linalg.solve(np.eye(2) + (contrast - 1) * eshelby, [contrast * MISFIT] * 2)
    exact = (LAME + 2 * SHEAR * np.eye(2)) @ (eshelby @ equivalent - equivalent)
    solver.set_columns({n: tf.Column(value=f"stress_{n}", at=[0.3, 0.2]) for n in ("xx", "yy")})
    np.testing.assert_allclose([solver.measures()[n] for n in ("xx", "yy")], exact, rtol=2e-3)


@pytest.mark.parametrize("symmetry", ["axisymmetric", "spherical"])
def test_a_swelling_sphere_has_the_stresses_of_a_heated_one(symmetry):
    """With c = r², the radial stress is s (1 − r²), and the hoop stress is s (1 − 2r²)."""

    def rounded(x, y):
        y = 2 * y - 1
        return x * np.sqrt(1 - y * y / 2), y * np.sqrt(1 - x * x / 2)

    mesh = box(24) if symmetry == "spherical" else moved(box(24, 48), rounded)
    solver = body(field(mesh, lambda *x: sum(a * a for a in x), 2), options={symmetry: True})
    x = node_positions(solver.phi.function_space())
    squares, size = np.sum(x * x, axis=1), 0.4 * YOUNG * MISFIT / (1 - POISSON)
    inner = squares < 0.8
    hoop = values(solver, "stress_zz") / size
    np.testing.assert_allclose(hoop[inner], 1 - 2 * squares[inner], atol=6e-3)
    trace = sum(values(solver, f"stress_{axis * 2}") for axis in "xyz") / size
    np.testing.assert_allclose(trace[inner], 3 - 5 * squares[inner], atol=1.5e-2)
    assert values(solver, "displacement_x").max() == pytest.approx(0.6 * MISFIT, rel=3e-3)


@pytest.mark.parametrize(
    ("cells", "options", "modulus"),
    [
        ((40, 40), {}, YOUNG / (1 - POISSON**2)),
        ((4, 4), {"axisymmetric": True}, YOUNG),
        pytest.param((10, 10, 10), {}, YOUNG, marks=pytest.mark.long),
    ],
)
@pytest.mark.parametrize("is_held", [False, True])
def test_a_pulled_bar_stretches_by_its_modulus(cells, options, modulus, is_held):
    low, high = ("bottom", "top") if len(cells) == 2 else (3, 4)
    keys = {"traction": {low: {"y": -0.02}, high: {"y": 0.02}}}
    if is_held:
        keys = {"displacement": {low: {"y": 0}}, "traction": {high: {"y": 0.02}}}
    solver = body(field(box(*cells), lambda *x: 0 * x[0]), options=options, **keys)
    np.testing.assert_allclose(values(solver, "stress_yy"), 0.02, rtol=1e-8)
    np.testing.assert_allclose(values(solver, "stress_xx"), 0, atol=1e-10)
    assert np.ptp(values(solver, "displacement_y")) == pytest.approx(0.02 / modulus, rel=1e-8)
    assert solver.energy() == pytest.approx(-(0.02**2) / modulus / 2 * solver.volume, rel=1e-8)


def test_a_laminate_under_a_mean_stress_has_the_strains_of_springs_in_series():
    start = field(box(32, 4, periodic=[True, True]), lambda x, y: fd.cos(2 * np.pi * x) / 2, 2)
    stiffness = {key: f"{value}*(1 + c)" for key, value in CUBIC.items()}
    means = {"mean_stress": {"xx": 1.0, "xy": "0.5 + t"}, "mean_strain": {"yy": 0.002}}
    solver = body(start, stiffness, [["0.02*c^2", 0], [0, 0]], **means)
    compliance = 1 / np.sqrt(0.75)  # the mean of 1/(1 + c)
    xx, xy = compliance / 250 - 0.6 * 0.002 + 0.02 / 8, 0.5 * compliance / 200
    solver.set_columns({name: tf.Column(mean=f"strain_{name}") for name in ("xx", "xy", "yy")})
    found = [solver.measures()[name] for name in ("xx", "xy", "yy")]
    np.testing.assert_allclose(found, [xx, xy, 0.002], rtol=1e-4)
    piece = solver.piece()
    corners = [
        piece.displacement[np.argmin(f(piece.points.sum(axis=1)))] for f in (abs, np.negative)
    ]
    np.testing.assert_allclose(corners[1] - corners[0], [xx + xy, xy + 0.002, 0], rtol=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"traction": {"left": [1, 0]}}, "net force or torque"),
        ({"traction": {"left": [0, 1], "right": [0, -1]}}, "net force or torque"),
        ({"traction": {"top": [1, 0]}, "displacement": {"bottom": {"y": 0}}}, "net force"),
        ({"traction": {"top": [1, 0]}, "displacement": {"top": {"y": 0}}}, "no effect along y"),
        ({"stiffness": CUBIC | {"c12": 260}}, "not positive definite, which needs c11 > c12"),
        ({"stiffness": {"young": 1, "poisson": 0.5}}, "poisson < 0.5"),
        ({"stiffness": {"young": "1 - 2*c", "poisson": 0.3}}, "not positive definite"),
        ({"stiffness": {"young": 1}}, "either c11, c12 and c44, or young and poisson"),
        ({"misfit": [["c", 1], [0, "c"]]}, "misfit must be symmetric"),
        ({"misfit": [["c"]]}, "2 × 2 or 3 × 3"),
        ({"misfit": {"xz": "c"}}, "xz must be 0"),
        ({"misfit": "stress_xx"}, "elasticity.misfit.*stress_xx"),
        ({"displacement": {"left": [0, 0, 0]}}, "each of the 2 axes"),
        ({"displacement": {"left": {"z": 0}}}, "no axis 'z'"),
        ({"displacement": {"lft": 0}}, "elasticity.displacement.*no boundary 'lft'"),
        ({"mean_stress": 0}, "mean_stress is for a periodic domain"),
    ],
)
def test_a_body_that_has_no_equilibrium_or_no_meaning_is_refused(keys, message):
    with pytest.raises(tf.InputError, match=message):
        body(field(box(4, 4), lambda x, y: x), **keys)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.parallel(2))])
@pytest.mark.parametrize(("degree", "warp"), [(1, 0.0), (1, 0.2), (2, 0.2)])
def test_the_cycle_is_as_good_on_a_fine_mesh_as_on_a_coarse_one(degree, warp, ranks):
    """A warped mesh is no lattice, and takes GAMG."""
    counts = []
    for nodes in (36, 108):
        mesh = moved(box(nodes // degree, nodes // degree), lambda x, y: (x, y * (1 + warp * x)))
        solver = body(field(mesh, lambda x, y: x, degree), displacement={"left": {"x": 0}})
        auxiliary, calls = solver.discretisation.terms.auxiliary, []
        (block,), start = auxiliary.blocks, np.cos(9 * solver.phi.dat.data_ro[None])
        block.precondition = lambda r, cycle=block.precondition, log=calls: (
            log.append(1) or cycle(r)
        )
        auxiliary.settle(start)
        counts.append(len(calls))
    assert counts[1] <= 1.3 * counts[0] < 60
