"""The `tfch` command, which stops once at a given moment until a named pipe has been written.

Usage: python signalled_run.py MOMENT PIPE ARGUMENT...
"""

import sys
from pathlib import Path

from tfch_fem.__main__ import main
from tfch_fem.parallel import launcher_rank_and_size, use_mpi_alone

MOMENT, PIPE = sys.argv.pop(1), Path(sys.argv.pop(1)).absolute()


def wait():
    if launcher_rank_and_size()[0] == 0:
        PIPE.read_text()


def compile_slowly():
    from mpi4py import MPI

    from tfch_fem.fem.internals import compile_c

    compile_c(f'#include "{PIPE}"\nint nothing;\n', [], MPI.COMM_WORLD)


def before(owner, name, action, rows):
    """Act before each call, once the diagnostics have so many rows. The test removes the pipe."""
    function, table = getattr(owner, name), Path("a", "diagnostics.csv")

    def delayed(*arguments, **options):
        is_due = PIPE.exists() and (table.read_text().count("\n") if table.exists() else 0) >= rows
        if action is compile_slowly:  # all ranks must agree, though rank 0 writes the table
            from mpi4py import MPI

            is_due = MPI.COMM_WORLD.bcast(is_due)
        if is_due:
            action()
        return function(*arguments, **options)

    setattr(owner, name, delayed)


use_mpi_alone()
from tfch_fem.io.results import folder  # noqa: E402
from tfch_fem.mesh.adapt import mmg  # noqa: E402
from tfch_fem.studies import running  # noqa: E402

before(
    *{
        "set-up": (running, "build_solver", wait, 0),
        "compiling": (folder.RunFolder, "append_row", compile_slowly, 4),
        "remeshing": (mmg, "by_mmg", wait, 4),
        "snapshot": (folder.RunFolder, "write_snapshot", wait, 4),
        "summary": (folder.RunFolder, "write_summary", wait, 4),
    }[MOMENT]
)
main()
