"""Random fits to data, stated as problem files or with frozen distributions."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import special, stats

import hgcore as hg
from support.random_posteriors_densities import pick, units
from support.random_posteriors_reference import integrate, linear_gaussian, log_normal


def prior(family, a, b, shift=0.0, scale=1.0):
    """The law of shift + scale * w, frozen and as a file's entry. Only the families with a location take a shift."""
    at, width = shift + scale * a, scale * b
    if family == "normal":
        return stats.norm(at, width), {"mean": at, "std": width}
    if family == "positive normal":
        return stats.truncnorm(-a / b, np.inf, at, width), {"mean": at, "std": width, "lower": shift}
    if family == "cauchy":
        return stats.cauchy(at, width), {"distribution": family, "location": at, "scale": width}
    if family == "student-t":
        return stats.t(4, at, width), {"distribution": family, "location": at, "scale": width, "dof": 4}
    if family == "uniform":
        return stats.uniform(at, scale * (b - a)), {"distribution": family, "lower": at, "upper": shift + width}
    if family == "lognormal":
        return stats.lognorm(b, 0, at), {"distribution": family, "mu": np.log(at), "sigma": b}
    laws = {
        "half-cauchy": (stats.halfcauchy, (0, width), {"distribution": "cauchy", "scale": width, "lower": 0}),
        "log-uniform": (stats.loguniform, (at, width), {"lower": at, "upper": width}),
        "exponential": (stats.expon, (0, width), {"rate": 1 / width}),
        "gamma": (stats.gamma, (a, 0, width), {"shape": a, "rate": 1 / width}),
        "inverse-gamma": (stats.invgamma, (a, 0, width), {"shape": a, "scale": width}),
    }
    law, arguments, entry = laws[family]
    return law(*arguments), {"distribution": family} | entry


def positive(random, typical, heavy=False):
    options = [
        ("lognormal", typical, random.uniform(0.3, 1)),
        ("gamma", (shape := random.uniform(1.5, 5)), typical / shape),
        ("positive normal", typical, typical * random.uniform(0.4, 1)),
        ("uniform", typical / 3, typical * 2.5),
        ("log-uniform", typical / 5, typical * 5),
    ]
    if heavy:
        options += [("half-cauchy", 0, typical)] * 3 + [("exponential", 0, typical), ("inverse-gamma", 3, 2 * typical)]
    return pick(random, *options)


def draw(random, law):
    return prior(*law)[0].ppf(random.uniform(0.1, 0.9))


def _value(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, bool):
        return str(value).lower()
    return f'"{value}"' if isinstance(value, str) else repr(float(value))


def load(columns, parameters, observation, definitions=None):
    tables = {"[parameters]": parameters, "[definitions]": definitions, "[[observations]]": observation}
    lines = ['kind = "inverse"', "[data]", 'file = "data.csv"']
    for heading, table in tables.items():
        if table:
            lines += [heading, *(f"{key} = {_value(value)}" for key, value in table.items())]
    with tempfile.TemporaryDirectory() as folder:
        rows = np.column_stack(list(columns.values()))
        np.savetxt(Path(folder, "data.csv"), rows, "%.17g", ",", header=",".join(columns), comments="")
        Path(folder, "problem.toml").write_text("\n".join(lines) + "\n")
        return hg.load_problem(Path(folder, "problem.toml"))


class Parameters:
    """Named priors in other units. The model sees the standard ones."""

    def __init__(self, random, laws):
        self.shift, self.scale = units(random, len(laws))
        self.shift *= [law[0] in ("normal", "cauchy", "student-t") for law in laws.values()]
        self.frozen, self.entries, self.definitions = [], {}, {}
        for (name, law), shift, scale in zip(laws.items(), self.shift.tolist(), self.scale.tolist(), strict=True):
            frozen, self.entries[f"{name}_raw"] = prior(*law, shift, scale)
            self.frozen.append(frozen)
            self.definitions[name] = f"({name}_raw - ({shift!r})) / {scale!r}"

    def standard(self, u):
        return [(u[j] - self.shift[j]) / self.scale[j] for j in range(len(self.scale))]


