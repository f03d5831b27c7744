"""The error in an interface's energy, against the nodes' spacing. meshing/resolution.py holds it.

Half a drop, whose interface has every direction, comes to rest with the same mass on each mesh.
"""

import firedrake as fd
import numpy as np
from harness import heading, row

import tfch_fem as tf

MODEL = tf.CahnHilliard(alpha=1, epsilon=8**-0.5)  # the interface is 1 wide
HEIGHT, RADIUS = 9.0, 5.0
MEAN = np.pi * RADIUS**2 / (2 * HEIGHT**2) - 1
NODES = 9, 12, 18, 24, 36, 54, 72  # along the height


def energy_at_rest(solver: tf.FEMSolver | tf.SpectralSolver) -> float:
    for _ in tf.evolve(solver, tf.AdaptiveSteps(1e4, 1e-2)):
        pass
    return solver.energy()


def by_elements(nodes: int, degree: int, tensor: bool) -> float:
    cells = nodes // degree
    mesh = fd.RectangleMesh(2 * cells, cells, 2 * HEIGHT, HEIGHT, quadrilateral=tensor)
    x, y = fd.SpatialCoordinate(mesh)
    phi = fd.Function(fd.FunctionSpace(mesh, "CG", degree))
    phi.interpolate(fd.tanh(2 * (RADIUS - fd.sqrt((x - HEIGHT) ** 2 + y**2))))
    phi += MEAN - fd.assemble(phi * fd.dx) / (2 * HEIGHT**2)
    return energy_at_rest(tf.FEMSolver(MODEL, phi, scheme="bdf"))


def spectrally(nodes: int) -> float:
    x, y = (np.indices((2 * nodes, nodes)) + 0.5) * HEIGHT / nodes
    phi = np.tanh(2 * (RADIUS - np.hypot(x - HEIGHT, y)))
    phi += MEAN - phi.mean()
    return energy_at_rest(
        tf.SpectralSolver(MODEL, phi, (2 * HEIGHT, HEIGHT), "neumann", scheme="bdf")
    )


exact = spectrally(144)
heading("Error in the energy", "spacing, in widths", *(f"{HEIGHT / n:.3g}" for n in NODES))
for tensor in (False, True):
    for degree in (1, 2, 3):
        errors = [by_elements(nodes, degree, tensor) / exact - 1 for nodes in NODES]
        row(f"{'PQ'[tensor]}{degree}", *(f"{error:.2g}" for error in errors))
row("spectral", *(f"{spectrally(nodes) / exact - 1:.2g}" for nodes in NODES))
