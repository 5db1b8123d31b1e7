"""A user's model as a function of a few linear forms, to be evaluated on numbers or on polynomials."""

import math
import numbers
import operator
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from hgcore._checks import Array, require_memory
from hgcore._errors import HGError, InputError, TooLargeError
from hgcore.algebra._real import NotPolynomialError, RealPolynomial
from hgcore.models._symbols import FUNCTIONS, Node, Symbols, output_nodes, unmasked

_ARITHMETIC = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
}
_LEAVES = ("coordinate", "form", "constant")
_BLACK_BOX_PARAMETERS = 64
_Affine = dict[Any, float]  # by coordinate, by dense form, and under None the constant


class Model(ABC):
    """outputs = f(offsets + mixing · atoms · u). The rows of `atoms` are the ways in which f sees u."""

    atoms: csr_array
    mixing: csr_array
    offsets: Array
    outputs: int
    # Roughly the seconds that one more point costs.
    cost: float
    notes: tuple[str, ...] = ()

    @abstractmethod
    def __call__(self, inputs: Array) -> Array:
        """One column per point. NaN where the model is undefined."""

    @abstractmethod
    def keep(self, rows: Array) -> None:
        """From now on the outputs are these, which may repeat."""

    def at(self, point: Array) -> Array:
        """The outputs for one vector of the user's variables."""
        with np.errstate(all="ignore"):
            return self((self.offsets + self.mixing @ (self.atoms @ point))[:, None])[:, 0]

    def polynomials(self, inputs: Sequence[RealPolynomial]) -> list[RealPolynomial]:
        raise NotPolynomialError

    @property
    def linear_outputs(self) -> Array | None:
        """Which input each output is, if the model is affine."""
        return None


class _Recorded(Model):
    def __init__(self, outputs: list[Node], size: int) -> None:
        order = _in_order(outputs)
        uses = Counter(id(x) for node in order if node.operation not in _LEAVES for x in node.arguments)
        uses.update(map(id, outputs))
        affine: dict[int, _Affine] = {}
        slots: dict[int, tuple[int, int]] = {}
        inputs: dict[Any, int] = {}
        groups: dict[tuple[int, str, float | None], list[tuple[Node, list[tuple[int, int]]]]] = {}

        def slot(node: Node) -> tuple[int, int]:
            """Its depth and its number: inputs count from 0, and operations down from -1."""
            if id(node) not in slots:
                slots[id(node)] = 0, inputs.setdefault(frozenset(affine[id(node)].items()), len(inputs))
            return slots[id(node)]

        for count, node in enumerate(order):
            if (form := _as_affine(node, affine, uses)) is not None:
                affine[id(node)] = form
                continue
            places = [slot(argument) for argument in node.arguments]
            slots[id(node)] = 1 + max(depth for depth, _ in places), -1 - count
            exponent = _constant(affine.get(id(node.arguments[-1]))) if node.operation == "power" else None
            groups.setdefault((slots[id(node)][0], node.operation, exponent), []).append((node, places))
        results = [slot(node)[1] for node in outputs]
        # Operations of one kind and depth, such as one per row of data, run as a single array operation.
        ordered = sorted(groups.items(), key=lambda item: item[0][0])
        numbers = (slots[id(node)][1] for _, members in ordered for node, _ in members)
        row = {number: k for k, number in enumerate([*range(len(inputs)), *numbers])}
        self._steps = [
            (
                operation,
                exponent,
                np.array([[row[number] for _, number in places] for _, places in members]).T,
            )
            for (_, operation, exponent), members in ordered
        ]
        self._rows, self._results = len(row), np.array([row[number] for number in results], dtype=int)
        self.outputs, self.cost = len(outputs), 6e-9 * len(row)
        self._list_inputs([dict(form) for form in inputs], size)

    def keep(self, rows: Array) -> None:
        self._results, self.outputs = self._results[rows], len(rows)
        # A row that is left out may hold NaN, which must not reach the search for the active directions.
        used = np.zeros(self._rows, bool)
        used[self._results], stop = True, self._rows
        for _, _, sources in self._steps[::-1]:
            start = stop - sources.shape[1]
            used[sources[:, used[start:stop]]], stop = True, start
        self.offsets[~used[:stop]] = 0
        self.mixing.data[np.repeat(~used[:stop], np.diff(self.mixing.indptr))] = 0

    def _list_inputs(self, forms: list[_Affine], size: int) -> None:
        self.offsets = np.array([form.pop(None, 0.0) for form in forms])
        atoms = {atom: k for k, atom in enumerate(dict.fromkeys(atom for form in forms for atom in form))}
        self.mixing = _rows([([atoms[atom] for atom in form], list(form.values())) for form in forms], len(atoms))
        self.atoms = _rows([atom.arguments if isinstance(atom, Node) else ([atom], [1.0]) for atom in atoms], size)

    @property
    def linear_outputs(self) -> Array | None:
        return None if self._steps else self._results

    def __call__(self, inputs: Array) -> Array:
        values, done = np.empty((self._rows, inputs.shape[1])), len(inputs)
        values[:done] = inputs
        with np.errstate(all="ignore"):
            for operation, exponent, sources in self._steps:
                block = slice(done, done := done + sources.shape[1])
                if exponent is None:
                    values[block] = (_ARITHMETIC | FUNCTIONS)[operation](*values[sources])
                else:
                    values[block] = _power(values[sources[0]], exponent)
        return np.asarray(values[self._results])

    def polynomials(self, inputs: Sequence[RealPolynomial]) -> list[RealPolynomial]:
        values = list(inputs)
        for operation, _, sources in self._steps:
            if operation not in _ARITHMETIC:
                raise NotPolynomialError
            values += [_ARITHMETIC[operation](values[x], values[y]) for x, y in sources.T.tolist()]
        return [values[k] for k in self._results]


