"""Draws loads whose covariance is the mobility's assembled matrix, on any mesh and at any degree.

That matrix is a sum over the cells, G = Σ Gₑ. With the Cholesky factors Gₑ = LₑLₑᵀ and independent
normal numbers ξₑ, the load Σ Lₑξₑ has exactly the covariance G. A conserved field's Gₑ annihilates
constants, so its load adds no mass. Each ξₑ is a hash of the cell's position, and the cell's nodes
are ordered by hashes of theirs, so that no numbering or partition plays a part.
"""

from math import ceil, sqrt

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import ndtri
from ufl.algorithms import extract_coefficients, extract_type

from tfch_fem.arrays import Array
from tfch_fem.fem.assembly.terms import AssembledTerms
from tfch_fem.fem.domain.nodes import node_positions, own_cell_nodes
from tfch_fem.fem.forms import WeakForm
from tfch_fem.fem.internals import add_halo_to_owners, node_counts
from tfch_fem.model.noise import noise_at, scramble
from tfch_fem.model.thermal import refusal
from tfch_fem.parallel import extremes
from tfch_fem.time.thermal.source import cholesky_factors

# A hash of 64 bits picks four of these quantiles, which is far quicker than a normal generator.
_QUANTILES = ndtri((np.arange(2**16) + 0.5) / 2**16)
_QUANTILES /= _QUANTILES.std()
# With a consistent mass matrix, the greatest k² is about so many times the greatest Kᵢᵢ/Vᵢ.
_SHORTEST_WAVE = 6.0


class ElementNoise:
    """The `NoiseSource` of a weak form. Its loads are tested with the basis functions."""

    def __init__(self, terms: AssembledTerms) -> None:
        weak, operators = terms.weak, terms.operators
        if weak.mobility.is_nonlinear:
            raise refusal(
                "a mobility that depends on the fields",
                "with memory, no noise then gives Gibbs's distribution. Give one in x alone",
            )
        space, count = weak.space, len(weak.old)
        self._comm, (own, with_halo) = space.comm, node_counts(space)
        self._storage = np.zeros((count, with_halo))
        self._loads = self._storage[:, :own]
        self._shared = [fd.Function(space, val=row) for row in self._storage]
        nodes = own_cell_nodes(space)
        order = np.argsort(_node_hashes(space)[nodes], axis=1)
        nodes = np.take_along_axis(nodes, order, axis=1)
        self._factor, words = _assembled_factor(weak, nodes, order, with_halo)
        self._keys = scramble(_cell_hashes(space.mesh())[:, None] + np.arange(words, dtype="u8"))
        values = [weak.mobility.at(i, j, weak.old) for i, j in weak.system.mobility]
        inputs = (
            [*extract_coefficients(value), *extract_type(value, fd.Constant)] for value in values
        )
        self._inputs = [(each.dat, each.dat.data_ro.copy()) for own in inputs for each in own]

        volumes = operators.node_volumes
        plain = operators.hierarchy.finest.stiffness().getDiagonal().array_r.copy()
        self.wavenumber = sqrt(_SHORTEST_WAVE * extremes(self._comm, plain / volumes)[1])
        self.node_volume = operators.components.volume / space.dim()
        diagonals = self._summed(self._factor.power(2).sum(axis=1))
        self.mobilities = [
            extremes(self._comm, diagonal / (plain if field.conserved else volumes))[1]
            for diagonal, field in zip(diagonals, weak.system.fields, strict=True)
        ]

    def draw(self, seed: int, index: int) -> Array:
        is_same = all(np.array_equal(dat.data_ro, first) for dat, first in self._inputs)
        if not all(self._comm.allgather(is_same)):
            raise refusal("a mobility that has changed", "make a new solver")
        salt = scramble(scramble(np.array([seed], dtype="u8")) + np.uint64(index))
        picks = scramble(self._keys.ravel() ^ salt).view(np.uint16)
        return self._summed(self._factor @ _QUANTILES.take(picks))

    def _summed(self, parts: Array) -> Array:
        """Return this rank's loads, from each rank's parts on its own nodes and its halo."""
        self._storage[:] = parts.reshape(self._storage.shape)
        for function in self._shared if self._comm.size > 1 else ():
            add_halo_to_owners(function)
        return self._loads.copy()


def _node_hashes(space: fd.FunctionSpace) -> Array:
    """Return a hash of each node's position, for this rank's halo too."""
    hashes = fd.Function(space)
    hashes.dat.data[:] = noise_at(node_positions(space), 0, space.comm)
    return hashes.dat.data_ro_with_halos


def _cell_hashes(mesh: fd.MeshGeometry) -> NDArray[np.uint64]:
    """Return a hash of the centre of each cell that this rank owns."""
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    centres = points[own_cell_nodes(mesh.coordinates.function_space())].mean(axis=1)
    return noise_at(centres, 0, mesh.comm).view(np.uint64)


def _assembled_factor(
    weak: WeakForm, nodes: NDArray, order: NDArray, size: int
) -> tuple[csr_array, int]:
    """Return the matrix that maps all cells' normal numbers to the loads of all fields.

    Each cell has four numbers for each of its hashes, whose count is returned too. `nodes` are each
    cell's, in the given `order` of its basis functions, and a field has `size` of them.
    """
    count, (cells, width) = len(weak.old), nodes.shape
    factors = cholesky_factors(_cell_matrices(weak, order))
    words = ceil(count * width / 4)
    cell, row, column = np.nonzero(factors)
    rows = row // width * size + nodes[cell, row % width]
    entries = factors[cell, row, column], (rows, 4 * words * cell + column)
    return csr_array(entries, shape=(count * size, 4 * words * cells)), words


def _cell_matrices(weak: WeakForm, order: NDArray) -> Array:
    """Return each cell's matrix Gₑ, whose rows are the nodes of one field after another.

    They are the blocks of the step's own terms, assembled on the discontinuous space.
    """
    broken = fd.FunctionSpace(weak.space.mesh(), fd.BrokenElement(weak.space.ufl_element()))
    nodes = np.take_along_axis(own_cell_nodes(broken), order, axis=1)
    count, (cells, width) = len(weak.old), nodes.shape
    matrices = np.zeros((cells, count, width, count, width))
    terms = weak.transport(weak.old, [fd.TrialFunction(broken)] * count)
    for (i, j), term in zip(weak.system.mobility, terms, strict=True):
        matrix = fd.assemble(term.tested(fd.TestFunction(broken)), mat_type="aij").petscmat
        # Each row has an entry for every node of its cell, in the order of their numbers.
        places = np.argsort(np.argsort(nodes, axis=1), axis=1)
        rows = matrix.getValuesCSR()[2].reshape(-1, width)
        matrices[:, i, :, j] = rows[nodes[:, :, None], places[:, None, :]]
    return matrices.reshape(cells, count * width, count * width)
