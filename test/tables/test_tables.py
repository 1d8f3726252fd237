"""The table reader on files as people save them, and the writer."""

import csv
import math
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import shared

from flexkin_ros import FlexkinWarning, InputError
from flexkin_ros.tables import (
    Column,
    check_output,
    csv_writer,
    read_chunks,
    read_table,
    reader,
    write_table,
)

COLUMNS = [Column("j1", "angle", largest=7), Column("x", "length", largest=5)]
EXPECTED = [[math.pi / 2, 1.27], [-math.pi / 4, -0.254]]
PLAIN = "j1 [deg],x\n90,1.27\n-45,-0.254\n"


@pytest.fixture
def read(tmp_path):
    def read(content, columns=COLUMNS):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "t.csv", columns)

    return read


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


SAME = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "bars": "| j1 [deg] | x |\n|---|---|\n| 90 | 1.27 |\n| -45 | -0.254 |",
    "aligned": "  j1 (deg)      x\n   90    1.27\n  -45  -0.254\n",
    "numpy": "# j1_deg x\n9.0e+01 1.27e+00\n-4.5e+01 -2.54e-01\n",
    "decimal commas": "sep=;\nj1 [°];x\n90,0;1,270\n-45;-0,254\n",
    "quoted decimal commas": 'j1 [deg],x\n"90,0","1,27"\n-45,"-0,254"\n',
    "thousands": "j1/deg;x in µm\n90;1.270.000,0\n-45;-254 000\n",
    "title and empty rows": 'Run 4, x\n\n"by A; B"\n,\nj1 [deg],x\n\n90,1.27\n,\n-45,-.254\n\n',
    "order, case, extras": 'Note,X_MM,x_cmd, J1 (Degrees) ,\n"a\nb",1270,9,90,\n,-254,9,-45,\n',
    "units row": "j1,x\n[deg],[in]\n90,50\n-45,-10\n",
    "inches": "j1_rev,x (in)\n0.25,50\n\u22120.125,-10\n",
    "comments and a repeated header": "j1 [deg],x\n90,1.27\n# 1,2\nj1 [deg],x\n-45,-0.254\n",
    "labels": "pose,j1 [deg],x,note\n#1,90,1.27,ok\n#2,-45,-0.254\n",
    "mac": PLAIN.replace("\n", "\r"),
    **{
        encoding: PLAIN.replace("deg", "°").replace("\n", "\r\n").encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850", "cp932")
    },
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_of_a_table_reads_the_same(read, form):
    np.testing.assert_allclose(read(SAME[form]).stack(["j1", "x"]), EXPECTED, rtol=1e-14)


def test_names_choose_the_code_page(read):
    assert read("Плечо;x\n0,5;1\n".encode("cp1251"), [Column("плечо", "angle")])["плечо"] == 0.5


BAD = {
    r"row 2, column 'j1': 90 is too large .* `j1 \[deg\]`": "j1,x\n90,1\n",
    "row 3, column 'x': 1270 is too large .* mm": "j1,x\n1,1\n1,1270\n",
    "unknown unit of length 'kg'": "j1,x [kg]\n1,1\n",
    "both mm and in": "j1,x [mm]\nrad,in\n1,1\n",
    "'x' .* and 'x_mm' .* could each be x": "j1,x,x_mm\n1,1,1\n",
    r"no column for j1 \(is it 'j_11'": "j_11,x\n1,1\n",
    "no header": "1,2\n3,4\n",
    "'1,234' may mean 1.234 or 1234": "j1\tx [mm]\n1\t1,234\n",
    "'1.234' may mean": "j1;x [mm]\n0,5;1.234\n",
    "4 cells under 2 headers; decimal commas": "j1,x\n0,5,1,2\n",
    "row 4: 2 cells under 3": "j1,x,y\n1,1,1\n1,1,1\n1,1\n",
    "row 2, column 'x': the cell is empty": "j1,x\n1,\n",
    "'inf' is not a finite": "j1,x\n1,inf\n",
    "'#REF!' is not a number": "j1,x\n#REF!,1\n",
    "'1_0' is not a number": "j1,x\n1,1_0\n",
    "unit belongs in the header": "j1,x\n1,12 mm\n",
    "row 2: a quote is not closed": 'j1,x,note\n1,1,"5\n2,2,a\n3,3,b\n',
    "no rows below": "j1,x\n",
    "it is empty": "",
    "not a table": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR",
    "old or password-protected": b"\xd0\xcf\x11\xe0",
    "not a readable xlsx": b"PK\3\4 cut short",
    "limit of 131072 characters": "j1,x\n" + "1" * 200_000,
    "limit of 4096 columns": "j1,x" + ",a" * 5000 + "\n1,1\n",
}


