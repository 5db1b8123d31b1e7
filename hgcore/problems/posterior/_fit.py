"""The data beside the model, averaged over the posterior: for the notes on misfit, and for the plot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from hgcore._checks import Array
from hgcore.problems.posterior._law import Law
from hgcore.problems.posterior._misfit import FALSE_ALARMS, misfit_notes
from hgcore.problems.posterior._residuals import scores
from hgcore.problems.posterior._statement import Observed, Statement

# What the average may cost, and the seconds for a datum at a point: if normal, and if it needs a distribution function.
_SECONDS, _DATUM_SECONDS, _TAIL_SECONDS = 0.02, 3e-8, 4e-7
_LEAST_POINTS, _MOST_POINTS = 16, 8192
_BATCH_ENTRIES = 1 << 19
# Leverages come from few points, so they are taken a little low, which raises no false alarm.
_TRUST, _LARGEST_LEVERAGE, _LEAST_FREEDOM = 0.97, 0.9, 4


@dataclass(frozen=True, eq=False)
class Panel:
    """One set of data beside the model.

    Attributes:
        abscissa: The name of `places`; "row" if they only count the data.
        errors: Each datum's standard deviation under the model, or for a Student t its scale.
        residuals: In standard deviations, averaged over the posterior.
        curve: Four rows: places, the model's mean there, and that less and plus two standard deviations.
    """

    name: str
    abscissa: str
    places: Array
    values: Array
    errors: Array
    residuals: Array
    curve: Array


@dataclass(frozen=True, eq=False)
class Fit:
    panels: list[Panel]
    notes: list[str]


class _Averages:
    """Running sums over weighted points, for one set of data."""

    def __init__(self, observed: Observed) -> None:
        self.observed, self.total = observed, 0.0
        self.sums: dict[str, Array] = {}
        self.origins: dict[str, Array] = {}

    def add(self, inputs: Array, weights: Array) -> None:
        observed = self.observed
        model, second = np.split(observed.predictions(inputs), 2)
        if observed.residuals is None:
            dof = None if observed.dof is None else observed.dof(inputs)
            z, squares = scores(observed.family, observed.values, model, second, dof)
        else:
            z = observed.residuals(inputs)
            squares = z * z
        used = np.isfinite(squares.sum(axis=0))
        if not used.any():
            return
        found = {"model": model, "second": second} | ({"curve": observed.curve(inputs)} if observed.curve else {})
        if observed.family == "lognormal":
            found["log"] = np.log(model)
        terms = {"z": z, "squares": squares, "precision": second**-2.0}
        for key, values in found.items():
            # Sums about the first estimate keep the digits of a narrow band.
            if key not in self.origins:
                self.origins[key] = values[:, [(weights * used).argmax()]]
            offsets = values - self.origins[key]
            terms |= {key: offsets, f"{key} squared": offsets * offsets}
        fitted = "log" if observed.family == "lognormal" else "model"
        terms |= {"pull": terms[fitted] * terms["precision"], "pulls": terms[f"{fitted} squared"] * terms["precision"]}
        for key, values in terms.items():
            self.sums[key] = self.sums.get(key, 0) + (values if used.all() else values[:, used]) @ weights[used]
        self.total += float(weights[used].sum())

    def __getitem__(self, key: str) -> Array:
        return self.sums[key] / self.total

    def moments(self, key: str) -> tuple[Array, Array]:
        return self.origins[key][:, 0] + self[key], np.sqrt(np.maximum(self[f"{key} squared"] - self[key] ** 2, 0))

    def studentized(self) -> tuple[Array, float] | None:
        """Residuals against the scatter of the other data, and their degrees of freedom, if the noise is unknown.

        An outlier inflates an unknown noise until it no longer stands out.
        """
        observed, z = self.observed, self["z"]
        if observed.family not in ("normal", "lognormal") or not self["second squared"].any():
            return None
        leverages = self["pulls"] - self["pull"] ** 2 / self["precision"]
        freedom = len(z) - float(leverages.sum()) - 1
        if not freedom >= _LEAST_FREEDOM or not z.any():
            return None
        own = z * z / (1 - np.minimum(_TRUST * leverages, _LARGEST_LEVERAGE))
        return np.sqrt(own * freedom / np.maximum(z @ z - own, 1e-6 * own)), freedom

    def panel(self) -> Panel:
        observed, (model, band), second = self.observed, self.moments("model"), self.moments("second")[0]
        abscissa, places = observed.abscissa or ("row", np.arange(1.0, len(model) + 1))
        curve, values, errors = np.array([places, model, band])[:, np.argsort(places)], observed.values, second
        if observed.curve and observed.abscissa:
            grid = np.linspace(places.min(), places.max(), len(observed.curve.outputs))
            curve = np.array([grid, *self.moments("curve")])
        if observed.family == "binomial":
            values, errors = values / second, np.sqrt(model * (1 - model) / second)
        elif observed.family != "normal" and observed.family != "student-t":
            errors = np.sqrt(model) if observed.family == "poisson" else model * second
        ends = curve[1] + np.array([[-2], [2]]) * curve[2]
        if observed.family not in ("normal", "student-t"):
            ends = np.clip(ends, 0, 1 if observed.family == "binomial" else None)
        curve = np.vstack([curve[:2], ends])
        # Whitened residuals may be of either sign.
        sign = -1 if observed.residuals and self["z"] @ ((values - model) / errors) < 0 else 1
        return Panel(observed.name, abscissa, 1.0 * places, 1.0 * values, errors, sign * self["z"], curve)


def _notes(sets: Sequence[_Averages]) -> list[str]:
    starts = np.cumsum([0] + [len(own.observed.values) for own in sets])
    chance, sizes = FALSE_ALARMS / (2 * starts[-1]), [np.abs(own["z"]) for own in sets]
    is_outlying = any(part.max() > -ndtri(chance) for part in sizes)
    for k, own in enumerate(sets):
        if (found := own.studentized()) and found[0].max() > -stdtrit(found[1], chance):
            sizes[k], is_outlying = found[0], True

    def label(row: int) -> str:
        k = int(np.searchsorted(starts, row, side="right")) - 1
        return sets[k].observed.label(row - int(starts[k]))

    return misfit_notes(sum(float(own["squares"].sum()) for own in sets), np.concatenate(sizes), is_outlying, label)


def fit_of(statement: Statement, law: Law) -> Fit | None:
    """None if no data have a likelihood of a known family. The law's coordinates must be the statement's."""
    sets, calls = [_Averages(own) for own in statement.observations if len(own.values)], statement.joint.calls
    if not sets:
        return None
    seconds, rows = calls.cost, sum(len(own.observed.values) for own in sets)
    for observed in statement.observations:
        each = _DATUM_SECONDS if observed.family in ("normal", "lognormal") else _TAIL_SECONDS
        seconds += observed.predictions.cost + each * len(observed.values)
        seconds += _DATUM_SECONDS * len(observed.curve.outputs) if observed.curve else 0
    with np.errstate(all="ignore"):
        for points, weights in law.coordinates(int(np.clip(_SECONDS / seconds, _LEAST_POINTS, _MOST_POINTS))):
            batches = min(len(weights), 1 + len(weights) * rows // _BATCH_ENTRIES)
            for part in np.array_split(np.arange(len(weights)), batches):
                inputs = calls.completed(points[:, part])
                for own in sets:
                    own.add(inputs, weights[part])
        if not all(own.total for own in sets):
            return None
        return Fit([own.panel() for own in sets], _notes(sets))
