"""Random models with what makes a solve or its checks hard.

`awkward_model(seed)` takes a small structure from `random_models.py` and gives it two of the
`FEATURES`. Ten seeds in a row have each feature first once.
"""

import itertools
from dataclasses import replace

import numpy as np
from random_models import DAYS, Limit, Model, random_model


def _total(model, formula):
    return f"sum({formula})" if model.groups > 1 else formula


def _with_rate(model, flow, change):
    source, target, rate = model.flows[flow]
    return replace(model, flows=model.flows | {flow: (source, target, change(rate))})


def _with_limit(model, limit):
    others = tuple(each for each in model.limits if each.name != limit.name)
    return replace(model, limits=(*others, limit))


def _effort(model, name):
    size = model.controls[name]
    return f"sum({name}/{name}_max)/{size}" if size > 1 else f"{name}/{name}_max"


def periodic(model, random):
    """Transmission with many cycles, and a limit on something that cycles with it."""
    model = _with_rate(model, "infection", lambda rate: f"{rate}*(1 + 2*season*cos(omega*t))")
    load = Limit("load", "always", _total(model, "I") + "*(1 + season*cos(omega*t))")
    return _with_limit(replace(model, cycles=(10, 30)), load)


def jumping(model, random):
    model = _with_rate(model, "infection", lambda rate: f"1.2*opened*{rate}")
    return replace(model, has_weeks=True)


def saturating(model, random):
    """Doses at a steady pace until nobody is left to take them."""
    doses = ("S", "R", f"0.1*gamma*N*S/(S + {random.choice([1e-2, 1e-3, 1e-4])}*N)")
    return replace(model, flows=model.flows | {"doses": doses})


def shares(model, random):
    """The controls share one fixed effort at all times."""
    efforts = " + ".join(_effort(model, name) for name in model.controls)
    return _with_limit(model, Limit("staff", "always", efforts, "==", reads_control=True))


def slack(model, random):
    model = _with_limit(model, Limit("beds", "always", _total(model, "I")))
    return replace(model, slack=float(random.choice([30, 1e4])))


def thrifty(model, random):
    """A budget that buys next to nothing."""
    budget = Limit("budget", "integral", _effort(model, next(iter(model.controls))))
    return replace(_with_limit(model, budget), thrift=float(random.choice([1e-3, 1e-6])))


def peak(model, random):
    return replace(model, peak=f"0.3*A*{DAYS}*day*{_total(model, 'harm*I')}")


def event(model, random):
    day = int(random.integers(10, DAYS // 2))
    moves = [("", "I", "0.01*N"), ("S", "R", "0.2*S")]
    return replace(model, event=(day, *moves[random.integers(2)]))


def delay(model, random):
    """People keep apart when the counts of some days ago were high."""
    model = _with_rate(model, "infection", lambda rate: f"{rate}/(1 + 10*lagged/N)")
    return replace(model, delay=int(random.integers(2, 15)))


def decision(model, random):
    """Ventilation, which is bought once and lowers transmission for good."""
    model = _with_rate(model, "infection", lambda rate: f"(1 - air)*{rate}")
    cost = f"{'-' if model.maximize else '+'} W*(air/air_max)^2"
    return replace(model, decisions=("air",), running=f"{model.running} {cost}")


FEATURES = (periodic, jumping, saturating, shares, slack, thrifty, peak, event, delay, decision)


def _suits(model, features):
    return (
        model.size <= 8
        and "R" in model.initial
        and model.generations <= 30
        and not (peak in features and model.maximize)
        and not (shares in features and len(model.controls) < 2)
        # Rounding a limit that must be met exactly could put it out of the small budget's reach.
        and not (thrifty in features and any(limit.sense == "==" for limit in model.limits))
    )


def awkward_model(seed: int) -> Model:
    random = np.random.default_rng(seed)
    first = FEATURES[seed % len(FEATURES)]
    second = random.choice([feature for feature in FEATURES if feature is not first])
    plain = (random_model(1000 * seed + tried) for tried in itertools.count())
    model = next(model for model in plain if _suits(model, (first, second)))
    for feature in (first, second):
        model = feature(model, random)
    title = f"{model.title}, {first.__name__}, {second.__name__}"
    return replace(model, title=title, intervals=int(random.choice([20, 30, 60])), is_awkward=True)
