"""Phase estimation in closed form, level by level, at a cost that does not grow with the number of queries."""

import math

import numpy as np

from hgcore import circuits

# This many outcomes from its phase, a level's probability has fallen below rounding.
_REACH = 4096


def _dirichlet(angles: np.ndarray, count: int) -> np.ndarray:
    """Σ cos(n·angle) over the `count` whole numbers n around zero."""
    turns = angles / (2 * math.pi)
    turns = turns - np.round(turns)
    return np.asarray(count * np.sinc(count * turns) / np.sinc(turns))


def phase_amplitudes(block: circuits.PhaseEstimation, outcomes: np.ndarray, level: float) -> np.ndarray:
    """With the flags at zero, for an eigenvalue of the normalized block.

    They are ±(√2/M) Σ_n cos(πn/M) cos(nθ) cos(2πny/M), with cos θ the eigenvalue: four Dirichlet kernels.
    """
    size, phase = 2**block.bits, math.acos(min(max(level, -1), 1))
    angles = 2 * math.pi * outcomes / size
    shifts = [sign * phase + side * math.pi / size for sign in (1, -1) for side in (1, -1)]
    total = sum(_dirichlet(angles + shift, size - 1) for shift in shifts)
    return np.asarray((1 - 2 * (outcomes % 2)) * total * math.sqrt(2) / (4 * size))


def phase_table(block: circuits.PhaseEstimation, levels: np.ndarray) -> np.ndarray:
    """A row for each outcome, and a column for each level."""
    outcomes = np.arange(2**block.bits)
    return np.column_stack([phase_amplitudes(block, outcomes, level) for level in levels.tolist()])


def phase_probabilities(block: circuits.PhaseEstimation, levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each outcome with the flags at zero, for a state with these weights on the levels."""
    size = 2**block.bits
    chances, reach = np.zeros(size), min(_REACH, size)
    for level, weight in zip(levels.tolist(), weights.tolist(), strict=True):
        peak = round(math.acos(min(max(level, -1), 1)) / (2 * math.pi) * size)
        near = np.arange(max(peak - reach, 0), min(peak + reach, size // 2) + 1)
        chances[near] += weight * phase_amplitudes(block, near, level) ** 2
    # The outcomes y and M - y are equally likely.
    chances[size // 2 + 1 :] = chances[size // 2 - 1 : 0 : -1]
    return chances
