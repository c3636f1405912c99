"""Forecast influenza admissions for the CDC's FluSight hub, from the data as they were seen.

    python experiments/calibration/realtime.py VINTAGES.csv LOCATIONS.csv \\
        --reference-date 2025-01-11 --out FILE

VINTAGES.csv holds every release, in the columns as_of, date, location and value. LOCATIONS.csv has
the columns location and population. Only releases from before the reference date are used.

All places are fitted at once, as SIR models of the last ten weeks. Transmission follows the
calendar, falls when many are ill, and drifts, partly in step across the country.
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxflu as jf

TARGET = "wk inc flu hosp"
DAY = pd.Timedelta(days=1)
WEEK = 7 * DAY
FITTED_WEEKS = 10
HORIZONS = 4
SAMPLES = 100
LONGEST_SILENCE = 8 * WEEK
SATURDAY = 5

# These were chosen on the seasons of 2022/23 and 2024/25. Rates of growth are per week.
FIXED = {
    "gamma": 1 / 3,  # recoveries a day
    "risk": 3600,  # admissions per 100,000 if everybody were infected
    "usual": 0.28,  # the growth at a low level, averaged over the year
    "winter": 0.29,  # its yearly swing, which peaks on 2 December
    "holidays": 0.44,  # people mix more before Christmas, and less while the schools are closed
    "caution": 0.25,  # the growth that is lost each time that a high level rises e-fold
}


class Drift(NamedTuple):
    """Random weekly growth: a part that lasts, with its share left after a week, and a shock."""

    lasting: float
    memory: float
    shock: float

    def weights(self, days: np.ndarray) -> np.ndarray:
        """Turns standard normal numbers into the drift in the weeks around these days."""
        apart = np.abs(np.subtract.outer(days, days)) / 7
        covariance = self.lasting**2 * self.memory**apart + self.shock**2 * (apart == 0)
        calm_in_summer = np.exp(0.4 * (np.cos(2 * np.pi * days / 365) - 1))
        return calm_in_summer[:, None] * np.linalg.cholesky(covariance)


NATIONAL = Drift(lasting=0.29, memory=0.94, shock=0.055)
LOCAL = Drift(lasting=0.27, memory=0.48, shock=0.1)
NOISE = 0.12  # the scatter of a count beyond Poisson's, as a share of it


def model(counts: pd.DataFrame, people: pd.Series, weeks: pd.DatetimeIndex) -> jf.Problem:
    """For the `weeks` that are fitted and forecast. `counts` has a column for each place.

    The compartments count only people who would be admitted to hospital if they were infected.
    """
    start = weeks[0] - WEEK + DAY
    new_year = pd.Timestamp(weeks[-HORIZONS].year + (weeks[-HORIZONS].month > 7), 1, 1)
    days = ((weeks - new_year) / DAY - 3).to_numpy()
    this_season = counts[new_year - pd.DateOffset(months=5) : start]
    first_counts = counts[start:].bfill().iloc[0].fillna(people / 1e5)

    def by_place(values: object) -> dict[str, object]:
        return {"values": np.asarray(values, float), "axes": ["place"]}

    def by_week(values: object) -> dict[str, object]:
        return {"values": values, "axes": ["week", "week"][: np.ndim(values)]}

    return jf.Problem(
        title="Influenza admissions",
        horizon=7 * len(weeks),
        # Dates as labels would make each week's model a new one, to be compiled again.
        groups={"place": list(people.index), "week": [f"week {n}" for n in range(len(weeks))]},
        initial={"S": "at_risk - admitted", "I": "first*exp(level)/(7*gamma)"},
        parameters={
            **FIXED,
            "people": by_place(people),
            "admitted": by_place(this_season.sum()),
            "first": by_place(first_counts + 0.5),
            "level": by_place(np.zeros(len(people))),
            "new_year": (new_year - start) / DAY,
            "sundays": by_week(7.0 * np.arange(len(weeks))),
            "national": by_week(np.zeros(len(weeks))),
            "national_weights": by_week(NATIONAL.weights(days)),
            "local": {"values": 0, "axes": ["week", "place"]},
            "local_weights": by_week(LOCAL.weights(days)),
        },
        definitions={
            "at_risk": "risk*people/1e5",
            "day": "t - new_year",
            "calendar": "usual + winter*cos(2*pi*(day + 30)/365)"
            " + holidays*(exp(-((day + 8)/6)^2/2) - exp(-((day - 6)/6)^2/2))",
            # The drift of a large place is the average of many small ones.
            "drift": "steps(t, sundays, national_weights) @ national"
            " + (people/5e6)^-0.15*(steps(t, sundays, local_weights) @ local)",
            "weekly_rate": "7*admission*1e5/people",
            "beta": "gamma + (calendar + drift - caution*log(1 + weekly_rate/2))/7",
        },
        flows={
            "infection": jf.Flow("S", "I", "beta*S*I/at_risk"),
            "admission": jf.Flow("I", None, "gamma*I"),
        },
        estimate={"level": [-8, 8], "national": [-8, 8], "local": [-8, 8]},
        observe={TARGET: {"mean": "integral(admission)", "noise": "negbin", "column": "value"}},
        priors={
            "level": "normal(0, 2)",
            "national": "normal(0, 1)",
            "local": "normal(0, 1)",
            f"{TARGET}.k": f"lognormal({-2 * np.log(NOISE)}, 0.02)",
        },
    )


def without_collapses(releases: pd.DataFrame, counts: pd.DataFrame) -> pd.DataFrame:
    """A latest count far below the one before means that most hospitals have yet to report."""
    before = counts.ffill().shift()
    collapsed = (counts + 3 * np.sqrt(before + 1) < 0.42 * before).iloc[-2:].stack()
    cells = pd.MultiIndex.from_frame(releases[["date", "location"]])
    return releases.assign(value=releases["value"].mask(cells.isin(collapsed[collapsed].index)))


def forecast(releases: pd.DataFrame, people: pd.Series, reference: pd.Timestamp) -> pd.DataFrame:
    """The hub's table, for the week that ends on the reference date and the three after it."""
    if reference.day_of_week != SATURDAY:
        raise jf.InputError(f"{reference:%Y-%m-%d} is not a Saturday", "The hub's weeks end then.")
    is_known = (releases["as_of"] < reference) & (releases["date"] < reference)
    releases = releases[is_known & releases["location"].isin(people.index)]
    if not releases["date"].max() >= reference - LONGEST_SILENCE:
        raise jf.InputError(f"no recent week was released before {reference:%Y-%m-%d}")
    reading = {"by": "location", "as_of": reference - DAY, "column": "value", "period": 7}
    seen = jf.read(releases, **reading).set_index("date")
    people = people[people.index.isin(releases["location"])]
    counts = seen[[f"value[{place}]" for place in people.index]].set_axis(people.index, axis=1)

    last = counts.index[-1]
    weeks = pd.date_range(
        last - (FITTED_WEEKS - 1) * WEEK, reference + (HORIZONS - 1) * WEEK, freq=WEEK
    )
    start = weeks[0] - WEEK + DAY
    fit = jf.fit(
        model(counts, people, weeks),
        without_collapses(releases, counts),
        since=start,
        start=start,
        uncertainty="curvature",
        starts=1,
        **reading,
    )
    table = fit.forecast(len(weeks) - FITTED_WEEKS, samples=SAMPLES)
    # After a week without a release, the first rows lie before the reference date.
    horizon = (table["target_end_date"] - reference) // WEEK
    return table.assign(reference_date=reference, horizon=horizon)[horizon >= 0]


