"""hgcore beside NumPyro's NUTS, by the time to a tolerance.

A mean to 1e-3 standard deviations takes 10^6 effective samples. NUTS is charged one warm-up, and then that many at
the rate that its worst parameter showed. Compilation is free on both sides. One standard error is an easier goal than
hgcore's bound on every mean and standard deviation.
"""

import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.experimental.ode import odeint
from measure import require
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS, init_to_value
from posteriors import warm_time

WARMUP = 1000


def eight_schools(data: Any) -> dict[str, Any]:
    """Non-centred."""

    def model() -> None:
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
        theta = mu + tau * numpyro.sample("z", dist.Normal().expand([len(data)]))
        numpyro.deterministic("all", jnp.concatenate([jnp.stack([mu, tau]), theta]))
        numpyro.sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])

    return {"model": model}


def kidiq(data: Any) -> dict[str, Any]:
    """In the coordinates of the design's QR decomposition, where the flat prior stays flat."""
    school, iq = data["mom_hs"], data["mom_iq"]
    q, r = np.linalg.qr(np.column_stack([np.ones(len(data)), school, iq, school * iq]))
    q, back = q * np.sqrt(len(data)), np.linalg.inv(r) * np.sqrt(len(data))

    def model() -> None:
        b = numpyro.sample("b", dist.ImproperUniform(dist.constraints.real, (), (4,)))
        sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
        numpyro.deterministic("all", jnp.append(back @ b, sigma))
        numpyro.sample("y", dist.Normal(q @ b, sigma), obs=data["kid_score"])

    return {"model": model}


def hare_lynx(data: Any) -> dict[str, Any]:
    """Started near the main mode, since a chain that falls into a minor one stays there."""
    centers, widths = jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05])

    def drift(z: Any, _: Any, rates: Any) -> Any:
        return jnp.stack([(rates[0] - rates[1] * z[1]) * z[0], (rates[3] * z[0] - rates[2]) * z[1]])

    def model() -> None:
        rates = numpyro.sample("rates", dist.TruncatedNormal(centers, widths, low=0))
        initial = numpyro.sample("initial", dist.LogNormal(np.log(10), 1).expand([2]))
        noise = numpyro.sample("noise", dist.LogNormal(-1, 1).expand([2]))
        z = odeint(drift, initial, jnp.asarray(data["t"]), rates, rtol=1e-6, atol=1e-5, mxstep=1000)
        numpyro.deterministic("all", jnp.concatenate([rates, initial, noise]))
        numpyro.sample("y", dist.LogNormal(jnp.log(z), noise), obs=np.column_stack([data["hare"], data["lynx"]]))

    start = {"rates": [0.5, 0.03, 0.8, 0.03], "initial": [30.0, 5.0], "noise": [0.3, 0.3]}
    strategy = init_to_value(values={name: jnp.array(value) for name, value in start.items()})
    return {"model": model, "dense_mass": True, "init_strategy": strategy}


# Each model, its tolerance, and enough draws to measure a rate.
MODELS: list[tuple[Callable[[Any], dict[str, Any]], float, int]] = [
    (eight_schools, 1e-3, 100_000),
    (kidiq, 1e-3, 100_000),
    (hare_lynx, 1e-2, 5000),
]


def sample(kernel: NUTS, count: int) -> tuple[float, float, Any]:
    """The seconds of warm-up, those of sampling, and the draws. Both loops are compiled before the clock starts."""
    state = kernel.init(jax.random.PRNGKey(0), WARMUP, model_args=(), model_kwargs={})

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, state.z

    seconds = []
    for length in (WARMUP, count):
        loop = jax.jit(lambda state, length=length: jax.lax.scan(step, state, length=length)).lower(state).compile()
        began = time.perf_counter()
        state, draws = jax.block_until_ready(loop(state))
        seconds.append(time.perf_counter() - began)
    return seconds[0], seconds[1], np.asarray(jax.lax.map(kernel.postprocess_fn((), {}), draws)["all"])


def compare(path: Path, options: Callable[[Any], dict[str, Any]], tolerance: float, count: int) -> None:
    file = tomllib.loads(path.read_text())
    require(file["tolerance"] == tolerance, f"the tolerance of {path.name}")
    data = np.genfromtxt(path.parent / file["data"]["file"], delimiter=",", names=True)
    seconds, posterior = warm_time(path)
    require(posterior.converged, f"{path.stem} did not converge")
    warmup, sampling, draws = sample(NUTS(**options(data)), count)
    z = (draws - posterior.mean) / posterior.std
    for what, offsets in (("means", z), ("standard deviations", (z**2 - 1) / 2)):
        error = offsets.std(axis=0) / np.sqrt(effective_sample_size(offsets[None]))
        require((abs(offsets.mean(axis=0)) < 5 * error + tolerance).all(), f"the {what} of {path.stem}")
    rate = effective_sample_size(z[None]).min() / sampling
    needed = warmup + tolerance**-2 / rate
    print(
        f"{path.stem} to {tolerance:g}: hgcore {seconds:.3f} s, NUTS {needed:.1f} s ({needed / seconds:.3g}x), from "
        f"{warmup:.2f} s of warm-up and {rate:,.0f} effective samples a second over {count:,} draws",
        flush=True,
    )


def run(cases: Path, share: float = 1.0) -> None:
    """One chain, in double precision. `share` shortens it."""
    numpyro.enable_x64()
    for options, tolerance, count in MODELS:
        compare(cases / "posteriors" / f"{options.__name__}.toml", options, tolerance, round(share * count))
