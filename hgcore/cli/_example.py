"""`hgcore example`."""

from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from hgcore._atomic import atomic_write
from hgcore._checks import one_of
from hgcore._errors import InputError
from hgcore.cli._parser import DONE


def example(options: Namespace) -> int:
    shipped = {entry.name: entry.read_bytes() for entry in (files("hgcore") / "examples").iterdir() if entry.is_file()}
    names = sorted(name.removesuffix(".toml") for name in shipped if name.endswith(".toml"))
    if options.name is None:
        for name in names:
            print(f"{name:15}{shipped[name + '.toml'].decode().splitlines()[0].lstrip('# ')}")
        print("\nWrite one with: hgcore example NAME")
        return DONE
    name = one_of(options.name, "the example", names)
    target = Path(options.output or f"{name}.toml")
    wanted = {target: shipped[f"{name}.toml"]}
    if f"{name}.csv" in shipped:
        wanted[target.parent / f"{name}.csv"] = shipped[f"{name}.csv"]
    for path, content in wanted.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise InputError(f"{path} exists and would be overwritten; move it, or use --output in another folder")
    for path, content in wanted.items():
        with atomic_write(path) as stream:
            stream.write(content)
    print(f"Wrote {' and '.join(map(str, wanted))}. Solve it with: hgcore solve {target}")
    return DONE
