import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import grimp

import hgcore as hg


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count, and so do those for type checkers alone."""
    graph = grimp.build_graph("hgcore", "hgcore_dense", "hgcore_pennylane", "hgcore_cirq", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "hgcore.saved._document" in imports["hgcore.problems._result"]
    graphlib.TopologicalSorter(imports).prepare()  # its CycleError lists the circle


def test_type_checkers_see_the_names_that_load():
    stub = ast.parse(Path(hg.__file__).with_suffix(".pyi").read_text())
    [listed] = [node.value for node in stub.body if isinstance(node, ast.Assign)]
    assert sorted(ast.literal_eval(listed)) == sorted(hg.__all__)


def test_importing_hgcore_loads_no_numerics():
    program = "import sys, hgcore; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "hgcore" in loaded
    assert not {"numpy", "scipy", "numba", "matplotlib"} & set(loaded)
