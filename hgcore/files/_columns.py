"""The `[data]` of an inverse problem: the columns of its table, read as they are asked for."""

from pathlib import Path
from typing import Any

from hgcore._checks import Array, brief, nearest, one_of
from hgcore._errors import InputError
from hgcore.files._expression import CONSTANTS
from hgcore.files._section import Section, at
from hgcore.files._table import Table, read_table


class Columns:
    """`lines` are the numbers of the table's rows in its file; there are none without a table."""

    def __init__(self, root: Section, folder: Path, wanted: set[str]) -> None:
        self._table: Table | None = None
        self._columns: dict[str, Array] = {}
        if "data" in root:
            data = root.section("data", ("file", "decimal", "encoding", "sheet", "columns", "missing"))
            self._name = (data["file"] and data.text("file")) or ""
            mark = one_of(data["decimal"], "data.decimal", ".,") if "decimal" in data else None
            options = mark, data.text("encoding"), data.text("sheet")
            columns = data.texts("columns") if "columns" in data else None
            skip = "missing" in data and one_of(data["missing"], "data.missing", ["skip"]) == "skip"
            path = folder / self._name.replace("\\", "/")
            with at(f"data file {brief(self._name)}"):
                self._table = read_table(path, wanted, *options, columns=columns, skip_missing=skip)
        self.lines = self._table.lines if self._table else []
        self.notes = self._table.notes if self._table else ()

    def has(self, name: str) -> bool:
        return self._table is not None and self._table.has(name)

    def place(self, k: int, size: int) -> str:
        """Of entry k among `size` values that were computed from columns."""
        return f"row {self.lines[k]}" if size == len(self.lines) else f"entry {k}"

    def column(self, name: str, others: list[str]) -> Any:
        """Or the constant of that name. `others` are the names that a misspelling may have meant."""
        if self._table is None or not self._table.has(name):
            if name in CONSTANTS:
                return CONSTANTS[name]
            if self._table is None or nearest(name, others):
                raise InputError(f"{brief(name)} is neither a parameter nor a column of [data]{nearest(name, others)}")
        if name not in self._columns:
            with at(f"data file {brief(self._name)}"):
                self._columns[name] = self._table.column(name)
        return self._columns[name]
