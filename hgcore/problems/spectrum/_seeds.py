"""Where to look for low levels: the states that first stand for each sector."""

import math
from itertools import combinations

import numpy as np
from scipy import sparse

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.algebra._modes import ModeTerms
from hgcore.problems.spectrum._rows import Moves
from hgcore.problems.spectrum._symmetries import Symmetries

# The mean field is searched up to this many bosons. An energy that still falls there counts as unbounded.
MOST_BOSONS = 20_000
_DESCENT_STEPS = 40
# A cubic coupling always wins in the end. Past a barrier at this many bosons, that is the hole of a force field.
_FAR_BARRIER = 50
# Terms that change the boson number are weak below this share of those that keep it.
_WEAK = 0.1
# Up to this many conserved numbers, sectors two bosons apart are neighbours too. Their count grows as its square.
_PAIRED_NUMBERS = 8


def lowest_diagonal(moves: Moves, starts: Array, count: int) -> Array:
    """The `count` states of lowest diagonal entry that single bosons, added or removed, lead to from the starts."""
    best = fresh = moves.distinct(starts)
    visited = moves.keys(best)
    unit = np.eye(moves.modes, dtype=np.int32)
    # A walk that goes on for longer is running down a potential with no floor.
    for _ in range(count + 100):
        for part in np.array_split(fresh, 1 + len(fresh) * moves.modes**2 // 2_000_000):
            checkpoint()
            owners, occupied = np.nonzero(part)
            near = np.vstack([best, (part[:, None] + unit).reshape(-1, moves.modes), part[owners] - unit[occupied]])
            near = moves.distinct(near)
            best = near[np.argsort(moves.diagonal(near), kind="stable")[:count]]
        keys = moves.keys(best)
        fresh, visited = best[~np.isin(keys, visited)], np.union1d(visited, keys)
        if not len(fresh):
            break
    return best


def neighbour_steps(symmetries: Symmetries) -> Array:
    """Changes of the occupations that lead from a sector to those next to it."""
    unit = np.eye(symmetries.numbers.shape[1], dtype=np.int32)
    steps = [unit, -unit]
    if 0 < len(symmetries.numbers) <= _PAIRED_NUMBERS:
        kinds = unit[[members[0] for members in symmetries.sectors(unit).values()]]
        pairs = [first + sign * second for first, second in combinations(kinds, 2) for sign in (1, -1)]
        doubles = np.vstack([2 * unit, *pairs])
        steps += [doubles, -doubles]
    return np.vstack(steps)


def mean_field_states(terms: ModeTerms, symmetries: Symmetries) -> tuple[Array, bool]:
    """States at each boson number where the mean-field energy has a minimum, and whether it falls without end.

    Conserved numbers give endlessly many sectors, and the low ones need not lie near the vacuum or have low diagonal
    entries. So the energy of N bosons in one orbital is minimized over the orbital, for a ladder of N.
    """
    modes = symmetries.numbers.shape[1]
    counted = np.flatnonzero(symmetries.numbers.any(axis=0))
    places = {int(mode): place for place, mode in enumerate(counted)}
    own = {key: value for key, value in terms.items() if any(key) and all(j in places for j in key[0] + key[1])}
    if not own:
        return np.zeros((0, modes), np.int32), False
    field = _MeanField(own, places)
    bosons = np.unique(np.geomspace(1, MOST_BOSONS, 40 if len(own) < 5000 else 16).round())
    energies, orbitals = field.minimize(bosons)
    padded = np.concatenate([[0], energies, [-np.inf]])
    minima = np.flatnonzero((energies < padded[:-2]) & (energies <= padded[2:]))
    states = np.zeros((len(minima), modes), np.int32)
    # Rounding the running sum keeps the total.
    running = np.cumsum(bosons[minima, None] * np.abs(orbitals[minima]) ** 2, axis=1).round()
    states[:, counted] = np.diff(running, axis=1, prepend=0)
    falls = energies[-1] < energies[-2] - 1e-9 * field.size(bosons[-1])
    is_hole = degree(own) % 2 and bosons[energies.argmax()] >= _FAR_BARRIER
    return states, bool(falls and not is_hole)


def degree(terms: ModeTerms) -> int:
    return max((len(left) + len(right) for left, right in terms), default=0)


def nearly_conserving(terms: ModeTerms) -> ModeTerms:
    """The terms that keep the boson number, if the others exist and are weak. Otherwise none.

    A weak drive joins the sectors of that number, but gives too little weight for selection to cross between them.
    """
    kept = {key: value for key, value in terms.items() if len(key[0]) == len(key[1])}
    breaking = [abs(value) for key, value in terms.items() if key not in kept]
    couplings = [abs(value) for (left, right), value in kept.items() if left != right or len(left) > 1]
    return kept if breaking and max(breaking) < _WEAK * max(couplings, default=0) else {}


class _MeanField:
    """The energy of N bosons in one orbital u: each term gives its monomial in u times a falling factorial of N."""

    def __init__(self, terms: ModeTerms, places: dict[int, int]) -> None:
        self._modes = modes = len(places)
        width = max(len(left) + len(right) for left, right in terms)
        # The columns of [conj(u), u, 1] that each term multiplies.
        factors = [[places[j] for j in left] + [modes + places[j] for j in right] for left, right in terms]
        self._factors = np.array([row + [2 * modes] * (width - len(row)) for row in factors])
        self._orders = np.array([(len(left), len(right)) for left, right in terms])
        self._values = np.array(list(terms.values()), complex)
        owners, slots = np.nonzero(self._factors < modes)
        self._powers = sparse.csr_array(
            (np.ones(len(owners)), (self._factors[owners, slots], owners)), (modes, len(terms))
        )

    def _coefficients(self, bosons: Array) -> Array:
        falling = np.cumprod(np.maximum(bosons[:, None] - np.arange(self._orders.max()), 0), axis=1)
        roots = np.sqrt(np.hstack([np.ones((len(bosons), 1)), falling]))
        return np.asarray(roots[:, self._orders[:, 0]] * roots[:, self._orders[:, 1]] * self._values)

    def size(self, bosons: float) -> float:
        return float(np.abs(self._coefficients(np.array([bosons]))).max())

    def _evaluate(self, coefficients: Array, orbitals: Array) -> tuple[Array, Array]:
        """The energies, and their derivatives in conj(u)."""
        table = np.hstack([orbitals.conj(), orbitals, np.ones((len(orbitals), 1))])
        products = coefficients
        for column in self._factors.T:
            products = products * table[:, column]
        return products.sum(axis=1).real, (self._powers @ products.T).T / (orbitals.conj() + 1e-300)

    def minimize(self, bosons: Array) -> tuple[Array, Array]:
        """Descends on the sphere from an even orbital, a random one, and the best of those on a single mode."""
        random, modes = np.random.default_rng(0), self._modes
        noise = random.standard_normal((3, len(bosons), modes, 2)) @ [1, 1j] / math.sqrt(modes)
        coefficients = self._coefficients(bosons)
        first = self._factors[:, :1] % modes
        is_single = ((self._factors % modes == first) | (self._factors == 2 * modes)).all(axis=1)
        alone = coefficients[:, is_single].real @ np.eye(modes)[first[is_single, 0]]
        starts = [1 / math.sqrt(modes) + noise[0] / 100, noise[1], np.eye(modes)[alone.argmin(axis=1)] + noise[2] / 100]
        orbitals, coefficients = _unit(np.vstack(starts)), np.tile(coefficients, (3, 1))
        energies, slopes = self._evaluate(coefficients, orbitals)
        lengths = np.full((len(orbitals), 1), 0.3)
        for _ in range(_DESCENT_STEPS):
            checkpoint()
            tangents = slopes - orbitals * (orbitals.conj() * slopes).sum(axis=1, keepdims=True)
            trial = _unit(orbitals - lengths * _unit(tangents))
            trial_energies, trial_slopes = self._evaluate(coefficients, trial)
            better = trial_energies < energies
            orbitals[better], energies[better] = trial[better], trial_energies[better]
            slopes[better] = trial_slopes[better]
            lengths *= np.where(better, 1.3, 0.4)[:, None]
        best = energies.reshape(3, -1).argmin(axis=0) * len(bosons) + np.arange(len(bosons))
        return energies[best], orbitals[best]


def _unit(rows: Array) -> Array:
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300))