@pytest.mark.parametrize("message", BAD)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_cause(read, message):
    with pytest.raises(InputError, match=message):
        read(BAD[message])


def test_a_stated_unit_is_believed_and_must_agree_with_the_header(read):
    assert read("j1 [rad],x\n90,1\n")["j1"] == 90
    in_mm = [Column("x", "length", unit="mm", largest=5)]
    assert read("x\n1500\n", in_mm)["x"] == 1.5
    with pytest.raises(InputError, match="both in and mm"):
        read("x_in\n1\n", in_mm)


def test_optional_columns_aliases_and_row_numbers(read):
    wanted = [Column("x", "length", aliases=("tcp_x",)), Column("payload", "mass", optional=True)]
    table = read("title\n\ntcp_x,other\n1,a\n\n2,b\n", wanted)
    assert "payload" not in table
    assert table.stack(["x", "payload"], 0).tolist() == [[1, 0], [2, 0]]
    assert (table.unused, table.where(1)[-5:]) == (("other",), "row 6")
    with pytest.warns(FlexkinWarning, match="'payload_stone' is not read as payload"):
        read("x,payload_stone\n1,1\n", wanted)


def test_names_that_differ_only_by_case_or_a_units_suffix_stay_apart(read):
    wanted = [Column(name, "length") for name in ("a", "A", "a_in")]
    assert read("a_in,A,a\n3,2,1\n", wanted).stack(["a", "A", "a_in"]).tolist() == [[1, 2, 3]]


def test_a_name_that_starts_with_another_may_be_written_with_a_space(read):
    wanted = [Column(name, "length") for name in ("a", "a_loaded")]
    assert read("a loaded (m),a (m)\n2,1\n", wanted).stack(["a", "a_loaded"]).tolist() == [[1, 2]]


def test_gaps_and_a_line_cut_short_become_nan(read):
    wanted = [Column("a", gaps=True), Column("b", gaps=True), Column("c", gaps=True)]
    table = read("a,b,c\n1,,3\nN/A,2,3\n1,2.", wanted)
    assert np.isnan(table.stack("abc")).tolist() == [[0, 1, 0], [1, 0, 0], [1, 1, 1]]


def test_a_glitch_in_a_short_last_chunk_is_no_wrong_unit(read):
    wanted = [Column("a", "angle", gaps=True, largest=7)]
    assert len(read("a\n" + "1\n" * 2049 + "6553.5\n", wanted)) == 2050
    with pytest.raises(InputError, match=r"row 2051.*Is it in deg"):
        read("a\n" + "1\n" * 2049 + "90\n" * 200, wanted)


def test_times_may_be_dates(read):
    text = 'time\n1970-01-02T00:00:01.5Z\n1970-01-02 01:00:02+01:00\n"24:00:03,25"\n'
    assert read(text, [Column("time", "time")])["time"].tolist() == [86401.5, 86402, 86403.25]


