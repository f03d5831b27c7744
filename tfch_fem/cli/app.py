"""The commands and their options. Each imports its work when it runs, so that --help is quick."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from tfch_fem import __version__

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


class Refinement(StrEnum):
    time = "time"
    space = "space"


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"tfch-fem {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    case: CaseFile, output: Output = None, settings: Settings = None, force: Force = False
) -> None:
    """Run a case, in serial or under mpiexec.

    PETSc options go after --, as in: tfch run case.toml -- -snes_monitor
    """
    from tfch_fem.cli import running

    running.run(case, output or Path("runs", case.stem), settings or [], force)


@app.command()
def resume(
    folder: Annotated[Path, Argument(metavar="DIR", help="The run's folder.")],
    settings: Settings = None,
) -> None:
    """Continue a run from its checkpoint, on any number of ranks.

    To extend it, add --set time.end=10.
    """
    from tfch_fem.cli import running

    running.resume(folder, settings or [])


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
    from tfch_fem.cli import comparison

    folder = output or Path("runs", f"{case.stem}-compare")
    comparison.compare(case, folder, settings or [], reference_cells, force)


@app.command()
def converge(
    case: CaseFile,
    refine: Annotated[
        Refinement, Option("--in", case_sensitive=False, help="What is halved at each level.")
    ] = Refinement.time,
    levels: Annotated[int, Option(min=1, max=20, help="Rows; there is one more run.")] = 3,
    output: Output = None,
    settings: Settings = None,
    force: Force = False,
) -> None:
    """Make a refinement table, in time or space."""
    from tfch_fem.cli import convergence

    folder = output or Path("runs", f"{case.stem}-converge-{refine}")
    convergence.converge(case, folder, settings or [], refine == Refinement.space, levels, force)


@app.command()
def plot(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="Runs' folders.")],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="DIR",
            help="By default the run's folder; for several, plots/.",
        ),
    ] = None,
    times: Annotated[
        list[float] | None, Option("--time", help="Show the snapshot nearest to this. Repeatable.")
    ] = None,
    cut: Annotated[
        str, Option("--slice", help="For a solid: x, y or z; a plane such as x=0.25; or outside.")
    ] = "z",
    gif: Annotated[bool, Option(help="Also make animation.gif.")] = True,
    suffix: Annotated[str, Option("--format", help="png, pdf or svg.")] = "png",
    dpi: Annotated[int, Option(min=20, max=1200)] = 200,
) -> None:
    """Draw snapshots, curves and an animation. Several runs are overlaid."""
    from tfch_fem.cli import plotting

    target = output or (folders[0] if len(folders) == 1 else Path("plots"))
    plotting.plot(folders, target, times, cut, gif, suffix.lower().lstrip("."), dpi)


@app.command()
def init(
    template: Annotated[
        str, Argument(help="coarsening, spectral, disc, mesh or wetting.")
    ] = "coarsening",
    output: Annotated[Path, Option("--output", "-o", metavar="FILE")] = Path("case.toml"),
    force: Annotated[bool, Option("--force", help="Replace the file.")] = False,
) -> None:
    """Write a commented case file."""
    from tfch_fem.cli.templates import write_template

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
