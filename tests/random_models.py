"""Seeded random compartment models, and an integration of them that owes nothing to jaxflu.

`random_model(seed)` draws a structure: compartments, flows, controls, a cost and limits.
`random_values(model, draw)` draws numbers for it, which `Problem.set` takes without recompiling.
The limits are read off a policy that keeps them, so every problem has a solution.
`awkward_models.py` adds jumps, events, delays and the like to these structures.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline

COSTS = ("quadratic", "linear", "terminal", "maximize")
LIMITS = ("none", "budget", "final", "equality", "always", "mixed", "several")
# Compartments and groups. Seeds go through these three lists in turn.
SIZES = (
    *((3, 1), (1, 1), (4, 1), (3, 2), (5, 1), (2, 1), (4, 1), (5, 8), (3, 1), (7, 1)),
    *((1, 4), (4, 1), (4, 3), (3, 1), (6, 1), (2, 3), (1, 1), (12, 1), (3, 1), (4, 2)),
    *((5, 1), (2, 1), (4, 1), (3, 3), (8, 1), (3, 1), (6, 4), (4, 1), (9, 1), (3, 5), (5, 1)),
)
# Jumps, events and delays fall on whole "days", of which the horizon has this many.
DAYS = 180
Values = dict[str, Any]


class Limit(NamedTuple):
    """`formula` against the parameter `name`: as an "integral", a "final" value, or "always"."""

    name: str
    when: str
    formula: str
    sense: str = "<="
    # Whether the formula reads a control, so that it jumps from one interval to the next.
    reads_control: bool = False

    def __str__(self) -> str:
        left = self.formula if self.when == "always" else f"{self.when}({self.formula})"
        return f"{left} {self.sense} {self.name}"


class Run(NamedTuple):
    """What a policy gives: the objective, and each limit's value and relative violation."""

    objective: float
    reached: dict[str, float]
    violations: dict[str, float]
    states: np.ndarray


