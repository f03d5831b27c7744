"""Snapshots as VTK files, one for each time and rank, and their index for ParaView."""

import re
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import meshio
import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.io.results.layout import INDEX
from tfch_fem.mesh.piece import Piece
from tfch_fem.support.files import replacing
from tfch_fem.support.text import read_bytes

Entry = tuple[float, str]
_NODES, _REGIONS, _DISPLACEMENT = "GlobalNodeIds", "region", "displacement"
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# Releases up to 0.4.0 left these in an array's name, where they are not well-formed.
_NAME = re.compile(rb'(?s)(?<= Name=").*?(?="(?: NumberOfComponents="\d+")? format="binary">)')
_UNESCAPED = re.compile(rb'[<>"]|&(?!#\d+;)')


def write_piece(path: Path, piece: Piece) -> None:
    cells = [(piece.cell_type, piece.cells.astype(np.int32))]
    arrays = piece.values | ({} if piece.nodes is None else {_NODES: piece.nodes})
    arrays |= {} if piece.displacement is None else {_DISPLACEMENT: piece.displacement}
    named = {_escaped(name): array for name, array in arrays.items()}
    of_cells = {} if piece.regions is None else {_REGIONS: [piece.regions.astype(np.int32)]}
    meshio.vtu.write(path, meshio.Mesh(piece.points, cells, named, of_cells), compression=None)


def write_list(path: Path, files: Iterable[str], piece: Piece) -> None:
    """Write the .pvtu file that joins the ranks' `files`, which have the same arrays as `piece`."""
    add = ElementTree.SubElement
    grid = ElementTree.Element("PUnstructuredGrid", GhostLevel="0")
    add(add(grid, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3")
    point_data = add(grid, "PPointData")
    for name in piece.values:
        add(point_data, "PDataArray", type="Float64", Name=_NOT_IN_XML.sub("\ufffd", name))
    if piece.displacement is not None:
        add(point_data, "PDataArray", type="Float64", Name=_DISPLACEMENT, NumberOfComponents="3")
    if piece.regions is not None:
        add(add(grid, "PCellData"), "PDataArray", type="Int32", Name=_REGIONS)
    for file in files:
        add(grid, "Piece", Source=Path(file).name)
    _write_xml(path, grid)


def write_index(folder: Path, entries: list[Entry]) -> None:
    collection = ElementTree.Element("Collection")
    for time, name in entries:
        ElementTree.SubElement(collection, "DataSet", timestep=repr(float(time)), file=name)
    with replacing(folder / INDEX) as draft:
        _write_xml(draft, collection)


def read_index(folder: Path) -> list[Entry]:
    content = read_bytes(folder / INDEX)
    try:
        listed = ElementTree.fromstring(content).iter("DataSet")
        return [(float(item.attrib["timestep"]), item.attrib["file"]) for item in listed]
    except (ElementTree.ParseError, KeyError, ValueError):
        raise InputError(f"{folder / INDEX} is damaged: restore it, or move it away") from None


def piece_paths(path: Path) -> list[Path]:
    """Return the files that hold a snapshot's data."""
    if path.suffix != ".pvtu":
        return [path]
    try:
        listed = ElementTree.fromstring(read_bytes(path)).iter("Piece")
        return [path.parent / piece.attrib["Source"] for piece in listed]
    except (ElementTree.ParseError, KeyError):
        raise _damaged(path) from None


def is_present(path: Path) -> bool:
    try:
        return path.exists() and all(piece.exists() for piece in piece_paths(path))
    except InputError:
        return True  # reading it will say what is wrong


def read_snapshot(path: Path) -> Piece:
    """Return a snapshot, with all ranks' pieces joined."""
    return Piece.joined([read_piece(piece) for piece in piece_paths(path)])


def read_piece(path: Path) -> Piece:
    try:
        mesh = _read_vtu(path)
        (block,), values = mesh.cells, mesh.point_data
        nodes = values.pop(_NODES, None)
        if _DISPLACEMENT in values and values[_DISPLACEMENT].ndim > 1:
            del values[_DISPLACEMENT]  # it only repeats its components, for viewers
        regions = mesh.cell_data[_REGIONS][0].astype(int) if _REGIONS in mesh.cell_data else None
        return Piece(mesh.points, block.data.astype(int), block.type, values, nodes, regions)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Restore it") from None
    except MemoryError:
        raise
    except Exception:  # meshio raises whatever its parsing trips over
        raise _damaged(path) from None


def _read_vtu(path: Path) -> meshio.Mesh:
    try:
        return meshio.vtu.read(path)
    except meshio.ReadError:
        pass

    def mend(name: re.Match[bytes]) -> bytes:
        return _UNESCAPED.sub(lambda mark: b"&#%d;" % ord(mark[0]), name[0])

    with TemporaryDirectory() as folder:
        (copy := Path(folder, "piece.vtu")).write_bytes(_NAME.sub(mend, path.read_bytes()))
        return meshio.vtu.read(copy)


def _escaped(name: str) -> str:
    """Return a name as an XML attribute in ASCII, since meshio writes whatever it is given."""
    name = _NOT_IN_XML.sub("\ufffd", name)
    return re.sub(r'[<>"&]|[^ -~]', lambda mark: f"&#{ord(mark[0])};", name)


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is not a snapshot as a run writes it: restore it, or delete it")


def _write_xml(path: Path, content: ElementTree.Element) -> None:
    root = ElementTree.Element("VTKFile", type=content.tag, version="0.1")
    root.append(content)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