def read_inputs(vintages: Path, locations: Path) -> tuple[pd.DataFrame, pd.Series]:
    """The releases, and the population of each location."""
    releases = read_hub_file(vintages, ["as_of", "date", "location", "value"])
    releases = releases.assign(
        **{name: pd.to_datetime(releases[name]) for name in ("as_of", "date")}
    )
    people = read_hub_file(locations, ["location", "population"]).dropna()
    return releases, people.set_index("location")["population"]


def read_hub_file(path: Path, columns: list[str]) -> pd.DataFrame:
    """Codes such as 06 keep their zero, or get it back after a spreadsheet has dropped it."""
    table = pd.read_csv(path, usecols=columns, dtype={"location": str})
    return table.assign(location=table["location"].str.zfill(2))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("vintages", type=Path)
    parser.add_argument("locations", type=Path)
    parser.add_argument("--reference-date", type=pd.Timestamp, required=True, metavar="DATE")
    parser.add_argument("--out", type=Path, required=True, help="the hub's file, as CSV")
    arguments = parser.parse_args()
    try:
        releases, people = read_inputs(arguments.vintages, arguments.locations)
        table = forecast(releases, people, arguments.reference_date)
        arguments.out.parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(arguments.out, index=False)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if absent := sorted(set(people.index) - set(table["location"])):
        print(f"Nothing has been released for {', '.join(absent)}.", file=sys.stderr)
    print(f"Wrote {arguments.out}, with {table['location'].nunique()} locations.")


if __name__ == "__main__":
    main()
