"""What the subcommands on a problem file share."""

import json
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from hgcore._errors import InputError


def show(options: Namespace, data: dict[str, Any], *parts: object) -> None:
    print(json.dumps(data, allow_nan=False) if options.json else "\n\n".join(map(str, parts)))


def require_writable(options: Namespace, *paths: str | None) -> None:
    """Before any long work, so that none is lost to a mistyped path."""
    taken = {Path(options.file).resolve()}
    for path in filter(None, paths):
        target = Path(path).resolve()
        if target in taken:
            raise InputError(f"cannot write {path}: this command already reads or writes that file")
        if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
            raise InputError(f"cannot write {path}: it must name a file in a folder that exists and is writable")
        taken.add(target)
