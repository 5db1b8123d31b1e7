"""Each argument of each call in turn is replaced by values of the wrong type, and by a framework's scalar."""

import inspect
from functools import cache

import numpy as np
import pytest

import hgcore as hg
from hgcore import theory
from support.frameworks import DeviceArray

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BASIS = hg.HermiteBasis(1, 1)
ENCODING = hg.SymmetricEncoding(BASIS)
H, F = 2 * hg.number() + 0.1 * hg.q(0) + 1, 0.1 * hg.q(0) ** 2
STATE = hg.HermiteState(BASIS, [0.6, 0.8])
MARGINAL = STATE.marginal(0)
BLOCK, PREPARED = hg.block_encode(H, ENCODING), hg.prepare_state(STATE, ENCODING)
READOUT = hg.Readout(PREPARED)
PROBLEM = hg.InverseProblem(lambda u: [u[0]], [1.0], hg.Gaussian([0], std=1), hg.Gaussian(std=1))
CIRCUIT = {"encoding": ENCODING, "error": 0.1, "backend": "dense"}
THEOREM = {"s": 2.0, "constant": 1.5, "regularity": 1.5}


@cache
def posterior():
    return PROBLEM.solve()


def call(function, **arguments):
    return pytest.param(function, arguments, id=function.__qualname__)


CALLS = [
    *(call(ladder, vector=0) for ladder in (hg.q, hg.p, hg.a, hg.adag)),
    call(hg.Polynomial, terms=H.terms),
    call(H.commutator, other=F),
    call(F.gradient().__getitem__, direction=0),
    call(F.gradient().__matmul__, other=F.gradient()),
    call(hg.one_body, weight={0: 1.0}, modes=2),
    call(hg.hopping, modes=3, amplitude=0.5),
    call(hg.posterior_hamiltonian, misfit=F),
    call(hg.Vector.uniform, modes=2, norm=1.5),
    call(hg.Vector.product, factors=[[1, 2]]),
    call(hg.Vector.from_circuit, qubits=1, gates=[("h", 0)], norm=1.5),
    call(hg.Vector.uniform(2).entries, modes=2),
    call(hg.HermiteBasis, modes=1, cutoff=2, weights=[2]),
    call(BASIS.index, occupation=[1]),
    call(hg.hermite_functions, order=2, x=0.5),
    call(hg.galerkin, operator=H, basis=BASIS),
    call(hg.galerkin_operator, operator=H, basis=BASIS),
    call(hg.HermiteState, basis=BASIS, coefficients=[1, 0]),
    call(STATE.__call__, points=0.5),
    call(STATE.expectation, operator=H),
    call(lambda mode: STATE.reduced_matrix(mode), mode=0),
    call(lambda mode: STATE.marginal(mode).matrix, mode=0),
    call(STATE.sample, count=2, seed=1),
    call(hg.Marginal, basis=BASIS, matrix=np.eye(2), standard_error=0.5),
    call(MARGINAL.__call__, points=0.5),
    call(MARGINAL.error_bar, points=0.5),
    call(MARGINAL.sample, count=2, seed=1),
    call(hg.SymmetricEncoding, basis=BASIS),
    call(hg.prepare_state, state={0: 1}, encoding=ENCODING, backend="dense"),
    call(hg.qsvt, block=BLOCK, coefficients=[0, 0.5]),
    call(hg.evolve, operator=H, time=0.5, amplify=False, method="normal", **CIRCUIT),
    call(hg.evolve_imaginary, operator=H, time=0.5, method="normal", **CIRCUIT),
    call(hg.evolve_linear, operator=hg.a(0), time=0.5, method="normal", **CIRCUIT),
    call(
        hg.prepare_ground_state,
        operator=H,
        energy=1.0,
        gap=1.5,
        overlap=0.9,
        initial={0: 0},
        success=0.5,
        method="auto",
        max_qubits=30,
        **CIRCUIT,
    ),
    call(hg.simulate_adiabatic, misfit=F, basis=BASIS, error=0.1, steps=2),
    call(hg.simulate_adiabatic, misfit=F, basis=BASIS, time=0.5),
    call(hg.prepare_adiabatic, misfit=F, time=0.5, steps=1, **CIRCUIT),
    call(hg.hadamard_test, block=BLOCK, imaginary=True),
    call(hg.Readout, preparation=PREPARED, initial=[1, 0], shots=10, seed=1),
    call(READOUT.expectation, observable=H, method="amplitude", depth=1),
    call(lambda mode: READOUT.reduced_matrix(mode), mode=0),
    call(lambda mode: READOUT.marginal(mode).matrix, mode=0),
    call(theory.oscillator_norm, state=STATE, s=2.0),
    call(theory.tail_bound, cutoff=3, s=2.0, norm=1.5),
    call(theory.operator_constant, operator=H),
    call(theory.dynamics_bound, cutoff=3, time=0.5, stability=1.5, **THEOREM),
    call(theory.statics_bounds, cutoff=3, gap=1.5, **THEOREM),
    call(theory.cutoff_for_accuracy, error=0.1, gap=1.5, overlap=0.5, **THEOREM),
    call(theory.hessian_gap_bound, misfit=F, tau=0.5),
    call(lambda result: hg.plot(result), result=None),
    call(lambda path=None: hg.plot(posterior(), path), path="plot.png"),
    call(lambda kind, variables=None: hg.plot(posterior(), kind=kind, variables=variables), kind="auto", variables=[0]),
    call(lambda path: posterior().save(path), path="result.json"),
    call(hg.load_result, path="result.json"),
    call(hg.solve_many, problems=[PROBLEM], cutoffs=[2], client=None),
]
WRONG = [None, "no/such/text", 3.5, ["text"], {"text": 1}, object()]


