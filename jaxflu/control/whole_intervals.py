"""The times at which a policy can react, which are the ends of its intervals."""

import math
from fractions import Fraction

from ..errors import InputError
from ..model import dynamics
from ..model.base import origin_of
from ..model.build import MAX_INTERVALS
from ..model.origin import NODE_SLACK
from ..model.problem import Problem


def whole_intervals(problem: Problem, name: str, length: float) -> int:
    """A length of time as a number of intervals. One that ends within an interval is refused."""
    interval = float(dynamics.interval_length(problem))
    count = round(length / interval)
    if abs(length / interval - count) <= NODE_SLACK * max(count, 1) and (count or not length):
        return count
    nearest = sorted({max(math.floor(length / interval), 1), math.ceil(length / interval)})
    remedy = f"Use {' or '.join(f'{each * interval:g}' for each in nearest)}"
    share = length / (interval * problem.intervals)
    fraction = Fraction(share).limit_denominator(MAX_INTERVALS)
    if math.isclose(fraction, share, rel_tol=1e-12) and origin_of(problem) is None:
        fitting = fraction.denominator * max(round(problem.intervals / fraction.denominator), 1)
        remedy += f", or set intervals to {fitting}"
    raise InputError(
        f"{length:g} misses the ends of the intervals, which are {interval:g} long, and a control "
        "can change only there",
        f"{remedy}.",
        name,
    )
