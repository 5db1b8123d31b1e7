import json
import os
import pty
import resource
import select
import subprocess
import sys
from pathlib import Path

import pytest

import hgcore as hg
from support.operators import BACKENDS, EXAMPLES

MILD = EXAMPLES / "mild.toml"
ORNSTEIN = (
    'kind = "fokker-planck"\nvariables = ["x"]\ntimes = [0.1]\npotential = "x^2/2"\n[initial]\nmean = 0.5\nstd = 0.9'
)
TILTED = 'kind = "spectrum"\nvariables = ["x"]\nframe = "none"\ncutoff = 2\noperator = "p_x^2 + x^2 + 0.7*x"'


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.toml")))
def test_each_example_is_written_solved_saved_drawn_and_encoded(command, name):
    assert name in command("example")[1]
    assert command("example", name)[0] == 0
    pictures = "--plot", "a.png", "--convergence-plot", "b.svg"
    status, output, errors = command("solve", f"{name}.toml", "--json", "--output", "result.json", *pictures)
    assert (status, errors) == (0, "")
    assert json.loads(output) == hg.load_result("result.json").to_dict()
    assert json.loads(output)["converged"]
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    status, output, _ = command("circuit", f"{name}.toml", "--cutoff", 2, "--verify", "--json")
    assert (status, json.loads(output)["verified"]) == (0, True)
    assert json.loads(command("estimate", f"{name}.toml", "--cutoff", 3, "--json")[1])["toffoli"] > 0


def test_an_example_never_overwrites(command, write):
    path = write("ode.toml", "mine")
    assert command("example", "ode")[0] == 2
    assert path.read_text() == "mine"


def test_exit_statuses_of_solve(command, write):
    status, output, _ = command("solve", MILD, "--cutoff", 2)
    assert (status, "NOT CONVERGED" in output) == (3, True)
    status, output, _ = command("solve", write("fixed.toml", TILTED), "--json")
    assert (status, json.loads(output)["error_estimate"] > 0) == (0, True)
    status, output, errors = command("solve", "absent.toml")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert "absent.toml" in errors
    for flags in (["--output", "no/such/folder.json"], ["--plot", "a.bmp"], ["--output", MILD], ["--tolerance", "0"]):
        assert command("solve", MILD, *flags)[:2] == (2, "")


def test_a_failed_verification_exits_with_1(command, monkeypatch):
    from hgcore_dense._backend import DenseBlockEncoding

    monkeypatch.setattr(DenseBlockEncoding, "simulate", lambda self, state, **_: state)
    assert command("circuit", MILD, "--cutoff", 1, "--frame", "prior", "--verify")[0] == 1
    assert command("conformance", "--backend", "dense")[0] == 1


@pytest.mark.parametrize("backend", BACKENDS)
def test_circuit_and_run_on_each_backend(command, write, backend):
    path = write("tilted.toml", TILTED)
    status, output, _ = command("circuit", path, "--backend", backend, "--verify", "--qasm", "block.qasm")
    assert (status, "Verified" in output) == (0, True)
    assert Path("block.qasm").read_text().startswith("OPENQASM 2.0;")
    data = json.loads(command("run", path, "--backend", backend, "--json", "--shots", 4000, "--seed", 1)[1])
    [result] = data["results"]
    assert data["source"] == ("matrices" if backend == "dense" else "gates")
    assert result["fidelity"] > 0.9999
    assert all(abs(row["quantum"] - row["classical"]) < 4 * row["standard_error"] + 0.01 for row in result["estimates"])


@pytest.mark.parametrize(
    ("text", "backend"),
    [(ORNSTEIN, "pennylane"), ((EXAMPLES / "ode.toml").read_text(), "dense")],
    ids=["reversible", "unitary"],
)
def test_run_evolves(command, write, text, backend):
    path = write("p.toml", text)
    for result in json.loads(command("run", path, "--backend", backend, "--cutoff", 2, "--error", 1e-5, "--json")[1])[
        "results"
    ]:
        assert all(abs(row["quantum"] - row["classical"]) < 1e-4 for row in result["estimates"])
    assert "fidelity" in command("run", path, "--cutoff", 2)[1]


def test_a_run_too_large_says_what_would_fit(command):
    status, _, errors = command("run", MILD, "--backend", "cirq", "--cutoff", 8, "--frame", "prior")
    assert status == 2
    assert all(
        words in errors for words in ("qubits", "gates", "backend cirq with cutoff 2", "backend dense with cutoff 8")
    )


