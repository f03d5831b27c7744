"""How far a finite-element field is from another field."""

from collections.abc import Callable
from math import sqrt

import firedrake as fd
import numpy as np

from tfch_fem.fem.nodes import lagrange_function, node_positions
from tfch_fem.fractional.weights import Array


def gap_to(phi: fd.Function, reference: Callable[[Array], Array]) -> tuple[float, float]:
    """The L² and the maximum difference from a function of position.

    The reference is taken two degrees higher, since at the nodes alone φ looks better than it is.
    """
    mesh = phi.function_space().mesh()
    gap = lagrange_function(mesh, phi.ufl_element().degree() + 2).interpolate(phi)
    gap.dat.data[:] -= reference(node_positions(gap.function_space()))
    largest = float(np.abs(gap.dat.data_ro).max(initial=0.0))
    return float(fd.norm(gap)), max(mesh.comm.allgather(largest))


def l2_distance(coarse: fd.Function, fine: fd.Function) -> float:
    space = fine.function_space()
    if coarse.function_space().mesh() is not space.mesh():
        coarse = fd.Function(space).interpolate(coarse)
    return sqrt(fd.assemble((coarse - fine) ** 2 * fd.dx))
