"""Wave packets against closed forms, and against Fourier grids."""

import json

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf
from scipy.stats import norm

import hgcore as hg
from hgcore import p, q
from hgcore._budget import Budget
from hgcore.problems.dynamics._engine import Schedule
from hgcore.problems.dynamics.packets._engine import PacketEngine
from hgcore.problems.dynamics.packets._ladders import LinearForms, form_applied, padded
from hgcore.problems.dynamics.packets._sums import read_packets_snapshot
from hgcore.saved._record import Record, as_json
from hgcore.solvers._refinement import Settings
from support.dynamics import pde_of, solved_by

HEAT, FREE, TRAP = -(p(0) ** 2), -0.5j * p(0) ** 2, -0.5j * (p(0) ** 2 + q(0) ** 2)


def solved(operator, start, reading, times, tolerance=1e-3, **others):
    return solved_by(PacketEngine, pde_of(operator, start, reading, **others), times, tolerance)


def on_grid(symbol, potential, start, time, reach, count, steps, size=1):
    """du/dt = symbol(k) u + potential(x, t) u, by Strang's splitting and Richardson's extrapolation."""
    axis = np.linspace(-reach, reach, count, endpoint=False)
    x = np.array(np.meshgrid(*[axis] * size, indexing="ij"))
    k = np.array(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(count, axis[1] - axis[0])] * size, indexing="ij"))

    def run(steps):
        u, step = start(x), time / steps
        kinetic = np.exp(step * symbol(k))
        for n in range(steps):
            half = np.exp(step / 2 * potential(x, (n + 0.5) * step))
            u = half * np.fft.ifftn(kinetic * np.fft.fftn(half * u))
        return u

    return x, (4 * run(2 * steps) - run(steps)) / 3


def assert_agrees(result, x, u, reading):
    """At the last time: the solution, the moments and a marginal, all within the tolerance."""
    time, points = result.times[-1], np.moveaxis(x, 0, -1)
    density = abs(u) ** 2 if reading == "amplitude" else u.real
    density = density / density.sum()
    mean = np.array([(density * row).sum() for row in x])
    std = np.sqrt([(density * (row - middle) ** 2).sum() for row, middle in zip(x, mean, strict=True)])
    assert result.converged, result.notes
    assert np.linalg.norm(result.solution(time, points) - u) < result.tolerance * np.linalg.norm(u)
    assert (np.maximum(abs(result.mean[-1] - mean), abs(result.std[-1] - std)) < result.tolerance * std).all()
    axis, marginal = np.unique(x[0]), density.reshape(len(u), -1).sum(axis=1)
    assert abs(result.density(0, time, axis) * (axis[1] - axis[0]) - marginal).sum() < 5 * result.tolerance


def schroedinger(k):
    return -0.5j * (k**2).sum(axis=0)


def heat(k):
    return -(k**2).sum(axis=0)


def nothing(x, t):
    return 0


def spot(x):
    return np.exp(-(x**2).sum(axis=0) / 2)


def colliding(x):
    return np.exp(-((x[0] + 9) ** 2) / 2 + 4j * x[0]) + 0.7 * np.exp(-((x[0] - 9) ** 2) - 5j * x[0])