def test_estimate_at_2_to_the_40_modes(command):
    data = json.loads(command("estimate", MILD, "--modes", "2^40", "--cutoff", 16, "--json")[1])
    assert (data["degree"], data["paper"]["qubits"], data["source"]) == (6, 16 * 41, "counting")
    assert data["qubits"] > 16 * 41
    assert 20 * data["toffoli"] < data["padded_algorithm"]["toffoli"]


def test_text_from_a_file_stays_text(command, write, tmp_path):
    status, _, errors = command("solve", write("p.toml", 'kind = "ode"\n"\\u001b[2J[bold]" = 1'))
    assert (status, "\x1b" in errors, "[bold]" in errors) == (2, False, True)
    name = "<b>$\\bad{$\x1b"
    posterior = hg.InverseProblem(lambda u: u, [1], hg.Gaussian(std=1), hg.Gaussian(std=1), names=[name]).solve()
    assert "<b>" not in posterior._repr_html_()
    assert "\x1b" not in str(posterior)
    assert hg.plot(posterior, tmp_path / "a.png").axes[0].get_xlabel() == "<b>$\\bad{$\\x1b"


def test_progress_shows_on_a_terminal_and_not_in_a_pipe():
    code = "import time; from hgcore._progress import progress\n"
    code += "with progress('working', 2) as step: time.sleep(1.2); step(note='halfway'); time.sleep(0.5)"
    reader, terminal = pty.openpty()
    subprocess.run([sys.executable, "-c", code], stderr=terminal, check=True, env=os.environ | {"TERM": "xterm"})
    shown = b""
    while select.select([reader], [], [], 0)[0]:
        shown += os.read(reader, 10_000)
    assert b"working" in shown
    assert b"working halfway" in shown
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stderr == b""


NAMES = [f"x{j}" for j in range(30)]
SUM = "+".join(NAMES)
POWERS = [f"({SUM})^40"] * 30


@pytest.mark.parametrize(
    "text",
    [
        f"kind = 'spectrum'\nvariables = {NAMES}\ncutoff = 30\noperator = 'x0^2'",
        f"kind = 'spectrum'\nvariables = {NAMES}\noperator = '({SUM})^40'",
        f"kind = 'spectrum'\nvariables = {NAMES}\noperator = '({SUM} + x0^2)^40'",
        f"kind = 'ode'\nvariables = {NAMES}\ncutoff = 2\ntimes = [1]\ndrift = {POWERS}\n[initial]\nstd = 1",
        "#" * 9_000_000,
    ],
    ids=["basis", "power of a form", "expansion", "drift", "file"],
)
def test_past_a_limit_the_refusal_is_clear_under_caps_on_memory_and_time(write, text):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    arguments = [sys.executable, "-m", "hgcore", "solve", write("p.toml", text)]
    result = subprocess.run(arguments, capture_output=True, text=True, preexec_fn=cap)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1), result.stderr
    assert "ran out of memory" not in result.stderr


@pytest.mark.parametrize("name", ["solve", "circuit", "run", "estimate"])
def test_verbose_shows_the_steps_on_standard_error_alone(command, write, name):
    path = write("p.toml", TILTED.replace("cutoff = 2", ""))
    status, output, errors = command(name, path, "--json", "--verbose")
    assert "none frame, cutoff 6: error" in errors
    assert "the tolerance was met" in errors.splitlines()[-1]
    assert command(name, path, "--json") == (status, output, "")
    assert name == "solve" or "The cutoff was chosen by the classical solver." in json.loads(output)["notes"]


def test_the_commands_print_what_the_functions_return(command):
    problem, flags = hg.load_problem(MILD), ("--cutoff", 2, "--frame", "prior")
    report = hg.run(problem, cutoff=2, frame="prior", shots=100, seed=3)
    assert command("run", MILD, *flags, "--shots", 100, "--seed", 3)[1] == f"{report}\n"
    report = hg.estimate(problem, cutoff=2, frame="prior", modes=8, synthesis_error=1e-6)
    output = command("estimate", MILD, *flags, "--modes", 8, "--synthesis-error", 1e-6, "--json")[1]
    assert json.loads(output) == report.to_dict()
