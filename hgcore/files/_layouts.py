"""The ways to cut a file into cells, and the search for the one that has the table."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

from hgcore._errors import InputError, TooLargeError
from hgcore.files._cells import Cell, Row, as_text, is_blank, is_error, is_missing
from hgcore.files._names import Names
from hgcore.files._numbers import is_number

MAX_ROWS = 200_000
MAX_CELLS = 5_000_000
COMMENTS = ("#", "%", "//", "!")
# The rows searched for a header, and the most cells in one. More admit odder files, and slow every reading.
_HEADER_SEARCH = 500
_WIDEST_HEADER = 20_000
_WORD = re.compile(r'"([^"]*)"|([^ \t\n]+)')
_SEVERAL_SHEETS = 'several sheets have these columns; name one with sheet = "..." under [data]'


@dataclass(frozen=True)
class Layout:
    """A sheet of a workbook has no delimiter and no text."""

    read: Callable[[], Iterable[Row]]
    delimiter: str | None = None
    text: str = ""


@dataclass(frozen=True)
class Header:
    """`line` is 0 for names that were given; `found` counts the wanted names among the cells."""

    layout: Layout
    line: int
    cells: list[str]
    found: int = 0
    plain: bool = False

    @property
    def merit(self) -> tuple[int, bool, bool]:
        """Most names found; then a row that is no comment; then a delimiter other than the space."""
        return self.found, self.plain, bool(self.cells) and self.layout.delimiter != " "


def text_layouts(text: str) -> list[Layout]:
    # The comma is always tried: a table of one column shows no delimiter.
    delimiters = [","] + [delimiter for delimiter in ";\t| " if delimiter in text]
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiters = [declared[1]]
        text = "\n" + text[declared.end() :]
    return [Layout(partial(_split, text, delimiter), delimiter, text) for delimiter in delimiters]


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text)
    if delimiter == " ":
        for number, line in enumerate(lines, start=1):
            yield number, [quoted or bare for quoted, bare in _WORD.findall(line)]
        return
    if '"' in text:
        # A quotation mark in a comment must not open a field that swallows the rows after it.
        lines = (line.replace('"', "") if line.lstrip().startswith(COMMENTS) else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    last = 0
    try:
        for cells in reader:
            spans_lines = reader.line_num > last + 1
            last = reader.line_num
            if spans_lines and any(map(_swallows_rows, cells)):
                raise csv.Error("a quotation mark is not closed")
            yield last, tuple(cells)  # The garbage collector soon stops visiting a tuple of text.
    except csv.Error as fault:
        raise InputError(f"row {reader.line_num}: {fault}") from None


def _swallows_rows(cell: str) -> bool:
    return "\n" in cell and sum(map(is_number, re.split(r"[\n,;\t|]", cell))) > 1


def limited(rows: Iterable[Row]) -> list[Row]:
    """The rows that are not blank."""
    kept = []
    cells = 0
    for row in rows:
        cells += len(row[1]) + 1
        for cell in row[1]:
            if not isinstance(cell, str) or cell.strip():
                kept.append(row)
                break
        if len(kept) > MAX_ROWS + _HEADER_SEARCH or cells > MAX_CELLS:
            raise TooLargeError(f"a table is limited to {MAX_ROWS:,} rows and {MAX_CELLS:,} cells")
    return kept


def is_comment(cells: Sequence[Cell], delimiter: str | None) -> bool:
    """A spreadsheet's #N/A or #### in the first column is a bad cell, not a comment."""
    if not isinstance(cells[0], str):
        return False
    first = cells[0].strip()
    if not first.startswith(COMMENTS):
        return False
    others = [cell for cell in cells[1:] if not is_blank(cell)]
    values = [is_number(cell) or is_missing(cell) for cell in others]
    if is_error(first):
        return delimiter == " " and not any(values) and bool(others)
    if delimiter == " " and not all(values):
        return True
    all_overflowed = len(first) > 2 and bool(others) and {first, *others} == {"#" * len(first)}
    if delimiter != " " and all_overflowed:
        return False
    looks_like_error = re.fullmatch(r"#+|#[A-Z][A-Z/0_]*[!?]?", first) and (delimiter, first) != (" ", "#")
    return not (looks_like_error and any(is_number(cell) or is_error(cell) for cell in others))


