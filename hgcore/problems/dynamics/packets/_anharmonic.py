"""A packet under any operator: its frame follows the best Gaussian, and its coefficients take up the rest."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hgcore._budget import Budget
from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError, TooLargeError
from hgcore.algebra._differential import differential_terms
from hgcore.algebra._real import powers
from hgcore.hermite._functions import hermite_functions, quadrature
from hgcore.hermite._projection import tensor_grid
from hgcore.models._fields import degree_in_space, depends_on_time, polynomials_at
from hgcore.models._operators import Operator, Term
from hgcore.problems.dynamics.packets._ladders import LinearForms, form_applied, lowered, lowering, padded, raising
from hgcore.problems.dynamics.packets._packet import Packet, basis_of

# A product of positions (0 ... size - 1) and derivatives (size ...), from left to right.
Word = tuple[int, ...]
_MOST_NODES = 1_000_000
# Above this many states, it pays to take each product only to the degree that is needed of it.
_LARGE = 1500
# Points on an axis for the residual, far denser than the basis needs, so that they see a narrow barrier.
_DENSE = {1: 2000, 2: 150}
# A pulse in time is not stepped over if it lasts a few stages of such a step.
_FEWEST_DRIVEN_STEPS = 40
# After this many steps, the rest of a run is foreseen.
_SETTLING_STEPS = 15


class Words:
    """The polynomial terms of an operator as words, and its `others`."""

    def __init__(self, operator: Operator) -> None:
        self.size = size = operator.size
        self.others = [term for term in operator.terms if degree_in_space(term.coefficient) == math.inf]
        polynomial = [term for term in operator.terms if degree_in_space(term.coefficient) < math.inf]
        self._driven = [term for term in polynomial if depends_on_time(term.coefficient)]
        listed = differential_terms(operator.polynomial, size).items()
        self._steady = [((*x, *(size + j for j in orders)), value) for (x, orders), value in listed]
        self._steady += [
            pair for term in polynomial if not depends_on_time(term.coefficient) for pair in self._of(term, 0)
        ]
        own = (len(term.left + term.right) + int(degree_in_space(term.coefficient)) for term in polynomial)
        self.degree = max([2, operator.polynomial.degree, *own, *(2 * len(x.left + x.right) for x in self.others)])

    def sides(self, term: Term) -> tuple[Word, Word]:
        return tuple(self.size + j for j in term.left), tuple(self.size + j for j in term.right)

    def _of(self, term: Term, time: float) -> Iterator[tuple[Word, complex]]:
        left, right = self.sides(term)
        for unit, part in zip((1, 1j), polynomials_at(term.coefficient, time), strict=True):
            for key, value in part.terms.items():
                yield (*left, *(j for j, power in powers(key) for _ in range(power)), *right), unit * value

    def at(self, time: float) -> list[tuple[Word, complex]]:
        return self._steady + [pair for term in self._driven for pair in self._of(term, time)]


def ladder_forms(frame: Packet) -> Array:
    """Each x_j, and then each ∂_j, as a form in (a, a†, 1) on ψ."""
    size, forms = frame.size, np.empty((2 * frame.size, 2 * frame.size + 1), complex)
    slopes = frame.inverse.T / math.sqrt(2)
    chirps = -1j * slopes @ frame.chirp
    forms[:size, :size] = forms[:size, size:-1] = frame.width / math.sqrt(2)
    forms[size:, :size], forms[size:, size:-1] = chirps + slopes, chirps - slopes
    forms[:size, -1], forms[size:, -1] = frame.center, 1j * frame.momentum
    return forms


class _Action:
    """L ψ up to a cutoff, with quadrature for what is no polynomial. `lost` is what that last left above the cutoff."""

    def __init__(self, words: Words, cutoff: int, is_dense: bool = False) -> None:
        self._words, self.basis, self._is_dense, self.lost = words, basis_of(words.size, cutoff), is_dense, 0.0
        size, is_large = words.size, words.size > 3 and self.basis.dimension > _LARGE and not words.others
        self._forms = None if is_large else LinearForms(self.basis, 2 * size)
        if not words.others:
            return
        count = cutoff + {1: 24, 2: 10, 3: 5}.get(size, 1) + is_dense
        if count**size > _MOST_NODES:
            raise TooLargeError("a coefficient that is no polynomial needs too many points in that many variables")
        nodes, weights = quadrature(count)
        if is_dense and size in _DENSE:
            reach = math.sqrt(2 * cutoff + 1) + 5
            nodes, step = np.linspace(-reach, reach, _DENSE[size], retstep=True)
            weights = np.full(len(nodes), step)
        self._nodes, self._table = (
            tensor_grid(nodes, size),
            (hermite_functions(cutoff, nodes) * np.sqrt(weights)).astype(complex),
        )

    def _transformed(self, tensor: Array, table: Array) -> Array:
        for _ in range(self._words.size):
            tensor = tensor.reshape(len(table), -1).T @ table
        return tensor

    def _on_nodes(self, vector: Array) -> Array:
        tensor = np.zeros((self.basis.cutoff + 1,) * self._words.size, complex)
        tensor[tuple(self.basis.occupations.T)] = vector
        return self._transformed(tensor, self._table).ravel()

    def _projected(self, values: Array) -> Array:
        tensor = self._transformed(values, self._table.T).reshape((self.basis.cutoff + 1,) * self._words.size)
        return np.asarray(tensor[tuple(self.basis.occupations.T)])

    def _by_degrees(self, forms: Array, words: list[tuple[Word, complex]], vector: Array) -> Array:
        size = self._words.size
        own = next(degree for degree in range(self.basis.cutoff + 1) if math.comb(size + degree, size) == len(vector))
        top, degrees = self.basis.cutoff if self._is_dense else max(own, 2), {Word(): own}
        for word, _ in words:
            for k in range(len(word)):
                degrees[word[k:]] = max(degrees.get(word[k:], 0), min(own + len(word) - k, top + k))
        known, total = {Word(): vector}, np.zeros(math.comb(size + top, size), complex)
        for word in sorted(degrees, key=len)[1:]:
            checkpoint()
            known[word] = form_applied(forms[word[0]], known[word[1:]], degrees[word[1:]], degrees[word])
        for word, value in words:
            total[: len(known[word])] += value * known[word][: len(total)]
        return total

    def __call__(
        self, frame: Packet, forms: Array, time: float, words: list[tuple[Word, complex]], vector: Array
    ) -> Array:
        if self._forms is None:
            return self._by_degrees(forms, words, vector)
        matrices, known = self._forms.matrices(forms), {Word(): padded(vector, self.basis.dimension)}

        def applied(word: Word) -> Array:
            if word not in known:
                known[word] = matrices[word[0]] @ applied(word[1:])
            return known[word]

        total, self.lost = np.zeros(self.basis.dimension, complex), 0.0
        for word, value in words:
            total += value * applied(word)
        for term in self._words.others:
            left, right = self._words.sides(term)
            values = term.values(frame.center[:, None] + frame.width @ self._nodes, time) * self._on_nodes(
                applied(right)
            )
            product = self._projected(values)
            lost = float(np.linalg.norm(values - self._on_nodes(product))) if self._is_dense else 0.0
            for letter in reversed(left):
                product = matrices[letter] @ product
                lost *= float(np.linalg.norm(forms[letter])) * math.sqrt(2 * self.basis.cutoff)
            total, self.lost = total + product, self.lost + lost
        known.clear()
        return total


class Motion(NamedTuple):
    """L h_0 = (constant + linear·a† + a†·quadratic·a† / 2 + ...) h_0. The frame moves so as to cancel the last two."""

    constant: complex
    linear: Array
    quadratic: Array

    def rates(self, frame: Packet) -> list[Array]:
        """Of the centre, the width, the momentum and the chirp."""
        drift, stretch = math.sqrt(2) * self.linear.real, self.quadratic.real
        push, bend = math.sqrt(2) * self.linear.imag - frame.chirp @ drift, stretch @ frame.chirp
        return [
            frame.width @ drift,
            frame.width @ stretch,
            frame.inverse.T @ push,
            bend + bend.T - 2 * self.quadratic.imag,
        ]

    def phase_rate(self, frame: Packet) -> complex:
        """The constant in what the motion does to ψ."""
        travel = math.sqrt(2) * frame.momentum @ frame.width @ self.linear.real
        return complex(1j * (np.trace(self.quadratic.imag) / 2 - travel))

    def applied(self, packet: Packet, cutoff: int) -> Array:
        """The rest of it, which is skew: l·a† + a†·Q·a† / 2 minus their adjoint, plus i a†·Im Q·a."""
        basis, size = basis_of(packet.size, cutoff), packet.size
        vector, (down, up) = padded(packet.coefficients, basis.dimension), (lowering(basis), raising(basis))
        once = lowered(basis, vector)
        raised = np.array([up @ np.outer(row, vector).ravel() for row in self.quadratic / 2])
        raised += np.outer(self.linear, vector) + 1j * self.quadratic.imag @ once
        twice = np.einsum("jnj->n", (down @ (self.quadratic.conj() @ once).T).reshape(size, -1, size))
        return np.asarray(up @ raised.ravel() - self.linear.conj() @ once - twice / 2)


class Equations:
    """For a packet at one cutoff, as a vector of numbers that are all of order one in the units of its start."""

    def __init__(self, words: Words, start: Packet) -> None:
        self._words, self._start, self._scale = words, start, np.linalg.norm(start.width, axis=1)
        self._vacuum = _Action(words, max(2, 1 + words.degree // 2))
        self._action = _Action(words, start.cutoff + words.degree // 2)
        size = start.size
        self._edges = np.cumsum([0, size, size**2, size, size**2, 1]).tolist()
        self._pairs = lowering(basis_of(size, 2))

    @cached_property
    def _whole(self) -> _Action:
        spare = 6 if self._words.others and self._words.size <= 3 else 0
        return _Action(self._words, self._start.cutoff + self._words.degree + spare, is_dense=True)

    def _packed(self, parts: list[Array], log: complex, vector: Array) -> Array:
        (center, width, momentum, chirp), scale = parts, self._scale
        return np.concatenate(
            [center / scale, (width / scale[:, None]).ravel(), momentum * scale, chirp.ravel(), [log], vector]
        )

    @property
    def initial(self) -> Array:
        start = self._start
        parts = [0 * start.center, start.width, 0 * start.momentum, start.chirp]
        return self._packed(parts, 0j, start.coefficients / np.linalg.norm(start.coefficients))

    def packet(self, state: Array) -> Packet:
        start, scale, (_, a, b, c, d, e), real = self._start, self._scale, self._edges, state.real
        width, chirp = real[a:b].reshape(a, a) * scale[:, None], real[c:d].reshape(a, a).copy()
        log = start.log_norm + 1j * start.log.imag + state[d]
        return Packet(
            start.center + scale * real[:a],
            width,
            start.momentum + real[b:c] / scale,
            chirp,
            log,
            state[e:],
            start.cutoff,
        )

    def _motion(self, frame: Packet, forms: Array, time: float, words: list[tuple[Word, complex]]) -> Motion:
        size, count = frame.size, self._pairs.shape[1]
        image = self._vacuum(frame, forms, time, words, np.ones(1, complex))[:count]
        return Motion(image[0], image[1 : size + 1], (self._pairs @ image).reshape(size, count)[:, 1 : size + 1])

    def motion(self, frame: Packet, time: float) -> Motion:
        return self._motion(frame, ladder_forms(frame), time, self._words.at(time))

    def rates(self, time: float, state: Array) -> Array:
        checkpoint()
        if not np.isfinite(state).all():
            return np.full(len(state), math.nan, complex)
        packet, words = self.packet(state), self._words.at(time)
        forms, vector = ladder_forms(packet), packet.coefficients
        motion = self._motion(packet, forms, time, words)
        change = self._action(packet, forms, time, words, vector)[: len(vector)] - motion.applied(packet, packet.cutoff)
        # The mean rate goes into the logarithm, so that the coefficients keep their norm and turn slowly.
        mean = np.vdot(vector, change) / np.vdot(vector, vector)
        return self._packed(motion.rates(packet), mean - motion.phase_rate(packet), change - mean * vector)

    def residual(self, time: float, packet: Packet) -> tuple[float, float]:
        """The norm of what the equations leave out of dψ/dt, and the frame's speed in its own widths."""
        forms, words, vector = ladder_forms(packet), self._words.at(time), packet.coefficients
        motion, whole = self._motion(packet, forms, time, words), self._whole(packet, forms, time, words, vector)
        carried = motion.applied(packet, packet.cutoff + 2)
        whole[: len(vector)] -= self._action(packet, forms, time, words, vector)[: len(vector)]
        whole[len(vector) : len(carried)] -= carried[len(vector) :]
        speed = 2 * np.linalg.norm(motion.linear.real) + 3 * np.abs(motion.quadratic.real).max()
        return math.hypot(float(np.linalg.norm(whole)), self._whole.lost), float(speed)


