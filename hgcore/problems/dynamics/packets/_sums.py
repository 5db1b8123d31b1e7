"""Sums of packets: their moments with interference, the distance between two, and their snapshot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import logsumexp

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError
from hgcore.hermite._rules import gauss_hermite
from hgcore.hermite._state import HermiteState
from hgcore.problems.dynamics.packets._packet import Packet
from hgcore.saved._parts import read_state, state_record
from hgcore.saved._record import Record

_MOST_GRID = 40_000
_MOST_WORK = 2e7
_SAMPLES = 600


def values(packets: Sequence[Packet], points: Array, shift: float = 0.0) -> Array:
    total = np.zeros(points.shape[1], complex)
    for packet in packets:
        checkpoint()
        total += packet.values(points, shift)
    return total


def _polynomial(packet: Packet, z: Array) -> Array:
    """ψ / h_0, at complex points."""
    if not packet.cutoff:
        return np.full(z.shape[1], packet.coefficients[0])
    table = [np.ones_like(z), math.sqrt(2) * z]
    for n in range(1, packet.cutoff):
        table.append(math.sqrt(2 / (n + 1)) * z * table[n] - math.sqrt(n / (n + 1)) * table[n - 1])
    stacked, terms = np.array(table), packet.coefficients[:, None]
    for j, orders in enumerate(packet.basis.occupations.T):
        terms = terms * stacked[orders, j]
    return np.asarray(terms.sum(axis=0))


def _are_apart(one: Packet, other: Packet) -> bool:
    """Whether a plane parts them, well outside both."""
    gap = other.center - one.center
    normal = np.linalg.solve(one.width @ one.width.T + other.width @ other.width.T, gap)
    reaches = (np.linalg.norm(normal @ x.width) * (math.sqrt(2 * x.cutoff + 1) + 7) for x in (one, other))
    return bool(normal @ gap > sum(reaches))


class _Product:
    """conj(f) g in y = x - f.center: a complex Gaussian times a polynomial, so a rule off the real axis is exact."""

    def __init__(self, f: Packet, g: Packet, shift: float) -> None:
        self._f, self._g, self._gap, theirs = f, g, g.center - f.center, g.precision
        self._precision = f.precision.conj() + theirs
        self._linear = theirs @ self._gap + 1j * (g.momentum - f.momentum)
        heights = np.conj(f.log_height) + g.log_height - shift
        self._log = heights - self._gap @ theirs @ self._gap / 2 - 1j * g.momentum @ self._gap

    def _root(self, free: Array) -> tuple[Array, complex]:
        """R with R Rᵀ the inverse of the precision of those variables, and the log of the Gaussian integral."""
        precision = self._precision[np.ix_(free, free)]
        inverse = np.linalg.inv(np.linalg.cholesky(precision.real))
        slopes, axes = np.linalg.eigh(inverse @ precision.imag @ inverse.T)
        log = np.log(np.diag(inverse)).sum() + np.log(2 * math.pi / (1 + 1j * slopes)).sum() / 2
        return inverse.T @ axes / np.sqrt(1 + 1j * slopes), complex(log)

    def _rule(self, size: int, degree: int) -> tuple[Array, Array]:
        count = (self._f.cutoff + self._g.cutoff + degree) // 2 + 1
        if count**size * max(self._f.basis.dimension, self._g.basis.dimension) > _MOST_WORK:
            raise ConvergenceError("the interference of two packets is too much work")
        nodes, logs = gauss_hermite(size, count)
        return nodes, np.exp(logs)

    def _polynomials(self, y: Array) -> Array:
        f, g = self._f, self._g
        checkpoint(y.size * (f.basis.dimension + g.basis.dimension))
        return np.asarray(
            _polynomial(f, f.inverse @ y.conj()).conj() * _polynomial(g, g.inverse @ (y - self._gap[:, None]))
        )

    def sums(self) -> Array:
        """∫ Y Yᵀ conj(f) g, for Y = (1, y)."""
        size = self._f.size
        root, log = self._root(np.arange(size))
        mean = root @ (root.T @ self._linear)
        factor = np.exp(self._log + log + self._linear @ mean / 2)
        if not self._f.cutoff + self._g.cutoff:
            sums = np.outer(np.append(1, mean), np.append(1, mean))
            sums[1:, 1:] += root @ root.T
            return np.asarray(sums * factor * self._f.coefficients[0].conj() * self._g.coefficients[0])
        nodes, weights = self._rule(size, 2)
        y = mean[:, None] + root @ nodes
        terms, rows = factor * weights * self._polynomials(y), np.vstack([np.ones(len(weights)), y])
        if not np.abs(terms).sum() < 1e4:
            raise ConvergenceError("the interference of two packets is lost to rounding")
        return np.asarray(rows * terms @ rows.T)

    def marginal(self, variable: int, points: Array) -> Array:
        free = np.delete(np.arange(self._f.size), variable)
        (root, log), (nodes, weights) = self._root(free), self._rule(len(free), 0)
        found, y = np.zeros(len(points), complex), np.zeros((self._f.size, len(weights)), complex)
        for k, place in enumerate(points - self._f.center[variable]):
            linear = self._linear[free] - self._precision[free, variable] * place
            mean = root @ (root.T @ linear)
            own = place * (self._linear[variable] - self._precision[variable, variable] * place / 2)
            if factor := np.exp(self._log + log + own + linear @ mean / 2):
                y[variable], y[free] = place, mean[:, None] + root @ nodes
                found[k] = factor * weights @ self._polynomials(y)
        return found


def _grid(packets: Sequence[Packet]) -> Array | None:
    """In one variable, points on which the trapezoid rule is exact for |u|², if they are few."""
    edges, waves = [], []
    for packet in packets:
        reach, width = math.sqrt(2 * packet.cutoff + 1) + 7, abs(packet.width[0, 0])
        edges.append(packet.center[0] + np.array([-reach, reach]) * width)
        waves.append(packet.momentum[0] + np.array([-reach, reach]) * math.hypot(1, packet.chirp[0, 0]) / width)
    count = np.ptp(edges) * np.ptp(waves) / (2 * math.pi)
    return np.linspace(np.min(edges), np.max(edges), int(count) + 2) if count < _MOST_GRID else None


def _moved(sums: Array, offset: Array) -> Array:
    shear = np.eye(len(sums))
    shear[1:, 0] = offset
    return np.asarray(shear @ sums @ shear.T)


@dataclass(frozen=True)
class Moments:
    """The mass is `mass` · exp(`shift`). `cancellation` is the packets' own masses, over that."""

    shift: float
    mass: float
    mean: Array
    covariance: Array
    cancellation: float


