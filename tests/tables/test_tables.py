import re
import zipfile

import numpy as np
import openpyxl
import pydantic
import pytest

from torchdisc.tables import TableOptions, limits, read_table, read_text

CLEAN = "x,y,z\n1.5,20,-0.25\n2.5,30,400\n"
VALUES = [[1.5, 20, -0.25], [2.5, 30, 400]]
ROWS = [["x", "y", "z"], *VALUES]


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **options):
        path = tmp_path / "sites.csv"
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            book.remove(book.active)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns, TableOptions(**options))

    return read


FORMS = {
    "clean": (CLEAN, [2, 3]),
    "semicolons": (CLEAN.replace(",", ";"), [2, 3]),
    "tabs": (CLEAN.replace(",", "\t"), [2, 3]),
    "aligned": ("  x    y  z\n  1.5  20\t-0.25 \n  2.5  30  4D2\n", [2, 3]),
    "padded": (' x , "y" ,z\n1.5 , 20, −0.25\n2.5,"30",4e2', [2, 3]),
    "decimal commas": ("x;y;z\n1,5;20;-0,25\n2,5;30;400\n", [2, 3]),
    "spaced decimal commas": ("x y z\n1,5 20 -0,25\n2,5 30 400\n", [2, 3]),
    "quoted decimal commas": ('x,y,z\n"1,5",20,"-0,25"\n"2,5",30,400\n', [2, 3]),
    "sep line": ("sep=:\n" + CLEAN.replace(",", ":"), [3, 4]),
    "CRLF": (CLEAN.replace("\n", "\r\n"), [2, 3]),
    "CR": (CLEAN.replace("\n", "\r"), [2, 3]),
    "titles": ('Survey, May, 2021\n# a "note\nYear,2021\n\n' + CLEAN + "# end\n", [6, 7]),
    "padded title": ("Survey,,\n,,\n" + CLEAN, [4, 5]),
    "empty rows": ("\nx,y,z\n\n1.5,20,-0.25\n,,\n2.5,30,400\n \n", [4, 6]),
    "trailing separators": (CLEAN.replace("\n", ",\n"), [2, 3]),
    "numpy header": ("# x y z\n1.5 20 -0.25\n2.5 30 400\n", [2, 3]),
    "GSLIB": ("Survey 2021\n3\nx\ny\nz\n  1.5  20 -0.25\n  2.5  30 400\n", [6, 7]),
    "R write.csv": ('"","x","y","z"\n"1",1.5,20,-0.25\n"7",2.5,30,400\n', [2, 3]),
    "R write.table": ('"x" "y" "z"\n"4" 1.5 20 -0.25\n"7" 2.5 30 400\n', [2, 3]),
    "R unquoted": ("x\ty\tz\n1\t1.5\t20\t-0.25\n2\t2.5\t30\t400\n", [2, 3]),
    "legacy title": (("Höhen\n" + CLEAN).encode("cp850"), [3, 4]),
    "xlsx": ({"Data": ROWS}, [2, 3]),
    "xlsx margins": ({"Notes": [["Hi"]], "Data": [["Title"], *([None, *r] for r in ROWS)]}, [3, 4]),
    "xlsx text cells": ({"Data": [ROWS[0], ["1,5", "20", -0.25], VALUES[1]]}, [2, 3]),
    **{
        f"{encoding} {mark!r}": ((mark + CLEAN).encode(encoding), [2, 3])
        for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
        for mark in ("", "\ufeff")
    },
}


@pytest.mark.parametrize("columns", [None, ["X", " y", "z"]])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form, columns):
    content, lines = FORMS[form]
    table = read(content, columns)
    assert (table.names, table.values.tolist()) == (["x", "y", "z"], VALUES)
    assert (table.lines, table.dropped) == (lines, [])


@pytest.mark.parametrize("title", ["", "Survey\n", "# made in May by hand\n"])
def test_columns_without_a_header_are_numbered(read, title):
    table = read(title + CLEAN.partition("\n")[2])
    assert (table.names, table.values.tolist()) == (["1", "2", "3"], VALUES)


