"""tfch plot."""

from collections.abc import Sequence
from pathlib import Path

from tfch_fem.cli.folder import make_folder
from tfch_fem.errors import InputError
from tfch_fem.output import figures
from tfch_fem.output.run import load_run
from tfch_fem.parallel import launcher_rank_and_size


def plot(
    folders: Sequence[Path],
    target: Path,
    times: Sequence[float] | None,
    cut: str,
    gif: bool,
    suffix: str,
    dpi: int,
) -> None:
    if launcher_rank_and_size()[0] > 0:
        return
    if suffix not in ("png", "pdf", "svg"):
        raise InputError(f"--format must be png, pdf or svg, not {suffix}")
    runs = [load_run(folder) for folder in folders]
    drawn = {
        "snapshots": figures.plot_snapshots(*runs, times=times, cut=cut),
        "curves": figures.plot_curves(*runs),
    }
    make_folder(target)
    for name, figure in drawn.items():
        figures.save(figure, target / f"{name}.{suffix}", dpi)
        print(f"wrote {target / name}.{suffix}")
    if gif:
        figures.animate(*runs, path=target / "animation.gif", cut=cut)
        print(f"wrote {target / 'animation.gif'}")
