"""Snapshots show each field truly, with scale bars and regions, in each format."""

import io
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from layers import layered
from made_runs import box, made_run, piece_on
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import tfch_fem as tf
from tfch_fem.mesh.piece import Piece
from tfch_fem.parallel import default_ranks
from tfch_fem.plots.summary import plot_summary
from tfch_fem.plots.surfaces import shared_raster
from tfch_fem.plots.views import Picture, View, colour_scale

HEAT = {"phi": lambda x, y, z, t: np.tanh(9 * (x - 0.5)), "heat": lambda x, y, z, t: 300 + 50 * y}


def grains(count):
    """Return fields that are each 1 in a stripe of their own."""
    return {
        f"g{i}": lambda x, y, z, t, i=i: 1.0 * (abs(x * count - i - 0.5) < 0.5)
        for i in range(count)
    }


def colour_at(axes, *places):
    (canvas := FigureCanvasAgg(axes.figure.figure)).draw()
    across, up = axes.transData.transform(places).astype(int).T
    return np.asarray(canvas.buffer_rgba())[-1 - up, across, :3] / 255


def bars_of(figure):
    keys = [axes for axes in figure.axes if axes.get_label() == "<colorbar>"]
    return {axes.get_ylabel(): axes for axes in keys if not axes.get_legend()}


def legend_of(figure):
    return next(filter(None, (axes.get_legend() for axes in figure.axes)), None)


@pytest.mark.parametrize("draw", [tf.plot_snapshots, lambda run: plot_summary(run, {}, "phi")])
def test_a_temperature_and_a_phase_field_each_match_their_own_colour_bar(draw, tmp_path):
    figure = draw(made_run(tmp_path, box(8, 8), HEAT, [1.0]))
    bars = bars_of(figure)
    assert list(bars) == ["φ", "heat"] and bars["heat"].get_ylim() == (300, 350)
    # The first place is inside a cell, halfway between red and blue.
    for panel, bar, value in zip(figure.axes, bars.values(), (0, 340), strict=False):
        shown, key = colour_at(panel, (0.5, 0.8)), colour_at(bar, (0.5, value))
        np.testing.assert_allclose(shown, key, atol=0.06)


def test_a_coarse_cell_has_only_the_colours_of_the_bar():
    axes, scale = Figure((3, 3)).subplots(), colour_scale(0, 1)
    View(piece_on(box(1, 1), phi=lambda x, y, z, t: x)).draw(axes, scale)
    x = np.linspace(0.1, 0.9, 9)
    np.testing.assert_allclose(
        colour_at(axes, *np.c_[x, 0 * x + 0.3]), scale.to_rgba(x)[:, :3], atol=0.06
    )


@pytest.mark.parametrize("count", [3, 14])
def test_grains_share_a_panel_in_distinct_colours_and_another_field_has_its_own(count, tmp_path):
    fields = {"c": lambda x, y, z, t: y} | grains(count)
    figure = tf.plot_snapshots(made_run(tmp_path, box(8 * count, 4), fields, [1.0]))
    assert list(bars_of(figure)) == ["c"]
    assert [text.get_text() for text in legend_of(figure).texts] == list(grains(count))
    inks = np.array([patch.get_facecolor()[:3] for patch in legend_of(figure).get_patches()])
    middles = [((index + 0.5) / count, 0.4) for index in range(count)]
    np.testing.assert_allclose(colour_at(figure.axes[0], *middles), inks, atol=0.02)
    assert min(np.linalg.norm(a - b) for i, a in enumerate(inks) for b in inks[:i]) > 0.15


def test_two_phases_keep_their_own_panels_too_and_the_user_may_choose(tmp_path):
    run = made_run(tmp_path, box(16, 2), grains(2), [1.0])
    for options, is_shared, bars in (
        ({}, True, ["g0", "g1"]),
        ({"combine": True}, True, []),
        ({"combine": False}, False, ["g0", "g1"]),
        ({"field": ["G1", "g0"]}, False, ["g1", "g0"]),
    ):
        figure = tf.plot_snapshots(run, **options)
        assert (bool(legend_of(figure)), list(bars_of(figure))) == (is_shared, bars)


def test_in_a_shared_panel_no_field_lies_over_another(tmp_path):
    run = made_run(tmp_path, box(4, 4), HEAT, [1.0])
    one, other = (
        tf.plot_snapshots(run, field=order, combine=True).axes[0]
        for order in (["phi", "heat"], ["heat", "phi"])
    )
    np.testing.assert_allclose(*(colour_at(a, (0.95, 0.98)) for a in (one, other)), atol=0.03)


@pytest.mark.filterwarnings("error")
def test_values_that_are_not_finite_leave_the_scale_to_the_others(tmp_path):
    fields = {"c": lambda x, y, z, t: np.where(x > 0.9, np.inf, x), "d": lambda x, *_: np.nan * x}
    (figure := tf.plot_snapshots(made_run(tmp_path, box(4, 4), fields))).draw_without_rendering()
    assert bars_of(figure)["c"].get_ylim() == (0, 0.75)


def test_any_scalar_or_component_can_be_drawn(tmp_path):
    fields = {"c": lambda x, y, z, t: x, "mu_c": lambda x, y, z, t: -y}
    fields["shift"] = lambda x, y, z, t: np.c_[x, 2 * y, z]
    fields["stress"] = lambda x, y, z, t: np.outer(x, np.arange(1, 10))
    run = replace(made_run(tmp_path, box(2, 2), fields), case={})
    bars = bars_of(tf.plot_snapshots(run, field=["mu_c", "shift_y", "stress_yz"]))
    limits = {name: axes.get_ylim() for name, axes in bars.items()}
    assert limits == {"mu_c": (-1, 0), "shift_y": (0, 2), "stress_yz": (0, 6)}
    with pytest.raises(tf.InputError, match="choose one of shift_x, shift_y, shift_z"):
        tf.plot_snapshots(run, field="shift")


