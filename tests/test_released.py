"""What release 0.1.0 promised. `released.json` was recorded from it with `support.surface`, and only ever grows."""

import json

import pytest

from support.operators import DATA
from support.surface import arguments, flags, json_keys, lookup

RELEASED = json.loads((DATA / "released.json").read_text())
MODULES = sorted({path.partition(":")[0] for path in RELEASED["names"]})


@pytest.mark.parametrize("module", MODULES)
def test_released_names_exist_and_accept_the_calls_they_did(module):
    for path, old in RELEASED["names"].items():
        if not path.startswith(f"{module}:"):
            continue
        item = lookup(path)
        if old is None:  # not a function, or a class that only hgcore constructs
            continue
        new = arguments(item)
        assert new["positional"][: len(old["positional"])] == old["positional"], path
        assert set(old["others"]) <= {*new["positional"], *new["others"]}, path
        assert set(new["required"]) <= set(old["required"]), path


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_released_flags_remain(name):
    assert set(RELEASED["flags"][name]) <= set(flags(name))


@pytest.mark.parametrize("call", RELEASED["keys"])
def test_released_json_keys_remain(call):
    assert set(RELEASED["keys"][call]) <= set(json_keys(*call.split()))
