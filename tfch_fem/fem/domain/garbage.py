"""Memory that Python and PETSc free only when asked."""

import gc
from typing import Any

from firedrake.petsc import PETSc
from mpi4py import MPI

_HELD = MPI.Comm.Create_keyval()
_has_made_a_mesh = False


def free_dropped_objects(comm: Any) -> None:
    """Under MPI, PETSc's objects outlive their Python owners until all ranks call this."""
    _hold_petscs_communicator(comm)
    PETSc.garbage_cleanup(comm)


def free_dropped_meshes(comm: Any) -> None:
    """All ranks call it. A mesh is a cycle of few but large objects, which Python frees late."""
    global _has_made_a_mesh
    if _has_made_a_mesh:
        gc.collect()
    _has_made_a_mesh = True
    free_dropped_objects(comm)


def _hold_petscs_communicator(comm: MPI.Comm) -> None:
    """PETSc frees its copy of `comm` with the last object on it.

    Python may drop that object on one rank sooner than on another. That rank alone would then make
    a new copy, and wait for the others for ever.
    """
    if comm.size > 1 and comm.Get_attr(_HELD) is None:
        comm.Set_attr(_HELD, PETSc.Comm(comm).duplicate())
