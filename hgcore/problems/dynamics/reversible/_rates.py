"""Relaxation rates: the decay rates of the slowest modes of a steady flow's density."""

import heapq
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError, HGError, InputError
from hgcore.models._fields import degree_in_space, restricted
from hgcore.models._tape import Tape
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics._groups import flow_of_group, independent_groups
from hgcore.problems.dynamics._linear import linear_parts
from hgcore.problems.dynamics.reversible._generators import PLAIN_ORDERS, plain_rates, polynomial_rates
from hgcore.problems.dynamics.reversible._landscape import Landscape, is_reversible
from hgcore.problems.dynamics.reversible._modes import MOST_STATES, Modes, rising_orders
from hgcore.problems.dynamics.reversible._region import flooded
from hgcore.problems.dynamics.reversible._volumes import Volumes, extrapolated, three_grids

# By the number of variables: the accuracy at which to stop, the most states, and the box's height over the passes.
_EFFORT = {1: (1e-9, MOST_STATES[1], 40.0), 2: (1e-6, 1300, 20.0)}
# A pass higher than this gives a rate below rounding, so the box need not reach it.
_HIGHEST_PASS = 70.0
_MOST_VARIABLES = 16
_ROUNDING = float(np.finfo(float).eps)


class Rates(NamedTuple):
    """The real parts, rising and with multiplicity, and the largest error estimate relative to its own rate."""

    values: Array
    error: float
    notes: list[str]


class _Ladder(NamedTuple):
    """Rates with absolute errors, and the rate under which rounding leaves no digit."""

    values: Array
    errors: Array
    floor: float = 0.0


def _lowest_sums(ladders: list[_Ladder], count: int) -> _Ladder:
    """Of one rate, or none, from each."""
    sums = [(0.0, 0.0)]
    for ladder in ladders:
        steps = [(0.0, 0.0), *zip(ladder.values.tolist(), ladder.errors.tolist(), strict=True)]
        sums = heapq.nsmallest(count + 1, ((a + b, c + d) for a, c in sums for b, d in steps))
    values, errors = np.array(sums[1:]).T
    return _Ladder(values, errors, max(ladder.floor for ladder in ladders))


def _linear(flow: Flow, count: int) -> _Ladder:
    """Each eigenvalue of the drift gives all its multiples. Rounding is measured by nudging the matrix."""
    slopes = linear_parts(flow, 0)[0]
    checkpoint(40 * flow.size**3)
    nudged = slopes * (1 + 4 * _ROUNDING * np.random.default_rng(0).standard_normal(slopes.shape))
    rates, others = (np.sort(-np.linalg.eigvals(matrix).real) for matrix in (slopes, nudged))
    errors = 2 * np.abs(rates - others) + 4 * _ROUNDING * np.abs(rates).max()
    if rates[0] <= 0:
        raise ConvergenceError("the drift does not confine the density")
    multiples = np.arange(1, count + 1)
    pairs = zip(rates[:count], errors[:count], strict=True)
    return _lowest_sums([_Ladder(rate * multiples, error * multiples) for rate, error in pairs], count)


