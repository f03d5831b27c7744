"""The rule through the vertices, under which elements of degree 1 behave like finite differences.

A consistent mass matrix makes a node fall when its neighbour rises, which a dilute node cannot
afford. Under this rule diffusion keeps a field positive, and each node is in equilibrium alone.
"""

import firedrake as fd

from tfch_fem.fem.domain.measures import Measures, WeightedMeasure


def lumped_measure(space: fd.FunctionSpace, measures: Measures) -> WeightedMeasure | None:
    """Each node has the integral of its basis function as its weight. None above degree 1."""
    if measures.degree > 1:
        return None
    vertices = measures.weighted(fd.dx, 1, scheme="KMV").measure
    if measures.is_affine and not measures.symmetry:
        return WeightedMeasure(vertices, None)
    # The radius itself would give the axis no weight.
    q, weight = fd.TestFunction(space), fd.Function(space)
    exact, plain = (fd.assemble(q * dx).dat.data_ro for dx in (measures.dx, vertices))
    weight.dat.data_wo[:] = exact / plain
    return WeightedMeasure(vertices, weight)
