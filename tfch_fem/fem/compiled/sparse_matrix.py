"""Copies of PETSc matrices, for products with NumPy arrays in the processor's vector instructions.

PETSc's own loops take one row at a time, and are several times slower.
"""

import ctypes
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from tfch_fem.arrays import Array
from tfch_fem.fem.compiled.library import load_library
from tfch_fem.fem.compiled.ordering import Ordering
from tfch_fem.fem.compiled.sparse_layout import Slices, require_countable
from tfch_fem.meshing.cells import Indices
from tfch_fem.parallel import Communicator


def load_products(comm: Communicator) -> ctypes.CDLL:
    layout = {"count_groups": "iippppp", "place_entries": "iipppppppp"}
    return load_library("sparse_products", comm, {"multiply": "ppdpp", "relax": "ppdppp"} | layout)


@dataclass(frozen=True)
class _Border:
    """The entries whose columns are other ranks'."""

    entries: Indices
    rows: Indices
    columns: Indices
    starts: Indices
    ghosts: Array
    sharing: PETSc.SF


class Pattern:
    """Where a matrix's entries are, once its rows and columns are reordered. All ranks make it."""

    def __init__(
        self, matrix: PETSc.Mat, library: ctypes.CDLL, of_rows: Ordering, of_columns: Ordering
    ) -> None:
        starts, columns, _ = matrix.getValuesCSR()
        require_countable(max(matrix.comm.tompi4py().allgather(len(columns))))
        self.library, self.shape = library, matrix.local_size
        first, last = matrix.getOwnershipRangeColumn()
        self._own, self.border = slice(None), None
        if matrix.comm.size > 1:
            self._own = own = (first <= columns) & (columns < last)
            (entries,) = np.nonzero(~own)
            border_starts = np.searchsorted(entries, starts)
            (rows,) = np.nonzero(np.diff(border_starts))
            wanted, ghosts = np.unique(columns[entries], return_inverse=True)
            arrays = (
                entries,
                of_rows.places_of(rows),
                ghosts,
                np.r_[border_starts[rows], len(entries)],
            )
            sharing = _sharing(matrix, wanted, of_columns)
            self.border = _Border(*arrays, np.empty(len(wanted)), sharing)
            starts, columns = starts - border_starts, columns[own] - first
        order = np.arange(self.shape[0]) if of_rows.nodes is None else of_rows.nodes
        self.slices = Slices(library, starts, of_columns.places_of(columns), order, self.shape[1])

    def copy_of(self, matrix: PETSc.Mat) -> "SlicedMatrix":
        """A copy of a matrix that has this pattern."""
        entries = matrix.getValuesCSR()[2]
        border = entries[self.border.entries] if self.border else np.empty(0)
        return SlicedMatrix(self, self.slices.grouped(entries[self._own]), border)

    def only_copies_of(self, *matrices: PETSc.Mat) -> list["SlicedMatrix"]:
        """Copies that share equal values. They are quicker, but the pattern can make no others."""
        copies = list(map(self.copy_of, matrices))
        tables = self.slices.share([each.values for each in copies])
        return [SlicedMatrix(self, t, c.border_values) for t, c in zip(tables, copies, strict=True)]


