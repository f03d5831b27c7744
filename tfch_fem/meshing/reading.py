"""Any mesh file to `MeshData`, or one sentence on what is wrong with it."""

import io
import re
from contextlib import redirect_stderr
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tfch_fem.errors import InputError, blame
from tfch_fem.meshing import abaqus
from tfch_fem.meshing.cleaning import clean
from tfch_fem.meshing.data import MeshData, RawMesh
from tfch_fem.meshing.gmsh_files import read_gmsh
from tfch_fem.meshing.meshio_files import READERS, read_with_meshio
from tfch_fem.text import decode, read_bytes

_ENDS_EARLY = "the file ends early: copy or export it again"


def read_mesh(path: Path, scale: float = 1.0, surface: bool = False) -> MeshData:
    content = read_bytes(path)
    with blame(path):
        raw = _parse(path, content, surface)
        raw.points *= scale
        for edges in raw.curved_edges:
            edges.offsets *= scale
        mesh = clean(raw)
    mesh.notices = [f"{path}: {notice}" for notice in mesh.notices]
    return mesh


def _parse(path: Path, content: bytes, surface: bool) -> RawMesh:
    suffix = path.suffix.lower()
    if not content.strip():
        raise InputError("the file is empty: copy or export it again")
    if decode(content[:64]).lstrip().startswith("$MeshFormat") or content.startswith(b"$MeshF"):
        suffix = ".msh"
    if suffix not in READERS:
        raise InputError(f"this is not a mesh file: export one of {', '.join(READERS)}")
    try:
        with (
            TemporaryDirectory() as folder,
            redirect_stderr(io.StringIO()),
            np.errstate(all="ignore"),
        ):
            copy = Path(folder, "mesh" + suffix)
            if suffix == ".msh":
                return _parse_gmsh(copy, content, surface)
            if suffix in (".xdmf", ".xmf", ".vtu"):  # XML names its own encoding
                return read_with_meshio(path, suffix)
            copy.write_bytes(_tidy(content, suffix))
            return read_with_meshio(copy, suffix)
    except InputError:
        raise
    except Exception as error:  # the libraries raise whatever their parsing trips over
        reason = str(error).replace(str(copy), path.name) or type(error).__name__
        raise InputError(
            f"it is damaged, or not a {suffix} mesh ({reason}): export it again"
        ) from None


def _parse_gmsh(copy: Path, content: bytes, surface: bool) -> RawMesh:
    if not re.match(rb"\$MeshFormat\s+\S+ 1 ", content):
        content = _plain_lines(decode(content)).encode()
    header = re.match(rb"\$MeshFormat\r?\n([24])(\.\d)? ([01]) ", content)
    if not header:
        raise InputError("it does not start as a Gmsh mesh does: export it in format 4.1 or 2.2")
    last_line = content.rstrip().rpartition(b"\n")[2]
    if not (last_line.startswith(b"$End") and b"\n$" + last_line[4:] in content):
        raise InputError(_ENDS_EARLY)
    if b"$EndElements" not in content:
        raise InputError("the file ends early, or holds no cells: generate the mesh and save it")
    copy.write_bytes(content)
    if header[1] == b"4":
        return read_gmsh(copy, surface)
    # Gmsh's own reader drops format 2's periodic pairs, and keeps marks only for whole entities.
    mesh = read_with_meshio(copy, ".msh")
    if len(mesh.periodic_pairs) and header[3] == b"0":
        # meshio takes a node's number for its position, which only a binary file guarantees.
        nodes = content.partition(b"$Nodes")[2].partition(b"$EndNodes")[0].split()
        position = {int(number) - 1: index for index, number in enumerate(nodes[1::4])}
        pairs = [pair for pair in mesh.periodic_pairs.tolist() if set(pair) <= position.keys()]
        mesh.periodic_pairs = np.vectorize(position.get)(pairs)
    return mesh


def _tidy(content: bytes, suffix: str) -> bytes:
    if suffix == ".stl" and len(content) == 84 + 50 * int.from_bytes(content[80:84], "little"):
        return content
    text = decode(content)
    if suffix == ".vtk":
        is_text = re.search(r"(?im)^ *ascii *$", text[:1000])
        return text.lstrip().encode() if is_text else content
    if suffix == ".stl":
        text = text.lower()
    last_word = {".stl": "endsolid", ".mesh": "End"}.get(suffix)
    if last_word and last_word not in text[-1000:]:
        raise InputError(_ENDS_EARLY)
    text = _plain_lines(text)
    return (abaqus.simplify(text) if suffix == ".inp" else text).encode()


def _plain_lines(text: str) -> str:
    return "".join(f"{line}\n" for line in map(str.strip, text.split("\n")) if line)