class AnharmonicFlow:
    """Each packet's `slack` is Duhamel's bound: the residual of all earlier times, grown at the highest rate.

    A packet is given up when that passes `most_slack`, or when it would need more than `most_steps`.

    Attributes:
        reached: The earliest time at which one was given up.
        steps: Of all packets so far.
    """

    def __init__(
        self, operator: Operator, growth: float, accuracy: float, most_slack: float, most_steps: float, budget: Budget
    ) -> None:
        self._words, self._growth, self._accuracy, self._budget = Words(operator), growth, accuracy, budget
        self._most_slack, self._most_steps, self._is_driven = most_slack, most_steps, operator.depends_on_time
        self.reached, self.steps = math.inf, 0

    def _require_hope(self, slack: float, steps: int, time: float, share: float) -> None:
        """`share` is how much has been done of the way to the next time."""
        is_slow = steps > self._most_steps * (min(share, 1) if steps > _SETTLING_STEPS else 1)
        if is_slow or not slack <= self._most_slack or self._budget.remaining < 0:
            self.reached = min(self.reached, time)
            raise ConvergenceError("the solution does not stay a few packets")

    def evolve(self, packet: Packet, times: Array) -> Iterator[Packet]:
        """From the first time to each of the others."""
        from scipy.integrate import DOP853

        equations, time, slack, steps = Equations(self._words, packet), times[0], packet.slack, 0
        longest = times[-1] / (_FEWEST_DRIVEN_STEPS if self._is_driven else 6)
        state, (residual, speed), length = equations.initial, equations.residual(time, packet), None
        residual /= float(np.linalg.norm(packet.coefficients))
        # The solver bounds the mean square of the errors, not their sum.
        accuracy = self._accuracy * min(1, 10 / math.sqrt(len(state)))
        for last in times[1:]:
            if last > time:
                length = min(length or longest / (1 + longest * speed) / 4, last - time)
                solver = DOP853(equations.rates, time, state, last, rtol=1e-13, atol=accuracy, first_step=length)
            while time < last:
                # A step must not carry the packet over a barrier that it has not yet felt.
                solver.max_step = min(longest, 1 / (speed + 1e-300)) if self._words.others else longest
                try:
                    solver.step()
                    before, packet, earlier = packet, equations.packet(solver.y), residual
                    residual, speed = equations.residual(solver.t, packet)
                except np.linalg.LinAlgError:
                    solver.status = "failed"
                if solver.status == "failed":
                    self._require_hope(math.inf, steps, time, 1)
                excess = np.exp(self._growth * (solver.t - time) + before.log_norm - packet.log_norm)
                slack = slack * excess + (solver.t - time) * (earlier * excess + residual) / 2
                # Once the packet has settled, the bound will go on growing at no less than half its present rate.
                ahead = excess ** ((last - solver.t) / (solver.t - time) / 2) if steps > _SETTLING_STEPS else 1
                time, state, length, steps = solver.t, solver.y, solver.h_abs, steps + 1
                self.steps += 1
                self._require_hope(min(slack * ahead, 1e300), steps, time, (time - times[0]) / (last - times[0]))
            yield replace(packet, slack=float(slack))