def _by_factors(flow: Flow, count: int) -> _Ladder:
    """Over a box that holds every well, however high, and the passes between them."""
    landscape, (accuracy, most_states, depth) = Landscape(flow), _EFFORT[flow.size]
    wells = landscape.wells()
    highest, depth = float(landscape.heights(wells).max()), depth + 2 * count
    joined = flooded(landscape, wells, highest + _HIGHEST_PASS).pass_height(wells)
    ceiling = min(joined, highest + _HIGHEST_PASS) + depth
    region = flooded(landscape, wells, ceiling)
    charts = region.charts(1e-6, [])
    rates, errors, floor = np.full(count, math.inf), np.full(count, math.inf), 0.0
    for orders in rising_orders(region.spans(charts), math.exp((region.floor - ceiling) / 2), most_states):
        modes = Modes(region, charts, orders)
        if len(modes.rates) < count:
            continue
        before, rates, floor = rates, modes.rates[:count], (10 * modes.rounding) ** 2
        rounding = modes.rounding * (2 * np.sqrt(rates) + modes.rounding)
        # A mode with weight at the rim depends on the box, as those of a continuous spectrum do.
        rim = modes.at_nodes(modes.vectors[:, :count]) ** 2 @ (modes.heights > ceiling - depth / 5)
        lasting = rounding + 3 * rim * rates
        errors = 3 * np.abs(rates - before) + lasting
        if ((errors <= accuracy * rates + 2 * lasting) | (np.maximum(rates, before) < floor)).all():
            break
    if not np.isfinite(rates).all():
        raise ConvergenceError("the wells need more Hermite functions than can be diagonalized")

    def logs_on_grid(volumes: Volumes) -> Array:
        vectors = np.random.default_rng(0).standard_normal((count + 2, len(volumes.root)))
        found = volumes.modes(vectors, np.array([0.3, 1e-3]) * max(rates[-1], 1e-6 * region.fastest), 5)[0]
        return np.asarray(np.log(found[:count] + floor))

    larger = flooded(landscape, wells, ceiling + depth / 3)
    logs, doubt = extrapolated(*map(logs_on_grid, three_grids(larger, larger.charts(1e-6, []))))
    unexplained = np.maximum(np.abs(logs - np.log(rates + floor)) - 2 * doubt, doubt - 0.05)
    return _Ladder(rates, np.maximum(errors, 3 * np.expm1(unexplained) * rates), floor)


def _part(flow: Flow, group: Array) -> Flow:
    """With a transport it keeps its potential, which is the whole one with the other variables held still."""
    part = flow_of_group(flow, group)
    if flow.potential is None or flow.transport is None or is_reversible(part):
        return part
    tape = Tape()
    inputs = tape.inputs(len(group) + 1)
    rows = tape.constants(np.append(np.zeros(flow.size) if flow.start is None else flow.start.mean, 0))
    rows[[*group, -1]] = inputs
    potential = tape.graph(tape.splice(flow.potential, rows)[flow.potential.outputs])
    return replace(part, potential=potential, transport=restricted(flow.transport, group))


def _of_group(flow: Flow, count: int) -> _Ladder:
    assert flow.diffusion is not None
    if flow.is_linear:
        return _linear(flow, count)
    if flow.size > _MOST_VARIABLES:
        raise ConvergenceError(f"more than {_MOST_VARIABLES} variables are coupled")
    has_balance = is_reversible(flow)
    if has_balance and flow.size in _EFFORT:
        return _by_factors(flow, count)
    parts = [graph for graph in (flow.drift, flow.potential, flow.transport) if graph is not None]
    if (has_balance or flow.potential is not None) and max(map(degree_in_space, parts)) < math.inf:
        return _Ladder(*polynomial_rates(flow, count))
    if flow.size in PLAIN_ORDERS:
        return _Ladder(*plain_rates(flow, count))
    raise ConvergenceError(f"over {max(PLAIN_ORDERS)} coupled variables need a polynomial potential")


def relaxation_rates(flow: Flow, count: int) -> Rates:
    """The `count` slowest, without the zero of the stationary density. They do not depend on the start."""
    if flow.depends_on_time:
        raise InputError("relaxation rates need a drift and a noise that do not depend on the time")
    if flow.noise is None:
        raise InputError("relaxation rates need noise")
    checkpoint()
    with np.errstate(all="ignore"):
        groups = independent_groups(Flow(flow.drift, flow.noise, None))
        parts = [flow] if len(groups) == 1 else [_part(flow, group) for group in groups]
        try:
            values, errors, floor = _lowest_sums([_of_group(part, count) for part in parts], count)
        except HGError:
            raise
        # SuperLU reports a singular matrix as a RuntimeError.
        except (RuntimeError, np.linalg.LinAlgError) as fault:
            raise ConvergenceError(f"the generator could not be factorized ({fault})") from None
        relative = np.nan_to_num(errors / np.abs(values), nan=math.inf, posinf=math.inf)
    notes = []
    if (is_lost := np.abs(values) < floor).any():
        relative[is_lost] = np.maximum(relative[is_lost], 1)
        notes.append(
            f"{is_lost.sum()} relaxation rate(s) are below rounding: all that is known is a bound of {floor:.0e}"
        )
    elif relative.max() >= 1:
        notes.append("a relaxation rate is smaller than its error, from the cutoff or from rounding")
    return Rates(np.maximum(values, 0), float(relative.max()), notes)
