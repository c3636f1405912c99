"""Sweeps by the `jax` backend on JAX's default device, such as a GPU, beside native code on the
host's cores. Both solve the same scenarios with every check and the search, and must agree.

python accelerator.py                         every sweep, with 16,384 scenarios
python accelerator.py 1024 lockdown-budget    so many scenarios of these only
"""

import sys
import time
import warnings
from typing import Any

import jax
import numpy as np

import jaxflu as jf
from jaxflu.runtime.resources import usable_cores

SCENARIOS = 16_384
# The problem, the mode, and the rates that are drawn within 25% of their defaults.
SWEEPS = {
    "pandemic-mitigation": ("pandemic-mitigation", "solve", "beta k gamma1 gamma2 rho alpha"),
    "lockdown-budget": ("lockdown-budget", "solve", "beta gamma"),
    "simulations": ("pandemic-mitigation", "simulate", "beta k gamma1 gamma2 rho alpha"),
}
# A simulation is so quick that it gets this many times as many scenarios.
MORE_SIMULATIONS = 16


def first_and_again(*arguments: Any, **options: Any) -> tuple[float, float, Any]:
    """The seconds of a first sweep and of a second, and the result."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jf.sweep(*arguments, **options)
        seconds.append(time.perf_counter() - start)
    return *seconds, result


def measure(label: str, count: int) -> tuple[object, ...]:
    name, mode, rates = SWEEPS[label]
    count *= MORE_SIMULATIONS if mode == "simulate" else 1
    problem = jf.load(name)
    random = np.random.default_rng(0)
    values = {n: problem.parameters[n] * random.uniform(0.75, 1.25, count) for n in rates.split()}
    first, again, found = first_and_again(problem, values, mode=mode, backend="jax")
    with jax.default_device(jax.devices("cpu")[0]):
        _, on_host, native = first_and_again(problem, values, mode=mode, backend="native")
    difference = np.abs(found["objective"] / native["objective"] - 1).max().item()
    converged = f"{found['converged'].sum().item():,} of {count:,}"
    speeds = (f"{count / seconds:,.0f}" for seconds in (again, on_host))
    return label, converged, f"{first - again:.0f}", *speeds, f"{difference:.0e}"


def main() -> None:
    warnings.simplefilter("ignore", jf.JaxfluWarning)
    count, *labels = sys.argv[1:] or [SCENARIOS]
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, and {usable_cores()} cores\n")
    print("| sweep | converged | compiling, s | a second, `jax` | native | largest difference |")
    print("|---|---|---|---|---|---|")
    for label in labels or SWEEPS:
        print(f"| {' | '.join(map(str, measure(label, int(count))))} |", flush=True)


if __name__ == "__main__":
    main()
