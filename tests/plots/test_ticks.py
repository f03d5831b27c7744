"""No two labels of a figure overlap, as their drawn boxes show, and each tells the truth."""

import re
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from made_runs import box, made_run, piece_on
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

import tfch_fem as tf
from tfch_fem.plots.fits import FittedCurve, draw_fit
from tfch_fem.plots.patterns import plot_measures
from tfch_fem.plots.studies import draw_comparison, draw_convergence
from tfch_fem.plots.style import UserFigure
from tfch_fem.plots.summary import plot_summary
from tfch_fem.plots.sweeps import Ensemble, draw_sweep
from tfch_fem.plots.ticks import number_text

DECADES = np.r_[0, np.geomspace(1e-9, 1e5, 57)]
SIDE = 1e-7


def collisions(figure):
    """Return the pairs of drawn labels whose boxes overlap, and the labels that leave the page."""
    figure.draw_without_rendering()
    drawn, draw = [], Text.draw

    def note(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            drawn.append((text.get_text(), text.get_window_extent(renderer).frozen()))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", note)
        figure.set_layout_engine("none")
        figure.draw(RendererAgg(*figure.bbox.size, figure.dpi))
    assert len(drawn) > 3
    page = figure.bbox.padded(1)
    outside = [text for text, at in drawn if page.count_contains(at.corners()) < 4]
    return outside + [(a, b) for (a, p), (b, q) in combinations(drawn, 2) if p.overlaps(q)]


def value_of(label):
    label = re.sub("(×?)10(?=[⁻⁰¹²³⁴⁵⁶⁷⁸⁹])", lambda m: "e" if m[1] else "1e", label)
    return float(label.translate(str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789", " ")))


def test_numbers_are_written_as_in_print():
    values = 0, 0.25, -1234.5678, 1e-7, -2.5e-7, 1e6, 9.999999e6
    texts = ["0", "0.25", "−1234.6", "10⁻⁷", "−2.5×10⁻⁷", "10⁶", "10⁷"]
    assert list(map(number_text, values)) == texts


@pytest.mark.parametrize("seed", range(12, 24))
def test_axes_of_any_range_and_length_have_true_labels_that_do_not_collide(seed):
    random = np.random.default_rng(seed)
    figure = UserFigure(random.uniform([2.2, 1.5], [5, 4]), layout="constrained")
    axes, scales = (
        figure.subplots(),
        (("linear", "log", "symlog")[seed % 3], ("linear", "log")[seed % 2]),
    )
    for name, scale in zip("xy", scales, strict=True):
        low = 10 ** random.uniform(-12, 6)
        decades = 10 ** random.uniform(*(-7, 0) if scale == "linear" else (-0.6, 1.5))
        high = low * 10**decades
        getattr(axes, f"set_{name}scale")(scale, **{"linthresh": low} if scale == "symlog" else {})
        axes.set(**{f"{name}lim": (0, 30 * high) if scale == "symlog" else (low, high)})
    assert not collisions(figure)
    for axis in (axes.xaxis, axes.yaxis):
        factor, offset = re.findall(r"^(?:×(\S+))? ?(.*)", axis.get_offset_text().get_text())[0]
        said = np.array([value_of(label.get_text()) for label in axis.get_ticklabels()])
        said = said * value_of(factor or "1") + value_of(offset or "0")
        assert len(said) >= 2
        np.testing.assert_allclose(said, axis.get_ticklocs(), 1e-9)


def test_ticks_that_a_user_sets_are_kept():
    axes = UserFigure().subplots()
    axes.set_xticks([0.1, 0.11])
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.figure.draw_without_rendering()
    assert (
        list(axes.get_xticks()) == [0.1, 0.11] and axes.get_yticklabels()[-1].get_text() == "100%"
    )


def extreme_run(folder, *cells):
    """Return a run on a tiny domain, whose time spans 14 decades."""
    fields = {"phi": lambda x, y, z, t: np.cos(9 * x / SIDE), "heat": lambda x, y, z, t: 300 + x}
    columns = {"energy": lambda t: 1e-14 * (3 - t**0.01), "mass": lambda t: 1e-7 + 1e-23 * t**0.1}
    columns["characteristic_length"] = columns["tip"] = lambda t: SIDE * (0.1 + t**0.05)
    times = DECADES[[0, 2, 15, 30, 44, -1]]
    return made_run(folder, box(*cells, size=SIDE), fields, times, DECADES, **columns)


def a_sweep(folder):
    t, exponent = DECADES[1:], (0.01, 0.001)
    curves = SIDE * np.array([t**0.01, 1.1 * t**0.01])
    each = Ensemble("a", t, curves, curves, 0, 0, (1, 10), exponent, exponent, "", {"tip": curves})
    draw_sweep([each], folder / "a.png")


def a_fit(folder):
    values = SIDE * (1 + DECADES**0.02)
    curves = [FittedCurve(name, DECADES, values, None, values[None], values) for name in "ab"]
    draw_fit(curves, {}, ["α = 0.5"], [], None, folder / "a.png")


def a_comparison(folder):
    pairs = dict.fromkeys(["phi", "$x^$"], lambda x, y, z, t: np.c_[x, 1.001 * x])
    piece = piece_on(box(9, size=SIDE), **pairs)
    energies = 1e-7 - 1e-20 * DECADES
    curves = {"time": DECADES, "energy_fem": energies, "energy_spectral": energies}
    draw_comparison(piece, curves, folder / "a.png")


def a_refinement(folder):
    sizes = 1.234e-7 / 2.0 ** np.arange(12)
    draw_convergence({"h": sizes, "error": sizes**2}, "h", 2, folder / "a.png")


def measures(folder):
    t, k = DECADES[::14], np.arange(1, 30) * 2 * np.pi / SIDE
    table = dict.fromkeys(["structure_length", "mean_drop_radius"], SIDE * (0.1 + t**0.01) / 5)
    table |= {"time": t, "drop_count": np.arange(len(t), 0, -1)}
    spectra = {"wavenumbers": [k] * len(t), "structure_factors": [1 / k**2] * len(t)}
    return plot_measures(
        [SimpleNamespace(table=table, dimension=2, phase="upper", **spectra)], [""]
    )


FIGURES = {
    "summary": lambda folder: plot_summary(extreme_run(folder, 8), {}, "phi"),
    "curves": lambda folder: tf.plot_curves(extreme_run(folder, 8), width=7),
    "snapshots": lambda folder: tf.plot_snapshots(
        extreme_run(folder, 3, 3), width=5, scale_bar=True
    ),
    "profiles": lambda folder: tf.plot_profiles(extreme_run(folder, 8), along=[0, SIDE], width=3.4),
    **{draw.__name__: draw for draw in (a_sweep, a_fit, a_comparison, a_refinement, measures)},
}


@pytest.mark.parametrize("kind", FIGURES)
def test_no_labels_collide_over_14_decades_or_on_a_tiny_domain(kind, tmp_path, monkeypatch):
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
    assert not collisions(FIGURES[kind](tmp_path) or saved[0])
