import os
import subprocess
import sys

import pytest

import hgcore as hg
from support.operators import DATA, EXAMPLES, encoding


def python(*arguments, path=""):
    environment = os.environ | {"PYTHONPATH": str(path)}
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, env=environment)


def test_nothing_heavy_is_imported_unasked():
    code = f"""
import sys, hgcore as hg
assert "numpy" not in sys.modules
[getattr(hg, name) for name in hg.__all__]
assert set(hg.available_backends().values()) == {{"available"}}
hg.load_problem({str(EXAMPLES / "spectrum.toml")!r}).solve()
hg.block_encode(hg.q(0), hg.SymmetricEncoding(hg.HermiteBasis(1, 1))).apply()
print(*{{"pennylane", "cirq", "matplotlib", "dask", "distributed"}} & set(sys.modules))
"""
    result = python("-c", code)
    assert (result.returncode, result.stdout.strip()) == (0, ""), result.stderr


def test_an_unknown_name_suggests_the_nearest():
    with pytest.raises(hg.BackendError, match="did you mean 'pennylane'"):
        hg.block_encode(hg.q(0), encoding(1, 1), "penylane")


def test_a_broken_plugin_takes_no_other_down(write, tmp_path):
    (tmp_path / "faulty-1.dist-info").mkdir()
    write("faulty-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: faulty\nVersion: 1\n")
    points = "[hgcore.backends]\nfaulty = faulty\nabsent = absent\n[hgcore.encodings]\nfaulty = faulty:Encoding\n"
    write("faulty-1.dist-info/entry_points.txt", points)
    write("faulty.py", "raise RuntimeError('boom')")
    write(
        "absent.py",
        "from hgcore.backends import *\n@hookimpl\ndef hgcore_backend():\n"
        "    return Backend('absent', None, ('no_such_framework',), 'pip install it')",
    )
    lines = dict(line.split(None, 1) for line in python("-m", "hgcore", "backends", path=tmp_path).stdout.splitlines())
    assert "boom" in lines["faulty"]
    assert lines["absent"] == "unavailable: no_such_framework is not installed; pip install it"
    assert lines["dense"] == lines["cirq"] == "available"
    result = python(
        "-m", "hgcore", "estimate", EXAMPLES / "mild.toml", "--cutoff", 1, "--frame", "prior", path=tmp_path
    )
    assert (result.returncode, "faulty does not fit" in result.stdout, "boom" in result.stdout) == (0, True, True)


@pytest.mark.slow
def test_a_plugin_from_outside_the_tree_is_found_and_conforms(tmp_path):
    options = "--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--target", tmp_path
    installed = python("-m", "pip", "install", *options, DATA / "outside_plugin")
    assert installed.returncode == 0, installed.stderr
    result = python("-m", "hgcore", "conformance", "--backend", "numpy", path=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "Verified: conformance of numpy" in result.stdout
    assert "\nsparse states" in result.stdout
    assert "grid, unary" in python("-m", "hgcore", "backends", path=tmp_path).stdout
    result = python("-m", "hgcore", "conformance", "--backend", "dense", "--encoding", "unary", path=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "\ngates of the encoding" in result.stdout
    flags = "--cutoff", 1, "--frame", "prior", "--encoding", "unary", "--verify"
    assert "Verified" in python("-m", "hgcore", "circuit", EXAMPLES / "mild.toml", *flags, path=tmp_path).stdout
