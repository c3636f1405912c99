"""Score the forecasts of realtime.py against the hub's own, on every second week of each season.

    python experiments/calibration/realtime_score.py FOLDER [--season 2024] [--skip 1]

FOLDER holds vintages.csv and locations.csv, as realtime.py takes them; final.csv, with the columns
date, location and value; and hub-scores.csv, with model, reference_date, location, horizon and
wis_log1p. The score is the weighted interval score (Bracher and others 2021) of log(1 + count),
as in Bosse and others (2023). Lower is better.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from realtime import forecast, read_hub_file, read_inputs

import jaxflu as jf

TASK = ["reference_date", "location", "horizon"]
INTERVALS = {"in 50%": (0.25, 0.75), "in 95%": (0.025, 0.975)}


def scored(table: pd.DataFrame, final: pd.DataFrame) -> pd.DataFrame:
    """For each task, its score and whether its intervals held the count."""
    truth = final.rename(columns={"date": "target_end_date", "value": "truth"}).dropna()
    rows = table[table["output_type"] == "quantile"].merge(truth)
    rows = rows.astype({"output_type_id": float})
    level = rows["output_type_id"]
    miss = np.log1p(rows["truth"]) - np.log1p(rows["value"])
    rows = rows.assign(miss=miss, jaxflu=2 * np.maximum(level * miss, (level - 1) * miss))
    scores = rows.groupby(TASK)[["jaxflu"]].mean()
    misses = rows.pivot(index=TASK, columns="output_type_id", values="miss")
    for name, (low, high) in INTERVALS.items():
        scores[name] = (misses[low] >= 0) & (misses[high] <= 0)
    return scores


def main(folder: Path, only_season: int | None, skip: int) -> None:
    releases, people = read_inputs(folder / "vintages.csv", folder / "locations.csv")
    final = read_hub_file(folder / "final.csv", ["date", "location", "value"])
    final["date"] = pd.to_datetime(final["date"])
    hub = read_hub_file(folder / "hub-scores.csv", ["model", *TASK, "wis_log1p"])
    hub["reference_date"] = pd.to_datetime(hub["reference_date"])
    theirs = hub.pivot_table("wis_log1p", TASK, "model").dropna()
    dates = hub["reference_date"].drop_duplicates().sort_values()
    warnings.simplefilter("ignore", jf.JaxfluWarning)
    for season, own in dates.groupby(dates.dt.year - (dates.dt.month < 8)):
        if only_season not in (None, season):
            continue
        parts = []
        for reference in own[skip::2]:
            ours = scored(forecast(releases, people, reference), final)
            parts.append(theirs.join(ours, how="inner"))
            print(f"{reference:%Y-%m-%d}", parts[-1].mean().round(3).to_dict(), flush=True)
        table = pd.concat(parts)
        means = table.groupby("horizon").mean().T.assign(all=table.mean())
        print(f"\nSeason {season}/{season + 1}, by horizon\n{means.round(3).to_string()}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--season", type=int, help="only the season that begins in this year")
    parser.add_argument("--skip", type=int, default=0, help="1 for the other half of the weeks")
    arguments = parser.parse_args()
    main(arguments.folder, arguments.season, arguments.skip)
