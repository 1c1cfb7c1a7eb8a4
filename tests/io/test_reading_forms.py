"""Numbers, dates, settings and summaries as people and instruments write them."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxprog as jp

# The same readings in each layout, and with numbers for names.
TABLES = {
    "long": "Serial,Hours,Wear\nA,0,1.5\nA,250,2.5\nA,500,3.5\nB,0,1.25\nB,250,2.25\nB,500,3.25\n",
    "wide": "Hours,A,B\n0,1.5,1.25\n250,2.5,2.25\n500,3.5,3.25\n",
    "numbered": "Hours,101,102\n0,1.5,1.25\n250,2.5,2.25\n500,3.5,3.25\n",
    "distance": "Distance,A,B\n0,1.5,1.25\n250,2.5,2.25\n500,3.5,3.25\n",
    "rows": "Serial,0,250,500\nA,1.5,2.5,3.5\nB,1.25,2.25,3.25\n",
}
MANY = "".join(
    f"Gain {n},{n}.5\nCalibrated {n},2024-01-{n + 10} 10:00\nRange {n},0,{n}\nMode {n},auto\n" for n in range(20)
)
SETTINGS = [
    "Date,2024-01-05,Operator,Kim\n",
    "Date,2024-01-05,10:00:00\n",
    "Start time,05.01.2024 10:00,Sample,12,Gain,5\n",
    "Sample,Alloy 7\nTemperature,85\n\n",
    "Sample:,Alloy,Time:,morning\n",
    "# exported 2024-01-05 10:00:00 by logger 7\n",
    "Channel,Range,Gain\n1,10,0.5\n\n",
    "Operator,Date,Gain\nKim,2024-01-05,5\n\n",
    "".join(f"Setting {n} = {n} 2024-01-05 10:00\n" for n in range(60)),
    "Logger X200,serial=441,date=2024-01-05\n",
    "Sample rate,10,Hz\nTime step,250,h\nGain,1,2\n",
    MANY,
    MANY + "[Data]\n",
]
SUMMARIES = [
    "\nSummary\nSerial,Final wear,Slope\nA,3.5,0.004\nB,3.25,0.004\n",
    "\nSerial,Mean,Max\nA,2.5,3.5\nB,2.25,3.25\n",
    "Serial,Mean,Max,Min,SD\nA,2.5,3.5,1.5,1\nB,2.25,3.25,1.25,1\n",
    "\nHours,Mean,SD\n0,1.4,0.2\n250,2.4,0.2\n500,3.4,0.2\n",
    "\nStatistic,101,102\nMean,2.5,2.25\nSlope,0.004,0.004\n",
    "\nResults\nSerial,Hours to limit,Verdict\nA,900,pass\nB,950,pass\n\nSigned by Kim\n",
    "\n\nSummary\nUnits tested,2\nMean wear,2.4\n",
]


@pytest.fixture
def read(tmp_path):
    def run(text, **options):
        (tmp_path / "file").write_text(text, encoding="utf-8", newline="")
        return jp.read(tmp_path / "file", **options)

    return run


def check(fleet, text=""):
    assert list(fleet.units) in (["A", "B"], ["101", "102"]), text
    assert fleet.time.tolist() == [0, 250, 500] * 2 and not fleet.labels.loads, text
    assert fleet.values[:, 0].tolist() == [1.5, 2.5, 3.5, 1.25, 2.25, 3.25], text


@pytest.mark.parametrize(("layout", "separator"), list(zip(TABLES, ",;\t,;", strict=True)))
def test_settings_above_and_summaries_below_are_left_out(read, layout, separator):
    for above, below in [*itertools.product(SETTINGS, [""]), *zip(["", *SETTINGS], SUMMARIES, strict=False)]:
        text = (above + TABLES[layout] + below).replace(",", separator)
        check(fleet := read(text), text)
        assert "left out" in fleet.notes[0]


@pytest.mark.parametrize("layout", TABLES)
def test_statistics_under_the_same_headers(read, layout):
    check(read(TABLES[layout] + "\n" + pd.read_csv(io.StringIO(TABLES[layout])).describe().to_csv()))


def test_a_summary_beside_the_table_or_between_its_parts(read):
    header, *rows = TABLES["long"].splitlines()
    check(read("\n".join([header + ",,Mean,2.4", rows[0] + ",,Max,3.5", *rows[1:]])))
    check(read("\n".join([header, *rows[:3], "", "Mean,Max", "2.5,3.5", "", header.upper(), *rows[3:]])))
    check(read(TABLES["wide"] + "\nMean,2.5,2.25\nSlope,0.004,0.004\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLES["wide"] + "\nHours,C,D\n0,1,2\n250,2,3\n500,3,4\n750,4,5\n", "Row 6 starts a second table"),
        (TABLES["long"] + "\nSerial,Hours,Depth\nA,0,1\nA,1,2\n", "Row 9 starts a second table"),
        (TABLES["wide"] + "\nOven failed,restarted\n750,4,5\n", "Row 6 .*not a number"),
        ("unit,time,Capacity,raw mV\nA,0,,5\nA,1,,6", "'Capacity' holds no numbers"),
        ("unit,time,Capacity,raw mV\nA,0,#REF!,5\nA,1,#REF!,6", "'Capacity' holds no numbers"),
        ("unit,time,Capacity,raw mV\nA,0,2 Ah,5\nA,1,=D3*2,6", "'Capacity' holds cells such as '2 Ah'"),
        ("time,value\n0,95%\n1,0.9", "Row 3 .*percentages or as fractions"),
        ('time,value\n0,"1,234 567"\n1,2\n2,3', "Row 2 .*not a number"),
        ("date,value\n2024-01-01 10:00 CET,1\n2024-01-02 10:00 IST,2", "Row 3 .*time zone"),
        ("date,value\n2024-01-01 10:00 CET,1\n2024-01-02 10:00,2", "Row 3 .*time zone"),
        ("A,B,C\n1,1,1\n2,3,4\n3,4,6\n4,5,7", "--time row"),
        ("Serial,n/a,250,500\nA,1,2,3\nB,1,2,4", "Column 2 is among the times"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, message):
    with pytest.raises(jp.InputError, match=message):
        read(text)


@pytest.mark.parametrize("layout", TABLES)
def test_lines_wrapped_whole_in_quotes(read, layout):
    lines = TABLES[layout].replace("A,", '"A",').splitlines()
    wrapped = ['"' + line.replace('"', '""') + '"' for line in lines]
    check(read("\r\n".join(wrapped)))
    check(read(";;\n".join([*wrapped, ""])))
    check(read("\n".join([lines[0], wrapped[1], *lines[2:]])))
    check(read("\n".join(wrapped).replace(",", ";").replace(".", ",")))


@pytest.mark.parametrize("header", ["Distance", "Sliding distance (m)", "Revolutions", "Betriebsdauer"])
def test_age_by_another_name(read, header):
    fleet = read(TABLES["wide"].replace("Hours", header) + "750,,\n")
    check(fleet)
    assert fleet.labels.time == header


def test_numbered_units_under_an_unknown_header_are_not_ages(read):
    fleet = read("Prüfling,0,10,20\n" + "".join(f"{unit},1,2,3\n" for unit in (2, 4, 6, 8)))
    assert list(fleet.units) == ["2", "4", "6", "8"]


def test_distance_is_the_reading_if_there_is_a_time(read):
    assert read(TABLES["long"].replace("Wear", "Distance")).labels.channels == ("Distance",)
    check(read(TABLES["long"].replace("Hours", "Distance")))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        *(([f"1{g}002,9668", f"1{g}003,761", f"1{g}004,55"], [1002.9668, 1003.761, 1004.55]) for g in " \xa0\u202f'’."),
        (["999,761", "1\xa0003,761"], [999.761, 1003.761]),
        (["999,761", "1\xa0003"], [999.761, 1003]),
        (["1'003.761", "999.761"], [1003.761, 999.761]),
        (["1,003,761", "999,761"], [1003761, 999761]),
        (["95%", "94", "0"], [95, 94, 0]),
    ],
)
def test_a_column_has_one_number_format(read, cells, values):
    text = "time\tvalue\n" + "".join(f"{time}\t{cell}\n" for time, cell in enumerate(cells))
    assert read(text).values[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("first", "second", "hours"),
    [
        *((f"2024-03-30 12:00{a}", f"2024-03-31 12:00{b}", 23) for a, b in [
            (" GMT+1", " GMT+2"), (" UTC+01:00", " UTC+02:00"), (" CET", " CEST"), (" EST", " EDT"), (" GMT", " BST"),
            (" GMT-5", " GMT−4"), (" (UTC+5:30)", " (UTC+6:30)"), (" +0100", " +0200"), ("Z", " gmt+1"),
        ]),
        ("3/30/2024 1:00:00 PM GMT+1", "3/31/2024 1:00:00 PM GMT+2", 23),
        ("Sat Mar 30 2024 12:00:00 GMT+0100 (CET)", "Sun Mar 31 2024 12:00:00 GMT+0200 (Summer Time)", 23),
        ("Sat Mar 30 12:00:00 CET 2024", "Sun Mar 31 12:00:00 CEST 2024", 23),
        ("2024-03-30 GMT+1", "2024-03-31 GMT+2", 23),
        ("2024-03-30 12:00 IST", "2024-03-31 12:00 IST", 24),
        ("0 days 00:00:00", "1 days 00:00:01.8", 24.0005),
        ("739252", "739253.5", 36),
    ],
)  # fmt: skip
def test_zones_and_durations(read, first, second, hours):
    assert_allclose(read(f"date,value\n{first},1\n{second},2").time, [0, hours], atol=1e-9)


def test_a_time_of_day_on_a_twelve_hour_clock(read):
    assert read("Date,Time,value\n2024-01-01,12:30 AM,1\n2024-01-01,6:00 PM,2").time.tolist() == [0, 17.5]


def test_every_type_of_date_and_duration_in_parquet(tmp_path):
    days, spans = pd.Series(pd.date_range("2024-01-01", periods=2)), pd.Series(pd.to_timedelta([0, 1], "D"))
    columns = [days.astype(f"{kind}[pyarrow]") for kind in ("timestamp[us]", "timestamp[s]", "date32", "date64")]
    columns += [days.dt.tz_localize("Asia/Tokyo"), days.dt.to_period("D"), spans, spans.astype("duration[ms][pyarrow]")]
    for column in columns:
        pd.DataFrame({"when": column, "value": [1, 2]}).to_parquet(tmp_path / "file")
        assert_allclose(jp.read(tmp_path / "file").time, [0, 24], err_msg=str(column.dtype))


@pytest.mark.parametrize(
    ("text", "options", "units"),
    [
        ("Serial,Wear\nA,1.5\nB,4\nA,2.5\nB,5", {}, {"A": [1.5, 2.5], "B": [4, 5]}),
        ("A,B\n1.5,4\n2.5,5", {}, {"A": [1.5, 2.5], "B": [4, 5]}),
        ("Wear\n1,5\n2,5", {}, {"1": [1.5, 2.5]}),
        ("1.5\n2.5\n", {}, {"1": [1.5, 2.5]}),
        ("1.5\t4\n2.5\t5", {"value": 2}, {"1": [4, 5]}),
    ],
)
def test_rows_are_counted_on_request(read, text, options, units):
    fleet = read(text, time="row", **options)
    assert fleet.to_frame().groupby("unit").value.agg(list).to_dict() == units
    assert fleet.time.tolist() == [1, 2] * len(units)
    with pytest.raises(jp.InputError):
        read(text, **options)


def test_loads_that_were_merged_across_units(read):
    def loads(entries):
        rows = (f"{unit},0,1,{entry}\n{unit},1,2," for unit, entry in zip("ABCD", entries, strict=True))
        return read("\n".join(["unit,time,value,Temp", *rows])).loads[::2, 0]

    assert loads([85, "", 105, ""]).tolist() == [85, 85, 105, 105]
    assert np.isnan(loads([85, "", 105, 125])[1])
    wide = read("Temperature,85,,105,\nHours,A,B,C,D\n0,1,1,1,1\n5,2,2,2,2")
    assert wide.loads[::2, 0].tolist() == [85, 85, 105, 105] and wide.labels.loads == ("Temperature",)
