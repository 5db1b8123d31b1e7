"""Numbers as they stand in the cells of a table."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from hgcore._checks import Array
from hgcore.files._cells import Cell

_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdDqQ][+-]?[0-9]+)?")
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]*\.[0-9]+)([+-][0-9]{3})")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:([{group} '’])[0-9]{{3}})(?:\1[0-9]{{3}})*(?:[{mark}][0-9]*)?")
    for mark, group in (".,", ",.")
}
_BEYOND_PLAIN = {mark: re.compile(rf"[^0-9eE+\- {mark}]") for mark in ".,"}
# Larger blocks save calls, but more cells share the slow path with an odd one.
_BLOCK = 256
_LONGEST_NUMBER = 400  # characters: room for 1e308 written out
_TYPED = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None})


def as_number(cell: Cell, mark: str) -> float | None:
    """With this decimal mark; the other one may group thousands. Fortran's exponents are understood."""
    if not isinstance(cell, str):
        return cell if math.isfinite(cell) else None
    text = cell.translate(_TYPED).strip()
    if len(text) > _LONGEST_NUMBER:
        return None
    if grouped := _GROUPED[mark].fullmatch(text):
        text = text.replace(grouped[1], "")
    if mark == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    if bare := _BARE_EXPONENT.fullmatch(text):
        text = f"{bare[1]}e{bare[2]}"
    if not _PLAIN.fullmatch(text):
        return None
    value = float(re.sub("[dDqQ]", "e", text))
    return value if math.isfinite(value) else None


def is_number(cell: Cell) -> bool:
    return as_number(cell, ".") is not None or as_number(cell, ",") is not None


def as_numbers(cells: Sequence[Cell], mark: str) -> Array:
    """`as_number` of each cell, with NaN for None. In blocks, so that an odd cell slows only its neighbours."""
    values = np.empty(len(cells))
    for start in range(0, len(cells), _BLOCK):
        values[start : start + _BLOCK] = _block(cells[start : start + _BLOCK], mark)
    return np.where(np.isfinite(values), values, np.nan)


def _block(cells: Sequence[Cell], mark: str) -> list[float]:
    texts = cast("Sequence[str]", cells)
    with contextlib.suppress(TypeError, ValueError):  # Cells that are not text, or not numbers.
        if not _BEYOND_PLAIN[mark].search("".join(texts)):
            return list(map(float, texts if mark == "." else [text.replace(",", ".") for text in texts]))
    values = (as_number(cell, mark) for cell in cells)
    return [math.nan if value is None else value for value in values]


def marks_shown(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that some cell of text can only be read with."""
    shown: set[str] = set()
    for cell in cells:
        if not isinstance(cell, str):
            continue
        comma_can_tell = "," in cell and ("," not in shown or "." in cell or cell.count(",") > 1)
        point_can_tell = "." in cell and "." not in shown
        if comma_can_tell or point_can_tell:
            readable = [mark for mark in ".," if as_number(cell, mark) is not None]
            if len(readable) == 1:
                shown.update(readable)
    return shown
