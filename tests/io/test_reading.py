"""Files as people save them give the fleet of the clean file; ambiguous ones get a message that settles it."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

import jaxprog as jp
from jaxprog.io.reading import bulk, read_thresholds, request
from jaxprog.results.export import to_csv

NAMES = ["007", "7", "Prüf B", "A-1", "NA", "1e3", "x,y", "=1+2", "#4", "Cell 12", 'say "hi"']
HEADERS = {
    "unit": ["unit", "Unit Number", "Serial", "SPECIMEN ID", "serial_no", "DeviceID"],
    "time": ["time", "Hours", "Cycles (x100)", "Age [days]", "elapsed_h", "Thousands of Hours"],
    "value": ["value", "Wear (µm)", "Capacity_Ah", "Reading", "ΔR"],
}


def random_table(rng):
    """A long table with ragged units on a common grid of times."""
    grid = np.sort(rng.choice(5000, rng.integers(4, 9), replace=False))
    rows = [
        (name, time, round(rng.normal(2, 1) * 10.0 ** rng.integers(-2, 4), 4) + 0.00005)
        for name in rng.choice(NAMES, rng.integers(2, 6), replace=False)
        for index, time in enumerate(grid)
        if index < 3 or rng.random() < 0.8
    ]
    return pd.DataFrame(rows, columns=["unit", "time", "value"])


def laid_out(table, layout, rng):
    headers = {role: rng.choice(choices) for role, choices in HEADERS.items()}
    if layout == "long":
        return table.sample(frac=1, random_state=rng)[rng.permutation(table.columns)].rename(columns=headers)
    index, columns = ("time", "unit") if layout == "column-per-unit" else ("unit", "time")
    return table.pivot(index=index, columns=columns, values="value").rename_axis(headers[index]).reset_index()


def as_text(sheet, rng):
    separator, decimal = [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")][rng.integers(6)]
    if rng.random() < 0.5:
        sheet = sheet.rename(columns=lambda name: f" {name} ")
    missing = rng.choice(["", "n/a", "N/A", "-", "#N/A"])
    lines = sheet.to_csv(index=False, sep=separator, decimal=decimal, na_rep=missing).splitlines()
    for _ in range(rng.integers(3)):
        lines.insert(rng.integers(1, len(lines)), rng.choice(["", "  ", separator * (sheet.shape[1] - 1)]))
    title = [[], ["Life test, spring", ""], [f"Operator{separator}Kim", f"Temperature{separator}85"]][rng.integers(3)]
    footer = [[], ["", separator.join(["Mean", *"1" * (sheet.shape[1] - 1)])], ["End of report"]][rng.integers(3)]
    text = rng.choice(["\n", "\r\n"]).join(title + lines + footer)
    return text.replace("Δ", "d").encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))


def as_workbook(sheet, rng):
    file = io.BytesIO()
    with pd.ExcelWriter(file, engine="openpyxl") as book:
        sheet.to_excel(book, index=False, startrow=2, startcol=int(rng.integers(2)))
        for cell in (cell for row in book.sheets["Sheet1"].iter_rows() for cell in row if cell.data_type == "f"):
            cell.data_type = "s"
        book.sheets["Sheet1"]["A1"] = "Life test"
    return file.getvalue()


def as_parquet(sheet, rng):
    return sheet.rename(columns=str).to_parquet()


def rows_of(table):
    return sorted(table[["unit", "time", "value"]].dropna().itertuples(index=False, name=None))


@pytest.fixture
def read(tmp_path):
    def run(contents, **options):
        (tmp_path / "file").write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return jp.read(tmp_path / "file", **options)

    return run


@pytest.mark.parametrize("layout", ["long", "column-per-unit", "row-per-unit"])
@pytest.mark.parametrize(("write", "cases"), [(as_text, 100), (as_workbook, 15), (as_parquet, 15)])
def test_random_fleets_come_back_from_every_form(read, layout, write, cases):
    for seed in range(cases):
        rng = np.random.default_rng(seed)
        table = random_table(rng)
        contents = write(laid_out(table, layout, rng), rng)
        found, expected = rows_of(read(contents).to_frame()), rows_of(table)
        assert [row[:2] for row in found] == [row[:2] for row in expected], (seed, contents)
        np.testing.assert_allclose([row[2] for row in found], [row[2] for row in expected], rtol=1e-14)


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H:%M", "%d %b %Y %H:%M"],
)
def test_random_dates_become_hours_since_each_units_start(read, form):
    for seed in range(10):
        table = random_table(np.random.default_rng(seed))
        stamps = pd.Timestamp("2023-01-20") + pd.to_timedelta(table.time - table.time.min(), "h")
        fleet = read(table.assign(time=stamps.dt.strftime(form)).rename(columns={"time": "Date"}).to_csv(index=False))
        np.testing.assert_allclose(fleet.time, table.time - table.time.min(), atol=1e-9)


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("Date,Time,value\n2024-01-01,06:00,1\n2024-01-02,18:30,2", [0, 36.5]),
        ("date,value\n2024-03-31T01:00+01:00,1\n2024-03-31T03:00+02:00,2", [0, 1]),
        ("date,value\n45292,1\n45293.5,2", [0, 36]),
        ("date,value\n20240131,1\n20240201,2", [0, 24]),
        ("elapsed,value\n0:30:00,1\n100:15:00,2", [0.5, 100.25]),
        ("timestamp,value\n1700000000,1\n1700000060,2", [0, 60]),
        ("Unit,0 h,250 h\nA,1,2", [0, 250]),
        ("Serial,2024-01-01,2024-01-03\nA,1,2", [0, 48]),
        ('time,value\n250,1.5\n"1,000",2.5', [250, 1000]),
        ("time;value\n250;1,5\n1.000;2,5", [250, 1000]),
        ("time;value\n250;1,5\n1\xa0000;2,5", [250, 1000]),
        ("  Time (h)   Wear\n     0   1.5\n   250   2.5\n", [0, 250]),
        ("Time,Wear\nh,mm\n0,1.5\nTime,Wear\n250,2.5", [0, 250]),
        (gzip.compress(b"time,value\n0,1\n5,2", mtime=0), [0, 5]),
    ],
)
def test_other_ways_to_write_times(read, text, times):
    np.testing.assert_allclose(read(text).time, times, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "message", "options", "values"),
    [
        ("unit,time,Capacity,Voltage\nA,0,1,3\nA,1,2,4", "Capacity, Voltage.*--value", {"value": "voltage"}, [3, 4]),
        ("unit,Cycle,Hours,value\nA,0,9,1\nA,1,5,2", "Cycle, Hours.*--time", {"time": "Hours"}, [2, 1]),
        ("unit,time,value,value\nA,0,1,3\nA,1,2,4", "--value 3", {"value": 4}, [3, 4]),
        ("Time,Capacity,Voltage\n0,1,3\n1,2,4", "--layout column-per-unit", {"value": "Voltage"}, [3, 4]),
        ("date,value\n01/02/2024,1\n02/01/2024,2", "Row 2 .*--dates day-first", {"dates": "day-first"}, [2, 1]),
        ("date,value\n01/02/2024,1\n02/01/2024,2", "--dates month-first", {"dates": "month-first"}, [1, 2]),
        ("time\tvalue\n0\t1,234\n1\t1,250", "Row 2 .*1.234 or 1234.*--decimal", {"decimal": ","}, [1.234, 1.25]),
        ("time\tvalue\n0\t1,234\n1\t1,250", "--decimal", {"decimal": "."}, [1234, 1250]),
        ("A,0,1.5\nA,1,2.5", "--unit 1 --time 2 --value 3", {"unit": 1, "time": 2, "value": 3}, [1.5, 2.5]),
        ("1,5,7\n2,3,4", "--layout row-per-unit", {"layout": "row-per-unit"}, [2, 3, 4]),
        ("time,value\n0,1\n0,2\n1,3\n1,4", "Times repeat.*--layout long", {"layout": "long"}, [1, 2, 3, 4]),
    ],
)
def test_an_ambiguous_file_is_settled_by_the_option_that_its_message_names(read, text, message, options, values):
    with pytest.raises(jp.InputError, match=message):
        read(text)
    assert read(text, **options).values[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "empty"),
        ("unit,time,value\n", "no rows of readings"),
        ("Title\n\nunit,time,value\nA,0,1\nA,1,2\nA,2,1.2x", "Row 6 of column 'value' holds '1.2x'"),
        ("unit,time,value\nA,0,1\nA,,2", "Row 3 has a reading but no time"),
        ("unit,time,value\nA,0,1\nA,1,2\n,2,3", "Row 4 has no name"),
        ("unit,time,value\nA,0,1\nA,1,2\nA,2,2,5", "Row 4 .*beyond the last header"),
        ('unit,time,value\nA,0,1\n"A,1,2\nA,2,3\nA,3,4\n', "Row 3 opens a quote"),
        ("date,value\n13/01/2024,1\n01/14/2024,2", "Row 2 .*day first.*row 3 .*month first"),
        ("date,value\n2024-01-05,1\n2024-13-01,2", "Row 3 .*not a date"),
        ("Time,A,A\n0,1,2\n1,2,3", "several are called A"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 cut short", "not a workbook"),
        (b"PAR1 cut short", "Parquet file is damaged"),
    ],
)
def test_a_broken_file_is_refused_with_the_place(read, contents, message):
    with pytest.raises(jp.InputError, match=message):
        read(contents)


def test_damage_anywhere_is_an_input_error_or_a_fleet(read):
    for seed in range(300):
        rng = np.random.default_rng(seed)
        layout = ["long", "column-per-unit", "row-per-unit"][seed % 3]
        contents = bytearray(as_text(laid_out(random_table(rng), layout, rng), rng))
        for at in rng.integers(len(contents), size=4):
            contents[at] = rng.choice(list(b',;"\n\t 0.-e:/\xff'))
        try:
            assert len(read(bytes(contents[: rng.integers(len(contents) * 2)])))
        except jp.InputError as error:
            assert "file" in str(error)


def test_what_is_left_out_is_noted(read):
    fleet = read("Report\nunit,time,value,Remarks,temp\nA,0,1,ok,20\nA,1,n/a,,20\nMean,0,1,,\nMean,1,1,,\nTotal,,1,,")
    assert list(fleet.units) == ["A"] and fleet.labels.loads == ("temp",)
    for told in ("1 ('Report'), 7 ('Total 1')", "not used: Remarks", "no reading: 1", "not units: Mean"):
        assert told in " ".join(fleet.notes)


def test_max_is_a_unit_if_it_has_many_rows_and_otherwise_a_summary(read):
    assert list(read("unit,time,value\nA,0,1\nMax,0,1\nMax,1,2").units) == ["A", "Max"]
    assert read("time,A,B,Max\n0,1,2,2\n1,2,3,3").notes == ("Columns not used: Max.",)


def test_merged_cells_and_a_column_of_measurement_units(read):
    fleet = read("Serial,Hours,Wear,Unit\nA,0,1,mm\n,1,2,mm\nB,0,3,mm\n,1,4,mm")
    assert rows_of(fleet.to_frame()) == [("A", 0, 1), ("A", 1, 2), ("B", 0, 3), ("B", 1, 4)]


def test_another_script_is_read_in_its_code_page(read):
    text = "unit,time,value\nОбразец первый,0,1\nОбразец второй,0,2"
    for options in ({}, {"encoding": "cp1251"}):
        assert list(read(text.encode("cp1251"), **options).units) == ["Образец первый", "Образец второй"]


def test_a_sheet_is_chosen_by_name(read):
    file = io.BytesIO()
    with pd.ExcelWriter(file, engine="openpyxl") as book:
        for name, value in {"Hot": 1.234, "Cold": 2.345}.items():
            table = pd.DataFrame({"Date": pd.to_datetime(["2024-02-01", "2024-02-03"]), "value": value})
            table.to_excel(book, sheet_name=name, index=False)
    assert rows_of(read(file.getvalue(), sheet="cold", decimal=",").to_frame()) == [("1", 0, 2.345), ("1", 48, 2.345)]


@pytest.mark.parametrize("what", request.MOST)
def test_each_limit_refuses(read, monkeypatch, what):
    monkeypatch.setitem(request.MOST, what, 2)
    with pytest.raises(jp.InputError, match=f"{what}, and the limit is 2"):
        read("unit,time,value\nA,0,1\nB,0,1\nC,0,1")


def test_many_units_in_any_order_are_sorted():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"unit": rng.integers(90_000, size=200_000), "time": rng.integers(5, size=200_000)})
    table["value"] = rng.normal(size=len(table))
    expected = table.assign(order=pd.factorize(table.unit)[0]).sort_values(["order", "time", "value"])
    np.testing.assert_array_equal(jp.Fleet.from_frame(table).values[:, 0], expected.value)


def large_file(rng):
    """A few thousand rows in a random form, with up to one oddity in the middle."""
    names = rng.choice([*NAMES, "008"] if rng.random() < 0.5 else ["007", "7", "12", "0012"], 4, replace=False)
    table = pd.DataFrame({"unit": np.repeat(names, 800), "time": np.tile(6 * np.arange(800), 4)})
    table["value"] = np.where(rng.random(3200) < 0.02, np.nan, rng.normal(5, 3, 3200).round(rng.integers(2, 5)))
    table["Temp"] = rng.integers(20, 90, 3200)
    if rng.random() < 0.3:
        stamps = pd.Timestamp("2023-01-20") + pd.to_timedelta(table.time, "h")
        table["time"] = stamps.dt.strftime(str(rng.choice(["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%Y-%m-%dT%H:%MZ"])))
    table = table.sample(frac=1, random_state=rng) if rng.random() < 0.5 else table
    contents = as_text(table[rng.permutation(table.columns)], rng)
    lines, at = contents.split(b"\n"), rng.integers(1000, 2000)
    header = next((line for line in lines if b"value" in line), b"")
    oddities = [b"", header, b"remark", b'"' + lines[at], lines[at].replace(b"1", b"x"), b" " + lines[at]]
    if rng.random() < 0.4 and b"\0" not in contents:
        lines.insert(at, oddities[rng.integers(len(oddities))])
    return b"\n".join(lines)


@pytest.mark.extended
def test_the_shortcut_for_large_files_changes_nothing(read, monkeypatch):
    def outcome(contents):
        try:
            fleet = read(contents)
        except jp.InputError as error:
            return str(error)
        return fleet.to_frame().to_csv(), fleet.labels, fleet.notes

    taken, spliced = [], bulk._spliced
    monkeypatch.setattr(bulk, "_spliced", lambda *arguments: (spliced(*arguments), taken.append(1))[0])
    monkeypatch.setattr(bulk, "_BLOCK_BYTES", 4096)
    monkeypatch.setattr(bulk, "_END_ROWS", 450)
    for seed in range(80):
        contents = large_file(np.random.default_rng(seed))
        monkeypatch.setattr(bulk, "_LEAST_BYTES", np.inf)
        expected = outcome(contents)
        monkeypatch.setattr(bulk, "_LEAST_BYTES", 0)
        assert outcome(contents) == expected, seed
    assert len(taken) >= 10


def test_a_fleet_shares_no_memory_with_what_it_was_made_from():
    times, values = np.arange(3.0), np.ones((1, 3))
    frame = pd.DataFrame({"unit": 1, "time": times, "value": 1.0})
    fleets = jp.Fleet.from_arrays(times, values), jp.Fleet.from_frame(frame)
    times[0] = values[0, 0] = frame.loc[0, "time"] = frame.loc[0, "value"] = -1
    assert [(fleet.time[0], fleet.values[0, 0]) for fleet in fleets] == [(0, 1)] * 2


def test_exported_names_come_back(read):
    names = ["=1+2", "@x", "-3", "'=y", "it's", "a\rb"]
    text = to_csv(pd.DataFrame({"unit": names, "time": 1, "value": 2}))
    assert list(read(text).units) == names


def test_csv_output_quotes_what_could_split_a_cell_and_spells_out_control_codes():
    text = to_csv(pd.DataFrame({"unit": ["a;=b", "a\tb", "a\nb", "\x1b[31m\0", "a\u2028b"], "x;y": 1.5}))
    assert text == 'unit,"x;y"\n"a;=b",1.5\n"a\tb",1.5\n"a\nb",1.5\n\\x1b[31m\\x00,1.5\na\\u2028b,1.5\n'


def test_a_file_of_thresholds(tmp_path):
    (tmp_path / "limits").write_text("Serial;Limit\n007;1,5\nB;80%\nC;+20%\nD;-20 %")
    assert read_thresholds(tmp_path / "limits") == {"007": "1.5", "B": "80.0%", "C": "+20.0%", "D": "-20.0%"}


@pytest.mark.parametrize(
    ("name", "clean", "rounding"),
    [
        ("laser_tabs.txt", "trial/gaas_laser.csv", 0),
        ("laser_value_first.csv", "trial/gaas_laser.csv", 0),
        ("laser_row_per_unit.txt", "trial/gaas_laser.csv", 0.00501),
        ("resistor.csv", "other/carbon_film_resistor.csv", 0),
    ],
)
def test_files_as_saved_hold_the_clean_data(data, name, clean, rounding):
    fleet, expected = jp.read(data / "as_saved" / name), pd.read_csv(data / clean)
    np.testing.assert_array_equal(fleet.owner, pd.factorize(expected.unit)[0])
    np.testing.assert_array_equal(fleet.time, expected.time)
    np.testing.assert_allclose(fleet.values[:, 0], expected.value, rtol=1e-15, atol=rounding)
    np.testing.assert_array_equal(fleet.loads, expected.iloc[:, 3:])


def test_the_other_files_as_saved(data):
    cells = jp.read(data / "as_saved/battery_column_per_unit.csv")
    wide = pd.read_csv(data / "as_saved/battery_column_per_unit.csv", index_col=0)
    assert list(cells.units) == ["Cell 1", "Cell 2", "Cell 3", "Cell 4"]
    np.testing.assert_allclose(cells.values.reshape(4, -1), wide.T, rtol=1e-15)
    lamps = jp.read(data / "as_saved/output_cp1252.csv")
    assert (len(lamps), lamps.labels.channels) == (36, ("Output Performance",))
    assert lamps.labels.loads == ("Temperature (°C)", "Current (mA)")
