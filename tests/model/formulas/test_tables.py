"""Tables against time: their values, their corners, and runs that they drive."""

import numpy as np
import pytest
from scipy.special import gamma
from unit_boxes import METHODS, solver_on

import tfch_fem as tf
from tfch_fem.model.formulas.parameters import Parameters
from tfch_fem.model.formulas.tables import TimeTable
from tfch_fem.model.formulas.trees import TIME
from tfch_fem.model.switches.search import Switches

# A ramp with a row in its middle, a jump at 0.4, a rest, and a fall.
TIMES, VALUES = [0, 0.1, 0.2, 0.4, 0.4, 0.7, 1.0], [0, 1, 2, 2, -1, -1, 0.5]


def fractional_integral(t, alpha):
    """Return the integral of order α of the table above, as a sum of ramps and a step."""
    ramps = (0, 10), (0.2, -10), (0.7, 5)
    total = sum(slope * max(t - at, 0) ** (1 + alpha) / gamma(2 + alpha) for at, slope in ramps)
    return total - 3 * max(t - 0.4, 0) ** alpha / gamma(1 + alpha)


def uniform_field(method, source, parameters=None, **options):
    field = tf.Field(0.6, kappa=0.01, source=source)
    model = tf.PhaseFields("c^2/2", {"c": field}, parameters=parameters)
    return solver_on(method, 4, model, {"c": lambda x: 0.0}, **options)


def test_values_between_and_beyond_the_rows():
    table = TimeTable(TIMES, VALUES)
    assert table(np.array([0, 0.15, 0.4, 0.1 + 0.1 + 0.2, 0.4 + 1e-12, 1])) == pytest.approx(
        [0, 1.5, 2, 2, -1, 0.5]
    )
    with pytest.raises(tf.InputError, match=r"runs from t = 0 to 1, but is needed at t = 1\.001"):
        table(1.001)
    assert TimeTable(TIMES, VALUES, "hold")(np.array([-1, 7])).tolist() == [0, 0.5]
    repeated = TimeTable(TIMES, VALUES, "repeat")
    assert repeated(np.array([3, 3.05, 5.5])) == pytest.approx([0.5, 0.5, -1])
    assert TimeTable([0, 0, 1, 1], [5, 1, 2, 9], "hold")(np.array([0, 0.5, 2])).tolist() == [
        5,
        1.5,
        9,
    ]


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 2, 1], [0, 0, 0], "goes back from 2.0 to 1.0"),
        ([0, 1, 1, 1], [0, 1, 2, 3], "three rows at t = 1.0"),
        ([0, 1], [0, np.nan], "row 2 has t = 1.0 and nan"),
        ([0, 1], [0], "of one length"),
        ([1], [1], "two different times"),
    ],
)
def test_bad_rows_are_refused(times, values, message):
    with pytest.raises(tf.InputError, match=message):
        TimeTable(times, values)


def switches_of(text, table, end):
    return Switches([Parameters({"i": table}, {}).formula(text, ["t"])(t=TIME)]).between(0, end)


def test_the_switches_are_the_corners_and_those_of_the_formula_around_it():
    table = TimeTable(TIMES, VALUES, "repeat")
    assert switches_of("2*i", table, 1.5).tolist() == [0.2, 0.4, 0.7, 1.0, 1.2, 1.4]
    expected = [0.15, 0.2, 0.4, 0.7, 1.0, 1.15]
    assert switches_of("min(i, 1.5)", table, 1.19) == pytest.approx(expected, rel=1e-13)
    times = np.linspace(0, 1, 10_001)
    sampled = TimeTable(times, np.interp(times, [0, 0.3, 0.8, 1], [0.1, 7, 7, -2]), "hold")
    assert switches_of("i", sampled, 2) == pytest.approx([0.3, 0.8, 1.0], rel=1e-13)


@pytest.mark.parametrize("outside", ["hold", "repeat"])
def test_bounds_enclose_the_values_tightly(outside):
    random = np.random.default_rng(0)
    table = TimeTable(np.sort(random.uniform(0.2, 1, 9)), random.normal(size=9), outside)
    low = random.uniform(0, 3, 200)
    high = low + random.exponential(0.3, 200)
    values = table(np.linspace(low, high, 20_000))
    least, most = table.row.bounds(table, (low, high))
    assert np.all((least <= values + 1e-12) & (values <= most + 1e-12))
    assert np.ptp(values, axis=0) == pytest.approx(most - least, abs=0.05)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("in_a_function", [False, True])
def test_steps_end_at_the_corners_and_give_the_fractional_integral(method, in_a_function):
    table = TimeTable(TIMES, VALUES)
    given = (lambda t: table(t), None) if in_a_function else ("i", {"i": table})
    solver = uniform_field(method, *given, scheme="bdf")
    steps = tf.evolve(solver, tf.AdaptiveSteps(1.0, 1e-5))
    masses = {step.time: solver.mass() for step in steps}
    for corner in (0.2, 0.4, 0.7, 1.0):
        assert masses[corner] == pytest.approx(fractional_integral(corner, 0.6), abs=3e-4)
    with pytest.raises(tf.InputError, match="runs from t = 0 to 1, but is needed at"):
        list(tf.evolve(solver, tf.AdaptiveSteps(2.0)))
    assert solver.t == 1.0


@pytest.mark.parametrize("method", ["spectral", pytest.param("fem", marks=pytest.mark.long)])
def test_a_table_in_the_energy_and_in_a_flow_acts_as_its_formula_does(method):
    def peaks(p):
        field = tf.Field(0.7, 0.01, 0.1, velocity=["0.3*p*sin(pi*x)"])
        model = tf.PhaseFields("p*c^2/2", {"c": field}, parameters={"p": p})
        solver = solver_on(
            method, 16, model, {"c": lambda x: 0.5 + 0.3 * np.cos(np.pi * x)}, scheme="bdf"
        )
        return [solver.extremes()[1] for _ in tf.evolve(solver, tf.AdaptiveSteps(1.0))]

    expected = peaks("where(t <= 0.3, 1 + t/0.3, 0.5)")
    assert peaks(TimeTable([0, 0.3, 0.3, 1], [1, 2, 0.5, 0.5])) == pytest.approx(expected, abs=1e-5)


def test_a_stepper_follows_a_table_of_its_time():
    import firedrake as fd

    space, t = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1), fd.Constant(0.0)
    u, v = fd.Function(space), fd.TestFunction(space)
    form = (tf.Caputo(u, 0.6) - TimeTable(TIMES, VALUES)(t)) * v * fd.dx
    stepper = tf.FractionalStepper(form, u, t=t)
    times = [step.time for step in tf.evolve(stepper, tf.AdaptiveSteps(1.0, 1e-4))]
    assert {0.2, 0.4, 0.7} <= set(times)
    assert u.dat.data_ro == pytest.approx(fractional_integral(1.0, 0.6), abs=3e-3)
    with pytest.raises(tf.InputError, match="takes the time itself"):
        TimeTable(TIMES, VALUES)(t - 1)
