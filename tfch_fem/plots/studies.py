"""The pictures of a comparison and of a refinement study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tfch_fem.meshing.piece import Piece
from tfch_fem.plots.views import View, colour_scale

Columns = Mapping[str, Sequence[float]]


def draw_comparison(piece: Piece, curves: Columns, path: Path) -> None:
    fem, spectral = piece.values["fem"], piece.values["spectral"]
    fields = {"finite elements": fem, "spectral": spectral, "difference": fem - spectral}
    largest = np.abs(fields["difference"]).max()
    shared = colour_scale(min(fem.min(), spectral.min()), max(fem.max(), spectral.max()))
    figure = Figure((14, 3.2), layout="constrained")
    *panels, energy = figure.subplots(1, 4)
    for axes, title in zip(panels, fields, strict=True):
        scale = colour_scale(-largest, largest, "PuOr") if title == "difference" else shared
        view = View(replace(piece, values=fields), field=title)
        view.draw(axes, scale)
        axes.set_title(title)
        if not view.is_curve:
            figure.colorbar(scale, ax=axes, shrink=0.8)
    energy.plot(curves["time"], curves["energy_fem"], label="finite elements")
    energy.plot(curves["time"], curves["energy_spectral"], "--", label="spectral")
    energy.set(xlabel="t", ylabel="energy")
    energy.legend(frameon=False)
    figure.savefig(path, dpi=110)


def draw_convergence(table: Columns, size: str, order: float, path: Path) -> None:
    sizes, errors = np.array(table[size]), np.maximum(table["error"], 1e-300)
    figure = Figure((5, 4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(sizes, errors, "o-", label="difference from the next finer run")
    axes.loglog(
        sizes, errors[-1] / 2 * (sizes / sizes[-1]) ** order, "k:", label=f"order {order:g}"
    )
    axes.set(xlabel="mean step" if size == "dt" else "cell size", ylabel="root mean square")
    axes.set_xticks(sizes, [f"{value:.3g}" for value in sizes])
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=150)
