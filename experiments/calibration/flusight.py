"""Forecast influenza admissions, and score the forecasts as the CDC's FluSight hub does.

    python experiments/calibration/flusight.py ADMISSIONS.csv SCORES.csv --out FILE

ADMISSIONS.csv is the hub's target-hospital-admissions.csv. SCORES.csv has the columns state,
reference_date, horizon, model and wis, with the rows of FluSight-baseline among them. Each of its
states and dates is forecast with flusight.toml, from the data up to a week before that date.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxflu as jf

MODEL = Path(__file__).with_suffix(".toml")
BASELINE, TARGET = "FluSight-baseline", "wk inc flu hosp"
WEEK, FITTED_WEEKS, HORIZONS = pd.Timedelta(days=7), 8, 4
ROW = ["state", "reference_date", "horizon"]


def fit_state(model: jf.Problem, state: pd.DataFrame, reference: pd.Timestamp) -> jf.Fit:
    """Fit the weeks before the reference date. Later rows are dropped before anything else."""
    known = state[state["date"] <= reference - WEEK].set_index("date").sort_index()
    start = reference - (FITTED_WEEKS + 1) * WEEK
    recent = known["value"].reindex(pd.date_range(start + WEEK, periods=FITTED_WEEKS, freq=WEEK))
    rated = known[known["weekly_rate"] > 0]
    if rated.empty or recent.isna().all():
        raise SystemExit(f"There are no admissions to fit before {reference:%Y-%m-%d}.")
    new_year = pd.Timestamp(reference.year + (reference.month > 7), 1, 1)
    problem = model.set(
        population=1e5 * rated["value"].iloc[-1] / rated["weekly_rate"].iloc[-1],
        admitted=known["value"][new_year - pd.DateOffset(months=5) : start].sum(),
        new_year=(new_year - start).days,
        I=1 + recent.dropna().iloc[0] / 2,
    )
    table = recent.rename_axis("week_ending").reset_index()
    return jf.fit(problem, table, uncertainty="posterior", starts=4)


def score(forecasts: pd.DataFrame, admissions: pd.DataFrame) -> pd.DataFrame:
    """For each forecast week, whether its intervals held and its weighted interval score.

    The score is that of Bracher and others (2021), of log(1 + count) as in Bosse and others (2023).
    """
    truth = admissions.rename(columns={"date": "target_end_date", "value": "truth"})
    rows = forecasts.merge(truth, on=["location", "target_end_date"]).dropna(subset="truth")
    level, miss = rows["output_type_id"], np.log1p(rows["truth"]) - np.log1p(rows["value"])
    rows = rows.assign(miss=miss, wis=2 * np.maximum(level * miss, (level - 1) * miss))
    scores = rows.groupby(ROW)[["wis"]].mean()
    misses = rows.pivot(index=ROW, columns="output_type_id", values="miss")
    for name, low, high in (("50%", 0.25, 0.75), ("95%", 0.025, 0.975)):
        scores[name] = (misses[low] >= 0) & (misses[high] <= 0)
    return scores


def report(ours: pd.DataFrame, scores: pd.DataFrame) -> None:
    table = scores.pivot_table("wis", ROW, "model").join(ours["wis"].rename("jaxflu"), how="inner")
    means = table.groupby("horizon").mean().T.assign(all=table.mean())
    print(f"\nMean weighted interval score by horizon\n{means.round(4).to_string()}")
    held = ours.loc[table.index, ["50%", "95%"]]
    coverage = held.groupby("horizon").mean().T.assign(all=held.mean())
    print(f"\nShare of the counts inside each interval\n{coverage.round(2).to_string()}\n")
    for model in table.columns.drop(BASELINE)[::-1]:
        both = table[[model, BASELINE]].dropna().mean()
        print(f"Skill of {model}: {both[model] / both[BASELINE]:.3f}")
    print("Lower is better. jaxflu saw revised counts, which the hub's teams did not.")


def main(admissions_file: Path, scores_file: Path, out: Path) -> None:
    admissions = pd.read_csv(admissions_file, dtype={"location": str}, parse_dates=["date"])
    scores = pd.read_csv(scores_file, parse_dates=["reference_date"])
    if missing := set(scores["state"]) - set(admissions["location_name"]):
        raise SystemExit(f"{admissions_file} lacks {', '.join(sorted(missing))}.")
    if BASELINE not in set(scores["model"]):
        raise SystemExit(f"{scores_file} has no scores of {BASELINE}.")
    out.parent.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", jf.JaxfluWarning)
    model, parts, converged = jf.load(MODEL), [], 0
    began, cpu = time.perf_counter(), time.process_time()
    for name, reference in scores[ROW[:2]].drop_duplicates().itertuples(index=False):
        state = admissions[admissions["location_name"] == name]
        fit = fit_state(model, state, reference)
        location = state["location"].iloc[0]
        parts.append(fit.forecast(HORIZONS).assign(target=TARGET, location=location, state=name))
        converged += fit.converged
        print(f"{name}, {reference:%Y-%m-%d}: {fit.status}", flush=True)
    forecasts, count = pd.concat(parts), len(parts)
    forecasts.drop(columns="state").astype({"value": int}).to_csv(out, index=False)
    print(
        f"\nWrote {out}. {converged} of {count} fits converged. With compilation, a forecast took "
        f"{(time.perf_counter() - began) / count:.1f} s, "
        f"or {(time.process_time() - cpu) / count:.1f} s of processor time."
    )
    report(score(forecasts, admissions), scores)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("admissions", type=Path)
    parser.add_argument("scores", type=Path)
    parser.add_argument("--out", type=Path, required=True, help="the forecasts, as CSV")
    arguments = parser.parse_args()
    main(arguments.admissions, arguments.scores, arguments.out)