# The operator, its two halves for the grid, the start, the reading, the time and the tolerance.
LINE = {
    "collision": (FREE, schroedinger, nothing, colliding, "amplitude", 2, 1e-9),
    "sech": (FREE, schroedinger, nothing, lambda x: np.exp(3j * x[0]) / np.cosh(x[0]), "amplitude", 1.5, 1e-6),
    "cooling sech": (HEAT, heat, nothing, lambda x: 1 / np.cosh(x[0]), "plain", 2, 1e-6),
    "cat": (
        TRAP,
        schroedinger,
        lambda x, t: -0.5j * x[0] ** 2,
        lambda x: spot(x - 3) - spot(x + 3),
        "amplitude",
        1.6,
        1e-6,
    ),
    "driven": (
        lambda x, t: FREE - 1j * ((1 + 0.3 * np.cos(2 * t)) * x[0] ** 2 / 2 + x[0] * np.sin(t)),
        schroedinger,
        lambda x, t: -1j * ((1 + 0.3 * np.cos(2 * t)) * x[0] ** 2 / 2 + x[0] * np.sin(t)),
        lambda x: x[0] * spot(x - 1),
        "amplitude",
        7,
        1e-6,
    ),
    "imaginary time": (
        HEAT - q(0) ** 2,
        heat,
        lambda x, t: -(x[0] ** 2),
        lambda x: (1 + x[0] ** 2) * spot(x - 3),
        "plain",
        3,
        1e-6,
    ),
    "quartic": (
        TRAP - 0.01j * q(0) ** 4,
        schroedinger,
        lambda x, t: -1j * (x[0] ** 2 / 2 + 0.01 * x[0] ** 4),
        lambda x: spot(x - 1.5),
        "amplitude",
        3,
        1e-4,
    ),
    "pendulum": (
        lambda x, t: FREE + 25j * np.cos(x[0] / 5),
        schroedinger,
        lambda x, t: 25j * np.cos(x[0] / 5),
        lambda x: spot(x - 5),
        "amplitude",
        4,
        1e-4,
    ),
    "dispersion": (
        FREE - 0.02j * p(0) ** 3,
        lambda k: schroedinger(k) - 0.02j * k[0] ** 3,
        nothing,
        lambda x: spot(x) * np.exp(4j * x[0]),
        "amplitude",
        2,
        1e-4,
    ),
    "absorption": (
        HEAT - q(0) ** 2 - 0.02 * q(0) ** 4,
        heat,
        lambda x, t: -(x[0] ** 2) - 0.02 * x[0] ** 4,
        lambda x: spot(x - 1),
        "plain",
        1,
        1e-3,
    ),
}


@pytest.mark.parametrize("name", LINE)
def test_one_variable_agrees_with_a_grid(name):
    operator, symbol, potential, start, reading, time, tolerance = LINE[name]
    x, u = on_grid(symbol, potential, start, time, 45, 1024, 1 if potential is nothing else 300)
    assert_agrees(solved(operator, start, reading, [time / 2, time], tolerance), x, u, reading)


@pytest.mark.parametrize("factor", [lambda x: 1, lambda x: 1 + 0.3j * (x[0] - x[1])])
def test_packets_interfere_in_the_plane(factor):
    def start(x):
        return colliding(x) * np.exp(-((x[1] - x[0] / 9) ** 2) / 2) * factor(x)

    x, u = on_grid(schroedinger, nothing, start, 2, 24, 192, 1, size=2)
    assert_agrees(solved(FREE - 0.5j * p(1) ** 2, start, "amplitude", [2], 1e-3, size=2), x, u, "amplitude")


def test_a_tilted_spot_cools_in_the_plane():
    def start(x):
        return (1 + x[0] ** 2) * np.exp(-(x[0] ** 2 + x[0] * x[1] + x[1] ** 2 + x[1]))

    x, u = on_grid(heat, nothing, start, 1, 16, 128, 1, size=2)
    assert_agrees(solved(HEAT - p(1) ** 2, start, "plain", [1], 1e-5, size=2), x, u, "plain")


def test_the_phase_is_right_after_a_million_radians():
    result, x = solved(TRAP, hg.Gaussian(3, std=0.5**0.5), "amplitude", [1e6], 1e-6), np.linspace(-8, 8, 41)
    label = 3 * np.exp(-1e6j)
    exact = np.pi**-0.25 * np.exp(-0.5e6j - x**2 / 2 + label * x - label**2 / 4 - 9 / 4)
    assert result.converged
    assert np.allclose(result.solution(1e6, x), exact, atol=1e-6)


def test_a_magnetic_field_turns_a_packet():
    operator = -0.5j * ((p(0) + q(1)) ** 2 + (p(1) - q(0)) ** 2)
    result = solved(operator, hg.Gaussian([4, 0], std=0.5**0.5), "amplitude", [0.4, 50], 1e-9, size=2)
    angles = 2 * result.times
    assert result.converged
    assert np.allclose(result.mean, 2 * np.transpose([1 + np.cos(angles), -np.sin(angles)]), atol=1e-9, rtol=0)
    assert np.allclose(result.std, 0.5**0.5, atol=1e-9, rtol=0)


