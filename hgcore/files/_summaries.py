"""Rows of totals, averages and the like, which are not measurements.

A row is left out only when it says what it is, by a label or a formula. A row that merely looks like one is refused.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from functools import cache

import numpy as np

from hgcore._checks import Array, brief
from hgcore._errors import InputError
from hgcore.files._cells import Aggregate, Cell, as_text, is_blank, left_out, named_rows
from hgcore.files._numbers import as_numbers

_SUMS = """total totals sum sums subtotal subtotals grandtotal σ ∑ summe gesamt gesamtsumme insgesamt zwischensumme
    gesamtergebnis somme totaux totale totali totales totais somma suma soma totaal summa totalt yhteensä razem celkem
    összesen toplam jumlah итого итог всего сумма σύνολο 合计 总计 總計 合計 小计 小計 总和 합계 총계"""
_MEANS = """mean means average averages avg median mittelwert durchschnitt moyenne médiane promedio média mediana
    gemiddelde medelvärde gennemsnit gjennomsnitt keskiarvo średnia průměr átlag ortalama среднее
    平均 平均值 平均値 평균"""
_SPREADS = """stdev stddev stderr standarddeviation standarderror variance standardabweichung stabw varianz écarttype
    desviaciónestándar desviopadrão deviazionestandard 标准差 標準偏差"""
# These are also names of people, places and samples, so alone they prove nothing.
_DOUBTFUL = "sd std se sem var count n anzahl min max minimum maximum all overall tot som ave av media mittel mw ø"
_ANY = ("sum", "mean", "median", "spread", "count", "extreme")
_STATISTICS = {
    **dict.fromkeys(_DOUBTFUL.split(), _ANY),
    **dict.fromkeys(_SUMS.split(), ("sum", "mean", "count")),
    **dict.fromkeys(_MEANS.split(), ("mean", "median")),
    **dict.fromkeys(_SPREADS.split(), ("spread",)),
}
_CLEAR = {*_SUMS.split(), *_MEANS.split(), *_SPREADS.split()}
_SUBTOTAL = re.compile("sub.?total|sous.total|zwischensumme|小[计計]", re.IGNORECASE)
_LETTERS = re.compile(r"[^\W\d_]+|∑")
_NUMERALS = str.maketrans("", "", "0123456789eE+-., ")
_LONGEST_LABEL = 60
# How many rows without labels, at either end, may be summaries together.
_DEEPEST = 5
# A coincidence rarer than the first is refused, and than the second noted. Higher values stop more honest tables.
_REFUSED, _NOTED = 1e-3, 0.03
# The chance that a measurement has more decimals than all others, or is alone in having no label.
_ODD = 0.01
# The values of a column that show its digits, and the columns that are compared. More are slower.
_SAMPLE = 100


def _meaning(label: str) -> tuple[tuple[str, ...], bool]:
    """The statistics that a label could stand for, and whether it can hardly mean anything else."""
    if len(label) > _LONGEST_LABEL:
        return (), False
    bare = re.sub(r"(?<=\S)\s*\(.*\)", "", label.lower().replace("ς", "σ"))
    words = _LETTERS.findall(bare)
    whole = "".join(words)
    if whole in _STATISTICS and not re.search(r"\d", bare):
        return _STATISTICS[whole], whole in _CLEAR
    return tuple(name for word in words if word in _CLEAR for name in _STATISTICS[word]), False


def _last_digit(value: float) -> float:
    exponent = int(Decimal(f"{value:.12g}").as_tuple().exponent)
    return max(float(10.0 ** min(0, exponent)), math.ulp(0))


class _Column:
    """Compares a row with statistics of the rows `body[start:stop]`."""

    def __init__(self, values: Array, body: Array) -> None:
        self.values, self._body = values, body
        self._known: dict[tuple[int, int], dict[str, list[float]]] = {}

    def _statistics(self, start: int, stop: int) -> dict[str, list[float]]:
        if (start, stop) not in self._known:
            x = self.values[self._body[start:stop]]
            x = x[np.isfinite(x)]
            found = self._known[start, stop] = {}
            if len(x):
                found |= {"sum": [x.sum()], "mean": [x.mean()], "median": [np.median(x)]}
                found["digit"] = [min(map(_last_digit, x[:_SAMPLE]))]
                found |= {"count": [len(x)], "extreme": [x.min(), x.max()]}
            if len(x) > 1:
                found["spread"] = [x.std(), x.std(ddof=1), x.var(), x.var(ddof=1), x.std(ddof=1) / len(x) ** 0.5]
        return self._known[start, stop]

    def agrees(self, row: int, start: int, stop: int, names: Collection[str]) -> bool:
        """To the digits that are written."""
        value = self.values[row]
        if not math.isfinite(value):
            return False
        found = self._statistics(start, stop)
        # Half of the last digit, and a little for the rounding of the statistic itself.
        slack = 0.5001 * min([*found.get("digit", []), _last_digit(value)]) + 1e-10 * abs(value)
        return any(abs(value - x) <= slack for name in names for x in found.get(name, ()))

    def coincidence(self, row: int, start: int, stop: int, name: str) -> tuple[float, bool]:
        """The chance that a measurement would hit this sum or mean, and whether it lies far from the others."""
        value = self.values[row]
        x = self.values[self._body[start:stop]]
        x = x[np.isfinite(x)]
        if row <= self._body[start]:
            x = x[::-1]  # The row's neighbours come last.
        if len(x) < 2:
            return 1.0, False
        digit = min(map(_last_digit, x[-_SAMPLE:]))
        grain = min(digit, _last_digit(value))
        steps = np.append(x[-_SAMPLE:], value) / grain
        if np.abs(steps).max() < 2**52:
            grain *= max(1, int(np.gcd.reduce(np.rint(steps).astype(np.int64))))
        if name == "mean":
            chance = grain / max(grain, 2.5 * x.std())  # A normal density peaks at 1 / (2.5 std).
            # One more decimal is common where trailing zeros are dropped from a few values.
            finer = _last_digit(value) < digit and len(x) > 2
            return chance * (_ODD if finer else 1), False
        extrapolated = 2 * x[-1] - x[-2]
        gap = min(abs(value - extrapolated), np.abs(x - value).min())
        is_far = len(x) > 2 and gap > max(np.ptp(x) / 2, 2 * grain)
        return grain / max(grain, gap), bool(is_far)


class _Search:
    def __init__(
        self, lines: Sequence[int], cells: Sequence[Sequence[Cell]], used: Collection[int], mark: str | None
    ) -> None:
        self.lines, self.cells, self.used = lines, cells, sorted(used)
        self.numbers: Callable[[int], Array] = cache(lambda k: as_numbers(cells[k], mark or "."))

    def labels(self) -> dict[str, list[int]]:
        """The rows of each label that could name a summary."""
        rows = defaultdict(list)
        for column in self.cells:
            texts = [cell for cell in column if isinstance(cell, str)]
            if "".join(texts).translate(_NUMERALS):
                meant = {text for text in set(texts) if _meaning(text)[0]}
                for row, cell in enumerate(column):
                    if cell in meant:
                        rows[as_text(cell).strip()].append(row)
        return rows

    def formulas(self) -> set[int]:
        """A formula that fills much of a column is a recurrence or a smoothing."""
        rows: set[int] = set()
        for k in self.used:
            found = [row for row, cell in enumerate(self.cells[k]) if isinstance(cell, Aggregate)]
            if len(found) <= len(self.lines) / 2:
                rows.update(found)
        return rows

    def labelled(self, formulas: set[int]) -> tuple[set[int], list[str]]:
        """The rows to leave out, and notes on labelled rows that stay."""
        labels = self.labels()
        marked = formulas.union(*labels.values())
        if not labels or len(marked) == len(self.lines):
            return set(), []
        # A doubtful word counts only in a run of such rows at the top or the bottom.
        plain = [row for row in range(len(self.lines)) if row not in marked]
        for label, rows in list(labels.items()):
            if _meaning(label)[0] == _ANY and any(plain[0] < row < plain[-1] for row in rows):
                del labels[label]
        body = np.setdiff1d(np.arange(len(self.lines)), list(formulas.union(*labels.values())))
        columns = [_Column(self.numbers(k), body) for k in self.used]
        breaks = np.concatenate([[0], np.flatnonzero(np.diff(body) > 1) + 1, [len(body)]])

        def agrees(row: int, names: Collection[str]) -> bool:
            place = int(np.searchsorted(body, row))
            group = max(1, int(np.searchsorted(breaks, place)))
            spans = [(int(breaks[group - 1]), int(breaks[group]))]
            if place in (0, len(body)) or "sum" in names:  # Sorting may move a total to the middle.
                spans.append((0, len(body)))
            filled = [column for column in columns if math.isfinite(column.values[row])]
            return any(all(column.agrees(row, *span, names) for column in filled) for span in spans)

        agreeing = {label for label, rows in labels.items() if all(agrees(row, _meaning(label)[0]) for row in rows)}
        sure = {label for label in agreeing if _meaning(label)[0] != _ANY}
        at_an_end = {row for rows in labels.values() for row in rows if not body[0] < row < body[-1]}
        in_a_footer = bool(at_an_end & formulas.union(*(labels[label] for label in sure)))
        gone = set()
        notes = []
        for label, rows in labels.items():
            names, clear = _meaning(label)
            # Between other rows, "average" may be a grade and "Total" a firm.
            suspect = (clear and len(rows) == 1 and rows[0] in at_an_end) or _SUBTOTAL.search(label)
            if label in sure or formulas.issuperset(rows) or (label in agreeing and in_a_footer):
                gone.update(rows)
            elif label in agreeing or suspect or (in_a_footer and at_an_end.issuperset(rows)):
                raise InputError(
                    f"row {self.lines[rows[0]]} is labelled {brief(label)}, so it may be a summary of other rows; "
                    "remove the row, or change its label if it is a measurement"
                )
            elif clear or (names != _ANY and at_an_end.issuperset(rows)):
                kept = named_rows([self.lines[row] for row in rows])
                notes.append(f"Used as data, though labelled {brief(label)}: {kept}.")
        return gone, notes

    def unlabelled(self, body: Array) -> list[str]:
        """Refuses a row at either end that is the sum or mean of the rest beyond coincidence, or notes it."""
        column: Callable[[int], _Column] = cache(lambda k: _Column(self.numbers(k), body))
        notes = {}
        for depth in range(1, min(_DEEPEST, len(body) - 2) + 1):
            bottom = body[-depth:], (0, len(body) - depth)
            top = body[:depth], (depth, len(body))
            for ends, span in bottom, top:
                if depth > 1 and not all(column(k).agrees(row, *span, _ANY) for row in ends for k in self.used):
                    continue
                for row in ends:
                    for name in "sum", "mean":
                        chance = self._chance(column, row, span, name)
                        finding = f"{self.lines[row]} holds the {name} of the other rows"
                        if chance < _REFUSED:
                            raise InputError(
                                f"row {finding}, so it may be a summary; remove the row, or move it to the middle "
                                "of the table if it is a measurement"
                            )
                        if chance < _NOTED:
                            notes[row] = (
                                f"Used as data, though row {finding} in a column; remove it if it is a summary."
                            )
        return list(notes.values())

    def _chance(self, column: Callable[[int], _Column], row: int, span: tuple[int, int], name: str) -> float:
        """That a measurement would agree so well with the sum or mean."""
        agreeing = [k for k in self.used if column(k).agrees(row, *span, [name])]
        others = [k for k in self.used if k not in agreeing and math.isfinite(column(k).values[row])]
        # Beside a total there may be a mean or a count. The centre of a design is a mean in all but its response.
        whole = name == "sum" and all(column(k).agrees(row, *span, ["mean"]) for k in others)
        if not agreeing or (others and name == "mean"):
            return 1.0
        unused = [k for k in range(min(len(self.cells), _SAMPLE)) if k not in self.used]
        if not others:
            agreeing += [k for k in unused if column(k).agrees(row, *span, [name])]
        found = [column(k).coincidence(row, *span, name) for k in agreeing]
        if whole and any(far for _, far in found):
            return 0.0
        chance = math.prod(chance for chance, _ in found)
        if any(is_blank(self.cells[k][row]) and sum(map(is_blank, self.cells[k])) == 1 for k in unused):
            chance *= _ODD
        return chance


def find_summaries(
    lines: Sequence[int], columns: Sequence[Sequence[Cell]], used: Collection[int], mark: str | None
) -> tuple[set[int], list[str]]:
    """The places of the rows to leave out, and notes on them and on doubtful rows that stay."""
    search = _Search(lines, columns, used, mark)
    with np.errstate(all="ignore"):
        formulas = search.formulas()
        gone, notes = search.labelled(formulas)
        gone |= formulas
        notes += search.unlabelled(np.delete(np.arange(len(lines)), list(gone)))
    return gone, left_out([lines[row] for row in sorted(gone)], "as a total or another summary of other rows") + notes
