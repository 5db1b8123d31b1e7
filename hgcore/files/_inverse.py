"""The `inverse` kind of problem file."""

from pathlib import Path
from typing import Any

import numpy as np

from hgcore._checks import Array, brief, nearest, one_of
from hgcore._errors import InputError, TooLargeError
from hgcore.files._expression import CONSTANTS, Expression
from hgcore.files._section import Section, at, checked_names
from hgcore.files._table import Table, read_table
from hgcore.models._gaussian import Gaussian, colored, is_correlated
from hgcore.problems.inverse._problem import InverseProblem
from hgcore.problems.posterior._data import Measurements

_SPREADS = ("std", "covariance", "precision")
MAX_OPERATIONS = 3_000_000


class _Data:
    """Resolves a key that is a number, a list, a column's name, or arithmetic on columns."""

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

    @property
    def notes(self) -> tuple[str, ...]:
        return self._table.notes if self._table else ()

    def place(self, k: int, from_table: bool) -> str:
        return f"row {self._table.lines[k]}" if self._table and from_table else f"entry {k}"

    def is_used_by(self, section: Section, count: int) -> bool:
        """Whether the section's `count` values are the rows of the table."""
        table = self._table
        return table is not None and len(table.lines) == count and any(map(table.has, _mentioned([section])))

    def column(self, name: str, others: list[str]) -> Any:
        if self._table is None or not self._table.has(name):
            if name in CONSTANTS:
                return CONSTANTS[name]
            if self._table is None or nearest(name, others):
                raise InputError(f"{brief(name)} is neither a parameter nor a column of [data]{nearest(name, others)}")
        if name not in self._columns:
            with at(f"data file {brief(self._name)}"):
                self._columns[name] = self._table.column(name)
        return self._columns[name]

    def numbers(self, section: Section, key: str) -> Array:
        if not isinstance(text := section[key], str):
            return np.asarray(section.numbers(key))
        with at(section.prefix + key):
            if self._table is not None and self._table.has(text):
                return np.asarray(self.column(text, []))
        expression = section.expression(key)
        with at(section.prefix + key):
            values = np.asarray(expression({name: self.column(name, []) for name in expression.names()}))
            if np.iscomplexobj(values):
                raise InputError("it must be real")
            if not np.isfinite(values).all():
                k = int(np.isfinite(values).argmin())
                raise InputError(
                    f"{brief(text)} is not finite in {self.place(k, values.ndim == 1)}: look for a division by zero, "
                    "an overflow, or a logarithm or root out of range"
                )
            return values

    def spread(self, section: Section) -> Gaussian:
        given = [key for key in _SPREADS if key in section]
        if len(given) != 1:
            raise InputError(f"{section.prefix[:-1]} needs exactly one of std, covariance and precision")
        values = self.numbers(section, given[0])
        mean = self.numbers(section, "mean") if "mean" in section else 0.0
        with at(section.prefix[:-1]):
            if values.ndim == 1 and (values <= 0).any():
                k = int((values <= 0).argmax())
                where = self.place(k, isinstance(section[given[0]], str))
                raise InputError(f"{given[0]} must be positive, but {where} has {values[k]:g}")
            spread: dict[str, Any] = {given[0]: values}
            return Gaussian(mean, **spread)


def _mentioned(sections: list[Section]) -> set[str]:
    names = set()
    for section in sections:
        for key, value in section.table.items():
            if isinstance(value, str):
                names.update([value] if len(value) < 200 else [])
                try:
                    names.update(section.expression(key).names())
                except InputError:
                    continue  # A column's name need not be an expression; a bad one is reported where it is used.
    return names


def _joined(parts: list[Gaussian]) -> Gaussian:
    from scipy.linalg import block_diag

    mean = np.concatenate([part.mean for part in parts])
    if not any(is_correlated(part) for part in parts):
        return Gaussian(mean, std=np.concatenate([part.std for part in parts]))
    return Gaussian(mean, std=block_diag(*(colored(part, np.eye(part.size)) for part in parts)))


def _size(expression: Expression) -> int:
    return 1 + sum(map(_size, expression.parts))


def inverse_problem(root: Section, folder: Path) -> InverseProblem:
    listed = root.section("parameters", None)
    names = checked_names(list(listed.table), "parameters")
    priors = [listed.section(key, ("mean", *_SPREADS)) for key in listed.table]
    entries = root["observations"] if isinstance(root["observations"], list) else [root["observations"]]
    observations = [
        Section(entry, f"observations[{k}]", ("model", "value", *_SPREADS)) for k, entry in enumerate(entries)
    ]
    if not observations:
        raise InputError("observations must have at least one entry")
    models = [observation.expression("model") for observation in observations]
    data = _Data(root, folder, _mentioned(priors + observations) - set(names))

    blocks, labels, places = [data.spread(prior) for prior in priors], list[str](), dict[str, Any]()
    for name, block in zip(names, blocks, strict=True):
        places[name] = len(labels) if not block.shape else slice(len(labels), len(labels) + block.size)
        labels += [name] if not block.shape else [f"{name}[{k}]" for k in range(block.size)]

    columns, values, noises = dict[str, Any](), [], []
    for observation, model in zip(observations, models, strict=True):
        with at(observation.prefix + "model"):
            columns |= {name: data.column(name, names) for name in set(model.names()) - places.keys()}
        value, noise = data.numbers(observation, "value"), data.spread(observation)
        sizes = [
            np.size(columns[name]) if name in columns else blocks[names.index(name)].size for name in set(model.names())
        ]
        count = max(value.size, noise.size, *sizes, 1)
        if value.ndim > 1 or not value.size or {value.size, noise.size, *sizes} - {1, count}:
            raise InputError(f"{observation.prefix[:-1]}: its model, value and spread differ in their number of rows")
        if count * _size(model) > MAX_OPERATIONS:
            raise TooLargeError(f"{observation.prefix}model: rows times operations are limited to {MAX_OPERATIONS:,}")
        values.append(np.broadcast_to(value, count))
        noises.append(noise if noise.size == count else Gaussian(std=noise.std[0], size=count))

    def forward(u: Any) -> list[Any]:
        known = columns | {name: np.array(list(u[k])) if isinstance(k, slice) else u[k] for name, k in places.items()}
        return [np.broadcast_to(model(known), len(value)) for model, value in zip(models, values, strict=True)]

    starts = np.cumsum([0, *map(len, values)])
    from_table = [data.is_used_by(entry, len(value)) for entry, value in zip(observations, values, strict=True)]

    def label(k: int) -> str:
        j = int(np.searchsorted(starts, k, side="right")) - 1
        place = data.place(k - int(starts[j]), from_table[j])
        return place if from_table == [True] else f"{place} of observations[{j}]"

    measured = Measurements(np.concatenate(values), label, data.notes)
    with at("observations"):
        return InverseProblem(forward, measured, _joined(blocks), _joined(noises), names=labels)