def test_chunks_cover_the_table_and_the_decimal_mark_may_show_late(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK_ROWS", 4)
    (tmp_path / "t.tsv").write_text("j1\tx\n" + "0\t0\n" * 8 + "1,234\t0,5\n")
    chunks = list(read_chunks(tmp_path / "t.tsv", COLUMNS))
    assert [len(chunk) for chunk in chunks] == [4, 4, 1]
    assert (chunks[-1]["j1"], chunks[-1].rows) == (1.234, 10)
    monkeypatch.setattr(reader, "MAX_ROWS", 8)
    with pytest.raises(InputError, match="limit of 8 rows"):
        read_table(tmp_path / "t.tsv", COLUMNS)


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns(tmp_path):
    rows = [["Run 4"], [], [None, "X [mm]", "j1 [deg]"], [None, 1270, "90,0"], [None, -254.0, -45]]
    table = read_table(workbook(tmp_path / "t.xlsx", notes=[["x"]], data=rows), COLUMNS)
    np.testing.assert_allclose(table.stack(["j1", "x"]), EXPECTED)
    assert table.rows.tolist() == [4, 5]
    with pytest.raises(InputError, match="sheets one, two"):
        read_table(workbook(tmp_path / "t.xlsx", one=rows, two=rows), COLUMNS)


@pytest.mark.parametrize(
    ("start", "size", "message"),
    [(b"", 17 << 20, "limit of 16 MiB"), (b"<!DOCTYPE", 1, "entities")],
)
def test_a_workbook_that_would_blow_up_is_refused(tmp_path, start, size, message):
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", start + b" " * size)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.xlsx", COLUMNS)


def test_the_ur10_measurements_read_as_published():
    path = shared("public/ur10/measurements_joint_configurations.csv")
    wanted = [Column("elbow_joint", "angle"), Column("measurement_x", "length", unit="mm")]
    table = read_table(path, wanted)
    rows = list(csv.DictReader(path.read_text().replace(",", ".").splitlines(), delimiter=";"))
    assert len(table) == 1495
    assert table["elbow_joint"].tolist() == [float(row["elbow_joint"]) for row in rows]
    assert table["measurement_x"].tolist() == [1e-3 * float(row["measurement_x"]) for row in rows]


@given(st.lists(st.floats(-1e12, 1e12) | st.just(math.nan), min_size=1), st.sampled_from("ct"))
def test_what_is_written_reads_back(tmp_path_factory, values, kind):
    path, time = tmp_path_factory.mktemp("t") / f"t.{kind}sv", 1.7e9 + np.arange(len(values)) / 999
    write_table(path, {"time": time, "a,b": values})
    table = read_table(path, [Column("time", "time"), Column("a,b", gaps=True)])
    assert table["time"].tolist() == time.tolist()
    np.testing.assert_allclose(table["a,b"], values, rtol=1e-11)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_table(tmp_path / "t.csv", {"=1+1": [-1.5], "note": ['@a;"b"\nc']})
    with (tmp_path / "t.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["'=1+1", "note"], ["-1.5", '\'@a;"b"\nc']]
    assert read_table(tmp_path / "t.csv", [Column("=1+1")])["=1+1"] == -1.5


def test_a_failed_write_leaves_the_old_file_and_an_input_is_never_the_output(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), csv_writer(path) as write:
        write({"a": [1.0]})
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    (tmp_path / "link.csv").symlink_to(path)
    with pytest.raises(InputError, match="it is an input"):
        check_output(tmp_path / "link.csv", [None, path])


@pytest.mark.parametrize(
    "text",
    [
        "1.5,7,2\n3,7,4\n",
        "1,5;7;2\n3;7;4\n",
        "A title\n\n 1.5  7 2\n 3  7 4\n",
        "u\tv\tw\n1.5\t7\t2\n3\t7\t4",
    ],
)
def test_a_header_can_be_supplied(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    wanted = [Column("a", "length"), Column("b", "length")]
    table = read_table(tmp_path / "t.txt", wanted, ["a [mm]", "_", "b"])
    assert table.stack("ab").tolist() == [[0.0015, 2], [0.003, 4]]
