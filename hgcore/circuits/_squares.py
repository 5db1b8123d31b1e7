"""The stack of squares of a Hamiltonian that remembers its factors."""

import math

import numpy as np
from scipy.linalg import null_space

from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial, a, require_modes, squares_of, vectors_of
from hgcore.circuits._encoding import Encoding, Options
from hgcore.circuits._operators import EXACT, SquaresBlock, frozen

_COMPLETED_MODES = 256  # each idle direction adds a row, and a dense vector to prepare


def squares_block(hamiltonian: Polynomial, encoding: Encoding, options: Options = EXACT) -> SquaresBlock:
    """The stack S of the D_j with S†S = Π_m H Π_m."""
    modes = encoding.basis.modes
    rows = list(squares_of(hamiltonian))
    require_modes(hamiltonian, modes)
    if not rows:
        raise InputError(
            "method 'squares' needs a Hamiltonian that knows its factors: one from posterior_hamiltonian, or the "
            "operator of an inverse or stationary problem; use method 'normal'"
        )
    if not encoding.basis.cutoff:
        raise InputError("method 'squares' needs a cutoff of at least 1")
    if len(rows) < modes:
        rows += _idle_rows(rows, modes)
    return SquaresBlock(encoding, tuple(map(frozen, rows)), options)


def _idle_rows(rows: list[Polynomial], modes: int) -> list[Polynomial]:
    """Along a direction that no factor involves H is 2n, the square of √2 a."""
    if modes > _COMPLETED_MODES:
        raise TooLargeError(
            f"method 'squares' stacks one factor for each of the {modes} modes, of which {len(rows)} are active; "
            "use method 'normal', or prepare_ground_state, which stacks the active ones alone"
        )
    vectors = np.array([vector.entries(modes) for row in rows for vector in vectors_of(row)])
    # The active directions are real, and there is one for each row.
    _, _, directions = np.linalg.svd(np.vstack([vectors.real, vectors.imag]), full_matrices=False)
    active = directions[: len(rows)]
    return [math.sqrt(2) * a(direction) for direction in null_space(active).T]