@dataclass(frozen=True)
class Model:
    title: str
    groups: int
    intervals: int
    # The most infectious periods that the horizon spans.
    generations: float
    initial: dict[str, str]
    # Source, target and rate. An empty name is the outside.
    flows: dict[str, tuple[str, str, str]]
    # Each control's number of entries. It runs from 0 to the parameter `{name}_max`.
    controls: dict[str, int]
    running: str
    terminal: str
    maximize: bool
    limits: tuple[Limit, ...]
    is_awkward: bool = False
    # The formula whose peak is added to the objective.
    peak: str = "0"
    # The formulas may read `opened`, which falls to 0.4 on the last two days of every week.
    has_weeks: bool = False
    # They may read `lagged`, which is I so many days before.
    delay: int = 0
    # The day, source, target and amount of an event.
    event: tuple[int, str, str, str] | None = None
    # Each runs from 0 to the parameter `{name}_max`. A policy has them after its controls.
    decisions: tuple[str, ...] = ()
    # How many cycles of the season the horizon spans, at least and at most.
    cycles: tuple[float, float] = (0.5, 4)
    # A factor on the limits that are upper bounds, and on the effort that they are read off.
    slack: float = 1.0
    thrift: float = 1.0

    @property
    def size(self) -> int:
        return len(self.initial) * self.groups

    @property
    def has_days(self) -> bool:
        return bool(self.has_weeks or self.delay or self.event)

    def opened(self, day: int) -> float:
        return 0.4 if self.has_weeks and day % 7 >= 5 else 1.0

    def rows_of(self, compartment: str) -> slice:
        first = list(self.initial).index(compartment) * self.groups
        return slice(first, first + self.groups)

    def keys(self, values: Values) -> dict[str, Any]:
        """The arguments of `jaxflu.Problem`."""
        terms = [f"integral({self.running})"] * (self.running != "0")
        terms += [f"final({self.terminal})"] * (self.terminal != "0")
        terms += [f"peak({self.peak})"] * (self.peak != "0")
        definitions, events = {}, {}
        if self.has_weeks:
            definitions["opened"] = "where(t % (7*day) < 5*day, 1, 0.4)"
        if self.delay:
            definitions["lagged"] = f"lag(I, {self.delay}*day)"
        if self.event:
            day, *rest = self.event
            keys = zip(("at", "from", "to", "amount"), (f"{day}*day", *rest), strict=True)
            events["moved"] = {key: x for key, x in keys if x}
        flows = {
            name: {key: x for key, x in zip(("from", "to", "rate"), flow, strict=True) if x}
            for name, flow in self.flows.items()
        }
        return {
            "title": self.title,
            "horizon": values["horizon"],
            "intervals": self.intervals,
            "groups": [f"g{i}" for i in range(self.groups)] if self.groups > 1 else None,
            "parameters": {name: x for name, x in values.items() if name != "horizon"}
            | dict.fromkeys(self.decisions, 0.0),
            "definitions": definitions,
            "events": events,
            "decisions": {name: [0, f"{name}_max"] for name in self.decisions},
            "initial": self.initial,
            "controls": {name: [f"0*{name}_max", f"{name}_max"] for name in self.controls},
            "flows": flows,
            "maximize" if self.maximize else "minimize": " + ".join(terms),
            "constraints": {f"limit_{limit.name}": str(limit) for limit in self.limits},
        }

    @cached_property
    def _code(self) -> dict[str, Any]:
        def tupled(formulas: list[str]) -> Any:
            return compile(f"[{', '.join(formulas)}]".replace("^", "**"), self.title, "eval")

        return {
            "initial": tupled(list(self.initial.values())),
            "flows": tupled([rate for _, _, rate in self.flows.values()]),
            "terms": tupled(
                [self.running, self.terminal, self.peak, *(x.formula for x in self.limits)]
            ),
            "amount": tupled([self.event[3] if self.event else "0"]),
        }

    def start(self, values: Values) -> np.ndarray:
        return np.hstack(eval(self._code["initial"], dict(values)))

    def upper(self, values: Values) -> np.ndarray:
        return np.hstack([values[f"{name}_max"] for name in (*self.controls, *self.decisions)])

    def evaluate(self, names: Mapping[str, Any], t: Any, x: Any, u: Any) -> tuple[list, list]:
        """Each compartment's rate of change; and the running cost, the terminal cost, what has
        a peak and the limits' formulas. `names` has the values, `opened`, `lagged`, and `sum`,
        `exp` and `cos` for the kind of x."""
        scope = self._scope(names, t, x, u)
        rates = dict.fromkeys(("", *self.initial), 0.0)
        for name, flow in zip(self.flows, eval(self._code["flows"], scope), strict=True):
            source, target, _ = self.flows[name]
            scope[name] = flow
            rates[source] = rates[source] - flow
            rates[target] = rates[target] + flow
        return [rates[name] for name in self.initial], eval(self._code["terms"], scope)

    def jump(self, names: Mapping[str, Any], x: Any, u: Any) -> list:
        """What the event adds to each compartment."""
        (amount,) = eval(self._code["amount"], self._scope(names, None, x, u))
        signs = {self.event[1]: -1, self.event[2]: 1}
        return [signs.get(name, 0) * amount for name in self.initial]

    def _scope(self, names: Mapping[str, Any], t: Any, x: Any, u: Any) -> dict[str, Any]:
        scope, first = {**names, "t": t}, 0
        for index, name in enumerate(self.initial):
            scope[name] = _entries(x, index * self.groups, self.groups)
        for name, count in (self.controls | dict.fromkeys(self.decisions, 1)).items():
            scope[name], first = _entries(u, first, count), first + count
        return scope


def _entries(vector: Any, first: int, count: int) -> Any:
    return vector[first] if count == 1 else vector[first : first + count]