def moments(packets: Sequence[Packet], reading: str) -> Moments:
    own = [packet.sums(reading) for packet in packets]
    logs = np.array([log + np.log(abs(sums[0, 0]) + 1e-300) for log, sums in own])
    shift, origin = float(logs.max()), packets[int(logs.argmax())].center
    total = sum(
        _moved(sums, x.center - origin) * np.exp(log - shift) for x, (log, sums) in zip(packets, own, strict=True)
    )
    assert isinstance(total, np.ndarray)
    if reading == "amplitude" and len(packets) > 1:
        if len(origin) == 1 and (grid := _grid(packets)) is not None:
            rows = np.array([np.ones(len(grid)), grid - origin])
            total = rows * abs(values(packets, grid[None], shift / 2)) ** 2 @ rows.T * np.ptp(grid) / (len(grid) - 1)
        else:
            for f, g in combinations(packets, 2):
                checkpoint()
                if not _are_apart(f, g):
                    total += 2 * _moved(_Product(f, g, shift).sums().real, f.center - origin)
    mean = total[0, 1:] / total[0, 0]
    covariance = total[1:, 1:] / total[0, 0] - np.outer(mean, mean)
    cancellation = np.exp(logs - shift).sum() / abs(total[0, 0])
    return Moments(shift, float(total[0, 0]), origin + mean, (covariance + covariance.T) / 2, float(cancellation))


