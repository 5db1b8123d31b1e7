"""Measured values, with the names by which messages refer to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hgcore._checks import Array, finite_array
from hgcore._errors import InputError

_NAMED_ROWS = 5


@dataclass(frozen=True, eq=False)
class Measurements:
    """`label(k)` names value k as its user would find it, such as "row 6". `notes` go into every result.

    Attributes:
        kept: Which of the model's outputs the values belong to, when some were left out.
        given: How many values there were before that.
    """

    values: Array
    label: Callable[[int], str]
    notes: tuple[str, ...] = ()
    kept: Array | None = None
    given: int | None = None

    @property
    def rows(self) -> int:
        """How many values the model must return."""
        return self.given or len(self.values)


def listed(label: Callable[[int], str], rows: Sequence[int] | Array) -> str:
    """The first few rows by name, and how many more there are."""
    text = ", ".join(label(int(row)) for row in rows[:_NAMED_ROWS])
    if len(rows) > _NAMED_ROWS:
        text += f" and {len(rows) - _NAMED_ROWS:,} more"
    return text


def pandas_index(values: Any) -> list[Any] | None:
    return list(values.index) if hasattr(values, "iloc") else None


def measurements(data: Any) -> Measurements:
    """From a number, a list, an array, a pandas column or a frame of one column. Masked values are left out."""
    if isinstance(data, Measurements):
        return data
    masked = np.ma.getmaskarray(data).ravel() if np.ma.isMaskedArray(data) else np.zeros(0, bool)
    values = np.atleast_1d(finite_array(data.filled(0) if len(masked) else data, "data"))
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or not values.size:
        raise InputError(f"data must be a list, or one column, of at least one number, not of shape {values.shape}")
    index = pandas_index(data)

    def label(row: int) -> str:
        return f"data[{row}]" if index is None else f"row {index[row]}"

    if not masked.any():
        return Measurements(values, label)
    if masked.all():
        raise InputError("every value of the data is masked")
    kept, note = np.flatnonzero(~masked), f"left out as masked: {listed(label, np.flatnonzero(masked))}"
    return Measurements(values[kept], lambda row: label(int(kept[row])), (note,), kept, len(values))
