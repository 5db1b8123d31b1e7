"""Families of equations in time. Each takes a random generator, and draws one in variables of order one."""

from dataclasses import replace

import numpy as np

from support.random_dynamics_reference import Model, rotation


def _log_uniform(random, lower, upper):
    return float(np.exp(random.uniform(np.log(lower), np.log(upper))))


def _times(random, shortest, longest):
    end = _log_uniform(random, shortest, longest)
    return [end * share for share in ([1], [0.3, 1], [0.1, 0.4, 1])[random.integers(3)]]


def _either(random):
    return ("sde", "fokker-planck")[random.integers(2)]


def _quartic_well(random, barrier, tilt, times, std=None):
    """Wells near ±1, with a barrier of so many times the temperature."""
    heat = 0.25 / barrier
    edge = np.sqrt(1 + np.sqrt(28 / barrier)) + abs(tilt)
    width = np.sqrt(heat / 2)
    return Model(
        f"barrier {barrier:.1f}, tilt {tilt:.2f}",
        _either(random),
        times,
        [(-edge, edge)],
        0.3 * width,
        [random.choice([-1, 1]) * random.uniform(0.8, 1.1)],
        [width * random.uniform(0.6, 1.1) if std is None else std],
        drift=lambda x, t: [x[0] - x[0] ** 3 + tilt],
        noise=[np.sqrt(2 * heat)],
        potential=lambda x, t: x[0] ** 4 / 4 - x[0] ** 2 / 2 - tilt * x[0],
    )


def _escape_time(barrier):
    return np.sqrt(2) * np.pi * np.exp(barrier)


def rare_escape(random):
    barrier = random.uniform(5, 13)
    end = max(3, _escape_time(barrier) * _log_uniform(random, 1e-5, 1e-2))
    return _quartic_well(random, barrier, 0.0, _times(random, end, end))


def completed_escape(random):
    barrier = random.uniform(1.5, 10)
    end = _escape_time(barrier)
    return _quartic_well(random, barrier, 0.0, _times(random, 0.2 * end, 10 * end))


def tilted_wells(random):
    return _quartic_well(random, random.uniform(2, 9), random.uniform(-0.25, 0.25), _times(random, 2, 3000))


def point_start(random):
    model = _quartic_well(random, random.uniform(1, 6), random.uniform(-0.1, 0.1), _times(random, 1.5, 100), 0.0)
    return replace(model, mean=[random.uniform(-1.3, 1.3)])


def many_wells(random):
    ripple, wave, heat, phase = random.uniform([0.4, 2, 0.25, 0], [1.0, 4, 0.5, 6])
    edge = np.sqrt(2 * (24 * heat + 2 * ripple))
    return Model(
        f"ripples of {ripple:.2f} and wave number {wave:.1f} on a parabola",
        _either(random),
        _times(random, 1, 300),
        [(-edge, edge)],
        0.4 * np.sqrt(heat / (1 + ripple * wave**2)),
        [random.uniform(-2.5, 2.5)],
        [random.uniform(0.15, 0.4)],
        drift=lambda x, t: [-x[0] + ripple * wave * np.sin(wave * x[0] + phase)],
        noise=[np.sqrt(2 * heat)],
        potential=lambda x, t: x[0] ** 2 / 2 + ripple * np.cos(wave * x[0] + phase),
    )


def varying_noise(random):
    base, swell, wave = random.uniform([0.3, 0.1, 1], [0.6, 0.5, 2.5])
    label, noise = [
        ("noise that grows outwards", lambda x, t: [base * np.sqrt(1 + swell * x[0] ** 2)]),
        ("noise that ripples", lambda x, t: [base * (1 + 0.6 * swell * np.sin(wave * x[0]))]),
    ][random.integers(2)]
    model = _quartic_well(random, 0.5 / base**2, random.uniform(-0.15, 0.15), _times(random, 0.5, 100))
    return replace(model, label=label, form="sde", noise=noise, box=1.25 * np.array(model.box))


def driven_wells(random):
    force, pace = random.uniform([0.1, 0.4], [0.5, 2])
    model = _quartic_well(random, random.uniform(1.5, 5), 0.0, _times(random, 2, 15))
    return replace(
        model,
        label=f"{model.label}, driven by {force:.2f} sin({pace:.1f} t)",
        box=1.08 * np.array(model.box),
        drift=lambda x, t: [x[0] - x[0] ** 3 + force * np.sin(pace * t)],
        potential=lambda x, t: x[0] ** 4 / 4 - x[0] ** 2 / 2 - force * np.sin(pace * t) * x[0],
        is_driven=True,
    )


def bistable_ode(random):
    tilt, mean, std = random.uniform([-0.2, -0.8, 0.05], [0.2, 0.8, 0.4])
    label, drift = [
        ("cubic", lambda x, t: [x[0] - x[0] ** 3 + tilt]),
        ("sine", lambda x, t: [np.sin(x[0]) + tilt]),
        ("driven switch", lambda x, t: [np.tanh(2 * x[0]) - x[0] + tilt * np.cos(t)]),
    ][random.integers(3)]
    return Model(label, "ode", _times(random, 0.7, 4), mean=[mean], std=[std], drift=drift)