def _separable(random, goal, label, text, columns, laws, x, unknown, kinks=None):
    """y = a columns[0] + b columns[1] + noise, with Gaussian a and b integrated out by hand."""
    count = len(laws)
    size = len(columns(x, *np.ones(count)))
    means, stds = random.uniform(0.5, 2, size), random.uniform(0.3, 2, size)
    linear = {name: ("normal", m, s) for name, m, s in zip("ab", means, stds, strict=False)}
    noise = 10 ** random.uniform(-1.4, -0.4)

    def model(w):
        return sum(c * column for c, column in zip(w[:size], columns(x, *w[size : size + count]), strict=True))

    y = model([draw(random, law) for law in (linear | laws).values()]) + noise * random.normal(size=len(x))
    if unknown:
        laws = laws | {"s": positive(random, noise, heavy=True)}
    outer = [prior(*law)[0] for law in laws.values()]

    def conditional(*w):
        design = columns(x, *(v[..., None] for v in w[:count]))
        logs, mean, variance = linear_gaussian(design, y, w[-1] if unknown else noise, means, stds)
        return logs + sum(law.logpdf(v) for law, v in zip(outer, w, strict=True)), [*mean, *w], variance + [0] * len(w)

    parameters, in_file = Parameters(random, linear | laws), random.random() < 0.5
    unit = float(parameters.scale[-1])

    def build():
        if in_file:
            observation = {"model": f"{unit!r} * ({text})", "value": "y", "std": "s_raw" if unknown else unit * noise}
            return load({"x": x, "y": unit * y}, parameters.entries, observation, parameters.definitions)
        spread = (lambda u: u[size + count]) if unknown else hg.Gaussian(std=unit * noise)
        return hg.InverseProblem(lambda u: unit * model(parameters.standard(u)), unit * y, parameters.frozen, spread)

    truth = integrate(conditional, outer, goal, kinks).in_units(
        parameters.shift, parameters.scale, -len(x) * np.log(unit)
    )
    return (
        f"{label}, {len(x)} rows, {'file' if in_file else 'Python'}, {[law[0] for law in laws.values()]}",
        build,
        truth,
    )


def curve(random, goal, unknown=False):
    x = np.sort(random.uniform(0, 4, random.integers(6, 16)))
    rate, center = {"k": positive(random, 1.0)}, {"c": ("normal", 2, random.uniform(0.3, 1))}
    shapes = {
        "decay": ("a*exp(-k*x) + b", lambda x, k: [np.exp(-k * x), 1 + 0 * x], rate),
        "rise": ("a*(1 - exp(-k*x))", lambda x, k: [1 - np.exp(-k * x)], rate),
        "Michaelis-Menten": ("a*x/(k + x)", lambda x, k: [x / (k + x)], rate),
        "sinusoid": ("a*sin(3*k*x) + b*cos(3*k*x)", lambda x, k: [np.sin(3 * k * x), np.cos(3 * k * x)], rate),
        "line": ("a*exp(-2*(x - c)^2) + b", lambda x, c: [np.exp(-2 * (x - c) ** 2), 1 + 0 * x], center),
    }
    if not unknown:
        shapes |= {
            "peak": ("a*exp(-((x - c)/k)^2)", lambda x, c, k: [np.exp(-(((x - c) / k) ** 2))], center | rate),
            "logistic": (
                "a/(1 + exp(2*k*(c - x)))",
                lambda x, c, k: [1 / (1 + np.exp(2 * k * (c - x)))],
                center | rate,
            ),
            "two decays": (
                "a*exp(-k*x) + b*exp(-r*x)",
                lambda x, k, r: [np.exp(-k * x), np.exp(-r * x)],
                rate | {"r": positive(random, 2.0)},
            ),
        }
    label = pick(random, *shapes)
    return _separable(random, goal, label, *shapes[label], x, unknown)


def unknown_noise(random, goal):
    return curve(random, goal, unknown=True)


