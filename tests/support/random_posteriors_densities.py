"""Random problems stated in Python: log densities, and Gaussian inverse problems.

A kind maps a generator and the reference's goal to a label, a function that builds the problem, and the truth.
"""

import math

import numpy as np
from scipy import special, stats

import hgcore as hg
from support.random_posteriors_reference import Truth, integrate, log_normal


def pick(random, *options):
    return options[random.integers(len(options))]


def units(random, size, decades=4):
    scale = 10.0 ** random.uniform(-decades, decades, size)
    return scale * random.normal(0, pick(random, 0, 3, 30), size), scale


def rotation(random, size):
    return np.linalg.qr(random.normal(size=(size, size)))[0]


def mixing(random, size):
    """A matrix with a condition number of up to 30."""
    if random.random() < 0.25:
        return np.eye(size)
    return rotation(random, size) * 30 ** -random.uniform(0, 1, size) @ rotation(random, size)


def times(matrix, vector):
    return [sum(float(a) * x for a, x in zip(row, vector, strict=True) if a) for row in matrix]


def stationary(random, label, potential, truth, start, bounds=None, decades=4):
    """exp(-potential) in other units. The start is a user's rough guess."""
    size = len(start)
    shift, scale = units(random, size, decades)
    options = {"start": list(shift + scale * np.asarray(start))}
    if bounds:
        options["bounds"] = [
            tuple(float(shift[j] + scale[j] * end) if np.isfinite(end) else None for end in bounds[j])
            for j in range(size)
        ]

    def build():
        names = [f"x{j}" for j in range(size)]
        return hg.StationaryProblem(
            lambda u: potential([(u[j] - shift[j]) / scale[j] for j in range(size)]), names, **options
        )

    return f"{label}, {size}", build, truth.in_units(shift, scale, np.log(scale).sum())


def gaussian_inverse(random, label, model, data, noise, truth):
    """A model of standard normal parameters, in other units."""
    size = len(truth.mean)
    shift, scale = units(random, size, 5)

    def build():
        def forward(u):
            return model([(u[j] - shift[j]) / scale[j] for j in range(size)])

        return hg.InverseProblem(forward, data, hg.Gaussian(shift, std=scale), hg.Gaussian(std=noise))

    return f"{label}, {size}", build, truth.in_units(shift, scale)


def _two_directions(random, goal, label, model, true, noise):
    """A model of two orthonormal combinations of the parameters: the others keep their prior."""
    size = pick(random, 2, 2, 3, 4, 6)
    axes = pick(random, np.eye(size), rotation(random, size))
    data = np.array(model(*true))
    data = data + noise * random.normal(size=len(data))

    def conditional(a, b):
        logs = sum(log_normal(y, value, noise) for y, value in zip(data, model(a, b), strict=True))
        means = [axes[0, j] * a + axes[1, j] * b for j in range(size)]
        return logs + log_normal(a, 0, 1) + log_normal(b, 0, 1), means, (axes[2:] ** 2).sum(axis=0)

    truth = integrate(conditional, [stats.logistic(0, 0.8)] * 2, goal)
    return gaussian_inverse(random, label, lambda w: model(*times(axes[:2], w)), data, noise, truth)


def ridge(random, goal):
    c = random.uniform(0.2, 1, 3) * random.choice([-1, 1], 3)
    models = {
        "banana": lambda a, b: [b + c[0] * a**2 + 0.3 * c[1] * a],
        "cubic": lambda a, b: [b + 0.4 * c[0] * a**3 + c[1] * a],
        "product": lambda a, b: [(2 * c[0] + a) * (2 * c[1] + b)],
        "ring": lambda a, b: [(a - c[0]) ** 2 + (1 + c[2] / 2) * (b - c[1]) ** 2],
        "wave": lambda a, b: [b + c[0] * np.sin(3 * c[1] * a)],
        "smooth": lambda a, b: [np.exp(c[0] * a) + c[1] * b, np.tanh(c[2] * a + b)],
    }
    label = pick(random, *models)
    return _two_directions(random, goal, label, models[label], random.normal(size=2), 10 ** random.uniform(-1, -0.1))


