"""The kinds of task whose generator is neither skew nor Hermitian, or changes with time."""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, ClassVar

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._polynomial import Polynomial
from hgcore.algorithms._kinds import Evolution
from hgcore.algorithms._linear import STEP_SHARE, plan_details, product_of
from hgcore.algorithms._precision import Wish
from hgcore.algorithms._shift import hermitian_range
from hgcore.algorithms._steps import Plan, Step, fourth_order, settled_count
from hgcore.algorithms._task import Task
from hgcore.backends._base import BlockEncoding
from hgcore.circuits._encoding import Encoding, sub_basis
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import projected_terms
from hgcore.solvers._magnus import stepped

# The most states on which products of steps are compared, and the error of one that stands for the Galerkin answer.
_STEPPED_STATES, _STEPPED_ERROR = 5000, 1e-5


class Linear(Evolution):
    """Any steady generator, as `evolve_linear` does it. The option `placed` moves an operator to the counted modes."""

    classical_inputs: ClassVar[tuple[str, ...]] = ("shift",)

    @classmethod
    def applies(cls, task: Task) -> bool:
        return not task.moves

    def _plan(self, basis: HermiteBasis, stop: float, error: float) -> tuple[list[Step], float, dict[str, Any]]:
        """The steps, the error that they leave to the circuit, and their details."""
        return [Step(self.task.operator, stop)], error, {}

    def circuit(
        self, operator: Polynomial, encoding: Encoding, stop: float | None, error: float, **options: Any
    ) -> BlockEncoding:
        assert stop is not None
        own, placed = encoding, options.get("placed", lambda x: x)
        if encoding.basis.modes > self.task.problem.modes:
            # Idle modes only lower the cutoff of the others, so they cannot raise the shift.
            own = encoding.on_basis(HermiteBasis(self.task.problem.modes, encoding.basis.cutoff)) or encoding
        steps, left, details = self._plan(sub_basis(own.basis, np.arange(self.task.problem.modes)), stop, error)
        moved = [Step(placed(generator), duration) for generator, duration in steps]
        ranges = [hermitian_range(step.generator, own) for step in (moved if own is encoding else steps)]
        wish = Wish(options.get("minimize", "qubits"), options.get("precision"))
        backend, method = options.get("backend", "dense"), options.get("method", "normal")
        circuit = product_of(moved, ranges, encoding, left, backend, method, wish)
        circuit.details |= details
        return circuit


class Stepped(Linear):
    """A generator that changes with time. The steps are as few as the problem's own start allows."""

    classical_inputs = ("shift", "steps")

    @classmethod
    def applies(cls, task: Task) -> bool:
        return task.moves

    @cached_property
    def _generator(self) -> Callable[[float], Polynomial]:
        return cache(lambda time: self.task.at(time).operator())

    @cached_property
    def _product(self) -> Callable[[HermiteBasis, float, int], Array]:
        @cache
        def product(basis: HermiteBasis, stop: float, count: int) -> Array:
            start = self.start(basis)
            unit = start / math.hypot(*abs(start))
            return stepped(lambda t: projected_terms(self._generator(t), basis), basis, unit, (0, stop), count, 1e-10)

        return product

    def _evolved(self, basis: HermiteBasis, start: Array) -> list[Array]:
        products = [partial(self._product, basis, stop) for stop in self.task.problem.times]
        return [product(settled_count(product, _STEPPED_ERROR)[1]) for product in products]

    def _plan(self, basis: HermiteBasis, stop: float, error: float) -> tuple[list[Step], float, dict[str, Any]]:
        falling = (HermiteBasis(basis.modes, m, basis.weights) for m in range(basis.cutoff, -1, -1))
        solved = next(lower for lower in falling if lower.dimension <= _STEPPED_STATES)
        count, _ = settled_count(partial(self._product, solved, stop), STEP_SHARE * error)
        plan = Plan(fourth_order(self._generator, stop, count), 4, f"a classical solve at cutoff {solved.cutoff}")
        return plan.steps, (1 - STEP_SHARE) * error, plan_details(plan)