def random_model(seed: int) -> Model:
    random = np.random.default_rng(seed)
    cost, kind = COSTS[seed % len(COSTS)], LIMITS[seed % len(LIMITS)]
    count, groups = SIZES[seed % len(SIZES)]

    def chance(share: float) -> bool:
        return bool(random.random() < share)

    def total(formula: str) -> str:
        return f"sum({formula})" if groups > 1 else formula

    stiff = count >= 4 and chance(0.45)
    endemic = count * groups <= 4 and chance(0.35)
    choices = ["u", "w", "v"][: 2 + (count > 2)]
    chosen = sorted(random.choice(choices, random.integers(1, 3), replace=False).tolist())
    controls = {name: groups if name == "v" or chance(0.4) else 1 for name in chosen}

    # One compartment is SIS without its S. Further ones are S, R, a hospital and latent stages.
    hospital = count >= 5
    latent = [f"E{i}" for i in range(1, count - 2 - hospital)]
    names = ["S"] * (count > 1) + [*latent, "I"] + ["H"] * hospital + ["R"] * (count > 2)
    susceptible = "S" if count > 1 else "(N - I)"
    origin = "S" if count > 1 else ""
    removed = "R" if count > 2 else origin
    force = "beta*(C @ (I/N))" if groups > 1 else "beta*I/N"
    force += "*(1 + season*cos(omega*t))" * chance(0.3) + "*(1 - u)" * ("u" in controls)
    force += " + imported" * (endemic or chance(0.25))
    chain = [*latent, "I"]
    flows = {"infection": (origin, chain[0], f"{susceptible}*({force})")}
    for index, name in enumerate(latent):
        speed = "fast" if stiff and index == 0 else f"{len(latent)}*sigma"
        flows[f"leave_{name}"] = (name, chain[index + 1], f"{speed}*{name}")
    flows["recovery"] = ("I", removed, "gamma*I")
    if hospital:
        flows["admission"] = ("I", "H", "severity*gamma*I")
        flows["discharge"] = ("H", "R", "gamma*H/2")
    if "v" in controls:
        flows["vaccination"] = ("S", "R", "v*S")
    if "w" in controls:
        flows["treatment"] = ("I", removed, "w*I" + "/(1 + crowding*I/N)" * chance(0.4))
    if count > 2 and (endemic or chance(0.3)):
        flows["waning"] = ("R", "S", "wane*R")
    if count > 1 and chance(0.3):
        flows["birth"] = ("", "S", "mu*N")
        flows |= {f"death_{name}": (name, "", f"mu*{name}") for name in names}
    initial = dict.fromkeys(names, "0*N") | {"I": "seeded*N"}
    initial |= {"S": "(1 - seeded)*N"} if count > 1 else {}

    def effort(power: str) -> str:
        return " + ".join(
            f"sum(({name}/{name}_max){power})/{size}" if size > 1 else f"({name}/{name}_max){power}"
            for name, size in controls.items()
        )

    burden = total(str(random.choice(["harm*I", "harm*infection"])))
    spent = (
        f"W*({effort('' if cost == 'linear' or (cost == 'maximize' and chance(0.5)) else '^2')})"
    )
    running, terminal = f"A*{burden} + {spent}", "0"
    if cost == "terminal":
        terminal = f"A*{total(f'harm*(N - {susceptible})')}"
        running = "0" if kind in ("budget", "several") else spent
    elif cost == "maximize":
        running, terminal = f"A*{total(f'harm*{susceptible}')} - {spent}", "0"
    elif cost == "linear" and kind in ("always", "final") and chance(0.5):
        running = spent
    if running != "0" and chance(0.25):
        running = f"exp(-discount*t)*({running})"

    used = {"u": f"u*{susceptible}", "v": "vaccination", "w": "treatment"}[chosen[-1]]
    budget = Limit("budget", "integral", effort("") if chance(0.5) else total(used))
    final = Limit("left", "final", total(susceptible), ">=")
    final = final if chance(0.5) else Limit("left", "final", total("I"))
    beds = Limit("beds", "always", total("H" if hospital else "I"))
    target = Limit("target", "final", total(susceptible), "==")
    limits = {
        "none": (),
        "budget": (budget,),
        "final": (final,),
        "equality": (target if chance(0.5) else budget._replace(sense="=="),),
        "always": (beds,),
        "mixed": (Limit("supply", "always", total(used), reads_control=True),),
        "several": (budget, beds, final),
    }[kind]
    intervals = int(random.choice([20, 50, 100, 300][: 4 if count * groups <= 5 else 2]))
    traits = [f"{count * groups} states", *[f"{groups} groups"] * (groups > 1)]
    traits += ["stiff"] * stiff + ["endemic"] * endemic + [f"{cost} cost", f"limit {kind}"]
    return Model(
        title=", ".join(traits),
        groups=groups,
        intervals=intervals,
        generations=200.0 if endemic else 30.0,
        initial=initial,
        flows=flows,
        controls=controls,
        running=running,
        terminal=terminal,
        maximize=cost == "maximize",
        limits=limits,
    )