def header_cells(row: Sequence[Cell], delimiter: str | None) -> list[str]:
    """A header may stand in a comment, as NumPy writes it. Between spaces, a unit stays with its name."""
    cells = [as_text(cell) for cell in row]
    if is_comment(row, delimiter):
        cells[0] = cells[0].strip().lstrip("#%/!").strip()
        if delimiter == " " and not cells[0]:
            del cells[0]
    if delimiter != " ":
        return cells
    names: list[str] = []
    for cell in cells:
        last = names[-1] if names else ""
        unclosed = last.count("(") + last.count("[") > last.count(")") + last.count("]")
        opens_unit = cell.startswith(("(", "[", "/")) and not last.endswith((")", "]"))
        if last and (unclosed or opens_unit or last.endswith(" /")):
            names[-1] += " " + cell
        else:
            names.append(cell)
    return names


def _first_rows(layout: Layout) -> Iterator[Row]:
    for line, row in islice(layout.read(), _HEADER_SEARCH):
        if not all(map(is_blank, row)) and len(row) <= _WIDEST_HEADER:
            yield line, row


def _best_row(layout: Layout, wanted: Collection[str]) -> Header:
    """The row above the data that names most of the wanted columns."""
    best = Header(layout, 0, [])
    used: list[int] = []
    data_seen = False
    for line, row in _first_rows(layout):
        plain = not is_comment(row, layout.delimiter)
        if plain and all(is_number(cell) or is_blank(cell) for cell in row):
            if best.found:
                break
            if not any(name[:1].isdigit() and name in map(as_text, row) for name in wanted):
                continue
        cells = header_cells(row, layout.delimiter)
        names = Names(cells)
        matches = [found for name in wanted if (found := names.matches(name))]
        header = Header(layout, line, cells, len(matches), plain)
        is_data = plain and bool(used) and all(k < len(row) and is_number(row[k]) for k in used)
        data_seen |= is_data
        # Neither a label nor a repeat of the header may hide the rows above it.
        if header.merit == best.merit and (is_data or (data_seen and cells == best.cells)):
            continue
        could_be_header = not best.found and not any(map(is_number, cells)) and len(cells) >= len(best.cells)
        if header.merit >= best.merit and (header.found or could_be_header):
            best = header
            used = [k for found in matches for k in found]
            data_seen = False
    return best


def _names_columns(header: Header) -> bool:
    if not header.cells:
        return False
    # Cut by the wrong delimiter, a row of numbers is one cell of text.
    return header.found > 0 or not all(map(is_number, re.split(r"[,;\t| ]+", header.cells[0])))


def find_header(layouts: list[Layout], wanted: Collection[str]) -> Header:
    """The columns in use tell the header from any title above it, and settle the delimiter."""
    headers = []
    failure = None
    for layout in layouts:
        try:
            headers.append(_best_row(layout, wanted))
        except InputError as fault:
            failure = fault
    best = max(headers, key=lambda header: (header.merit, len(header.cells)), default=None)
    if best is None or not _names_columns(best):
        raise failure or InputError(
            'it has no header row that names its columns; add one, or set columns = ["...", "..."] under [data]'
        )
    is_tied = sum(header.found == best.found for header in headers) > 1
    if best.layout.delimiter is None and best.found and is_tied:
        raise InputError(_SEVERAL_SHEETS)
    return best


def given_header(layouts: list[Layout], columns: list[str]) -> Header:
    """The layout in which most rows have as many cells as there are names, and most cells are numbers."""
    scores = []
    for layout in layouts:
        try:
            rows = [row for _, row in _first_rows(layout) if not is_comment(row, layout.delimiter)]
        except InputError:
            rows = []
        numbers = [sum(map(is_number, row)) for row in rows]
        fits = [len(row) >= len(columns) and all(map(is_blank, row[len(columns) :])) for row in rows]
        fitting = sum(count for count, fit in zip(numbers, fits, strict=True) if fit)
        # On a tie, commas are more likely to be decimal marks than another delimiter is to be text.
        scores.append((fitting, sum(numbers), layout.delimiter not in (",", " ")))
    best = layouts[scores.index(max(scores))]
    if best.delimiter is None and sum(score[0] > 0 for score in scores) > 1:
        raise InputError(_SEVERAL_SHEETS)
    return Header(best, 0, columns)
