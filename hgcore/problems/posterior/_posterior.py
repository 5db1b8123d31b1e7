"""The solved density, in the user's own names and units."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from hgcore._arviz import inference_data
from hgcore._checks import Array, finite_array, require_memory, whole
from hgcore._display import Table
from hgcore._errors import InputError
from hgcore.algebra._real import NotPolynomialError, RealPolynomial, monomial_key, powers
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.hermite._sampling import generator
from hgcore.hermite._state import HermiteState, averages
from hgcore.models._gaussian import colored, upper_factor
from hgcore.models._model import record
from hgcore.problems._names import position_of, variable_names
from hgcore.problems._result import Result, shared_fields
from hgcore.problems.posterior._density import tabulate
from hgcore.problems.posterior._reduction import Reduction
from hgcore.problems.posterior._saved import hermite_law_record, read_hermite_law
from hgcore.saved._record import Record

_SHOWN = 40  # rows of the printed table
_ROUNDING = 1e-13  # a slope this far below the largest is noise, and would only add a mode to integrate over
_ALL_SPREAD = 1 - 1e-12  # a variable with this share of its spread from the untouched prior is Gaussian
_NO_SPREAD = 1e-9  # and one with less than this share needs no smoothing by it


@dataclass(eq=False, repr=False, kw_only=True)
class Posterior(Result):
    """A posterior, or a stationary density. Every statistic comes from the Hermite state.

    A variable is given by its name or its index.

    Attributes:
        state: The ground state in the frame's coordinates, on the active modes.
        log_evidence: log p(data); for a potential alone, log ∫ exp(-V). It comes from importance sampling.
        log_evidence_error: Its standard error.
        energy: The Galerkin ground energy; the exact one is 0.
        gap: The gap of the Galerkin matrix in the frame, which is above the exact one.
        certificate: A proven bound on the distance of `state` from the true ground state, when the potential
            is provably convex; otherwise None. `error_estimate` is always an estimate.
        diagnostics: The signs of error whose largest is `error_estimate`.
    """

    state: HermiteState
    log_evidence: float
    log_evidence_error: float
    energy: float
    gap: float
    certificate: float | None
    diagnostics: dict[str, float]
    _frame: PolynomialFrame
    _reduction: Reduction
    _names: list[str] | None

    @cached_property
    def names(self) -> list[str]:
        return variable_names(self._names, self._reduction.prior.size, "u")

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self._frame.moments(self.state)

    @cached_property
    def mean(self) -> Array:
        mean = self._reduction.prior.mean.copy()
        mean[self._reduction.rows] += self._reduction.lift @ self._moments[0]
        return mean

    @cached_property
    def std(self) -> Array:
        variances, lift = self._reduction.rest_variance.copy(), self._reduction.lift
        variances[self._reduction.rows] += np.einsum("ij,ij->i", lift @ self._moments[1], lift)
        return np.sqrt(variances)

    @cached_property
    def covariance(self) -> Array:
        size = self._reduction.prior.size
        require_memory(48 * size**2, f"a covariance of {size:,} parameters is too large", "use expectation or std")
        _, slopes, noise = self._reduction.forms(np.eye(size))
        return np.asarray(slopes @ self._moments[1] @ slopes.T + noise @ noise.T)

    def _in_frame(self, slopes: Array) -> RealPolynomial:
        images = self._frame.images()
        return RealPolynomial.sum(images[j] * float(slopes[j]) for j in np.flatnonzero(slopes))

    def expectation(self, function: Callable[[Any], Any]) -> Any:
        """E[f(u)] for a polynomial f, exactly in the state; an array if f returns several values."""
        model, size = record(function, self.mean), self._reduction.size
        require_memory(32 * model.atoms.shape[0] * len(self.mean), "the polynomial has too many vectors", "use fewer")
        constants, slopes, noise = (model.mixing @ x for x in self._reduction.forms(model.atoms.toarray()))
        # What the data leave untouched is Gaussian: it adds variables that are in the vacuum.
        extra = math.sqrt(2) * upper_factor(noise.T).T
        inputs = [
            self._in_frame(row) + RealPolynomial.affine(constant, np.append(np.zeros(size), more))
            for constant, row, more in zip(model.offsets + constants, slopes, extra, strict=True)
        ]
        try:
            outputs = model.polynomials(inputs)
        except NotPolynomialError:
            raise InputError("expectation takes a polynomial; average any other function over sample()") from None
        values = np.array([averages(self.state).of_function(_without_vacuum(output, size)) for output in outputs])
        return values if np.ndim(function(self.mean)) else float(values[0])

    @cached_property
    def _densities(self) -> dict[int, tuple[Array, Array] | None]:
        return {}

    def _tabulated(self, j: int) -> tuple[Array, Array] | None:
        """A grid and the marginal density on it; None for a Gaussian marginal."""
        if j not in self._densities:
            self._densities[j] = self._tabulate(j)
        return self._densities[j]

    def _tabulate(self, j: int) -> tuple[Array, Array] | None:
        [constant], [slopes], noise = self._reduction.forms(np.eye(1, len(self.mean), j))
        untouched = float(np.linalg.norm(noise))
        is_affine_vacuum = not self.cutoff and not self._frame.bends
        if is_affine_vacuum or untouched >= _ALL_SPREAD * self.std[j]:
            return None
        if untouched <= _NO_SPREAD * self.std[j]:
            untouched = 0.0
        slopes[np.abs(slopes) < _ROUNDING * np.abs(slopes).max()] = 0
        grid, density = tabulate(self.state, self._in_frame(slopes), untouched)
        return grid + constant, density

    def density(self, variable: str | int, points: Any) -> Array:
        """The marginal density of one variable at the points."""
        j, x = position_of(variable, self.names), finite_array(points, "points")
        if table := self._tabulated(j):
            return np.asarray(np.interp(x, *table, left=0, right=0))
        return np.asarray(np.exp(-0.5 * ((x - self.mean[j]) / self.std[j]) ** 2) / self.std[j] / math.sqrt(2 * math.pi))

    def quantile(self, variable: str | int, probability: Any) -> Any:
        """The quantiles of one variable."""
        j, levels = position_of(variable, self.names), finite_array(probability, "probability")
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError("a quantile's probability must lie between 0 and 1")
        if table := self._tabulated(j):
            sums = np.cumsum(table[1]) - table[1] / 2
            return np.interp(levels, sums / sums[-1], table[0])
        return self.mean[j] + self.std[j] * ndtri(levels)

    def sample(self, count: int, seed: int | None = None) -> Array:
        """Independent joint draws, one row each."""
        return self._draw(whole(count, "count"), seed)

    def _draw(self, count: int, seed: int | None, chosen: list[int] | None = None) -> Array:
        reduction, prior = self._reduction, self._reduction.prior
        width = prior.size if chosen is None else len(chosen)
        require_memory(24 * count * (width + reduction.size), f"{count} samples are too many", "draw fewer")
        random = generator(seed)
        if self.cutoff:
            z = self.state.sample(count, int(random.integers(2**62))).T
        else:
            z = random.normal(0, math.sqrt(0.5), (reduction.size, count))
        if chosen is not None:
            constants, slopes, noise = reduction.forms(np.vstack([np.eye(1, prior.size, j) for j in chosen]))
            extra = upper_factor(noise.T)
            untouched = random.standard_normal((count, len(extra))) @ extra
            return np.asarray(constants + (slopes @ self._frame(z)).T + untouched)
        rest = random.standard_normal((prior.size, count))
        if reduction.axes is None:
            rest[reduction.rows] = 0
        elif reduction.is_mixed:
            rest -= reduction.axes @ (reduction.axes.T @ rest)
        else:
            rest[:] = 0
        draws = prior.mean[:, None] + colored(prior, rest)
        draws[reduction.rows] += reduction.lift @ self._frame(z)
        return np.asarray(draws.T)

    def to_arviz(self, draws: int = 4000, seed: int | None = None) -> Any:
        """Independent draws for ArviZ 0.x or 1.x. `x[0]`, `x[1]`, ... become one variable."""
        return inference_data(self.names, self.sample(draws, seed))

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "mean": dict(zip(self.names, self.mean.tolist(), strict=True)),
            "std": dict(zip(self.names, self.std.tolist(), strict=True)),
            **self._figures(),
        }

    def _figures(self) -> dict[str, float | None]:
        return {
            "log_evidence": self.log_evidence,
            "log_evidence_error": self.log_evidence_error,
            "energy": self.energy,
            "gap": self.gap,
            "certificate": self.certificate,
        }

    def _table(self) -> Table:
        count = min(len(self.mean), _SHOWN)
        names = (self._names or variable_names(None, count, "u"))[:count]
        rows = [[name, f"{self.mean[j]:.9g}", f"{self.std[j]:.6g}"] for j, name in enumerate(names)]
        notes = []
        if count < len(self.mean):
            notes.append(f"... and {len(self.mean) - count:,} more")
        notes.append(f"log evidence {self.log_evidence:.6f} ± {self.log_evidence_error:.0e}, gap {self.gap:.4g}")
        if self.certificate is not None:
            notes.append(f"certificate: the state is within {self.certificate:.1e} of the true one (the gap is proven)")
        return Table("Posterior", ["parameter", "mean", "std"], rows, notes + self._verdict())

    def _record(self) -> dict[str, Any]:
        return {
            "kind": "posterior",
            "names": self._names,
            **self._figures(),
            "diagnostics": self.diagnostics,
            "law": hermite_law_record(self._reduction, self._frame, self.state),
        }


def read_posterior(record: Record) -> Posterior:
    law, diagnostics = record.record("law"), record.record("diagnostics")
    law.choice("kind", ("hermite",))
    reduction, frame, state = read_hermite_law(law)
    # Sampling and densities take a cutoff of 0 to mean that the state is the vacuum.
    record.whole("cutoff", state.basis.cutoff, state.basis.cutoff)
    names = None if record.is_null("names") else variable_names(record.texts("names"), reduction.prior.size, "u")
    return Posterior(
        **shared_fields(record),
        state=state,
        log_evidence=record.number("log_evidence"),
        log_evidence_error=record.number("log_evidence_error"),
        energy=record.number("energy"),
        gap=record.number("gap"),
        certificate=None if record.is_null("certificate") else record.number("certificate"),
        diagnostics={name: diagnostics.number(name) for name in diagnostics},
        _frame=frame,
        _reduction=reduction,
        _names=names,
    )


def joint_draws(posterior: Posterior, variables: list[int], count: int, seed: int) -> Array:
    """Draws of a few variables, at a cost that does not grow with the number of the others."""
    return posterior._draw(count, seed, variables)  # noqa: SLF001 (the class is this module's own)


def _without_vacuum(polynomial: RealPolynomial, size: int) -> RealPolynomial:
    """Averages over the variables from `size` on, each Gaussian of variance 1/2."""
    mask = monomial_key([255] * size)
    parts = []
    for key, value in polynomial.terms.items():
        moments = (0 if n % 2 else math.prod(range(1, n, 2)) / 2 ** (n // 2) for _, n in powers(key & ~mask))
        parts.append(RealPolynomial({key & mask: value * math.prod(moments)}))
    return RealPolynomial.sum(parts)
