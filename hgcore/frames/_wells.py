"""Shifting and scaling the variables of an operator, and the choice that lowers its vacuum energy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby, product

import numpy as np

from hgcore._budget import Budget
from hgcore._checks import Array
from hgcore.algebra._factors import HALF_ROOT, Factor, LinearForm, Term
from hgcore.algebra._modes import written_out
from hgcore.algebra._polynomial import Polynomial, affine, factors_of, p, q, sole_factor, substituted
from hgcore.algebra._terms import canonical
from hgcore.algebra._vectors import explicit
from hgcore.algebra._wick import Accumulator, limit_terms

# Sweeps of coordinate descent, and the move (in widths) at which they stop. The cutoff makes up for a rough frame.
_SWEEPS = 12
_SETTLED = 0.02
# With no minimum within this many widths, or this logarithm of the scale, the energy counts as unbounded.
_FARTHEST_SHIFT = 1e12
_FARTHEST_STRETCH = 60
# A well that another's basis holds with this many bosons is the same well.
_SAME_WELL = 2
# Up to this many modes, the search starts in every orthant, at several distances; their number grows as 2^modes.
_FEW_MODES = 3


def rescaled(operator: Polynomial, center: Array, scale: Array) -> Polynomial:
    """The operator in z, where x = center + scale · z."""
    if not center.any() and (scale == 1).all():
        return operator
    modes = np.arange(len(center))

    def image(form: Factor) -> Polynomial:
        assert isinstance(form, LinearForm)
        x, y = _coefficients(form, len(center))
        return affine(
            form.constant + complex(x @ center),
            [(explicit(modes, x * scale), 1, 0), (explicit(modes, y / scale), 0, 1)],
        )

    return substituted(written_out(operator, len(center), number_too=True), image)


def _coefficients(form: LinearForm, modes: int) -> tuple[Array, Array]:
    rows = np.array([vector.entries(modes) for vector, _, _ in form.parts])
    return np.array([x for _, x, _ in form.parts]) @ rows, np.array([y for _, _, y in form.parts]) @ rows


def _single_mode_terms(operator: Polynomial, modes: int) -> dict[Term, complex]:
    """Forms on several modes are multiplied out. Nothing is reordered, so no coefficient is lost to rounding."""
    plain = written_out(operator, modes, number_too=True)
    pieces: dict[Factor, list[tuple[Term, complex]]] = {}
    for form in factors_of(plain):
        assert isinstance(form, LinearForm)
        if form.mode is not None:
            pieces[form] = [((form,), 1)]
            continue
        pieces[form] = [((), form.constant)] if form.constant else []
        for build, values in zip((q, p), _coefficients(form, modes), strict=True):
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


def vacuum_energy(operator: Polynomial, modes: int) -> Callable[[Array, Array], float]:
    """<0|H|0> as a function of the center and the scale."""
    terms = _single_mode_terms(operator, modes)
    # A run is a term's factors on one mode, and the term's average is the product of its runs' averages.
    runs: dict[tuple[LinearForm, ...], int] = {(): 0}
    members = []
    for term in terms:
        forms = sorted((form for form in term if isinstance(form, LinearForm)), key=lambda form: form.mode or 0)
        members.append([runs.setdefault(tuple(run), len(runs)) for _, run in groupby(forms, lambda form: form.mode)])
    index = np.zeros((len(terms), max(map(len, members), default=0)), int)
    for row, numbers in zip(index, members, strict=True):
        row[: len(numbers)] = numbers
    length = max(map(len, runs))
    # The (constant, x, y) of each run's k-th factor from the right; short runs are padded with the identity.
    table = np.zeros((length, 3, len(runs), 1), complex)
    table[:, 0] = 1
    for run, number in runs.items():
        for k, form in enumerate(run[::-1]):
            table[k, :, number, 0] = form.constant, *form.parts[0][1:]
    mode = np.array([run[0].mode if run else 0 for run in runs])
    values = np.array(list(terms.values()))
    roots = HALF_ROOT * np.sqrt(np.arange(1, length // 2 + 1))

    def energy(center: Array, scale: Array) -> float:
        state = np.zeros((len(runs), len(roots) + 1), complex)
        state[:, 0] = 1
        shift, width = center[mode, None], scale[mode, None]
        with np.errstate(all="ignore"):
            for constant, x, y in table:
                before, state = state, (constant + x * shift) * state
                state[:, 1:] += (x * width + 1j * y / width) * roots * before[:, :-1]
                state[:, :-1] += (x * width - 1j * y / width) * roots * before[:, 1:]
            total = float((values @ state[index, 0].prod(axis=1)).real)
        return total if math.isfinite(total) else math.inf

    return energy


@dataclass(frozen=True, eq=False)
class Well:
    """A local minimum of the vacuum energy. Its own levels may lie up to `margin` below `energy`."""

    center: Array
    scale: Array
    energy: float
    margin: float

    def bosons(self, center: Array, scale: Array) -> float:
        """A cutoff at which a basis of that center and scale holds this well's Gaussian."""
        from_shift = ((self.center - center) / scale) ** 2 / 2
        from_squeeze = (self.scale / scale - scale / self.scale) ** 2 / 4
        mean = (from_shift + from_squeeze).sum()
        return float(mean + 3 * math.sqrt(mean))


