"""Runs a case into a folder, as `tfch run` does."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

from tfch_fem.errors import blame
from tfch_fem.io.case.build import PetscOptions, build_solver
from tfch_fem.io.case.parameters import table_files, with_rows
from tfch_fem.io.case.reading import Settings, Source, load_case, name_of
from tfch_fem.io.case.schedule import build_controller
from tfch_fem.io.case.schema import Case
from tfch_fem.io.results.folder import RunFolder, open_run_folder
from tfch_fem.io.results.run import Run
from tfch_fem.parallel import Communicator, default_ranks, on_root
from tfch_fem.studies.progress import Reporter
from tfch_fem.studies.supervisor import RunSupervisor
from tfch_fem.support.workers.placement import on_suitable_ranks

Folder = str | PathLike[str]


@dataclass(frozen=True)
class NamedCase:
    """A validated case, with the source after which messages and folders are named."""

    case: Case
    source: Source
    fingerprints: dict[str, str] = field(default_factory=dict)
    """The digests of the case's input files, to be recorded in the run's folder."""

    @property
    def name(self) -> str:
        return name_of(self.source)


def default_folder(source: Source, given: Folder | None, suffix: str = "") -> Path:
    """Return the `given` folder, or else one under runs/ that is named after the source file."""
    stem = Path(source).stem if isinstance(source, str | PathLike) else "case"
    return Path("runs", stem + suffix) if given is None else Path(given)


def read_case(source: Source | NamedCase, settings: Settings, comm: Communicator) -> NamedCase:
    """Read a case on rank 0, and return it on every rank. One that is already read is passed on."""
    if isinstance(source, NamedCase):
        return source
    return NamedCase(on_root(comm, lambda: load_case(source, settings)), source)


def run_case(
    case: Source | NamedCase,
    folder: Folder | None = None,
    settings: Settings = None,
    force: bool = False,
    *,
    solver_parameters: PetscOptions = None,
    comm: Communicator | None = None,
    progress: bool = True,
) -> Run:
    """Run a case into a folder, as `tfch run` does.

    Args:
        case: a case file's path, or a dict of its tables.
        folder: where the results go. By default, under runs/.
        settings: new values for the case's keys, such as {"model.alpha": 0.7}, where None removes
            a key; or a list of what `--set` takes.
        force: replace an earlier run in the folder, once the new one has taken a step.
        solver_parameters: PETSc options, as for `FEMSolver`.
        comm: the ranks that run it; by default, all.
        progress: show a progress bar, and say what is being done.
    """
    comm = default_ranks() if comm is None else comm
    named = read_case(case, settings, comm)

    def work(ranks: Communicator) -> Run:
        with open_run_folder(default_folder(named.source, folder), ranks) as target:
            return run_into(target, named, force, solver_parameters, Reporter(ranks, progress))

    return on_suitable_ranks(named.case.space.method, comm, work)


def run_into(
    folder: RunFolder, named: NamedCase, force: bool, petsc_options: PetscOptions, report: Reporter
) -> Run:
    """Build a case's solver, and run it from the start in a folder that is already locked."""
    case = named.case
    folder.check_for_new_run(force)
    with blame(named.name):
        if table_files(given := case.parameters):
            case = case.model_copy(
                update={"parameters": on_root(report.comm, lambda: with_rows(given))}
            )
        controller = build_controller(case)
        solver = build_solver(case, report.comm, report, petsc_options)
        recorder = RunSupervisor(
            solver, controller, folder, case.tables(), report, case.evaluated()
        )
    return recorder.run(force, named.fingerprints)
