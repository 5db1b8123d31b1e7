"""Linear changes of an operator's positions and momenta that keep their commutators."""

from dataclasses import dataclass

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._factors import HALF_ROOT, Factor, LinearForm
from hgcore.algebra._modes import ModeTerms, written_out
from hgcore.algebra._polynomial import Polynomial, affine, substituted
from hgcore.algebra._vectors import explicit

# A quadratic form this near to singular, with its diagonal scaled to 1, has a free direction and no normal modes.
_SINGULAR = 1e-12
# Smaller entries of a turn are rounding. Left in, they would hide the symmetries of the terms.
_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class PhaseFrame:
    """x = center + scale · z and p = momentum + p_z / scale, where (z, p_z) = turn @ (w, p_w).

    The basis is in w. The turn is symplectic and has no units; None stands for the identity.
    """

    center: Array
    momentum: Array
    scale: Array
    turn: Array | None = None

    @classmethod
    def scaled(cls, center: Array, scale: Array) -> "PhaseFrame":
        return cls(center, np.zeros(len(center)), scale)

    @property
    def is_plain(self) -> bool:
        """Whether a function of w is the same function of z."""
        return self.turn is None and not self.momentum.any()

    @property
    def name(self) -> str:
        if self.turn is not None:
            return "normal"
        return "affine" if self.center.any() or self.momentum.any() or (self.scale != 1).any() else "none"

    def applied(self, operator: Polynomial) -> Polynomial:
        """The operator in w."""
        if self.name == "none":
            return operator
        size = len(self.center)
        modes = np.arange(size)

        def image(form: Factor) -> Polynomial:
            assert isinstance(form, LinearForm)
            x, y = form_coefficients(form, size)
            constant = form.constant + complex(x @ self.center + y @ self.momentum)
            row = np.concatenate([x * self.scale, y / self.scale])
            if self.turn is not None:
                row = row @ self.turn
            return affine(constant, [(explicit(modes, row[:size]), 1, 0), (explicit(modes, row[size:]), 0, 1)])

        return substituted(written_out(operator, size, number_too=True), image)

    def bosons(self, other: "PhaseFrame") -> float:
        """The mean number of this frame's bosons in the vacuum of one that is not turned."""
        offset = np.concatenate(
            [(other.center - self.center) / self.scale, (other.momentum - self.momentum) * self.scale]
        )
        widths = np.concatenate([other.scale / self.scale, self.scale / other.scale])
        if self.turn is not None:
            back = np.linalg.inv(self.turn)
            offset, widths = back @ offset, back * widths
        return max(0.0, float((offset**2).sum() / 2 + (widths**2).sum() / 4 - len(self.scale) / 2))


def form_coefficients(form: LinearForm, modes: int) -> tuple[Array, Array]:
    """Of each position, and of each momentum."""
    rows = np.array([vector.entries(modes) for vector, _, _ in form.parts])
    return np.array([x for _, x, _ in form.parts]) @ rows, np.array([y for _, _, y in form.parts]) @ rows


def commutators(modes: int) -> Array:
    """Ω, with [r_a, r_b] = i Ω_ab for r = (x, p)."""
    return np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(modes))


def squeezing(turn: Array) -> float:
    """The mean number of bosons in the turned vacuum."""
    return float((turn**2).sum() - len(turn)) / 4


def quadratic_part(terms: ModeTerms, modes: int) -> tuple[Array, Array]:
    """The gradient and the Hessian in (x, p), averaged over the vacuum: normal order has done the averaging."""
    linear, square = np.zeros(2 * modes, complex), np.zeros((2 * modes, 2 * modes), complex)
    for (left, right), value in terms.items():
        places = (*left, *(modes + j for j in right))
        if len(places) == 1:
            linear[places] += value
        elif len(places) == 2:
            square[places] += value
    ladders = HALF_ROOT * np.kron([[1, -1j], [1, 1j]], np.eye(modes))
    return (linear @ ladders).real, (ladders.T @ (square + square.T) @ ladders).real


def normal_modes(hessian: Array) -> tuple[Array, Array] | None:
    """Williamson's form: frequencies ω and a symplectic T with Tᵀ K T = diag(ω, ω). None unless K is positive."""
    size, diagonal = len(hessian) // 2, np.diag(hessian)
    if not np.isfinite(hessian).all() or diagonal.min() <= 0:
        return None
    unit = hessian / np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    if np.linalg.eigvalsh(unit)[0] < _SINGULAR:
        return None
    root = np.linalg.cholesky(hessian)
    if np.abs(unit[:size, size:]).max() < _ROUNDING:
        # Positions stay functions of positions, so a real operator stays real.
        left, frequencies, right = np.linalg.svd(root[:size, :size].T @ root[size:, size:])
        turn = np.zeros_like(hessian)
        turn[:size, :size], turn[size:, size:] = root[size:, size:] @ right.T, root[:size, :size] @ left
    else:
        values, vectors = np.linalg.eigh(1j * root.T @ commutators(size) @ root)
        frequencies, vectors = values[size:], vectors[:, size:] / HALF_ROOT
        turn = commutators(size) @ root @ np.hstack([vectors.real, -vectors.imag])
    if frequencies.min() <= 0:
        return None
    turn /= np.tile(np.sqrt(frequencies), 2)
    turn[np.abs(turn) < _ROUNDING] = 0
    return frequencies, turn