def _downhill(line: Callable[[float], float], reach: float) -> float | None:
    """The nearest minimum along a line; None if there is none within reach."""
    from scipy.optimize import minimize_scalar

    here = line(0)
    step = -0.1 if line(-0.1) < line(0.1) else 0.1
    behind, at = -step, 0.0
    while (there := line(at + step)) < here:
        behind, at = at, at + step
        here = there
        step *= 1.5
        if abs(at) > reach:
            return None
    found = minimize_scalar(line, bounds=sorted((behind, at + step)), method="bounded", options={"xatol": 1e-3})
    return float(found.x) if found.fun < here - 1e-14 * abs(here) else at


def _settle(energy: Callable[[Array, Array], float], center: Array, scale: Array, budget: Budget) -> Well | None:
    center, scale = center.copy(), scale.copy()
    for _ in range(_SWEEPS):
        moved = 0.0
        for axis in np.eye(len(center)):
            if budget.must_start:
                break
            shift = _downhill(lambda t: energy(center + t * scale * axis, scale), _FARTHEST_SHIFT)  # noqa: B023
            if shift is None:
                return None
            center += shift * scale * axis
            stretch = _downhill(lambda t: energy(center, scale * np.exp(t * axis)), _FARTHEST_STRETCH)  # noqa: B023
            if stretch is None:
                return None
            scale *= np.exp(stretch * axis)
            moved = max(moved, abs(shift), abs(stretch))
        if moved < _SETTLED:
            break
    value = energy(center, scale)
    if value == math.inf:
        return None
    margin = 2 * abs(energy(center, scale / 1.5) - value)
    return Well(center, scale, value, margin)


def find_wells(operator: Polynomial, modes: int, budget: Budget) -> list[Well]:
    """From the origin and from starts around the well found there, the lowest first."""
    energy = vacuum_energy(operator, modes)
    wells: list[Well] = []

    def start(center: Array, scale: Array) -> None:
        well = _settle(energy, center, scale, budget)
        if well and all(well.bosons(other.center, other.scale) > _SAME_WELL for other in wells):
            wells.append(well)

    center, scale = np.zeros(modes), np.ones(modes)
    start(center, scale)
    if wells:
        center, scale = wells[0].center, wells[0].scale
    if operator.degree > 2:
        if modes <= _FEW_MODES:
            signs = np.array(list(product((1, -1), repeat=modes)))
            distances = [4, 20, 1000]
        else:
            signs = np.random.default_rng(0).choice((1, -1), (2, modes))
            distances = [10]
        start(-center, scale)
        for distance in distances:
            for sign in signs:
                start(center + distance * sign * scale, scale / 2)
    return sorted(wells, key=lambda well: well.energy)