@pytest.mark.parametrize(
    ("content", "flag", "options", "values"),
    [
        ("x;y\n1,234;5\n", "--decimal", {"decimal": ","}, [[1.234, 5]]),
        ("x;y\n1.234;5\n", "--decimal", {"decimal": ","}, [[1234, 5]]),
        ('x,y\n"1,234",5.5\n', "--decimal", {"decimal": "."}, [[1234, 5.5]]),
        ("x\n1,5\n2,5\n", "--decimal", {"decimal": ","}, [[1.5], [2.5]]),
        ("1,5\n2,5\n", "--decimal", {"decimal": "."}, [[1, 5], [2, 5]]),
        ("x,2020\n1.5,2\n3,4\n", "--header", {"header": True}, [[1.5, 2], [3, 4]]),
        ("0,1\n1.5,2.5\n", "--header", {"header": True}, [[1.5, 2.5]]),
        ("x y\n7 1 2\n9 3 4\n", "--header", {"header": True}, [[1, 2], [3, 4]]),
        ("My sites\nx y\n1 2\n", "--skip-rows", {"skip_rows": 1}, [[1, 2]]),
        ("2\n1 2\n3 4\n5 6\n", "--skip-rows", {"skip_rows": 1}, [[1, 2], [3, 4], [5, 6]]),
        ("Höhe\n1\n".encode("cp850"), "--encoding", {"encoding": "cp850"}, [[1]]),
        ({"A": [["x"], [1]], "B": [["x"], [2]]}, "--sheet", {"sheet": "b"}, [[2]]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, content, flag, options, values):
    with pytest.raises(ValueError, match=flag):
        read(content)
    assert read(content, **options).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.o,2\n3.5,4\n5,6\n", "line 1"),
        ("1.o\n3.5\n5\n", "line 1"),
        ("NA,NA\n3.5,4\n5,6\n", "missing values in column '1' on line 1"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1"),
        ("x,y\nabc,def\n1,2\n", "line 2"),
        ("x\n1\nabc\n5\n6\n7\n", "line 3"),
        ("x,y\n1,2o\n3,4\n", "line 2, column 'y': '2o'"),
        *(
            (f"x,y\n1,2\n3,{cell}\n", f"line 3, column 'y': '{cell}' is not a finite number")
            for cell in ("inf", "1e999", "1_0", "0x10", "５", "<0.1", "5%")
        ),
        ("x;y\n1,5;2\n2.5;3\n", "line 3, column 'x': '2.5' is not a number with the decimal"),
        ("x,y\n1,2\n3,4\n1,234,5\n", "line 4 ('1 | 234 | 5') has 3 cell(s)"),
        ("x,y\n1,234,5\n2,345,6\n7,100,1\n", "line 1"),
        (CLEAN + "Source: the lab\n", "line 4"),
        (CLEAN + "# 3,4,5\n", "line 4"),
        ("id,x\na,1\nb,2\nTotal,3\n", "line 4 ('Total | 3') looks like a summary"),
        ('x,y\n1,"2\n3,4\n', "opens a quote"),
        ('x,y,note\n1,2,"a\n3,4,b\n5,6,c"\n', "opens a quote"),
        ("x,x\n1,2\n", "fits columns 1 ('x') and 2 ('x')"),
        ("x,y\n", "no rows of data"),
        (" \n", "empty"),
        (bytes(range(256)), "binary"),
        (CLEAN + "1,2\0,3\n", "line 4 holds a zero byte"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (b"PK\x03\x04 cut off", "damaged workbook"),
        ({"Data": [["x"], [1], ["=A2+1"], [3]]}, "line 3, column 'x': the formula"),
        ({"Data": [["x"], [1], [True], [3]]}, "line 3, column 'x': 'True'"),
    ],
)
def test_faults_are_reported_not_skipped(read, content, message):
    with pytest.raises(ValueError, match=r"sites\.csv: .*" + re.escape(message)):
        read(content)


def test_numbers_are_exact(read):
    values = np.random.default_rng(0).normal(size=(1500, 2)) * [1e-12, 1e6]
    text = "x,y\n" + "".join(f"{x!r},{y!r}\n" for x, y in values.tolist())
    assert np.array_equal(read(text).values, values)
    assert read("x;y\n1.234,5;2\u00a0000\n").values.tolist() == [[1234.5, 2000]]
    assert read("x;y\n1,234;0,5\n", ["x"]).values.tolist() == [[1.234]]


def test_missing_values_are_dropped_only_on_request(read):
    text = "x,y,other\n1,NA,0\n2,5,NA\n3,,0\n4,NaN,0\n5,1E31,0\n6,-999.0,0\n7,bdl,0\n"
    with pytest.raises(ValueError, match=r"'y' on lines 2, 4, 5, 6, 7, 8;.*--drop-missing"):
        read(text, ["x", "y"], missing=["-999", "bdl"])
    table = read(text, ["x", "y"], missing=[-999, "bdl"], drop_missing=True)
    assert (table.values.tolist(), table.lines) == ([[2, 5]], [3])
    assert table.dropped == [2, 4, 5, 6, 7, 8]


def test_choosing_columns(read):
    text = 'Zinc,note,1\n5,"a, b\nc",6\n7,1;2,8\n'
    table = read(text, ["1", "zinc"])
    assert (table.names, table.values.tolist()) == (["1", "Zinc"], [[6, 5], [8, 7]])
    assert table.lines == [2, 4]
    assert read(CLEAN, ["3"]).names == ["z"]
    assert read("x,X\n1,2\n", ["X"]).values.tolist() == [[2]]
    with pytest.raises(ValueError, match=r"did you mean 'Zinc'.*'Zinc', 'note', '1'"):
        read(CLEAN.replace("x,y,z", "Zinc,note,1"), ["zink"], header=True)
    with pytest.raises(ValueError, match="twice"):
        read(CLEAN, ["x", "1"])


@pytest.mark.parametrize(
    ("name", "encoding"), [("Höhe", "cp1252"), ("Höhe", "mac-roman"), ("Цинк", "cp1251")]
)
def test_a_requested_name_identifies_the_code_page(read, name, encoding):
    content = f"x;{name}\n1;2,5\n".encode(encoding)
    table = read(content, [name.upper()])
    assert (table.names, table.values.tolist()) == ([name], [[2.5]])
    assert read(content, ["x"]).values.tolist() == [[1]]


def test_limits(read, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_LINES", 10)
    monkeypatch.setattr(limits, "MAX_CELLS", 5)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 2000)
    with pytest.raises(ValueError, match="1,000 bytes when unpacked"):
        read_table(tmp_path / "big.xlsx")
    for content, limit in [("1" * 1001, "1,000 bytes"), ("1\n" * 11, "10 lines"), (CLEAN, "5 c")]:
        with pytest.raises(ValueError, match=limit):
            read(content)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(ValueError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(ValueError, match=r"absent\.toml: .*no such file"):
        read_text(tmp_path / "absent.toml")


def test_read_text(tmp_path):
    path = tmp_path / "study.toml"
    path.write_bytes('name = "Höhe"\r\n'.encode("utf-16"))
    assert read_text(path) == 'name = "Höhe"\n'
    path.write_bytes("n = 1 # Höhe\r".encode("cp1252"))
    assert read_text(path) == "n = 1 # Höhe\n"
    path.write_bytes('\nname = "#Höhe"'.encode("cp1252"))
    with pytest.raises(ValueError, match=r"line 2 .*save the file as UTF-8"):
        read_text(path)
    assert read_text(path, "cp1252") == '\nname = "#Höhe"'


def test_options_are_checked():
    assert TableOptions(separator="tab").separator == "\t"
    for options in ({"separator": "ab"}, {"skip_rows": -1}, {"delimiter": ","}):
        with pytest.raises(pydantic.ValidationError):
            TableOptions(**options)
