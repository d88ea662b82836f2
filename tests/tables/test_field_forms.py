"""Dates, factors, and the files that were once misread."""

from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.support import close
from torchdisc.tables import TableOptions, read_table
from torchdisc.tables.forms import written
from torchdisc.tables.reader import read_with_factors

FAULTS = Path(__file__).parent / "faults"


def read(folder, text, columns=None, **options):
    (folder / "t.csv").write_text(text, "utf-8")
    return read_table(folder / "t.csv", columns, TableOptions(**options))


def days(texts):
    moments = pd.to_datetime(texts, utc=True, format="ISO8601")
    return ((moments - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy()


@pytest.mark.parametrize(
    ("cells", "iso"),
    [
        (["2020-01-31", "1949/2/3"], ["2020-01-31", "1949-02-03"]),
        (["1949-01", "Feb 1950"], ["1949-01", "1950-02"]),
        (["31.01.2020", "01.02.2020"], ["2020-01-31", "2020-02-01"]),
        (["01/02/2020", "1/31/2020"], ["2020-01-02", "2020-01-31"]),
        (["5-Jan-2020", '"March 7, 2021"'], ["2020-01-05", "2021-03-07"]),
        (
            ["2020-01-01 12:30", "1/13/2020 12:05:07 AM"],
            ["2020-01-01T12:30:00", "2020-01-13T00:05:07"],
        ),
        (
            ["2020-01-01T00:00:00.25Z", "2020-01-01T00:30-02:30"],
            ["2020-01-01T00:00:00.250Z", "2020-01-01T03:00:00.000Z"],
        ),
    ],
)
def test_dates_are_read_as_days_and_written_back(tmp_path, cells, iso):
    for text in ("t,v\n{},1\n{},2\n", "t;v\n{};1,5\n{};2,5\n", "t\n{}\n{}\n", "{}\n{}\n"):
        table = read(tmp_path, text.format(*cells))
        close(table.values[:, 0], days(iso), 0, 1e-10)
        assert [row[0] for row in written(table.values.tolist(), table.forms)] == iso


def test_times_of_day_and_spreadsheet_dates(tmp_path):
    assert read(tmp_path, "t,v\n06:00,1\n6:00 PM,2\n").values[:, 0].tolist() == [0.25, 0.75]
    book = openpyxl.Workbook()
    for row in (["t", "v"], [datetime(2020, 1, 2), 1], [datetime(2020, 2, 1, 6), 2]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    close(read_table(tmp_path / "t.xlsx").values[:, 0], days(["2020-01-02", "2020-02-01T06:00"]))


def test_an_ambiguous_day_and_month_need_the_option(tmp_path):
    text = "t,v\n01/02/2020,1\n03/04/2020,2\n"
    with pytest.raises(ValueError, match=r"line 2.*--day-first/--month-first"):
        read(tmp_path, text)
    assert read(tmp_path, text, day_first=True).values[0, 0] == days(["2020-02-01"])
    assert read(tmp_path, text, day_first=False).values[0, 0] == days(["2020-01-02"])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("2021-02-29", "no date"),
        ("2020-01-01 25:00", "out of range"),
        ("2020-01-01T00:00Z", "zone"),
        ("12:00", "give every time a date"),
        ("13/01/20", "century"),
        ("44000", "not a date"),
        ("NA", "missing values"),
    ],
)
def test_faulty_dates_are_named_by_line(tmp_path, cell, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(tmp_path, f"t,v\n2020-01-01,1\n2020-01-02,1\n{cell},2\n")
    assert "line 4" in str(caught.value)


def test_only_the_columns_asked_for_may_be_factors(tmp_path):
    with pytest.raises(ValueError, match="not a finite number"):
        read(tmp_path, "x,soil,z\n1,sand,1\n2,clay,2\n3,sand,3x\n")
    table = read_with_factors(tmp_path / "t.csv", ["x", "soil"], TableOptions(), ["soil"])
    assert (table.values[:, 1].tolist(), table.forms) == ([1, 0, 1], [None, ["clay", "sand"]])
    with pytest.raises(ValueError, match=r"line 4.*'3x'"):
        read_with_factors(tmp_path / "t.csv", ["x", "z"], TableOptions(), ["z"])


@pytest.mark.parametrize(
    ("name", "columns", "rows"),
    [
        ("dates.csv", ["date"], [[18262], [18263], [18266]]),
        ("commented_header.txt", ["lon", "lat"], [[8.2, 50.1], [13, 48.6], [7.9, 52.4]]),
        ("mixed_blanks.dat", ["x", "v"], [[1, 0.5], [2, 0.7], [4, 0.1]]),
        ("units_in_names.dat", ["X", "Y"], [[1, 2], [2, 3], [4, 5]]),
        ("comma_in_name.csv", ["Easting", "Northing, m"], [[0, 0], [50, 0]]),
    ],
)
def test_awkward_files_are_read(name, columns, rows):
    assert read_table(FAULTS / name, columns).values.tolist() == rows


def test_a_name_without_its_unit_must_fit_one_column(tmp_path):
    with pytest.raises(ValueError, match="fits columns"):
        read(tmp_path, "z (m),z (ft)\n1,2\n", ["z"])
    with pytest.raises(ValueError, match="no column"):
        read(tmp_path, "x,zinc error\n1,2\n", ["zinc"])


def test_summaries_are_refused_and_like_names_are_not(tmp_path):
    with pytest.raises(ValueError, match=r"line 8 .* summary .* lines 9, 10, 11"):
        read_table(FAULTS / "summary_rows.csv", ["x", "y", "value"])
    with pytest.raises(ValueError, match=r"line 4 .* summary"):
        read(tmp_path, "site,v\nA,1\nB,2\nmin,1\nmax,2\n", ["v"])
    assert len(read(tmp_path, "site,v\nND,1\nSD,2\nN,3\nSE,4\n", ["v"]).values) == 4


def test_codes_for_no_data_are_named(tmp_path):
    with pytest.raises(ValueError, match=r"line 4.*--missing=-3\.40"):
        read_table(FAULTS / "no_data_value.csv")
    options = TableOptions(missing=["-3.4e38"], drop_missing=True)
    assert read_table(FAULTS / "no_data_value.csv", None, options).dropped == [4]
    text = "v\n" + "\n".join(map(str, [*np.linspace(315, 420, 9), -99.99, -99.99]))
    with pytest.raises(ValueError, match=r"-99\.99 on lines 11, 12.*--missing"):
        read(tmp_path, text)
    assert len(read(tmp_path, text, missing=["NA"]).values) == 11
    assert len(read(tmp_path, "v\n-99\n-60\n-3\n40\n999\n500\n").values) == 6


def test_a_level_is_not_split_by_its_spelling_or_encoding(tmp_path):
    def levels(content):
        (tmp_path / "t.csv").write_bytes(content)
        return read_with_factors(tmp_path / "t.csv", None, TableOptions(), ["soil"]).forms[1]

    assert levels("x,soil\n1,l\u00f6ss\n2,lo\u0308ss\n".encode()) == ["löss"]
    with pytest.raises(ValueError, match="'Clay' and 'clay'"):
        levels(b"x,soil\n1,clay\n2,Clay\n")
    with pytest.raises(ValueError, match="--encoding"):
        levels("x,soil\n1,löss\n2,clay\n".encode("cp1252"))
