"""Which of the varied inputs drive an outcome, over their whole ranges."""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy import stats

from ..designs.design import unit_cube, whole_number
from ..errors import InputError, unknown, warn
from ..model.entries import expected
from . import quantities

METHODS = ("auto", "prcc", "sobol")

_RESAMPLES = 200
_MOST_ROWS_DRAWN = 2_000
# A smaller spread, relative to its size, is rounding.
_CONSTANT = 1e-11


def global_sensitivity(
    result: xr.Dataset,
    outcome: str | None = None,
    *,
    method: str = "auto",
    level: float = 0.95,
    seed: int = 0,
) -> pd.DataFrame:
    """Sensitivity indices of one outcome of a sweep, with one row for each varied input.

    - `outcome`: any variable with one number a scenario; by default the objective, or R0.
    - `method`: "prcc" gives the columns `prcc`, `prcc_low`, `prcc_high` and `p_value`. "sobol"
      gives `first` and `total`, each with `_low` and `_high`, and needs a "saltelli" sample.
      "auto" takes "sobol" where it can.
    - `level`, `seed`: of the confidence intervals, which come from a bootstrap.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if not isinstance(level, float) or not 0 < level < 1:
        raise expected("a level between 0 and 1", level, "level=0.95")
    seed = whole_number("seed", seed, least=0)
    response = quantities.outcome(result, outcome)
    inputs = quantities.varied(result)
    if not inputs:
        raise InputError("nothing varies between these scenarios", "Sweep over a range.")
    x = np.column_stack([each.values.ravel() for each in inputs.values()])
    name = response.attrs["heading"]
    y = response.values.ravel()
    saltelli = result.attrs.get("design") == "saltelli"
    method = ("sobol" if saltelli else "prcc") if method == "auto" else method
    if method == "sobol":
        if not saltelli:
            raise InputError(
                "Sobol indices need a design of their own",
                'Sweep over jaxflu.sample(..., method="saltelli"), or use --design saltelli.',
            )
        blocks = _saltelli_blocks(x, y)
        kept = _usable(name, blocks, x.shape[1], "groups of scenarios")
        columns = _sobol(blocks[kept], level, seed)
    else:
        if saltelli:
            # The other rows of a block are mixed from these two, and add no independent draws.
            pure = np.isin(result["scenario"].values % (x.shape[1] + 2), (0, x.shape[1] + 1))
            x = x[pure]
            y = y[pure]
        kept = _usable(name, y[:, None], x.shape[1], "scenarios")
        columns = _prcc(x[kept], y[kept], level, seed)
    frame = pd.DataFrame(columns, index=pd.Index(list(inputs), name="input"))
    frame.attrs = {"outcome": name, "method": method, "level": level}
    return frame


def _usable(name: str, y: Float[np.ndarray, "rows each"], inputs: int, rows: str) -> np.ndarray:
    kept = np.isfinite(y).all(axis=1)
    if kept.sum() < inputs + 4:
        raise InputError(
            f"only {kept.sum()} {rows} have a value of {name}, too few for {inputs} inputs",
            "Run more samples; some hundreds are usual.",
        )
    if np.ptp(y[kept]) <= _CONSTANT * np.abs(y[kept]).max():
        raise InputError(f"{name} is the same in every scenario", "Choose another outcome.")
    if not kept.all():
        warn(
            f"{(~kept).sum():,} of {len(y):,} {rows} have no value of {name} and are left out, "
            "which biases the indices if they lie in one part of the ranges.",
            stacklevel=3,
        )
    return kept


def _saltelli_blocks(
    x: Float[np.ndarray, "rows inputs"], y: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "samples inputs+2"]:
    """The outcome in Saltelli's order: a draw, that draw with each input in turn taken from a
    second draw, and the second draw."""
    count = x.shape[1]
    width = x.shape[1] + 2
    if len(y) % width == 0:
        inputs = x.reshape(-1, width, count)
        first = inputs[:, :1]
        mixed = inputs[:, 1:-1]
        second = inputs[:, -1:]
        # The variables may be in any order by now, so the values say which input a row exchanged.
        exchanged = (mixed != first).any(axis=0)
        single = np.array_equal(exchanged.astype(int) @ exchanged.T, np.eye(count))
        if single and np.array_equal(mixed, np.where(exchanged, second, first)):
            return y.reshape(-1, width)[:, [0, *(1 + exchanged.argmax(axis=0)), -1]]
    raise InputError(
        "the scenarios have been filtered or reordered, or a varied input has been dropped",
        "Pass the sweep's whole result.",
    )


def _sobol(
    blocks: Float[np.ndarray, "samples inputs+2"], level: float, seed: int
) -> dict[str, np.ndarray]:
    """The estimators of Saltelli et al. (2010), from SALib."""
    from SALib.analyze import sobol

    found = sobol.analyze(
        unit_cube(blocks.shape[1] - 2),
        blocks.ravel(),
        calc_second_order=False,
        num_resamples=_RESAMPLES,
        conf_level=level,
        # SALib takes 0 for no seed.
        seed=seed + 1,
    )
    columns: dict[str, np.ndarray] = {}
    for name, key in (("first", "S1"), ("total", "ST")):
        index = found[key]
        margin = found[f"{key}_conf"]
        columns |= {name: index, f"{name}_low": index - margin, f"{name}_high": index + margin}
    return columns


def _prcc(
    x: Float[np.ndarray, "rows inputs"], y: Float[np.ndarray, " rows"], level: float, seed: int
) -> dict[str, np.ndarray]:
    """Partial rank correlation coefficients, as in Marino et al. (2008)."""
    table = np.column_stack([x, y])
    prcc = _partial_rank_correlations(table)
    if np.isnan(prcc).any():
        raise InputError(
            "some inputs rise and fall together, so their effects cannot be told apart",
            "Vary them independently, as a grid or a sample does.",
        )
    # A bootstrap, since Fisher's formula is too narrow for outcomes that have no noise. Of a
    # large sweep fewer rows are drawn, and their spread and bias are scaled to the whole.
    rng = np.random.default_rng(seed)
    drawn = min(len(table), _MOST_ROWS_DRAWN)
    draws = (table[rng.integers(len(table), size=drawn)] for _ in range(_RESAMPLES))
    resampled = _stretched(np.array([_partial_rank_correlations(draw) for draw in draws]))
    centre = _stretched(prcc)
    share = drawn / len(table)
    margin = stats.norm.ppf((1 + level) / 2) * np.nanstd(resampled, axis=0, ddof=1) * share**0.5
    unbiased = centre - (np.nanmean(resampled, axis=0) - centre) * share
    freedom = len(table) - x.shape[1] - 1
    return {
        "prcc": prcc,
        "prcc_low": np.minimum(np.tanh(np.minimum(centre, unbiased) - margin), prcc),
        "prcc_high": np.maximum(np.tanh(np.maximum(centre, unbiased) + margin), prcc),
        "p_value": 2 * stats.t.sf(np.abs(np.sinh(centre)) * freedom**0.5, freedom),
    }


def _stretched(correlations: np.ndarray) -> np.ndarray:
    """Fisher's transformation, under which a correlation's error is nearly normal."""
    return np.arctanh(np.clip(correlations, -1 + 1e-12, 1 - 1e-12))


def _partial_rank_correlations(
    table: Float[np.ndarray, "rows inputs+1"],
) -> Float[np.ndarray, " inputs"]:
    """Of each input with the last column, less what the other inputs explain of both."""
    ranks = stats.rankdata(table, axis=0) - (len(table) + 1) / 2
    # The triangular factor has the ranks' inner products, in a few rows.
    ranks = np.asarray(np.linalg.qr(ranks, mode="r"))
    noise = 1e-9 * np.linalg.norm(ranks, axis=0).max()
    inputs = table.shape[1] - 1
    # Where the other inputs explain everything, an input has no effect.
    prcc = np.zeros(inputs)
    for index in range(inputs):
        others = np.delete(ranks, [index, inputs], axis=1)
        pair = ranks[:, [index, inputs]]
        residuals = pair - others @ np.linalg.lstsq(others, pair)[0]
        sizes = np.linalg.norm(residuals, axis=0)
        if sizes[0] <= noise:
            prcc[index] = np.nan
        elif sizes[1] > noise:
            prcc[index] = np.clip(residuals[:, 0] @ residuals[:, 1] / sizes.prod(), -1, 1)
    return prcc
