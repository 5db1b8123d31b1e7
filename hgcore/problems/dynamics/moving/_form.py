"""The generator of a flow for circuits, in a frame that follows its Gaussian closure."""

import numpy as np

from hgcore._checks import Array
from hgcore._errors import ConvergenceError, InputError
from hgcore.algebra._polynomial import Polynomial, q
from hgcore.algebra._real import RealPolynomial
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.hermite._surrogates import surrogate
from hgcore.models._graph import Graph
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics._forms import Form, flow_generator, surrogate_note
from hgcore.problems.dynamics._snapshots import AffineSnapshot, Snapshot
from hgcore.problems.dynamics.moving._hierarchy import Hierarchy, expansion
from hgcore.problems.dynamics.moving._scales import scales_of
from hgcore.problems.dynamics.moving._stepping import Stepper
from hgcore.problems.dynamics.moving._tilted import TiltedSnapshot

_ACCURACY, _MOST_STEPS = 1e-10, 50_000
# A polynomial must hold over the region that the basis covers, not only over its vacuum.
_FIT_WIDTH = {"amplitude": 1.5, "weighted": 1.2}


class MovingForm(Form):
    """x = m(t) + A(t) z, with A lower triangular. A linear flow stays in the vacuum."""

    frame, is_steady = "moving", False

    def __init__(self, flow: Flow, end: float) -> None:
        self._flow, self._end, self._error = flow, end, 0.0
        self.reading = "amplitude" if flow.noise is None else "weighted"
        with np.errstate(all="ignore"):
            scales = scales_of(flow, end or 1.0, end)
            self._closure = Hierarchy(
                expansion(flow.drift, flow.diffusion, flow.initial, scales.unit, 2), flow.initial, 2
            )
            stepper = Stepper(self._closure, scales, _ACCURACY, is_dense=True)
            for stop in np.append(scales.breaks, end):
                while stepper.time < stop:
                    if len(stepper.pieces) > _MOST_STEPS or not stepper.step(float(stop)):
                        raise ConvergenceError(f"the moving frame cannot be followed beyond t = {stepper.time:.4g}")
        self._pieces, self._ends = stepper.pieces, np.array([piece.t_max for piece in stepper.pieces])

    def _state(self, time: float) -> Array:
        if not 0 <= time <= self._end * (1 + 1e-12):
            raise InputError(f"the moving frame is known from t = 0 to {self._end:g}, not at {time:g}")
        if not time:
            return self._closure.first
        return np.asarray(self._pieces[min(int(np.searchsorted(self._ends, time)), len(self._ends) - 1)](time))

    def _chart(self, time: float) -> AffineFrame:
        shift, covariance = self._closure.moments(self._state(time))
        try:
            root = np.linalg.cholesky(2 * covariance)
        except np.linalg.LinAlgError:
            raise ConvergenceError(f"the ensemble is too thin for a moving frame at t = {time:.4g}") from None
        return AffineFrame(self.reading, self._closure.origin + shift, root)

    def _polynomials(self, graph: Graph, chart: AffineFrame, time: float) -> list[RealPolynomial]:
        found = surrogate(graph, time, chart.center, chart.matrix, _FIT_WIDTH[self.reading])
        self._error = max(self._error, found.error)
        self.notes = surrogate_note(self._error)
        return found.polynomials

    def generator(self, time: float) -> Polynomial:
        flow, chart = self._flow, self._chart(time)
        with np.errstate(all="ignore"):
            velocity, spreading = self._closure.moments(self._closure.rates(time, self._state(time)))
        # A Aᵀ = 2 C, and A⁻¹ A' is lower triangular.
        inverse = np.linalg.inv(chart.matrix)
        whitened = 2 * inverse @ spreading @ inverse.T
        turning = chart.matrix @ (np.tril(whitened) - np.diag(whitened.diagonal()) / 2)
        own = [RealPolynomial.affine(*row) for row in zip(velocity, turning, strict=True)]
        drift = [part - frame for part, frame in zip(self._polynomials(flow.drift, chart, time), own, strict=True)]
        squares = [] if flow.diffusion is None else self._polynomials(flow.diffusion, chart, time)
        return flow_generator(chart, drift, squares)

    def start(self, basis: HermiteBasis) -> tuple[Array, float]:
        return np.eye(1, basis.dimension)[0], 0.0

    def coordinates(self, time: float) -> list[Polynomial]:
        positions = [q(j) for j in range(self._flow.size)]
        return [x.operator(positions) for x in self._chart(time).images()]

    def moments(self, time: float, state: HermiteState) -> tuple[float, Array, Array]:
        return self._chart(time).moments(state)

    def snapshot(self, time: float, state: HermiteState) -> Snapshot:
        chart = self._chart(time)
        if self.reading == "weighted" or chart.size == 1:
            return AffineSnapshot(chart, state)
        return TiltedSnapshot(chart.center, chart.matrix, state)