def change_point(random, goal):
    x = np.sort(random.uniform(0, 4, random.integers(6, 16)))
    shapes = {
        "hinge": ("a + b*max(x - c, 0)", lambda x, c: [1 + 0 * x, np.maximum(x - c, 0)]),
        "vee": ("a + b*abs(x - c)", lambda x, c: [1 + 0 * x, abs(x - c)]),
        "plateau": ("a*min(x, c)", lambda x, c: [np.minimum(x, c)]),
        "step": ("a + b*where(x > c, 1, 0)", lambda x, c: [1 + 0 * x, np.where(x > c, 1.0, 0.0)]),
    }
    label, law = pick(random, *shapes), pick(random, ("normal", 2, 0.8), ("uniform", 0.3, 3.7))
    return _separable(random, goal, label, *shapes[label], {"c": law}, x, random.random() < 0.3, {0: x})


def _two_parameters(random, goal, label, laws, columns, observation, log_likelihood):
    outer = [prior(*law)[0] for law in laws.values()]

    def conditional(a, b):
        logs = log_likelihood(a[..., None], b[..., None]).sum(axis=-1)
        return logs + outer[0].logpdf(a) + outer[1].logpdf(b), [a, b], [0, 0]

    parameters = Parameters(random, laws)
    return (
        f"{label}, {len(columns['y'])} rows, {[law[0] for law in laws.values()]}",
        lambda: load(columns, parameters.entries, observation, parameters.definitions),
        integrate(conditional, outer, goal).in_units(parameters.shift, parameters.scale),
    )


def glm(random, goal):
    rows, label = random.integers(3, 12), pick(random, "poisson", "logit", "lognormal")
    x = random.normal(random.uniform(-1, 1), 0.8, rows)
    laws = {name: ("normal", 0, random.uniform(1, 4)) for name in "ab"}
    line = random.normal(0.3, 0.8) + random.normal() * x
    if label == "poisson":
        y = random.poisson(np.exp(line))
        columns, observation = {}, {"distribution": "poisson", "model": "exp(a + b*x)"}

        def log_likelihood(a, b):
            return y * (a + b * x) - np.exp(a + b * x) - special.gammaln(y + 1)
    elif label == "logit":
        n = random.integers(1, pick(random, 2, 8), rows)
        y = random.binomial(n, special.expit(2 * line))
        columns, observation = {"n": n}, {"distribution": "binomial", "model": "1/(1 + exp(-a - b*x))", "trials": "n"}

        def log_likelihood(a, b):
            return y * (a + b * x) - n * np.logaddexp(0, a + b * x) + np.log(special.comb(n, y))
    else:
        x, noise = abs(x), random.uniform(0.2, 0.8)
        laws = {name: positive(random, 1.0) for name in "ab"}
        y = (draw(random, laws["a"]) + draw(random, laws["b"]) * x) * random.lognormal(0, noise, rows)
        columns, observation = {}, {"distribution": "lognormal", "model": "a + b*x", "std": noise}

        def log_likelihood(a, b):
            return log_normal(np.log(y), np.log(a + b * x), noise) - np.log(y)

    columns |= {"x": x, "y": y}
    return _two_parameters(random, goal, label, laws, columns, observation | {"value": "y"}, log_likelihood)


def outliers(random, goal):
    rows, dof, noise = random.integers(4, 12), random.uniform(3, 8), random.uniform(0.2, 1)
    x, errors = random.normal(size=rows), noise * random.standard_t(dof, rows)
    errors[: random.integers(1, 3)] += noise * random.uniform(4, 15)
    laws = {name: (pick(random, "cauchy", "student-t", "normal"), 0, random.uniform(1, 4)) for name in "ab"}
    sloped = random.random() < 0.5
    y = random.normal() + errors
    observation = {"distribution": "student-t", "value": "y", "dof": dof, "model": "a", "std": "b"}
    if sloped:
        y += random.normal() * x
        observation |= {"model": "a + b*x", "std": noise}
    else:
        laws["b"] = positive(random, noise, heavy=True)

    def log_likelihood(a, b):
        center, scale = (a + b * x, noise) if sloped else (a, b)
        return stats.t.logpdf(0, dof) - np.log(scale) - (dof + 1) / 2 * np.log1p(((y - center) / scale) ** 2 / dof)

    label = "line" if sloped else "location and scale"
    return _two_parameters(random, goal, label, laws, {"x": x, "y": y}, observation, log_likelihood)


