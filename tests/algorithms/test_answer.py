"""The cost of an answer, and what `run` and `estimate` say was classical."""

import json
import math

import numpy as np
import pytest
from scipy.stats import binom

import hgcore as hg
from hgcore.algorithms import _accuracy
from hgcore.algorithms._answer import _HIT, median_runs, phase_bits, state_error
from support.operators import DATA, EXAMPLES

MILD = EXAMPLES / "mild.toml"
ROTATION = """kind = "ode"
tolerance = 1e-3
variables = ["x", "v"]
times = [0.4, 1.0]
drift = ["v", "-x"]
[initial]
mean = [0.5, 0.0]
std = [0.6, 0.6]
"""
ORNSTEIN = (
    'kind = "fokker-planck"\nvariables = ["x"]\ntimes = [0.3]\npotential = "x^2/2"\n[initial]\nmean = 0.5\nstd = 0.9'
)


def mild_moments():
    """Given b the model is linear in a, which leaves one integral."""
    b = np.linspace(-12, 12, 4001)
    slope = 1 + 0.2 * b
    variance = 1 + slope**2
    weights = np.exp(-(b**2) / 2 - 0.125 / variance) / np.sqrt(variance)
    weights /= weights.sum()
    a = 0.5 * slope / variance
    mean = np.array([weights @ a, weights @ b])
    return mean, np.sqrt(np.array([weights @ (a**2 + 1 / variance), weights @ b**2]) - mean**2)


def means(result):
    return np.array([row["quantum"] for row in result["estimates"] if row["quantity"].startswith("mean")])


def without_readout(answer):
    """A simulator's exact probabilities have no readout or synthesis error, so it must do without their shares."""
    return answer["error"] - answer["split"]["readout"] - answer["split"]["synthesis"]


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"frame": "prior"}, marks=pytest.mark.slow), {"frame": "prior", "cutoff": 4}], ids=str
)
def test_a_run_as_estimate_chose_lands_within_its_error(options):
    problem, (mean, std) = hg.load_problem(MILD), mild_moments()
    answer = hg.estimate(problem, **options).to_dict()["answer"]
    [result] = hg.run(problem, **answer["run"]).to_dict()["results"]
    missed = (abs(means(result) - mean) / std).max()
    assert missed <= without_readout(answer)
    assert answer["error"] == pytest.approx(sum(answer["split"].values()))
    assert answer["meets_tolerance"] == (answer["error"] <= 1e-6) == ("cutoff" not in options)
    if "cutoff" in options:
        assert (answer["cutoff"], answer["error"] < 1.5 * missed) == (4, True)
    else:
        lower = hg.run(problem, **answer["run"] | {"cutoff": answer["cutoff"] - 1}).to_dict()["results"][0]
        assert (abs(means(lower) - mean) / std).max() > 3e-7


@pytest.mark.parametrize(
    ("text", "frame", "mean", "std"),
    [
        (ROTATION, None, [[0.5 * math.cos(t), -0.5 * math.sin(t)] for t in (0.4, 1.0)], 0.6),
        (ORNSTEIN, "prior", [[0.5 * math.exp(-0.3)]], math.sqrt(1 - 0.19 * math.exp(-0.6))),
    ],
    ids=["unitary", "decay"],
)
def test_an_evolution_as_estimate_chose_lands_within_its_error(write, text, frame, mean, std):
    problem = hg.load_problem(write("p.toml", text))
    answer = hg.estimate(problem, frame=frame).to_dict()["answer"]
    results = hg.run(problem, **answer["run"]).to_dict()["results"]
    assert abs(np.array([means(result) for result in results]) - mean).max() / std <= without_readout(answer)
    assert (answer["meets_tolerance"], answer["quantities"]) == (True, np.size(mean))
    assert answer["success_amplitude"] ** 2 <= min(result["success_probability"] for result in results)


def test_a_state_error_bounds_the_mean_and_nearly_tightly():
    position = hg.galerkin(hg.q(0), hg.HermiteBasis(1, 6)).toarray()
    angle = math.asin(state_error(0.01, math.sqrt(0.5), np.linalg.norm(position, 2)))
    others = np.vstack([np.eye(6), np.random.default_rng(0).standard_normal((200, 6))])
    states = np.column_stack([np.full(206, math.cos(angle)), math.sin(angle) * others])
    states[:, 1:] /= np.linalg.norm(others, axis=1)[:, None]
    assert 0.0095 < abs(np.einsum("ki,ij,kj->k", states, position, states)).max() <= 0.01


