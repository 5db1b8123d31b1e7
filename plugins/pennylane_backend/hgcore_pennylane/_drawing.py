"""Each wire's role in `qp.draw` and `qp.draw_mpl`.

An operation's `label` is the same on all its wires. The drawers dispatch on its type, but in private functions, so
a release that moves them gets the plain label.
"""

from typing import Any

from pennylane.operation import Operator

from hgcore.circuits import wire_names

_ROLE_SIZE = 8  # in points: a name fits between two wires
_ROLE_OFFSET = 0.47, 0.22  # left of the box and above the wire, in layers and wires


def draw_roles(kind: type) -> None:
    """Teaches the drawers this class of templates. Other operations are drawn as before."""
    try:
        from pennylane.drawer._add_obj import _add_obj as add_text
        from pennylane.drawer.tape_mpl import _add_operation_to_drawer as add_box
    except ImportError:
        return
    plain_text, plain_box = add_text.dispatch(Operator), add_box.dispatch(Operator)

    def text(op: Any, layer: list[str], config: Any, *rest: Any, **options: Any) -> list[str]:
        lines: list[str] = plain_text(op, layer, config, *rest, **options)
        for wire, name in _named_wires(op):
            lines[config.wire_map[wire]] += f":{name}"
        return lines

    def box(op: Any, drawer: Any, layer: int, config: Any) -> None:
        plain_box(op, drawer, layer, config)
        left, up = _ROLE_OFFSET
        for row, name in _named_wires(op):  # this drawer has numbered the wires by their rows
            drawer.ax.text(layer - left, row - up, name, fontsize=_ROLE_SIZE, rotation=90, ha="center", va="bottom")

    add_text.register(kind, text)
    add_box.register(kind, box)


def _named_wires(op: Any) -> list[tuple[Any, str]]:
    return list(zip(op.wires, wire_names(op.hyperparameters["spec"]), strict=True))
