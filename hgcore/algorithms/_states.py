"""State preparation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hgcore._checks import whole
from hgcore._errors import InputError
from hgcore.backends._base import BlockEncoding
from hgcore.backends._registry import BackendLike, realize
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._encoding import Encoding, require_encoding
from hgcore.circuits._states import EncodedState, FockState
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState, coefficients_in


def prepare_state(
    state: Mapping[int, int] | HermiteState | Any, encoding: Encoding, backend: BackendLike = "dense"
) -> BlockEncoding:
    """V as a circuit: from the all-zero state to an encoded state, with certainty.

    Args:
        state: A Fock state as `{mode: occupation}`, at any size; or a small `HermiteState` or vector of
            coefficients, which is normalized. The latter costs a rotation for each of its bit strings.
    """
    return realize(state_block(state, require_encoding(encoding)), backend)


def _degree(counts: dict[int, int], basis: HermiteBasis) -> float:
    return sum(count * (basis.weights[mode] if basis.weights else 1) for mode, count in counts.items())


def state_block(state: Any, encoding: Encoding) -> EncodedBlock:
    basis = encoding.basis
    if isinstance(state, Mapping):
        counts = {whole(mode, "a mode"): whole(count, "an occupation") for mode, count in state.items()}
        if max(counts, default=0) >= basis.modes or _degree(counts, basis) > basis.cutoff + 1e-9:
            raise InputError(f"the Fock state {counts} is not in {basis}")
        return FockState(encoding, tuple(mode for mode in sorted(counts) for _ in range(counts[mode])))
    coefficients = coefficients_in(basis, state)
    return EncodedState(encoding, coefficients / np.linalg.norm(coefficients))