def test_the_readings_reach_their_confidence():
    """From the exact distribution of phase estimation, at the worst phase."""
    resolution, readings = 2 * math.pi / 64, median_runs(_HIT, 0.01)
    grid = 2 * math.pi * np.arange(2 ** phase_bits(resolution)) / 2 ** phase_bits(resolution)
    offsets = grid - (grid[20] + grid[1] / 2)
    chances = abs(np.exp(1j * np.outer(offsets, np.arange(len(grid)))).mean(axis=1)) ** 2
    assert _HIT < chances[abs(offsets) <= resolution].sum() < 0.82
    assert binom.cdf(readings // 2, readings, _HIT) <= 0.01 < binom.cdf(readings // 2 - 1, readings - 2, _HIT)


def oscillator(levels, tolerance):
    problem = hg.SpectrumProblem(hg.p(0) ** 2 + hg.q(0) ** 2 + 0.7 * hg.q(0), levels)
    problem.tolerance = tolerance
    return problem


def test_levels_are_all_counted_and_cost_inversely_to_the_tolerance():
    def answer(levels, tolerance, **options):
        return hg.estimate(oscillator(levels, tolerance), frame="none", **options).to_dict()["answer"]

    chosen, exact = answer(3, 1e-4), 2 * np.arange(3) + 1 - 0.35**2

    def missed(cutoff):
        matrix = hg.galerkin(oscillator(3, 1).operator("none"), hg.HermiteBasis(1, cutoff)).toarray()
        return (abs(np.linalg.eigvalsh(matrix)[:3] - exact) / np.maximum(exact, 1)).max()

    assert missed(chosen["cutoff"]) <= 5e-5 < missed(chosen["cutoff"] - 1)
    assert (chosen["quantities"], chosen["meets_tolerance"]) == (3, True)
    coarse, fine, alone = answer(3, 1e-3, cutoff=10), answer(3, 1e-3 / 64, cutoff=10), answer(1, 1e-3, cutoff=10)
    assert 32 <= fine["queries"] / coarse["queries"] <= 128
    assert coarse["t_gates"] > alone["t_gates"]


def test_the_headline_is_one_cheap_attempt_and_the_answer_repeats_it():
    report = hg.estimate(hg.load_problem(MILD), frame="prior", cutoff=4)
    data = report.to_dict()
    assert data["t_gates"] == data["algorithm"]["t_gates"] <= 400_000
    assert data["answer"]["t_gates"] > data["answer"]["repetitions"] * data["t_gates"]
    assert data["answer"]["qubits"] > data["qubits"] > data["answer"]["loading"]["qubits"] == 4
    assert data["classical_inputs"] == ["energy", "gap", "overlap"]
    assert all(words in str(report) for words in ("one attempt", "The classical solve wins", "is not met"))


def test_without_a_classical_answer_it_says_so(monkeypatch):
    chooser = _accuracy.Chooser.measured
    monkeypatch.setattr(_accuracy.Chooser, "measured", lambda self, task, frame, *_: chooser(self, task, frame, 6))
    data = hg.estimate(hg.load_problem(MILD), frame="prior", cutoff=4).to_dict()
    assert (data["answer"]["error"], data["answer"]["meets_tolerance"]) == (None, False)
    assert "too large to solve classically" in " ".join(data["notes"])


def test_a_failed_classical_solve_leaves_the_error_unknown():
    class Unsolved(hg.SpectrumProblem):
        def solve(self, *arguments, **options):
            raise hg.TooLargeError("too many states")

    report = hg.estimate(Unsolved(hg.p(0) ** 2 + hg.q(0) ** 4, 2), cutoff=6)
    assert report.to_dict()["answer"]["error"] is None
    assert "failed: too many states" in str(report)


def test_run_shows_the_vacuum_and_names_the_classical_inputs():
    problem, (mean, std) = hg.load_problem(MILD), mild_moments()
    prior, fitted = hg.run(problem, frame="prior", cutoff=3).to_dict(), hg.run(problem).to_dict()

    def vacuum(data):
        return np.array([row["vacuum"] for row in data["results"][0]["estimates"][1:3]])

    assert vacuum(prior) == pytest.approx([0, 0], abs=1e-12)
    assert (abs(vacuum(fitted) - mean) < 0.02 * std).all()
    assert prior["classical_inputs"] == ["energy", "gap", "overlap"]
    assert fitted["classical_inputs"] == ["frame", "cutoff", "surrogate", "energy", "gap", "overlap"]


@pytest.mark.slow
def test_many_parameters_keep_the_solvers_frame():
    problem = hg.load_problem(DATA / "york.toml")
    answer, posterior = hg.estimate(problem).to_dict()["answer"], problem.solve(1e-4)
    [result] = hg.run(problem, **answer["run"]).to_dict()["results"]
    assert (answer["run"]["frame"], answer["quantities"]) == ("solved", 12)
    assert (abs(means(result) - posterior.mean[:8]) <= without_readout(answer) * posterior.std[:8]).all()


@pytest.mark.parametrize("backend", ["dense", "cirq"])
def test_what_is_plainly_too_large_is_refused_before_any_circuit_or_frame(monkeypatch, backend):
    monkeypatch.setattr("hgcore.algorithms._simulation.block_encode", None)
    monkeypatch.setattr("hgcore.algorithms._kinds.prepare_ground_state", None)
    monkeypatch.setattr("hgcore.problems.posterior._solving.choose_expansion", None)
    pairs = sum(hg.q(j) * sum(hg.q(k) ** 2 for k in range(j)) for j in range(50))
    for problem, frame in (hg.load_problem(DATA / "york.toml"), None), (hg.SpectrumProblem(pairs), "none"):
        with pytest.raises(hg.TooLargeError, match="too large to simulate"):
            hg.run(problem, cutoff=6, frame=frame, backend=backend)


def test_the_flags_reach_the_circuits(command):
    def data(name, *flags):
        return json.loads(command(name, MILD, "--cutoff", 2, "--frame", "prior", "--json", *flags)[1])

    narrow, cheap = data("circuit"), data("circuit", "--minimize", "t", "--precision", 1e-3)
    assert (cheap["t_gates"] < narrow["t_gates"], cheap["qubits"] > narrow["qubits"]) == (True, True)
    assert narrow["block_error"] == 0 < cheap["block_error"] <= 1e-3 * cheap["normalization"]
    assert data("circuit", "--convention", "measured")["t_gates"] < narrow["t_gates"]
    assert data("estimate", "--convention", "measured")["answer"]["t_gates"] < data("estimate")["answer"]["t_gates"]
    assert data("run", "--minimize", "t", "--precision", 1e-6)["results"][0]["details"]["precision"] == 1e-6
    for name, *flags in ("circuit", "--precision", 2), ("run", "--precision", -1), ("estimate", "--convention", "x"):
        assert command(name, MILD, *flags)[0] == 2
