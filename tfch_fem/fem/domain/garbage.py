"""Memory that Python and PETSc free only when asked."""

import gc
from math import inf
from typing import Any

from firedrake.petsc import PETSc
from mpi4py import MPI

_HELD = MPI.Comm.Create_keyval()
_FEW_CELLS = 100_000  # whose memory is not worth a collection
_cells_made = 0.0


def free_dropped_objects(comm: Any) -> None:
    """Under MPI, PETSc's objects outlive their Python owners until all ranks call this."""
    _hold_petscs_communicator(comm)
    PETSc.garbage_cleanup(comm)


def free_dropped_meshes(comm: Any, cells: float = inf) -> None:
    """All ranks call it, before they make a mesh of so many `cells`.

    A mesh is a cycle of few but large objects, which Python frees late.
    """
    global _cells_made
    if _cells_made and _cells_made + cells > _FEW_CELLS:
        gc.collect()
        _cells_made = 0.0
    _cells_made += cells
    free_dropped_objects(comm)


def _hold_petscs_communicator(comm: MPI.Comm) -> None:
    """PETSc frees its copy of `comm` with the last object on it.

    Python may drop that object on one rank sooner than on another. That rank alone would then make
    a new copy, and wait for the others for ever.
    """
    if comm.size > 1 and comm.Get_attr(_HELD) is None:
        comm.Set_attr(_HELD, PETSc.Comm(comm).duplicate())
