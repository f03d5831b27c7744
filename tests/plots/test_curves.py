"""Curves against time and profiles along a line have the runs' own numbers."""

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from layers import layered
from made_runs import box, made_run, piece_on

import tfch_fem as tf
from tfch_fem.mesh import shapes
from tfch_fem.mesh.lines import along_segment
from tfch_fem.mesh.sampling import sample
from tfch_fem.plots.summary import plot_summary

STORED = Path(__file__).parents[1] / "stored"
PLANE = {"c": lambda x, y, z, t: (1 + t) * (x + 2 * y + 4 * z)}


@pytest.fixture
def run(tmp_path):
    columns = {"left": lambda t: -t, "$right$": np.exp, "tip": lambda t: np.nan * t}
    return made_run(tmp_path, box(2, 2), PLANE, **columns)


def test_the_summary_and_the_default_curves_show_the_users_columns(run):
    for figure in (plot_summary(run, {}, "c"), tf.plot_curves(run)):
        panels = {axes.get_ylabel(): axes for axes in figure.axes}
        assert {"energy", "left", r"\$right\$", "tip"} <= panels.keys()
        np.testing.assert_array_equal(panels["left"].lines[0].get_ydata(), run.diagnostics["left"])


def test_columns_their_times_and_their_axes_are_chosen(run):
    columns = ["Energy", ["left", "$right$"], "min, max"]
    panels = tf.plot_curves(run, columns=columns, window=(0.5, 0.8), log="x", time_unit="s").axes
    assert [len(axes.lines) for axes in panels] == [1, 2, 2]
    np.testing.assert_array_equal(
        panels[1].lines[0].get_xydata(), [[t, -t] for t in (0.5, 0.625, 0.75)]
    )
    assert (panels[0].get_xscale(), panels[0].get_xlabel()) == ("log", "t (s)")


def test_time_is_logarithmic_where_a_linear_axis_would_hide_the_change(tmp_path):
    steps = np.r_[0, np.geomspace(1e-9, 1e5, 50)]
    run = made_run(tmp_path, box(2), PLANE, steps=steps, early=np.tanh, steady=np.sqrt)
    panels = tf.plot_curves(run, columns=["early", "steady"]).axes
    assert [axes.get_xscale() for axes in panels] == ["log", "linear"]


@pytest.mark.parametrize("simplices", [True, False])
@pytest.mark.parametrize("size", [1e-7, 1e4])
@pytest.mark.parametrize(
    "ends",
    [
        [[0], [1]],
        [[0.9], [0.2]],
        [[0, 0], [1, 1]],
        [[0, 1], [1, 1]],
        [[1 / 3, 0], [1 / 3, 1]],
        [[0.1, 0.9], [0.8, 0.15]],
        [[0, 0, 0], [1, 1, 1]],
        [[0, 0, 1], [1, 0, 1]],
        [[0.1, 0.9, 0.3], [0.8, 0.15, 0.7]],
    ],
)
def test_a_section_is_the_interpolant_along_the_whole_segment(ends, size, simplices):
    data, random = (
        box(*[6] * len(ends[0]), size=size, simplices=simplices),
        np.random.default_rng(0),
    )
    piece = piece_on(data, c=lambda x, y, z, t: random.random(len(x)))
    ends = size * np.pad(ends, [(0, 0), (0, 3 - len(ends[0]))])
    places, values, _ = along_segment(piece, ends)
    assert np.diff(places).min() > -1e-9 and places[[0, -1]] == pytest.approx([0, 1])
    fractions = np.linspace(0, 1, 50)
    at = ends[0] + np.outer(fractions, ends[1] - ends[0])
    right = sample(piece.points, piece.cells, piece.cell_type, piece.values["c"], at)
    np.testing.assert_allclose(np.interp(fractions, places, values[:, 0]), right, atol=1e-7)


def test_a_section_has_a_gap_at_a_hole_and_misses_a_surface_that_it_pierces():
    piece, ends = piece_on(box(4, 4), **PLANE), np.array([[-1, 0.4, 0], [2, 0.4, 0]])
    is_kept = abs(piece.points[piece.cells, 0].mean(axis=1) - 0.5) > 0.25
    x = 3 * along_segment(replace(piece, cells=piece.cells[is_kept]), ends).places - 1
    (gap,) = np.flatnonzero(np.isnan(x))
    assert x[[0, gap - 1, gap + 1, -1]] == pytest.approx([0, 0.25, 0.75, 1])
    assert not len(along_segment(piece_on(shapes.sphere(1, 0.4, False), **PLANE), ends).places)


def test_profiles_show_each_time_and_the_borders_of_regions(tmp_path):
    run = made_run(tmp_path, layered(4, 2, 2), PLANE, [0.0, 1.0, 2.0])
    along = [[0, 0, 0.5], [0.8, 0.6, 0.5]]
    (axes,) = tf.plot_profiles(run, along=along, times=np.array([0.1, 9e99]), length_unit="µm").axes
    assert [line.get_label() for line in axes.lines] == ["t = 0", "t = 2"]
    distance, values = axes.lines[1].get_data()
    np.testing.assert_allclose(values, 3 * (2 * distance + 2))
    assert axes.get_xlabel() == "distance along the line (µm)" and distance[-1] == pytest.approx(1)
    (border,) = axes.collections[0].get_segments()
    assert border[0, 0] == pytest.approx(0.5 / 0.8)


def test_a_profile_on_an_adaptive_mesh_finds_the_interface():
    run = tf.load_run(STORED / "adapting-format-3")
    x, phi = tf.plot_profiles(run, along=[[-1, 0], [1, 0]]).axes[0].lines[0].get_data()
    np.testing.assert_allclose(
        phi[x < 0.4], np.tanh((x - 0.15) / (0.02 * 2**0.5))[x < 0.4], atol=0.08
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "lef"}, "'lef' is not a column of .* Did you mean 'left'"),
        ({"columns": "left", "log": "y"}, "left is never positive"),
        ({"log": "z"}, "Choose from: x, y, xy, none"),
        ({"window": (2, 1)}, "a start and a later end"),
        ({"window": (2, 3)}, "The run spans 0 to 1"),
        ({"along": [[0, 0], [1]]}, "two points"),
        ({"along": [[0, 0], [0, 0]]}, "are the same"),
        ({"along": [0, 1]}, "is in 2D"),
        ({"along": [[0, 2], [1, 2]]}, "y from 0 to 1: move its ends"),
    ],
)
def test_bad_options_are_refused(options, message, run):
    with pytest.raises(tf.InputError, match=message):
        (tf.plot_profiles if "along" in options else tf.plot_curves)(run, **options)


@pytest.mark.long
def test_the_command_passes_its_options_on(tfch):
    options = "--format svg --no-gif --field mu --time 1 --column dt,max --along -1,0.2 1,0.2"
    options += " --bar-length 0.3 --length-unit µm --time-unit s --width 3.4 -o out"
    tfch("plot", STORED / "format-1-spectral", *options.split())
    for name, labels in {
        "snapshots": {"μ", "0.3 µm", "t = 0.012 s"},
        "curves": {"dt", "max", "t (s)"},
        "profiles": {"μ", "x (µm)", "t = 0.012 s"},
    }.items():
        picture = ElementTree.parse(tfch.folder / "out" / f"{name}.svg").getroot()
        assert labels <= {text.text for text in picture.findall(".//{*}text")}
        assert picture.get("width") == "244.8pt"