def _spots(centers, widths, heights, momenta=None):
    def start(x):
        total = 0.0
        for k, (center, width, height) in enumerate(zip(centers, widths, heights, strict=True)):
            spot = height * np.exp(-sum((x[j] - c) ** 2 for j, c in enumerate(center)) / (2 * width**2))
            total = total + (spot if momenta is None else spot * np.exp(1j * momenta[k] * x[0]))
        return total

    return start


def split_heat(random):
    count, diffusion = random.integers(2, 4), random.uniform(0.1, 1)
    centers, widths = random.uniform(-18, 18, (count, 1)), random.uniform(0.5, 1.2, count)
    heights, times = [1, *10 ** random.uniform(-3, 0, count - 1)], _times(random, 0.2, 6)
    reach = 7 * np.sqrt(1.5 + 2 * diffusion * times[-1])
    box, label = [(centers.min() - reach, centers.max() + reach)], f"{count} spots, the least {min(heights):.1g}"
    return Model(
        label, "pde", times, box, 0.6 * widths.min(), start=_spots(centers, widths, heights), diffusion=[diffusion]
    )


def advection(random):
    speed, ripple, diffusion, first = random.uniform([2, 0, 0.1, -30], [8, 0.25, 0.4, 30])
    ripple, times = ripple * random.integers(2), _times(random, 1, 4)
    centers, heights = [[first], [first + random.uniform(4, 12)]], [1, 10 ** random.uniform(-2.5, 0)]
    return Model(
        f"two spots at speed {speed:.1f}, varying by {ripple:.2f}",
        "pde",
        times,
        [(first - 9, first + 25 + speed * times[-1])],
        0.3,
        start=_spots(centers, [0.9, 0.8], heights),
        drift=lambda x, t: [speed * (1 + ripple * np.sin(x[0] / 2)) if ripple else speed],
        diffusion=[diffusion],
    )


def split_packets(random):
    stiffness, quartic = random.uniform(0.3, 1), random.uniform(0, 0.004) * random.integers(2)
    centers = [[random.uniform(-6, -2)], [random.uniform(2, 6)]]
    start = _spots(centers, random.uniform(0.8, 1.3, 2), [1, 10 ** random.uniform(-1.5, 0)], random.uniform(-2, 2, 2))
    return Model(
        f"two packets in a trap with a quartic term of {quartic:.1g}",
        "pde",
        _times(random, 1, 10),
        [(-15, 15)],
        0.16,
        start=start,
        diffusion=[0.5j],
        growth=lambda x, t: -1j * (stiffness * x[0] ** 2 / 2 + quartic * x[0] ** 4),
        is_amplitude=True,
    )


def _double_well(random, unit, times):
    """du/dt = -unit H u, from the ground state of one well's parabola."""
    place, pace, tilt = random.uniform([1.5, 1.2, -0.05], [2.4, 2, 0.05])
    return Model(
        f"wells at ±{place:.1f} of frequency {pace:.1f}, tilt {tilt:.3f}",
        "pde",
        times,
        [(-place - 5, place + 5)],
        0.13,
        [-place * random.uniform(0.85, 1)],
        [np.sqrt(0.5 / pace)],
        diffusion=[0.5 * unit],
        growth=lambda x, t: -unit * (pace**2 * (x[0] ** 2 - place**2) ** 2 / (8 * place**2) + tilt * x[0] - pace / 2),
        is_amplitude=bool(unit.imag or random.integers(2)),
    )


def tunnelling(random):
    return _double_well(random, 1j, _times(random, 3, 200))


def imaginary_time(random):
    return _double_well(random, 1.0, _times(random, 1, 100))


def source(random):
    place, strength, pace, decay, diffusion = random.uniform([-12, 0.01, 0.5, 0, 0.2], [12, 1, 3, 0.5, 0.8])
    swing = 0.8 * random.integers(2)
    return Model(
        f"a source of {strength:.2f} at {place:.1f}",
        "pde",
        _times(random, 0.5, 5),
        [(min(place, 0) - 18, max(place, 0) + 18)],
        0.35,
        start=_spots([[0.0]], [0.8], [1]),
        diffusion=[diffusion],
        growth=lambda x, t: -decay,
        source=lambda x, t: strength * np.exp(-((x[0] - place) ** 2)) * (1 + swing * np.sin(pace * t)),
    )


def four_wells(random):
    """Two independent double wells, turned so that the variables are coupled."""
    barrier, angle, times = random.uniform(1.5, 6), random.uniform(0.2, 1.3), _times(random, 2, 2000)
    first = _quartic_well(random, barrier, random.uniform(-0.1, 0.1), times)
    second = _quartic_well(random, barrier, random.uniform(-0.5, 0.5), times, first.std[0])
    (c, s), turn = rotation(angle)[:, 0], rotation(angle)

    def drift(x, t):
        along, across = first.drift([c * x[0] + s * x[1]], t)[0], second.drift([c * x[1] - s * x[0]], t)[0]
        return [c * along - s * across, s * along + c * across]

    def potential(x, t):
        return first.potential([c * x[0] + s * x[1]], t) + second.potential([c * x[1] - s * x[0]], t)

    mean, label = turn @ [*first.mean, *second.mean], f"({first.label}) by ({second.label})"
    parts = {"noise": first.noise * 2, "factors": (first, second), "turn": angle}
    return Model(label, first.form, times, mean=mean, std=first.std * 2, drift=drift, potential=potential, **parts)


