import runpy

import numpy as np
import pytest

import hgcore as hg
from hgcore import conformance
from hgcore.algebra import LinearForm
from hgcore.backends import Backend
from hgcore.circuits import OperatorBlock
from hgcore.conformance._checks import CHECKS
from hgcore_dense._backend import DenseBlockEncoding
from support.operators import DATA, encoding

NumpyBlock = runpy.run_path(str(DATA / "outside_plugin" / "numpy_backend.py"))["NumpyBlock"]


class TestDense(conformance.BackendTests):
    backend = "dense"


class TestPennyLane(conformance.BackendTests):
    backend = "pennylane"


class TestCirq(conformance.BackendTests):
    backend = "cirq"


class WrongPhase(DenseBlockEncoding):
    def simulate(self, state, **form):
        return np.exp(1e-6j) * super().simulate(state, **form)


class PhaseLostUnderControl(NumpyBlock):
    def standard_gates(self, *, adjoint=False, controlled=False):
        yield from super().standard_gates(adjoint=adjoint, controlled=controlled)
        if controlled:
            yield np.diag([1, 1j]), (0,)


class NaiveTruncation(DenseBlockEncoding):
    @property
    def _block(self):
        if not isinstance(self.circuit, OperatorBlock):
            return super()._block
        basis = self.encoding.basis
        total = np.zeros((basis.dimension,) * 2, complex)
        for term, value in self.circuit.operator.terms.items():
            factors = [hg.galerkin(hg.Polynomial({(factor,): 1}), basis).toarray() for factor in term]
            total += value * np.linalg.multi_dot([np.eye(basis.dimension)] * 2 + factors)
        return total / self.normalization


class Leaks(NumpyBlock):
    """Adds an antisymmetric part, which V†BV cannot see."""

    def simulate(self, state, **form):
        result = super().simulate(state, **form)
        if self.encoding.basis.cutoff > 1:
            result[[1, 1 << self.encoding.register_qubits]] += [1e-4, -1e-4]
        return result


class DirtyWorkQubit(NumpyBlock):
    """Leaves a work qubit set only where the block has failed anyway."""

    def operation(self, wires):
        dirt = [(np.eye(4)[[0, 1, 3, 2]], (wires[self.work_qubits], wires[0]))] if self.work_qubits else []
        return super().operation(wires) + dirt


@pytest.mark.parametrize(
    ("broken", "check", "sign"),
    [
        (WrongPhase, "creation", "block"),
        (PhaseLostUnderControl, "creation", "controlled"),
        (NaiveTruncation, "cutoff boundary", "block"),
        (Leaks, "creation", "block"),
        (DirtyWorkQubit, "creation", "work qubits"),
    ],
)
def test_a_broken_backend_fails(broken, check, sign):
    backend = Backend("broken", lambda: broken)
    assert CHECKS[check](Backend("sound", lambda: broken.__base__)) < 1e-12
    with pytest.raises(pytest.fail.Exception):
        getattr(type("Suite", (conformance.BackendTests,), {"backend": backend})(), "test_" + check.replace(" ", "_"))()
    verdict = hg.verify(hg.block_encode(hg.q(0) ** 2, encoding(1, 2), backend))
    assert not verdict
    assert verdict.errors[sign] > 1e-9


@pytest.mark.parametrize("broken", [PhaseLostUnderControl, DirtyWorkQubit])
def test_sparse_verification_catches_faults_too(broken):
    block = hg.block_encode(hg.q({9: 1, 70_000: 2}), encoding(2**20, 2), Backend("broken", lambda: broken))
    assert not hg.verify(block)


def test_the_whole_suite_reports_failures_and_exceptions():
    class Raises(DenseBlockEncoding):
        def apply(self, state=None):
            raise RuntimeError("boom")

    assert not conformance.run(Backend("broken", lambda: NaiveTruncation))
    assert "boom" in str(result := conformance.run(Backend("broken", lambda: Raises)))
    assert not result


def test_conformance_of_matrices_is_not_called_verified():
    result = conformance.run("dense")
    assert (result.passed, result.verified, result.source) == (True, False, "matrices")
    assert "verified" not in str(result).lower()


@pytest.mark.parametrize("check", [name for name in CHECKS if "squares" in name])
def test_the_checks_of_squares_can_fail(check):
    assert CHECKS[check](Backend("broken", lambda: WrongPhase)) > 1e-7


def test_nan_never_passes():
    assert not hg.Verification({"fine": 0.0, "block": np.nan}, "")


def test_the_dense_backend_runs_no_circuit_and_no_galerkin_kernel(monkeypatch):
    from hgcore.circuits import Block
    from hgcore.hermite._assembly import Assembler

    registers, operator = encoding(2, 2), hg.q([1, 2]) ** 3
    assert all(isinstance(factor, LinearForm) for term in operator.terms for factor in term)
    expected, isometry = hg.galerkin(operator, registers.basis), registers.isometry().toarray()
    monkeypatch.setattr(Block, "steps", None)
    monkeypatch.setattr(Assembler, "rows", None)
    block = hg.block_encode(operator, registers, "dense")
    unitary = block.on(range(block.num_qubits)).matrix
    assert np.allclose(unitary.conj().T @ unitary, np.eye(32))
    assert np.allclose(block.normalization * unitary[:16, :16] @ isometry, isometry @ expected)
