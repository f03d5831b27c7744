"""Memory that Python and PETSc free only when asked."""

import gc

from firedrake.petsc import PETSc

from tfch_fem.parallel import Communicator

_has_made_a_mesh = False


def free_dropped_objects(comm: Communicator) -> None:
    """Collective. Under MPI, PETSc's objects outlive their Python owners until this is called."""
    PETSc.garbage_cleanup(comm)


def free_dropped_meshes(comm: Communicator) -> None:
    """Collective. A mesh is a cycle of few but large objects, so Python is slow to collect it."""
    global _has_made_a_mesh
    if _has_made_a_mesh:
        gc.collect()
    _has_made_a_mesh = True
    free_dropped_objects(comm)