def _power(base: Array, exponent: float) -> Array:
    """NumPy's general power is twenty times slower than these products."""
    return np.asarray(base * _power(base, exponent - 1) if exponent in (3, 4, 5, 6) else base**exponent)


def _rows(entries: Sequence[Any], width: int) -> csr_array:
    columns, values = (np.concatenate([[], *(row[side] for row in entries)]) for side in (0, 1))
    starts = np.cumsum([0, *(len(row[0]) for row in entries)])
    matrix = csr_array((values, columns.astype(np.int64), starts), shape=(len(entries), width))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _in_order(outputs: list[Node]) -> list[Node]:
    """Arguments before their uses, without recursion: a sum of many terms is a deep chain."""
    order: dict[int, Node] = {}
    pending = outputs[::-1]
    while pending:
        node = pending[-1]
        waiting = [] if node.operation in _LEAVES else [x for x in node.arguments if id(x) not in order]
        if waiting and id(node) not in order:
            pending += waiting[::-1]
        else:
            order.setdefault(id(node), pending.pop())
    return list(order.values())


def _constant(form: _Affine | None) -> float | None:
    return form.get(None, 0.0) if form is not None and len(form) == (None in form) else None


def _as_affine(node: Node, known: dict[int, _Affine], uses: Counter[int]) -> _Affine | None:
    if node.operation in _LEAVES:
        first = node.arguments[0]
        return {None: first} if node.operation == "constant" else {node if node.operation == "form" else first: 1.0}
    if any(id(argument) not in known for argument in node.arguments):
        return None
    forms = [known[id(argument)] for argument in node.arguments]
    constants = [_constant(form) for form in forms]
    if None not in constants:
        with np.errstate(all="ignore"):
            return {None: float((_ARITHMETIC | FUNCTIONS)[node.operation](*np.array(constants)))}
    if node.operation in ("add", "subtract"):
        total = forms[0] if uses[id(node.arguments[0])] == 1 else dict(forms[0])
        for atom, value in forms[1].items():
            total[atom] = total.get(atom, 0.0) + (value if node.operation == "add" else -value)
        return total
    if node.operation == "multiply" and constants[0] is not None:
        forms, constants = forms[::-1], constants[::-1]
    if (factor := constants[-1]) is None:
        return None
    if node.operation == "multiply" or (node.operation == "divide" and factor):
        return {atom: _ARITHMETIC[node.operation](value, factor) for atom, value in forms[0].items()}
    return dict(forms[0]) if node.operation == "power" and factor == 1 else None


