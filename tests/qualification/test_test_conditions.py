"""Life tests whose temperatures, times and conditions are written in the usual ways."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxprog as jp
from jaxprog.qualification.stress_choice import usual_law

RATES = {55: 4e-6, 85: 1e-5, 95: 1.4e-5, 105: 2e-5}
LM80 = pd.DataFrame(
    [
        (f"{heat}-{led}", hour, np.exp(-rate * hour), heat)
        for heat, rate in RATES.items()
        for led in range(20)
        for hour in range(0, 7000, 1000)
    ],
    columns=["LED", "Hours", "Flux", "heat"],
)
COLUMNS = {
    "Ts (C)": {"Ts (C)": LM80.heat},
    "Tsp": {"Tsp": LM80.heat},
    "Tc [degC]": {"Tc [degC]": LM80.heat},
    "colour first": {"Color Temperature": 3000, "Temp": LM80.heat},
    "kelvin": {"Temperature": LM80.heat + 273.15},
    "fahrenheit": {"Case (°F)": LM80.heat * 1.8 + 32},
    "ambient first": {"Ambient temp": LM80.heat - 20, "Case temp": LM80.heat},
    "junction first": {"Tj (°C)": LM80.heat + 12, "Ts (°C)": LM80.heat},
    "as text": {"Temperature": LM80.heat.astype(str) + " °C"},
    "days": {"Hours": None, "Days": LM80.Hours / 24, "Ts": LM80.heat},
}


@pytest.mark.parametrize("name", COLUMNS)
def test_tm21_keeps_case_temperatures_apart(name, command, tmp_path):
    LM80.drop(columns="heat").assign(**COLUMNS[name]).dropna(axis=1).to_csv(tmp_path / "a.csv", index=False)
    code, out, told = command("tm21", tmp_path / "a.csv", "--temperature", 105, "--format", "csv")
    assert code == 0 and "warning" not in told
    assert_allclose(pd.read_csv(io.StringIO(out)).rate, [*RATES.values(), RATES[105]], rtol=1e-3)


def test_tm21_names_any_other_column_that_it_pools():
    with pytest.warns(jp.JaxprogWarning, match="differs with heat"):
        jp.tm21(jp.Fleet.from_frame(LM80, unit="LED", time="Hours", value="Flux"))


@pytest.fixture(scope="module")
def bonds(data):
    return pd.read_csv(data / "destructive/adhesive_bond_b.csv").rename(columns={"time": "Hours", "temp_c": "heat"})


def fitted(table, name, time="Hours"):
    fleet = jp.Fleet.from_frame(table, time=time, loads=name)
    return jp.fit(jp.PathModel("square-root", response="log", stress=usual_law(fleet, name)), fleet)


@pytest.mark.extended
def test_a_temperature_gives_one_activation_energy_in_any_unit(bonds):
    columns = {"T (C)": bonds.heat, "Temperature": bonds.heat + 273.15, "Oven (F)": bonds.heat * 1.8 + 32}
    fits = [fitted(bonds.assign(**columns), name) for name in columns]
    assert_allclose([fit.model.stress[0].activation_energy for fit in fits], 1.27, atol=0.01)
    celsius, fahrenheit = (np.array(jp.thermal_index(fits[at])) for at in (0, 2))
    assert_allclose(fahrenheit, 1.8 * celsius + 32, atol=0.01)
    with pytest.warns(jp.JaxprogWarning, match="far outside the 50 to 70 celsius"):
        jp.life_bounds(fits[0], 40, load=298.15)
    with pytest.warns(jp.JaxprogWarning, match="far outside the 323.15 to 343.15 kelvin"):
        jp.lifetime(fits[1], 40, load=25)


@pytest.mark.extended
def test_the_thermal_index_refers_to_hours_and_says_so(bonds):
    bonds = bonds.assign(Days=bonds.Hours / 24, **{"T (C)": bonds.heat})
    hours, days = (jp.thermal_index(fitted(bonds, "T (C)", time)) for time in ("Hours", "Days"))
    assert_allclose(days, hours, atol=0.01)
    assert days.life == pytest.approx(1e5 / 24) and "100,000 h" in repr(days)


def stability_study(months=(0, 3, 6, 9, 12, 18, 24), slope=0.25):
    stores, rng = [("25C/60%RH", slope, months), ("40C/75%RH", 1.2, [0, 1, 3, 6])], np.random.default_rng(0)
    rows = [(b, c, t, 100 - s * t + rng.normal(0, 0.3)) for b in "ABC" for c, s, ts in stores for t in ts]
    return pd.DataFrame(rows, columns=["Batch", "Storage", "Month", "Assay"])


def shelf_life(table, **options):
    return jp.shelf_life(
        jp.Fleet.from_frame(table, **{"unit": "Batch", "time": "Month", "value": "Assay"} | options), lower=90
    )


def test_a_shelf_life_is_that_of_the_long_term_condition():
    table = stability_study(slope=0.3)
    expected = shelf_life(table[table.Storage < "3"].assign(Analyst=np.resize(["x", "y"], 21))).life
    for rows in (table, table.assign(Storage=table.Storage.str[:2].astype(int))):
        with pytest.warns(jp.JaxprogWarning, match="from Storage 25"):
            assert shelf_life(rows).life == pytest.approx(expected)


def test_a_shelf_life_is_at_most_a_year_beyond_the_data():
    table = stability_study().query("Storage < '3'")
    with pytest.warns(jp.JaxprogWarning, match="over 12 months beyond.* to 36 at most"):
        shelf_life(table)
    with pytest.warns(jp.JaxprogWarning, match="to 3 at most"):
        shelf_life(table.assign(Years=table.pop("Month") / 12), time="Years")


def test_a_fit_names_the_columns_that_it_ignores_and_a_poor_fit():
    rng, times, lot = np.random.default_rng(0), np.arange(1.0, 21), np.resize(["a", "b"], (24, 1))
    wear = np.where(lot == "a", 1, 2) * times + rng.normal(0, 0.3, (24, 20)).cumsum(1) + rng.normal(0, 0.2, (24, 20))
    table = jp.Fleet.from_arrays(times, wear).to_frame().assign(lot=lot.repeat(20), shelf=np.repeat(range(4), 120))
    fit = jp.fit(jp.WienerProcess(), jp.Fleet.from_frame(table), screen=False)
    assert fit.ignored == ("lot",) and "poorly" not in fit.summary()
    with pytest.warns(jp.JaxprogWarning, match="differs with lot"):
        jp.lifetime(fit, 50)
    with pytest.warns(jp.JaxprogWarning, match="fits these readings poorly"):
        jp.fit(
            jp.WienerProcess(), jp.Fleet.from_frame(table), freeze={"noise_sd": 0.02, "diffusion": 0.03}, screen=False
        )


def test_specimens_without_names_are_units(data, tmp_path):
    fleet = jp.read(data / "as_saved/adhesive_bond_c.txt")
    assert (fleet.lengths == 1).all() and fleet.labels.loads == ("celsius", "RH")
    (path := tmp_path / "a.csv").write_text("Days,Strength\n1,9\n2,8\n1,9.5\n2,7")
    with pytest.raises(jp.InputError, match="unit='row'"):
        jp.read(path)
    assert len(jp.read(path, unit="row")) == 4


@pytest.mark.parametrize(
    "rows",
    [
        [["A", None, "B", None], ["EFC", "Capacity"] * 2, [0, 9, 0, 8], [5, 7, 6, 6], [10, 5, None, None]],
        [["Cycle", "A", None, "Cycle", "B"], [0, 9, None, 0, 8], [5, 7, None, 6, 6], [10, 5, *[None] * 3]],
        [["Cycle", "A", "B"], [0, 9, 8], [5, 7, None], [6, None, 6], [10, 5, "585 cycles"], [15, "failed here", None]],
    ],
)
def test_units_side_by_side_in_a_workbook(rows, tmp_path):
    pd.DataFrame(rows).to_excel(tmp_path / "a.xlsx", header=False, index=False)
    fleet = jp.read(tmp_path / "a.xlsx")
    assert fleet.to_frame().values.tolist() == [["A", 0, 9], ["A", 5, 7], ["A", 10, 5], ["B", 0, 8], ["B", 6, 6]]
    assert fleet.notes


def test_a_young_and_fast_lot_is_no_storage_condition():
    table = stability_study().query("Batch == 'A'")
    table = table.assign(Batch=np.where(table.pop("Storage") < "3", "old", "young"))
    expected = shelf_life(table)
    assert expected.life < 12 and shelf_life(table.assign(Lot=table.Batch)).life == pytest.approx(expected.life)
