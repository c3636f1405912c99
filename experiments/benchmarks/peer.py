"""The peer: a problem file solved by CasADi, with IPOPT or fatrop. It does not import jaxflu.

Multiple shooting with jaxflu's RK4 steps, expanded to scalar operations. States are scaled,
bounded below and started from a rollout, and the cost is scaled, as a careful user would have it.

As a script, it is the whole process that `jaxflu solve` is timed against:
    python peer.py PROBLEM.toml ipopt
"""

import ast
import operator
import sys
import tomllib
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

STEPS = 300
GENERATED_C = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O1", "-march=native"]}}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.MatMult: ca.mtimes,
}


class _Names(dict):
    """Symbols by name, with definitions and flows translated on first use."""

    def __init__(self, values: dict[str, Any], formulas: dict[str, str]) -> None:
        super().__init__(values)
        self.formulas = formulas
        self.integrands: list[Any] = []
        self.totals: list[Any] = []

    def __missing__(self, name: str) -> Any:
        self[name] = self.read(self.formulas[name])
        return self[name]

    def read(self, formula: Any) -> Any:
        if not isinstance(formula, str):
            return ca.DM(formula)
        return self.translate(ast.parse(formula.replace("^", "**"), mode="eval").body)

    def translate(self, node: Any) -> Any:
        match node:
            case ast.Constant(value):
                return ca.DM(value)
            case ast.Name(name):
                return self[name]
            case ast.UnaryOp(ast.USub(), operand):
                return -self.translate(operand)
            case ast.BinOp(left, symbol, right):
                return _OPERATORS[type(symbol)](self.translate(left), self.translate(right))
            case ast.Compare(left, [ast.LtE() | ast.Eq()], [right]):
                limit = self.translate(right)
                return (self.translate(left) - limit) / limit
            case ast.Call(ast.Name("sum"), [operand]):
                return ca.sum1(self.translate(operand))
            case ast.Call(ast.Name("final"), [operand]):
                return self.translate(operand)
            case ast.Call(ast.Name("integral"), [operand]):
                self.integrands.append(self.translate(operand))
                self.totals.append(ca.SX.sym("total"))
                return self.totals[-1]
        raise ValueError(f"the peer cannot translate {ast.unparse(node)}")


