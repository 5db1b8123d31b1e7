import re
import subprocess
import sys
from importlib.metadata import requires

import pytest

import hgcore as hg
from support.operators import ROOT


def test_the_plugins_use_only_the_public_interface():
    sources = [path.read_text() for path in (ROOT / "plugins").rglob("*.py")]
    assert len(sources) > 10
    assert not [line for text in sources for line in re.findall(r"hgcore(?:\.\w+)*(?:\._| import .*\b_)\w+", text)]


def test_pennylane_is_held_below_its_announced_changes():
    assert any(line.startswith("pennylane<0.46,>=0.45") for line in requires("hgcore"))


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(hg, name).__doc__ for name in hg.__all__)
    errors = [getattr(hg, name) for name in hg.__all__ if name.endswith("Error")]
    assert all(issubclass(error, hg.HGError) for error in errors)


@pytest.mark.slow
def test_a_wheel_and_a_git_url_work_outside_the_checkout_without_extras(tmp_path):
    def run(program, *arguments, status=0):
        result = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True, cwd=tmp_path)
        assert result.returncode == status, result.stdout + result.stderr
        return result.stdout + result.stderr

    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", ROOT)
    run(sys.executable, "-m", "venv", "venv")
    pip, hgcore = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/hgcore"
    for source in (next(tmp_path.glob("hgcore-*.whl")), f"git+{ROOT.as_uri()}"):
        run(pip, "install", "--no-compile", "--constraint", ROOT / "constraints.txt", source)
        run(hgcore, "example", "inverse")
        assert "converged: " in run(hgcore, "solve", "inverse.toml")
        assert "Verified: decomposed gates" in run(hgcore, "circuit", "inverse.toml", "--cutoff", 2, "--verify")
        for name in ("pennylane", "cirq"):
            assert f"hgcore[{name}]" in run(hgcore, "backends")
            assert "pip install" in run(hgcore, "circuit", "inverse.toml", "--backend", name, status=2)
        assert "hgcore[dask]" in run(hgcore, "solve", "inverse.toml", "--workers", 2, status=2)
        run(pip, "uninstall", "--yes", "hgcore")