def sign_flip(random, goal):
    c, true = random.uniform(-1, 1, 3), random.uniform(0.8, 2.2, 2) * random.choice([-1, 1], 2)
    models = {
        "square": lambda a, b: [(a - 0.4 * c[0]) ** 2 + 0.3 * c[1] * b, c[2] * b],
        "two squares": lambda a, b: [(a - 0.3 * c[0]) ** 2, (b - 0.3 * c[1]) ** 2 + 0.2 * c[2] * a],
        "unequal widths": lambda a, b: [a**2 * np.exp(0.3 * c[0] * a), b + c[1] * a],
        "swap": lambda a, b: [a + (1 + 0.2 * c[0]) * b, a * b],
    }
    label = pick(random, *models)
    return _two_directions(random, goal, label, models[label], true, 10 ** random.uniform(-1.3, -0.2))


def _base(random, name):
    """A distribution, and minus its log density."""
    if name == "normal":
        return stats.norm(), lambda z: z**2 / 2 + math.log(2 * math.pi) / 2
    if name == "gumbel":
        return stats.gumbel_r(), lambda z: z + np.exp(-z)
    if name == "logistic":
        return stats.logistic(), lambda z: 2 * np.log(np.exp(z / 2) + np.exp(-z / 2))
    if name == "laplace":
        return stats.laplace(), lambda z: abs(z) + math.log(2)
    dof = pick(random, 3, 4, 5, random.uniform(3, 8))
    return stats.t(dof), lambda z: (dof + 1) / 2 * np.log(1 + z**2 / dof) - float(stats.t.logpdf(0, dof))


def _independent(random, label, names):
    """A linear image of independent variables."""
    laws, potentials = zip(*(_base(random, name) for name in names), strict=True)
    matrix = mixing(random, len(names))
    inverse = np.linalg.inv(matrix)
    std = np.sqrt(matrix**2 @ [law.var() for law in laws])
    truth = Truth(matrix @ [law.mean() for law in laws], std, np.linalg.slogdet(matrix)[1])

    def potential(w):
        return sum(v(z) for v, z in zip(potentials, times(inverse, w), strict=True))

    return stationary(random, label, potential, truth, truth.mean + matrix @ random.normal(size=len(names)))


