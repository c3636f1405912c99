"""Damage tables at random and read them: python experiments/fuzz_tables.py

A reader may succeed or raise InputError. object other exception, a warning, a slow case or a rise
in memory is a failure: its file is kept in experiments/output/fuzz-tables, and the status is 1.
"""

import argparse
import faulthandler
import io
import random
import re
import resource
import sys
import time
import traceback
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import openpyxl

import jaxflu as jf
from jaxflu.data.labelled import read_labelled
from jaxflu.data.table import read_table

OUTPUT = Path(__file__).resolve().parent / "output" / "fuzz-tables"
SLOW_SECONDS, HUNG_SECONDS, MEMORY_MB = 5, 60, 1500

TABLES = [
    "date,n,m\n2024-01-30,3,0\n2024-01-31,8,NA\n2024-02-01,26,1.5\n",
    "A title\nREGION TYPE,YEAR,WEEK,n\nNational,2014,52,1\nNational,2014,53,X\nNational,2015,1,3\n",
    "Woche\tRegion\tn\n2020-W53\tSüd\t1\n2020-W53\tNord\t2\n2021-W01\tSüd\t1 200\n",
    '# source "a"\nweek,n\n202102,3\n202101,2\n202053,1\n',
    "Datum;n\n31.01.24;1.234,5\n07.02.24;2,5\nSumme;1237\n",
    'time,date,n\n7,2024-01-06,"1,200"\n14,2024-01-13,5\n',
    "year,month,day,n\n2023,12,31,1\n2024,1,31,2\n2024,2,29,2\n",
    "month,n\n2024-01,1\n2024-02,2\n",
    "  0.0e+00  4.0e+00\n  1.0e+00  5.0e+00\n  2.0e+00  7.0e+00\n",
    ",0-4,5+\n0-4,1.5,2\n5+,3,4\n",
    "season,week,n\n2018/19,51,1\n2018/19,52,[x]\n2018/19,1,3\n\nNote 1,Counts may change\n",
    "Region,week,n\nSüd,51,1\nSüd,52,2,closed at noon\nSüd,1,5%\n",
    "From,To,n\n2024-01-07,2024-01-13,1\n2024-01-14,2024-01-20,2\n",
    "from,to,n\n1,7,1\n8,14,2\n",
    "period,n\n2024-01-07 to 2024-01-13,1\n2024-01-14 to 2024-01-20,2\n",
    "date,A,,B,\n,n,m,n,m\n2024-01-30,1,2,3,4\n2024-01-31,1,2,3,4\n",
    "Region,2024-01-30,2024-01-31\nSüd,1,2\nn,3,4\n",
    ",2023,,2024\nRegion,51,52,1\nSüd,1,2,3\n",
    "id,date,Region\nA1,2024-01-31,Süd\nA2,2024-01-31,Nord\nA3,2024-02-02,Süd\n",
    "id,month\nA1,2024-01\nA2,2024-01\nA3,2024-03\n",
]
PIECES = [
    *("", " ", "\n", "\r", "\t", ",", ";", "|", '"', "#", "-", ".", "%", "\0", "\ufeff", "sep=;\n"),
    *("NA", "inf", "-inf", "1e999", "1e-320", "-1", "0", "53", "45322", "²", "٣", "İ", "Total"),
    *("0001-01-01", "9999-12-31", "1500-01-01", "2199-W53", "02/03/04", "May", "date", "week"),
    *("year", "t", "9" * 400, "1," * 3000, " " * 9000, "1 000" * 2000, "x" * 140_000),
]
OPTIONS: dict[str, list[object]] = {
    "column": ["n", "2", "", ["n", "n"], "date", "rows"],
    "time": ["1", "n", "YEAR,WEEK", "1,2,3", ",", "date"],
    "where": [{"Region": "süd"}, {"n": 1}, {"1": ""}],
    "since": ["2024-01-31", "2020-W53", "1", "01/02/03", "inf", "2024-02"],
    "until": ["2024-01-31", "202101", "1e999", "x"],
    "start": ["2024-01-01", "1500-01-01", "2020-W01", "5"],
    "period": [7, 0.5, 1e-300, 999_999],
    "sheet": ["1", "Sheet", "9"],
    "dates": ["day-first", "month-first"],
    "weeks": ["iso", "mmwr"],
    "decimal": ["point", "comma"],
}


