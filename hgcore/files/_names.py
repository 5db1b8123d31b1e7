"""The names of a table's columns, and the spellings by which a model may refer to them."""

import re
from collections import defaultdict
from collections.abc import Sequence

from hgcore._checks import brief, nearest
from hgcore._errors import InputError
from hgcore.files._expression import is_name
from hgcore.files._numbers import is_number
from hgcore.files._text import canonical_name

_UNIT = re.compile(r"(?<=\S) ?([(\[{（].*[)\]}）]|/.+|, \S{1,8})$")
_LONGEST_NAME = 200
_LISTED = 12


def _literal(name: str) -> str:
    return " ".join(canonical_name(name).replace("\u200b", "").strip().strip("'\"").split())


def _joined(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name)


def _identifier(name: str) -> str:
    return re.sub(r"\W+", " ", name).strip().replace(" ", "_")


def _without_unit(name: str) -> str:
    return _UNIT.sub("", name) if len(name) <= _LONGEST_NAME else name


class Names:
    """A name is sought as written, with _ for spaces, and without its unit or signs; then in any letter case."""

    def __init__(self, header: Sequence[str]) -> None:
        self._header = [_literal(cell) for cell in header]
        self._columns: dict[tuple[str, str], list[int]] = defaultdict(list)
        for k, name in enumerate(self._header):
            short = _without_unit(name)
            # The 1 of "1/T" is no name: std = "1" must stay a number.
            aliases = {
                alias for alias in (_joined(short), _identifier(short), _identifier(name)) if not is_number(alias)
            }
            keys = {("literal", name), ("joined", _joined(name)), ("folded", _joined(name).casefold())}
            keys |= {("short", alias) for alias in aliases} | {("short folded", alias.casefold()) for alias in aliases}
            for kind, spelling in keys:
                if spelling:
                    self._columns[kind, spelling].append(k)

    def matches(self, name: str) -> list[int]:
        name = _literal(name)
        if ("literal", name) in self._columns:
            return self._columns["literal", name]
        if "-" in name and all(map(self.matches, name.split("-"))):
            return []  # A difference of columns, even if another one is called a_b.
        joined, folded = _joined(name), _joined(name).casefold()
        for key in ("joined", joined), ("short", joined), ("folded", folded), ("short folded", folded):
            if key in self._columns:
                return self._columns[key]
        # A first name such as "% yield" loses its sign, as a header may stand in a comment.
        if name.startswith(("#", "%")) and self.matches(name.lstrip("#% ")) == [0]:
            return [0]
        return []

    def index(self, name: str) -> int:
        found = self.matches(name)
        if len(found) == 1:
            return found[0]
        if found:
            spellings = self._spellings(found[:_LISTED])
            advice = f"write {' or '.join(spellings)}" if len(spellings) > 1 else "rename all but one"
            raise InputError(f"{len(found)} columns are named {brief(name)}; {advice}")
        spellings = self._spellings(range(len(self._header)))
        listed = ", ".join(spellings[:_LISTED]) + (", ..." if len(spellings) > _LISTED else "")
        hint = nearest(name, spellings) or '; if the table has no header, set columns = ["...", "..."] under [data]'
        raise InputError(f"there is no column {brief(name)} among {listed or 'those with a name of their own'}{hint}")

    def _spellings(self, columns: Sequence[int]) -> list[str]:
        return [spelling for spelling in map(self._spelling, columns) if spelling]

    def _spelling(self, k: int) -> str | None:
        """The plainest text that names column k, and no other, in an expression."""
        name = self._header[k]
        for plain in _identifier(_without_unit(name)), _identifier(name):
            if is_name(plain) and self.matches(plain) == [k]:
                return plain
        for quoted in name, _identifier(name):
            if "`" not in quoted and len(quoted) <= _LONGEST_NAME and self.matches(quoted) == [k]:
                return f"`{quoted}`"
        return None