def twisted(random, goal):
    """x_j = z_j + a z_p + b z_p², for independent z and a parent p that is not itself bent."""
    size = random.integers(2, 8)
    roots = random.integers(1, size // 2 + 1)
    names = [pick(random, "normal", "normal", "gumbel", "logistic") for _ in range(size)]
    laws, potentials = zip(*(_base(random, name) for name in names), strict=True)
    parent, a, b = random.integers(roots, size=size), random.normal(size=size), random.uniform(-1.2, 1.2, size)
    a[:roots] = b[:roots] = 0
    mean, variance = np.array([law.stats() for law in laws]).T
    for j in range(roots, size):
        m, v, skew, excess = laws[parent[j]].stats("mvsk")
        slope = a[j] + 2 * b[j] * m
        mean[j] += a[j] * m + b[j] * (v + m**2)
        variance[j] += slope**2 * v + 2 * slope * b[j] * skew * v**1.5 + b[j] ** 2 * (excess + 2) * v**2

    def potential(w):
        bent = [w[j] - a[j] * w[parent[j]] - b[j] * w[parent[j]] ** 2 for j in range(roots, size)]
        return sum(v(z) for v, z in zip(potentials, [*w[:roots], *bent], strict=True))

    return stationary(random, "bananas", potential, Truth(mean, np.sqrt(variance), 0.0), random.normal(size=size))


def heavy_tails(random, goal):
    size = pick(random, 1, 2, 2, 3, 4, 6)
    if random.random() < 0.5:
        return _independent(random, "independent t", ["t"] + [pick(random, "t", "normal") for _ in range(size - 1)])
    dof, matrix = pick(random, 3, 4, random.uniform(3, 8)), mixing(random, size)
    inverse = np.linalg.inv(matrix)
    total = special.gammaln(dof / 2) - special.gammaln((dof + size) / 2) + size / 2 * np.log(dof * np.pi)
    std = np.sqrt((matrix**2).sum(axis=1) * dof / (dof - 2))
    truth = Truth(np.zeros(size), std, total + np.linalg.slogdet(matrix)[1])

    def potential(w):
        return (dof + size) / 2 * np.log(1 + sum(z**2 for z in times(inverse, w)) / dof)

    return stationary(random, f"joint t({dof:.1f})", potential, truth, std * random.normal(size=size))


def funnel(random, goal):
    """Neal's: v is N(0, spread²), and each x is N(drift v, exp(power v))."""
    count, spread = pick(random, 1, 1, 2, 3, 5, 9), pick(random, 3.0, *random.uniform(0.5, 2.5, 3))
    power = pick(random, np.ones(count), random.uniform(-1, 1, count))
    drift = pick(random, 0, 1) * random.normal(size=count)
    std = np.r_[spread, np.sqrt(np.exp((power * spread) ** 2 / 2) + (drift * spread) ** 2)]
    truth = Truth(np.zeros(count + 1), std, (count + 1) / 2 * np.log(2 * np.pi) + np.log(spread))

    def potential(w):
        v = w[0]
        terms = [(w[j + 1] - drift[j] * v) ** 2 * np.exp(-power[j] * v) + power[j] * v for j in range(count)]
        return (sum(terms) + (v / spread) ** 2) / 2

    return stationary(random, f"spread {spread:.1f}", potential, truth, random.normal(size=count + 1))


def mixture(random, goal):
    """Gaussians of unequal shape and weight, up to fifteen of their widths from the first."""
    size, count = pick(random, 1, 1, 2, 2, 3, 4), pick(random, 2, 2, 3)
    reach = pick(random, random.uniform(2, 5), random.uniform(5, 15))
    weights = 10 ** random.uniform(-1.5, 0, count)
    weights /= weights.sum()
    centers = np.array([rotation(random, size + 1)[0, :size] for _ in range(count)])
    centers *= (reach * random.uniform(0.6, 1, count) / np.linalg.norm(centers, axis=1))[:, None]
    centers[0] = 0
    shapes = [rotation(random, size) * random.uniform(0.6, 1.5, size) * random.uniform(0.5, 1.5) for _ in range(count)]
    heights = [w / abs(np.linalg.det(shape)) for w, shape in zip(weights, shapes, strict=True)]
    inverses, mean = np.linalg.inv(shapes), weights @ centers
    variance = weights @ ((centers - mean) ** 2 + np.square(shapes).sum(axis=2))

    def potential(w):
        total = 0
        for height, inverse, center in zip(heights, inverses, centers, strict=True):
            z = times(inverse, [x - c for x, c in zip(w, center, strict=True)])
            total = total + height * np.exp(-sum(x**2 for x in z) / 2)
        return -np.log(total)

    truth = Truth(mean, np.sqrt(variance), size / 2 * np.log(2 * np.pi))
    return stationary(random, f"{count} within {reach:.0f}", potential, truth, random.normal(size=size))


def _box(random, goal):
    """A correlated Gaussian whose first two variables are cut, perhaps with the peak outside."""
    size, rho = random.integers(2, 6), random.uniform(-0.95, 0.95)
    lower = random.uniform(-1.5, 1.5, 2)
    upper = [end + pick(random, np.inf, random.uniform(0.5, 3)) for end in lower]
    slopes = random.normal(size=(size - 2, 2))

    def pair(a, b):
        return (a**2 - 2 * rho * a * b + b**2) / (2 * (1 - rho**2))

    def potential(w):
        return pair(*w[:2]) + sum((x - m) ** 2 for x, m in zip(w[2:], times(slopes, w[:2]), strict=True)) / 2

    def conditional(a, b):
        logs = (size - 2) / 2 * np.log(2 * np.pi) - pair(a, b)
        return logs, [a, b, *times(slopes, [a, b])], [0, 0] + [1] * (size - 2)

    ends = list(zip(lower, upper, strict=True))
    guides = [stats.expon(a) if np.isinf(b) else stats.uniform(a, b - a) for a, b in ends]
    start, bounds = [*(lower + 0.25), *np.zeros(size - 2)], ends + [(-np.inf, np.inf)] * (size - 2)
    return stationary(random, "cut Gaussian", potential, integrate(conditional, guides, goal), start, bounds)


def _bounded_base(random):
    a, b = random.uniform(0.6, 4, 2)
    return pick(
        random,
        (stats.gamma(a), lambda z: z - (a - 1) * np.log(z) + special.gammaln(a)),
        (stats.beta(a, b), lambda z: special.betaln(a, b) - (a - 1) * np.log(z) - (b - 1) * np.log(1 - z)),
        (stats.expon(), lambda z: z),
        (stats.weibull_max(1), lambda z: -z),
        (stats.invgamma(a + 3), lambda z: 1 / z + (a + 4) * np.log(z) + special.gammaln(a + 3)),
    )


def bounded(random, goal):
    if random.random() < 0.5:
        return _box(random, goal)
    count, free = random.integers(1, 4), random.integers(0, 3)
    laws, potentials = zip(*(_bounded_base(random) for _ in range(count)), strict=True)
    slopes = random.normal(size=(free, count))
    mean, variance = np.array([law.stats() for law in laws]).T
    truth = Truth(
        np.r_[mean, slopes @ mean], np.sqrt(np.r_[variance, 1 + slopes**2 @ variance]), free / 2 * np.log(2 * np.pi)
    )

    def potential(w):
        rest = sum((x - m) ** 2 for x, m in zip(w[count:], times(slopes, w[:count]), strict=True)) / 2
        return rest + sum(v(z) for v, z in zip(potentials, w[:count], strict=True))

    start = [law.ppf(random.uniform(0.1, 0.9)) for law in laws] + [0.0] * free
    bounds = [law.support() for law in laws] + [(-np.inf, np.inf)] * free
    return stationary(random, "gammas and betas", potential, truth, start, bounds)


def laplace(random, goal):
    """Kinks in a log density: Laplace variables at an angle, or a lasso."""
    if random.random() < 0.4:
        others = [pick(random, "laplace", "normal") for _ in range(random.integers(0, 4))]
        return _independent(random, "Laplace", ["laplace", *others])
    rho, rate, best = random.uniform(-0.9, 0.9), random.uniform(0.3, 3), random.normal(0, 1.5, 2)

    def potential(w):
        a, b = w[0] - best[0], w[1] - best[1]
        return (a**2 - 2 * rho * a * b + b**2) / (2 * (1 - rho**2)) + rate * (abs(w[0]) + abs(w[1]))

    truth = integrate(lambda *w: (-potential(w), w, [0, 0]), [stats.norm(0, 2)] * 2, goal, {0: [0], 1: [0]})
    return stationary(random, "lasso", potential, truth, best)


def black_box(random, goal):
    """Functions of plain floats, which cannot be traced."""
    c, corner, noise = random.uniform(0.3, 1, 3), random.uniform(-1, 1), random.uniform(0.15, 0.7)
    pairs = {
        "math": (
            lambda a, b: [math.exp(c[0] * a) + c[1] * b, math.atan(b - c[2] * a)],
            lambda a, b: [np.exp(c[0] * a) + c[1] * b, np.arctan(b - c[2] * a)],
        ),
        "branch": (
            lambda a, b: [b + (c[0] * (a - corner) if a > corner else c[1] * (a - corner) ** 2), c[2] * a],
            lambda a, b: [b + np.where(a > corner, c[0] * (a - corner), c[1] * (a - corner) ** 2), c[2] * a],
        ),
        "saturation": (
            lambda a, b: [min(float(a), corner) * (1 + c[0] * math.tanh(b)), c[1] * b],
            lambda a, b: [np.minimum(a, corner) * (1 + c[0] * np.tanh(b)), c[1] * b],
        ),
    }
    label = pick(random, *pairs)
    scalar, model = pairs[label]
    data = np.array(scalar(*random.normal(size=2))) + noise * random.normal(size=2)

    def conditional(a, b):
        logs = sum(log_normal(y, value, noise) for y, value in zip(data, model(a, b), strict=True))
        return logs + log_normal(a, 0, 1) + log_normal(b, 0, 1), [a, b], [0, 0]

    truth = integrate(conditional, [stats.logistic(0, 0.8)] * 2, goal, {0: [corner]})
    return gaussian_inverse(random, label, lambda w: scalar(*w), data, noise, truth)
