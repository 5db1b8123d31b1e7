"""The check of a linear combination of Hamiltonian simulations."""

import numpy as np
from scipy.linalg import expm

from hgcore.algebra._polynomial import a, number
from hgcore.algorithms._linear import evolve_linear
from hgcore.backends._probes import random_state
from hgcore.conformance._subject import Subject, landed, own_operator
from hgcore.encodings.grid._encoding import GridEncoding

_GENERATOR = 1.5 * a(0) - 0.4 * number() + 0.3j
# A finer error takes more nodes, and so more qubits, than a quick check can run.
_TIME, _ERROR = 0.3, 0.05


def non_normal_evolution(subject: Subject) -> float:
    """By how much it misses the error that was asked for, and what it leaves on the work qubits."""
    encoding = subject.encoding(1, 1)
    if isinstance(encoding, GridEncoding):
        # It is held to its own operator, so a coarse grid tests as much. A fine one is too wide to run.
        encoding = GridEncoding(encoding.basis, points=4)
    matrix, isometry = own_operator(_GENERATOR, encoding)
    block = evolve_linear(_GENERATOR, encoding, _TIME, _ERROR, subject.circuits_on(encoding))
    probe = random_state(len(matrix))
    answer = isometry @ (expm(_TIME * matrix) @ probe)
    end, stray = landed(block, isometry @ probe, len(answer))
    return max(float(np.linalg.norm(block.normalization * end - answer)) - _ERROR, 0.0) + stray
