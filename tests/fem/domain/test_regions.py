"""A mesh's regions give measures, coefficients with a sharp border, and a snapshot's labels."""

import firedrake as fd
import numpy as np
import pytest
from layers import layered_mesh

from tfch_fem.errors import InputError
from tfch_fem.fem.assembly.loads import Loads, Sums
from tfch_fem.fem.compiled.loops import Loops
from tfch_fem.fem.domain.boundaries import boundary_measures
from tfch_fem.fem.domain.measures import MeshMeasures
from tfch_fem.fem.domain.nodes import node_positions, values_in
from tfch_fem.fem.domain.regions import at_nodes, by_region, region_measure
from tfch_fem.fem.domain.subdivision import Subdivision
from tfch_fem.fem.integrands import Integrand
from tfch_fem.io.results.snapshots import read_piece, write_piece


def check_integrals_and_nodes():
    mesh = layered_mesh(4, 2, refine=1, Left=(0, 0.25), most=(0, 0.75))
    space, (x, _) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    measures, loops = MeshMeasures(space, None), Loops(space)
    m, u = by_region(mesh, {"left": 2, "default": 10}), fd.Function(space).interpolate(x)
    parts = [Integrand(i, m * u, region_measure(measures, r, 2)) for i, r in enumerate([2, "0"])]
    assert Sums(loops, 2, parts)() == pytest.approx([2 / 32 + 10 / 4, 10 * 7 / 32], rel=1e-13)
    sides = boundary_measures(measures, ["bottom"])
    for measure in (measures.lumped(), sides["bottom"]):
        assert loops.loop([m * u], measure, [np.zeros(space.dim())])
        expected = fd.assemble(m * u * fd.TestFunction(space) * measure).dat.data_ro
        assert Loads(loops, 1, [Integrand(0, m * u, measure)])()[0] == pytest.approx(expected)
    nodes = node_positions(space)
    field = by_region(space, {"left": 2, "default": 10})
    assert fd.assemble(field * fd.dx) == pytest.approx(2 / 4 + 30 / 4, rel=1e-13)
    on_the_bottom = values_in(space, at_nodes(m, space, sides["bottom"]))[nodes[:, 1] == 0]
    assert on_the_bottom == pytest.approx(6 + 4 * np.sign(nodes[nodes[:, 1] == 0, 0] - 0.25))


def test_integrals_and_nodal_values_see_a_sharp_border():
    check_integrals_and_nodes()


@pytest.mark.parallel(2)
def test_they_see_it_on_two_ranks():
    check_integrals_and_nodes()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"left": 1, "mots": 2}, "no region 'mots'. Did you mean 'most'"),
        ({"most": 1}, "no value for the region '0': add one, or add default"),
        ({"left": 1, 0: 2}, "no value for the region 'most'"),
        ({"left": 1, "most": 2, 0: 3}, "'left' and 'most' share cells"),
        ({"left": "1"}, "must be a finite number or scalar UFL"),
    ],
)
def test_each_cell_must_get_one_value(values, message):
    with pytest.raises(InputError, match=message):
        by_region(layered_mesh(4, left=(0, 0.25), most=(0, 0.75)), values)


def test_a_mesh_without_regions_is_refused():
    with pytest.raises(InputError, match="the mesh has no regions, so none is 'default'"):
        by_region(fd.UnitIntervalMesh(2), {"default": 1})


@pytest.mark.parametrize("is_extruded", [False, True])
def test_a_snapshot_has_the_narrowest_region_of_each_cell(tmp_path, is_extruded):
    mesh = layered_mesh(4, 2, most=(0, 0.75), left=(0, 0.25))
    space = fd.FunctionSpace(fd.ExtrudedMesh(mesh, 2) if is_extruded else mesh, "CG", 2)
    write_piece(tmp_path / "piece.vtu", Subdivision(space).piece({}))
    piece = read_piece(tmp_path / "piece.vtu")
    x = piece.points[piece.cells, 0].mean(axis=1)
    assert np.array_equal(piece.regions, np.select([x < 0.25, x < 0.75], [2, 1], 0))