def damaged_text(rng: random.Random, text: str, pieces: list[str]) -> str:
    tokens = re.findall(r"\w+|\W", text)
    for _ in range(rng.choice([0, 1, 1, 2, 3, 8])):
        at = rng.randrange(len(tokens) + 1)
        span = tokens[at : at + rng.choice([0, 1, 1, 1, 5, 30])]
        tokens[at : at + len(span)] = rng.choice([[rng.choice(pieces)]] * 3 + [span * 2, []])
    return "".join(tokens)


def damaged_bytes(rng: random.Random, content: bytes) -> bytes:
    at = rng.randrange(len(content) + 1)
    return content[:at] + rng.randbytes(rng.randrange(4)) + content[at + rng.choice([1, 9, 9999]) :]


def damaged_workbook(rng: random.Random, table: str) -> bytes:
    book, whole, damaged = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for line in table.splitlines():
        book.active.append([int(c) if c.isdigit() else c for c in re.split("[,;\t]", line)])
    book.save(whole)
    pieces = [*PIECES[:40], "XFD1048576", "A99999999", "ZZZZZZZ1", "4294967295", "<c>", "<row>"]
    victim = rng.choice(["sheet1.xml"] * 4 + ["workbook.xml", "sharedStrings.xml", "styles.xml"])
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(damaged, "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            target.writestr(name, damaged_text(rng, text, pieces) if victim in name else text)
    return damaged.getvalue()


def make_case(rng: random.Random) -> tuple[bytes, dict[str, object]]:
    table = rng.choice(TABLES)
    if rng.random() < 0.15:
        content = damaged_workbook(rng, table)
    else:
        encoding = rng.choice(["utf-8"] * 6 + ["utf-16", "utf-16-be", "cp1252", "gb18030"])
        content = damaged_text(rng, table, PIECES).encode(encoding, "replace")
    if rng.random() < 0.15:
        content = damaged_bytes(rng, content)
    names = rng.sample(list(OPTIONS), rng.choice([0, 0, 1, 2]))
    return content, {name: rng.choice(OPTIONS[name]) for name in names}


def outcome(reader: Callable[..., object], path: Path, options: dict[str, object]) -> str:
    began = time.process_time()
    try:
        reader(path, **options)
        result = "read"
    except jf.InputError as error:
        result = "refused" if len(str(error)) < 5000 else "FAILED: the message is too long"
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        result = f"FAILED: {type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}"
    return "FAILED: slow" if time.process_time() - began > SLOW_SECONDS else result


def main(cases: int = 10_000, seed: int = 0) -> bool:
    OUTPUT.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("error")
    path, counts = OUTPUT / "current", Counter[str]()
    for index in range(cases):
        content, options = make_case(random.Random(f"{seed}-{index}"))
        path.write_bytes(content)
        faulthandler.dump_traceback_later(HUNG_SECONDS, exit=True)
        for reader, given in ((jf.read, options), (read_table, {}), (read_labelled, {})):
            result = outcome(reader, path, given)
            if result.startswith("FAILED") and result not in counts:
                (OUTPUT / f"case-{seed}-{index}").write_bytes(content)
                print(f"case {index}, {reader.__name__}, {given}: {result}", flush=True)
            counts[result] += 1
    faulthandler.cancel_dump_traceback_later()
    path.unlink(missing_ok=True)
    unit = 2**20 if sys.platform == "darwin" else 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    print(f"{cases} files: {dict(counts)}; peak memory {peak:.0f} MB")
    return set(counts) <= {"read", "refused"} and peak < MEMORY_MB


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    sys.exit(not main(**vars(parser.parse_args())))
