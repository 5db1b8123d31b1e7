import json
import math

import numpy as np
import pytest

import hgcore as hg
from hgcore.algorithms._choice import choose_encoding
from hgcore.algorithms._task import task_of
from support.operators import EXAMPLES

NAMES = ["symmetric", "occupation", "sorted", "grid"]
MILD = EXAMPLES / "mild.toml"
TILTED = 'kind = "spectrum"\nvariables = ["x"]\nframe = "none"\ncutoff = 3\noperator = "p_x^2 + x^2 + 0.7*x"'
ROTATION = """kind = "ode"
variables = ["x", "v"]
times = [0.4]
drift = ["v", "-x"]
frame = "none"
cutoff = 4
weights = [1, 2]
[initial]
mean = [0.3, 0.0]
std = [0.7, 0.7]
"""


@pytest.mark.parametrize("name", NAMES)
def test_circuit_and_run_in_each_encoding(command, write, name):
    path = write("tilted.toml", TILTED)
    status, output, _ = command("circuit", path, "--encoding", name, "--verify", "--json")
    data = json.loads(output)
    assert (status, data["verified"], data["encoding"]) == (0, True, name)
    assert data["register_qubits"] == {"symmetric": 3, "occupation": 2, "sorted": 3, "grid": 4}[name]
    [result] = json.loads(command("run", path, "--encoding", name, "--error", 1e-3, "--json")[1])["results"]
    found = {row["quantity"]: row["quantum"] for row in result["estimates"]}
    assert found["energy"] == pytest.approx(1 - 0.35**2, abs=1e-3)
    assert found["mean of x"] == pytest.approx(-0.35, abs=3e-3)
    # A coherent state with n = 0.35² / 2 on average has a Poisson tail above the cutoff.
    above = math.sqrt(math.exp(-0.06125) * 0.06125**4 / 24)
    assert result["leakage"] == pytest.approx(above if name == "grid" else 0, abs=2e-3 if name == "grid" else 1e-9)


@pytest.mark.parametrize("name", ["circuit", "run", "estimate", "conformance"])
def test_an_unknown_encoding_suggests_the_nearest(command, name):
    status, _, errors = command(name, *([] if name == "conformance" else [MILD]), "--encoding", "sortd")
    assert (status, "did you mean 'sorted'" in errors) == (2, True)


def test_the_encodings_are_listed(command):
    assert command("backends")[1].splitlines()[-1].split(None, 1) == ["encodings:", ", ".join(NAMES)]


def test_weights_reach_the_encodings_that_take_them(command, write):
    path = write("rotation.toml", ROTATION)
    task = task_of(hg.load_problem(path), None, None)
    assert choose_encoding("sorted", task)[0].basis == hg.HermiteBasis(2, 4, [1, 2])
    assert choose_encoding("symmetric", task)[0].basis == hg.HermiteBasis(2, 4)
    assert "weights are not used" in command("circuit", path)[1]
    assert json.loads(command("circuit", path, "--encoding", "sorted", "--verify", "--json")[1])["verified"]
    [result] = json.loads(command("run", path, "--encoding", "sorted", "--error", 1e-6, "--json")[1])["results"]
    solved = hg.load_problem(path).solve().to_dict()["mean"]
    assert [row["quantum"] for row in result["estimates"][:2]] == pytest.approx([*solved["x"], *solved["v"]], abs=1e-4)


@pytest.mark.parametrize(("shift", "cutoff"), [(0.7, 2), (0.7, 6), (3, 4), (3, 12), (6, 20)])
def test_the_grid_is_as_accurate_as_the_cutoff_and_a_quarter_of_it_is_not(write, shift, cutoff):
    """The grid's ground state is found here from its own matrices, and held to the shifted Gaussian."""
    task = task_of(hg.load_problem(write("p.toml", TILTED.replace("0.7", str(shift)))), None, cutoff)
    points = choose_encoding("grid", task, 1e-3, 1)[0].points
    mean = shift**2 / 8
    truncation = math.sqrt(sum(math.exp(-mean) * mean**n / math.factorial(n) for n in range(cutoff + 1, 80)))

    def error(points):
        x = math.sqrt(2 * math.pi / points) * (np.arange(points) - (points - 1) / 2)
        fourier = np.exp(-1j * np.outer(x, x)) / math.sqrt(points)
        ground = np.linalg.eigh(fourier.conj().T * x**2 @ fourier + np.diag(x**2 + shift * x))[1][:, 0]
        exact = np.exp(-((x + shift / 2) ** 2) / 2) * (2 / points) ** 0.25
        return np.linalg.norm(np.abs(ground) - exact)

    assert error(points) < 1.5 * truncation < error(points // 4)


def test_estimate_compares_real_counts_and_names_the_cheapest(command):
    flags = "--cutoff", 3, "--frame", "prior", "--minimize", "qubits", "--json"
    data = json.loads(command("estimate", MILD, *flags)[1])
    compared = data["encodings"]
    assert list(compared) == NAMES
    assert data["t_gates"] == compared["symmetric"]["t_gates"]
    assert compared[data["cheapest"]]["answer_t_gates"] == min(entry["answer_t_gates"] for entry in compared.values())
    assert data["answer"]["t_gates"] == compared["symmetric"]["answer_t_gates"]
    operator = hg.load_problem(MILD).operator("prior")
    for name, kind in {"occupation": hg.OccupationEncoding, "sorted": hg.SortedEncoding}.items():
        registers = kind(hg.HermiteBasis(2, 3))
        block, whole = (
            hg.block_encode(operator, registers),
            hg.prepare_ground_state(operator, registers, max_qubits=999),
        )
        assert compared[name]["query_t_gates"] == block.resources().t_gates
        assert compared[name]["normalization"] == pytest.approx(block.normalization)
        assert compared[name]["t_gates"] == whole.resources().t_gates
    other = json.loads(command("estimate", MILD, *flags, "--encoding", "grid")[1])
    assert (other["t_gates"], other["encodings"]) == (compared["grid"]["t_gates"], compared)
    assert other["padded_algorithm"] == data["padded_algorithm"]
    assert f"The cheapest is {data['cheapest']}" in command("estimate", MILD, *flags[:-1])[1]


def test_an_encoding_that_does_not_fit_says_why(command):
    flags = "--cutoff", 2, "--frame", "prior", "--modes", "2^40"
    compared = json.loads(command("estimate", MILD, *flags, "--json")[1])["encodings"]
    assert [name for name in NAMES if compared[name]["fits"]] == ["symmetric", "sorted"]
    assert all("mode" in compared[name]["reason"] for name in ("occupation", "grid"))
    assert command("estimate", MILD, *flags, "--encoding", "grid")[0] == 2


def test_where_an_evolution_is_beyond_counting_the_queries_are_compared():
    class Lowering(hg.Problem):
        modes, times = 1, (3,)

        def operator(self, frame=None):
            return 200 * hg.a(0)

    data = hg.estimate(Lowering(), cutoff=3).to_dict()
    assert data["answer"] is None and "grows exponentially with time, at the rate" in data["notes"][-1]
    prices = {name: entry["query_t_gates"] * entry["normalization"] for name, entry in data["encodings"].items()}
    assert (data["cheapest"], data["encodings"]["sorted"]["t_gates"]) == (min(prices, key=prices.get), None)
