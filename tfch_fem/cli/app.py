"""The commands and their options. Each imports its work when it runs, so that --help is quick.

A command whose options have the names of its study's arguments passes them on together.
"""

from collections.abc import Callable
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from tfch_fem.errors import InputError, RunError
from tfch_fem.parallel import SERIAL, Communicator, launcher_rank_and_size
from tfch_fem.versions import __version__

if TYPE_CHECKING:
    from tfch_fem.studies.running import NamedCase

app = typer.Typer(
    help="Solve the time-fractional Cahn–Hilliard equation.\n\n"
    "Exit status: 0 done, 2 bad input, 1 failed or interrupted run.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

CaseFile = Annotated[Path, Argument(metavar="CASE.toml", help="The case file.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key, as in model.alpha=0.7. Repeatable."),
]
Output = Annotated[
    Path | None,
    Option("--output", "-o", metavar="DIR", help="Where results go. By default, under runs/."),
]
Force = Annotated[bool, Option("--force", help="Replace earlier results.")]
Jobs = Annotated[
    int | None, Option(min=1, help="Runs side by side. By default, one on each core or rank.")
]
Columns = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="NAME[=HEADING]",
        help="Fit only to this, or say which column it is, as in time=Zeit. Repeatable.",
    ),
]
Window = Annotated[
    tuple[float, float] | None, Option(metavar="START END", help="The times that are fitted.")
]
Phase = Annotated[str, Option(help="Whose drops count: upper, lower or minority.")]


class Refinement(StrEnum):
    time = "time"
    space = "space"


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"tfch-fem {__version__}")
        raise typer.Exit


def _launch(case: Path, settings: list[str] | None) -> tuple["NamedCase", Communicator]:
    """Read a case, and return it with the communicator that its method needs."""
    from tfch_fem.cli import launch
    from tfch_fem.studies.running import read_case

    comm = launch.all_ranks()
    named = read_case(case, settings, comm)
    return named, launch.ranks_for(named.case.space.method, comm)


def _command(function: Callable[..., None]) -> Callable[..., None]:
    """Register a command whose interruption is a failure. Typer would drop the message."""

    @wraps(function)
    def interruptible(**arguments: Any) -> None:
        try:
            function(**arguments)
        except KeyboardInterrupt as interruption:
            raise RunError(str(interruption)) from None

    return app.command()(interruptible)


def _numbers(option: str, text: str | None, kind: type, example: str) -> list[Any] | None:
    """Parse an option's comma-separated list of numbers, if the option was given."""
    try:
        return None if text is None else list(map(kind, text.split(",")))
    except ValueError:
        raise InputError(f"{option} {text} must look like {option} {example}") from None


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@_command
def run(
    case: CaseFile, output: Output = None, settings: Settings = None, force: Force = False
) -> None:
    """Run a case, in serial or under mpiexec.

    PETSc options go after --, as in: tfch run case.toml -- -snes_monitor
    """
    from tfch_fem.studies.running import run_case

    named, comm = _launch(case, settings)
    run_case(named, output, force=force, comm=comm)


@_command
def resume(
    folder: Annotated[Path, Argument(metavar="DIR", help="The run's folder.")],
    settings: Settings = None,
) -> None:
    """Continue a run from its checkpoint, on any number of ranks.

    To extend it, add --set time.end=10.
    """
    from tfch_fem.cli import launch
    from tfch_fem.studies.resuming import method_of_run, resume_run

    comm = launch.all_ranks()
    comm = launch.ranks_for(method_of_run(folder, comm), comm)
    resume_run(folder, settings, comm=comm)


@app.command()
def compare(
    case: CaseFile,
    output: Output = None,
    settings: Settings = None,
    reference_cells: Annotated[
        int | None,
        Option(min=2, help="Spectral nodes along x. By default, as many as the elements have."),
    ] = None,
    force: Force = False,
) -> None:
    """Check finite elements against the Fourier reference, on a box."""
    from tfch_fem.studies import comparison

    named, comm = _launch(case, [*(settings or []), "space.method=fem"])
    comparison.compare(named, output, force=force, reference_cells=reference_cells, comm=comm)


@app.command()
def converge(
    case: CaseFile,
    refine: Annotated[
        Refinement, Option("--in", case_sensitive=False, help="What is halved at each level.")
    ] = Refinement.time,
    levels: Annotated[int, Option(min=1, max=20, help="Rows. Differences need one more run.")] = 3,
    output: Output = None,
    settings: Settings = None,
    force: Force = False,
) -> None:
    """Make a refinement table, in time or space."""
    from tfch_fem.studies import convergence

    named, comm = _launch(case, settings)
    convergence.converge(named, output, force=force, refine=refine.value, levels=levels, comm=comm)