def random_values(model: Model, draw: int) -> Values:
    """Draws 0 and 1 have the shortest and the longest horizon."""
    random = np.random.default_rng([draw, *model.title.encode()])
    groups = model.groups if model.groups > 1 else None

    def between(low: float, high: float, size: Any = None) -> Any:
        return _rounded(np.exp(random.uniform(np.log(low), np.log(high), size)))

    horizon = {0: 1.0, 1: 10_000.0}.get(draw, between(1, 10_000))
    gamma = between(model.generations / 5, model.generations) / horizon
    values = {
        "horizon": horizon,
        "N": (1.0 if random.random() < 0.3 else between(1e2, 1e8)) * between(0.3, 1, groups),
        "seeded": between(1e-5, 3e-2),
        "harm": between(0.1, 1, groups),
        "gamma": gamma,
        "beta": gamma * between(1.3, 4),
        "sigma": gamma * between(0.7, 3),
        "fast": gamma * between(50, 1000),
        "severity": between(0.01, 0.2, groups),
        "wane": gamma * between(0.02, 0.3),
        "mu": gamma * between(1e-3, 3e-2),
        "imported": gamma * between(1e-6, 1e-3),
        "season": between(0.05, 0.4),
        "omega": 2 * np.pi * between(*model.cycles) / horizon,
        "crowding": between(1, 100),
        "discount": between(0.1, 3) / horizon,
        "A": between(1e-3, 1e4),
        "W": 0.0,
    }
    if groups:
        contacts = between(0.05, 1, (groups, groups)) + np.eye(groups)
        values["C"] = contacts / np.abs(np.linalg.eigvals(contacts)).max()
    ranges = {"u": (0.2, 0.9), "v": (0.02 * gamma, 0.5 * gamma), "w": (0.2 * gamma, 2 * gamma)}
    for name, count in model.controls.items():
        values[f"{name}_max"] = between(*ranges[name], count if count > 1 else None)
    values |= {f"{name}_max": between(0.1, 0.6) for name in model.decisions}
    values = {name: _rounded(x) for name, x in values.items()}
    values["day"] = horizon / DAYS
    values |= {limit.name: 1.0 for limit in model.limits}

    # Full effort costs between a thirtieth of the untreated burden and thrice that burden.
    upper = model.upper(values)
    rough = {"samples": 360, "tolerance": 1e-4} if model.is_awkward else {}
    burden = abs(integrate(model, values, 0 * upper[None], **rough).objective)
    values["W"] = _rounded((burden or 1.0) / horizon * between(0.03, 3))
    effort = random.uniform(0.15, 0.7) * model.thrift
    kept = integrate(model, values, effort * upper[None]).reached
    # One equality may imply another, and would contradict it if each were rounded.
    digits = 12 if sum(limit.sense == "==" for limit in model.limits) > 1 else 5
    for limit in model.limits:
        room = {"<=": between(1.02, 1.5), ">=": between(0.9, 0.99), "==": 1.0}[limit.sense]
        room *= model.slack if limit.sense == "<=" else 1
        values[limit.name] = _rounded(kept[limit.name] * room, digits)
    return values


def _rounded(value: Any, digits: int = 5) -> Any:
    """To a few digits, so that the last bits of a library's arithmetic change no problem."""
    rounded = np.vectorize(lambda x: float(f"{x:.{digits}g}"))(value)
    return rounded if rounded.ndim else float(rounded)


