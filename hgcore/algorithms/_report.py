"""What `run` and `estimate` return."""

import html
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

from hgcore._display import Table, Tabular, printable


class Report(Tabular):
    """Several tables and paragraphs, and the same figures as data."""

    def __init__(self, data: dict[str, Any], parts: Sequence[str | Table | Tabular]) -> None:
        self._data, self._parts = data, parts

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        return deepcopy(self._data)

    def __str__(self) -> str:
        return "\n\n".join(printable(str(part)) for part in self._parts)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return "".join(
            part.html() if isinstance(part, Table) else f"<pre>{html.escape(str(part))}</pre>" for part in self._parts
        )
