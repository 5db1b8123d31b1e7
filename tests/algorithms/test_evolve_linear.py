"""exp(tL) for any generator, against SciPy's exponential and its integrator."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hgcore as hg
from hgcore import a, adag, number, p, q
from hgcore.algorithms import _shift, _steps
from hgcore.circuits import from_json, to_json
from hgcore.circuits._linear import Kernel

GENERAL = -number() + 0.7 * adag(0) * a(1) + 0.3j * q(0) ** 3 + 0.2 + 0.4j
TWO = hg.SymmetricEncoding(hg.HermiteBasis(2, 3))
ONE = hg.SymmetricEncoding(hg.HermiteBasis(1, 3))


def held(block):
    columns = [block.apply(start).amplitudes[0] for start in np.eye(block.encoding.basis.dimension)]
    return block.normalization * np.array(columns).T


def exponential(operator, encoding, time):
    return expm(time * hg.galerkin(operator, encoding.basis).toarray())


def integrated(generator, encoding, time):
    size = encoding.basis.dimension

    def rates(t, y):
        return (hg.galerkin(generator(t), encoding.basis) @ y.reshape(size, size)).ravel()

    found = solve_ivp(rates, (0, time), np.eye(size, dtype=complex).ravel(), "DOP853", rtol=1e-8, atol=1e-9)
    return found.y[:, -1].reshape(size, size)


@pytest.mark.parametrize("error", [0.1, 1e-3, 1e-7, 1e-12])
@pytest.mark.parametrize("spread", [0.0, 3.0, 200.0])
def test_the_kernel_sums_to_a_decay(error, spread):
    kernel, x = Kernel.within(error, spread), np.linspace(0, spread, 101)
    found = np.exp(-1j * np.outer(1 + x, kernel.nodes)) @ kernel.sizes
    assert np.abs(found - np.exp(-x)).max() <= error
    assert kernel.total < math.e


@pytest.mark.parametrize(("time", "error"), [(1.0, 1e-2), (0.7, 1e-6), (-0.3, 1e-9), (5.0, 1e-4)])
@pytest.mark.parametrize(
    ("construction", "operator"),
    [("lchs", GENERAL), ("skew", 1j * q(0) ** 2 + 0.3), ("hermitian", -(q(0) ** 2) + q(1) + 0.5j)],
)
def test_each_route_is_within_its_error(construction, operator, time, error):
    block = hg.evolve_linear(operator, TWO, time, error)
    assert block.details["construction"] == construction
    assert np.linalg.norm(held(block) - exponential(operator, TWO, time), 2) <= error
    matrix = np.sign(time) * hg.galerkin(operator, TWO.basis).toarray()
    assert block.details["shift"] == pytest.approx(np.linalg.eigvalsh(matrix + matrix.conj().T)[-1] / 2)
    assert 1 - 1e-9 <= block.details["normalization"] / math.exp(block.details["shift"] * abs(time)) <= 6


def test_the_dense_backend_sums_the_nodes_where_it_can_and_agrees_where_it_cannot(monkeypatch):
    exact = exponential(GENERAL, TWO, 1.0)
    assert 1e-5 < np.linalg.norm(held(hg.evolve_linear(GENERAL, TWO, 1.0, 1e-2)) - exact, 2) < 1e-2
    monkeypatch.setattr("hgcore_dense._linear._WORK", 0)
    assert np.linalg.norm(held(hg.evolve_linear(GENERAL, TWO, 1.0, 1e-2)) - exact, 2) < 1e-10


def test_queries_are_those_of_one_evolution_whatever_the_nodes():
    block = hg.evolve_linear(GENERAL, TWO, 20.0, 1e-3)
    turn = 20 * block.details["block_normalization"]
    assert block.details["nodes"] >= 512 and turn < block.details["queries"] < 1.1 * turn


def test_a_shift_that_cannot_be_solved_for_is_bounded(monkeypatch):
    monkeypatch.setattr(_shift, "solved_range", lambda *_: None)
    block = hg.evolve_linear(GENERAL, TWO, 0.5, 1e-4)
    assert block.details["shift_from"] == "a bound"
    assert np.linalg.norm(held(block) - exponential(GENERAL, TWO, 0.5), 2) <= 1e-4


def test_damping_costs_no_shift_on_a_trillion_modes(monkeypatch):
    monkeypatch.setattr("hgcore.circuits._walks.find_walk_angles", None)
    wide = hg.SymmetricEncoding(hg.HermiteBasis(2**40, 3))
    block = hg.evolve_linear(-number() - p(0) ** 2 + 1j * q(hg.Vector.uniform(2**40, 1.0).unit()[1]), wide, 1.0, 1e-3)
    assert block.details["shift"] == pytest.approx(0, abs=1e-12) and block.details["shift_from"] == "a bound"
    assert block.resources().qubits < 400


def test_a_shift_from_the_eigensolver_is_just_above_the_top():
    encoding, operator = hg.SymmetricEncoding(hg.HermiteBasis(3, 14)), -number() + adag(0) + 0.3 * adag(1) * a(2)
    # A displaced oscillator: -n + (a + a†)/2 has the top 1/4.
    assert 0.25 - 1e-9 <= _shift.hermitian_range(operator, encoding).top <= 0.25 + 1e-6


@pytest.mark.parametrize(
    ("construction", "generator"),
    [
        ("lchs", lambda t: -number() + math.cos(3 * t) * adag(0)),
        ("skew", lambda t: 1j * (number() + t * q(0)) - t),
        ("lchs", lambda t: -t * number() + q(0)),
    ],
)
def test_a_generator_in_time_is_a_product_that_pays_for_one_kernel(construction, generator):
    block = hg.evolve_linear(generator, ONE, 1.0, 1e-4)
    assert (block.details["construction"], block.details["order"]) == (construction, 4)
    assert block.details["steps"] > 2 and block.normalization < math.e * math.exp(block.details["shift"])
    assert np.linalg.norm(held(block) - integrated(generator, ONE, 1.0), 2) <= 1e-4


def test_steps_from_a_bound_are_enough(monkeypatch):
    def generator(t):
        return -number() + math.cos(3 * t) * adag(0)

    monkeypatch.setattr(_steps, "_MATRIX_STATES", 0)
    block = hg.evolve_linear(generator, ONE, -0.4, 1e-2)
    assert (block.details["order"], block.details["steps_from"]) == (2, "a bound")
    assert np.linalg.norm(held(block) - integrated(generator, ONE, -0.4), 2) <= 1e-2


def test_counts_equal_the_gates_and_the_circuit_survives_json():
    block = hg.evolve_linear(lambda t: a(0) - t * number(), hg.OccupationEncoding(hg.HermiteBasis(1, 1)), 0.3, 0.05)
    assert block.resources().gates == sum(1 for _ in block.circuit.gates())
    assert from_json(to_json(block.circuit)) == block.circuit


def test_few_t_gates_stay_within_the_error():
    lean, cheap = (hg.evolve_linear(GENERAL, TWO, 1.0, 1e-3, minimize=goal) for goal in ("qubits", "t"))
    assert cheap.resources().t_gates < lean.resources().t_gates
    assert np.linalg.norm(held(cheap) - exponential(GENERAL, TWO, 1.0), 2) <= 1e-3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((adag(0) + 30, ONE, 2.0), "lost in rounding"),
        ((a(3), ONE, 1.0), "mode"),
        ((lambda t: "a", ONE, 1.0), "expected an operator"),
        ((a(0), ONE, math.nan), "time"),
        ((a(0), ONE, 1.0, 0), "error"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(hg.InputError, match=message):
        hg.evolve_linear(*arguments)


def by_gates(generator, cutoff, time, error, backend, wanted):
    encoding = hg.OccupationEncoding(hg.HermiteBasis(1, cutoff))
    start = np.exp(1j * np.arange(cutoff + 1)) / math.sqrt(cutoff + 1)
    block, dense = (hg.evolve_linear(generator, encoding, time, error, name) for name in (backend, "dense"))
    outcome, exact = block.apply(start), wanted(generator, encoding, time) @ start
    assert outcome.source == "gates" and block.details["construction"] == "lchs"
    assert (
        np.linalg.norm(block.normalization * outcome.amplitudes[0] - exact) <= error < np.linalg.norm(exact - start) / 5
    )
    assert np.abs(outcome.amplitudes - dense.apply(start).amplitudes).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["pennylane", "cirq"])
def test_gates_run_a_non_normal_evolution(backend):
    pytest.importorskip(backend)
    by_gates(a(0) - 0.1 * number() + 0.1j, 2, 0.3, 0.06, backend, exponential)


@pytest.mark.slow
def test_gates_run_a_product_of_steps():
    pytest.importorskip("pennylane")
    by_gates(lambda t: (1 + 2 * t) * a(0) - 0.3 * number(), 1, 0.4, 0.05, "pennylane", integrated)


def test_a_generator_with_a_lattice_sum():
    def local(j):
        return 0.3 * hg.q(j) * hg.q((j + 1) % 3) - 0.2 * hg.adag(j) ** 2 * hg.a((j + 1) % 3)

    basis, state = hg.HermiteBasis(3, 2), np.linspace(1, 2, 10) / np.linalg.norm(np.linspace(1, 2, 10))
    block = hg.evolve_linear(hg.lattice_sum(local(0), 3) - hg.number(), hg.SymmetricEncoding(basis), 0.4, 1e-4)
    listed = hg.galerkin(local(0) + local(1) + local(2) - hg.number(), basis).toarray()
    assert np.linalg.norm(block.normalization * block.apply(state).amplitudes[0] - expm(0.4 * listed) @ state) < 1e-4
