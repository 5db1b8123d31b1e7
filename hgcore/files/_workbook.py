"""The sheets of an xlsx workbook as rows of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from hgcore._checks import brief
from hgcore._errors import InputError, TooLargeError
from hgcore.files._cells import Aggregate, Cell, Row, Uncalculated
from hgcore.files._layouts import limited

MAX_UNPACKED_MEGABYTES = 200
_FORMULA_TAG = re.compile(rb"<(\w+:)?f[ >/]")
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')
_AGGREGATE = re.compile(
    r"\b(?:SUM|SUBTOTAL|AVERAGE|MEDIAN|STDEV|VAR|COUNT|MIN|MAX)[A-Z.]*\((?:\d+,)?\$?([A-Z]+)\$?\d+:\$?\1\$?\d+\)"
)


def read_sheets(data: bytes, sheet: str | None) -> dict[str, list[Row]]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions that it drops.
            sheets = _sheets(data, sheet)
    except TooLargeError:
        raise
    except Exception as fault:
        raise InputError(f"it is not a readable xlsx workbook ({fault!r:.80})") from None
    if not sheets:
        raise InputError(f"it has no sheet {brief(sheet)}")
    return sheets


def _sheets(data: bytes, sheet: str | None) -> dict[str, list[Row]]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > 1e6 * MAX_UNPACKED_MEGABYTES:
        raise TooLargeError(f"it unpacks to more than {MAX_UNPACKED_MEGABYTES} MB")
    parts = [name for name in archive.namelist() if name.endswith(".xml")]
    values = _pages(data, sheet, data_only=True)
    if not any(_FORMULA_TAG.search(archive.read(name)) for name in parts):
        return {page.title: limited(_rows(page)) for page in values}
    stale = any(_RECALCULATE.search(archive.read(name)) for name in parts if name.endswith("workbook.xml"))
    formulas = _pages(data, sheet, data_only=False)
    return {page.title: _with_formulas(page, source, stale) for page, source in zip(values, formulas, strict=True)}


def _pages(data: bytes, sheet: str | None, data_only: bool) -> list[Any]:
    import openpyxl

    pages = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only).worksheets
    for page in pages:
        page.reset_dimensions()
    return [page for page in pages if sheet in (None, page.title)]


def _cell(value: object) -> Cell:
    """Dates and booleans become text, so that neither is fitted as the number it is stored as."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return float(value)
    return "" if value is None else str(value)


def _rows(page: Any) -> Iterator[Row]:
    for line, row in enumerate(page.iter_rows(values_only=True), start=1):
        yield line, [_cell(value) for value in row]


def _with_formulas(page: Any, source: Any, stale: bool) -> list[Row]:
    """`stale` says that the workbook asks to be calculated when it is opened."""
    formulas: list[tuple[list[Cell], int, str]] = []

    def rows() -> Iterator[Row]:
        for line, (stored, typed) in enumerate(zip(page.iter_rows(), source.iter_rows(), strict=True), start=1):
            cells = [_cell(cell.value) for cell in stored]
            for k, cell in enumerate(typed):
                if cell.data_type != "f":
                    continue
                formula = str(getattr(cell.value, "text", cell.value))
                value = cells[k]
                if stored[k].value is None and stored[k].data_type != "str":  # "str" marks a result of "".
                    cells[k] = Uncalculated(formula)
                    continue
                if isinstance(value, float) and cell.column_letter in _AGGREGATE.findall(formula):
                    cells[k] = Aggregate(value)
                formulas.append((cells, k, formula))
            yield line, cells

    kept = limited(rows())
    # Some writers store 0 for every formula in place of calculating it.
    if stale and all(cells[k] == 0 for cells, k, _ in formulas):
        for cells, k, formula in formulas:
            cells[k] = Uncalculated(formula)
    return kept
