"""A linear PDE as a sum of wave packets: one for each part of the start, and some for each moment of a source."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from hgcore._checks import Array
from hgcore._deadline import OutOfTimeError
from hgcore._errors import ConvergenceError, TooLargeError
from hgcore.hermite._state import HermiteState
from hgcore.problems.dynamics._engine import CHANGE, MASS, NORM, Engine, Path, Schedule, moment_distance, spread
from hgcore.problems.dynamics._equations import Ensemble, Equation, LinearPDE
from hgcore.problems.dynamics._snapshots import GaussianSnapshot, Snapshot
from hgcore.problems.dynamics._starts import Survey, survey, within
from hgcore.problems.dynamics.packets._anharmonic import AnharmonicFlow
from hgcore.problems.dynamics.packets._fitting import Expansion, of_ensemble, of_state
from hgcore.problems.dynamics.packets._packet import Packet
from hgcore.problems.dynamics.packets._quadratic import QuadraticFlow
from hgcore.problems.dynamics.packets._smoothing import smoothed
from hgcore.problems.dynamics.packets._sources import Source
from hgcore.problems.dynamics.packets._sums import PacketSnapshot, compared, log_norm, moments
from hgcore.problems.dynamics.packets._symbols import Growth, QuadraticSymbol
from hgcore.solvers._refinement import Proposal, Settings

RESIDUAL, ROUNDING = "residual that leaves the packets", "rounding"
MISSED, STEPS = "part of the start or the source that the packets miss", "change with other steps"
_EXACT_CUTOFFS = {
    1: (8, 16, 32, 48, 72, 108, 160, 240, 360, 512),
    2: (4, 8, 14, 22, 32, 46, 64, 90),
    3: (4, 8, 12, 18, 26, 36),
}
_OTHER_CUTOFFS = {1: (8, 14, 24, 40, 64, 100), 2: (4, 8, 12, 18, 26, 36), 3: (4, 6, 9, 13, 18)}
_MOST_STATES = 50_000
# From this many variables on, the cutoff rises by one at a time.
_MANY = 7
# Up to this many variables a fixed basis can take over, so a packet is given up after this many steps.
_FEW, _MOST_STEPS = 3, 500
# After this many steps in all, a higher cutoff is tried only if the last one came near.
_PATIENCE = 80
# In more variables this share of Duhamel's bound counts: the residual mostly turns fast, and adds up to far less.
_RESIDUAL_SHARE = 0.1
# A start that needs more than this cutoff is smoothed first, if the operator does that.
_ROUGH_CUTOFF = 48


@dataclass(eq=False, kw_only=True)
class PacketPath(Path):
    """`sums` has the packets at each checkpoint that was reached."""

    sums: dict[int, list[Packet]]
    fitted: int
    accuracy: float


class PacketEngine(Engine[LinearPDE]):
    exhausted = "the solution is not a few wave packets"

    def __init__(self, equation: LinearPDE, schedule: Schedule, settings: Settings) -> None:
        super().__init__(equation, schedule, settings)
        self._is_quadratic, self._is_plain = equation.operator.degree <= 2, equation.reading == "plain"
        self._point = equation.start if isinstance(equation.start, Ensemble) and equation.start.is_singular else None
        self._accuracy, self._reached = settings.tolerance / 20, math.inf
        # The checkpoint at which the expansion stands for the start.
        self._origin = 0
        self._steps = 0
        self._paths: list[PacketPath] = []
        self._flows: dict[int, QuadraticFlow] = {}

    @staticmethod
    def applies(equation: Equation) -> bool:
        if not isinstance(equation, LinearPDE):
            return False
        if equation.operator.degree <= 2:
            return True
        is_point = isinstance(equation.start, Ensemble) and equation.start.is_singular
        return not is_point and (equation.source is None or equation.size > _FEW)

    @cached_property
    def _survey(self) -> Survey:
        if isinstance(self.equation.start, Ensemble | HermiteState):
            return Survey([], True)
        return survey(self.equation.initial_values, self.equation.size)

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion(within(self.equation.initial_values, self._survey.reach), self._survey.parts, self._is_plain)

    @cached_property
    def _given(self) -> list[Packet]:
        start = self.equation.start
        if isinstance(start, HermiteState):
            return [of_state(start)] if start.coefficients.any() else []
        return [of_ensemble(start, self.equation.reading)] if isinstance(start, Ensemble) and not self._point else []

    @cached_property
    def _source(self) -> Source | None:
        function = self.equation.source
        return None if function is None else Source(function, self.equation.size, self.schedule.end, self._is_plain)

    @cached_property
    def _shapes(self) -> list[Expansion]:
        return self._source.shapes if self._source else []

    @cached_property
    def _place(self) -> tuple[Array, Array]:
        """A typical centre and width."""
        for packet in self._given:
            return packet.center, np.linalg.norm(packet.width, axis=1)
        for part in self._survey.parts + (self._source.parts if self._source else []):
            return part.mean, math.sqrt(2) * part.std
        if self._point is None:
            raise ConvergenceError("the start and the source are zero")
        size, end = self.equation.size, self.schedule.end
        diffusion = abs(np.diag(QuadraticSymbol(self.equation.operator).at(np.array([end / 2]))[0]))[size:-1]
        width = np.hypot(self._point.std, np.sqrt(diffusion * end))
        return self._point.mean, np.where(width > 0, width, width.max() or 1)

    @cached_property
    def _growth(self) -> float:
        return Growth(self.equation.operator, *self._place, self.schedule.end).rate

    def _exact(self, variant: int) -> QuadraticFlow:
        if variant not in self._flows:
            accuracy = self.settings.tolerance / 100
            self._flows[variant] = QuadraticFlow(
                self.equation.operator, self._place[1], self.schedule.end, accuracy, variant
            )
        return self._flows[variant]

    def _smooth(self) -> None:
        later = self.schedule.asked[self.schedule.asked > 0]
        if not (len(later) and self._is_quadratic and self.equation.size == 1):
            return
        if self._expansion.error(_ROUGH_CUTOFF) > self.settings.tolerance / 300:
            try:
                self._expansion = smoothed(
                    self._expansion, self._exact(0), self.schedule.times[later[0]], self._is_plain
                )
                self._origin = int(later[0])
            except OutOfTimeError:
                raise
            except ConvergenceError:
                return

    def _cutoffs(self) -> Iterator[int]:
        """Those at which the start and the source are nearly resolved."""
        size, tolerance = self.equation.size, self.settings.tolerance
        rising = (2, 4, 6, 8, 10, 12, 16) if size < _MANY else range(2, 9)
        others = [m for m in rising if m == 2 or math.comb(size + m, m) <= _MOST_STATES]
        cutoffs = (_EXACT_CUTOFFS if self._is_quadratic else _OTHER_CUTOFFS).get(size, others)
        before = math.inf
        for cutoff in cutoffs:
            error = max(x.error(cutoff) for x in [self._expansion, *self._shapes[:4]])
            is_stuck = cutoff > cutoffs[len(cutoffs) // 2] and error > max(before / 1.5, tolerance)
            if error < 3 * tolerance or is_stuck or cutoff == cutoffs[-1]:
                yield cutoff
            if is_stuck:
                return
            before = error

    def _is_hopeless(self, reached: list[float]) -> bool:
        """Whether the packets were given up long before the next time, or no later than at the cutoff before."""
        errors, asked = self._paths[-1].errors if self._paths else None, self.schedule.asked
        left = self.schedule.times[asked if errors is None else asked[errors[asked] > self.settings.tolerance]]
        if self.equation.size > _FEW or not len(left):
            return False
        # A higher cutoff does little against a bound that grows, and the next engine has to pass these times anyway.
        if self._steps > _PATIENCE and reached[-1] < (left[-1] if self._growth else left[0] / 2):
            return True
        if reached[-1] >= left[0]:
            return False
        if len(reached) == 1:
            return bool(reached[-1] < 1e-3 * left[0])
        return bool(reached[-1] < 0.15 * left[0] or reached[-1] < 1.1 * reached[-2])

    def propose(self) -> Iterator[Proposal]:
        # On a line the check's points are dense enough to see lumps that the survey did not follow.
        if not self._survey.is_complete and (self.equation.size > 1 or len(self._survey.parts) > 1):
            raise ConvergenceError("the start has too many parts")
        if self._is_plain and not self._is_real:
            raise ConvergenceError("a complex function is no density")
        if self._is_quadratic and all(x.is_gaussian for x in [self._expansion, *self._shapes]):
            yield Proposal(frame="moving", resolution=0)
            if not self._shapes:
                return
            self._accuracy /= 100
            if self._paths and self._paths[-1].cutoff == 0:
                yield Proposal(frame="moving", resolution=0)
                return
        if not self._expansion.is_gaussian:
            self._smooth()
        reached = []
        try:
            for cutoff in self._cutoffs():
                self._reached = 0.0
                yield Proposal(frame="moving", resolution=cutoff)
                reached.append(self._reached)
                if not self._is_quadratic and self._is_hopeless(reached):
                    return
        except TooLargeError:
            if not self._paths:
                raise

    def _sums(self, cutoff: int, accuracy: float, variant: int) -> dict[int, list[Packet]]:
        """Up to the time at which a packet is lost."""
        schedule, tolerance, is_few = self.schedule, self.settings.tolerance, self.equation.size <= _FEW
        flow: QuadraticFlow | AnharmonicFlow
        if self._is_quadratic:
            flow = self._exact(variant)
        else:
            slack, steps = (min(0.3, 300 * tolerance), _MOST_STEPS) if is_few else (math.inf, math.inf)
            flow = AnharmonicFlow(
                self.equation.operator, self._growth, tolerance / 300, slack, steps, self.settings.budget
            )

        def evolve(packet: Packet, times: Array) -> Iterator[Packet]:
            return flow.evolve(packet if self._is_quadratic else packet.with_cutoff(cutoff), times)

        # The other checkpoints only show how long a result holds, which is not worth much work.
        is_cheap = self._is_quadratic and not cutoff and not self._source and self.equation.size < 30
        wanted = np.arange(len(schedule.times)) if is_cheap else schedule.asked
        wanted = wanted[wanted >= max(self._origin, self._point is not None)]
        times = schedule.times[[self._origin, *wanted]]
        paths = [evolve(packet, times) for packet in self._given + self._expansion.packets(cutoff)]
        if self._point is not None:
            paths.append(self._exact(variant).spread(self._point, times))
        sums: dict[int, list[Packet]] = {}
        try:
            for k in wanted.tolist():
                packets = [next(path) for path in paths]
                if self._source and k:
                    packets += self._source.added(evolve, schedule.times[k], cutoff, accuracy, variant)
                if packets:
                    sums[k] = packets
        except ConvergenceError as fault:
            if not sums or isinstance(fault, OutOfTimeError):
                raise
        finally:
            if isinstance(flow, AnharmonicFlow):
                self._reached, self._steps = flow.reached, self._steps + flow.steps
        return sums

    def _distance(self, path: PacketPath, sums: dict[int, list[Packet]], mean: Array, std: Array) -> Array:
        apart = moment_distance(path.mean, path.std, mean, std)
        for k in path.sums.keys() & sums.keys() & set(self.schedule.asked.tolist()):
            norm, distance = compared(path.sums[k], sums[k])
            apart[k] = np.maximum(apart[k], 1.3 * np.exp(distance - norm))
        return apart

    def _path(self, cutoff: int, accuracy: float, variant: int) -> PacketPath:
        equation, count, sums = self.equation, len(self.schedule.times), self._sums(cutoff, accuracy, variant)

        def snapshot(k: int) -> Snapshot:
            if k not in sums:
                return GaussianSnapshot(path.mean[k], path.covariance[k], False)
            return PacketSnapshot(sums[k], equation.reading, self._is_real)

        most = max(map(len, sums.values()), default=1)
        packets = "a wave packet in a frame that moves" if most == 1 else f"{most} wave packets in frames that move"
        path = PacketPath(
            mean=np.full((count, equation.size), math.nan),
            covariance=np.full((count, equation.size, equation.size), math.nan),
            in_time={ROUNDING: np.zeros(count)} | ({} if self._is_quadratic else {RESIDUAL: np.zeros(count)}),
            readings={MASS: np.full(count, math.nan), NORM: np.full(count, math.nan)},
            snapshot=snapshot,
            cutoff=max((packet.cutoff for listed in sums.values() for packet in listed), default=0),
            frame="moving",
            source=packets + (", evolved exactly" if self._is_quadratic else ""),
            sums=sums,
            fitted=cutoff,
            accuracy=accuracy,
        )
        if self._point is not None:
            path.mean[0], path.covariance[0], path.readings[MASS][0] = self._point.mean, self._point.covariance, 1
        for k, listed in sums.items():
            self._read(path, k, listed)
        return path

    @cached_property
    def _is_real(self) -> bool:
        equation, point = self.equation, self._place[0][:, None] + 0.1 * self._place[1][:, None]
        found = [] if isinstance(equation.start, Ensemble) else [equation.initial_values(point)]
        found += [] if equation.source is None else [equation.source(point, self.schedule.end)]
        return equation.operator.is_real and not any(map(np.iscomplexobj, found))

    def _read(self, path: PacketPath, k: int, packets: list[Packet]) -> None:
        found = moments(packets, self.equation.reading)
        path.mean[k], path.covariance[k] = found.mean, found.covariance
        norm = log_norm(packets) if self._is_plain else (found.shift + np.log(found.mass)) / 2
        path.readings[MASS][k], path.readings[NORM][k] = found.mass * np.exp(found.shift), np.exp(norm)
        largest = max((abs(found.mean) / spread(found.covariance)).max(), *(abs(x.log.imag) for x in packets))
        path.in_time[ROUNDING][k] = 4 * np.finfo(float).eps * (found.cancellation + largest)
        if not self._is_quadratic:
            share = 1 if self.equation.size <= _FEW else _RESIDUAL_SHARE
            path.in_time[RESIDUAL][k] = share * sum(x.slack * np.exp(x.log_norm - norm) for x in packets)

    def evolve(self, proposal: Proposal) -> PacketPath:
        try:
            path = self._path(proposal.resolution, self._accuracy, 0)
        except np.linalg.LinAlgError:
            raise ConvergenceError("a packet is too thin for floating point") from None
        if proposal.resolution:
            change = np.full(len(path.mean), math.inf)
            # Parity can hide a step of 1.
            if earlier := [other for other in self._paths if other.fitted <= path.fitted - 2]:
                lower = earlier[-1]
                change = self._distance(path, lower.sums, lower.mean, lower.std)
                if not self._is_quadratic:
                    # The error falls about as the residual does; the root of that fall is believed.
                    fall = np.nan_to_num(path.in_time[RESIDUAL] / lower.in_time[RESIDUAL], nan=1)
                    change *= np.clip(2 * np.sqrt(fall), 0.1, 2)
            path.in_time[CHANGE] = change
        self._paths.append(path)
        return path

    def _missed_of_start(self, path: PacketPath) -> Array:
        """Each fresh point's error grows as a packet there would, so a faint tail counts if it can take over."""
        expansion, missed, wanted = self._expansion, np.zeros(len(path.mean)), list(path.sums)
        packets, times = expansion.packets(path.fitted), self.schedule.times[[self._origin, *wanted]]
        places = np.array([packet.local(expansion.fresh.points) for packet in packets])
        nearest = (places**2).sum(axis=1).argmin(axis=0)
        images = [self._exact(0).images(packet, times) for packet in packets] if self._is_quadratic else []
        at_first = logsumexp([2 * packet.log_norm for packet in packets]) / 2
        for k, time in zip(wanted, times[1:], strict=True):
            gains = np.full(len(nearest), 0.0 if self._is_quadratic else self._growth * time)
            for j, image in enumerate(map(next, images)):
                gains[nearest == j] = (
                    image.vacuum.log.real - packets[j].log.real + image.log_gains(places[j][:, nearest == j])
                )
            norm = log_norm(path.sums[k])
            error, moved = expansion.misfit(packets, gains + at_first - norm)
            missed[k] = np.maximum(1.3 * np.exp(error - at_first), moved)
        return missed

    def _missed_of_source(self, path: PacketPath) -> float:
        found = [0.0, *(shape.error(path.fitted) for shape in self._shapes)]
        for shape in self._shapes[:: 1 + len(self._shapes) // 12]:
            error, moved = shape.misfit(packets := shape.packets(path.fitted))
            found += [1.3 * np.exp(error - log_norm(packets)), moved]
        return float(np.max(found))

    def check_path(self, path: Path) -> dict[str, Array]:
        assert isinstance(path, PacketPath)
        missed = self._missed_of_start(path) if self._expansion.parts else np.zeros(len(path.mean))
        signs = {MISSED: missed + self._missed_of_source(path)}
        if self._is_quadratic or self._source:
            try:
                other = self._path(path.fitted, path.accuracy / 3, 1)
                signs[STEPS] = 2 * self._distance(path, other.sums, other.mean, other.std)
            except OutOfTimeError:
                raise
            except ConvergenceError:
                signs[STEPS] = np.full(len(path.mean), math.inf)
        return signs
