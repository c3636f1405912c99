"""Incremental cost-effectiveness ratios, with strict and extended dominance."""

import numpy as np

# Optima that differ by less than this share are the same to within the solver's tolerance.
_SAME = 1e-5


def _levelled(values: np.ndarray) -> np.ndarray:
    """Each value replaced by the first that is the same, so that noise decides nothing."""
    floor = 1e-9 * np.abs(values).max(initial=0)
    return values[np.isclose(values[:, None], values, _SAME, floor).argmax(axis=1)]


def rank(costs: np.ndarray, harms: np.ndarray) -> tuple[np.ndarray, list[str | None]]:
    """Each option's incremental ratio, and whether its dominance is "strict" or "extended".

    The ratio is the extra cost for each unit of harm averted, against the next cheaper option on
    the frontier; it is NaN for the cheapest and for a dominated one. Of equal options the first
    is kept. An option with a NaN takes no part.
    """
    ratios = np.full(len(costs), np.nan)
    dominance: list[str | None] = [None] * len(costs)
    known = np.flatnonzero(np.isfinite(costs) & np.isfinite(harms))
    if not known.size:
        return ratios, dominance
    cost = _levelled(costs[known])
    harm = _levelled(harms[known])

    def ratio(cheaper: int, dearer: int) -> float:
        return (cost[dearer] - cost[cheaper]) / (harm[cheaper] - harm[dearer])

    frontier: list[int] = []
    for option in np.lexsort((harm, cost)):
        if frontier and harm[option] >= harm[frontier[-1]]:
            dominance[known[option]] = "strict"
            continue
        while len(frontier) > 1 and ratio(*frontier[-2:]) > ratio(frontier[-1], option):
            dominance[known[frontier.pop()]] = "extended"
        frontier.append(option)
    kept = known[frontier]
    ratios[kept[1:]] = -np.diff(costs[kept]) / np.diff(harms[kept])
    return ratios, dominance


def average_ratios(costs: np.ndarray, harms: np.ndarray) -> np.ndarray:
    """The extra cost for each unit averted, against the first option; NaN if it averts none."""
    averts = _levelled(np.nan_to_num(harms)) < harms[0]
    return (costs - costs[0]) / np.where(averts, harms[0] - harms, np.nan)
