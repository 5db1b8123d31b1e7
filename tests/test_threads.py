import os
import subprocess
import sys

import pytest

KERNEL = "from hgcore._threads import kernel\n\n@kernel\ndef double(x):\n    return 2 * x\n"
FAULTS = {
    "none": "",
    "full disk": "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))",
    "folder replaced": "import shutil; shutil.rmtree('cache'); open('cache', 'w').close()",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_kernel_runs_whether_or_not_its_cache_can_be_written(fault, write, tmp_path):
    write("doubling.py", KERNEL)
    code = f"from doubling import double\n{FAULTS[fault]}\nprint(double(21), len(double.stats.cache_hits))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run():
        arguments = [sys.executable, "-B", "-c", code]
        result = subprocess.run(arguments, capture_output=True, text=True, cwd=tmp_path, env=environment)
        return result.stdout, result.stderr

    assert run() == ("42 0\n", "")
    if fault == "none":
        assert run() == ("42 1\n", "")
