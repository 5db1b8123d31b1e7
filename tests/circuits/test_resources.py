import math
from collections import Counter

import numpy as np
import pennylane as qp
import pytest

import hgcore as hg
from hgcore import adag, number, q
from support.operators import encoding, mild_misfit, mild_monomials

TILTED = 2 * number() + 3 * q(0)
CIRCUITS = {
    "normal": lambda: hg.block_encode(mild_monomials(), encoding(2, 6), "pennylane"),
    "padded": lambda: hg.block_encode(number() + q([1, 2j]) ** 2, encoding(2, 2), "pennylane", "padded"),
    "ring": lambda: hg.block_encode(hg.hopping(100) + q(hg.Vector.uniform(100)) ** 2, encoding(100, 2), "pennylane"),
    "amplified": lambda: hg.prepare_ground_state(TILTED, encoding(1, 2), 0.1, "pennylane", success=0.9),
    "squares": lambda: hg.prepare_ground_state(
        hg.posterior_hamiltonian((q([3, 4, 0, 1]) / 5 - 1) ** 2), encoding(4, 2), 0.1, "pennylane", method="squares"
    ),
    "evolution": lambda: hg.hadamard_test(hg.evolve(TILTED, encoding(1, 2), 0.3, 1e-2, "pennylane")),
}


@pytest.mark.parametrize("name", CIRCUITS)
def test_counts_equal_those_of_the_decomposed_circuit(name):
    block = CIRCUITS[name]()
    basic = {
        "X",
        "Z",
        "Hadamard",
        "S",
        "T",
        "Adjoint(S)",
        "Adjoint(T)",
        "CNOT",
        "Toffoli",
        "CSWAP",
        "RY",
        "RZ",
        "PhaseShift",
    }
    [tape], _ = qp.transforms.decompose(qp.tape.QuantumScript([block.on(range(block.num_qubits))]), gate_set=basic)
    counts, resources = Counter(op.name for op in tape.operations), block.resources(1e-4)
    assert resources.toffoli == counts["Toffoli"] + counts["CSWAP"]
    assert resources.rotations == counts["RY"] + counts["RZ"] + counts["PhaseShift"]
    assert resources.gates == len(tape.operations)
    assert resources.toffoli == sum(part.toffoli for part in resources.parts.values())
    synthesis = resources.rotations * math.ceil(3 * math.log2(resources.rotations / 1e-4))
    assert resources.t_gates == 4 * resources.toffoli + counts["T"] + counts["Adjoint(T)"] + synthesis


def test_counts_equal_those_of_pennylanes_estimator():
    from pennylane import estimator

    block = hg.block_encode(q({3: 1, 900: 2}) ** 2, encoding(1000, 3), "pennylane")

    def circuit():
        block.on(range(block.num_qubits))

    gates = {"Toffoli", "CNOT", "X", "Z", "Hadamard", "S", "T", "RY", "RZ", "PhaseShift"}
    counts = estimator.estimate(circuit, gate_set=gates)().gate_counts
    assert counts["Toffoli"] == block.resources().toffoli


def test_a_creation_operator_is_cheap_and_grows_with_log_n():
    small, large = (hg.block_encode(adag({3: 1, 2**n - 5: 2}), encoding(2**n, 8)).resources().toffoli for n in (20, 40))
    assert small <= 1000
    assert large <= 2.1 * small


def test_sums_over_all_modes_grow_with_log_n():
    def cost(modes):
        operator = hg.hopping(modes) + hg.one_body(lambda j: (j / modes) ** 2, modes) + hg.one_body({0: 1, 9: 2}, modes)
        return hg.block_encode(operator, encoding(modes, 4)).resources().gates

    assert cost(2**40) < 2.1 * cost(2**20)


@pytest.mark.parametrize("hamiltonian", [mild_monomials, lambda: hg.posterior_hamiltonian(mild_misfit())])
def test_the_ground_state_is_twenty_times_cheaper_than_padded(hamiltonian):
    ours, padded = (hg.prepare_ground_state(hamiltonian(), encoding(2, 4), 1e-3, method=m) for m in ("auto", "padded"))
    assert 20 * ours.resources().toffoli <= padded.resources().toffoli


def test_a_dense_vector_is_counted_without_listing_its_gates():
    vector = np.cos(np.arange(2**14))
    assert hg.block_encode(adag(vector), encoding(2**14, 2)).resources().rotations == pytest.approx(2**14, rel=0.3)


def test_counts_display_in_a_notebook():
    assert "<td>symmetrization</td>" in hg.block_encode(q(0), encoding(2, 2)).resources()._repr_html_()
