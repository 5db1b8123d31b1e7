"""A linear flow keeps a Gaussian one: in the frame that moves with it, the state is the vacuum for ever."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import expm, matrix_balance

from hgcore._checks import Array, require_memory
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError
from hgcore.models._derivatives import jacobian, with_derivatives
from hgcore.models._fields import values_at
from hgcore.models._graph import Graph
from hgcore.models._ode import ODESolution
from hgcore.models._recording import flattened
from hgcore.models._symbolic import applied, variables
from hgcore.models._tape import Tape
from hgcore.problems.dynamics._engine import Engine, Path, moment_distance, spread, units
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics._snapshots import GaussianSnapshot
from hgcore.solvers._refinement import Proposal

_ROUNDING = np.finfo(float).eps
_MOST_STEPS = 2_000_000


def linear_parts(flow: Flow, time: float) -> tuple[Array, Array, Array]:
    """A, b and the diagonal of D, for the drift A x + b and the squared noise D."""
    size, origin = flow.size, np.zeros((flow.size, 1))
    slopes = values_at(jacobian(flow.drift), origin, time).reshape(size, size + 1)[:, :size]
    squares = np.zeros(size) if flow.diffusion is None else values_at(flow.diffusion, origin, time)[:, 0]
    return slopes, values_at(flow.drift, origin, time)[:, 0], squares


def _transition(slopes: Array, offset: Array, squares: Array, time: float, extra: int) -> tuple[Array, Array, Array]:
    """x becomes F x + c plus noise of covariance Q: by Van Loan's exponential over a short step, then by doubling.

    F is held as F - 1, so that the slow part of a stiff system is not lost to rounding in the short step.
    """
    size, reach = len(offset), float(np.abs(slopes).sum(axis=0).max()) * time
    doublings = max(0, math.ceil(math.log2(max(reach, 1e-300)))) + extra
    step, zero = time / 2**doublings, np.zeros((size, size))
    checkpoint(20 * (10 + doublings) * size**3)
    integral = expm(np.block([[step * slopes, np.eye(size)], [zero, zero]]))[:size, size:] * step
    excess, shift, noise = slopes @ integral, integral @ offset, zero
    if squares.any():
        joint = expm(np.block([[step * slopes, np.diag(squares / squares.max())], [zero, -step * slopes.T]]))
        noise = joint[:size, size:] @ joint[:size, :size].T * step * squares.max()
    flow = np.eye(size) + excess
    for _ in range(doublings):
        shift, noise = shift + flow @ shift, noise + flow @ noise @ flow.T
        excess = 2 * excess + excess @ excess
        flow = np.eye(size) + excess
    # But 1 + excess loses what has decayed.
    decayed = np.abs(flow) < 1e-6
    return np.where(decayed, expm(time * slopes), flow) if decayed.any() else flow, shift, noise


def _moment_equations(flow: Flow) -> Graph:
    """The rates of the mean, of the start's factor and of the noise's covariance, as a function of them and t."""
    size, rank, tape = flow.size, flow.initial.rank, Tape()
    count = size * (1 + rank + (0 if flow.diffusion is None else size))
    inputs = variables(tape, count + 1)
    here = inputs[[*range(size), -1]]
    drift, slopes = with_derivatives(flow.drift, here, np.append(np.arange(size), -1))
    rates = [drift]
    if rank:
        rates.append(slopes @ inputs[size : size * (1 + rank)].reshape(size, rank))
    if flow.diffusion is not None:
        half = slopes @ inputs[size * (1 + rank) : count].reshape(size, size)
        rates.append(half + half.T + np.eye(size) * applied(flow.diffusion, here))
    return tape.graph(flattened(tape, rates).rows)


class LinearEngine(Engine[Flow]):
    """Exact up to rounding, which a second evaluation along other steps measures."""

    exhausted = "rounding, or the steps of the moment equations, limit the accuracy"

    def propose(self) -> Iterator[Proposal]:
        yield Proposal(frame="moving", resolution=0)

    def _steady(self, extra: int) -> tuple[Array, Array]:
        flow, start, (slopes, offset, squares) = self.equation, self.equation.initial, linear_parts(self.equation, 0)
        # Variables in very different units would spoil the exponential's choice of step.
        slopes, (scales, _) = matrix_balance(slopes, permute=False, separate=True)
        means, covariances = [], []
        for time in self.schedule.times:
            moved, shift, noise = _transition(slopes, offset / scales, squares / scales**2, time, extra)
            factor = moved @ (start.factor / scales[:, None])
            means.append(scales * (moved @ (start.mean / scales) + shift))
            covariances.append((factor @ factor.T + (noise + noise.T) / 2) * np.outer(scales, scales))
        return np.array(means), np.array(covariances).reshape(-1, flow.size, flow.size)

    def _means_at_once(self) -> Array:
        """Without the doubling."""
        slopes, offset, _ = linear_parts(self.equation, 0)
        bordered, start = np.zeros((len(offset) + 1,) * 2), np.append(self.equation.initial.mean, 1)
        bordered[:-1] = np.column_stack([slopes, offset])
        bordered, (scales, _) = matrix_balance(bordered, permute=False, separate=True)
        return np.array([scales * (expm(time * bordered) @ (start / scales)) for time in self.schedule.times])[:, :-1]

    def _driven(self, accuracy: float) -> tuple[Array, Array]:
        flow, start, size = self.equation, self.equation.initial, self.equation.size
        require_memory(100 * size**3, "a driven linear system of that many variables is too large", "use fewer")
        rates = _moment_equations(flow)
        first = np.zeros(len(rates.outputs))
        first[: size * (1 + start.rank)] = np.append(start.mean, start.factor)
        solver = ODESolution(rates, len(first), self.schedule.times, 0, accuracy, _MOST_STEPS)
        values = solver.trajectories(first[:, None]).values[:, :, 0].T
        factors = values[:, size : size * (1 + start.rank)].reshape(len(values), size, start.rank)
        noise = 0 if flow.diffusion is None else values[:, size * (1 + start.rank) :].reshape(-1, size, size)
        return values[:, :size], factors @ factors.transpose(0, 2, 1) + noise

    def evolve(self, proposal: Proposal) -> Path:
        flow = self.equation
        if not np.isfinite(linear_parts(flow, self.schedule.end / math.pi)[0]).all():
            raise ConvergenceError("the drift is not finite")
        mean, covariance = self._driven(1e-13) if flow.depends_on_time else self._steady(1)
        rounding = (_ROUNDING * np.abs(mean) / units(mean, spread(covariance))).max(axis=1)
        how = "its moment equations" if flow.depends_on_time else "matrix exponentials"
        return Path(
            mean=mean,
            covariance=covariance,
            in_time={"rounding": np.maximum(rounding, _ROUNDING)},
            snapshot=lambda k: GaussianSnapshot(mean[k], covariance[k], flow.noise is None),
            cutoff=0,
            frame="moving",
            source=f"the exact Gaussian of a linear system, by {how}",
        )

    def check_path(self, path: Path) -> dict[str, Array]:
        if self.equation.depends_on_time:
            mean, covariance = self._driven(1e-11)
        else:
            mean, covariance = self._means_at_once(), self._steady(4)[1]
        return {"change with other steps": 2 * moment_distance(path.mean, path.std, mean, spread(covariance))}
