"""Pictures do not depend on the user's matplotlibrc, and show names as they are."""

import io
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from PIL import Image

import tfch_fem as tf
from tfch_fem.plots.fits import FittedCurve, draw_fit
from tfch_fem.plots.panels import SnapshotOptions
from tfch_fem.plots.studies import draw_convergence
from tfch_fem.studies.plotting import plot

STORED = Path(__file__).parents[1] / "stored" / "format-1-spectral"
SETTINGS = {
    "savefig.format": "pdf",
    "savefig.bbox": "tight",
    "savefig.dpi": 20,
    "savefig.transparent": True,
    "figure.dpi": 300,
    "figure.autolayout": True,
    "text.usetex": True,
    "text.parse_math": False,
    "font.size": 30,
    "image.origin": "lower",
    "axes.prop_cycle": "cycler(color='k')",
}


def a_fit(case, folder):
    times = np.array([1.0, 10, 1000])
    curve = FittedCurve("energy", times, times, None, times[None], 0 * times)
    draw_fit([curve], {"time": r"$\bm{s}$"}, ["a_b & 5% $x^$"], [], None, folder / "fit.png")
    draw_convergence({"dt": [2, 1], "error": [4, 1]}, "dt", 2, folder / "converge.png")


def an_animation(case, folder):
    tf.animate(STORED, path=folder / "a.gif")


def a_summary(case, folder):
    tf.run_case(case, folder, progress=False)


def all_plots(case, folder):
    plot([STORED], folder, SnapshotOptions(), along=[[0, 0], [1, 0.5]], gif=False, dpi=40)


def a_sweep(case, folder):
    tf.sweep(case, folder, vary={"model.alpha": [0.5]}, jobs=1, progress=False)


@pytest.mark.parametrize(
    "draw",
    [
        an_animation,
        *(pytest.param(f, marks=pytest.mark.long) for f in (a_fit, a_summary, all_plots, a_sweep)),
    ],
)
def test_a_written_picture_is_the_same_under_any_settings(draw, spectral_file, tmp_path):
    def pictures(name, settings):
        (folder := tmp_path / name).mkdir()
        with matplotlib.rc_context(settings):
            before = dict(matplotlib.rcParams.find_all("^(?!backend)"))
            draw(spectral_file, folder)
            assert dict(matplotlib.rcParams.find_all("^(?!backend)")) == before
        files = [*folder.glob("*.png"), *folder.glob("*.gif")]
        return {path.name: np.asarray(Image.open(path).convert("RGBA")) for path in files}

    plain = pictures("plain", {})
    assert plain
    np.testing.assert_equal(pictures("styled", SETTINGS), plain)


def test_a_long_name_leaves_the_snapshots_their_room(tmp_path):
    runs = [shutil.copytree(STORED, tmp_path / name) for name in ("a", "$x$_long" * 10)]
    figure = tf.plot_snapshots(*runs)
    figure.draw_without_rendering()
    assert figure.axes[0].get_position().height > 0.25


def test_a_returned_figure_has_the_users_style_and_shows_names_as_they_are(tmp_path):
    names = ["_first", r"$\bm{c}$ & \$"]
    runs = [shutil.copytree(STORED, tmp_path / name) for name in names]
    settings = {"text.usetex": True, "svg.fonttype": "none", "axes.facecolor": "#123456"}
    with matplotlib.rc_context(settings):
        tf.plot_curves(*runs).savefig(picture := io.StringIO(), format="svg")
    for text in ("_first<", r">$\bm{c}$ &amp; \$<", "#123456"):
        assert text in picture.getvalue()
