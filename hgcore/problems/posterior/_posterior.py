"""The solved density, in the user's own names and units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hgcore._arviz import inference_data
from hgcore._checks import Array, finite_array, whole
from hgcore._display import Table
from hgcore._errors import InputError
from hgcore.hermite._basis import HermiteBasis, indexing, require_states
from hgcore.hermite._sampling import generator
from hgcore.hermite._state import HermiteState
from hgcore.problems._names import position_of, variable_names
from hgcore.problems._result import Result, shared_fields
from hgcore.problems.posterior._expectation import expectation
from hgcore.problems.posterior._fit import Fit
from hgcore.problems.posterior._law import Law
from hgcore.problems.posterior._quadrature_law import QuadratureLaw
from hgcore.problems.posterior._saved import fit_record, law_record, read_fit, read_law
from hgcore.saved._record import Record

_SHOWN = 40  # rows of the printed table
_LEVELS = np.array([0.05, 0.5, 0.95])
_UNBOUNDED = 1e300  # stands for an infinite `rates_error` in the summary, since JSON has no infinity
OF_AN_SDE = "the stationary density"  # how its `source` begins


@dataclass(eq=False, repr=False, kw_only=True)
class Posterior(Result):
    """A posterior, or a stationary density. `source` says where its statistics come from.

    A variable is given by its name or its index. A mean that does not exist is NaN, and such a `std` is infinite.

    Attributes:
        log_evidence: log p(data); for a potential alone, log ∫ exp(-V). None when a prior is improper or a bound
            names a parameter, and for an SDE.
        log_evidence_error: Its estimated error.
        energy: The energy of `state`; the exact one is 0.
        gap: The gap of the Galerkin matrix in the frame, which is above the exact one.
        certificate: A proven bound on the distance of `state` from the true ground state, when the potential
            is provably convex; otherwise None. `error_estimate` is always an estimate.
        diagnostics: The signs of error whose largest is `error_estimate`.
        state_distance: The distance of `state` from the root of the true density; None if it was not measured.
        rates: For the stationary density of an SDE or a Fokker-Planck equation, its slowest relaxation rates.
        rates_error: Their error estimate, relative to each rate.
    """

    log_evidence: float | None
    log_evidence_error: float | None
    energy: float
    gap: float
    certificate: float | None
    diagnostics: dict[str, float]
    state_distance: float | None
    rates: Array = field(default_factory=lambda: np.zeros(0))
    rates_error: float = 0.0
    _state: HermiteState
    _state_modes: int
    _law: Law
    _names: list[str] | None
    _fit: Fit | None

    @cached_property
    def state(self) -> HermiteState:
        """The root of the density in the frame's coordinates, unless `source` says otherwise.

        Modes that were integrated exactly come last.
        """
        own, added = self._state.basis, self._state_modes - self._state.basis.modes
        if not added:
            return self._state
        weights = None if own.weights is None else [*own.weights, *[max(own.weights)] * added]
        basis = HermiteBasis(self._state_modes, own.cutoff, weights)
        require_states(basis, 16 + 2 * basis.modes, "solve at a lower cutoff, or use the statistics without the state")
        coefficients = np.zeros(basis.dimension, self._state.coefficients.dtype)
        coefficients[indexing(basis).ranks(np.pad(own.occupations, ((0, 0), (0, added))))] = self._state.coefficients
        return HermiteState(basis, coefficients)

    @cached_property
    def names(self) -> list[str]:
        return variable_names(self._names, self._law.size, "u")

    @cached_property
    @np.errstate(all="ignore")
    def mean(self) -> Array:
        return self._law.mean

    @cached_property
    @np.errstate(all="ignore")
    def std(self) -> Array:
        return np.nan_to_num(self._law.std, nan=math.inf, posinf=math.inf)

    @cached_property
    @np.errstate(all="ignore")
    def covariance(self) -> Array:
        return self._law.covariance()

    @np.errstate(all="ignore")
    def expectation(self, function: Callable[[Any], Any]) -> Any:
        """E[f(u)]; an array if f returns several values. Polynomials are as accurate as the means."""
        typical = self.mean if np.isfinite(self.mean).all() else self._quantiles[:, 1]
        return expectation(self._law, function, typical)

    @np.errstate(all="ignore")
    def density(self, variable: str | int, points: Any) -> Array:
        """The marginal density of one variable at the points."""
        return self._law.density(position_of(variable, self.names), finite_array(points, "points"))

    @np.errstate(all="ignore")
    def quantile(self, variable: str | int, probability: Any) -> Any:
        """The quantiles of one variable."""
        j, levels = position_of(variable, self.names), finite_array(probability, "probability")
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError("a quantile's probability must lie between 0 and 1")
        return self._law.quantile(j, levels)[()]

    @cached_property
    @np.errstate(all="ignore")
    def _quantiles(self) -> Array:
        return self._law.quantiles(self._law.size, _LEVELS)

    @np.errstate(all="ignore")
    def sample(self, count: int, seed: int | None = None) -> Array:
        """Independent joint draws, one row each."""
        return self._law.draw(whole(count, "count"), generator(seed))

    def to_arviz(self, draws: int = 4000, seed: int | None = None) -> Any:
        """Independent draws for ArviZ 0.x or 1.x. `x[0]`, `x[1]`, ... become one variable."""
        return inference_data(self.names, self.sample(draws, seed))

    def to_dict(self) -> dict[str, Any]:
        summary = super().to_dict() | {
            "mean": dict(zip(self.names, _or_null(self.mean), strict=True)),
            "std": dict(zip(self.names, _or_null(self.std), strict=True)),
            "quantiles": dict(zip(self.names, _or_null(self._quantiles), strict=True)),
            **{key: x if x is not None and math.isfinite(x) else None for key, x in self._figures().items()},
        }
        if len(self.rates):
            summary |= {"rates": self.rates.tolist(), "rates_error": min(self.rates_error, _UNBOUNDED)}
        return summary

    def _figures(self) -> dict[str, float | None]:
        return {
            "log_evidence": self.log_evidence,
            "log_evidence_error": self.log_evidence_error,
            "energy": self.energy,
            "gap": self.gap,
            "certificate": self.certificate,
            "state_distance": self.state_distance,
        }

    def _table(self) -> Table:
        count = min(len(self.mean), _SHOWN)
        names = (self._names or variable_names(None, count, "u"))[:count]
        with np.errstate(all="ignore"):
            quantiles = self._quantiles if count == len(self.mean) else self._law.quantiles(count, _LEVELS)
        rows = [
            [name, _shown(self.mean[j], 9), _shown(self.std[j], 6), *_rounded(quantiles[j])]
            for j, name in enumerate(names)
        ]
        notes = []
        if count < len(self.mean):
            notes.append(f"... and {len(self.mean) - count:,} more")
        if self.source.startswith(OF_AN_SDE):
            figures = []
        elif self.log_evidence is None:
            figures = ["no log evidence, as the prior is not normalized"]
        else:
            figures = [f"log evidence {self.log_evidence:.6f} ± {self.log_evidence_error or 0:.0e}"]
        if math.isfinite(self.gap):
            figures.append(f"gap {self.gap:.4g}")
        if figures:
            notes.append(", ".join(figures))
        if len(self.rates):
            notes.append(f"relaxation rates {', '.join(f'{x:.7g}' for x in self.rates)} (± {self.rates_error:.0e})")
        if self.state_distance is not None:
            notes.append(f"the Hermite state is at a distance of {self.state_distance:.1e} from the true root density")
        if self.certificate is not None:
            notes.append(f"certificate: the state is within {self.certificate:.1e} of the true one (the gap is proven)")
        return Table("Posterior", ["parameter", "mean", "std", "5%", "50%", "95%"], rows, notes + self._verdict())

    @np.errstate(all="ignore")
    def _record(self) -> dict[str, Any]:
        return {
            "kind": "posterior",
            "names": self._names,
            **self._figures(),
            "diagnostics": self.diagnostics,
            "state_modes": self._state_modes,
            **law_record(self._law, self._state),
            "fit": None if self._fit is None else fit_record(self._fit),
            **({"rates": self.rates, "rates_error": self.rates_error} if len(self.rates) else {}),
        }


def _or_null(values: Array) -> list[Any]:
    return list((values if np.isfinite(values).all() else np.where(np.isfinite(values), values, None)).tolist())  # type: ignore[call-overload]


def _shown(value: float, digits: int) -> str:
    return f"{value:.{digits}g}" if math.isfinite(value) else "none"


def _rounded(quantiles: Array) -> list[str]:
    """To a thousandth of the lesser distance between them."""
    decimals = 3 - math.floor(math.log10(np.clip(np.nan_to_num(np.diff(quantiles).min()), 1e-300, 1e300)))
    return [
        f"{round(x, decimals) + 0.0:.15g}" if 1e-4 < abs(x) < 1e9 or decimals < 8 else f"{x:.6g}"
        for x in quantiles.tolist()
    ]


def read_posterior(record: Record) -> Posterior:
    diagnostics, (law, state) = record.record("diagnostics"), read_law(record)
    names = None if record.is_null("names") else variable_names(record.texts("names"), law.size, "u")
    optional = ("log_evidence", "log_evidence_error", "certificate", "state_distance")
    figures: dict[str, Any] = {key: None if record.is_null(key) else record.number(key) for key in optional}
    if "rates" in record:
        figures |= {"rates": record.array("rates", (None,), finite=False), "rates_error": record.number("rates_error")}
    return Posterior(
        **shared_fields(record),
        **figures,
        energy=record.number("energy"),
        gap=record.number("gap"),
        diagnostics={name: diagnostics.number(name) for name in diagnostics},
        _state=state,
        _state_modes=record.whole("state_modes", state.basis.modes, max(state.basis.modes, law.size)),
        _law=law,
        _names=names,
        _fit=None if record.is_null("fit") else read_fit(record.record("fit")),
    )


def law_and_fit(posterior: Posterior) -> tuple[Law, Fit | None]:
    """What plots are drawn from."""
    return posterior._law, posterior._fit  # noqa: SLF001 (the class is this module's own)


def is_by_quadrature(posterior: Posterior) -> bool:
    """Whether its history counts nodes, not cutoffs."""
    return isinstance(law_and_fit(posterior)[0], QuadratureLaw) and "ground state" not in posterior.source