def test_heat_in_forty_variables():
    rates = np.linspace(1, 2, 40)
    operator = sum(-rate * p(j) ** 2 for j, rate in enumerate(rates))
    result = solved(operator, hg.Gaussian(np.ones(40), std=0.1), "plain", [100], 1e-9, size=40)
    assert result.converged
    assert np.allclose(result.std[0], np.sqrt(0.01 + 200 * rates), atol=0, rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_point_diffuses_in_any_units(unit):
    result = solved(unit**2 * HEAT - 3j * unit * p(0), hg.Gaussian(unit, std=0), "plain", [0, 2], 1e-9)
    x = np.linspace(0, 14, 15)
    assert result.converged
    assert np.allclose(result.std[:, 0] / unit, [0, 2])
    assert np.allclose(unit * result.solution(2, unit * x), norm(7, 2).pdf(x), atol=1e-9, rtol=0)


@pytest.mark.parametrize(("time", "tolerance"), [(0.01, 1e-3), (0.5, 1e-8)])
def test_a_top_hat_is_smoothed(time, tolerance):
    result = solved(HEAT, lambda x: 1.0 * (abs(x[0]) < 1), "plain", [time, 20 * time], tolerance)
    x = np.linspace(-40, 40, 4001)
    exact = (erf((x + 1) / np.sqrt(80 * time)) - erf((x - 1) / np.sqrt(80 * time))) / 2
    assert_agrees(result, x[None], exact, "plain")
    assert np.allclose(result.std[:, 0], np.sqrt(1 / 3 + 2 * result.times), rtol=tolerance, atol=0)


@pytest.mark.parametrize("time", [0.3, 100])
def test_two_top_hats_are_smoothed(time):
    result = solved(HEAT, lambda x: 1.0 * (abs(abs(x[0]) - 30) < 1), "plain", [time], 1e-6)
    assert result.converged
    assert result.std[0, 0] == pytest.approx(np.sqrt(900 + 1 / 3 + 2 * time), rel=1e-6)


def test_a_faint_far_spot_moves_the_spread():
    result = solved(HEAT, lambda x: spot(x) + 1e-6 * spot(x - 1000), "plain", [1], 1e-9)
    share = 1e-6 / (1 + 1e-6)
    assert result.converged
    assert result.std[0, 0] == pytest.approx(np.sqrt(3 + 1e6 * share * (1 - share)), rel=1e-9)


def test_a_tiny_part_takes_over_where_it_grows():
    result = solved(q(0), lambda x: spot(x) + 1e-20 * spot(x - 40), "plain", [2])
    assert result.converged
    assert result.mean[0, 0] == pytest.approx(42)


@pytest.mark.parametrize(
    ("strength", "place"),
    [
        (lambda t: 1 + np.sin(5 * t), lambda t: 0),
        (lambda t: 1.0 * (0.5 < t < 0.52), lambda t: 2),
        (lambda t: 1, lambda t: 4 * t),
    ],
)
def test_a_source_adds_up(strength, place):
    result = solved(HEAT, lambda x: 0 * x[0], "plain", [2], 1e-4, source=lambda x, t: strength(t) * spot(x - place(t)))
    parts = (lambda s: 1, place, lambda s: place(s) ** 2 + 1 + 2 * (2 - s))
    mass, first, second = (quad(lambda s, f=f: strength(s) * f(s), 0, 2, points=[0.5, 0.52])[0] for f in parts)
    assert result.converged
    assert result.mean[0, 0] == pytest.approx(first / mass, abs=1e-4)
    assert result.std[0, 0] == pytest.approx(np.sqrt(second / mass - (first / mass) ** 2), rel=1e-4)
    assert result.diagnostics["mass"][0] == pytest.approx(mass * np.sqrt(2 * np.pi), rel=1e-4)


def test_a_source_of_waves_interferes_with_itself():
    x = np.linspace(-40, 40, 512, endpoint=False)[None]
    rates = schroedinger(2 * np.pi * np.fft.fftfreq(512, 80 / 512)[None])
    u = np.fft.ifft(np.fft.fft(spot(x)) * (np.exp(3j) - np.exp(3 * rates)) / (1j - rates))
    result = solved(FREE, lambda x: 0 * x[0], "amplitude", [3], 1e-6, source=lambda x, t: np.exp(1j * t) * spot(x))
    assert_agrees(result, x, u, "amplitude")


def test_weakly_anharmonic_modes_in_four_variables():
    """The modes are independent, so a grid in one variable knows them."""
    operator = sum(-1j * (p(j) ** 2 / 2 + q(j) ** 2 / 2 + 0.003 * q(j) ** 4) for j in range(4))
    result = solved(operator, hg.Gaussian(np.ones(4), std=0.5**0.5), "amplitude", [2], size=4)
    [x], u = on_grid(
        schroedinger, lambda x, t: -1j * (x[0] ** 2 / 2 + 0.003 * x[0] ** 4), lambda x: spot(x - 1), 2, 12, 128, 100
    )
    assert result.converged
    assert np.allclose(result.mean, abs(u) ** 2 @ x / (abs(u) ** 2).sum(), atol=5e-4)
    assert result.solution(2, np.full((1, 4), x[60]))[0] == pytest.approx(u[60] ** 4 / np.pi, rel=2e-3)


@pytest.mark.parametrize(
    ("operator", "start", "reading", "time"),
    [
        (FREE - 1j * (q(0) ** 2 - 9) ** 2 / 18, hg.Gaussian(-3, std=0.5), "amplitude", 1e4),
        (HEAT / 2 - (q(0) ** 2 - 64) ** 2 / 128 + 0.5 * q(0), hg.Gaussian(-8, std=0.7), "plain", 20),
        (
            lambda x, t: FREE - 30j * np.exp(-(((x[0] - 9.3) / 0.02) ** 2)),
            lambda x: spot(x) * np.exp(9j * x[0]),
            "amplitude",
            2,
        ),
        (HEAT, lambda x: 1 / (1 + x[0] ** 2), "plain", 1),
        (-HEAT, hg.Gaussian(0, std=1), "plain", 0.6),
        (q(0), lambda x: spot(x) + 1e-13 / np.cosh(x[0].clip(-700, 700)), "plain", 1.5),
    ],
    ids=["tunnelling", "a deeper well", "a narrow barrier", "no variance", "backward heat", "a tail that takes over"],
)
def test_what_packets_cannot_hold_is_not_converged(operator, start, reading, time):
    try:
        is_converged = solved(operator, start, reading, [time]).converged
    except hg.ConvergenceError:
        is_converged = False
    assert not is_converged


def test_a_snapshot_is_read_back():
    equation = pde_of(FREE, lambda x: x[0] * colliding(x), "amplitude")
    engine = PacketEngine(equation, Schedule.of([2.0]), Settings(1e-3, None, "auto", Budget(30)))
    with np.errstate(all="ignore"):
        snapshot = engine.evolve(next(engine.propose())).snapshot(engine.schedule.asked[0])
    x = np.linspace(-5, 5, 21)
    read = read_packets_snapshot(Record(json.loads(json.dumps(as_json(snapshot.record()))), "x"), 1)
    assert np.array_equal(read.solution(x[:, None]), snapshot.solution(x[:, None]))
    assert np.array_equal(read.marginal(0, x), snapshot.marginal(0, x))


def test_products_taken_by_degrees_are_those_of_the_matrices():
    random, basis = np.random.default_rng(0), hg.HermiteBasis(4, 5)
    form, vector = random.normal(size=9) + 1j * random.normal(size=9), random.normal(size=35) + 0j
    whole = LinearForms(basis, 1).matrices(form[None])[0] @ padded(vector, basis.dimension)
    for wanted, count in enumerate([1, 5, 15, 35, 70]):
        assert np.allclose(form_applied(form, vector, 3, wanted), whole[:count])
