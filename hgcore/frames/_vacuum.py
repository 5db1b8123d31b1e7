"""The energy of a product of Gaussians, as a function of where they lie in phase space and how wide they are."""

import math
from itertools import combinations, groupby, product

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._factors import HALF_ROOT, Factor, LinearForm, Term
from hgcore.algebra._modes import written_out
from hgcore.algebra._polynomial import Polynomial, factors_of, p, q, sole_factor
from hgcore.algebra._terms import canonical
from hgcore.algebra._wick import Accumulator, limit_terms
from hgcore.frames._phase import form_coefficients

# The rows of a point, which has a column for each mode.
CENTER, MOMENTUM, SCALE = range(3)
# The step of the differences, in widths. It is long, as they only choose a direction and must not drown in rounding.
_STEP = 0.05


class VacuumEnergy:
    """<0|H|0> without H's `constant`, which would swamp the differences.

    A run is a term's factors on one mode, and the term's average is the product of its runs' averages. Nothing
    is reordered or expanded about the origin, so a far and narrow well loses no digits.
    """

    def __init__(self, operator: Polynomial, modes: int) -> None:
        terms = _single_mode_terms(operator, modes)
        self.modes, self.constant = modes, terms.pop((), 0j).real
        runs: dict[tuple[LinearForm, ...], int] = {(): 0}
        members = []
        for term in terms:
            forms = sorted((form for form in term if isinstance(form, LinearForm)), key=lambda form: form.mode or 0)
            members.append([runs.setdefault(tuple(run), len(runs)) for _, run in groupby(forms, lambda x: x.mode)])
        self._index = np.zeros((len(terms), max(map(len, members), default=1)), int)
        for row, numbers in zip(self._index, members, strict=True):
            row[: len(numbers)] = numbers
        # The (constant, x, y) of each run's k-th factor from the right; short runs are padded with the identity.
        self._table = np.zeros((max(map(len, runs)), 3, len(runs), 1), complex)
        self._table[:, 0] = 1
        for run, number in runs.items():
            for k, form in enumerate(run[::-1]):
                self._table[k, :, number, 0] = form.constant, *form.parts[0][1:]
        self._mode = np.array([run[0].mode if run else -1 for run in runs])
        self._values = np.array(list(terms.values()), complex)
        # How many factors of each run hold a position, and how many a momentum.
        self._orders = (self._table[:, 1:, :, 0] != 0).sum(axis=0)
        self._lengths = np.array(list(map(len, runs)))
        momenta, lengths = self._orders[1, self._index].sum(axis=1), self._lengths[self._index].sum(axis=1)
        is_kinetic = (momenta == 2) & (lengths == 2) & (self._orders[0, self._index].sum(axis=1) == 0)
        shifts_momentum = ((self._table[:, 0] != 0) & (self._table[:, 2] != 0)).any()
        # With a plain kinetic energy, every well is at rest.
        self.is_at_rest = bool(((momenta == 0) | is_kinetic).all() and not shifts_momentum)

    def origin(self) -> Array:
        """With widths that balance each variable's lowest powers of x and p, so that they follow its units."""
        point = np.zeros((3, self.modes))
        lowest: dict[tuple[int, int], tuple[int, float]] = {}
        for term in np.flatnonzero(~self._index[:, 1:].any(axis=1)):
            run = self._index[term, 0]
            if not self._orders[:, run].all():
                key, power = (self._mode[run], int(self._orders[1, run] > 0)), int(self._lengths[run])
                if power > 1 and power < lowest.get(key, (math.inf,))[0]:
                    lowest[key] = power, math.log(abs(self._values[term]))
        for j in range(self.modes):
            if (j, 0) in lowest and (j, 1) in lowest:
                (m, position), (n, momentum) = lowest[j, 0], lowest[j, 1]
                point[SCALE, j] = (momentum - position) / (m + n)
        point[SCALE] = np.exp(point[SCALE])
        return point

    def _averages(self, runs: Array | slice, places: Array) -> Array:
        """Of the runs (rows) at the places (columns). The first axis of the places is that of a point."""
        center, momentum, scale = places
        table = self._table[:, :, runs]
        roots = HALF_ROOT * np.sqrt(np.arange(1, len(table) // 2 + 1))[:, None, None]
        state = np.zeros((len(roots) + 1, table.shape[2], places.shape[-1]), complex)
        state[0] = 1
        for constant, x, y in table:
            before, state = state, (constant + x * center + y * momentum) * state
            along, across = x * scale, 1j * y / scale
            state[1:] += (along + across) * roots * before[:-1]
            state[:-1] += (along - across) * roots * before[1:]
        return np.asarray(state[0])

    def _terms(self, points: Array) -> Array:
        averages = self._averages(slice(None), points[:, self._mode])
        return np.asarray(self._values[:, None] * averages[self._index].prod(axis=1))

    def __call__(self, points: Array) -> Array:
        """At points that are stacked along a last axis."""
        return _finite(self._terms(points).sum(axis=0))

    def magnitude(self, point: Array) -> float:
        """The sum of the sizes of the terms, to which rounding is relative."""
        return float(np.abs(self._terms(point[..., None])).sum() + abs(self.constant))

    def weights(self, point: Array, mode: int) -> Array:
        """Of each run of one mode, when the others are averaged over."""
        averages = self._averages(slice(None), point[:, self._mode, None])[:, 0]
        is_own = self._mode == mode
        averages[is_own] = 1
        terms, slots = np.nonzero(is_own[self._index])
        weights = np.zeros(len(averages), complex)
        np.add.at(weights, self._index[terms, slots], self._values[terms] * averages[self._index[terms]].prod(axis=1))
        return weights

    def of_mode(self, weights: Array, places: Array) -> Array:
        """The terms that hold one mode, at its places. Those of other modes cannot swamp them."""
        runs = np.flatnonzero(weights)
        return _finite(weights[runs] @ self._averages(runs, places))

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian for shifts in widths, with position and momentum of each mode in turn."""
        places = np.repeat(point[:, self._mode, None], 9, axis=2)
        x, y = _STEP * (np.indices((3, 3)).reshape(2, 9) - 1)
        places[CENTER] += x * places[SCALE]
        places[MOMENTUM] += y / places[SCALE]
        f = self._averages(slice(None), places).T.reshape(3, 3, -1)
        slope = np.stack([f[2, 1] - f[0, 1], f[1, 2] - f[1, 0]], axis=1) / (2 * _STEP)
        mixed = (f[2, 2] - f[2, 0] - f[0, 2] + f[0, 0]) / 4
        bends = [[f[2, 1] + f[0, 1] - 2 * f[1, 1], mixed], [mixed, f[1, 2] + f[1, 0] - 2 * f[1, 1]]]
        bend = np.moveaxis(np.array(bends), 2, 0) / _STEP**2
        gradient, hessian = np.zeros((self.modes, 2)), np.zeros((self.modes, self.modes, 2, 2))
        averages, runs, modes = f[1, 1][self._index], self._index.T, self._mode[self._index.T]
        for k, run in enumerate(runs):
            rest = self._values * np.delete(averages, k, axis=1).prod(axis=1)
            np.add.at(gradient, modes[k], (rest[:, None] * slope[run]).real)
            np.add.at(hessian, (modes[k], modes[k]), (rest[:, None, None] * bend[run]).real)
        for k, m in combinations(range(len(runs)), 2):
            rest = self._values * np.delete(averages, [k, m], axis=1).prod(axis=1)
            block = np.einsum("t,ta,tb->tab", rest, slope[runs[k]], slope[runs[m]]).real
            np.add.at(hessian, (modes[k], modes[m]), block)
            np.add.at(hessian, (modes[m], modes[k]), block.transpose(0, 2, 1))
        return gradient.ravel(), hessian.transpose(0, 2, 1, 3).reshape(2 * self.modes, -1)


def _finite(energies: Array) -> Array:
    return np.where(np.isfinite(energies), energies.real, math.inf)


def _single_mode_terms(operator: Polynomial, modes: int) -> dict[Term, complex]:
    """Forms on several modes are multiplied out."""
    plain = written_out(operator, modes, number_too=True)
    pieces: dict[Factor, list[tuple[Term, complex]]] = {}
    for form in factors_of(plain):
        assert isinstance(form, LinearForm)
        if form.mode is not None:
            pieces[form] = [((form,), 1)]
            continue
        pieces[form] = [((), form.constant)] if form.constant else []
        for build, values in zip((q, p), form_coefficients(form, modes), strict=True):
            pieces[form] += [((sole_factor(build(int(j))),), values[j]) for j in np.flatnonzero(values)]
    sums: Accumulator[Term] = Accumulator()
    for term, value in plain.terms.items():
        limit_terms(10 * math.prod(len(pieces[form]) for form in term))
        choices = product(*(pieces[form] for form in term))
        sums.add(map(_joined, choices), value)
    return sums.result()


def _joined(pieces: tuple[tuple[Term, complex], ...]) -> tuple[Term, complex]:
    factors = tuple(factor for term, _ in pieces for factor in term)
    return canonical(factors), math.prod(value for _, value in pieces)
