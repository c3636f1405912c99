"""A random model solved by IPOPT, for robustness.py. It does not import jaxflu.

Three-point Radau collocation (Biegler, Nonlinear Programming, 2010, chapter 10) copes with stiff
models, and shares nothing with jaxflu's shooting but the intervals of the controls.
"""

import casadi as ca
import numpy as np
from random_models import DAYS, Model, Values, integrate
from scipy import sparse

_POINTS = np.array(ca.collocation_points(3, "radau"))


class Collocation:
    """Build once for a structure; then `solve` any values."""

    def __init__(self, model: Model, values: Values) -> None:
        self.model = model
        per_interval = int(np.ceil(min(3 * model.generations, 400) / model.intervals))
        # Jumps, events and delays fall on whole days, so each day is one element.
        per_interval = DAYS // model.intervals if model.is_awkward else per_interval
        elements = per_interval * model.intervals
        n, m, count = model.size, len(model.upper(values)), 3 * elements
        self.times = ((np.arange(elements)[:, None] + _POINTS) / elements).ravel()

        # Time, states and controls are all scaled to about 1.
        symbols = {name: ca.SX.sym(name, *np.shape(x)) for name, x in values.items()}
        self.names = list(symbols)
        t, x, u = ca.SX.sym("t"), ca.SX.sym("x", n), ca.SX.sym("u", m)
        scale, upper, horizon = ca.SX.sym("scale", n), ca.SX.sym("upper", m), symbols["horizon"]
        opened, lagged = ca.SX.sym("opened"), ca.SX.sym("lagged", model.groups)
        infectious = model.rows_of("I")
        names = symbols | {"sum": ca.sum1, "exp": ca.exp, "cos": ca.cos}
        names |= {"opened": opened, "lagged": lagged * scale[infectious]}
        rates, terms = model.evaluate(names, t * horizon, x * scale, u * upper)
        spans = [horizon, 1, 1] + [
            (horizon if limit.when == "integral" else 1) / symbols[limit.name]
            for limit in model.limits
        ]
        given = ca.veccat(*symbols.values(), scale, upper)
        outputs = [ca.vertcat(*rates) * horizon / scale, ca.vertcat(*terms) * ca.vertcat(*spans)]
        point = ca.Function("point", [t, x, u, opened, lagged, given], outputs)

        xs, us = ca.MX.sym("x", n, count), ca.MX.sym("u", m, model.intervals)
        p, x0, weight = ca.MX.sym("p", given.numel()), ca.MX.sym("x0", n), ca.MX.sym("weight")
        held = us[:, (np.arange(count) // (3 * per_interval)).tolist()]
        weeks = np.array([[model.opened(index // 3) for index in range(count)]])
        every = ca.horzcat(x0, xs)
        earlier = np.maximum(np.arange(1, count + 1) - 3 * model.delay, 0)
        past = every[infectious, earlier.tolist()]
        slopes, terms = point.map(count)(self.times[None], xs, held, weeks, past, p)
        # The state with which each element opens.
        openings = every[:, list(range(0, count, 3))]
        if model.event:
            jump = ca.vertcat(*model.jump(names, x * scale, u * upper)) / scale
            day = model.event[0]
            moved = ca.Function("jump", [x, u, given], [jump])
            openings[:, day] += moved(openings[:, day], held[:, 3 * day], p)
        derivative, _, quadrature = (np.array(x) for x in ca.collocation_coeff(_POINTS.tolist()))
        own = sparse.kron(sparse.eye(elements), derivative[1:], "csc")
        inherited = sparse.kron(sparse.eye(elements), derivative[:1], "csc")
        changes = xs @ ca.DM(own) + openings @ ca.DM(inherited)
        totals = terms @ np.tile(quadrature.ravel() / elements, elements)
        rows = [(ca.vec(changes - slopes / elements), "==")]
        # A new control, or an event, meets the state at the opening of its element too.
        firsts = list(range(0, count, 3))
        at_openings = point.map(elements)(
            np.arange(elements)[None] / elements,
            openings,
            held[:, firsts],
            weeks[:, firsts],
            past[:, firsts],
            p,
        )[1]

        def always(index: int, reads_control: bool = False) -> ca.MX:
            jumps = {*range(0, elements, per_interval)} if reads_control else set()
            jumps |= {model.event[0]} if model.event else set()
            return ca.vertcat(terms[index, :].T, at_openings[index, sorted(jumps)].T)

        for index, limit in enumerate(model.limits, 3):
            if limit.when != "always":
                reached = totals[index] if limit.when == "integral" else terms[index, -1]
            elif limit.sense == "==":
                reached = at_openings[index, ::per_interval].T
            else:
                reached = always(index, limit.reads_control)
            rows.append((reached - 1, limit.sense))
        # A decision is a control that never changes.
        rows += [(ca.diff(us[row, :].T), "==") for row in range(m - len(model.decisions), m)]
        # The peak is an unknown, in the units of the weighted cost, that no moment exceeds.
        ceiling = ca.MX.sym("ceiling", int(model.peak != "0"))
        if ceiling.numel():
            rows.append((weight * always(2) - ceiling, "<="))
        senses = np.concatenate([np.full(row.numel(), sense) for row, sense in rows])
        self.bounds = {
            "lbg": np.where(senses == "<=", -np.inf, 0),
            "ubg": np.where(senses == ">=", np.inf, 0),
            "lbx": 0,
            "ubx": np.hstack(
                [np.full(n * count, np.inf), np.ones(us.numel()), [np.inf] * ceiling.numel()]
            ),
        }
        programme = {
            "x": ca.veccat(xs, us, ceiling),
            "p": ca.vertcat(p, x0, weight),
            "f": weight * (totals[0] + terms[1, -1]) + ca.sum1(ceiling),
            "g": ca.vertcat(*(row for row, _ in rows)),
        }
        options = {"print_level": 0, "sb": "yes", "tol": 1e-8, "max_iter": 150}
        options |= {"max_cpu_time": 5, "mu_init": 1e-3, "bound_push": 1e-8, "bound_relax_factor": 0}
        settings = {"print_time": False, "show_eval_warnings": False, "ipopt": options}
        # Together, an integral's full row and a peak's full column need a pass for each unknown.
        jacobian = ca.vertcat(*(ca.jacobian(row, programme["x"]) for row, _ in rows))
        settings["jac_g"] = ca.Function(
            "nlp_jac_g", [programme["x"], programme["p"]], [programme["g"], jacobian]
        )
        self.solver = ca.nlpsol("peer", "ipopt", programme, settings)

    def solve(self, values: Values, shares: np.ndarray) -> tuple[float, np.ndarray] | None:
        """The cost (lower is better) and the policy, from the controls at these shares of their
        range on each interval. None if IPOPT fails."""
        model, upper = self.model, self.model.upper(values)
        start = np.outer(shares * model.thrift, upper)
        run = integrate(model, values, start[:1] if np.ptp(shares) == 0 else start, 360, 1e-3)
        grid = np.linspace(0, 1, len(run.states))
        scale = np.maximum(run.states.max(axis=0), 1e-9 * np.sum(values["N"]))
        xs = np.column_stack([np.interp(self.times, grid, x) for x in (run.states / scale).T])
        size = max(abs(run.objective), 1e-300)
        given = [np.ravel(values[name], "F") for name in self.names]
        weight = (-100 if model.maximize else 100) / size
        result = self.solver(
            x0=np.hstack([xs.ravel(), (start / upper).ravel(), [100.0] * (model.peak != "0")]),
            p=np.hstack([*given, scale, upper, model.start(values) / scale, weight]),
            **self.bounds,
        )
        if not self.solver.stats()["success"]:
            return None
        found = result["x"].full().ravel()[xs.size : xs.size + start.size].reshape(start.shape)
        return float(result["f"]) * size / 100, np.clip(found, 0, 1) * upper
