from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import hgcore as hg
from hgcore import number, q
from hgcore.backends import Backend
from hgcore.backends._own_gates import OwnGates
from hgcore.circuits import Options
from hgcore.conformance._subject import landed
from support.operators import encoding, ground_state, matrix, mild_misfit

GATES = Backend("gates", lambda: OwnGates)
TILTED = 2 * number() + 0.7 * q(0)
MILD = hg.posterior_hamiltonian(mild_misfit())
# Of three modes, only the direction (0.6, 0.8, 0) is active.
RIDGE = hg.posterior_hamiltonian((q([0.6, 0.8, 0]) - 0.7) ** 2 / 2)


class Sloppy(hg.OccupationEncoding):
    """Its blocks are off by all that the precision allows, and not Hermitian. The cutoff is 1, so ‖a‖ = 1."""

    def operator_gates(self, operator, options):
        exact = super().operator_gates(operator, Options())
        error = options.precision * exact.normalization
        return replace(super().operator_gates(operator + 1j * error * hg.a(0), Options()), error=error)


def by_gates(block):
    return np.array([landed(block, column, 2)[0] for column in np.eye(2, dtype=complex)]).T * block.normalization


def apart(state, ground):
    return np.sqrt(max(2 - 2 * abs(np.vdot(state, ground)) / np.linalg.norm(state), 0))


@pytest.mark.parametrize("amplify", [False, True])
def test_an_inexact_block_evolves_within_the_error(amplify):
    block = hg.evolve(TILTED, Sloppy(hg.HermiteBasis(1, 1)), 2.0, 1e-2, GATES, amplify=amplify, minimize="t")
    assert 1e-4 < block.details["block_error"] <= block.details["precision"] * block.details["block_normalization"] * 2
    assert np.linalg.norm(by_gates(block) - expm(-2j * matrix(TILTED, 1, 1)), 2) <= 1e-2


def test_an_inexact_block_decays_within_the_error():
    block = hg.evolve_imaginary(TILTED + 1, Sloppy(hg.HermiteBasis(1, 1)), 0.5, 1e-2, GATES, minimize="t")
    assert block.details["block_error"] > 0
    assert np.linalg.norm(by_gates(block) - expm(-0.5 * matrix(TILTED + 1, 1, 1)), 2) <= 1e-2


@pytest.mark.parametrize("precision", [None, 3e-3])
def test_an_inexact_block_filters_within_the_error(precision):
    registers = Sloppy(hg.HermiteBasis(1, 1))
    block = hg.prepare_ground_state(TILTED, registers, 1e-2, GATES, minimize="t", precision=precision)
    # Block error over gap is within the error; queries times block error is not.
    assert 1e-4 < block.details["block_error"] / block.details["gap"] < 1e-2
    assert precision is None or block.details["block_error"] * block.details["queries"] > 1e-2
    assert apart(by_gates(block)[:, 0], ground_state(TILTED, registers.basis)) <= 1e-2


ALGORITHMS = {
    "ground": lambda registers, **options: hg.prepare_ground_state(TILTED, registers, **options),
    "real": lambda registers, **options: hg.evolve(TILTED, registers, 1.0, **options),
    "imaginary": lambda registers, **options: hg.evolve_imaginary(TILTED + 1, registers, 1.0, **options),
    "adiabatic": lambda registers, **options: hg.prepare_adiabatic(q(0), registers, time=1.0, steps=2, **options),
}


@pytest.mark.parametrize("algorithm", ALGORITHMS.values(), ids=ALGORITHMS)
def test_the_default_is_exact_and_bad_options_are_refused(algorithm):
    registers = Sloppy(hg.HermiteBasis(1, 1))
    exact, cheap = algorithm(registers).details, algorithm(registers, minimize="t").details
    assert exact["precision"] == exact["block_error"] == 0
    assert cheap["precision"] > 0
    assert cheap["block_error"] > 0
    for options, cause in [
        ({"precision": 0.1}, "give a precision below"),
        ({"precision": -1}, "precision"),
        ({"precision": "fine"}, "precision"),
        ({"minimize": "depth"}, "minimize"),
    ]:
        with pytest.raises(hg.InputError, match=cause):
            algorithm(registers, **options)


def test_a_warm_start_keeps_the_squares_and_costs_no_more_queries():
    registers = encoding(2, 4)
    warm = ground_state(MILD, registers.basis) + 0.05 * np.eye(15)[3]
    cold, started = (hg.prepare_ground_state(MILD, registers, initial=start) for start in (None, warm))
    assert started.details["method"].startswith("squares")
    assert started.details["queries"] < cold.details["queries"]
    assert apart(started.apply().amplitudes[0], ground_state(MILD, registers.basis)) <= 1e-3


@pytest.mark.parametrize("initial", [{0: 1}, {1: 2}, [1, 0.5j, -0.3, 0.8, 0.1, 0, 0.2, 0, 0.4j, 0]])
def test_a_warm_start_keeps_the_squares_beside_idle_directions(initial):
    registers = encoding(3, 2)
    block = hg.prepare_ground_state(RIDGE, registers, initial=initial, method="squares")
    outcome = block.apply()
    assert outcome.probability > 0.5
    assert apart(outcome.amplitudes[0], ground_state(RIDGE, registers.basis)) <= 1e-3


def test_gates_start_from_the_active_part():
    registers = encoding(3, 1)
    start = np.array([0.5, 0.5, 0.5j, 0.5])
    gates, dense = (
        hg.prepare_ground_state(RIDGE, registers, 1e-2, backend, initial=start, method="squares")
        for backend in (GATES, "dense")
    )
    ground = ground_state(RIDGE, registers.basis)
    active = np.array([[1, 0, 0, 0], registers.basis.occupations @ [0.6, 0.8, 0]])
    assert gates.details["method"] == "squares, in the active subspace"
    assert gates.details["overlap"] == pytest.approx(abs(ground @ start) / np.linalg.norm(active @ start))
    found, _ = landed(gates, np.ones(1, complex), 4)
    assert np.allclose(found, registers.isometry() @ dense.apply().amplitudes[0], atol=1e-9)
    assert apart(found, registers.isometry() @ ground) <= 1e-2


def test_a_warm_start_among_2_to_the_40_modes_is_projected():
    hamiltonian = hg.posterior_hamiltonian((q({7: 0.6, 2**39: 0.8}) - 1) ** 2)
    block = hg.prepare_ground_state(hamiltonian, encoding(2**40, 4), initial={7: 1})
    assert block.details["method"] == "squares, in the active subspace"
    with pytest.raises(hg.InputError, match="no overlap"):
        hg.prepare_ground_state(hamiltonian, encoding(2**40, 4), initial={8: 1})


def test_an_inexact_block_does_not_rely_on_the_gap_of_the_active_modes():
    # Along the stiff direction the levels are far apart, but a boson in the idle one costs 2.
    stiff = 2 * number() + 8 * q([0.6, 0.8]) ** 2 + q([0.6, 0.8])
    registers = Sloppy(hg.HermiteBasis(2, 1))
    assert hg.prepare_ground_state(stiff, registers).details["gap"] > 5
    details = hg.prepare_ground_state(stiff, registers, minimize="t").details
    assert details["block_error"] == 0 or details["gap"] <= 2
