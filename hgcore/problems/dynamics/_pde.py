"""Linear PDEs with a polynomial differential operator."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from hgcore._checks import Array, finite_array, one_of
from hgcore._errors import InputError
from hgcore.algebra._modes import mode_terms
from hgcore.algebra._polynomial import Polynomial, as_polynomial
from hgcore.frames._affine import AffineFrame, as_written, envelope, fitted
from hgcore.frames._wells import rescaled
from hgcore.hermite._assembly import coefficient_array
from hgcore.hermite._averages import normalized
from hgcore.hermite._basis import HermiteBasis, indexing, require_states
from hgcore.hermite._state import HermiteState
from hgcore.models._gaussian import Gaussian, log_normalizer, sized
from hgcore.problems._names import name_count
from hgcore.problems.dynamics._engine import spread
from hgcore.problems.dynamics._previews import locate
from hgcore.problems.dynamics._problem import DynamicsProblem
from hgcore.problems.dynamics._runs import Evolution
from hgcore.solvers._refinement import Settings


class PDEProblem(DynamicsProblem):
    """du/dt = L u for a polynomial differential operator, with ∂_j = 1j * p(j).

    The tolerance also bounds the relative error of u in the 2-norm.

    Args:
        initial: A `Gaussian`; a function of x, whose first axis is the variables; or a `HermiteState`.
        statistics: "density" takes u as a density, and "amplitude" takes |u|²; a Gaussian start is then that
            density. By default "density" if L and the start are real and the start has one sign.
        weights: For a weighted cutoff; see `HermiteBasis`.
    """

    _IN_NORM = True

    def __init__(
        self,
        operator: Polynomial,
        initial: Gaussian | Callable[[Array], Any] | HermiteState,
        times: Any,
        *,
        names: Sequence[str] | None = None,
        statistics: str | None = None,
        weights: Any = None,
    ) -> None:
        self._operator = as_polynomial(operator)
        own = 1
        if isinstance(initial, Gaussian):
            own = initial.size
        elif isinstance(initial, HermiteState):
            own = initial.basis.modes
        size = name_count(names) if names is not None else max(own, self._operator.modes)
        require_states(HermiteBasis(size, 2), 1000)
        super().__init__(size, times, names, weights)
        self._initial = sized(initial, size, "initial") if isinstance(initial, Gaussian) else initial
        if isinstance(self._initial, Gaussian):
            positive = True
        elif isinstance(initial, HermiteState) and own != size:
            raise InputError(f"the initial state has {own} modes where {size} are needed")
        elif callable(initial):
            self._center, self._width, positive = locate(self._initial_values, size)
        else:
            raise InputError("initial must be a Gaussian, a function or a HermiteState")
        is_real = not np.iscomplexobj(coefficient_array(mode_terms(self._operator, size)))
        chosen = statistics or ("density" if positive and is_real else "amplitude")
        if one_of(chosen, "statistics", ("density", "amplitude")) == "density" and not is_real:
            raise InputError("a complex operator has no density; use statistics 'amplitude'")
        self._reading = "plain" if chosen == "density" else "amplitude"

    def _initial_values(self, points: Array) -> Array:
        initial = self._initial
        assert not isinstance(initial, Gaussian)
        try:
            with np.errstate(all="ignore"):
                values = initial(points.T) if isinstance(initial, HermiteState) else initial(points)
            return finite_array(np.reshape(values, points.shape[1]), "the initial function", allow_complex=True)
        except (TypeError, ValueError, IndexError) as fault:
            raise InputError(f"the initial function must give one finite number per column of x: {fault}") from None

    def _charts(self, settings: Settings, best: Callable[[], Evolution]) -> Iterator[list[AffineFrame]]:
        frame = settings.frame
        reading, initial = self._reading, self._initial
        if frame == "none" or (isinstance(initial, HermiteState) and (self.modes > 3 or frame == "prior")):
            yield as_written(reading, self.modes)
            return
        if isinstance(initial, Gaussian):
            center, std = initial.mean.copy(), initial.std
        else:
            center, std = self._center, self._width * (math.sqrt(2) if reading == "plain" else 1)
        if frame == "prior":
            yield fitted(reading, center, std)
            return
        yield fitted(reading, center, std, (1, 1.4, 2, 0.7, 2.8, 4)) + as_written(reading, self.modes)
        run = best()
        sound = np.isfinite(spread(run.covariance)).all(axis=1)
        if sound.any():
            center, wide, narrow = envelope(run.mean[sound], spread(run.covariance)[sound])
            yield fitted(reading, center, np.sqrt(wide * narrow), (1, 1.4, 0.7)) + fitted(
                reading, center, wide, (1, 1.4)
            )

    def _generator(self, chart: AffineFrame) -> Polynomial:
        return rescaled(self._operator, chart.center, np.diag(chart.matrix))

    def _start(self, chart: AffineFrame, basis: HermiteBasis) -> tuple[Array, float]:
        initial = self._initial
        if isinstance(initial, Gaussian):
            coefficients = chart.expand_gaussian(initial, basis)
            volume = np.log(np.diag(chart.matrix)).sum() - log_normalizer(initial) - self.modes * math.log(2) / 2
            return coefficients, abs(
                1 - float(coefficients @ coefficients) / (math.exp(volume) if chart.reading == "plain" else 1)
            )
        if isinstance(initial, HermiteState) and chart.is_as_written:
            rows = initial.basis.occupations
            kept = rows @ indexing(basis).costs <= indexing(basis).limit
            coefficients = np.zeros(basis.dimension, initial.coefficients.dtype)
            coefficients[basis.index(rows[kept])] = initial.coefficients[kept]
            return coefficients, float(np.linalg.norm(normalized(initial.coefficients)[~kept]))
        return chart.expand(self._initial_values, basis)