def sampled(packets: Sequence[Packet]) -> tuple[Array, Array]:
    """Points over some of the packets, chosen by weight, and the log of the volume that each stands for."""
    norms = np.array([packet.log_norm for packet in packets])
    shares = np.cumsum(np.exp(norms - logsumexp(norms)))
    chosen = [packets[k] for k in np.unique(np.searchsorted(shares, (np.arange(8) + 0.5) / 8))]
    size, random = packets[0].size, np.random.default_rng(0)
    laws = [
        (x, math.sqrt(0.5 + (1 + spread * x.cutoff) / size))
        for x in chosen
        for spread in ((0, 1) if x.cutoff else (0,))
    ]
    count = _SAMPLES // min(len(laws), 6)
    points = np.hstack([x.center[:, None] + std * x.width @ random.standard_normal((size, count)) for x, std in laws])
    logs = [-((x.local(points) / std) ** 2).sum(axis=0) / 2 - size * math.log(std) - x.log_volume for x, std in laws]
    return points, size * math.log(2 * math.pi) / 2 - np.logaddexp.reduce(logs, axis=0) - math.log(count)


def compared(packets: Sequence[Packet], others: Sequence[Packet]) -> tuple[float, float]:
    """Estimates of log ‖u‖ and log ‖u - v‖. Values are subtracted, since overlaps would lose half the digits."""
    if not (every := [*packets, *others]):
        return -math.inf, -math.inf
    (points, volumes), shift = sampled(every), max(packet.log_norm for packet in every)
    middle = float(np.median(volumes))
    ours, theirs = (values(x, points, shift - middle / 2) for x in (packets, others))
    norm, distance = np.log(np.abs([ours, ours - theirs]) ** 2 @ np.exp(volumes - middle)) / 2 + shift
    return float(norm), float(distance)


def log_norm(packets: Sequence[Packet]) -> float:
    """Exact for one packet, and an estimate for more."""
    return packets[0].log_norm if len(packets) == 1 else compared(packets, [])[0]


@dataclass(frozen=True, eq=False)
class PacketSnapshot:
    packets: Sequence[Packet]
    reading: str
    is_real: bool

    @property
    def state(self) -> HermiteState:
        """That of the heaviest packet."""
        return max(self.packets, key=lambda packet: packet.log_norm).state

    @cached_property
    def _moments(self) -> Moments:
        return moments(self.packets, self.reading)

    def marginal(self, variable: int, points: Array) -> Array:
        flat, shift = np.ravel(points).astype(float), self._moments.shift
        with np.errstate(all="ignore"):
            if self.reading == "amplitude" and self.packets[0].size == 1:
                total = abs(values(self.packets, flat[None], shift / 2)) ** 2
            else:
                total = np.sum([x.marginal(self.reading, variable, flat, shift) for x in self.packets], axis=0)
                for f, g in combinations(self.packets, 2) if self.reading == "amplitude" else ():
                    if not _are_apart(f, g):
                        total += 2 * _Product(f, g, shift).marginal(variable, flat).real
        return np.asarray(total / self._moments.mass).reshape(np.shape(points))

    def solution(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            found = values(self.packets, points.reshape(-1, points.shape[-1]).T).reshape(points.shape[:-1])
        return found.real if self.is_real else found

    def record(self) -> dict[str, Any]:
        listed = [
            {"center": x.center, "width": x.width, "momentum": x.momentum, "chirp": x.chirp}
            | {"log_modulus": x.log.real, "phase": x.log.imag, "state": state_record(x.state)}
            for x in self.packets
        ]
        return {"kind": "packets", "reading": self.reading, "is_real": self.is_real, "packets": listed}


def _read_packet(record: Record, size: int) -> Packet:
    state, width = read_state(record.record("state"), size), record.array("width", (size, size))
    if state.basis.weights or not state.coefficients.any():
        raise record.fault("state", "must have no weights, and must not be zero")
    if not np.linalg.slogdet(width)[0]:
        raise record.fault("width", "must have an inverse")
    log = complex(record.number("log_modulus", finite=True), record.number("phase", finite=True))
    center, momentum, chirp = (
        record.array("center", (size,)),
        record.array("momentum", (size,)),
        record.array("chirp", (size, size)),
    )
    return Packet(center, width, momentum, chirp, log, state.coefficients, state.basis.cutoff)


def read_packets_snapshot(record: Record, size: int) -> PacketSnapshot:
    if not (packets := [_read_packet(part, size) for part in record.records("packets")]):
        raise record.fault("packets", "must not be empty")
    return PacketSnapshot(packets, record.choice("reading", ("plain", "amplitude")), record.flag("is_real"))
