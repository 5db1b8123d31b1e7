"""The command's start, with a warm and with an empty compilation cache."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import timed

EXAMPLES = Path(__file__).parents[1] / "hgcore" / "examples"


def command_time(*arguments: object, cache: str | None = None) -> float:
    command = [sys.executable, "-m", "hgcore", *map(str, arguments)]
    environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    return timed(
        lambda: subprocess.run(command, check=True, capture_output=True, env=environment), 1 if cache else 3, not cache
    )[0]


def run() -> None:
    imports = timed(lambda: subprocess.run([sys.executable, "-c", "import numba, scipy.sparse.linalg"], check=True), 3)[
        0
    ]
    print(f"importing Numba and SciPy alone: {imports:.2f} s")
    print(f"hgcore --help: {command_time('--help'):.2f} s")
    counting = command_time("estimate", EXAMPLES / "mild.toml", "--modes", "2^40", "--cutoff", 16)
    print(f"hgcore estimate mild.toml --modes 2^40 --cutoff 16: {counting:.2f} s")
    for name in ("mild.toml", "spectrum.toml"):
        with tempfile.TemporaryDirectory() as empty:
            first = command_time("solve", EXAMPLES / name, cache=empty)
        print(f"hgcore solve {name}: {command_time('solve', EXAMPLES / name):.2f} s; on the first run {first:.1f} s")
