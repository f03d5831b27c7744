"""Users' own columns against exact values, by both methods."""

import numpy as np
import pytest
from mpmath import mp
from problems import built, finish

import tfch_fem as tf

PI = np.pi
WAVES = "cos(pi*x/2)*(1 + 0.5*sin(2*pi*y))"


def case(columns, method="fem", initial=WAVES, **tables):
    domain = {"size": [2, 1], "cells": [16, 12], "boundary": ["neumann", "periodic"]}
    return {
        "model": {"alpha": 0.6, "epsilon": 0.3},
        "domain": domain,
        "space": {"method": method, "degree": 3 if method == "fem" else 1},
        "initial": {"expression": initial},
        "time": {"end": 1e-3},
        "output": {"columns": columns},
    } | tables


def measured(exact, *arguments, **tables):
    columns = {f"c{index}": table for index, (table, _) in enumerate(exact)}
    measures = built(**case(columns, *arguments, **tables))[0].measures()
    return [measures[name] for name in columns], [value for _, value in exact]


@pytest.mark.parametrize(("method", "accuracy"), [("spectral", 1e-7), ("fem", 1e-3)])
def test_every_kind_of_column_has_its_exact_value(method, accuracy):
    def waves(x, y):
        return np.cos(PI * x / 2) * (1 + 0.5 * np.sin(2 * PI * y))

    oblique = float(
        mp.findroot(lambda s: waves(2 * float(s), float(s)) - 0.3, (0.4, 0.45), "ridder", tol=1e-20)
    )
    exact = [
        ({"integral": "k*phi^2"}, 3 * 1.125),
        ({"mean": "phi^2 + t + epsilon"}, 1.125 / 2 + 0.3),
        ({"norm": "phi"}, 1.125**0.5),
        ({"integral": "ddx(phi)^2 + ddy(phi)^2"}, 1.125 * PI**2 / 4 + PI**2 / 2),
        ({"mean": "phi + x", "over": "Right"}, 1.0),
        ({"integral": "phi^2", "over": "on_boundary"}, 2.25),
        ({"max": "phi", "over": "right"}, -0.5),
        ({"min": "phi + x", "over": 1}, 0.5),
        ({"max": "ddy(phi)", "over": "left"}, PI),
        ({"value": "phi*x", "at": ["k/10", 0.97]}, 0.3 * waves(0.3, 0.97)),
        ({"value": "phi", "at": [2, 1]}, -1.0),
        ({"value": "ddx(phi)", "at": [1, 0.25]}, -0.75 * PI),
        ({"root": "phi - 0.5", "along": [[0, 0], [2, 0]]}, 2 / 3),
        ({"root": "phi - 0.5", "along": [[3, 1], [-1, 1]]}, 7 / 3),
        ({"root": "phi - 1.25", "along": [[0, 0], [0, 1]]}, 5 / 12),
        ({"root": "phi - 0.3", "along": [[0, 0], [2, 1]]}, oblique * 5**0.5),
        ({"root": "ddy(phi)", "along": [[0.1, 0], [0.2, 0.6]]}, 0.25 / 0.6 * 0.37**0.5),
        ({"root": "phi - 2", "along": [[0, 0], [2, 1]]}, np.nan),
        ({"max": "sqrt(phi)"}, np.nan),
    ]
    found, wanted = measured(exact, method, parameters={"k": 3})
    assert found == pytest.approx(wanted, rel=accuracy, nan_ok=True)


def test_the_spectral_columns_in_three_dimensions():
    value = np.cos(0.3 * PI) * np.sin(0.4 * PI) * np.cos(0.9 * PI)
    exact = [
        ({"value": "phi", "at": [0.3, 0.2, 0.9]}, value),
        ({"value": "laplacian(phi)", "at": [0.3, 0.2, 0.9]}, -6 * PI**2 * value),
        ({"integral": "(ddx(phi) + z*ddy(phi))^2", "over": "top"}, 5 * PI**2 / 4),
        ({"root": "phi", "along": [[0, 0.1, 0], [0.2, 0.2, 1]]}, 1.05**0.5 / 2),
        ({"root": "ddz(phi)*phi", "along": [[0, 0.1, 0.1], [0.2, 0.1, 0.9]]}, 0.68**0.5 / 2),
    ]
    domain = {"size": [1, 1, 1], "cells": [6, 7, 8], "boundary": ["neumann", "periodic", "neumann"]}
    found, wanted = measured(exact, "spectral", "cos(pi*x)*sin(2*pi*y)*cos(pi*z)", domain=domain)
    assert found == pytest.approx(wanted, rel=1e-7)