@_command
def sweep(
    case: CaseFile,
    vary: Annotated[
        list[str],
        Option(
            metavar="KEY=A,B,…", help="As in model.alpha=0.5,0.7 or initial.seed=0..4. Repeatable."
        ),
    ],
    folder: Output = None,
    settings: Settings = None,
    window: Window = None,
    jobs: Jobs = None,
    force: Force = False,
) -> None:
    """Run every combination of some keys' values.

    Start it again to finish what is missing.
    """
    options = dict(locals())
    from tfch_fem.cli import launch
    from tfch_fem.parallel import on_root
    from tfch_fem.studies.sweeps import sweeping

    comm = launch.all_ranks()
    runs = on_root(comm, lambda: sweeping.read_variations(case, settings, vary))
    comm = launch.ranks_for_many({run.method for run in runs}, comm)
    table = sweeping.sweep(**options, comm=comm)
    if failed := list(table["status"]).count("failed"):
        raise RunError(f"{failed} run(s) failed. The column 'message' of sweep.csv says why")


@_command
def fit(
    case: CaseFile,
    data: Annotated[Path, Option(metavar="FILE.csv", help="Has 'time', and measured columns.")],
    vary: Annotated[
        list[str], Option(metavar="KEY", help="As in model.alpha or time.offset. Repeatable.")
    ],
    folder: Output = None,
    settings: Settings = None,
    columns: Columns = None,
    window: Window = None,
    seeds: Annotated[int, Option(min=1, help="Fit the mean of so many runs.")] = 1,
    same_seed: Annotated[
        bool, Option("--same-seed", help="The data grew from the case's initial.seed.")
    ] = False,
    phase: Phase = "minority",
    jobs: Jobs = None,
    force: Force = False,
) -> None:
    """Fit some of the model's numbers to measured curves.

    The case has the starting values. After an interruption, start it again to go on.
    """
    options = dict(locals())
    from tfch_fem.cli import launch
    from tfch_fem.studies.fits import fitting
    from tfch_fem.studies.running import read_case

    comm = launch.all_ranks()
    options["case"] = named = read_case(case, fitting.without_offset(settings)[0], comm)
    comm = launch.ranks_for_many({named.case.space.method}, comm)
    fitting.fit(**options, comm=comm)


@_command
def alpha(
    data: Annotated[Path, Argument(metavar="DATA.csv", help="A time and a length, in any units.")],
    folder: Output = None,
    fraction: Annotated[
        float | None, Option(help="The minority phase's share. By default the table's, or unknown.")
    ] = None,
    dimension: Annotated[int, Option(min=2, max=3, help="2 for a film, or 3.")] = 2,
    columns: Columns = None,
    window: Window = None,
    offset: Annotated[
        float | None, Option(help="The time since the quench at the clock's 0, if it is known.")
    ] = None,
    field_of_view: Annotated[
        float | None, Option(help="The side of the measured region, in the data's unit.")
    ] = None,
    jobs: Jobs = None,
    force: Force = False,
) -> None:
    """Find α from a length against time, with no case."""
    options = dict(locals())
    from tfch_fem.cli import launch
    from tfch_fem.studies.alpha import fitting

    fitting.alpha(**options, comm=launch.ranks_for_many({"spectral"}, launch.all_ranks()))


@app.command()
def measure(
    sources: Annotated[list[Path], Argument(metavar="DIR|IMAGE...", help="A run, or micrographs.")],
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="DIR", help="By default DIR-measures, or measures/."),
    ] = None,
    phase: Phase = "minority",
    times: Annotated[str | None, Option(metavar="A,B,…", help="Those of the images.")] = None,
    pixel_size: Annotated[float | None, Option(help="In your unit of length.")] = None,
    time_unit: Annotated[str, Option(help="Such as s, for the tables and the axes.")] = "",
    length_unit: Annotated[str, Option(help="Such as um.")] = "",
    crop: Annotated[
        str | None, Option(metavar="LEFT,TOP,WIDTH,HEIGHT", help="The pixels to measure.")
    ] = None,
    background: Annotated[
        int | None,
        Option(metavar="DEGREE", help="Of the polynomial that evens the lighting. By default 4."),
    ] = None,
    smoothing: Annotated[float, Option(help="The width of a blur against noise, in pixels.")] = 0.0,
    channel: Annotated[int | None, Option(min=1, help="For images with several.")] = None,
    force: Force = False,
) -> None:
    """Measure structure factors and drops."""
    options = dict(locals())
    from tfch_fem.studies import measuring

    options["times"] = _numbers("--times", times, float, "0.1,0.2,0.5")
    options["crop"] = _numbers("--crop", crop, int, "0,0,1024,700")
    del options["sources"], options["output"]
    is_run = len(sources) == 1 and sources[0].is_dir()
    source = sources[0] if is_run else sources
    target = output or Path(f"{sources[0].resolve()}-measures" if is_run else "measures")
    if launcher_rank_and_size()[0] == 0:
        measures = measuring.measure(source, target, **options, comm=SERIAL)
        for name, time in zip(measures.files, measures.table["time"], strict=False):
            print(f"t = {time:g} {time_unit}".rstrip() + f": {name}")
        print(f"See {target / 'measures.csv'} and {target / 'measures.png'}")


