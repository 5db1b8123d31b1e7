"""The distributions of data given a model. Each adds its negative log density to V, with every constant."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.models._gaussian import Gaussian, log_normalizer, whitened
from hgcore.models._joint import JointBuilder
from hgcore.models._logarithms import log_odds, logarithm
from hgcore.models._priors import student_t_potential
from hgcore.models._symbolic import Symbolic

WRITTEN_OUT = "log_likelihood"


@dataclass(frozen=True, eq=False)
class Observation:
    """One set of data. `model`, `spread`, `dof` and `curve` may be traced; all but `curve` broadcast to the values.

    Attributes:
        label: Names datum k as its user would find it.
        model: For the family `WRITTEN_OUT`, each row's log likelihood.
        spread: The standard deviation or scale; for a binomial, the trials.
        correlated: Normal noise of this covariance. `spread` is then its standard deviations.
        curve: The model on an even grid over the range of the abscissa.
    """

    family: str
    values: Array
    label: Callable[[int], str]
    model: Any
    spread: Any = 1.0
    dof: Any = None
    correlated: Gaussian | None = None
    name: str = "data"
    abscissa: tuple[str, Array] | None = None
    curve: Any = None

    def __post_init__(self) -> None:
        values = self.values
        if self.family == "lognormal":
            self._require(values > 0, values, "a lognormal value must be positive")
        if self.family in ("poisson", "binomial"):
            self._require((values >= 0) & (values % 1 == 0), values, "a count must be a whole number, 0 or more")
        if self.family == "binomial":
            trials = np.broadcast_to(self.spread, values.shape)
            self._require((trials >= 0) & (trials % 1 == 0), trials, "trials must be a whole number, 0 or more")
            self._require(values <= trials, values, "a count cannot exceed its trials")

    def _require(self, holds: Array, shown: Array, rule: str) -> None:
        if not holds.all():
            row = int(holds.argmin())
            raise InputError(f"{rule}, but {self.label(row)} has {shown[row]:g}")


def _normal(builder: JointBuilder, data: Observation) -> Any:
    if data.correlated is None:
        return builder.add_normal(data.model - data.values, data.spread) + np.log(data.spread)
    size = len(data.values)
    builder.add_normal(whitened_residuals(data), 1.0)
    builder.add(log_normalizer(data.correlated) - size * np.log(2 * np.pi) / 2)
    return data.model


def whitened_residuals(data: Observation) -> Any:
    """Of data with correlated noise."""
    assert data.correlated is not None
    return whitened(data.correlated, np.eye(len(data.values))) @ (data.model - data.values)


def _lognormal(builder: JointBuilder, data: Observation) -> Any:
    builder.add(np.log(data.values))
    return _normal(
        builder, replace(data, family="normal", model=logarithm(builder, data.model), values=np.log(data.values))
    )


def _student_t(builder: JointBuilder, data: Observation) -> Any:
    return _added(
        builder, student_t_potential((data.model - data.values) / data.spread, data.dof) + np.log(data.spread)
    )


def _times(counts: Array, logs: Symbolic, otherwise: Any) -> Any:
    """Counts times logarithms. Where a count is 0 its logarithm may be infinite, so it is not evaluated."""
    product = counts * logs
    product[counts == 0] = np.broadcast_to(otherwise, counts.shape)[counts == 0]
    return product


def _unless_negative(value: Any) -> Any:
    """The logarithm of 1, or of 0 if the value is negative or undefined."""
    return np.where(value >= 0, 0.0, -np.inf)


def _poisson(builder: JointBuilder, data: Observation) -> Any:
    rate, counts = data.model, data.values
    builder.add(special.gammaln(counts + 1))
    return _added(builder, rate - _times(counts, logarithm(builder, rate), _unless_negative(rate)))


def _binomial(builder: JointBuilder, data: Observation) -> Any:
    chance, hits, misses = data.model, data.values, data.spread - data.values
    builder.add(special.gammaln(hits + 1) + special.gammaln(misses + 1) - special.gammaln(hits + misses + 1))
    if (odds := log_odds(builder, chance)) is not None:
        # Both logarithms are finite however near the probability is to 0 or 1.
        size = np.abs(odds)
        return _added(builder, (hits + misses) * (size / 2 + np.log1p(np.exp(-size))) + (misses - hits) / 2 * odds)
    of_hits = _times(hits, logarithm(builder, chance), _unless_negative(chance))
    return _added(builder, -(of_hits + _times(misses, np.log1p(-chance), _unless_negative(1 - chance))))


def _added(builder: JointBuilder, terms: Any) -> Any:
    builder.is_least_squares = False
    builder.add(terms)
    return terms


# Each takes a traced model with a value for every datum, and returns what is finite where that datum is possible.
LIKELIHOODS: dict[str, Callable[[JointBuilder, Observation], Any]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "student-t": _student_t,
    "poisson": _poisson,
    "binomial": _binomial,
    WRITTEN_OUT: lambda builder, data: _added(builder, -data.model),
}
