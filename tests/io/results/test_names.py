"""Names of fields, boundaries, meshes and folders stay text in all that a run writes."""

import csv

import numpy as np
import pytest

import tfch_fem as tf
from tfch_fem.io.results import diagnostics, snapshots
from tfch_fem.mesh.piece import Piece
from tfch_fem.model.columns import USUAL_COLUMNS

NAMES = [
    *("inlet, left", "a;step;b", "a|b\tc", 'the "c"', "it's", "Ni & Al", "&amp;", "c<0>", "=1+1"),
    *(r"$\bm{c}$", "a\nb", "a\rb", "a/b", "[red]x[/]", "Left", "left", "#1", "стена", "µ (x)"),
]


def piece_with(names):
    values = {name: np.arange(3.0) + index for index, name in enumerate(names)}
    return Piece(np.eye(3), np.array([[0, 1, 2]]), "triangle", values)


def rows_with(names, count):
    columns = [*USUAL_COLUMNS, *names]
    return [
        {n: step + i / 8 if i else step for i, n in enumerate(columns)} for step in range(count)
    ]


def write_as_0_4_did(path, row):
    with path.open("a", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([row] * (file.tell() == 0) + [row.values()])


@pytest.mark.parametrize("write", [diagnostics.append_row, write_as_0_4_did])
def test_diagnostics_are_read_and_rewound_whatever_their_columns_are_called(write, tmp_path):
    for index, given in enumerate([*([name] for name in NAMES), NAMES]):
        names = [f"flux_factor_{name}" for name in given]
        if write is write_as_0_4_did:  # a bare carriage return ended the line
            names = [name for name in names if "\r" not in name]
        path, rows = tmp_path / f"{index}.csv", rows_with(names, 4)
        for row in rows:
            write(path, row)
        assert diagnostics.keep_until(path, rows[2]) == rows[2]["wall_seconds"]
        assert diagnostics.row_count(path) == 3
        read = diagnostics.read_diagnostics(path, names)
        assert {name: column[-1] for name, column in read.items()} == rows[2]


@pytest.mark.parametrize("file", ["a.vtu", "a.pvtu"])
def test_snapshots_keep_their_fields_names_for_us_and_for_vtk(file, tmp_path):
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    piece = piece_with(NAMES)
    snapshots.write_piece(tmp_path / "a.vtu", piece)
    snapshots.write_list(tmp_path / "a.pvtu", ["a.vtu"], piece)
    np.testing.assert_equal(snapshots.read_snapshot(tmp_path / file).values, piece.values)
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(tmp_path / file))
    reader.Update()
    arrays = reader.GetOutput().GetPointData()
    assert [arrays.GetArray(name).GetValue(0) for name in NAMES] == list(range(len(NAMES)))


def test_a_snapshot_with_names_that_0_4_did_not_escape_is_read(tmp_path):
    names = ["Ni & Al", 'the "c"', "é<0>"]
    snapshots.write_piece(path := tmp_path / "a.vtu", piece_with(names))
    text = path.read_text()
    for mark in '"<>&':
        text = text.replace(f"&#{ord(mark)};", mark)
    path.write_text(text)
    np.testing.assert_equal(snapshots.read_snapshot(path).values, piece_with(names).values)


def test_a_sweep_over_formulas_writes_none_for_a_spreadsheet(spectral_file, tmp_path):
    formulas = ["-0.1*cos(2*pi*x)", "=1/../$x;"]
    vary = {"initial.expression": formulas, "model.alpha": [0.25]}
    table = tf.sweep(spectral_file, tmp_path / "s", vary=vary, jobs=1, progress=False)
    assert table["initial.expression"].tolist() == formulas
    with (tmp_path / "s" / "sweep.csv").open(encoding="utf-8") as file:
        rows = [row[:3] for row in csv.reader(file)][1:]
    assert rows == [[f"'{formulas[0]}", "0.25", "done"], [f"'{formulas[1]}", "0.25", "failed"]]
    assert (tmp_path / "s" / table["folder"][0]).is_dir() and "/" not in table["folder"][1]


@pytest.mark.long
def test_a_named_function_on_a_named_mesh_is_recorded_drawn_and_resumed(tmp_path):
    import firedrake as fd

    name = '/a/b, "c"; <$\\bm{d}$> & стена\n=[/][0]'
    space = fd.FunctionSpace(fd.UnitSquareMesh(3, 3, name=name), "CG", 1)
    model = tf.CahnHilliard(alpha=0.7, epsilon=0.3)
    solver = tf.FEMSolver(model, fd.Function(space, name=name).assign(0.1))
    tf.record(solver, tf.UniformSteps(0.002, 0.001), tmp_path / "a", progress=False)
    assert tf.resume_run(tmp_path / "a", {"time.end": 0.003}).diagnostics["step"][-1] == 3
    u, v = fd.Function(space, name=name).assign(1), fd.TestFunction(space)
    stepper = tf.FractionalStepper((tf.Caputo(u, 0.5) + u) * v * fd.dx, u)
    run = tf.record(stepper, tf.UniformSteps(0.1, 0.05), tmp_path / "b", progress=False)
    assert list(run.snapshot().values) == [name] and (run.folder / "summary.png").exists()


@pytest.mark.long
def test_an_extruded_mesh_that_is_named_as_a_path_is_stored_and_keeps_its_name(tmp_path):
    import firedrake as fd

    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(3, name="meshes/a"), 2)
    phi = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh)[0])
    solver = tf.FEMSolver(tf.CahnHilliard(alpha=0.7, epsilon=0.3), phi)
    tf.save_checkpoint(solver, tmp_path / "a.h5")
    assert tf.load_checkpoint(tmp_path / "a.h5").energy() == pytest.approx(solver.energy())
    assert mesh.name == "meshes/a_extruded"


@pytest.mark.long
def test_a_boundary_with_any_name_runs_and_resumes(tmp_path):
    name = "in/let, $1$; <a> & стена's \\ = TRUE #"
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", "1", f'1 1 "{name}"']
    lines += ["$EndPhysicalNames", "$Nodes", "4", "1 0 0 0", "2 1 0 0", "3 1 1 0", "4 0 1 0"]
    lines += ["$EndNodes", "$Elements", "3", "1 1 2 1 1 1 4", "2 2 2 2 1 1 2 3", "3 2 2 2 1 1 3 4"]
    (mesh := tmp_path / "a.msh").write_text("\n".join([*lines, "$EndElements\n"]), "utf-8")
    flux = {name: {"flux": "1", "total": "0.1"}}
    case = {
        "model": {"alpha": 0.7, "epsilon": 0.2, "boundary_flux": flux},
        "domain": {"file": str(mesh), "refine": 2},
        "space": {"degree": 1},
        "initial": {"expression": "0.1*cos(pi*x)"},
        "time": {"end": 1e-3, "stepping": "uniform", "dt": 5e-4},
    }
    tf.run_case(case, folder := tmp_path / "$a, 'b' %d", progress=False)
    run = tf.resume_run(folder, {"time.end": 2e-3}, progress=False)
    assert list(run.case["model"]["boundary_flux"]) == [name]
    factors = run.diagnostics[f"flux_factor_{name}".replace(" ", "_")]
    np.testing.assert_allclose(factors[1:], [0.1] * 4)
