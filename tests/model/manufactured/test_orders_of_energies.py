"""Laplacian energies and elastic bodies keep the schemes' and the elements' orders."""

import numpy as np
import pytest
from problems import built, finish, orders

long = pytest.mark.long
ALPHA = 0.5
# Each scheme's keys, and its order. A solution that starts like t³ needs no grading for either.
SCHEMES = {"l1plus": ({}, 2), "bdf": ({"max_order": 2}, 3 - ALPHA)}
CRYSTAL = "(u + laplacian(u)/4)^2/2 + u^4/4"
BENDING = "(laplacian(u) - u^3 + u)^2/8"
WELL, STIFFNESS = "(u^2 - 1)^2/4", {"c11": 2.5, "c12": 1.5, "c44": 1}


def errors(energy, table, domain, space, time, **tables):
    solver, steps = built(
        model={"free_energy": energy},
        fields={"u": {"alpha": ALPHA} | table},
        domain=domain,
        space=space,
        time=time,
        **tables,
    )
    measures = finish(solver, steps).measures()
    return [value for name, value in measures.items() if name.startswith("error_")]


def check_the_order_in_time(scheme, *parts, **tables):
    keys, order = SCHEMES[scheme]
    time = {"end": 1, "stepping": "uniform", "scheme": scheme} | keys
    found = [errors(*parts, time | {"dt": dt}, **tables) for dt in (1 / 32, 1 / 64)]
    np.testing.assert_allclose(orders(found), order, atol=0.15)


@long
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("energy", "conserved"), [(CRYSTAL, True), (BENDING, False)])
def test_a_laplacian_by_finite_elements(scheme, energy, conserved):
    table = {"conserved": conserved, "manufactured": "(1 + t^3)*(1 + x - x^3)/4"}
    check_the_order_in_time(scheme, energy, table, {"size": [1], "cells": [12]}, {"degree": 3})


@long
@pytest.mark.parametrize("scheme", SCHEMES)
def test_elasticity_by_finite_elements(scheme):
    """The stiffness follows the field, and the body is clamped to a boundary that moves."""
    body = {
        "stiffness": STIFFNESS | {"c11": "2.5 + u"},
        "misfit": "0.3*u",
        "displacement": {"left": "exact"},
        "manufactured": ["t^3*x*y/5", "(1 - t^3)*(y + x^2)/5"],
    }
    table = {"kappa": 0.5, "conserved": False, "manufactured": "(1 + t^3)*(x - y^2)/3"}
    domain = {"size": [1, 1], "cells": [3, 3]}
    check_the_order_in_time(scheme, WELL, table, domain, {"degree": 2}, elasticity=body)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("energy", "boundary", "tables"),
    [
        (CRYSTAL, "periodic", {}),
        (BENDING, "neumann", {}),
        (f"{WELL} + (1 + u^2)*(ddx(u)^2 + ddy(u)^2)/4", "neumann", {}),
        (
            f"{WELL} + (ddx(u)^2 + ddy(u)^2)/4",
            "periodic",
            {
                "elasticity": {
                    "stiffness": STIFFNESS,
                    "misfit": "0.3*u",
                    "manufactured": ["t^3*sin(y)", "cos(x + y)/5"],
                }
            },
        ),
    ],
    ids=["crystal", "bending", "gradients", "elasticity"],
)
def test_the_spectral_method(scheme, energy, boundary, tables):
    table = {"manufactured": "(1 + t^3)*cos(x)*cos(y)/4"}
    domain = {"size": [2 * np.pi] * 2, "cells": [16, 16], "boundary": boundary}
    check_the_order_in_time(scheme, energy, table, domain, {"method": "spectral"}, **tables)


@long
@pytest.mark.parametrize(
    ("cell_shape", "cells", "degree"),
    [("tensor", [4, 4], 2), ("simplex", [5, 5, 5], 1), ("tensor", [4, 4, 4], 1)],
)
def test_a_laplacian_on_quadrilaterals_and_in_3d(cell_shape, cells, degree):
    phase = "1 + x + 2*y" + " - z" * (len(cells) == 3)
    table = {"manufactured": f"(1 + t)*sin({phase})/3"}
    domain = {"size": [1] * len(cells), "cell_shape": cell_shape}
    time = {"end": 0.1, "stepping": "uniform", "dt": 0.05, "scheme": "bdf"}  # exact for this one
    meshes = [domain | {"cells": [factor * count for count in cells]} for factor in (1, 2)]
    found = [errors(CRYSTAL, table, mesh, {"degree": degree}, time) for mesh in meshes]
    np.testing.assert_allclose(orders(found), degree + 1, atol=0.15)