def non_gradient_wells(random):
    """Maier and Stein's field, which is a gradient only if the coupling is 1."""
    coupling, noise = random.uniform([0.3, 0.3], [3, 0.5])
    return Model(
        f"coupling {coupling:.1f}, noise {noise:.2f}",
        "sde",
        _times(random, 1, 15),
        [(-2.05, 2.05), (-3.6 * noise, 3.6 * noise)],
        0.24 * noise,
        [-1.0, random.uniform(-0.2, 0.2)],
        [0.14, 0.14] if random.integers(3) else [0.0, 0.0],
        drift=lambda x, t: [x[0] - x[0] ** 3 - coupling * x[0] * x[1] ** 2, -(1 + x[0] ** 2) * x[1]],
        noise=[noise, noise],
    )


def ring(random):
    pace, shear, noise = random.uniform([0.5, -0.5, 0.25], [2, 0.5, 0.5])

    def drift(x, t):
        square = x[0] ** 2 + x[1] ** 2
        turning = pace + shear * square
        return [(1 - square) * x[0] - turning * x[1], (1 - square) * x[1] + turning * x[0]]

    label, edge = f"turning at {pace:.1f} with shear {shear:.2f}, noise {noise:.2f}", np.sqrt(1 + 6.2 * noise)
    mean, box = [random.uniform(0.2, 1), 0.0], [(-edge, edge)] * 2
    return Model(
        label, "sde", _times(random, 1, 10), box, 0.24 * noise, mean, [0.14, 0.14], drift=drift, noise=[noise] * 2
    )


def inertial_wells(random):
    friction, heat, force = random.uniform([0.6, 0.1, 0.1], [1.5, 0.25, 0.3])
    force *= random.integers(2)
    edge, fastest = np.sqrt(1 + np.sqrt(76 * heat)), 6.2 * np.sqrt(heat)
    return Model(
        f"friction {friction:.1f}, temperature {heat:.2f}, driven by {force:.2f}",
        "sde",
        _times(random, 1, 10),
        [(-edge, edge), (-fastest, fastest)],
        0.085,
        [-1.0, 0.0],
        [0.2, 0.3],
        drift=lambda x, t: [x[1], x[0] - x[0] ** 3 - friction * x[1] + (force * np.cos(t) if force else 0)],
        noise=[0.0, np.sqrt(2 * friction * heat)],
        is_driven=bool(force),
    )


def planar_ode(random):
    friction = random.uniform(0.2, 0.8)
    label, drift = [
        ("double-well Duffing", lambda x, t: [x[1], x[0] - x[0] ** 3 - friction * x[1]]),
        ("pendulum", lambda x, t: [x[1], np.sin(x[0]) - friction * x[1]]),
        ("toggle", lambda x, t: [-x[0] - np.tanh(2 * x[1]), -friction * x[1] - np.tanh(x[0])]),
    ][random.integers(3)]
    mean, std = random.uniform(-0.7, 0.7, 2), random.uniform(0.05, 0.25, 2) * [1, random.integers(4) > 0]
    return Model(label, "ode", _times(random, 1, 5), mean=mean, std=std, drift=drift)


def planar_spots(random):
    centers, heights = random.uniform(-6, 6, (2, 2)), [1, 10 ** random.uniform(-2.5, 0)]
    spin, diffusion = random.uniform(0.2, 0.8) * random.integers(2), random.uniform(0.1, 0.4, 2)
    edge = np.linalg.norm(centers, axis=1).max() + 10
    return Model(
        f"two spots, the lesser {heights[1]:.1g}, turning at {spin:.1f}",
        "pde",
        _times(random, 0.5, 3),
        [(-edge, edge)] * 2,
        0.45,
        start=_spots(centers, random.uniform(0.8, 1.2, 2), heights),
        drift=(lambda x, t: [-spin * x[1], spin * x[0]]) if spin else None,
        diffusion=list(diffusion),
    )


def planar_packet(random):
    coupling, stiffness = random.uniform([0.005, 0.7], [0.05, 1.4])
    return Model(
        f"oscillators coupled by {coupling:.3f} x² y²",
        "pde",
        _times(random, 1, 5),
        [(-7.5, 7.5)] * 2,
        0.3,
        random.uniform(-1.8, 1.8, 2),
        random.uniform(0.6, 0.8, 2),
        diffusion=[0.5j, 0.5j],
        growth=lambda x, t: -1j * ((x[0] ** 2 + stiffness * x[1] ** 2) / 2 + coupling * x[0] ** 2 * x[1] ** 2),
        is_amplitude=True,
    )
