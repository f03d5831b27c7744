import ctypes
import gc
import os
import subprocess
import sys

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

del sys.argv[1:]  # PETSc would take pytest's options for its own

# Tests run side by side, so ranks must neither spin while they wait nor claim cores.
os.environ.update(
    OMPI_MCA_mpi_yield_when_idle="1",
    OMPI_MCA_hwloc_base_binding_policy="none",
    PRTE_MCA_hwloc_default_binding_policy="none",
    # They are all on this machine, and a search for networks takes half a second.
    OMPI_MCA_pml="ob1",
    OMPI_MCA_btl="self,vader",
    OMPI_MCA_ess_singleton_isolated="1",
)
os.environ.setdefault("PYOP2_CFLAGS", "-O0")  # most kernels take longer to optimise than to run
gc.set_threshold(50_000)  # as the command does: generating kernels makes many objects

SMALL_CASE = """\
[model]
alpha = 0.6
epsilon = 0.06
mobility = 0.5

[domain]
size = [1.0, 0.75]
cells = [16, 12]

[initial]
expression = "0.1 + 0.3*cos(2*pi*x)*cos(4*pi*y/3)"
noise = 0.01

[time]
end = 0.02
tolerance = 1e-2

[output]
times = [0.01]
"""


def forget_mpi_variables():
    """Starting MPI sets variables behind Python's back, and an mpiexec that sees them fails."""
    environ, names = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ"), []
    while entry := environ[len(names)]:
        names.append(entry.partition(b"=")[0])
    for name in set(names) - os.environb.keys():
        os.unsetenv(name)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    forget_mpi_variables()


def pytest_runtest_logreport(report):
    """The other ranks would wait for ever for one that has failed."""
    if report.failed and int(os.environ.get("OMPI_COMM_WORLD_SIZE", 1)) > 1:
        print(report.nodeid, report.longreprtext, sep="\n", file=sys.__stderr__, flush=True)
        os._exit(1)


@pytest.fixture(autouse=True)
def _children_start_their_own_mpi():
    forget_mpi_variables()


class Command:
    """`tfch`, as a user runs it."""

    def __init__(self, folder):
        self.folder = folder

    def line(self, *words, ranks=1):
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        return [*launcher, sys.executable, "-m", "tfch_fem", *map(str, words)]

    def __call__(self, *words, ranks=1, status=0, **options):
        result = subprocess.run(
            self.line(*words, ranks=ranks),
            cwd=self.folder,
            capture_output=True,
            encoding="utf-8",  # a library may have changed this process's locale
            timeout=400,
            **options,
        )
        assert result.returncode == status, result.stdout + result.stderr
        assert "Traceback" not in result.stderr
        return result

    def start(self, *words, ranks=1):
        line = self.line(*words, ranks=ranks)
        return subprocess.Popen(line, cwd=self.folder, stderr=subprocess.PIPE, encoding="utf-8")


@pytest.fixture
def tfch(tmp_path):
    return Command(tmp_path)


@pytest.fixture
def case_file(tmp_path):
    path = tmp_path / "small.toml"
    path.write_text(SMALL_CASE)
    return path


@pytest.fixture
def spectral_file(case_file):
    case_file.write_text(SMALL_CASE + '\n[space]\nmethod = "spectral"\n')
    return case_file


@pytest.fixture
def shared_path(tmp_path):
    """One folder for all ranks."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)
