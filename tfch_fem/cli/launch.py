"""Which processes run a case, and in which Python environment."""

import sys
from collections.abc import Callable
from typing import Any

from tfch_fem.case.schema import Case
from tfch_fem.cli import environment, failure
from tfch_fem.errors import InputError
from tfch_fem.parallel import SERIAL, Communicator, launcher_rank_and_size, notify, on_root, world


def start(read_case: Callable[[], Case], always_fem: bool = False) -> tuple[Case, Communicator]:
    """Rank 0 reads the case. For a spectral one, the other ranks end here."""
    rank, size = launcher_rank_and_size()
    comm: Any = SERIAL
    if size > 1 and environment.has_firedrake():
        failure.watch(comm := world())
        if comm.size != size:
            raise InputError(
                "this mpiexec is not of the MPI that Firedrake was built with: use that"
            )
    case = on_root(comm, read_case)
    if always_fem or case.space.method == "fem":
        environment.ensure_firedrake()
        return case, world()
    if comm is not SERIAL:
        from mpi4py import MPI

        failure.watch(None)
        MPI.Finalize()
    if rank > 0:
        sys.exit(0)
    if size > 1:
        notify(SERIAL, f"the spectral solver is serial: it runs on one of the {size} ranks")
    if sys.argv[1:]:
        notify(SERIAL, "the spectral solver does not use PETSc, so the options after -- do nothing")
    return case, SERIAL


def reporter(comm: Communicator) -> Callable[[str], None]:
    def report(line: str) -> None:
        if comm.rank == 0:
            print(line, flush=True)

    return report
