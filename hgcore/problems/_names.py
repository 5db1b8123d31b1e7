"""The names of a problem's variables."""

from collections import Counter
from collections.abc import Collection, Sequence

from hgcore._checks import brief, count_text, one_of, require_memory, whole
from hgcore._errors import InputError


def name_count(names: Sequence[str]) -> int:
    if (
        isinstance(names, str | bytes)
        or not isinstance(names, Collection)
        or not all(isinstance(x, str) for x in names)
    ):
        raise InputError(f"names must be a list of strings, one per variable, not {brief(names)}")
    return whole(len(names), "the number of names", 1)


def variable_names(names: Sequence[str] | None, count: int, stem: str) -> list[str]:
    if names is None:
        require_memory(100 * count, f"the names of {count_text(count)} variables do not fit", "use fewer variables")
        return [f"{stem}[{j}]" for j in range(count)]
    if name_count(names) != count:
        raise InputError(f"names must be a list of {count} strings, one per variable")
    if repeated := [name for name, uses in Counter(names).items() if uses > 1]:
        raise InputError(f"the name {repeated[0]!r} is used twice")
    return list(names)


def position_of(variable: str | int, names: Sequence[str]) -> int:
    if isinstance(variable, str):
        if variable not in names:
            one_of(variable, "the variable", names[:200])
        return names.index(variable)
    position = whole(variable, "the variable")
    if position >= len(names):
        raise InputError(f"there is no variable {position}; they are numbered 0 to {len(names) - 1}")
    return position
