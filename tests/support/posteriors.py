"""Seeded random inverse problems, and their moments by grid quadrature."""

import numpy as np

import hgcore as hg

KINDS = ("curved", "skewed", "product", "near modes", "distant modes", "smooth")
_POINTS = {1: 40_001, 2: 901, 3: 161}


def quadrature(potential, size, reach=7.0, points=None):
    """Mean, standard deviation and log integral of exp(-potential) on a cube."""
    axis = np.linspace(-reach, reach, points or _POINTS[size])
    grid = np.meshgrid(*[axis] * size, indexing="ij", sparse=True)
    values = potential(grid) + 0 * sum(grid)
    weights = np.exp(values.min() - values)
    marginals = [weights.sum(axis=tuple(set(range(size)) - {j})) / weights.sum() for j in range(size)]
    mean = np.array([marginal @ axis for marginal in marginals])
    std = np.sqrt([marginal @ (axis - center) ** 2 for marginal, center in zip(marginals, mean, strict=True)])
    return mean, std, np.log(weights.sum() * (axis[1] - axis[0]) ** size) - values.min()


def _model(kind, size, random):
    """A function of standardized parameters, and its noise."""
    c, v = random.uniform(0.2, 1, 4) * random.choice([-1, 1], 4), random.normal(size=size)
    v /= np.linalg.norm(v)
    noise = random.uniform(0.3 if size == 3 else 0.1, 0.8)
    first, middle, last = 0, size // 2, size - 1

    def along(w):
        return sum(weight * x for weight, x in zip(v, w, strict=True))

    models = {
        "curved": lambda w: [w[last] + c[0] * w[first] ** 2 * (0.6 if size > 1 else 0.15) + 0.3 * c[1] * w[middle]],
        "skewed": lambda w: [
            along(w) + 0.2 * c[0] * w[first] ** 2 + 0.1 * abs(c[1]) * along(w) ** 3,
            c[2] * w[last],
        ],
        "product": lambda w: [(1 + 0.5 * c[0] * w[first]) * (1 + 0.5 * c[1] * w[last]) + c[2] * w[middle]],
        "near modes": lambda w: [
            (along(w) - 0.3 * c[0]) ** 2,
            0.2 * c[1] * w[last] + 0.1 * w[first] * w[middle],
        ],
        "distant modes": lambda w: [
            (w[first] - 1.5 * c[0]) ** 2 + 0.2 * c[1] * w[last],
            c[2] * w[middle] * (size > 1),
        ],
        "smooth": lambda w: [np.exp(0.5 * c[0] * w[first]) + c[1] * w[last], np.sin(1.5 * c[2] * along(w))],
    }
    truth = random.normal(size=size)
    if kind == "distant modes":
        truth[first] = 1.5 * c[0] - np.sign(c[0]) * random.uniform(1.2, 3)
        noise = random.uniform(0.5, 0.9) if size == 3 else noise + 0.1
    return models[kind], np.array(models[kind](truth)), noise


def random_case(seed):
    """A kind, a problem in badly scaled units, its tolerance, and its true means, spreads and log evidence."""
    random = np.random.default_rng(seed)
    kind, size = KINDS[seed % len(KINDS)], (1, 2, 2, 3)[seed // len(KINDS) % 4]
    model, exact, noise = _model(kind, size, random)
    data = exact + noise * random.normal(size=len(exact))
    scale = 10.0 ** random.uniform(-5, 5, size)
    shift = scale * random.normal(0, 30, size)

    def potential(w):
        misfit = sum((value - datum) ** 2 for value, datum in zip(model(w), data, strict=True)) / noise**2
        return (misfit + sum(x**2 for x in w)) / 2

    mean, std, log_integral = quadrature(potential, size)
    log_evidence = log_integral - (size + len(data)) / 2 * np.log(2 * np.pi) - len(data) * np.log(noise)
    problem = hg.InverseProblem(
        lambda u: model((u - shift) / scale), data, hg.Gaussian(shift, std=scale), hg.Gaussian(std=noise)
    )
    return (
        kind,
        problem,
        float(random.choice([1e-2, 1e-3, 1e-4])),
        shift + scale * mean,
        scale * std,
        log_evidence,
    )


def worst_error(result, mean, std):
    return float(np.max(np.maximum(abs(result.mean - mean), abs(result.std - std)) / std))
