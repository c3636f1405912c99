"""The same closed loop in jaxflu and in do-mpc: its objective, and its time after compilation.

Both plan to the horizon on every date, from the plan before, and neither searches for other optima.
Each gets the fastest of several accuracies with which its loop comes within 1e-4 of the true
objective. do-mpc's setup and its first guess are not timed. Its horizon is fixed, so the intervals
past the problem's own are switched off by a parameter, as jaxflu switches off those that are over.

    pip install do-mpc && python replan.py [TRUTHS]
"""

import itertools
import sys
import warnings
from collections.abc import Callable

import casadi
import numpy as np
from harness import ROOT, median_seconds, print_table

import jaxflu as jf

with warnings.catch_warnings():
    # It warns of the optional features that are not installed.
    warnings.simplefilter("ignore")
    import do_mpc

PROBLEM = jf.load(ROOT / "tests" / "problems" / "reactive" / "replan.toml")
BELIEVED = 0.45
TRUE = 0.55
WEEKS = 20
START = np.array([[0.998], [0.002], [0], [0], [0]])
FIRST_CONTROL = 0.17
AGREEMENT = 1e-4


def peer_model() -> do_mpc.model.Model:
    model = do_mpc.model.Model("continuous", "SX")
    names = ("S", "I", "clock", "used", "cost")
    S, I, clock, _, _ = (model.set_variable("_x", name) for name in names)
    u = model.set_variable("_u", "u")
    beta = model.set_variable("_p", "beta")
    is_live = model.set_variable("_tvp", "is_live")
    infection = (1 - u) * beta * (1 + 0.2 * casadi.cos(2 * np.pi * (clock - 40) / 365)) * S * I
    rates = (-infection, infection - 0.25 * I, casadi.SX(1), u, u**2 + 200 * I**2)
    for name, rate in zip(names, rates, strict=True):
        model.set_rhs(name, is_live * rate)
    model.setup()
    return model


class PeerLoop:
    """do-mpc's controller by Radau collocation and IPOPT, and its simulator by CVODES."""

    def __init__(self, degree: int, tolerance: float, keeps_multipliers: bool) -> None:
        model = peer_model()
        self.week = 0
        self.beta = TRUE
        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon = WEEKS
        mpc.settings.t_step = 7.0
        mpc.settings.collocation_deg = degree
        mpc.settings.store_lagr_multiplier = False
        mpc.settings.store_solver_stats = []
        mpc.settings.supress_ipopt_output()
        mpc.settings.nlpsol_opts |= {"ipopt.tol": tolerance, "ipopt.mu_init": 1e-3}
        mpc.settings.nlpsol_opts |= {"ipopt.max_iter": 200}
        if keeps_multipliers:
            mpc.settings.nlpsol_opts |= {"ipopt.warm_start_init_point": "yes"}
        # The second term only settles the controls that are switched off.
        mpc.set_objective(
            mterm=model.x["cost"], lterm=(1 - model.tvp["is_live"]) * (model.u["u"] - 0.3) ** 2
        )
        mpc.set_rterm(u=0)
        mpc.bounds["lower", "_u", "u"] = 0
        mpc.bounds["upper", "_u", "u"] = 0.6
        mpc.terminal_bounds["upper", "used"] = 25
        mpc.set_uncertainty_values(beta=np.array([BELIEVED]))
        ahead = mpc.get_tvp_template()

        def live_intervals(_: float) -> object:
            ahead.master = casadi.DM((np.arange(WEEKS + 1) < WEEKS - self.week) * 1.0)
            return ahead

        mpc.set_tvp_fun(live_intervals)
        mpc.setup()

        self.simulator = simulator = do_mpc.simulator.Simulator(model)
        simulator.set_param(t_step=7.0, abstol=1e-10, reltol=1e-8)
        values = simulator.get_p_template()
        always = simulator.get_tvp_template()
        always["is_live"] = 1

        def true_values(_: float) -> object:
            values["beta"] = self.beta
            return values

        simulator.set_p_fun(true_values)
        simulator.set_tvp_fun(lambda _: always)
        simulator.setup()
        self.first_guess = self._simulated_guess()

    def _simulated_guess(self) -> casadi.DM:
        """The course under a constant control. do-mpc's own guess, that nothing changes, would
        take ten times as many iterations."""
        guess = self.mpc.opt_x_num
        self.beta = BELIEVED
        self.simulator.x0 = state = START
        guess["_x"] = 0
        guess["_x", 0, 0, -1] = state
        points = [*casadi.collocation_points(self.mpc.settings.collocation_deg, "radau"), 1.0]
        for week in range(WEEKS):
            guess["_u", week, 0] = FIRST_CONTROL
            end = self.simulator.make_step(np.array([[FIRST_CONTROL]]))
            for index, share in enumerate(points):
                guess["_x", week + 1, 0, index] = state + share * (end - state)
            state = end
        return casadi.DM(guess.master)

    def run(self, every: int, beta: float) -> float:
        """The objective of the true course, with a plan every so many weeks."""
        self.beta = beta
        state = START
        self.mpc.reset_history()
        self.simulator.reset_history()
        self.mpc.x0 = self.simulator.x0 = state
        self.mpc.u0 = np.array([FIRST_CONTROL])
        self.mpc.flags["set_initial_guess"] = True
        self.mpc.opt_x_num.master = casadi.DM(self.first_guess)
        self.mpc.flags["initial_run"] = False
        for self.week in range(0, WEEKS, every):
            self.mpc.make_step(state)
            for step in range(every):
                state = self.simulator.make_step(self.mpc.opt_x_num_unscaled["_u", step, 0].full())
        return float(state[-1, 0])


