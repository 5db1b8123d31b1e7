"""Phase estimation on the walk, against the textbook sums and against known levels."""

import math
from collections import Counter

import numpy as np
import pytest

import hgcore as hg
from hgcore.circuits import from_json, to_json

OPERATOR = hg.number() + 0.7 * hg.q(0) - 0.4 * hg.p(0)


def encoded(operator, cutoff, backend="dense", kind=hg.SymmetricEncoding):
    return hg.block_encode(operator, kind(hg.HermiteBasis(1, cutoff)), backend)


def levels_of(operator, block):
    return np.linalg.eigh(hg.galerkin(operator, block.encoding.basis).toarray())


def window(bits):
    size = 2**bits
    return np.sqrt(2 / size) * np.sin(np.pi * np.arange(size) / size), np.arange(size) - size // 2


@pytest.mark.parametrize(
    ("backend", "bits"), [("dense", 2), ("dense", 9), ("pennylane", 2), ("pennylane", 4), ("cirq", 3)]
)
def test_the_amplitudes_are_the_fourier_transform_of_windowed_chebyshev_polynomials(backend, bits):
    block = encoded(OPERATOR, 1, backend)
    values, vectors = levels_of(OPERATOR, block)
    weights, powers = window(bits)
    start = np.array([0.6, 0.8j])
    series = weights[:, None] * np.cos(np.outer(powers, np.arccos(values / block.normalization)))
    expected = np.fft.fft(series, axis=0, norm="ortho") * (vectors.conj().T @ start) @ vectors.T
    outcome = hg.estimate_phase(block, bits).apply(start)
    np.testing.assert_allclose(outcome.amplitudes, expected, atol=1e-10)
    assert outcome.leakage < 1e-10


def test_the_outcomes_hold_whatever_the_flags_read():
    block = encoded(OPERATOR, 1, "pennylane")
    values, vectors = levels_of(OPERATOR, block)
    phases, (weights, powers) = hg.estimate_phase(block, 4), window(4)
    start = np.zeros(2**phases.num_qubits, complex)
    start[: 2**block.encoding.num_qubits] = block.encoding.isometry() @ vectors[:, 0]
    end = np.reshape(phases.simulate(start), (-1, 16, 2**block.encoding.num_qubits))
    angle = math.acos(values[0] / block.normalization)
    both = [abs(np.fft.fft(weights * np.exp(sign * 1j * angle * powers), norm="ortho")) ** 2 for sign in (1, -1)]
    np.testing.assert_allclose((abs(end) ** 2).sum(axis=(0, 2)), np.mean(both, axis=0), atol=1e-10)


def test_gates_give_the_two_lowest_levels_of_an_oscillator():
    """n + 0.3 q has the levels k - 0.045, which cutoff 3 holds to 2e-3."""
    block = encoded(hg.number() + 0.3 * hg.q(0), 3, "pennylane", hg.OccupationEncoding)
    phases = hg.estimate_phase(block, 7)
    assert phases.source == "gates"
    outcome = phases.apply(np.array([1, 1, 0, 0]) / math.sqrt(2))
    chances = (abs(outcome.amplitudes) ** 2).sum(axis=1) / outcome.probability
    energies, resolution = phases.circuit.energies(range(128)), phases.details["resolution"]
    assert resolution < 0.35
    for level in (-0.045, 0.955):
        near = abs(energies - level) <= resolution
        assert chances[near].sum() > 0.25
        assert np.average(energies[near], weights=chances[near]) == pytest.approx(level, abs=0.02)


def test_99_outcomes_in_100_lie_within_the_resolution():
    weights, powers = window(7)
    circuit = hg.estimate_phase(encoded(hg.number(), 1), 7).circuit
    for angle in np.linspace(0, math.pi, 301):
        chances = abs(np.fft.fft(weights * np.exp(1j * angle * powers), norm="ortho")) ** 2
        level = circuit.block.normalization * math.cos(angle)
        assert chances[abs(circuit.energies(np.arange(128)) - level) <= circuit.resolution].sum() >= 0.99


def test_counts_equal_the_decomposition_and_double_with_each_bit():
    block = encoded(OPERATOR, 2)
    phases = hg.estimate_phase(block, 4)
    kinds, counted = Counter(gate.kind for gate, _ in phases.circuit.gates()), phases.resources()
    assert (counted.gates, counted.toffoli) == (kinds.total(), kinds["ccx"] + kinds["cswap"])
    assert from_json(to_json(phases.circuit)) == phases.circuit
    fine, finer = (hg.estimate_phase(block, bits) for bits in (39, 40))
    assert finer.details["queries"] == 2**39 + 78
    assert finer.resources().toffoli / fine.resources().toffoli == pytest.approx(2)


def test_bad_input_is_named():
    block = encoded(OPERATOR, 1)
    for arguments, message in [
        ((OPERATOR, 4), "estimate_phase takes"),
        ((block, 1), "at least 2"),
        ((block, 60), "at most"),
        ((encoded(hg.a(0), 1), 4), "Hermitian"),
    ]:
        with pytest.raises(hg.InputError, match=message):
            hg.estimate_phase(*arguments)
    with pytest.raises(hg.InputError, match="from 0 to 15"):
        hg.estimate_phase(block, 4).circuit.energies([16])
    with pytest.raises(hg.TooLargeError):
        hg.estimate_phase(block, 40).apply()


def test_the_dense_probabilities_equal_the_amplitudes_and_reach_many_bits():
    block, start = encoded(OPERATOR, 5), np.arange(6) / math.sqrt(55)
    coarse, fine = hg.estimate_phase(block, 14), hg.estimate_phase(block, 22)
    expected = (abs(coarse.apply(start).amplitudes) ** 2).sum(axis=1)
    np.testing.assert_allclose(coarse.phase_probabilities(start), expected, atol=1e-12)
    values, vectors = levels_of(OPERATOR, block)
    likeliest = fine.phase_probabilities(vectors[:, 2]).argmax()
    assert abs(fine.circuit.energies(likeliest) - values[2]) <= fine.details["resolution"] < 1e-4
