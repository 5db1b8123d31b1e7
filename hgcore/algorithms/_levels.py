"""The task of several levels: phase estimation from a trial state for each."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

from hgcore._checks import Array
from hgcore._errors import TooLargeError
from hgcore.algebra._polynomial import Polynomial
from hgcore.algorithms._kinds import Kind
from hgcore.algorithms._precision import Wish, precision_details
from hgcore.algorithms._qsvt import hermitian
from hgcore.algorithms._shift import vacuum_value
from hgcore.algorithms._task import Task
from hgcore.backends._base import BlockEncoding
from hgcore.backends._registry import BackendLike, realize
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._encoding import Encoding
from hgcore.circuits._operators import operator_block
from hgcore.circuits._phase_estimation import MOST_BITS, SPREAD, PhaseEstimation
from hgcore.hermite._basis import HermiteBasis
from hgcore.solvers._eigen import eigenstates

# A simulator holds a probability for each outcome.
SIMULATED_BITS = 22


def bits_for(block: EncodedBlock, resolution: float) -> int:
    """The fewest whose outcomes are this near to a level of the block."""
    return max(2, math.ceil(math.log2(SPREAD * 2 * math.pi * max(block.normalization / resolution, 0.1))))


def phase_estimation(block: EncodedBlock, bits: int) -> PhaseEstimation:
    if bits > MOST_BITS:
        raise TooLargeError(f"the phase would have to be right to {bits} bits, which is lost in rounding")
    return PhaseEstimation(block.encoding, block, bits)


class Levels(Kind):
    """One circuit serves every level. Its `error` is the resolution, in the operator's `scale`."""

    step = "readout"
    block_share = 0.01
    classical_inputs: ClassVar[tuple[str, ...]] = ("trial states",)

    @classmethod
    def applies(cls, task: Task) -> bool:
        return not len(task.problem.times) and task.problem.levels > 1

    @property
    def stops(self) -> Sequence[float | None]:
        return [None]

    @property
    def offset(self) -> float:
        """The vacuum energy. It is added to the outcomes, since block-encoding it would only coarsen them."""
        return vacuum_value(self.task.operator).real

    @property
    def scale(self) -> float:
        """As in the tolerance, the larger of 1 and the energy; but no more than the largest coefficient."""
        largest = max((abs(value) for term, value in self.task.operator.terms.items() if term), default=1.0)
        return float(min(largest, max(1.0, abs(self.offset))))

    def circuit(
        self, operator: Polynomial, encoding: Encoding, stop: float | None, error: float, **options: Any
    ) -> BlockEncoding:
        """On a `backend` it is meant to be simulated, and has at most `SIMULATED_BITS`."""
        resolution, offset = error * self.scale, self.offset
        make = partial(
            operator_block, hermitian(operator, "phase estimation") - offset, encoding, options.get("method", "normal")
        )
        wish = Wish(options.get("minimize", "qubits"), options.get("precision"))
        block = wish.block(make, lambda _: self.block_share * resolution)
        bits = bits_for(block, (1 - self.block_share) * resolution)
        backend: BackendLike | None = options.get("backend")
        circuit = phase_estimation(block, bits if backend is None else min(bits, SIMULATED_BITS))
        result = realize(circuit, backend or "dense")
        result.details = {"queries": circuit.queries, "block_normalization": block.normalization, "bits": circuit.bits}
        result.details |= {"resolution": circuit.resolution, "offset": offset, **precision_details(block)}
        return result

    def states(self, basis: HermiteBasis) -> list[Array]:
        """The lowest level's."""
        return [eigenstates(self.task.operator, basis).vectors[:, 0]]

    def amplitude(self, circuit: BlockEncoding, norm: float, error: float) -> float:
        """Every outcome counts, whatever the flags read."""
        return 1.0
