"""One named, nested PennyLane operation for each kind of block."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from numbers import Real
from typing import Any, ClassVar

import pennylane as qp
from pennylane.decomposition import adjoint_resource_rep
from pennylane.operation import Operation

from hgcore import InputError, Vector
from hgcore.circuits import Block, Gate, block_names
from hgcore_pennylane._drawing import draw_roles

_PLAIN = {
    "x": qp.X,
    "z": qp.Z,
    "h": qp.Hadamard,
    "s": qp.S,
    "t": qp.T,
    "cx": qp.CNOT,
    "ccx": qp.Toffoli,
    "cswap": qp.CSWAP,
}
_ROTATIONS = {"ry": qp.RY, "rz": qp.RZ, "phase": qp.PhaseShift}
_ADJOINTS = {"sdg": qp.S, "tdg": qp.T}


class HermiteTemplate(Operation):  # type: ignore[misc]
    """A block on wires. It has no matrix and no trainable parameter; `spec` is the block itself."""

    num_params = 0
    grad_method = None
    resource_keys: ClassVar[set[str]] = {"spec"}

    def __init__(self, spec: Block, wires: Any) -> None:
        if not isinstance(spec, Block):
            raise InputError(f"a template is made of a Block, not of {type(spec).__name__}")
        if len(qp.wires.Wires(wires)) != spec.num_qubits:
            raise InputError(f"{spec.label} takes {spec.num_qubits} wires")
        self._hyperparameters = {"spec": spec}
        super().__init__(wires=wires)

    @classmethod
    def _primitive_bind_call(cls, spec: Block, wires: Any) -> Any:
        # Program capture traces positional arguments as arrays, and keeps keywords as they are.
        return super()._primitive_bind_call(spec=spec, wires=wires)

    @property
    def resource_params(self) -> dict[str, Block]:
        return dict(self.hyperparameters)

    @property
    def hash(self) -> int:
        # PennyLane's own hashes the text of the hyperparameters, in which NumPy abbreviates long arrays.
        return hash((self.name, self.wires.labels, self.hyperparameters["spec"]))

    @staticmethod
    def compute_decomposition(wires: Any, spec: Block) -> list[Any]:
        labels = list(wires)
        return [template(block, [labels[k] for k in places]) for block, places in spec.steps()]

    def adjoint(self) -> Any:
        return template(self.hyperparameters["spec"].inverse(), self.wires)

    def pow(self, z: Any) -> list[Any]:
        if not _is_whole(z):
            raise qp.operation.PowUndefinedError(f"{self.name} has only whole powers")
        return [template(_base(self.hyperparameters["spec"], z), self.wires) for _ in range(abs(int(z)))]

    def label(self, decimals: int | None = None, base_label: str | None = None, cache: Any = None) -> str:
        return base_label or str(self.hyperparameters["spec"].label)


draw_roles(HermiteTemplate)


@contextmanager
def unrecorded() -> Iterator[None]:
    """Operations made here are plain objects, and join no circuit that the caller is building."""
    # Leaving `pause` turns capture on, even if it was off before.
    capture_paused = qp.capture.pause() if qp.capture.enabled() else nullcontext()
    with qp.QueuingManager.stop_recording(), capture_paused:
        yield


def _is_whole(z: Any) -> bool:
    return isinstance(z, Real) and float(z).is_integer()


def _base(spec: Block, z: float) -> Block:
    """What a power repeats."""
    return spec.inverse() if z < 0 else spec


def template(block: Block, wires: Any) -> Any:
    if not isinstance(block, Gate):
        return _named(block.name)(block, wires)
    if block.kind in _ROTATIONS:
        return _ROTATIONS[block.kind](block.angle, wires=wires)
    if block.kind in _ADJOINTS:
        return qp.ops.Adjoint(_ADJOINTS[block.kind](wires=wires))
    return _PLAIN[block.kind](wires=wires)


def _resource(block: Block) -> Any:
    if not isinstance(block, Gate):
        return qp.resource_rep(_named(block.name), spec=block)
    if block.kind in _ADJOINTS:
        return adjoint_resource_rep(_ADJOINTS[block.kind], {})
    return qp.resource_rep((_PLAIN | _ROTATIONS)[block.kind])


def _resources(spec: Block) -> dict[Any, int]:
    return dict(Counter(_resource(block) for block, _ in spec.steps()))


def _steps(wires: Any, spec: Block, **_: Any) -> None:
    HermiteTemplate.compute_decomposition(wires, spec)


def _power_resources(base_params: dict[str, Block], z: float, **_: Any) -> dict[Any, int]:
    return {_resource(_base(base_params["spec"], z)): abs(int(z))}


def _power_steps(base: HermiteTemplate, z: float, **_: Any) -> None:
    base.pow(z)


_POWER = qp.register_condition(lambda z, **_: _is_whole(z), qp.register_resources(_power_resources, _power_steps))


@cache
def _named(name: str) -> type[HermiteTemplate]:
    """Made on first use, since a plugin's encoding brings blocks of its own."""
    kind = type(name, (HermiteTemplate,), {"__module__": __name__})
    qp.add_decomps(kind, qp.register_resources(_resources)(_steps))
    qp.add_decomps(f"Pow({name})", _POWER)
    globals().setdefault(name, kind)
    return kind


for _name in block_names():
    _named(_name)


def vector(circuit: Any, wires: Any, norm: float = 1.0) -> Vector:
    """The vector that a quantum function prepares from zero on `wires`, the first wire most significant."""
    kinds = {gate.__name__: kind for kind, gate in (_PLAIN | _ROTATIONS).items()}
    if not callable(circuit) or not isinstance(wires, Iterable):
        raise InputError("vector takes a quantum function and the sequence of its wires")
    labels = list(wires)
    with unrecorded():
        [tape], _ = qp.transforms.decompose(qp.tape.make_qscript(circuit)(), gate_set={*kinds, "GlobalPhase"})
    gates: list[tuple[Any, ...]] = []
    for op in tape.operations:
        if op.name == "GlobalPhase":
            # A phase on each value of one qubit in turn is a global phase.
            gates += [("phase", 0, -float(op.data[0])), ("x", 0)] * 2
        elif op.name in kinds and set(op.wires) <= set(labels):
            gates.append((kinds[op.name], *map(labels.index, op.wires), *map(float, op.data)))
        else:
            raise InputError(f"{op} does not decompose to standard gates on the wires {labels}")
    return Vector.from_circuit(len(labels), gates, norm)
