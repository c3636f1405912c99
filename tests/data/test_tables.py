import io
import zipfile

import numpy as np
import openpyxl
import pytest

from jaxflu import InputError
from jaxflu.data.labelled import read_labelled
from jaxflu.data.table import column_dates, match_column, read_table
from jaxflu.data.text import decode


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "beta,I\n1.5,1200\n0.25,30\n",
        "beta;I\r\n1,5;1.200\r\n0,25;30\r\n",
        'beta,I\n1.5,"1,200"\n\n0.25,30\n,\n',
        "beta\tI\r1,5\t1\u00a0200\r0,25\t30",
        "  beta   I\n  1.5e0  1200\n  .25    30\n",
        "Plans for 2024\nbeta I\n1.5 1200\n0.25 30\nSource: a small survey\n",
        "beta I\n1,5 1200\n0,25 30\n",
        'Plans, new\nAuthor,Kim\n\n# a "comment\nbeta,I\n(1/day),(people)\n1.5,1200\n0.25,30\n',
        "sep=;\nbeta;I;\n1.5;1200;\n0.25;30;\nTotal;1230;\n",
        "# beta I\n1.5 1200\n0.25 30\n",
        "beta|I\n1.5|1200\nbeta|I\n0.25|30\nSource: a survey\n",
    ],
)
def test_spellings_of_one_table(save, text):
    assert read_table(save(text)).to_dict("list") == {"beta": [1.5, 0.25], "I": [1200, 30]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("label", ["Thüringen", "×", "Московская область", "東京都", "ÃÃÃÃ"])
def test_unicode(save, label, encoding):
    table = read_table(save(f"region,cases\n{label},3\n", encoding))
    assert table.to_dict("list") == {"region": [label], "cases": [3]}


@pytest.mark.parametrize("label", ["Größe", "décès", "Västerås", "SÃO", "“5–14”", "±½", "café"])
def test_western_text_is_taken_for_no_other_script(label):
    assert decode(f"cases;{label}".encode("cp1252")) == (f"cases;{label}", "cp1252")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_one_accent_at_the_end_of_a_long_file(encoding):
    text = "Berlin,1\n" * 100_000 + "Köln,2\n"
    assert decode(text.encode(encoding)) == (text, encoding)


@pytest.mark.parametrize(
    ("label", "encoding"), [("Московская область", "cp1251"), ("東京都のインフルエンザ", "cp932")]
)
def test_the_code_pages_of_other_scripts(save, label, encoding):
    table = read_table(save(f"region,cases\n{label},3\n", encoding))
    assert table.to_dict("list") == {"region": [label], "cases": [3]}


def test_text_in_two_encodings_is_refused(save):
    label = "Köln ".encode() + "café".encode("cp1252")
    with pytest.raises(InputError, match="(?s)line 2.*UTF-8"):
        read_table(save(b"region,cases\n" + label + b",3\n"))


def test_floats_read_back_exactly_whatever_the_names(save):
    values = np.vstack([[1.125, 100.0, 1e-300], np.random.default_rng(0).lognormal(0, 9, (50, 3))])
    rows = "".join(",".join(map(repr, row)) + "\n" for row in values.tolist())
    table = read_table(save("X,NA,u[children]\n" + rows))
    assert list(table) == ["X", "NA", "u[children]"]
    np.testing.assert_array_equal(table, values)


def test_one_column_with_decimal_commas(save):
    assert read_table(save("beta\n1,5\n2,25\n")).to_dict("list") == {"beta": [1.5, 2.25]}


def test_missing_values_and_codes(save):
    table = read_table(save("code,n\n06,X\n12,NA\nUS,\n01,0\n"))
    assert list(table["code"]) == ["06", "12", "US", "01"]
    np.testing.assert_array_equal(table["n"], [np.nan, np.nan, np.nan, 0])


def test_match_column(save):
    table = read_table(save("I,i,In Bed\n1,2,3\n"))
    assert [match_column(table, name) for name in ("I", "i", "in_bed")] == ["I", "i", "In Bed"]
    with pytest.raises(InputError, match="no column 'R'.*I, i, In Bed"):
        match_column(table, "R")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ("a,a\n1,2\n", "two columns"),
        ("a;b\n1;1.234\n2;987\n", "line 2.*ambiguous"),
        ("n\trate\n1.536\t1.83\n384\t3.29\n", "line 2.*ambiguous"),
        ("a,b\n1,2\n2,1,234\n3,4\n", "line 3.*3 cells"),
        ("a b c\n1 2 3\n2 3\n3 4 5\n", "line 3.*2 cells"),
        ("a,b\n1,2\n2,<5\n3,4\n", "line 3, column 'b'.*'<5'"),
        ('a,b\n1,2\n2,"3\n3,4\n4,5\n', "line 3.*quotation mark"),
        ("<!DOCTYPE html><html>", "web page"),
        (b"PK\x03\x04 cut off", "workbook"),
        pytest.param("a," * 20_000, "limit", id="wide"),
    ],
)
def test_refusals(save, content, message):
    with pytest.raises(InputError, match=message):
        read_table(save(content))


def test_percentages_are_fractions(save):
    assert read_table(save("t,u\n0,0\n5,50%\n9,12.5 %\n"))["u"].tolist() == [0, 0.5, 0.125]


@pytest.mark.parametrize(
    ("cell", "day"),
    [
        *((cell, "2024-01-29") for cell in ("2024-01-29", "29/01/2024", "20240129", "45320")),
        ("2024-W05", "2024-01-29"),
        ("Jan 2024", "2024-01-01"),
        ("14", None),
        ("soon", None),
    ],
)
def test_a_column_of_dates(save, cell, day):
    days = column_dates(read_table(save(f"date,u\n{cell},0.5\n")), "date")
    assert (None if days is None else str(days[0])) == day


def test_sheets(save):
    path = save(workbook(Notes=[["Read me"]], A=[[], [None, "n"], [None, 1.125]], B=[["n"], [7]]))
    table = read_table(path)
    assert table.to_dict("list") == {"n": [1.125]}
    assert "'A'" in table.attrs["notes"][0]
    assert read_labelled(path, "N", "b").values.tolist() == [7]
    with pytest.raises(InputError, match="Notes, A, B"):
        read_table(path, sheet="C")


def test_a_far_cell_is_refused_before_its_rectangle_is_allocated(save):
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook(A=[["n"], [1]]))) as source,
        zipfile.ZipFile(stream, "w") as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b'r="A2"', b'r="XFD1048576"'))
    with pytest.raises(InputError, match="limit"):
        read_table(save(stream.getvalue()))
