"""Numbers as they stand in the cells of a table."""

import math
import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdDqQ][+-]?[0-9]+)?")
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]*\.[0-9]+)([+-][0-9]{3})")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:([{group} '’])[0-9]{{3}})(?:\1[0-9]{{3}})*(?:[{mark}][0-9]*)?")
    for mark, group in (".,", ",.")
}
_TYPED = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None})


def as_number(cell: str, mark: str) -> float | None:
    """With this decimal mark; the other one may group thousands. Fortran's exponents are understood."""
    text = cell.translate(_TYPED).strip()
    if len(text) > 400:
        return None
    if grouped := _GROUPED[mark].fullmatch(text):
        text = text.replace(grouped[1], "")
    if mark == ",":
        text = "" if "." in text else text.replace(",", ".")
    if bare := _BARE_EXPONENT.fullmatch(text):
        text = f"{bare[1]}e{bare[2]}"
    if not _PLAIN.fullmatch(text):
        return None
    value = float(re.sub("[dDqQ]", "e", text))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return as_number(cell, ".") is not None or as_number(cell, ",") is not None


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    shown = set()
    for cell in cells:
        if "," in cell or ("." in cell and "." not in shown):
            readable = [mark for mark in ".," if as_number(cell, mark) is not None]
            shown.update(readable if len(readable) == 1 else [])
    return shown
