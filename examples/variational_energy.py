"""Minimizes <2n + 0.7q> with trainable gates in front of the Hadamard test of a block encoding."""

import pennylane as qp
from pennylane import numpy as np

import hgcore as hg

encoding = hg.SymmetricEncoding(hg.HermiteBasis(modes=1, cutoff=2))
hamiltonian = 2 * hg.number() + 0.7 * hg.q(0)
block = hg.block_encode(hamiltonian, encoding, backend="pennylane")
test = hg.hadamard_test(block)
*_, test_wire, first, second = wires = list(range(test.num_qubits))


@qp.qnode(qp.device("lightning.qubit", wires=wires), diff_method="adjoint")
def mean_z(angles: np.tensor) -> qp.measurements.ExpectationMP:
    # The same gate on both registers, and a symmetric entangler, keep the state in the encoded subspace.
    qp.IsingXX(np.pi / 2, [first, second])
    for wire in (first, second):
        qp.RZ(angles[1], wire)
    qp.IsingXX(-np.pi / 2, [first, second])
    for wire in (first, second):
        qp.RY(angles[0], wire)
    test.on(wires)
    return qp.expval(qp.Z(test_wire))


angles, optimizer = np.array([0.5, 0.1], requires_grad=True), qp.GradientDescentOptimizer(0.1)
for _ in range(25):
    angles = optimizer.step(lambda x: block.normalization * mean_z(x), angles)

energy = float(block.normalization * mean_z(angles))
exact = hg.eigenstates(hamiltonian, encoding.basis).values[0]
print(f"from gates {energy:.6f}, from the Galerkin matrix {exact:.6f}")
