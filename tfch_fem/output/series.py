"""fields.pvd and the VTK files that it lists: one for each snapshot and rank."""

import re
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from tfch_fem.errors import InputError
from tfch_fem.files import replacing, writing
from tfch_fem.parallel import Communicator, on_root, together
from tfch_fem.stepping.records import Piece

INDEX, FOLDER = "fields.pvd", "fields"
Entry = tuple[float, str]


class Series:
    def __init__(self, folder: Path, comm: Communicator, last_step: int = -1) -> None:
        """Snapshots after `last_step` are deleted."""
        self._folder, self._comm = folder, comm
        self._entries = on_root(comm, lambda: self._kept_entries(last_step))

    def write(self, step: int, time: float, piece: Piece) -> None:
        comm, stem = self._comm, f"step_{step:07d}"
        parts = [f"{stem}.vtu"] if comm.size == 1 else [f"{stem}_{r}.vtu" for r in range(comm.size)]
        filled = comm.allgather(len(piece.cells) > 0)
        with together(comm):
            if filled[comm.rank]:
                with replacing(self._folder / FOLDER / parts[comm.rank]) as draft:
                    cells = [(piece.cell_type, piece.cells.astype(np.int32))]
                    meshio.vtu.write(
                        draft, meshio.Mesh(piece.points, cells, piece.values), compression=None
                    )
        name = f"{FOLDER}/{stem}.vtu" if comm.size == 1 else f"{FOLDER}/{stem}.pvtu"
        self._entries.append((time, name))

        def list_it() -> None:
            if comm.size > 1:
                written = [part for part, is_there in zip(parts, filled, strict=True) if is_there]
                _write_xml(self._folder / name, _parallel_grid(written, list(piece.values)))
            self._write_index(self._entries)

        on_root(comm, list_it)

    def _kept_entries(self, last_step: int) -> list[Entry]:
        entries = read_index(self._folder) if (self._folder / INDEX).exists() else []
        entries = [entry for entry in entries if _step_of(entry[1]) <= last_step]
        self._write_index(entries)
        with writing(self._folder / FOLDER):
            (self._folder / FOLDER).mkdir(exist_ok=True)
            for path in (self._folder / FOLDER).glob("*step_*vtu"):
                if _step_of(path.name) > last_step:
                    path.unlink()
        return entries

    def _write_index(self, entries: list[Entry]) -> None:
        collection = ElementTree.Element("Collection")
        for time, name in entries:
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=name)
        _write_xml(self._folder / INDEX, collection)


def read_index(folder: Path) -> list[Entry]:
    try:
        listed = ElementTree.parse(folder / INDEX).iter("DataSet")
        return [(float(item.attrib["timestep"]), item.attrib["file"]) for item in listed]
    except (OSError, ElementTree.ParseError, KeyError, ValueError):
        raise InputError(f"{folder / INDEX} is missing or damaged: restore it") from None


def read_snapshot(path: Path) -> Piece:
    """All ranks' pieces as one."""
    try:
        paths = [path]
        if path.suffix == ".pvtu":
            paths = [
                path.parent / p.attrib["Source"] for p in ElementTree.parse(path).iter("Piece")
            ]
        parts = [meshio.vtu.read(part) for part in paths]
    except Exception:
        raise InputError(f"the snapshot {path} is missing or damaged: restore it") from None
    return Piece.joined(
        [Piece(p.points, p.cells[0].data.astype(int), p.cells[0].type, p.point_data) for p in parts]
    )


def _step_of(name: str) -> int:
    found = re.search(r"step_(\d+)", name)
    return int(found[1]) if found else -1


def _parallel_grid(parts: list[str], fields: list[str]) -> ElementTree.Element:
    add = ElementTree.SubElement
    grid = ElementTree.Element("PUnstructuredGrid", GhostLevel="0")
    add(add(grid, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3")
    point_data = add(grid, "PPointData")
    for name in fields:
        add(point_data, "PDataArray", type="Float64", Name=name)
    for part in parts:
        add(grid, "Piece", Source=part)
    return grid


def _write_xml(path: Path, content: ElementTree.Element) -> None:
    root = ElementTree.Element("VTKFile", type=content.tag, version="0.1")
    root.append(content)
    ElementTree.indent(root)
    with replacing(path) as draft:
        ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
