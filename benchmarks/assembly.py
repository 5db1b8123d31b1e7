"""Assembly of the chain beside QuSpin and QuTiP, counting the operator and the basis on every side."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from measure import chain, matrix_bytes, peak_memory, require, timed

import hgcore as hg

# q² and q⁴ in normal order, as {(creators, annihilators): coefficient}.
SQUARE = {(2, 0): 0.5, (1, 1): 1.0, (0, 2): 0.5, (0, 0): 0.5}
FOURTH = {(k, 4 - k): math.comb(4, k) / 4 for k in range(5)} | {(2, 0): 1.5, (1, 1): 3.0, (0, 2): 1.5, (0, 0): 0.75}


def normal_terms(modes: int) -> dict[tuple[tuple[int, ...], tuple[int, ...]], float]:
    terms: dict[tuple[tuple[int, ...], tuple[int, ...]], float] = {}
    for j in range(modes):
        pieces = [(((j,), (j,)), 2.0), *((((j,) * c, (j,) * a), x) for (c, a), x in FOURTH.items())]
        for (c, a), x in SQUARE.items() if j + 1 < modes else ():
            pieces += [(((j,) * c + (j + 1,) * d, (j,) * a + (j + 1,) * b), x * y) for (d, b), y in SQUARE.items()]
        for key, value in pieces:
            terms[key] = terms.get(key, 0.0) + value
    return terms


def with_quspin(modes: int, cutoff: int) -> tuple[Any, Any]:
    from quspin.basis import boson_basis_general
    from quspin.operators import hamiltonian

    static: dict[str, list[list[float]]] = {}
    for (creators, annihilators), value in normal_terms(modes).items():
        word = "+" * len(creators) + "-" * len(annihilators)
        static.setdefault(word or "I", []).append([value, *(creators + annihilators or (0,))])
    basis = boson_basis_general(modes, Nb=list(range(cutoff + 1)), sps=cutoff + 1)
    checks = {"check_herm": False, "check_symm": False, "check_pcon": False}
    matrix = hamiltonian(list(map(list, static.items())), [], basis=basis, dtype=np.float64, **checks).tocsr()
    return matrix, lambda: [
        [int(x) // (cutoff + 1) ** k % (cutoff + 1) for k in range(modes)][::-1] for x in basis.states
    ]


def with_qutip(modes: int, cutoff: int) -> tuple[Any, Any]:
    import qutip

    dimensions = [cutoff + 1] * modes
    lower = qutip.enr_destroy(dimensions, cutoff)
    known = {(): qutip.enr_identity(dimensions, cutoff)}

    def lowering(word: tuple[int, ...]) -> Any:
        if word not in known:
            known[word] = lowering(word[:-1]) @ lower[word[-1]]
        return known[word]

    total = sum(
        value * (lowering(left).dag() @ lowering(right)) for (left, right), value in normal_terms(modes).items()
    )
    return total.to("CSR").data_as("csr_matrix"), lambda: list(
        qutip.enr_state_dictionaries(dimensions, cutoff)[2].values()
    )


def compare(modes: int, cutoff: int) -> None:
    def ours() -> Any:
        return hg.galerkin(chain(modes), hg.HermiteBasis(modes, cutoff))

    seconds, matrix = timed(ours)
    line = f"({modes}, {cutoff}): {matrix.shape[0]:,} states, hgcore {seconds:.3f} s"
    for name, peer in (("QuSpin", with_quspin), ("QuTiP", with_qutip)):
        peer(2, 2)
        peer_seconds, (theirs, states) = timed(
            lambda peer=peer: peer(modes, cutoff), 3 if name == "QuSpin" else 1, False
        )
        order = hg.HermiteBasis(modes, cutoff).index(states())
        require(abs(matrix[order][:, order] - scipy.sparse.csr_array(theirs)).max() < 1e-10, f"{name}'s matrix")
        line += f", {name} {peer_seconds:.2f} s ({peer_seconds / seconds:.1f}x)"
    print(f"{line}; peak memory {peak_memory(ours) / matrix_bytes(matrix):.2f} of the matrix", flush=True)


def run() -> None:
    for modes, cutoff in (10, 6), (11, 9), (12, 8), (20, 4), (2, 10):
        compare(modes, cutoff)