class SlicedMatrix:
    """All ranks take part in a product, each with a contiguous array of its own entries."""

    def __init__(self, pattern: Pattern, values: Array, border_values: Array) -> None:
        self._pattern, self.values, self.border_values = pattern, values, border_values
        self.rows, self._library, self._border = pattern.shape[0], pattern.library, pattern.border
        self._struct = pattern.slices.struct(values)
        self._matrix = self._struct.ctypes.data
        if border := pattern.border:
            shape = len(border.rows), len(border.ghosts)
            self._border_matrix = csr_array((border_values, border.columns, border.starts), shape)

    def plus(self, factor: float, other: "SlicedMatrix") -> "SlicedMatrix":
        """This matrix plus `factor` times another of the same `Pattern`."""
        values = factor * other.values
        values += self.values
        border_values = self.border_values + factor * other.border_values
        return SlicedMatrix(self._pattern, values, border_values)

    def absolute_row_sums(self) -> Array:
        sizes = SlicedMatrix(self._pattern, np.abs(self.values), np.abs(self.border_values))
        return sizes.multiply(np.ones(self._pattern.shape[1]))

    def multiply(
        self, x: Array, out: Array | None = None, factor: float = 1.0, offset: Array | None = None
    ) -> Array:
        """out = factor A x + offset. `offset` may be `out`, but `x` may not."""
        out = np.empty(self.rows) if out is None else out
        offset_address = None if offset is None else offset.ctypes.data
        self._begin_exchange(x)
        self._library.multiply(self._matrix, x.ctypes.data, factor, offset_address, out.ctypes.data)
        if self._border:
            out[self._border.rows] += factor * self._border_product(self._border, x)
        return out

    def relax(self, x: Array, factor: float, weights: Array, load: Array, out: Array) -> None:
        """out = x + factor weights (load − A x)."""
        addresses = weights.ctypes.data, load.ctypes.data, out.ctypes.data
        self._begin_exchange(x)
        self._library.relax(self._matrix, x.ctypes.data, factor, *addresses)
        if self._border:
            rows = self._border.rows
            out[rows] -= factor * weights[rows] * self._border_product(self._border, x)

    def _begin_exchange(self, x: Array) -> None:
        if self._border:
            self._border.sharing.bcastBegin(MPI.DOUBLE, x, self._border.ghosts, MPI.REPLACE)

    def _border_product(self, border: _Border, x: Array) -> Array:
        border.sharing.bcastEnd(MPI.DOUBLE, x, border.ghosts, MPI.REPLACE)
        return self._border_matrix @ border.ghosts


def sliced(
    matrix: PETSc.Mat, library: ctypes.CDLL, of_rows: Ordering, of_columns: Ordering
) -> SlicedMatrix:
    """The quickest copy of a matrix that never changes."""
    return Pattern(matrix, library, of_rows, of_columns).only_copies_of(matrix)[0]


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Firedrake stores an entry for every two nodes of a cell. In K on a box, up to half are 0.

    Returns the matrix itself if too few are.
    """
    starts, columns, values = matrix.getValuesCSR()
    largest = np.maximum.reduceat(np.abs(values), starts[:-1]) if len(values) else values
    kept = np.abs(values) > 1e-13 * np.repeat(largest, np.diff(starts))
    if matrix.comm.tompi4py().allreduce(np.count_nonzero(kept) - 0.75 * len(kept)) > 0:
        return matrix
    rows = np.r_[0, np.cumsum(kept)][starts].astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(
        matrix.sizes, csr=(rows, columns[kept], values[kept]), comm=matrix.comm
    )


def _sharing(matrix: PETSc.Mat, wanted: Indices, ordering: Ordering) -> PETSc.SF:
    """What fetches these columns' entries from arrays that are each in their rank's `ordering`."""
    ranges, size = matrix.getOwnershipRangesColumn(), matrix.local_size[1]
    owners = np.searchsorted(ranges, wanted, side="right") - 1

    def fetching(places: Array | Indices) -> PETSc.SF:
        sharing = PETSc.SF().create(matrix.comm)
        sharing.setGraph(size, None, np.c_[owners, places].astype(PETSc.IntType).ravel())
        sharing.setUp()
        return sharing

    own_places, places = ordering.places_of(np.arange(size)).astype(float), np.empty(len(wanted))
    by_number = fetching(wanted - ranges[owners])
    by_number.bcastBegin(MPI.DOUBLE, own_places, places, MPI.REPLACE)
    by_number.bcastEnd(MPI.DOUBLE, own_places, places, MPI.REPLACE)
    return fetching(places)
