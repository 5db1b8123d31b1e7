"""Joseph's encoding: the wave function's values on a grid of positions."""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array

from hgcore._checks import Array, count_text, require_memory, whole
from hgcore._errors import InputError, TooLargeError
from hgcore._values import Value
from hgcore.algebra._polynomial import Polynomial, as_one_form, as_polynomial, require_modes
from hgcore.algebra._vectors import ExplicitVector
from hgcore.circuits._encoding import Encoding, Options, Primitive, Strings, as_taken_by, require_strings, sub_basis
from hgcore.circuits._lookup import t_cost
from hgcore.circuits._sums import Failure
from hgcore.encodings.grid._error import error_bound
from hgcore.encodings.grid._operators import GridSum
from hgcore.encodings.grid._ordering import GridTerm, grid_terms
from hgcore.encodings.grid._points import highest_level, level_states
from hgcore.encodings.grid._registers import GridDigits, GridLevels
from hgcore.hermite._basis import HermiteBasis, require_basis

_MAX_MODES = 2**12  # every mode's register is listed, even for counting
_MAX_POINTS = 2**10  # the discretization error takes matrices of this size
_MAX_ENTRIES = 2**25  # of the isometry, which has no zeros


class GridEncoding(Encoding, Value):
    """A register of log2(`points`) qubits for each mode, mode 0 first, most significant qubit first.

    The value k stands for the position √(2π / points) (k - (points - 1) / 2). The momenta are the same numbers,
    through the Fourier transform. |α> is the product of the sampled Hermite functions, orthonormalized in order.

    A block does not project on the cutoff. It holds the operator, written as Σ c (Q P + P Q) / 2 with Q a product of
    positions and P one of momenta, on the grid's q and p. So `number()` is Σ (q² + p² - 1) / 2.
    """

    basis: HermiteBasis
    points: int = 16

    def __post_init__(self) -> None:
        points = vars(self)["points"] = whole(self.points, "points", 2)
        if points & (points - 1):
            raise InputError(f"points must be a power of two, not {points}")
        if points > _MAX_POINTS:
            raise TooLargeError(f"a grid is limited to {_MAX_POINTS} points a mode")
        if require_basis(self.basis).modes > _MAX_MODES:
            raise TooLargeError(
                f"a grid has a register for each mode, and is limited to {_MAX_MODES} modes, not "
                f"{count_text(self.basis.modes)}; use SymmetricEncoding or SortedEncoding"
            )
        if self._top > highest_level(points):
            raise InputError(
                f"a grid of {points} points holds Hermite functions up to degree {highest_level(points)}, "
                f"not {self._top}; use more points or a lower cutoff"
            )

    @property
    def _top(self) -> int:
        """The most bosons that one mode can have."""
        return int(self.basis.cutoff / min(self.basis.weights or (1,)) + 1e-9)

    @property
    def register_qubits(self) -> int:
        return self.points.bit_length() - 1

    @property
    def num_qubits(self) -> int:
        return self.basis.modes * self.register_qubits

    @property
    def vacuum_is_zero(self) -> bool:
        return False

    def isometry(self) -> csc_array:
        return csc_array(self._columns(self._occupations(self.basis, _MAX_ENTRIES)))

    def _occupations(self, basis: HermiteBasis, limit: float) -> Array:
        """Of the basis, if its states on the whole grid have few enough amplitudes."""
        if self.num_qubits > math.log2(max(limit, 1)) or 2**self.num_qubits * basis.dimension > limit:
            raise TooLargeError(f"the states on a grid of {self.num_qubits} qubits are too large to write down")
        return basis.occupations

    def _columns(self, occupations: Array) -> Array:
        require_memory(48 * 2**self.num_qubits * len(occupations), "the grid is too large", "use fewer points")
        states = level_states(self.points, self._top)
        columns = np.ones((1, len(occupations)))
        for levels in occupations.T:
            columns = (columns[:, None] * states[:, levels]).reshape(-1, len(levels))
        return columns

    def strings(self, modes: Array, limit: float) -> Strings:
        small = self._occupations(sub_basis(self.basis, modes), _MAX_ENTRIES)
        require_strings(2**self.num_qubits * len(small), limit)
        occupations = np.zeros((len(small), self.basis.modes), int)
        occupations[:, modes] = small
        values = self._columns(occupations)
        bits = np.indices((2,) * self.num_qubits, np.uint8).reshape(self.num_qubits, -1).T.astype(bool)
        columns = np.repeat(np.arange(len(small)), len(values))
        return Strings(np.tile(bits, (len(small), 1)), columns, values.T.ravel())

    def on_basis(self, basis: HermiteBasis) -> "GridEncoding":
        return replace(self, basis=basis)

    def reference_basis(self) -> HermiteBasis:
        """Every state that the grid holds. Levels that have converged in it are also those of the grid's operator."""
        return HermiteBasis(self.basis.modes, highest_level(self.points))

    def _terms(self, operator: Polynomial) -> tuple[list[GridTerm], tuple[ExplicitVector, ...]]:
        polynomial = as_polynomial(operator)
        require_modes(polynomial, self.basis.modes)
        return grid_terms(as_one_form(as_taken_by(self, polynomial)), self.basis.modes)

    def operator_gates(self, operator: Polynomial, options: Options) -> Primitive:
        """Each term costs its own norm on the grid, or a little more with `minimize="t"`."""
        terms, vectors = self._terms(operator)
        if not terms:
            return Primitive(Failure(self.num_qubits))
        digits = GridDigits(self.register_qubits, unary=options.minimize == "t")
        block = GridSum.of(terms, vectors, self.basis.modes, digits)
        if not math.isfinite(block.normalization):
            raise TooLargeError("the operator's norm on the grid overflows; scale it down")
        if options.minimize == "t":
            block = replace(block, precision=options.precision)
            block = min(block, replace(block, wide=True), key=t_cost)
        return Primitive(block, block.normalization, block.error)

    def fock_gates(self, bosons: tuple[int, ...]) -> Primitive:
        levels = np.bincount(np.array(bosons, dtype=int), minlength=self.basis.modes)
        return Primitive(GridLevels(self.register_qubits, tuple(levels.tolist())))

    def discretization_error(self, operator: Polynomial) -> float:
        """A bound on ‖V† B V - the Galerkin matrix‖, for B the block times its normalization."""
        return error_bound(*self._terms(operator), self.points, self._top)