@pytest.mark.parametrize(
    ("cells", "asked", "unit", "length", "label"),
    [((2, 2), True, "m", 2e-8, "20 nm"), ((2, 2, 2), 3e-8, "$x^$", 3e-8, r"3×10⁻⁸ \$x^\$")],
)
def test_a_scale_bar_is_as_long_as_it_says(cells, asked, unit, length, label, tmp_path):
    run = made_run(tmp_path, box(*cells, size=1e-7), {"c": lambda x, y, z, t: x}, [1.0])
    (figure := tf.plot_snapshots(run, scale_bar=asked, length_unit=unit)).draw_without_rendering()
    (bar,), (text,) = figure.axes[0].lines, figure.axes[0].texts
    ends = (
        figure.axes[0]
        .transData.inverted()
        .transform(bar.get_transform().transform(bar.get_xydata()))
    )
    assert np.ptp(ends[:, 0]) == pytest.approx(length, rel=1e-9, abs=0) and text.get_text() == label


@pytest.mark.parametrize("cells", [(150, 150), (50_000,)])
def test_a_vector_file_keeps_its_text_and_stays_small_on_a_large_mesh(cells, tmp_path):
    name = r"$\bad{x}_$"
    run = made_run(tmp_path, box(*cells), {name: lambda x, y, z, t: np.sin(9 * x + y)}, [1.0])
    figure = tf.plot_snapshots(run)
    figure.savefig(svg := io.BytesIO(), format="svg")
    figure.savefig(tmp_path / "a.pdf")
    texts = ElementTree.fromstring(svg.getvalue()).findall(".//{*}text")
    assert {name, "t = 1"} <= {text.text for text in texts}
    pdf = (tmp_path / "a.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert max(len(pdf), len(svg.getvalue())) < 690**2 * 1.5  # half of the panel's raw pixels


def is_outlined(view, low=0.47, high=0.53):
    """Return whether a view of a blank field has one dark line, which lies at x = 0.5."""
    view.draw(axes := Figure((4, 4), dpi=150).subplots(), colour_scale(-1, 1))
    x = np.linspace(0.05, 0.95, 900)
    dark = x[colour_at(axes, *np.c_[x, 0 * x + 0.3]).max(axis=1) < 0.5]
    return len(dark) > 0 and low < dark.min() and dark.max() < high


@pytest.mark.parametrize("simplices", [True, False])
@pytest.mark.parametrize("cells", [(4, 4), (4, 2, 2)])
def test_regions_are_outlined_and_the_pieces_of_ranks_are_not(cells, simplices):
    whole = piece_on(layered(*cells, simplices=simplices), phi=lambda x, y, z, t: 0 * x)
    x = whole.points[whole.cells, 0].mean(axis=1)
    parts = (x < 0.25, abs(x - 0.375) < 0.125, x > 0.5)
    pieces = [replace(whole, cells=whole.cells[p], regions=whole.regions[p]) for p in parts]
    assert is_outlined(View(Piece.joined(pieces)))
    assert not is_outlined(View(replace(whole, regions=None)), 0, 1)


@pytest.mark.parallel([1, 2])
def test_ranks_that_each_hold_one_region_outline_them():
    whole, comm = piece_on(layered(4, 4), phi=lambda x, y, z, t: 0 * x), default_ranks()
    parts = [whole.regions == marker for marker in (1, 2)][comm.rank :: comm.size]
    pieces = [replace(whole, cells=whole.cells[p], regions=whole.regions[p]) for p in parts]
    raster = shared_raster(pieces, [], False, comm)
    assert comm.rank or is_outlined(Picture(raster, ["phi"]))


def test_an_animation_has_one_scale_for_all_its_frames(tmp_path):
    run = made_run(tmp_path, box(2, 2), {"c": lambda x, y, z, t: 0 * x + t})
    tf.animate(run, path=tmp_path / "a.gif", colours="gray")
    frames, greys = Image.open(tmp_path / "a.gif"), []
    for index in range(frames.n_frames):
        frames.seek(index)
        greys.append(frames.convert("L").getpixel((150, 150)))
    assert greys == [0, 255]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ((2, 2), {"field": "het"}, "'het' is not a field in .* Did you mean 'heat'"),
        ((2, 2), {"field": ["heat", "HEAT"]}, "one field twice"),
        ((2, 2), {"times": [np.nan]}, "finite number"),
        ((2, 2), {"colours": "virdis"}, "Did you mean 'viridis'"),
        ((2, 2), {"scale_bar": 5}, "longer than the picture's width of 1"),
        ((2, 2), {"scale_bar": -1}, "scale_bar must be a positive"),
        ((2,), {"scale_bar": True}, "leave out the scale bar"),
        ((2, 2), {"width": 85}, "inches"),
        ((2, 2), {"width": 2, "times": [0, 1] * 3}, "fewer times"),
    ],
)
def test_bad_options_are_refused(cells, options, message, tmp_path):
    with pytest.raises(tf.InputError, match=message):
        tf.plot_snapshots(made_run(tmp_path, box(*cells), HEAT), **options)
