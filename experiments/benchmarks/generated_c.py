"""jaxflu beside the C that CasADi generates: whole solves, and one pass. It needs a C compiler."""

import contextlib
import tempfile

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
from harness import median_seconds, path_of, print_table, timed, tuned_peer
from peer import GENERATED_C, Peer

import jaxflu as jf
from jaxflu.control.transcription.program import Unknown
from jaxflu.control.transcription.resolution import Resolution
from jaxflu.control.transcription.setup import transcribe
from jaxflu.integrate.integrator import Integrator
from jaxflu.runtime.backend import Computation
from jaxflu.runtime.effort import Effort
from jaxflu.runtime.native.backend import NativeBackend
from jaxflu.runtime.xla import JaxBackend

PASSES = 200


def whole_solve(name: str) -> tuple[str, ...]:
    problem = jf.load(path_of(name))
    first, solution = timed(lambda: jf.solve(problem))
    tuned = {s: tuned_peer(name, s, float(solution.objective)) for s in ("ipopt", "fatrop")}
    solver = min(tuned, key=lambda each: tuned[each][0])
    interpreted, _, share, tolerance = tuned[solver]
    build, peer = timed(lambda: Peer(path_of(name), solver, tolerance, compiled=True))
    assert abs(peer.solve(share=share) / solution.objective - 1) < 1e-4
    compiled = median_seconds(lambda: peer.solve(share=share), 7)
    ours = median_seconds(lambda: jf.solve(problem), 31)
    times = (f"{1e3 * seconds:.1f}" for seconds in (ours, interpreted, compiled))
    return f"`{name}`", solver, *times, f"{compiled / ours:.1f}", f"{build:.0f}", f"{first:.1f}"


def one_pass(name: str) -> None:
    """The cost and its gradient by all the controls, with neither side's call from Python timed."""
    problem, peer = jf.load(name), Peer(path_of(name), "ipopt")
    guess = np.tile((peer.lower + peer.upper) / 2, (peer.intervals, 1))
    us, p = ca.MX.sym("u", *guess.T.shape), ca.MX.sym("p", len(peer.defaults))
    cost = ca.sum2(peer.rollout(peer.x0, us, p, peer.h * np.arange(peer.intervals)[None])[1])
    options = GENERATED_C | {"jit_options": {"flags": ["-O3", "-march=native"]}}
    generated = ca.Function("one_pass", [us, p], [ca.gradient(cost, us)], options)
    buffer, call = generated.buffer()
    values, theirs = np.array(list(peer.defaults.values())), np.zeros_like(guess)
    buffer.set_arg(0, memoryview(guess))
    buffer.set_arg(1, memoryview(values))
    buffer.set_res(0, memoryview(theirs))

    def passes(uses_diffrax: bool, problem: jf.Problem, controls: jax.Array) -> jax.Array:
        resolution = Resolution(Integrator(uses_diffrax=uses_diffrax), substeps=1)
        model = transcribe(resolution, problem, np.ones(guess.shape[1], bool))

        def gradient(_: int, last: jax.Array) -> jax.Array:
            # Reading the last result stops the compiler from making only one pass.
            z = Unknown(controls + 1e-300 * last, jnp.zeros(0))
            return model.evaluate(model.rollout(z), z, jnp.zeros(0)).gradient.controls

        return jax.lax.fori_loop(0, PASSES, gradient, controls)

    call()
    seconds = {"in C": median_seconds(lambda: [call() for _ in range(PASSES)], 11)}
    for backend in (NativeBackend(), JaxBackend()):
        computation = Computation(passes, (backend.runs_diffrax,))
        program = backend.compile(computation, (problem, guess), Effort.LOOPS)
        np.testing.assert_allclose(program(), theirs, rtol=1e-6, atol=1e-9)
        seconds[f"on the {backend.name} backend"] = median_seconds(program, 11)
    times = (f"{1e6 * each / PASSES:.0f} µs {label}" for label, each in seconds.items())
    print(f"\nOne pass of {name}: {', '.join(times)}")


def main() -> None:
    # CasADi builds in the working folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        one_pass("pandemic-mitigation")
        header = ("problem", "solver", "jaxflu, ms", "CasADi, ms", "with C, ms", "ratio")
        print_table(
            (*header, "building the C, s", "jaxflu's first call, s"),
            map(whole_solve, ("pandemic-mitigation", "flatten-curve")),
        )


if __name__ == "__main__":
    main()