def label_swap(random, goal):
    rows, gap = random.integers(6, 25), random.uniform(1.5, 8)
    share = pick(random, 0.5, random.uniform(0.3, 0.5))
    y = random.normal(size=rows) + gap * np.where(random.random(rows) < share, 0.5, -0.5)
    laws = {name: ("normal", random.normal(), random.uniform(3, 6)) for name in "ab"}
    text = f"log(({share!r}*exp(-(y - a)^2/2) + {1 - share!r}*exp(-(y - b)^2/2)) / sqrt(2*pi))"

    def log_likelihood(a, b):
        return np.logaddexp(np.log(share) + log_normal(y, a, 1), np.log(1 - share) + log_normal(y, b, 1))

    return _two_parameters(random, goal, f"gap {gap:.1f}", laws, {"y": y}, {"log_likelihood": text}, log_likelihood)


def _counts(random, goal):
    """Poisson counts with a gamma rate for each row, which is conjugate."""
    rows, shape, law = random.integers(2, 6), random.uniform(1.5, 5), positive(random, 1.0)
    exposure, outer = random.uniform(0.5, 5, rows), prior(*law)
    y = random.poisson(exposure * random.gamma(shape, 1 / draw(random, law), rows))

    def conditional(b):
        rates = b + exposure[:, None]
        logs = stats.nbinom.logpmf(y[:, None], shape, b / rates).sum(axis=0) + outer[0].logpdf(b)
        means = (shape + y[:, None]) / rates
        return logs, [b, *means], [0, *(means / rates)]

    parameters = {"b": outer[1], "r": {"distribution": "gamma", "shape": shape, "rate": "b", "per_row": True}}
    observation = {"distribution": "poisson", "model": "r*x", "value": "y"}
    truth = integrate(conditional, [outer[0]], goal)
    return f"gamma-Poisson, {rows} rows", lambda: load({"x": exposure, "y": y}, parameters, observation), truth


def hierarchy(random, goal):
    label = pick(random, "centred", "centred", "non-centred", "non-centred", "counts")
    if label == "counts":
        return _counts(random, goal)
    rows, unit = random.integers(4, 20), 10 ** random.uniform(-4, 4)
    sigma, width = unit * random.uniform(0.5, 2, rows), unit * random.uniform(1, 8)
    center, law = unit * random.normal(0, 30), positive(random, random.uniform(0.5, 3), heavy=True)
    spread, entry = prior(*law, 0.0, unit)
    y = random.normal(random.normal(center, width), np.hypot(sigma, unit * pick(random, 0, 0.5, 1, 3)))

    def conditional(tau):
        total = tau**2 + sigma[:, None] ** 2
        variance = 1 / (1 / width**2 + (1 / total).sum(axis=0))
        mu = center + variance * ((y[:, None] - center) / total).sum(axis=0)
        logs = log_normal(y[:, None], mu, np.sqrt(total)).sum(axis=0) + log_normal(mu, center, width)
        logs += np.log(2 * np.pi * variance) / 2 + spread.logpdf(tau)
        kept = sigma[:, None] ** 2 / total
        if label == "centred":
            means, variances = y[:, None] + kept * (mu - y[:, None]), kept * tau**2 + kept**2 * variance
        else:
            means, variances = tau / total * (y[:, None] - mu), kept + (tau / total) ** 2 * variance
        return logs, [mu, tau, *means], [variance, 0, *variances]

    effect, model = {"mean": "mu", "std": "tau"}, "theta"
    if label == "non-centred":
        effect, model = {"mean": 0, "std": 1}, "mu + tau*theta"
    parameters = {"mu": {"mean": center, "std": width}, "tau": entry, "theta": effect | {"per_row": True}}
    observation = {"model": model, "value": "y", "std": "sigma"}
    truth = integrate(conditional, [spread], goal)
    return f"{label}, {rows} rows, {law[0]}", lambda: load({"y": y, "sigma": sigma}, parameters, observation), truth
