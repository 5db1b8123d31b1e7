"""The public surface of the installed hgcore: names, arguments, flags and JSON keys."""

import contextlib
import importlib
import inspect
import io
import json
import re

import hgcore as hg
from hgcore.cli import main

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def lookup(path):
    """The object that `module:name.member` stands for. A field that only instances have gives None."""
    module, _, dotted = path.partition(":")
    name, _, member = dotted.partition(".")
    item = getattr(importlib.import_module(module), name)
    if not member:
        return item
    if any(member in inspect.get_annotations(base) for base in item.__mro__):
        return getattr(item, member, None)
    return getattr(item, member)


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return {
        "positional": [x.name for x in parameters if x.kind in _POSITIONAL],
        "others": [x.name for x in parameters if x.kind not in _POSITIONAL],
        "required": [x.name for x in parameters if x.default is x.empty and x.kind not in _VARIADIC],
    }


def _printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as stream, contextlib.suppress(SystemExit):
        main(list(words))
    return stream.getvalue()


def flags(command):
    return sorted(set(re.findall(r"--[a-z-]+", _printed(command, "--help"))))


def json_keys(command, example):
    path = f"{hg.__path__[0]}/examples/{example}.toml"
    return sorted(json.loads(_printed(command, path, "--cutoff", "1", "--frame", "prior", "--json")))
