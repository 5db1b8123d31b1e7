"""Seeded random problems in time with independent answers, and the judge of a solver's claims about them."""

import hashlib
import os
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

import hgcore as hg
from support import random_dynamics_models as models
from support import random_dynamics_reference as references
from support.random_dynamics_reference import Model, Truth
from support.random_posteriors import Outcome

# Every third kind has two variables.
KINDS = {
    "rare escape": models.rare_escape,
    "split heat": models.split_heat,
    "non-gradient wells": models.non_gradient_wells,
    "completed escape": models.completed_escape,
    "split packets": models.split_packets,
    "planar ode": models.planar_ode,
    "bistable ode": models.bistable_ode,
    "varying noise": models.varying_noise,
    "planar spots": models.planar_spots,
    "tunnelling": models.tunnelling,
    "point start": models.point_start,
    "four wells": models.four_wells,
    "source": models.source,
    "driven wells": models.driven_wells,
    "ring": models.ring,
    "imaginary time": models.imaginary_time,
    "tilted wells": models.tilted_wells,
    "planar packet": models.planar_packet,
    "advection": models.advection,
    "many wells": models.many_wells,
    "inertial wells": models.inertial_wells,
}
TOLERANCES, SHARES = (1e-2, 1e-3, 1e-4), (0.4, 0.45, 0.15)
ATTEMPTS = 30


@dataclass(frozen=True)
class Units:
    """The user's variables are origin + scale · x, and the user's time is period · t."""

    origin: np.ndarray
    scale: np.ndarray
    period: float

    @staticmethod
    def drawn(random, model):
        # A start that is a function has to be found, which is promised only within about 1000 of the origin.
        decades = random.choice([0, 1] if model.start else [0, 1, 5])
        scale, period = 10 ** random.uniform(-decades, decades, model.size), 10 ** random.uniform(-decades, decades)
        if model.form == "fokker-planck":  # its noise is √2 in every variable
            scale = np.full(model.size, scale[0])
            period = scale[0] ** 2 * model.noise[0] ** 2 / 2
        return Units(scale * random.uniform(-10, 10, model.size) * random.integers(2), scale, float(period))

    def inner(self, x):
        return [(x[j] - self.origin[j]) / self.scale[j] for j in range(len(self.scale))]

    def scalar(self, function, factor):
        return lambda x, t: factor * function(self.inner(x), t / self.period)

    def vector(self, function, factors):
        return lambda x, t: [a * b for a, b in zip(factors, function(self.inner(x), t / self.period), strict=True)]


def _operator(model, units):
    def operator(x, t):
        x, t = units.inner(x), t / units.period
        total = model.growth(x, t) if model.growth else 0
        for j, scale in enumerate(units.scale.tolist()):
            slope = 1j * scale * hg.p(j)
            total = total + complex(model.diffusion[j]) * slope * slope
            if model.drift:
                total = total - slope * model.drift(x, t)[j]
        return total / units.period

    return operator


def _problem(model, units):
    times = units.period * np.array(model.times)
    if model.start:
        start = lambda x: model.start(units.inner(x))  # noqa: E731
    else:
        start = hg.Gaussian(units.origin + units.scale * model.mean, std=units.scale * model.std)
    if model.form == "pde":
        return hg.PDEProblem(
            _operator(model, units),
            start,
            times,
            names=["x", "y"][: model.size],
            statistics="amplitude" if model.is_amplitude else "density",
            source=model.source and units.scalar(model.source, 1 / units.period),
        )
    if model.form == "fokker-planck":
        return hg.FokkerPlanckProblem(units.scalar(model.potential, 2 / model.noise[0] ** 2), start, times)
    drift, kicks = units.vector(model.drift, units.scale / units.period), units.scale / np.sqrt(units.period)
    if model.form == "ode":
        return hg.ODEProblem(drift, start, times)
    noise = units.vector(model.noise, kicks) if callable(model.noise) else kicks * model.noise
    return hg.SDEProblem(drift, noise, start, times)


@dataclass(frozen=True)
class Case:
    """`truth` is in the user's units, and `model` in its own."""

    seed: int
    kind: str
    label: str
    tolerance: float
    truth: Truth
    model: Model
    units: Units

    @cached_property
    def problem(self):
        return _problem(self.model, self.units)


