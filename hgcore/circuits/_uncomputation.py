"""The Toffolis that return a work qubit to zero, which a measurement and a CZ can replace (Gidney 2018).

A work qubit is in |0> when it is given back. So if the last gate to touch it is a Toffoli that targets it, it held
the AND of the controls. No other Toffoli is counted: not one that restores a qubit in use, nor a controlled swap.
"""

from functools import lru_cache

from hgcore.circuits._block import Block, Gate, Inverse, body, first_touches

_TOFFOLI_TARGET = 2


@lru_cache(maxsize=1 << 16)
def uncomputations(block: Block, backwards: bool = False) -> int:
    """How many such Toffolis the block has, or its inverse if `backwards`."""
    if isinstance(block, Inverse):
        return uncomputations(block.block, not backwards)
    count = 0
    for child, qubits, _, times, _, fresh, cleared in body(block, True):
        count += times * uncomputations(child, backwards)
        if zeros := fresh if backwards else cleared:
            count += times * _closing(child, tuple(map(qubits.index, zeros)), backwards)
    return count


@lru_cache(maxsize=1 << 16)
def _closing(block: Block, zeros: tuple[int, ...], backwards: bool) -> int:
    """On how many of these qubits of its own the last gate is a Toffoli that targets it; the first, if `backwards`."""
    if isinstance(block, Gate):
        return int(block.kind == "ccx" and _TOFFOLI_TARGET in zeros)
    if isinstance(block, Inverse):
        return _closing(block.block, zeros, not backwards)
    steps = body(block, True)
    order = range(len(steps)) if backwards else range(len(steps))[::-1]
    return sum(
        _closing(steps[k].block, tuple(map(steps[k].qubits.index, touched)), backwards)
        for k, touched in first_touches(steps, order, zeros)
    )
