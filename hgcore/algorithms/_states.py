"""State preparation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hgcore._checks import whole
from hgcore._errors import InputError
from hgcore.backends._base import BlockEncoding
from hgcore.backends._registry import BackendLike, realize
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._encoding import Encoding
from hgcore.circuits._states import EncodedState, FockState
from hgcore.encodings.symmetric._encoding import SymmetricEncoding, require_symmetric
from hgcore.hermite._state import HermiteState, coefficients_in


def prepare_state(
    state: Mapping[int, int] | HermiteState | Any, encoding: Encoding, backend: BackendLike = "dense"
) -> BlockEncoding:
    """V_m as a circuit: from the all-zero state to an encoded state, with certainty.

    Args:
        state: A Fock state as `{mode: occupation}`, at any size; or a small `HermiteState` or vector of
            coefficients, which is normalized. The latter costs up to (modes + 1)^cutoff rotations.
    """
    return realize(state_block(state, require_symmetric(encoding)), backend)


def state_block(state: Any, encoding: SymmetricEncoding) -> EncodedBlock:
    basis = encoding.basis
    if isinstance(state, Mapping):
        counts = {whole(mode, "a mode"): whole(count, "an occupation") for mode, count in state.items()}
        if max(counts, default=0) >= basis.modes or sum(counts.values()) > basis.cutoff:
            raise InputError(f"the Fock state {counts} is not in {basis}")
        return FockState(encoding, tuple(mode for mode in sorted(counts) for _ in range(counts[mode])))
    coefficients = coefficients_in(basis, state)
    return EncodedState(encoding, coefficients / np.linalg.norm(coefficients))
