"""The pictures of a comparison and of a refinement study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tfch_fem.mesh.piece import Piece
from tfch_fem.plots.style import FileFigure, default_style, plain_text
from tfch_fem.plots.views import View, colour_scale

Columns = Mapping[str, Sequence[float]]


@default_style()
def draw_comparison(piece: Piece, curves: Columns, path: Path) -> None:
    """Save a figure of the two methods' fields, their difference, and their energies.

    `piece` has two columns for each field: its values by finite elements, and by the spectral
    method.
    """
    figure = FileFigure((14, 3.2 * len(piece.values)), layout="constrained")
    grid = figure.subplots(len(piece.values), 4, squeeze=False)
    for (*panels, spare), (name, pair) in zip(grid, piece.values.items(), strict=True):
        fem, spectral = pair.T
        fields = {"finite elements": fem, "spectral": spectral, "difference": fem - spectral}
        largest, shared = np.abs(fields["difference"]).max(), colour_scale(pair.min(), pair.max())
        for axes, title in zip(panels, fields, strict=True):
            scale = colour_scale(-largest, largest, "PuOr") if title == "difference" else shared
            view = View(replace(piece, values=fields), fields=[title])
            view.draw(axes, scale)
            axes.set_title(title if len(grid) == 1 else plain_text(f"{name}, {title}"))
            if not view.is_curve:
                figure.colorbar(scale, ax=axes, shrink=0.8)
        spare.set_visible(spare is grid[0, -1])
    energy = grid[0, -1]
    energy.plot(curves["time"], curves["energy_fem"], label="finite elements")
    energy.plot(curves["time"], curves["energy_spectral"], "--", label="spectral")
    energy.set(xlabel="t", ylabel="energy")
    energy.legend(frameon=False)
    figure.savefig(path, dpi=110)


@default_style()
def draw_convergence(
    table: Columns, size: str, order: float, path: Path, is_true: bool = False
) -> None:
    """Save a log–log plot of the error against the column `size`, with a line of this `order`.

    Unless it `is_true`, the error is the difference from the next finer run.
    """
    sizes, errors = np.array(table[size]), np.maximum(table["error"], 1e-300)
    figure = FileFigure((5, 4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(
        sizes, errors, "o-", label="true error" if is_true else "difference from the next finer run"
    )
    reference = errors[-1] / 2 * (sizes / sizes[-1]) ** order
    axes.loglog(sizes, reference, "k:", label=f"order {order:g}")
    axes.set_xlabel("mean step" if size == "dt" else "cell size")
    axes.set_ylabel("L² norm" if is_true else "root mean square")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=150)
