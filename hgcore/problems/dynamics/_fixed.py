"""Frames that stand still, and the generator in each."""

import math

import numpy as np

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.algebra._polynomial import Polynomial, p, product, q, total
from hgcore.algebra._real import RealPolynomial
from hgcore.frames._affine import AffineFrame, as_written, envelope, fitted
from hgcore.frames._wells import rescaled
from hgcore.hermite._averages import normalized
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.hermite._surrogates import surrogate
from hgcore.models._fields import degree_in_space, depends_on_time, polynomials_at
from hgcore.models._gaussian import log_normalizer, lower_factor
from hgcore.models._graph import Graph
from hgcore.models._operators import multiplication
from hgcore.problems._hooks import start_on
from hgcore.problems.dynamics._engine import spread
from hgcore.problems.dynamics._equations import Ensemble, Equation, Flow, LinearPDE
from hgcore.problems.dynamics._forms import Form, flow_generator, surrogate_note
from hgcore.problems.dynamics._linear import linear_parts
from hgcore.problems.dynamics._snapshots import AffineSnapshot
from hgcore.problems.dynamics._starts import survey

# The widths to try, over that of the density.
_FACTORS = {"amplitude": (1, 0.75, 1.3), "plain": (0.7, 0.5, 1, 0.35), "weighted": (1, 0.85, 1.2)}
# Up to these numbers of variables it is worth trying: the density itself, a tilted frame, several widths.
_PLAIN_SIZE, _TILTED_SIZE, _VARIED_SIZE = 4, 6, 8
# A polynomial must hold over the whole region that a frame's basis covers, not only over its vacuum.
_FIT_WIDTH = {"amplitude": 1.5, "plain": 2.0, "weighted": 1.2}


class FixedForm(Form):
    def __init__(self, equation: Equation, chart: AffineFrame, frame: str) -> None:
        self.equation, self.chart, self.reading = equation, chart, chart.reading
        self.frame, self.is_steady = "none" if chart.is_as_written else frame, not equation.depends_on_time
        self._error = 0.0

    def _polynomials(self, graph: Graph, time: float) -> list[RealPolynomial]:
        found = surrogate(graph, time, self.chart.center, self.chart.matrix, _FIT_WIDTH[self.reading])
        self._error = max(self._error, found.error)
        self.notes = surrogate_note(self._error)
        return found.polynomials

    def generator(self, time: float) -> Polynomial:
        equation, chart = self.equation, self.chart
        if isinstance(equation, Flow):
            squares = [] if equation.diffusion is None else self._polynomials(equation.diffusion, time)
            return flow_generator(chart, self._polynomials(equation.drift, time), squares)
        scale = np.diag(chart.matrix)
        parts = [rescaled(equation.operator.polynomial, chart.center, scale)]
        for term in equation.operator.terms:
            left, right = (product(1j * p(j) / scale[j] for j in side) for side in (term.left, term.right))
            parts.append(left * multiplication(self._polynomials(term.coefficient, time), equation.size) * right)
        return total(parts) if equation.operator.terms else parts[0]

    def start(self, basis: HermiteBasis) -> tuple[Array, float]:
        equation, chart, start = self.equation, self.chart, self.equation.start
        if isinstance(start, Ensemble):
            coefficients = chart.expand_gaussian(start.gaussian, basis)
            if isinstance(equation, Flow):
                return coefficients, 0.0
            volume = np.log(np.diag(chart.matrix)).sum() - log_normalizer(start.gaussian) - chart.size * math.log(2) / 2
            whole = math.exp(volume) if chart.reading == "plain" else 1
            return coefficients, abs(1 - float(coefficients @ coefficients) / whole)
        if isinstance(start, HermiteState) and chart.is_as_written:
            kept = np.linalg.norm(start_on(basis, HermiteState(start.basis, normalized(start.coefficients))))
            return start_on(basis, start), math.sqrt(max(1 - float(kept) ** 2 - 1e-15, 0))
        assert isinstance(equation, LinearPDE)
        return chart.expand(equation.initial_values, basis)

    def coordinates(self, time: float) -> list[Polynomial]:
        positions = [q(j) for j in range(self.chart.size)]
        return [x.operator(positions) for x in self.chart.images()]

    def moments(self, time: float, state: HermiteState) -> tuple[float, Array, Array]:
        return self.chart.moments(state)

    def snapshot(self, time: float, state: HermiteState) -> AffineSnapshot:
        return AffineSnapshot(self.chart, state)


