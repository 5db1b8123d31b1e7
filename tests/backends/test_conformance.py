import math
import runpy

import numpy as np
import pytest

import hgcore as hg
from hgcore import conformance
from hgcore.algebra import LinearForm
from hgcore.backends import Backend
from hgcore.circuits import OperatorBlock, Primitive
from hgcore.conformance._checks import CHECKS
from hgcore.conformance._subject import NotOfferedError, Subject
from hgcore_dense._backend import DenseBlockEncoding
from support.encodings import OneHot, OneHotMatrices
from support.operators import DATA, encoding

NumpyBlock = runpy.run_path(str(DATA / "outside_plugin" / "numpy_backend.py"))["NumpyBlock"]


class TestDense(conformance.BackendTests):
    backend = "dense"


class TestPennyLane(conformance.BackendTests):
    backend = "pennylane"


class TestCirq(conformance.BackendTests):
    backend = "cirq"


RIVALS = ["occupation", "sorted", "grid"]


@pytest.mark.parametrize("name", RIVALS)
@pytest.mark.parametrize(
    "backend", ["dense", *(pytest.param(name, marks=pytest.mark.slow) for name in ("pennylane", "cirq"))]
)
def test_each_backend_conforms_in_each_encoding(backend, name):
    result = conformance.run(backend, name)
    assert result, result
    assert result.verified == (backend != "dense")
    skipped = {check for check in CHECKS if check not in result.errors}
    assert all(check in " ".join(result.notes) for check in skipped)
    assert not skipped & {"isometry", "random cubic", "hopping", "qsvt mixed", "evolution", "amplitude estimation"}


@pytest.mark.parametrize("name", RIVALS)
@pytest.mark.parametrize(("backend", "check"), [("pennylane", "linear form"), ("cirq", "qsvt odd")])
def test_a_few_gates_of_each_encoding(backend, check, name):
    assert CHECKS[check](Subject.of(backend, name)) < 1e-9


class TestAFunctionAsTheEncoding(conformance.BackendTests):
    backend = "dense"

    def encoding(basis):
        return OneHotMatrices(basis)


class WrongIsometry(OneHot):
    def isometry(self):
        return super().isometry()[:, ::-1]


class NoIsometry(OneHot):
    def isometry(self):
        return 1.001 * super().isometry()


class WrongAmplitude(OneHot):
    def annihilation_gates(self, mode):
        right = super().annihilation_gates(mode)
        return Primitive(right.block, right.normalization * (1 + 1e-6))


class Leaking(OneHot):
    """Turns a little of each state into strings with no 1 or two, which V†BV sees only to second order."""

    def annihilation_gates(self, mode):
        right = super().annihilation_gates(mode)
        gates = [(gate.kind, *wires, *[gate.angle] * (gate.kind == "ry")) for gate, wires in right.block.gates()]
        return Primitive.from_gates(right.block.size, [*gates, ("ry", 1, 1e-6)], right.normalization)


class Unprojected(hg.Encoding):
    """Two qubits a mode, and a† does not stop at the cutoff of the total."""

    def __init__(self, basis):
        self.basis = basis

    @property
    def num_qubits(self):
        return 2 * self.basis.modes

    def isometry(self):
        rows = self.basis.occupations @ 4 ** np.arange(self.basis.modes)[::-1]
        return np.eye(2**self.num_qubits)[:, rows]

    def annihilation_gates(self, mode):
        high, low = 1 + 2 * mode, 2 + 2 * mode
        gates = [("x", 0)]
        for count, flips in {1: [("x", high)], 2: [("x", low)], 3: []}.items():
            angle = math.asin(math.sqrt(count / 3))
            gates += [*flips, *[("ry", 0, -angle), ("ccx", high, low, 0), ("ry", 0, angle), ("ccx", high, low, 0)]]
            gates += flips
        return Primitive.from_gates(1 + self.num_qubits, [*gates, ("x", low), ("cx", low, high)], math.sqrt(3))


@pytest.mark.parametrize("broken", [WrongIsometry, WrongAmplitude, Leaking, Unprojected])
@pytest.mark.parametrize(("backend", "check"), [("dense", "gates of the encoding"), ("cirq", "linear form")])
def test_a_broken_encoding_fails(broken, backend, check):
    assert CHECKS[check](Subject.of(backend, broken)) > 1e-8


def test_the_broken_encodings_are_right_but_for_their_fault():
    assert CHECKS["gates of the encoding"](Subject.of("dense", OneHot)) < 1e-12
    assert CHECKS["linear form"](Subject.of("cirq", OneHot)) < 1e-12
    lowered = hg.block_encode(hg.a([1, 2j]), Unprojected(hg.HermiteBasis(2, 3)), "cirq")
    assert np.allclose(lowered.normalization * lowered.apply(np.eye(10)[6]).amplitudes[0], math.sqrt(3) * np.eye(10)[3])


def test_columns_that_are_not_orthonormal_fail():
    assert CHECKS["isometry"](Subject.of("dense", NoIsometry)) > 1e-3


def test_what_an_encoding_does_not_offer_is_skipped_by_name():
    result = conformance.run("cirq", OneHotMatrices)
    assert (list(result.errors), result.passed, result.verified) == (["isometry"], True, False)
    assert all(check in str(result) for check in CHECKS)
    with pytest.raises(NotOfferedError, match="padded"):
        CHECKS["padded"](Subject.of("dense", OneHot))


@pytest.mark.parametrize("given", ["sortd", 3, encoding(1, 1)])
def test_an_encoding_is_a_name_or_makes_one(given):
    with pytest.raises(hg.InputError, match="encoding"):
        conformance.run("dense", given)


@pytest.mark.parametrize("broken", [None, "phase", "dirt"])
def test_circuits_are_held_to_the_same_on_sparse_states(monkeypatch, broken):
    monkeypatch.setattr("hgcore.conformance._subject._STATE_VECTOR_QUBITS", 0)
    kind = {None: NumpyBlock, "phase": PhaseLostUnderControl, "dirt": DirtyWorkQubit}[broken]
    assert (CHECKS["qsvt odd"](Subject.of(Backend("numpy", lambda: kind))) < 1e-9) == (broken is None)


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
    assert CHECKS[check](Subject.of(Backend("sound", lambda: broken.__base__))) < 1e-12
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
    assert CHECKS[check](Subject.of(Backend("broken", lambda: WrongPhase))) > 1e-7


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
