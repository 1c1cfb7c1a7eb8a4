"""Workbooks, folders, Parquet data sets and MATLAB files."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import xlwt
from numpy.testing import assert_allclose

import jaxprog as jp

TABLE = pd.DataFrame({"unit": ["007"] * 3 + ["B"] * 3, "time": [0.0, 5, 9] * 2, "value": [1.5, 2, 3, 1.25, 2.5, 4]})
UNITS = {name: rows.drop(columns="unit") for name, rows in TABLE.groupby("unit")}


def check(fleet, names=("007", "B")):
    assert list(fleet.units) == list(names)
    assert (fleet.time.tolist(), fleet.values[:, 0].tolist()) == (TABLE.time.tolist(), TABLE.value.tolist())


def rows(frame):
    return [list(frame), *frame.to_numpy().tolist()]


@pytest.fixture
def book(tmp_path):
    def save(sheets, formats=(), merged=(), hidden=()):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for name, lines in sheets.items() if isinstance(sheets, dict) else [("Data", sheets)]:
            sheet = workbook.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for line in lines:
                sheet.append(line)
        for cell, code in dict(formats).items():
            sheet[cell].number_format = code
        for cells in merged:
            sheet.merge_cells(cells)
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, re.sub(old, new, part))
    return path


def test_formulas_with_no_stored_value_are_named(book):
    lines = [["unit", "time", "raw mV", "capacity"], ["A", 0, 5, "=C2*2"], ["A", 1, 4, "=C3*2"]]
    empty = rb"<v ?/>|<v></v>"
    for stored in (b"<v/>", b"<v>0</v>"):
        for options in ({}, {"value": "capacity"}):
            with pytest.raises(jp.InputError, match="Row 2 of column 'capacity' holds a formula with no stored value"):
                jp.read(rewritten(book(lines), empty, stored), **options)
    assert jp.read(book(lines), value="raw mV").values[:, 0].tolist() == [5, 4]
    assert jp.read(rewritten(book(lines), empty, b"<v>8</v>"), value="capacity").values[:, 0].tolist() == [8, 8]
    with pytest.raises(jp.InputError, match="Row 3 of column 'B' holds a formula"):
        jp.read(book([["time", "A", "B"], [0, 1, 2], [1, 2, "=C2+1"]]))
    assert len(jp.read(book([["time", "A", "B", "Mean"], [0, 1, 2, "=B2"], [1, 2, 3, "=B3"]]))) == 2


def test_percentages_are_read_as_shown(book, tmp_path):
    lines = [["time", "value"], [0, 1], [1, 0.9], [2, 0.57123], [3, 55]]
    expected = [100, 90, 57.123, 55]
    path = book(lines, {"B2": "0%", "B3": "0.00%", "B4": "0.0%;[Red]-0.0%", "B5": '0"%"'})
    assert jp.read(path).values[:, 0].tolist() == expected

    sheet = (old := xlwt.Workbook()).add_sheet("Data")
    for row, (time, value) in enumerate(lines):
        sheet.write(row, 0, time)
        sheet.write(row, 1, value, xlwt.easyxf(num_format_str="0%" if 0 < row < 4 else "General"))
    old.save(tmp_path / "old.xls")
    assert jp.read(tmp_path / "old.xls").values[:, 0].tolist() == expected

    def cell(value, kind):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        return f'<table:table-cell office:value-type="{kind}" office:value="{value}"/>'

    pairs = (cell(time, "float") + cell(value, "float" if value == 55 else "percentage") for time, value in lines)
    table = "".join(f"<table:table-row>{pair}</table:table-row>" for pair in pairs)
    with zipfile.ZipFile(tmp_path / "open.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        spaces = 'xmlns:office="o" xmlns:table="t" xmlns:text="x"'
        archive.writestr("content.xml", f'<d {spaces}><table:table table:name="Data">{table}</table:table></d>')
    assert jp.read(tmp_path / "open.ods").values[:, 0].tolist() == expected


def test_durations_keep_their_fractions_of_a_second(book):
    seconds = [0.25, 1.5, 90_000.125]
    path = book([["time", "value"], *([datetime.timedelta(seconds=each), 1] for each in seconds)])
    assert_allclose(jp.read(path).time * 3600, seconds, rtol=1e-12)


def test_merged_cells_hold_for_all_their_rows(book):
    lines = [["unit", "time", "value", "Temp"], *([unit, time, time, 85] for unit in "ABCD" for time in (0, 1))]
    lines[7][3] = lines[8][3] = None
    fleet = jp.read(book(lines, merged=["A2:A3", "D2:D7"]))
    assert_allclose(fleet.loads[:, 0], [85] * 6 + [np.nan] * 2)


def test_whole_lines_in_one_column(book):
    check(jp.read(book([[line] for line in TABLE.to_csv(index=False).splitlines()])))


def test_a_stray_cell_far_away_is_refused(book):
    path = rewritten(book([["time", "value"], [0, 1], [1, 2]]), rb'r="(A|B)?3"', rb'r="\g<1>1000000"')
    with pytest.raises(jp.InputError, match="too many cells"):
        jp.read(rewritten(path, b'"B1000000"', b'"XFD1000000"'))


def test_a_sheet_per_unit_and_sheets_by_number(book):
    others = {"Setup": [["Gain", 5], ["Volts", 12]], "Summary": rows(UNITS["B"]), "Old": rows(UNITS["B"])}
    path = book({name: rows(frame) for name, frame in UNITS.items()} | others, hidden=["Old"])
    check(fleet := jp.read(path))
    assert all(name in " ".join(fleet.notes) for name in others)
    for sheet in (2, "2", " b"):
        assert jp.read(path, sheet=sheet).values[:, 0].tolist() == [1.25, 2.5, 4]
    for sheet in (0, 6, "C"):
        with pytest.raises(jp.InputError, match="from number 1, are 007, B"):
            jp.read(path, sheet=sheet)


def test_sheets_of_several_units_or_other_quantities_need_a_choice(book):
    path = book({"Hot": rows(TABLE), "Cold": rows(TABLE.assign(unit=TABLE.unit + "c"))})
    with pytest.raises(jp.InputError, match=r"Hot, Cold.*--sheet Hot"):
        jp.read(path)
    assert len(jp.read(path, sheet="*")) == 4
    path = book({name: rows(UNITS["B"].rename(columns={"value": name})) for name in ("Wear", "Depth")})
    with pytest.raises(jp.InputError, match=r"Wear.*Depth.*--sheet Wear"):
        jp.read(path)


@pytest.fixture
def folder(tmp_path):
    def save(files):
        for name, frame in files.items():
            (path := tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(frame if isinstance(frame, str) else frame.to_csv(index=False))
        return tmp_path / "in"

    return save


def test_a_file_per_unit(folder, command):
    clutter = {"README.txt": "1,2\n3,4", "plot.png": "", ".hidden.csv": "", "~$lock.xlsx": "", "new.csv": "time,value"}
    path = folder({"cell 10.csv": UNITS["B"], "cell 2.csv": UNITS["007"].iloc[:, ::-1], **clutter})
    check(fleet := jp.read(path), ["cell 2", "cell 10"])
    assert "plot.png" in fleet.notes[0] and "new.csv" in fleet.notes[1]
    check(jp.read(path / "cell*.csv"), ["cell 2", "cell 10"])
    assert "2: cell 2, cell 10" in command("inspect", path / "c*")[1]
    assert list(jp.read(path / "cell 2.csv", unit="file").units) == ["cell 2"]
    with pytest.raises(jp.InputError, match="No file matches"):
        jp.read(path / "*.tsv")


@pytest.mark.parametrize(
    "files",
    [
        {f"{name}/data.csv": frame for name, frame in UNITS.items()},
        {f"{name}.csv": frame.assign(Unit="mm") for name, frame in UNITS.items()},
        {f"{name}.csv": frame.assign(Mode="discharge") for name, frame in UNITS.items()},
        {f"unit={name}/x.csv": frame for name, frame in UNITS.items()},
        {f"day {time:g}.csv": frame for time, frame in TABLE.groupby("time")},
    ],
)
def test_other_ways_to_spread_units_over_files(folder, files):
    check(jp.read(folder(files)))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.csv": TABLE, "b.csv": TABLE}, "Unit 007 has readings over the same times in a.csv and in b.csv"),
        ({"a.csv": UNITS["B"], "a.txt": UNITS["B"]}, "Unit a has readings over the same times"),
        ({"a.csv": "Time (h),Wear\n0,1", "b.csv": "Time (min),Wear\n0,1"}, r"Time \(h\).*Time \(min\)"),
        ({"a.csv": "Time,Wear (mm)\n0,1", "b.csv": "Time,Wear (µm)\n0,1"}, "mm.*µm"),
        ({"a.csv": UNITS["B"], "b.csv": "time,value\n0,1\n1,2\n2,x3"}, "b.csv: Row 4"),
    ],
)
def test_files_that_do_not_belong_together(folder, files, message):
    with pytest.raises(jp.InputError, match=message):
        jp.read(folder(files))


@pytest.mark.parametrize("keys", [["unit"], ["temp", "unit"], ["temp"], ["time"]])
def test_a_partitioned_parquet_folder(tmp_path, keys):
    TABLE.assign(temp=[55] * 3 + [85] * 3).to_parquet(tmp_path, partition_cols=keys)
    (tmp_path / "_SUCCESS").touch()
    check(fleet := jp.read(tmp_path))
    assert fleet.loads[:, 0].tolist() == [55] * 3 + [85] * 3


def test_parquet_files_cut_at_any_row(tmp_path):
    for part in (0, 1):
        TABLE[part::2].to_parquet(tmp_path / f"part-{part}.parquet", index=False)
    check(jp.read(tmp_path))


VECTORS = {"unit": TABLE.unit.to_numpy(object), "time": TABLE.time.to_numpy(), "value": TABLE.value.to_numpy()}
MATRIX = TABLE.value.to_numpy().reshape(2, 3)
STRUCTS = [(name, frame.time.to_numpy(), frame.value.to_numpy()) for name, frame in UNITS.items()]


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        (VECTORS, UNITS),
        ({"data": VECTORS, "gain": 5}, UNITS),
        ({"cells": np.array(rows(TABLE), object)}, UNITS),
        ({"log": TABLE.to_records(index=False)}, UNITS),
        ({"cells": np.array(STRUCTS, [(name, object) for name in ("name", "hours", "wear")])}, UNITS),
        ({"A": UNITS["007"].to_dict("list"), "B": UNITS["B"].to_dict("list")}, "AB"),
        ({"t": [0, 5, 9], "wear": MATRIX}, "12"),
        ({"t": [0, 5, 9], "wear": MATRIX.T, "names": ["007", "B"]}, UNITS),
    ],
)
def test_matlab_arrays(tmp_path, variables, names):
    scipy.io.savemat(tmp_path / "file.mat", variables, do_compression=True)
    check(jp.read(tmp_path / "file.mat"), names)


def test_a_matlab_matrix_needs_its_columns_by_number(tmp_path):
    scipy.io.savemat(path := tmp_path / "file.mat", {"M": TABLE.assign(unit=[1] * 3 + [2] * 3).to_numpy()})
    check(jp.read(path, unit=1, time=2, value=3), "12")
    with pytest.raises(jp.InputError, match="--unit 1 --time 2"):
        jp.read(path)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(jp.InputError, match="damaged"):
        jp.read(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_tables_and_timetables(tmp_path, version):
    matio = pytest.importorskip("matio")
    dated = TABLE.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(TABLE.time, "h")).set_index("time")
    matio.save_to_mat(str(tmp_path / "file.mat"), {"T": TABLE, "TT": dated}, version=version)
    check(jp.read(tmp_path / "file.mat", sheet="T"))
    assert_allclose(jp.read(tmp_path / "file.mat", sheet="TT").time, TABLE.time, atol=1e-9)
