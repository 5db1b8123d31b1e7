"""The solution of an ODE as a function of its initial values and constants, for many points at once."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array, require_memory
from hgcore._deadline import checkpoint
from hgcore._errors import InputError
from hgcore._threads import in_threads, spans, thread_count
from hgcore.models._derivatives import with_derivatives
from hgcore.models._graph import Graph
from hgcore.models._kernels import ABS, FLOOR, LESS, LESS_EQUAL, MAXIMUM, MINIMUM, RUNNING, STIFF, Method, integrate
from hgcore.models._recording import External
from hgcore.models._structure import row_degrees
from hgcore.models._symbolic import variables as traced_variables
from hgcore.models._tape import Tape

# More lanes share the interpreter's overhead, but all of them wait for a span's last point.
_LANES = 32
# The deadline is checked between pieces of about this many seconds.
_PIECE_SECONDS = 0.05
# The steps of a typical point: over the whole interval, and more for each time and each switch.
_TYPICAL_STEPS, _STEPS_PER_SWITCH = 60, 60
_STAGE_SECONDS = 4e-9  # For each variable, beside the drift.
# An implicit step gains less on a decaying variable than an explicit one, so it follows it less far.
_EXPLICIT_DEPTH, _IMPLICIT_DEPTH = 1e-100, 1e-30


def _lower_triangle(rows: list[list[float]]) -> Array:
    table = np.zeros((len(rows) + 1, len(rows) + 1))
    for place, row in enumerate(rows, 1):
        table[place, : len(row)] = row
    return table


@cache
def _dormand_prince() -> Method:
    from scipy.integrate import DOP853

    weights, errors = _lower_triangle([*DOP853.A[1:].tolist(), DOP853.B.tolist()]), np.array([DOP853.E5, DOP853.E3])
    return Method(np.append(DOP853.C, 1.0), weights, errors, np.zeros((0, 0)), np.zeros(0), 8.0, _EXPLICIT_DEPTH)


@cache
def _rodas() -> Method:
    """Hairer and Wanner's stiffly accurate Rosenbrock method of order 4."""
    fifth = [1.221224509226641, 6.019134481288629, 12.53708332932085, -0.6878860361058950]
    weights = [
        [1.544],
        [0.9466785280815826, 0.2557011698983284],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817],
        fifth,
        [*fifth, 1],
        [*fifth, 1, 1],
    ]
    couplings = [
        [-5.6688],
        [-2.430093356833875, -0.2063599157091915],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
        [8.083246795922522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    ]
    nodes, gammas = np.array([0, 0.386, 0.21, 0.63, 1, 1, 1]), np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
    errors = np.zeros((2, len(nodes)))
    errors[0, 5] = 1
    return Method(nodes, _lower_triangle(weights), errors, _lower_triangle(couplings), gammas, 4.0, _IMPLICIT_DEPTH)


class Trajectories(NamedTuple):
    """Points are the last axis.

    Attributes:
        values: (variable, time, point), NaN beyond a failure.
        failed_at: The time at which a point blew up, left the drift's domain or ran out of steps; else infinity.
            Of failures on both sides of the start, the later one.
        steps: How many steps each point tried.
    """

    values: Array
    failed_at: Array
    steps: Array


class ODESolution(External):
    """From [initial values, constants] to each variable at each of the times, the times varying fastest.

    Points start with an explicit method, and go on with an implicit one if they prove stiff.

    Args:
        drift: From [variables, t, constants] to the variables' rates.
        tolerance: Of each step, relative to each variable's own size at that time.
        most_steps: A point fails after this many, beside two for each of the times.
    """

    def __init__(
        self,
        drift: Graph,
        variables: int,
        times: Array,
        start: float,
        tolerance: float = 1e-8,
        most_steps: int = 50_000,
    ) -> None:
        self.drift, self.variables, self.times = drift, variables, np.array(times, float).ravel()
        self.start, self.tolerance, self.most_steps = float(start), float(tolerance), int(most_steps)
        if len(drift.outputs) != variables or drift.inputs <= variables:
            raise InputError(f"an ODE in {variables} variable(s) needs as many drifts, not {len(drift.outputs)}")
        if not np.isfinite([*self.times, self.start]).all():
            raise InputError("an ODE's times and start must be finite")
        if not 1e-14 <= tolerance < 1:
            raise InputError(f"an ODE's tolerance must be between 1e-14 and 1, not {tolerance}")
        self.size = variables * len(self.times)
        switches = len(self._watched[0].outputs) - variables
        steps = _TYPICAL_STEPS * (1e-8 / tolerance) ** (1 / 8) + len(np.unique(self.times))
        stage = drift.cost + _STAGE_SECONDS * variables
        self.cost = float((steps + _STEPS_PER_SWITCH * switches) * len(_dormand_prince().nodes) * stage)

    @cached_property
    def _watched(self) -> tuple[Graph, int]:
        """The drift, its conditions and the sides of its kinks; and how many of those kinks move with the variables.

        A kink in time alone counts as a condition, so that no step skips a pulse such as |t - 2| < 0.01.
        """
        drift, tape = self.drift, Tape()
        placed = tape.splice(drift, tape.inputs(drift.inputs))
        is_timed = row_degrees(drift, np.arange(drift.inputs) == self.variables) > 0
        is_moving = row_degrees(drift, np.arange(drift.inputs) < self.variables) > 0
        is_jump = np.isin(drift.operations, (LESS, LESS_EQUAL, FLOOR)) & (is_timed | is_moving)
        kinks = np.flatnonzero(np.isin(drift.operations, (ABS, MINIMUM, MAXIMUM)) & (is_timed | is_moving))
        kinks = kinks[np.argsort(is_moving[kinks], kind="stable")]
        first, last = (placed[drift.operands[at]] for at in (drift.starts[kinks], drift.starts[kinks + 1] - 1))
        sides = tape.apply(LESS, first, np.where(drift.operations[kinks] == ABS, tape.constants(np.zeros(1)), last))
        return tape.graph(np.concatenate([placed[drift.outputs], placed[is_jump], sides])), int(is_moving[kinks].sum())

    @cached_property
    def _slopes(self) -> Graph:
        tape, places = Tape(), np.arange(self.drift.inputs)
        directions = np.where(places <= self.variables, places, -1)
        return tape.graph(with_derivatives(self.drift, traced_variables(tape, len(places)), directions)[1].rows)

    def __call__(self, points: Array) -> Array:
        return self.trajectories(points).values.reshape(self.size, points.shape[1])

    def trajectories(self, points: Array) -> Trajectories:
        if len(points) != self.drift.inputs - 1:
            raise AssertionError(f"the ODE takes {self.drift.inputs - 1} arguments, not {len(points)}")
        count = points.shape[1]
        require_memory(24 * self.size * count, "the ODE's solutions are too many", "ask for fewer times")
        values = np.empty((self.variables, len(self.times), count))
        values[:, self.times == self.start] = points[: self.variables, None]
        failed_at, steps = np.full(count, np.inf), np.zeros(count)
        for sign in (-1.0, 1.0):
            is_ahead = sign * self.times > sign * self.start
            if is_ahead.any():
                times, places = np.unique(sign * self.times[is_ahead], return_inverse=True)
                found, reached = self._one_way(points, times, sign, steps)
                values[:, is_ahead] = found[:, places]
                failed_at = np.where(reached < times[-1], sign * reached, failed_at)
        return Trajectories(values, failed_at, steps)

    def _one_way(self, points: Array, times: Array, sign: float, steps: Array) -> tuple[Array, Array]:
        """The values at ascending times, and the time that each point reached. All times are multiplied by the sign."""
        count, (drift, kinks) = points.shape[1], self._watched
        inputs = np.ascontiguousarray(np.insert(np.asarray(points, float), self.variables, 0.0, axis=0))
        reached, status = np.full(count, sign * self.start), np.full(count, RUNNING)
        values = np.full((self.variables, len(times), count), np.nan)
        most_steps = self.most_steps + 2 * len(times)

        def advance(queue: Array, method: Method, slopes: Graph) -> None:
            def run(part: Array) -> None:
                limits = self.tolerance, sign, most_steps, min(_LANES, len(part))
                graphs = (drift.code, drift.outputs, kinks), (slopes.code, slopes.outputs)
                integrate(*graphs, method, limits, times, part, (inputs, reached, status, steps), values)

            parts = [queue[first:last] for first, last in spans(0, len(queue), 4 * _LANES)]
            longest = max(4 * _LANES, int(_PIECE_SECONDS / self.cost / (100 if len(method.couplings) else 1)))
            pieces = [part[first : first + longest] for part in parts for first in range(0, len(part), longest)]
            for first in range(0, len(pieces), 2 * thread_count()):
                checkpoint()
                in_threads(run, pieces[first : first + 2 * thread_count()])

        advance(np.arange(count), _dormand_prince(), drift)
        if (status == STIFF).any():
            require_memory(8 * thread_count() * _LANES * self.variables**2, "the stiff ODE is too large", "reduce it")
            advance(np.flatnonzero(status == STIFF), _rodas(), self._slopes)
        return values, reached
