import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from pv_pipeline.core.errors import FileError

TIMES = pd.date_range("2024-05-14", periods=48, freq="30min", name="time")


def export(**columns):
    return pd.DataFrame(columns, TIMES).to_csv()


@pytest.mark.parametrize(
    ("variable", "unit", "cells", "expected"),
    [
        ("power.cat 3512.2", "MW", 0.4, 400),
        ("power.big", "kWh_counter", 1000 + np.arange(48) * 100, 200),
        ("battery_charge", "%", 35, 35),
        ("battery_charge", "fraction", 0.35, 35),
        ("battery_charge", "MWh", 1.2, 1200),
        ("battery_charge", "kWh", "1.2 MWh", 1200),
        ("fuel", "litros", 40, 80),
        ("fuel", "l/h", 40, 40),
        ("fuel", "L_counter", 5000 + np.arange(48) * 40, 80),
        ("fuel", "galones", 10, 75.70823568),
    ],
)
def test_a_variable_of_a_grid_comes_in_its_stored_unit(read, variable, unit, cells, expected):
    result = read(export(x=cells), columns={variable: {"from": "x", "unit": unit}})
    assert result.channel.variable == variable
    assert len(result.values) >= 47 and result.values == pytest.approx(
        [expected] * len(result.values)
    )


def test_fuel_is_added_up_but_shares_of_charge_are_not(read):
    text = export(a=10, b=20)
    assert set(read(text, columns={"fuel": {"from": ["a", "b"], "unit": "L"}}).values) == {60}
    with pytest.raises(FileError, match="shares cannot be added"):
        read(text, columns={"battery_charge": {"from": ["a", "b"], "unit": "%"}})


def test_a_fuel_counter_that_was_not_declared_is_noticed(read):
    result = read(export(x=5000 + np.arange(48) * 40), columns={"fuel": {"from": "x", "unit": "L"}})
    assert "`unit: L_counter`" in result.notes


@pytest.mark.parametrize(
    ("variable", "unit"), [("fuel", "kW"), ("battery_charge", "kW"), ("power.a", "L")]
)
def test_a_unit_of_another_quantity_is_refused(read, variable, unit):
    with pytest.raises(ValidationError, match="is not a unit of"):
        read(export(x=1), columns={variable: {"from": "x", "unit": unit}})


def test_an_extra_column_may_have_the_name_of_a_grids_variable(read):
    assert set(read(export(fuel=7), columns={}, extra_columns=["fuel"]).values) == {7}