@pytest.mark.parametrize(
    ("domain", "volume", "area"),
    [
        ({"size": [2], "cells": [4], "spherical": True}, 32 * PI / 3, 16 * PI),
        pytest.param(
            {"size": [2, 1], "cells": [4, 2], "axisymmetric": True},
            4 * PI,
            4 * PI,
            marks=pytest.mark.long,
        ),
    ],
)
def test_integrals_have_the_weight_of_the_symmetry(domain, volume, area):
    power = 2 if "spherical" in domain else 1
    exact = [
        ({"integral": 1}, volume),
        ({"mean": "phi"}, 2 * (power + 1) / (power + 2)),
        ({"integral": "phi", "over": "right"}, 2 * area),
        ({"max": "phi + 1", "over": "left"}, 1.0),
    ]
    found, wanted = measured(exact, "fem", "x", domain=domain, space={"degree": 1})
    assert found == pytest.approx(wanted, rel=1e-12)


@pytest.mark.parametrize("method", ["spectral", "fem"])
def test_a_potential_is_that_of_the_rows_time_and_not_of_the_steps_midpoint(method, tmp_path):
    tables = {
        "model": {"free_energy": "c^2/2"},
        "fields": {"c": {"alpha": 1, "kappa": 0.1, "initial": "cos(x)"}},
        "domain": {"size": [PI], "cells": [16]},
        "space": {"method": method, "degree": 2 if method == "fem" else 1},
        "time": {"end": 1, "stepping": "uniform", "dt": 0.05},
        "output": {
            "columns": {"ratio": {"value": "mu_c/c", "at": 0}, "m": {"value": "mu_c", "at": 0}}
        },
    }
    tf.run_case(tables, tmp_path, progress=False)
    run = tf.resume_run(tmp_path, {"time.end": 2, "time.stop": "m < 0.2"}, progress=False)
    assert run.diagnostics["ratio"] == pytest.approx(1.1, rel=2e-3)  # the midpoint's is 3% more
    assert run.times[-1] == pytest.approx(np.log(5.5) / 1.1, rel=2e-3)


@pytest.mark.parametrize("method", ["spectral", pytest.param("fem", marks=pytest.mark.long)])
def test_the_columns_follow_a_mesh_that_the_run_refines(method):
    columns = {"total": {"integral": "phi"}, "place": {"value": "x", "at": 0.3}}
    tables = case(columns, method, "0.1 + 0.05*cos(6*pi*x)", domain={"size": [1]})
    tables |= {"model": {"alpha": 1, "epsilon": 0.02}, "time": {"end": 0.05}}
    solver, controller = built(**tables | {"space": {"method": method}})
    measures = finish(solver, controller).measures()
    assert (measures["total"], measures["place"]) == pytest.approx((measures["mass"], 0.3))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": "phi"}, r"output\.columns\.a: it must be a table"),
        ({"a": {"integal": "phi"}}, r"columns\.a: unknown key 'integal'\. Did you mean 'integral'"),
        ({"a": {"min": "phi", "max": "phi"}}, "exactly one"),
        ({"a": {"value": "phi"}}, "'value' needs 'at'"),
        ({"a": {"value": "phi", "at": [0, 0], "over": "left"}}, "'over' does not go with"),
        ({"a": {"mean": "ph"}}, r"output\.columns\.a\.mean: unknown name 'ph'"),
        ({"a": {"mean": "z"}}, "domain has 2 dimension"),
        ({"a": {"mean": "phi", "over": "top"}}, "'a': the box has no boundary 'top'"),
        ({"a": {"value": "phi", "at": [0.5]}}, "each of the domain's 2 axes"),
        ({"a": {"value": "phi", "at": [2.1, 0.5]}}, "outside the domain"),
        ({"a": {"root": "phi", "along": [[0, 2], [1, 2]]}}, "outside the domain"),
        ({"a": {"root": "phi", "along": [[0, 0], [0, 0]]}}, "two different ends"),
        ({"a": {"root": "phi", "along": [[0, 0]]}}, "a line's two ends"),
        ({"Energy": {"mean": "phi"}}, "a column already"),
        ({"t": {"mean": "phi"}}, "the time"),
        ({"=a,b": {"mean": "phi"}}, "letters, digits and _"),
    ],
)
def test_a_faulty_column_is_refused_before_anything_is_written(columns, message, tmp_path):
    with pytest.raises(tf.InputError, match=message):
        tf.run_case(case(columns, "spectral"), tmp_path / "run", progress=False)
    assert not list(tmp_path.glob("run/*.csv"))