def integrate(
    model: Model, values: Values, policy: np.ndarray, samples: int = 2400, tolerance: float = 1e-9
) -> Run:
    """Run a policy, with a row for each of its equal intervals, through SciPy's LSODA."""
    names = {**values, "sum": np.sum, "exp": np.exp, "cos": np.cos}
    join: Callable = np.concatenate if model.groups > 1 else np.array
    size, start = model.size, model.start(values)
    pieces = DAYS if model.has_days else len(policy)
    edges = np.linspace(0, values["horizon"], pieces + 1)
    infectious, past = model.rows_of("I"), []

    def evaluate(t: float, y: np.ndarray, u: np.ndarray, piece: int) -> tuple[list, list]:
        before = start[infectious]
        if 0 < model.delay <= piece:
            before = past[piece - model.delay](t - model.delay * values["day"])
        now = {"opened": model.opened(piece), "lagged": _entries(before, 0, model.groups)}
        return model.evaluate(names | now, t, y, u)

    def field(*moment: Any) -> np.ndarray:
        rates, terms = evaluate(*moment)
        return np.concatenate([join(rates), terms])

    # Every term is integrated. Compartments keep their relative accuracy in a trough.
    y = np.hstack([start, np.zeros(3 + len(model.limits))])
    typical = np.abs(field(0.0, y, model.upper(values) / 2, 0)[size:]) * values["horizon"]
    floor = np.hstack(
        [np.full(size, 1e-30 * np.sum(values["N"])), 1e-4 * tolerance * typical + 1e-30]
    )
    options = {
        "tfirst": True,
        "rtol": tolerance,
        "atol": floor,
        "mxstep": 10**5,
        "full_output": True,
    }
    states, peaks = [y[None, :size]], np.full(1 + len(model.limits), -np.inf)
    for piece in range(pieces):
        u = policy[piece * len(policy) // pieces]
        if model.event and model.event[0] == piece:
            y = y + np.pad(join(model.jump(names, y, u)), (0, len(y) - size))
        ts = np.linspace(*edges[piece : piece + 2], -(-samples // pieces) + 1)
        ys, report = odeint(field, y, ts, (u, piece), **options)
        if report["message"] != "Integration successful.":
            raise ArithmeticError(report["message"])
        y = ys[-1]
        states.append(ys[1:, :size])
        if model.delay:
            past.append(CubicSpline(ts, ys[:, infectious]))
        if model.peak != "0" or any(limit.when == "always" for limit in model.limits):
            rows = [evaluate(t, x, u, piece)[1][2:] for t, x in zip(ts, ys, strict=True)]
            peaks = np.maximum(peaks, [_highest(column) for column in np.transpose(rows)])
    _, (_, terminal, _, *finals) = evaluate(edges[-1], y, policy[-1], pieces - 1)
    reached, violations = {}, {}
    for limit, *found in zip(model.limits, y[size + 3 :], finals, peaks[1:], strict=True):
        reached[limit.name] = float(found[("integral", "final", "always").index(limit.when)])
        excess = (reached[limit.name] - values[limit.name]) / abs(values[limit.name])
        violations[limit.name] = max(
            {"<=": excess, ">=": -excess, "==": abs(excess)}[limit.sense], 0
        )
    peak = peaks[0] if model.peak != "0" else 0.0
    return Run(float(y[size] + terminal + peak), reached, violations, np.vstack(states))


def _highest(samples: np.ndarray) -> float:
    """The top of a smooth curve, which may lie between its equally spaced samples."""
    places = np.arange(len(samples))
    if np.ptp(samples) == 0:
        return samples[0]
    curve = CubicSpline(places, samples)
    turns = curve.derivative().roots(extrapolate=False)
    return np.nanmax([*samples, *curve(turns)])


def policy_of(model: Model, solution: Any) -> np.ndarray:
    """A solution's controls and decisions as `integrate` takes them."""
    columns = [np.asarray(solution.controls[name])[:-1] for name in model.controls]
    columns += [np.full(model.intervals, solution.decisions[name]) for name in model.decisions]
    return np.column_stack(columns)


def keeps_limits(model: Model, run: Run) -> bool:
    """Within what a converged solution promises: 1e-4, or 1e-3 for a limit at all times."""
    return all(
        run.violations[limit.name] <= (1e-3 if limit.when == "always" else 1e-4)
        for limit in model.limits
    )
