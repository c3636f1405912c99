"""The posterior against NumPyro over diffeqsolve: python experiments/benchmarks/posterior.py

Both run four chains of NUTS with a dense metric, on the same model and priors. The time is that
of the processor, summed over threads, after compilation and with the warm-up. That of jaxflu is
the whole `jf.fit` call. ArviZ measures the effective sample size of the worst value on both sides.
"""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxflu as jf

SEASON = Path(__file__).parents[1] / "calibration" / "seasonal-seir.toml"
CHAINS, WARM_UP, DRAWS = 4, 425, 500


class Case(NamedTuple):
    name: str
    problem: jf.Problem
    table: pd.DataFrame
    priors: dict[str, str]
    model: Callable[[], None]


def integrate(field: Callable[..., Array], start: Array, times: np.ndarray) -> Array:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, times[-1], None, start,
        saveat=diffrax.SaveAt(ts=times), throw=False,
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
    ).ys  # fmt: skip


def school() -> Case:
    table = jf.read("boarding-school")

    def model() -> None:
        beta = numpyro.sample("beta", dist.TruncatedNormal(2, 1, low=0.1, high=10))
        gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0.05, high=5))
        k = numpyro.sample("in_bed.k", dist.Gamma(2, 0.1))

        def field(t: Array, y: Array, _: None) -> Array:
            infection = beta * y[0] * y[1] / 763
            return jnp.stack([-infection, infection - gamma * y[1]])

        sick = integrate(field, jnp.array([762.0, 1.0]), np.arange(1.0, 15))[:, 1]
        numpyro.sample("y", dist.NegativeBinomial2(sick, k), obs=table["in_bed"].to_numpy())

    priors = {"beta": "normal(2, 1)", "gamma": "normal(0.4, 0.5)", "in_bed.k": "gamma(2, 0.1)"}
    return Case("boarding school", jf.load("boarding-school"), table, priors, model)


def season() -> Case:
    weeks = 7.0 * np.arange(41)

    def means(beta: Array, seed: Array, reporting: Array, baseline: Array) -> Array:
        def field(t: Array, y: Array, _: None) -> Array:
            infection, onset = beta * y[0] * y[2] / 1e7, 0.5 * y[1]
            return jnp.stack([-infection, infection - onset, onset - 0.33 * y[2], onset])

        onsets = integrate(field, jnp.array([7e6 - 2 * seed, seed, seed, 0]), weeks)[:, 3]
        return reporting * jnp.diff(onsets) + baseline

    mean = np.asarray(means(*jnp.array([0.62, 30, 0.006, 10])))
    counts = np.random.default_rng(0).negative_binomial(15, 15 / (15 + mean))

    def model() -> None:
        mean = means(
            numpyro.sample("beta", dist.Uniform(0.3, 2)),
            numpyro.sample("seed", dist.LogNormal(4, 1.5)),
            numpyro.sample("reporting", dist.Uniform(0, 1)),
            numpyro.sample("baseline", dist.Uniform(0, 500)),
        )
        k = numpyro.sample("admissions.k", dist.Gamma(2, 0.1))
        numpyro.sample("y", dist.NegativeBinomial2(mean, k), obs=counts)

    priors = {"seed": "lognormal(4, 1.5)", "admissions.k": "gamma(2, 0.1)"}
    table = pd.DataFrame({"time": weeks[1:], "value": counts})
    return Case("SEIR season", jf.load(SEASON), table, priors, model)


def effective_size(chains: dict[str, np.ndarray]) -> float:
    import arviz

    return min(float(arviz.ess(np.asarray(each))) for each in chains.values())


def measure(case: Case) -> dict[str, object]:
    for seed in range(2):
        began = time.process_time()
        fit = jf.fit(
            case.problem, case.table, noise="negbin", priors=case.priors, uncertainty="posterior",
            seed=seed,
        )  # fmt: skip
        seconds = time.process_time() - began
    mode, drawn = fit.estimates | fit.spreads, fit.to_arviz().posterior
    ours = {name: drawn[name].to_numpy() for name in mode}

    @jax.jit
    def chain(key: Array) -> dict[str, Array]:
        # The peer is given the mode for nothing.
        kernel = NUTS(case.model, dense_mass=True, init_strategy=init_to_value(values=mode))
        sampler = MCMC(kernel, num_warmup=WARM_UP, num_samples=DRAWS, progress_bar=False)
        sampler.run(key)
        return sampler.get_samples()

    keys = jax.random.split(jax.random.key(0), CHAINS)
    compiled = chain.lower(keys[0]).compile()
    began = time.process_time()
    runs = jax.block_until_ready([compiled(key) for key in keys])
    peer_seconds = time.process_time() - began
    theirs = {name: np.stack([run[name] for run in runs]) for name in mode}
    rate, peer_rate = effective_size(ours) / seconds, effective_size(theirs) / peer_seconds
    gap = max(abs(ours[n].mean() - theirs[n].mean()) / theirs[n].std() for n in mode)
    return {
        "case": case.name,
        "jaxflu, s": round(seconds, 2),
        "NumPyro, s": round(peer_seconds, 1),
        "ess a second": round(rate),
        "NumPyro's": round(peer_rate),
        "times more": round(rate / peer_rate, 1),
        "means differ, sd": round(gap, 2),
        "converged": fit.converged,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    print(pd.DataFrame([measure(case()) for case in (school, season)]).to_string(index=False))