@app.command()
def plot(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="Runs' folders.")],
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="DIR", help="By default the run's folder, or plots/."),
    ] = None,
    times: Annotated[
        list[float] | None, Option("--time", help="Show the snapshot nearest to this. Repeatable.")
    ] = None,
    cut: Annotated[
        str, Option("--slice", help="For a solid: x, y or z; a plane such as x=0.25; or outside.")
    ] = "z",
    gif: Annotated[bool, Option(help="Also make animation.gif.")] = True,
    suffix: Annotated[str, Option("--format", help="png, pdf or svg.")] = "png",
    dpi: Annotated[
        int | None, Option(min=20, max=1200, help="By default 200 in a PNG, and otherwise 300.")
    ] = None,
    width: Annotated[
        float | None, Option(metavar="INCHES", help="The printed width. Text is then 8 points.")
    ] = None,
    field: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Show this field, potential or component. Repeatable."),
    ] = None,
    combine: Annotated[
        bool | None,
        Option(
            "--combine/--separate",
            help="One panel for all fields, or one for each. By default, phases share one.",
        ),
    ] = None,
    colours: Annotated[str, Option(metavar="MAP", help="A Matplotlib colour map.")] = "RdBu_r",
    mesh: Annotated[bool, Option("--mesh", help="Draw the mesh's lines.")] = False,
    scale_bar: Annotated[bool, Option("--scale-bar", help="Draw one of a round length.")] = False,
    bar_length: Annotated[float | None, Option(help="Draw a scale bar of this length.")] = None,
    length_unit: Annotated[str, Option(help="The name of the case's unit, for labels.")] = "",
    time_unit: Annotated[str, Option(help="The name of the case's unit, for labels.")] = "",
    along: Annotated[
        tuple[str, str] | None,
        Option(metavar="FROM TO", help="Also draw profiles along a line, as in 0,0.5 1,0.5."),
    ] = None,
    columns: Annotated[
        list[str] | None,
        Option("--column", metavar="NAME[,NAME]", help="A panel of the curves. Repeatable."),
    ] = None,
    window: Annotated[
        tuple[float, float] | None, Option(metavar="START END", help="The times of the curves.")
    ] = None,
    log: Annotated[
        str | None, Option(metavar="AXES", help="The curves' log axes: x, y, xy or none.")
    ] = None,
) -> None:
    """Draw snapshots, curves, structure factors and an animation. Several runs are overlaid."""
    from tfch_fem.plots.panels import SnapshotOptions
    from tfch_fem.studies import plotting
    from tfch_fem.support.units import Units

    target = output or (folders[0] if len(folders) == 1 else Path("plots"))
    bar = scale_bar if bar_length is None else bar_length
    options = SnapshotOptions(cut, mesh, combine, colours, bar, Units(time_unit, length_unit))
    ends = [_numbers("--along", end, float, "0,0.5 1,0.5") or [] for end in along or ()]
    if launcher_rank_and_size()[0] == 0:
        plotting.plot(
            folders,
            target,
            options,
            times=times,
            field=field,
            columns=columns,
            window=window,
            log=log,
            along=ends,
            width=width,
            gif=gif,
            suffix=suffix,
            dpi=dpi,
        )


@app.command()
def init(
    template: Annotated[
        str, Argument(help="coarsening, spectral, disc, mesh, wetting or fields.")
    ] = "coarsening",
    output: Annotated[Path, Option("--output", "-o", metavar="FILE")] = Path("case.toml"),
    force: Annotated[bool, Option("--force", help="Replace the file.")] = False,
) -> None:
    """Write a commented case file."""
    from tfch_fem.cli.new_case import write_template

    write_template(template, output, force)


@app.command()
def doctor() -> None:
    """Show what is installed, what is missing, and how to get it."""
    from tfch_fem.cli import environment

    environment.doctor()


@app.command()
def setup() -> None:
    """Build Firedrake in the user's cache folder, once."""
    from tfch_fem.cli import environment

    environment.setup()
