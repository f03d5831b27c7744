"""Grids of values in .npy, CSV and image files, as arrays indexed [x, y, z]."""

import csv
import io
import re
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from tfch_fem.arrays import Array
from tfch_fem.errors import InputError, blame
from tfch_fem.parallel import SERIAL, notify
from tfch_fem.text import decode, read_bytes

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_MAX_BYTES = 8e9
_COMMENT = re.compile(r'\s*#(?![^\s,;]+[,;\t] *[-+.\d"#]|\S+[!?]$|N/A$)|"?sep=')  # but not #DIV/0!


def read_raster(path: Path) -> Array:
    """An image comes as 0 for black and 1 for white."""
    content, suffix = read_bytes(path, _MAX_BYTES), path.suffix.lower()
    with blame(path):
        if suffix == ".npy":
            values = _array(content)
        elif suffix in _TABLE_SUFFIXES:
            values = _upright(_table(decode(content), path))
        elif suffix in IMAGE_SUFFIXES:
            values = _image(content, path)
        else:
            known = ", ".join((".npy", *_TABLE_SUFFIXES, *IMAGE_SUFFIXES))
            raise InputError(f"give a run's folder, or a file that ends in one of {known}")
        if not (values.size and np.isfinite(values).all()):
            raise InputError("it is empty, or has values that are not finite: fill them in")
    return values


def _upright(rows: Array) -> Array:
    """From rows as on a screen, the top one first. A single column is read downwards."""
    return rows.T if rows.shape[1] == 1 else np.swapaxes(rows[::-1], 0, 1)


def _array(content: bytes) -> Array:
    try:
        values = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception:
        raise InputError("it is not a whole array of numbers: write it with numpy.save") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"it holds {values.dtype} values: save real numbers")
    return values.astype(float)


def _table(text: str, path: Path) -> Array:
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not _COMMENT.match(line)
    ]
    for end in (0, -1):  # a spreadsheet's empty rows; one in between is missing data
        while lines and not lines[end][1].strip(' \t,;"'):
            del lines[end]
    body = "\n".join(line for _, line in lines)
    delimiter = _delimiter(body)
    try:
        rows = [
            [cell.strip() for cell in row]
            for row in (
                csv.reader(body.split("\n"), delimiter=delimiter, skipinitialspace=True)
                if delimiter
                else (line.split() for _, line in lines)
            )
        ]
    except csv.Error:
        rows = []
    if not lines or len(rows) != len(lines):
        raise InputError("it is empty, or not a table of numbers: save it as CSV")
    while all(len(row) > 1 and not row[-1] for row in rows):
        notify(SERIAL, f"{path}: its last column is empty, and is left out")
        rows = [row[:-1] for row in rows]
    if _is_header(rows[0]) and len(rows) > 1:
        header, *rows = rows
        if len(header) > 1 and "x" in map(str.lower, header):
            raise InputError("it lists points with their coordinates: save a grid of values alone")
        labelled = not header[0] or len(header) < len(rows[0])
        notify(SERIAL, f"{path}: its first row{' and column' * labelled} are taken for labels")
        rows, lines = [row[labelled:] for row in rows], lines[1:]
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            raise InputError(
                f"line {number} has {len(row)} values and the first has {len(rows[0])}: "
                "make them equal, and write decimal points, not commas"
            )
    return np.array(
        [[_number(cell, n) for cell in row] for (n, _), row in zip(lines, rows, strict=True)]
    )


def _delimiter(body: str) -> str | None:
    """None for spaces. Where commas do not separate, they are decimal commas."""
    if ";" in body or "|" in body:
        return ";" if ";" in body else "|"
    if "," in body and not re.search(r"\d[ \t]+[-+−]?\d", body):
        if re.search(r"(?m)(^|,)-?0\d|(^|,)-0,", body) and "." not in body and '"' not in body:
            raise InputError("it seems to have decimal commas: write points, or separate with ;")
        return ","
    return "\t" if "\t" in body and not re.search(r"\d +[-+]?\d", body) else None


def _is_header(row: list[str]) -> bool:
    counting = len(row) > 2 and row == [str(index) for index in range(len(row))]  # from pandas
    words = all(re.match(r"(?!nan$|inf$)[^\W\d]", cell, flags=re.IGNORECASE) for cell in row)
    index_corner = not row[0] and all(re.fullmatch(r"\d+|[^\W\d].*", cell) for cell in row[1:])
    return counting or words or index_corner


def _number(cell: str, line: int) -> float:
    try:
        return float(cell.replace("−", "-").replace(",", "."))
    except ValueError:
        raise InputError(f"line {line} has {cell[:30]!r}, which is not a number: mend it") from None


def _image(content: bytes, path: Path) -> Array:
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(io.BytesIO(content)) as image:
            pages = [
                _grey(ImageOps.exif_transpose(page), path) for page in ImageSequence.Iterator(image)
            ]
            stack = np.stack([_upright(page) for page in pages], axis=-1)
    except InputError:
        raise
    except Exception:
        raise InputError(
            "it is damaged, too large, or has pages of several sizes: save it again as PNG or TIFF"
        ) from None
    return stack


def _grey(image: Image.Image, path: Path) -> Array:
    if image.mode.startswith(("I", "F")):
        values = np.asarray(image, dtype=float) / (1 if image.mode == "F" else 65535)
        if 0 <= values.min() <= values.max() <= 1:
            return values
        raise InputError("its pixels are outside black to white: save it with 8 or 16 bits")
    colours = np.asarray(image.convert("RGBA"), dtype=float) / 255
    rgb, opacity = colours[..., :3], colours[..., 3]
    if np.ptp(rgb, axis=-1).max() > 0.1 or opacity.min() < 1:
        notify(SERIAL, f"{path} is in colour or transparent: its brightness on white is used")
    return opacity * (rgb @ [0.299, 0.587, 0.114]) + (1 - opacity)
