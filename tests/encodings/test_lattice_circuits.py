import math

import numpy as np
import pytest
from scipy.linalg import expm

import hgcore as hg
from hgcore import a, adag, lattice_sum, p, q
from hgcore.backends._sparse import SparseVector
from hgcore.circuits import from_json, to_json
from hgcore.circuits._block import binary
from hgcore.encodings import _terms
from hgcore.encodings._ring import RingRotation

PHI4 = q(0) ** 4 + q(0) * q(1)
SKEW = 1j * adag(0) * adag(2) * a(1) + 0.7 * a(0) * a(2) - adag(3) * a(0) + 0.5 * adag(1) ** 2 * a(0) * a(3) + p(0)
slow = pytest.mark.slow


def encoded(local, modes, cutoff, kind=hg.SymmetricEncoding, **options):
    return hg.block_encode(lattice_sum(local, modes), kind(hg.HermiteBasis(modes, cutoff)), **options)


@pytest.mark.parametrize(("modes", "step"), [(5, 2), (7, -3), (8, 4), (12, 5)])
def test_a_rotation_moves_the_sites_and_no_other_label(modes, step):
    block, labels = RingRotation(modes, step), range(2 ** modes.bit_length())
    state = SparseVector(np.array([binary(x, block.num_qubits) for x in labels]).T, np.ones(len(labels)))
    for gate, wires in block.gates():
        state.apply(gate.matrix(), wires)
    wanted = [(x - 1 + step) % modes + 1 if 1 <= x <= modes else x for x in labels]
    assert ([binary(x, block.num_qubits) for x in wanted] == state.bits.T).all()


@pytest.mark.parametrize(
    ("local", "modes", "cutoff", "options"),
    [
        (PHI4, 3, 2, {}),
        (PHI4, 3, 2, {"minimize": "t"}),
        (SKEW, 1, 2, {}),
        (SKEW, 2, 2, {}),
        pytest.param(SKEW, 5, 2, {}, marks=slow),
        pytest.param(SKEW, 5, 2, {"minimize": "t"}, marks=slow),
        pytest.param(q(0) * q(1), 2, 1, {"method": "padded"}, marks=slow),
    ],
)
def test_gates_and_matrices_on_short_rings(local, modes, cutoff, options):
    assert hg.verify(encoded(local, modes, cutoff, **options)).verified


@pytest.mark.parametrize(
    ("local", "modes", "options"),
    [
        (PHI4, 2**20, {}),
        pytest.param(PHI4, 2**20, {"minimize": "t"}, marks=slow),
        pytest.param(q(0) * q(1) + q(0), 1003, {}, marks=slow),
        pytest.param(adag(0) * adag(500) * a(1), 10**6, {}, marks=slow),
    ],
)
def test_gates_on_long_rings(local, modes, options):
    assert hg.verify(encoded(local, modes, 2, **options)).verified


@slow
def test_the_quartic_terms_on_a_long_ring():
    assert hg.verify(encoded(adag(0) ** 4 + 2 * adag(0) ** 3 * a(0) - adag(0) * a(0) ** 2 * a(1), 2**20, 4)).verified


@pytest.mark.parametrize(
    ("local", "modes"),
    [(adag(0) * adag(1), 2**20), (a(0) * a(1), 40), pytest.param(a(0) * a(1) + 1, 2**40, marks=slow)],
)
def test_a_wrong_neighbour_fails_on_a_long_ring(local, modes, monkeypatch):
    chained = _terms._chained

    def wrong(summed, value):
        sides = (tuple(2 * offset for offset in side) for side in (summed.creators, summed.annihilators))
        return chained(type(summed)(summed.modes, *sides), value)

    monkeypatch.setattr(_terms, "_chained", wrong)
    # A coefficient of its own keeps the wrong circuit out of the other tests' caches.
    assert not hg.verify(encoded(0.987 * local, modes, 2))


def test_each_term_costs_its_own_norm():
    modes, m = 2**40, 5
    for local, norm in [
        (adag(0) ** 2 * adag(1), math.sqrt(modes * m * (m - 1) * (m - 2))),
        (a(0), math.sqrt(modes * m)),
        (adag(0) ** 2 * a(0) ** 2, m * (m - 1)),
        (adag(0) ** 3 * a(5), math.sqrt(m * (m - 1) * (m - 2) * (m - 2))),
        (a(0) * adag(0), modes + m),
    ]:
        assert encoded(local, modes, m).normalization == pytest.approx(norm, rel=1e-13)


@pytest.mark.parametrize("minimize", ["qubits", "t"])
def test_toffolis_grow_as_the_logarithm(minimize):
    small, large = (encoded(PHI4, 2**k, 4, minimize=minimize).resources().toffoli for k in (20, 40))
    assert small < large <= 2.3 * small


def test_it_survives_json():
    circuit = encoded(SKEW, 2**40, 2).circuit
    assert from_json(to_json(circuit)) == circuit


@pytest.mark.parametrize("kind", [hg.OccupationEncoding, hg.SortedEncoding, lambda basis: hg.GridEncoding(basis, 4)])
def test_other_encodings_list_the_sites(kind):
    assert hg.verify(encoded(q(0) ** 2 * q(1) + adag(0) * a(1), 2, 2, kind)).verified


def test_a_sorted_list_refuses_a_long_ring():
    with pytest.raises(hg.TooLargeError, match="SymmetricEncoding"):
        encoded(PHI4, 2**20, 2, hg.SortedEncoding)


def test_the_algorithms_take_it():
    operator, basis = 2 * hg.number() + lattice_sum(0.1 * PHI4, 3), hg.HermiteBasis(3, 2)
    encoding, matrix = hg.SymmetricEncoding(basis), hg.galerkin(operator, basis).toarray()
    evolution = hg.evolve(operator, encoding, 0.3, 1e-8)
    assert np.allclose(evolution.normalization * evolution.apply().amplitudes[0], expm(-0.3j * matrix)[:, 0], atol=1e-7)
    ground = hg.Readout(hg.prepare_ground_state(operator, encoding, 1e-5))
    assert ground.expectation(operator).value == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-6)


def test_the_algorithms_are_counted_on_a_long_ring():
    modes = 2**20
    encoding = hg.SymmetricEncoding(hg.HermiteBasis(modes, 2))
    operator = 2 * hg.number() + lattice_sum(1e-4 * PHI4, modes)
    block = hg.block_encode(operator, encoding)
    once = block.resources().toffoli
    assert hg.qsvt(block, [0, 0, 0, 1]).resources().toffoli > 2 * once
    assert hg.walk(block).resources().toffoli >= once
    assert hg.prepare_ground_state(operator, encoding, 1e-2, energy=78.6, gap=1, overlap=0.5).resources().toffoli > once
    # The constant, 79, is only a phase.
    assert once < hg.evolve(operator, encoding, 1.0, 1e-3).resources().toffoli < 60 * once