def fastest(loops: dict[str, Callable[[], float]], true: float) -> tuple[str, float, float]:
    """The settings, the objective and the seconds of the fastest loop that is accurate enough."""
    found = {settings: loop() for settings, loop in loops.items()}
    good = [settings for settings in loops if abs(found[settings] / true - 1) < AGREEMENT]
    best = min(good, key=lambda settings: median_seconds(loops[settings], 3))
    return best, found[best], median_seconds(loops[best], 7)


def rows(peers: dict[str, PeerLoop], every: int, betas: np.ndarray) -> list[list[str]]:
    truth = {"beta": betas if len(betas) > 1 else betas[0]}

    def ours(**options: float) -> Callable[[], float]:
        return lambda: np.mean(
            jf.replan(PROBLEM, every=7 * every, truth=truth, **options).objective
        )

    def theirs(peer: PeerLoop) -> Callable[[], float]:
        return lambda: np.mean([peer.run(every, beta) for beta in betas])

    true = ours()()
    if len(betas) == 1:
        peer = fastest({settings: theirs(each) for settings, each in peers.items()}, true)
        # Many truths are run only with the settings that were fastest for one.
        for settings in peers.keys() - {peer[0]}:
            del peers[settings]
    else:
        ((settings, only),) = peers.items()
        peer = settings, theirs(only)(), median_seconds(theirs(only), 1)
    tuned = {
        f"starts=1, substeps={count}, tolerance={tolerance:g}": ours(
            starts=1, substeps=count, tolerance=tolerance
        )
        for count, tolerance in itertools.product((4, 5), (1e-3, 1e-6))
    }
    results = {"do-mpc": peer, "jaxflu": fastest(tuned, true)}
    results["jaxflu, as it comes"] = fastest({"with the search": ours()}, true)
    loop = f"every {7 * every} days, {len(betas)} truth{'s' * (len(betas) > 1)}"
    return [
        [
            loop,
            tool,
            settings,
            f"{objective:.5f}",
            f"{1e3 * seconds:.1f}",
            f"{peer[2] / seconds:.1f}",
        ]
        for tool, (settings, objective, seconds) in results.items()
    ]


def main() -> None:
    warnings.simplefilter("ignore", FutureWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 64
    peers = {
        f"degree {degree}, tolerance {tolerance:g}{', multipliers kept' * kept}": PeerLoop(
            degree, tolerance, kept
        )
        for degree, tolerance, kept in itertools.product((3, 4), (1e-4, 1e-6), (False, True))
    }
    loops = [(2, np.array([TRUE])), (2, np.linspace(0.4, 0.6, count))]
    print_table(
        ("loop", "tool", "settings", "objective", "ms", "times as fast as do-mpc"),
        (row for every, betas in loops for row in rows(peers, every, betas)),
    )


if __name__ == "__main__":
    main()
