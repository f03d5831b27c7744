"""A copy of a PETSc matrix, for products with NumPy arrays in the processor's vector instructions.

PETSc's own loops take one row at a time, and are two to three times slower in 2D.
"""

import copy
import ctypes

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from tfch_fem.arrays import Array
from tfch_fem.fem.algebra.compiled import LANES, load_library

_SIGNATURES = {"multiply": "ppdpp", "relax": "ppdppp"}


class SlicedMatrix:
    """Arrays are contiguous, and hold this rank's own entries. Products are collective."""

    def __init__(self, matrix: PETSc.Mat, library: ctypes.CDLL | None = None) -> None:
        self._comm = matrix.comm.tompi4py()
        self.library = library or load_library("sliced", self._comm, _SIGNATURES)
        starts, columns, values = matrix.getValuesCSR()
        self.rows, (first, last) = len(starts) - 1, matrix.getOwnershipRangeColumn()
        rows = np.repeat(np.arange(self.rows, dtype=columns.dtype), np.diff(starts))
        own = (first <= columns) & (columns < last)
        self._slice(rows[own], columns[own] - first, values[own])
        self._sharing = None
        if self._comm.size > 1:
            self._border_rows, border_rows = np.unique(rows[~own], return_inverse=True)
            wanted, ghosts = np.unique(columns[~own], return_inverse=True)
            shape = len(self._border_rows), len(wanted)
            self._border = csr_array((values[~own], (border_rows, ghosts)), shape=shape)
            self._ghosts = np.empty(len(wanted))
            self._sharing = _sharing(matrix, wanted)

    def duplicate(self) -> "SlicedMatrix":
        """With the same pattern, and values of its own."""
        other = copy.copy(self)
        other._set_values(self._values.copy())
        if self._sharing:
            other._border = self._border.copy()
        return other

    def set_sum(self, first: "SlicedMatrix", factor: float, second: "SlicedMatrix") -> None:
        """Become first + factor second. All three have one pattern."""
        np.multiply(second._values, factor, out=self._values)
        self._values += first._values
        if self._sharing:
            self._border.data[:] = first._border.data + factor * second._border.data

    def multiply(
        self, x: Array, out: Array | None = None, factor: float = 1.0, offset: Array | None = None
    ) -> Array:
        """out = factor A x + offset. `offset` may be `out`, but `x` may not."""
        out = np.empty(self.rows) if out is None else out
        offset_address = None if offset is None else offset.ctypes.data
        self._begin_exchange(x)
        self.library.multiply(self._matrix, x.ctypes.data, factor, offset_address, out.ctypes.data)
        if self._sharing:
            out[self._border_rows] += factor * self._border_product(x)
        return out

    def relax(self, x: Array, factor: float, weights: Array, load: Array, out: Array) -> None:
        """out = x + factor weights (load − A x)."""
        addresses = weights.ctypes.data, load.ctypes.data, out.ctypes.data
        self._begin_exchange(x)
        self.library.relax(self._matrix, x.ctypes.data, factor, *addresses)
        if self._sharing:
            rows = self._border_rows
            out[rows] -= factor * weights[rows] * self._border_product(x)

    def _begin_exchange(self, x: Array) -> None:
        if self._sharing:
            self._sharing.bcastBegin(MPI.DOUBLE, x, self._ghosts, MPI.REPLACE)

    def _border_product(self, x: Array) -> Array:
        assert self._sharing
        self._sharing.bcastEnd(MPI.DOUBLE, x, self._ghosts, MPI.REPLACE)
        return self._border @ self._ghosts

    def _slice(self, rows: Array, columns: Array, values: Array) -> None:
        """Each slice's rows are padded with zeros to the length of its longest."""
        lengths = np.bincount(rows, minlength=-(-self.rows // LANES) * LANES)
        widths = lengths.reshape(-1, LANES).max(axis=1, initial=0)
        self._starts = np.r_[0, np.cumsum(widths)].astype(np.int64)
        row_numbers = np.arange(len(lengths))
        row_places = LANES * (self._starts[row_numbers // LANES] - np.cumsum(lengths) + lengths)
        places = (row_places + row_numbers % LANES)[rows] + LANES * np.arange(len(rows))
        self._columns = np.zeros((self._starts[-1], LANES), dtype=np.int32)
        self._columns.ravel()[places] = columns
        is_run = (np.diff(self._columns) == 1).all(axis=1)
        self._runs = np.where(is_run, self._columns[:, 0], -1).astype(np.int32)
        padded = np.zeros(self._columns.size)
        padded[places] = values
        self._set_values(padded)

    def _set_values(self, values: Array) -> None:
        self._values = values
        arrays = self._starts, self._runs, self._columns, values
        self._struct = np.array([self.rows, *(array.ctypes.data for array in arrays)], np.uint64)
        self._matrix = self._struct.ctypes.data


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Firedrake stores an entry for every two nodes of a cell. In K on a box, up to half are 0."""
    starts, columns, values = matrix.getValuesCSR()
    largest = np.maximum.reduceat(np.abs(values), starts[:-1]) if len(values) else values
    kept = np.abs(values) > 1e-15 * np.repeat(largest, np.diff(starts))
    if matrix.comm.tompi4py().allreduce(np.count_nonzero(~kept)) == 0:
        return matrix
    rows = np.r_[0, np.cumsum(kept)][starts].astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(
        matrix.sizes, csr=(rows, columns[kept], values[kept]), comm=matrix.comm
    )


def _sharing(matrix: PETSc.Mat, wanted: Array) -> PETSc.SF:
    """What fetches these entries of a vector that `matrix` can multiply."""
    ranges = matrix.getOwnershipRangesColumn()
    owners = np.searchsorted(ranges, wanted, side="right") - 1
    remote = np.c_[owners, wanted - ranges[owners]].astype(PETSc.IntType)
    sharing = PETSc.SF().create(matrix.comm)
    sharing.setGraph(matrix.local_size[1], None, remote.ravel())
    sharing.setUp()
    return sharing