class Peer:
    """Build once; then `solve` any parameter values. If `compiled`, CasADi generates C for it."""

    def __init__(
        self, path: Path, solver: str, tolerance: float = 1e-8, compiled: bool = False
    ) -> None:
        keys = tomllib.loads(path.read_text("utf-8"))
        given = {name: ca.DM(value) for name, value in keys.get("parameters", {}).items()}
        self.defaults = {n: float(v) for n, v in given.items() if v.is_scalar()}
        symbols = {name: ca.SX.sym(name) for name in self.defaults}
        start = {name: _Names(given, {}).read(value) for name, value in keys["initial"].items()}
        states = {name: ca.SX.sym(name, value.numel()) for name, value in start.items()}
        controls = {name: ca.SX.sym(name, np.size(b[0])) for name, b in keys["controls"].items()}
        self.lower, self.upper = (
            np.hstack([bounds[side] for bounds in keys["controls"].values()]) for side in (0, 1)
        )
        flows, t = keys.get("flows", {}), ca.SX.sym("t")
        formulas = keys.get("definitions", {}) | {name: f["rate"] for name, f in flows.items()}
        names = _Names(given | symbols | states | controls | {"t": t}, formulas)
        rates = {name: names.read(keys.get("equations", {}).get(name, 0)) for name in states}
        for name, flow in flows.items():
            for end, sign in (("from", -1), ("to", 1)):
                if end in flow:
                    rates[flow[end]] += sign * names[name]

        # The cost's integral is summed stage by stage; a budget's is one more state.
        cost = names.read(keys["minimize"])
        running = ca.jacobian(cost, names.totals.pop()) * names.integrands.pop()
        path_limits, final_limits, equalities = [], [], []
        for text in keys.get("constraints", {}).values():
            once = "integral" in text or "final" in text
            (final_limits if once else path_limits).append(names.read(text))
            equalities += ["==" in text] * once
        x, u = ca.vertcat(*states.values(), *names.totals), ca.vertcat(*controls.values())
        p = ca.vertcat(ca.SX(0, 1), *symbols.values())
        field = ca.Function(
            "f", [t, x, u, p], [ca.vertcat(*rates.values(), *names.integrands), running]
        )
        self.intervals = keys.get("intervals", STEPS)
        self.h = keys["horizon"] / self.intervals
        path = ca.Function("path", [x, u, p], [ca.vertcat(ca.SX(0, 1), *path_limits)])
        substeps = -(-STEPS // self.intervals)
        state, total, limits = x, 0, []
        for i in range(substeps):
            limits.append(path(state, u, p))
            state, spent = _rk4(field, t + i * self.h / substeps, state, u, p, self.h / substeps)
            total += spent
        self.step = ca.Function("step", [x, u, p, t], [state, total, ca.vertcat(*limits)])
        self.rollout = self.step.mapaccum(self.intervals)
        self.x0 = ca.vertcat(*start.values(), ca.DM.zeros(len(names.totals)))
        self.floor = 0.0 if flows else -np.inf
        self.final = ca.Function("final", [x, p], [ca.vertcat(ca.SX(0, 1), *final_limits)])
        self._build(solver, tolerance, equalities, compiled)

    def _build(self, solver: str, tolerance: float, equalities: list[bool], compiled: bool) -> None:
        n, m = self.x0.numel(), len(self.lower)
        p, scale, weight = ca.MX.sym("p", len(self.defaults)), ca.MX.sym("s", n), ca.MX.sym("w")
        xs = [ca.MX.sym("x", n) for _ in range(self.intervals + 1)]
        us = [ca.MX.sym("u", m) for _ in range(self.intervals)]
        cost, rows, equal = 0, [], []

        def require(expression: Any, equality: Any) -> None:
            rows.append(expression)
            equal.extend(np.broadcast_to(equality, expression.numel()).tolist())

        for k in range(self.intervals):
            after, spent, limits = self.step(xs[k] * scale, us[k], p, k * self.h)
            cost += spent
            require(xs[k + 1] - after / scale, True)
            if k == 0:
                require(xs[0] - self.x0 / scale, True)
            require(limits, False)
        require(self.final(xs[-1] * scale, p), np.array(equalities, bool))
        unknowns = ca.vertcat(*(v for pair in zip(xs, us, strict=False) for v in pair), xs[-1])
        programme = {"x": unknowns, "p": ca.vertcat(p, scale, weight), "f": cost * weight}
        options: dict[str, Any] = {"expand": True, "print_time": False}
        # Expanded, the C would repeat the step 300 times, and take far longer to compile.
        options |= GENERATED_C | {"expand": False} if compiled else {}
        options[solver] = {"print_level": 0, "tol": tolerance, "max_iter": 500}
        if solver == "ipopt":
            options[solver] |= {"sb": "yes", "mu_strategy": "adaptive"}
        else:
            options |= {"structure_detection": "auto", "equality": equal}
        self.solver = ca.nlpsol("peer", solver, programme | {"g": ca.vertcat(*rows)}, options)
        self.least = np.where(equal, 0.0, -np.inf)

    def solve(self, values: dict[str, float] | None = None, share: float = 0.5) -> float:
        """The optimum, or NaN, starting with the controls at `share` of their range."""
        p = list((self.defaults | (values or {})).values())
        u = self.lower + share * np.where(np.isfinite(self.upper), self.upper - self.lower, 1)
        xs, spent, _ = self.rollout(self.x0, u, p, self.h * np.arange(self.intervals)[None])
        xs = np.hstack([self.x0.full(), xs.full()]).T
        scale = np.maximum(np.abs(xs).max(axis=0), 1e-6)
        weight = 100 / abs(spent.full().sum())

        def stacked(states: Any, control: np.ndarray) -> np.ndarray:
            rows = np.hstack([np.broadcast_to(states, xs.shape), np.tile(control, (len(xs), 1))])
            return rows.ravel()[: -len(control)]

        lowest = stacked(self.floor, self.lower)
        lowest[: len(scale)] = -np.inf
        result = self.solver(
            x0=stacked(xs / scale, u),
            p=np.hstack([p, scale, weight]),
            lbx=lowest,
            ubx=stacked(np.inf, self.upper),
            lbg=self.least,
            ubg=0,
        )
        return float(result["f"]) / weight if self.solver.stats()["success"] else np.nan


def _rk4(field: Any, t: Any, x: Any, u: Any, p: Any, h: float) -> list[Any]:
    k1, c1 = field(t, x, u, p)
    k2, c2 = field(t + h / 2, x + h / 2 * k1, u, p)
    k3, c3 = field(t + h / 2, x + h / 2 * k2, u, p)
    k4, c4 = field(t + h, x + h * k3, u, p)
    return [x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), h / 6 * (c1 + 2 * c2 + 2 * c3 + c4)]


if __name__ == "__main__":
    print(Peer(Path(sys.argv[1]), sys.argv[2]).solve())
