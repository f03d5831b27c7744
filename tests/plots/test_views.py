from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import tfch_fem as tf
from tfch_fem.mesh import shapes
from tfch_fem.mesh.piece import Piece
from tfch_fem.parallel import default_ranks
from tfch_fem.plots.surfaces import shared_raster
from tfch_fem.plots.views import Picture, View, colour_scale


def piece_of(data, weights):
    points = np.pad(data.points, [(0, 0), (0, 3 - data.points.shape[1])])
    return Piece(points, data.cells, data.cell_type, {"phi": points @ weights})


def painted(view, low, high):
    """The view's values, read back from its pixels."""
    canvas = FigureCanvasAgg(Figure((1, 1), dpi=100))
    view.draw(canvas.figure.add_axes((0, 0, 1, 1)), colour_scale(low, high, "gray"))
    canvas.draw()
    return low + (high - low) / 255 * np.asarray(canvas.buffer_rgba())[..., 0]


@pytest.mark.parametrize("simplices", [True, False])
@pytest.mark.parametrize(
    ("dimension", "cut", "right", "up", "offset"),
    [(2, "z", 1, 2, 0), (3, "z", 1, 2, 2), (3, "x=0.3", 2, 4, 0.3), (3, "y=1", 1, 4, 2)],
)
def test_planes_and_slices_show_the_field_upright(simplices, dimension, cut, right, up, offset):
    data = shapes.box([1] * dimension, [4] * dimension, [False] * dimension, simplices)
    across, down = np.meshgrid(*[np.arange(0.5, 100) / 100] * 2)
    error = painted(View(piece_of(data, [1, 2, 4]), cut), 0, 7) - (
        offset + right * across + up * (1 - down)
    )
    assert np.abs(error[2:-2, 2:-2]).max() < 0.15


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("dimension", [2, 3])
def test_ranks_that_draw_their_own_pieces_give_the_picture_of_the_whole(dimension):
    data, comm = shapes.box([1] * dimension, [4] * dimension, [False] * dimension), default_ranks()
    whole = piece_of(data, [1, 2, 4])
    shares = np.array_split(whole.cells, 2)[comm.rank :: comm.size]  # the third rank has none
    raster = shared_raster([replace(whole, cells=cells) for cells in shares], [], False, comm)
    if comm.rank == 0:
        gap = painted(Picture(raster, ["phi"]), 0, 7) - painted(View(whole, "outside"), 0, 7)
        assert np.abs(gap[2:-2, 2:-2]).max() < 0.15


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_white_domain_has_an_outline(dimension):
    data = shapes.box([1] * dimension, [4] * dimension, [False] * dimension)
    canvas = FigureCanvasAgg(Figure((4, 4), dpi=100))
    axes = canvas.figure.add_axes((0.1, 0.1, 0.8, 0.8))
    View(piece_of(data, [0, 0, 0]), "z").draw(axes, colour_scale(-1, 1))
    canvas.draw()
    (dark,) = np.nonzero(np.asarray(canvas.buffer_rgba())[190, :, 0] < 170)
    assert set(np.round(dark, -1)) == {40, 360}


def test_a_surface_shows_its_near_side():
    towards_the_eye = [0.453, -0.785, 0.423]
    view = View(piece_of(shapes.sphere(1, 0.2, False), towards_the_eye))
    assert painted(view, -1, 1)[50, 50] > 0.8


def test_a_line_is_a_curve():
    axes = Figure().subplots()
    View(piece_of(shapes.box([2], [5], [True]), [3, 0, 0])).draw(axes, colour_scale(0, 6))
    x, y = axes.lines[0].get_data()
    np.testing.assert_allclose(y, 3 * x)


def test_a_slice_that_misses_is_refused():
    with pytest.raises(tf.InputError, match="misses"):
        View(piece_of(shapes.box([1] * 3, [2] * 3, [False] * 3), [1, 0, 0]), "z=3")


def test_a_dense_mesh_is_drawn_evenly_and_shows_no_pattern_of_its_own():
    piece = piece_of(shapes.box([1.0, 1.0], [200, 200], [False] * 2, True), np.zeros(3))
    inside = painted(View(piece, mesh=True), 0, 1)[5:-5, 5:-5]
    assert inside.mean() > 0.2 and np.ptp(inside) < 0.05
