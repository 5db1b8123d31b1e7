import json
import subprocess
import sys
from pathlib import Path

import pytest

from support.faults import remove_gates
from support.operators import EXAMPLES

MILD = EXAMPLES / "mild.toml"
SMALL = "--cutoff", 2, "--frame", "prior"
LARGE = "--cutoff", 12, "--frame", "prior"
SQUARES = "--cutoff", 1, "--frame", "prior", "--method", "squares"


def test_verify_runs_gates_with_no_framework_installed():
    code = "import sys; sys.modules.update(pennylane=None, cirq=None); from hgcore.cli import main; sys.exit(main())"
    arguments = map(str, [sys.executable, "-c", code, "circuit", MILD, *SMALL, "--verify"])
    result = subprocess.run(list(arguments), capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert "Verified: decomposed gates" in result.stdout


def test_without_its_toffolis_a_circuit_fails_verify_with_no_other_option(command, monkeypatch):
    remove_gates(monkeypatch, "ccx")
    status, output, _ = command("circuit", MILD, "--verify")
    assert (status, "FAILED" in output, "Verified" in output) == (1, True, False)


@pytest.mark.parametrize("size", [SMALL, LARGE, SQUARES], ids=["small", "large", "squares"])
@pytest.mark.parametrize("asked", [["--verify"], []], ids=["asked", "unasked"])
def test_without_its_toffolis_a_circuit_is_not_exported(command, monkeypatch, size, asked):
    remove_gates(monkeypatch, "ccx")
    status, output, _ = command("circuit", MILD, *size, *asked, "--qasm", "block.qasm", "--json")
    data = json.loads(output)
    assert (status, data["verified"], data["qasm_written"], list(Path().iterdir())) == (1, False, False, [])


@pytest.mark.parametrize("size", [SMALL, SQUARES], ids=["normal", "squares"])
def test_an_export_has_its_gates_run_unasked(command, size):
    status, output, _ = command("circuit", MILD, *size, "--qasm", "block.qasm", "--json")
    assert (status, json.loads(output)["verified"], json.loads(output)["verification_source"]) == (0, True, "gates")
    assert "// Verified: decomposed gates" in Path("block.qasm").read_text()


@pytest.mark.parametrize("asked", [["--verify"], []], ids=["asked", "unasked"])
def test_gates_too_many_to_run_are_said_not_to_have_run(command, asked):
    status, output, _ = command("circuit", MILD, *LARGE, *asked, "--qasm", "block.qasm")
    text = Path("block.qasm").read_text()
    assert (status, "were not run" in output, "Verified" in output + text) == (0, True, False)
    assert "// NOT VERIFIED\n// The gates of this circuit were not run" in text
    data = json.loads(command("circuit", MILD, *LARGE, *asked, "--qasm", "block.qasm", "--json")[1])
    assert (data["verified"], data["checks_passed"], "gates" in data["verified_by"]) == (False, True, False)


def test_an_export_of_which_nothing_can_run_says_so(command, monkeypatch):
    monkeypatch.setattr("hgcore.backends._verify._UNASKED_WORK", 1)
    status, output, _ = command("circuit", MILD, *SMALL, "--qasm", "block.qasm", "--json")
    assert (status, json.loads(output)["verified"], json.loads(output)["checks_passed"]) == (0, False, None)
    assert "NOT VERIFIED" in Path("block.qasm").read_text()


def test_squares_are_refused_for_an_operator_that_has_none(command):
    status, _, errors = command("circuit", EXAMPLES / "ode.toml", "--cutoff", 1, "--method", "squares")
    assert (status, "knows its factors" in errors) == (2, True)