def require_one_basis(equation: Equation) -> None:
    """A named frame, a given cutoff and a circuit all mean dψ/dt = L ψ, from a ψ that has a norm."""
    advice = 'so it is solved only with frame "auto" and no cutoff, and has no circuit'
    if isinstance(equation.start, Ensemble) and equation.start.is_singular:
        raise InputError(f"a start with a std of 0 has no Hermite state, {advice}; or give it a small spread")
    if isinstance(equation, LinearPDE) and equation.source is not None:
        raise InputError(f"an equation with a source is not du/dt = L u, {advice}")
    if isinstance(equation, Flow) and degree_in_space(equation.drift) < math.inf:
        # One at a time, so that an expansion that is too large is refused early, and before any solve.
        for j in range(equation.size):
            polynomials_at(equation.drift.select(slice(j, j + 1)), 0)


def _transformed(flow: Flow) -> list[AffineFrame]:
    """The frame of a stationary Gaussian exp(-V), if the initial density has a state there."""
    if flow.potential is None or degree_in_space(flow.potential) != 2 or depends_on_time(flow.potential):
        return []
    hessian, slope, _ = (-part for part in linear_parts(Flow(flow.descent, None, None), 0))
    root = flow.initial.factor
    if np.linalg.eigvalsh(root.T @ hessian @ root)[-1] >= 2 or np.linalg.eigvalsh(hessian)[0] <= 0:
        return []
    matrix = math.sqrt(2) * lower_factor(np.linalg.inv(np.linalg.cholesky(hessian)).T)
    return [AffineFrame("weighted", -np.linalg.solve(hessian, slope), matrix)]


def _at_start(equation: Equation, reading: str) -> list[AffineFrame]:
    start = equation.start
    if isinstance(start, Ensemble):
        return fitted(reading, start.mean, start.std)
    assert isinstance(equation, LinearPDE)
    if isinstance(start, HermiteState):
        return as_written(reading, equation.size)
    part = survey(equation.initial_values, equation.size).parts[0]
    return fitted(reading, part.mean, part.std * (math.sqrt(2) if reading == "plain" else 1))


def _readings(equation: Equation, frame: str) -> list[str]:
    if isinstance(equation, LinearPDE):
        return [equation.reading]
    if equation.noise is None:
        return ["amplitude"]
    if frame == "none" or (frame == "prior" and equation.potential is not None):
        return ["plain"]
    return ["plain", "weighted"] if equation.size <= _PLAIN_SIZE and frame != "prior" else ["weighted"]


def stated_frames(equation: Equation, frame: str) -> list[AffineFrame]:
    """The one frame that follows from the problem's statement, if there is one."""
    reading = _readings(equation, frame)[0]
    if frame == "none":
        return as_written(reading, equation.size)
    if isinstance(equation, Flow) and (transformed := _transformed(equation)):
        return transformed
    return _at_start(equation, reading) if frame == "prior" else []


def _around(reading: str, means: Array, covariances: Array) -> list[AffineFrame]:
    size, stds = means.shape[1], spread(covariances)
    center, wide, narrow = envelope(means, stds)
    factors = _FACTORS[reading] if size <= _VARIED_SIZE else (1,)
    if reading != "weighted":
        return fitted(reading, center, np.sqrt(wide * narrow), factors) + fitted(reading, center, wide, factors[:2])
    charts = fitted(reading, means.mean(axis=0), np.maximum(stds.mean(axis=0), 0.8 * wide), factors)
    covering = covariances.mean(axis=0) + np.atleast_2d(np.cov(means.T, bias=True)) + 1e-9 * np.diag(wide**2)
    if size > _TILTED_SIZE or np.linalg.eigvalsh(covering / np.outer(wide, wide))[0] <= 0:
        return charts
    return charts + [AffineFrame(reading, center, factor * np.linalg.cholesky(2 * covering)) for factor in factors]


def covering_frames(equation: Equation, means: Array, covariances: Array) -> list[AffineFrame]:
    """Candidates around a solution that has these moments over time."""
    is_sound = np.isfinite(means).all(axis=1) & (spread(covariances) > 0).all(axis=1)
    charts = []
    for reading in _readings(equation, "affine"):
        if is_sound.any():
            charts += _around(reading, means[is_sound], covariances[is_sound])
        if reading != "weighted" or not is_sound.any():
            charts += _at_start(equation, reading)
    return charts