def is_allowed(function, name, right, wrong):
    if wrong is None:
        default = inspect.signature(function).parameters[name].default
        return default is None or isinstance(right, bool) or (function is hg.prepare_state and name == "state")
    return isinstance(wrong, float) and isinstance(right, float | hg.Polynomial)


@pytest.mark.parametrize(("function", "arguments"), CALLS)
def test_a_wrong_type_raises_an_error_of_ours(function, arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    faults = []
    for name, right in arguments.items():
        for wrong in WRONG:
            if is_allowed(function, name, right, wrong):
                continue
            try:
                function(**arguments | {name: wrong})
                faults.append(f"{name}={wrong!r} was accepted")
            except hg.HGError:
                pass
            except Exception as fault:
                faults.append(f"{name}={wrong!r} raised {fault!r}")
    assert not faults


def content(result):
    if isinstance(result, hg.BlockEncoding):
        return result.circuit, result.details
    if isinstance(result, hg.Marginal):
        return result.standard_error
    if isinstance(result, hg.Readout):
        return result.number_distribution().value
    if isinstance(result, hg.Estimate | hg.AdiabaticPath):
        return vars(result) | {"state": None}
    return result


@pytest.mark.parametrize(
    ("function", "arguments"), [row for row in CALLS if {int, float} & set(map(type, row.values[1].values()))]
)
def test_a_frameworks_scalars_serve_as_numbers(function, arguments):
    foreign = {name: DeviceArray(x) if isinstance(x, int | float) else x for name, x in arguments.items()}
    np.testing.assert_equal(content(function(**foreign)), content(function(**arguments)))


def test_a_wrong_type_is_still_a_type_error():
    with pytest.raises(TypeError, match="path must be a file's path"):
        hg.load_result(3.5)


def test_an_unknown_option_of_solve_many_is_named():
    with pytest.raises(hg.InputError, match="tolerence"):
        hg.solve_many([PROBLEM], tolerence=1e-3)


def test_one_name_serves_as_the_variables_of_a_plot():
    [axes] = hg.plot(posterior(), variables=posterior().names[0]).axes
    assert axes.get_xlabel() == posterior().names[0]
