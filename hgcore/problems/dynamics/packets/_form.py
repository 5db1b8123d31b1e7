"""A linear PDE in one frame that moves, as a circuit needs it."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.algebra._differential import differential_terms
from hgcore.algebra._polynomial import Polynomial, p, product, q, total
from hgcore.algebra._real import RealPolynomial
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._projection import project
from hgcore.hermite._state import HermiteState
from hgcore.hermite._surrogates import surrogate
from hgcore.models._operators import multiplication
from hgcore.problems.dynamics._equations import Ensemble, LinearPDE
from hgcore.problems.dynamics._forms import Form, surrogate_note
from hgcore.problems.dynamics._starts import joined, survey, within
from hgcore.problems.dynamics.packets._anharmonic import Equations, Motion, Words
from hgcore.problems.dynamics.packets._fitting import Expansion, of_ensemble, of_state
from hgcore.problems.dynamics.packets._packet import Packet
from hgcore.problems.dynamics.packets._sums import PacketSnapshot, moments

# A polynomial must hold over the region that the basis covers, not only over its vacuum.
_FIT_WIDTH = 1.5
_FEWEST_STEPS = 24


def _combination(weights: Array, operators: Iterable[Polynomial]) -> Polynomial:
    return total(complex(weight) * operator for weight, operator in zip(weights, operators, strict=True) if weight)


@lru_cache(maxsize=4096)
def _monomial(powers: tuple[int, ...], orders: tuple[int, ...]) -> Polynomial:
    return product([*map(q, powers), *(1j * p(j) for j in orders)])


class PacketForm(Form):
    """The frame takes the phase of its Gaussian, and leaves growth and decay to the state."""

    frame, is_steady = "moving", False

    def __init__(self, equation: LinearPDE, end: float) -> None:
        from scipy.integrate import solve_ivp

        self._equation, self.reading, self._error = equation, equation.reading, 0.0
        self._words, self._is_real = Words(equation.operator), equation.operator.is_real
        self._positions, self._slopes = [q(j) for j in range(equation.size)], [1j * p(j) for j in range(equation.size)]
        with np.errstate(all="ignore"):
            self._first, self._is_exact = self._first_packet()
            self._equations = Equations(self._words, replace(self._first, log=0j, coefficients=np.ones(1), cutoff=0))
            longest, start = (end or 1) / _FEWEST_STEPS, self._equations.initial
            found = solve_ivp(
                self._equations.rates,
                (0, end),
                start,
                "DOP853",
                dense_output=True,
                rtol=1e-12,
                atol=1e-12,
                max_step=longest,
            )
        if not found.success:
            raise ConvergenceError(f"no frame follows the solution beyond t = {found.t[-1]:.3g}")
        self._states = found.sol

    def _first_packet(self) -> tuple[Packet, bool]:
        """The frame at the start, and whether its coefficients are those of the start."""
        equation, start = self._equation, self._equation.start
        if isinstance(start, Ensemble):
            return of_ensemble(start, self.reading), True
        self._is_real &= not np.iscomplexobj(equation.initial_values(np.full((equation.size, 1), 0.37)))
        if isinstance(start, HermiteState):
            return of_state(start), True
        found = survey(equation.initial_values, equation.size)
        self._function = within(equation.initial_values, found.reach)
        [fit] = Expansion(self._function, [joined(found.parts)], self.reading == "plain").fits
        return fit.gaussian or fit.frame, fit.gaussian is not None

    def _frame(self, time: float) -> Packet:
        frame = self._equations.packet(self._states(time))
        return replace(frame, log=1j * frame.log.imag)

    def _carried(self, motion: Motion) -> Polynomial:
        """What the frame's motion and its phase do to the state."""
        z, slopes = self._positions, self._slopes
        terms = [
            _combination(1j * math.sqrt(2) * motion.linear.imag, z),
            _combination(-math.sqrt(2) * motion.linear.real, slopes),
            *(
                x * (_combination(1j * row.imag, z) - _combination(row.real, slopes))
                for x, row in zip(z, motion.quadratic, strict=True)
            ),
        ]
        trace = np.trace(motion.quadratic)
        return total(terms) + complex(1j * motion.constant.imag - trace / 2)

    def generator(self, time: float) -> Polynomial:
        frame, size = self._frame(time), self._equation.size
        letters = self.coordinates(time) + [
            _combination(column, self._slopes)
            - _combination(1j * column @ frame.chirp, self._positions)
            + complex(1j * k)
            for column, k in zip(frame.inverse.T, frame.momentum, strict=True)
        ]
        terms = [complex(value) * product(letters[j] for j in word) for word, value in self._words.at(time)]
        for term in self._words.others:
            found = surrogate(term.coefficient, time, frame.center, frame.width, _FIT_WIDTH)
            self._error = max(self._error, found.error)
            self.notes = surrogate_note(self._error)
            left, right = (product(letters[j] for j in side) for side in self._words.sides(term))
            terms.append(left * multiplication(found.polynomials, size) * right)
        # Multiplied out, so that what the motion cancels is gone, and costs a circuit nothing.
        whole = differential_terms(total(terms), size)
        noise = 1e-14 * max(map(abs, whole.values()), default=0)
        for key, value in differential_terms(self._carried(self._equations.motion(frame, time)), size).items():
            whole[key] = whole.get(key, 0) - value
        return total(
            value * _monomial(powers, orders) for (powers, orders), value in whole.items() if abs(value) > noise
        )

    def start(self, basis: HermiteBasis) -> tuple[Array, float]:
        first, frame = self._first, self._frame(0)
        if self._is_exact:
            packet = first.with_cutoff(basis.cutoff)
            vector = packet.coefficients[packet.basis.index(basis.occupations)] * np.exp(first.log)
            whole = math.exp(2 * first.log_norm)
        else:

            def state(z: Array) -> Array:
                return np.asarray(
                    self._function(frame.center[:, None] + frame.width @ z) * np.exp(-frame.log_envelope(z))
                )

            vector, whole = project(state, basis)
        missed = abs(1 - float(np.linalg.norm(vector)) ** 2 / whole) if whole else 1.0
        return vector if vector.imag.any() else vector.real, missed

    def coordinates(self, time: float) -> list[Polynomial]:
        frame = self._frame(time)
        return [
            RealPolynomial.affine(*row).operator(self._positions) for row in zip(frame.center, frame.width, strict=True)
        ]

    def _packet(self, time: float, state: HermiteState) -> Packet:
        own = of_state(state)
        return replace(self._frame(time), coefficients=own.coefficients, cutoff=own.cutoff)

    def moments(self, time: float, state: HermiteState) -> tuple[float, Array, Array]:
        found = moments([self._packet(time, state)], self.reading)
        return found.mass * float(np.exp(found.shift)), found.mean, found.covariance

    def snapshot(self, time: float, state: HermiteState) -> PacketSnapshot:
        packet = self._packet(time, state)
        return PacketSnapshot([packet.with_cutoff(state.basis.cutoff)], self.reading, self._is_real)
