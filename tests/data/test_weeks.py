"""The calendar of numbered weeks, and a week 53 that it lacks."""

import numpy as np
import pytest

from jaxflu import InputError
from jaxflu.data.table import column_dates, read_table

# ISO years have a week 53 in 2009, and MMWR years in 2014.
BOTH = "year,week,visits\n2009,52,80\n2009,53,85\n2010,1,90\n2014,52,60\n2014,53,66\n2015,1,70\n"
LATER = "2019,1,11\n2019,2,15\n2019,3,18\n"


def days(frame):
    return frame["date"].dt.strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize(
    "header",
    [
        "Ano epidemiológico;Semana epidemiológica",
        "AÑO;SEMANA_EPIDEMIOLOGICA",
        "ano;semanaepidemiologica",
        "ano;SemanaEpi",
        "ano;sem_epi",
        "Ano;Sem. epid.",
        "Année;Semaine épidémiologique",
        "Anno;Settimana epidemiologica",
        "Year;Epidemiological week",
        "Year;Epidemiologic Week No.",
    ],
)
def test_an_epidemiological_week_ends_on_saturday(read, header):
    frame = read(f"{header};casos\n2026;1;40\n2026;2;55\n2026;3;71\n")
    assert days(frame) == ["2026-01-10", "2026-01-17", "2026-01-24"]
    assert list(frame)[2:] == ["casos"]


@pytest.mark.parametrize(
    "text", ["SE,n\n202601,1\n202602,2\n", "when,n\n2026-EW01,1\n2026-EW02,2\n"]
)
def test_its_abbreviations(read, text):
    assert days(read(text)) == ["2026-01-10", "2026-01-17"]


def test_the_calendar_is_the_same_whichever_rows_are_kept(read):
    text = "Jahr,Woche,Ort,n\n2025,53,A,1\n2026,1,A,2\n2026,1,B,3\n"
    assert days(read(text, where={"Ort": "A"}))[-1] == "2026-01-10"
    assert days(read(text, where={"Ort": "B"})) == ["2026-01-10"]


@pytest.mark.parametrize("weeks", [None, "iso", "mmwr"])
def test_weeks_53_of_both_calendars_do_not_block_later_rows(read, weeks):
    frame = read(BOTH + LATER, since="2019-01-01", weeks=weeks)
    assert frame["visits"].tolist() == [11, 15, 18]
    assert any("no week 53" in note for note in frame.attrs["notes"])


def test_only_the_week_that_the_calendar_lacks_is_skipped(read):
    frame = read(BOTH)
    assert frame["visits"].tolist() == [80, 90, 60, 66, 70]
    assert any("no week 53 in 2009" in note and "line 3" in note for note in frame.attrs["notes"])


@pytest.mark.parametrize(
    "text",
    [
        "week,n\n2023-W52,1\n2023-W53,9\n2024-W01,2\n",
        "ISO year,ISO week,n\n2014,52,1\n2014,53,9\n2015,1,2\n",
        "season,week,n\n2023/24,52,1\n2023/24,53,\n2023/24,1,2\n",
        "region,2023-W52,2023-W53,2024-W01\nNorth,1,9,2\n",
    ],
)
def test_a_week_53_in_any_layout(read, text):
    frame = read(text)
    assert frame["time"].tolist() == [7, 14]
    assert frame.iloc[:, 2].tolist() == [1, 2]


def test_it_does_not_hide_what_another_week_53_shows(read):
    frame = read("Jahr,Woche,n\n2013,53,9\n2014,53,1\n2015,1,2\n")
    assert days(frame) == ["2015-01-03", "2015-01-10"]


def test_in_a_line_list(read):
    frame = read("id,week\nA1,2023-W52\nA2,2023-W53\nA3,2024-W01\nA4,2024-W01\n")
    np.testing.assert_array_equal(frame["cases"], [1, 2])


def test_a_schedule_cannot_skip_a_row(save):
    with pytest.raises(InputError, match="no week 53"):
        column_dates(read_table(save("week,u\n2023-W52,0\n2023-W53,1\n")), "week")


def test_a_year_with_a_thousands_mark(read):
    assert days(read("Jahr;KW;n\n2.026;1;4\n2.026;2;5\n")) == ["2026-01-04", "2026-01-11"]
