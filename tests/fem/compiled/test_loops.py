"""The compiled loop gives what Firedrake's own assembly does."""

import firedrake as fd
import numpy as np
import pytest
from problems import box, rough
from ufl.algorithms import expand_derivatives

from tfch_fem.fem.assembly.loads import Loads, Sums
from tfch_fem.fem.compiled.loops import Loops
from tfch_fem.fem.domain.boundaries import boundary_measures
from tfch_fem.fem.domain.distribution import distribute
from tfch_fem.fem.domain.measures import MeshMeasures
from tfch_fem.fem.integrands import Integrand
from tfch_fem.mesh import shapes
from tfch_fem.model.formulas.algebra import floor

LONG = pytest.mark.long
MESHES = {
    "periodic triangles": lambda: box(5, 4, periodic=[True, False]),
    "interval": lambda: box(7),
    "quadrilaterals": lambda: box(4, 3, simplices=False),
    "tetrahedra": lambda: box(2, 2, 3),
    "hexahedra": lambda: box(2, 2, 3, simplices=False),
    "curved disc": lambda: distribute(lambda: shapes.disc(1.0, 0.5, curved=True), fd.COMM_WORLD),
    "sphere": lambda: fd.UnitIcosahedralSphereMesh(1, degree=2),
    "prisms": lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(3, 2), 3),
}


def every_function(u, x, k):
    smooth = fd.sin(u) + fd.cos(x[0]) * fd.tan(u) + fd.asin(u) * fd.acos(u) + fd.atan(k * u)
    smooth += fd.sinh(u) / fd.cosh(u) ** 2 + fd.tanh(u) * fd.erf(u) + fd.atan2(u, 1 + k)
    smooth += (
        fd.exp(u) * fd.ln(2 + u) * fd.sqrt(1 + u) + (2 + u) ** 1.3 + (3 + u) ** -2 + fd.dot(x, x)
    )
    chosen = fd.conditional(fd.Or(fd.And(u > 0.2, x[0] <= 0.5), fd.Not(u >= 0)), fd.ln(1 + u), k)
    return smooth + chosen + abs(u) + fd.max_value(u, 0.1) * fd.min_value(u, k) + floor(3 * u)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("name", "degree", "symmetry"),
    [
        ("periodic triangles", 2, None),
        pytest.param("interval", 1, "spherical", marks=LONG),
        pytest.param("quadrilaterals", 1, "axisymmetric", marks=LONG),
        ("tetrahedra", 1, None),
        pytest.param("sphere", 1, None, marks=LONG),
        *(
            pytest.param(name, 2, None, marks=LONG)
            for name in ("hexahedra", "curved disc", "prisms")
        ),
    ],
)
def test_loads_and_integrals(name, degree, symmetry):
    u, k = rough(mesh := MESHES[name](), degree, amplitude=0.2), fd.Constant(0.0)
    space, value = u.function_space(), every_function(u, fd.SpatialCoordinate(mesh), k)
    measures, loops = MeshMeasures(space, symmetry), Loops(space)
    places = [measures.rich_dx]
    if name not in ("sphere", "prisms"):
        named = [3] if name in ("periodic triangles", "quadrilaterals") else []
        places.append(boundary_measures(measures, ["on_boundary", *named])["on_boundary"])
    if degree == 1 and name != "sphere":
        places.append(measures.weighted(fd.dx, 2, scheme="KMV"))
    for measure in places:
        assert loops.loop([expand_derivatives(value)], measure, None)
        loads, sums = (kind(loops, 2, [Integrand(1, value, measure)]) for kind in (Loads, Sums))
        k.assign(float(k) + 0.3)
        right = fd.assemble(value * fd.TestFunction(space) * measure).dat.data_ro
        np.testing.assert_allclose(loads(), [0 * right, right], atol=1e-12)
        assert sums()[1] == pytest.approx(mesh.comm.allreduce(right.sum()), rel=1e-12)
    w = fd.Function(space).interpolate(u * u)
    flux = (k + w) * fd.grad(u) + fd.grad(u)[0] * fd.SpatialCoordinate(mesh)
    for measure in places:
        terms = [Integrand(0, u * fd.grad(w)[0], measure), Integrand(1, flux, measure)]
        assert loops.loop([terms[0].value], measure, np.zeros((1, 1)), [flux])
        right = [fd.assemble(each.tested(fd.TestFunction(space))).dat.data_ro for each in terms]
        np.testing.assert_allclose(Loads(loops, 2, terms)(), right, atol=1e-12)