class _BlackBox(Model):
    """Any callable. It is given many points at once if that agrees with calling it on each."""

    def __init__(self, function: Callable[[Any], Any], near: Array, reason: str) -> None:
        self._function = function
        self.atoms = self.mixing = eye_array(len(near), format="csr")
        self.offsets = np.zeros(len(near))
        try:
            self._size = self.outputs = np.size(_numbers(function(near.copy())))
        except HGError:
            raise
        except Exception as fault:
            raise InputError(f"the model fails on a vector of {len(near)} parameters: {fault!r}") from fault
        self._together, self._kept = False, np.arange(self._size)
        trial = near[:, None] + (np.abs(near[:, None]) + 1e-3) * np.random.default_rng(0).normal(
            0, 0.5, (len(near), 67)
        )
        each, self._together = self(trial), True
        try:
            self._together = np.allclose(self(trial), each, rtol=1e-12, atol=0, equal_nan=True)
        except Exception:
            self._together = False
        self.cost = 1e-7 * self.outputs if self._together else 2e-5
        how = "many points at a time" if self._together else "once per point, which is slow"
        self.notes = (f"the model cannot be followed symbolically ({reason}), so it was called {how}",)

    def keep(self, rows: Array) -> None:
        self._kept, self.outputs = self._kept[rows], len(rows)

    def _one(self, point: Array) -> Array:
        try:
            return _numbers(self._function(point.copy())).reshape(self._size)
        except Exception:
            # It ran at a typical point, so this one is outside its domain: a solver gave up, say.
            return np.full(self._size, math.nan)

    def __call__(self, inputs: Array) -> Array:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if self._together:
                return _numbers(self._function(inputs.copy())).reshape(self._size, inputs.shape[1])[self._kept]
            return np.array([self._one(point) for point in inputs.T]).reshape(-1, self._size).T[self._kept]


def _numbers(result: Any) -> Array:
    values = np.asarray(unmasked(result))
    if values.dtype == object and all(isinstance(x, numbers.Real) for x in values.flat):
        values = values.astype(float)
    if values.dtype.kind not in "biuf":
        raise InputError(f"the model must return real numbers, not {values.dtype}")
    return values.astype(float)


def record(function: Callable[[Any], Any], near: Array) -> Model:
    """Records the model symbolically if it allows that. `near` is a typical argument."""
    if not callable(function):
        raise InputError(f"the model must be a function of the vector of variables, not {type(function).__name__}")
    with np.errstate(all="ignore"):
        return _record(function, near)


def _record(function: Callable[[Any], Any], near: Array) -> Model:
    size, failure = len(near), None
    symbols = Symbols(np.arange(size))
    for argument in (lambda: symbols, symbols.listed):
        try:
            model = _Recorded(output_nodes(function(argument())), size)
            require_memory(8 * model.atoms.nnz, "the model's vectors are too many", "use fewer")
            if _agrees(model, function, near):
                return model
        except HGError as fault:
            raise (
                fault if failure is None else InputError(f"the model cannot be followed symbolically: {failure!r}")
            ) from None
        except Exception as fault:
            failure = fault
    if size > _BLACK_BOX_PARAMETERS:
        raise TooLargeError(
            f"a model that cannot be followed symbolically ({failure!r}) may have {_BLACK_BOX_PARAMETERS} "
            f"parameters, not {size}; use NumPy's functions and no branches"
        )
    reason = "it treats symbols and numbers differently" if failure is None else f"{failure!s:.80}"
    return _BlackBox(function, near, reason)


def _agrees(model: Model, function: Callable[[Any], Any], near: Array) -> bool:
    """A model may treat symbols differently from numbers without failing, so the two are compared."""
    point = near + (np.abs(near) + 1e-3) * np.random.default_rng(0).normal(0, 0.1, len(near))
    try:
        direct = np.concatenate([np.ravel(unmasked(part)) for part in output_parts(function(point))]).astype(float)
    except (ArithmeticError, ValueError):
        return True
    found, finite = model.at(point), np.isfinite(direct)
    if direct.shape != found.shape:
        return False
    return np.allclose(found[finite], direct[finite], 1e-5, 1e-7 * np.abs(direct[finite]).max(initial=1))


def output_parts(result: Any) -> list[Any]:
    return [leaf for part in result for leaf in output_parts(part)] if isinstance(result, list | tuple) else [result]


def polynomial_field(function: Callable[[Any], Any], size: int, name: str, count: int) -> list[RealPolynomial]:
    """`count` polynomials in the variables, from a function that must be polynomial."""
    model = record(function, np.ones(size))
    if model.outputs != count:
        raise InputError(f"{name} must give {count} value(s), not {model.outputs}")
    slopes = (model.mixing @ model.atoms).toarray()
    try:
        fields = model.polynomials([RealPolynomial.affine(*row) for row in zip(model.offsets, slopes, strict=True)])
    except NotPolynomialError:
        raise InputError(f"{name} must be a polynomial in the variables") from None
    if not all(math.isfinite(value) for field in fields for value in field.terms.values()):
        raise InputError(f"{name} has a coefficient that is not finite")
    return fields