def kind_of(seed):
    return list(KINDS)[seed % len(KINDS)]


def _reference(model, goal, name):
    """Kept in the folder that HGCORE_REFERENCES names, if any, for as long as the code that made it is the same."""
    if not (folder := os.environ.get("HGCORE_REFERENCES")):
        return references.reference(model, goal)
    code = b"".join(Path(module.__file__).read_bytes() for module in (models, references))
    path = Path(folder) / f"{name}-{goal:g}-{hashlib.sha256(code).hexdigest()[:10]}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(draft, **references.reference(model, goal)._asdict())
        draft.replace(path)
    with np.load(path) as saved:
        return Truth(**saved)


def _in_units(truth, model, units):
    volume = 1 if model.start else units.scale.prod() ** (0.5 if model.is_amplitude else 1)
    mean, points = units.origin + units.scale * truth.mean, units.origin + units.scale * truth.points
    return Truth(mean, units.scale * truth.std, float(truth.error), points, truth.values / volume)


def random_case(seed):
    """The seed's problem. A draw is replaced if its reference is not good to a tenth of the tolerance."""
    kind, tolerance = kind_of(seed), float(np.random.default_rng(seed).choice(TOLERANCES, p=SHARES))
    for attempt in range(ATTEMPTS):
        random = np.random.default_rng([seed, attempt, 1])
        model = KINDS[kind](random)
        truth = _reference(model, tolerance / 10, f"{kind}-{seed}-{attempt}")
        if truth.error < tolerance / 10:
            units = Units.drawn(random, model)
            label = f"{model.form}, {model.label}, until {model.times[-1]:.3g}, in units of {units.scale[0]:.1g}"
            return Case(seed, kind, label, tolerance, _in_units(truth, model, units), model, units)
    raise AssertionError(f"no reference for seed {seed}")


def true_errors(result, truth):
    """At each time: of the moments in standard deviations, and for a PDE of u in the relative 2-norm too."""
    errors = (np.maximum(abs(result.mean - truth.mean), abs(result.std - truth.std)) / truth.std).max(axis=1)
    for k, values in enumerate(truth.values):
        if np.isfinite(errors[k]):
            miss = np.linalg.norm(result.solution(result.times[k], truth.points) - values) / np.linalg.norm(values)
            errors[k] = np.maximum(errors[k], miss)
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


def judge(case, max_seconds):
    """Solve it. It is wrong if it misses the tolerance at any time that it claims, even if it does not claim all."""
    began, title = time.perf_counter(), f"{case.label}; to {case.tolerance:g}"
    try:
        result = case.problem.solve(case.tolerance, max_seconds=max_seconds)
        seconds, errors = time.perf_counter() - began, true_errors(result, case.truth)
    except Exception as error:  # a sweep must outlive any one failure, and counts it
        return Outcome(case.seed, case.kind, "raised", time.perf_counter() - began, f"{title}; {error!r}")
    claimed = result.converged | (result.times <= result.valid_until)
    if (errors[claimed] > case.tolerance + case.truth.error).any():
        verdict = "wrong"
    else:
        verdict = "right" if result.converged else "unconverged"
    detail = f"{title}; off by {errors.max():.1e} (claimed {result.error_estimate:.1e}); {result.source}"
    return Outcome(case.seed, case.kind, verdict, seconds, detail)


def table(outcomes):
    lines = ["| Kind | Problems | Right | Wrong | Unconverged | Raised | Median s | Longest s |", "|---" * 8 + "|"]
    groups = {kind: [outcome for outcome in outcomes if outcome.kind == kind] for kind in KINDS} | {"all": outcomes}
    for kind, group in groups.items():
        if group:
            verdicts, seconds = [outcome.verdict for outcome in group], [outcome.seconds for outcome in group]
            counts = " | ".join(str(verdicts.count(name)) for name in ("right", "wrong", "unconverged", "raised"))
            lines.append(f"| {kind} | {len(group)} | {counts} | {np.median(seconds):.2f} | {max(seconds):.1f} |")
    return "\n".join(lines)
