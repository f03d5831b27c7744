"""Reading a run's folder."""

import tomllib
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from tfch_fem.errors import InputError, blame, require_readable_format
from tfch_fem.fractional.weights import Array
from tfch_fem.output.diagnostics import read_diagnostics
from tfch_fem.output.series import read_index, read_snapshot
from tfch_fem.stepping.records import Piece
from tfch_fem.text import decode, read_bytes

FOLDER_FORMAT = 1
CASE, DIAGNOSTICS = "case.toml", "diagnostics.csv"
CHECKPOINT, SUMMARY = "checkpoint.h5", "summary.png"


@dataclass(frozen=True)
class Run:
    folder: Path
    case: dict[str, Any] = field(repr=False)
    """The tables of case.toml."""
    diagnostics: dict[str, Array] = field(repr=False)
    """An array for each column of diagnostics.csv."""
    times: list[float]
    """Of the snapshots."""
    _files: list[str] = field(repr=False)

    def snapshot(self, index: int = -1) -> Piece:
        """The fields at `times[index]`: `points`, `cells`, `cell_type`, and `values["phi"]`."""
        return read_snapshot(self.folder / self._files[index])


def load_run(folder: str | PathLike[str]) -> Run:
    """Open a run that was made by either method, on any number of ranks, finished or not."""
    folder = Path(folder)
    if not (folder / DIAGNOSTICS).is_file():
        raise InputError(f"{folder} is not a run's folder: it has no {DIAGNOSTICS}. Check the path")
    text = decode(read_bytes(folder / CASE))
    with blame(folder / CASE):
        try:
            case = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"it is damaged ({error}): restore it") from None
        require_readable_format(case.get("versions", {}).get("format", 1), FOLDER_FORMAT)
    entries = read_index(folder)
    if not entries:
        raise InputError(f"{folder} has no snapshot yet: wait, or run it again")
    times, files = map(list, zip(*entries, strict=True))
    return Run(folder, case, read_diagnostics(folder / DIAGNOSTICS), times, files)
