"""A complete hgcore backend that uses only the public interface."""

import numpy as np

from hgcore.backends import Backend, BlockEncoding, hookimpl


class NumpyBlock(BlockEncoding):
    def operation(self, wires):
        return [(gate.matrix(), tuple(wires[k] for k in places)) for gate, places in self.circuit.gates()]

    def standard_gates(self, *, adjoint=False, controlled=False):
        gates = self.on(range(controlled, controlled + self.num_qubits))
        for matrix, wires in [(matrix.conj().T, wires) for matrix, wires in gates[::-1]] if adjoint else gates:
            idle = np.kron(np.diag([1, 0]), np.eye(len(matrix)))
            yield (idle + np.kron(np.diag([0, 1]), matrix), (0, *wires)) if controlled else (matrix, wires)

    def simulate(self, state, *, adjoint=False, controlled=False):
        state = state.reshape((2,) * (controlled + self.num_qubits))
        for matrix, wires in self.standard_gates(adjoint=adjoint, controlled=controlled):
            front = np.moveaxis(state, wires, range(len(wires)))
            moved = (matrix @ front.reshape(len(matrix), -1)).reshape(front.shape)
            state = np.moveaxis(moved, range(len(wires)), wires)
        return state.ravel()


@hookimpl
def hgcore_backend():
    return Backend("numpy", lambda: NumpyBlock)
