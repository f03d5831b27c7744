"""Rewrites an Abaqus input file into the narrow dialect that meshio reads correctly."""

import re
from itertools import count

from tfch_fem.errors import InputError

_FLAGS = re.IGNORECASE | re.MULTILINE
_PLANE_TYPES = {"3": "S3", "4": "S4", "6": "STRI65", "8": "S8R", "9": "S9R5"}


def simplify(text: str) -> str:
    """Each block of elements gets a set of its own, named "given name#number"."""
    text = re.sub(r"^\*\*.*\n?", "", text, flags=_FLAGS)  # meshio ends a block at a comment
    several = any(
        len(re.findall(rf"^\*{keyword} *(?:,|$)", text, _FLAGS)) > 1
        for keyword in ("node", "instance")
    )
    if several or re.search(r"^\*include\b|^\*instance\b.*\n[-+.\d]", text, _FLAGS):
        raise InputError(
            "it includes other files, or assembles several or moved parts: "
            "write one flat input file, without parts and assemblies"
        )
    text = re.sub(r"^\*elset\b.*\n[a-z_\"][^*]*", "", text, flags=_FLAGS)  # sets of sets
    numbers = count()

    def element_line(found: re.Match[str]) -> str:
        given = {key.upper(): value for key, value in re.findall(r"(\w+) *= *([^,]+)", found[0])}
        kind = given["TYPE"].strip().upper()
        if plane := re.match(r"(?:CPS|CPE|DC2D|M3D|DS|S)(\d)", kind):
            kind = _PLANE_TYPES[plane[1]]
        elif solid := re.match(r"D?(C3D\d+)", kind):
            kind = solid[1]
        return f"*ELEMENT, TYPE={kind}, ELSET={given.get('ELSET', '').strip()}#{next(numbers)}"

    return re.sub(r"^\*element *,.*", element_line, text, flags=_FLAGS)
