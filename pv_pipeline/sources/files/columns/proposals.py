"""Propose the column of each variable, by its header and by its values."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from pv_pipeline.core.glossary import GLOSSARY, SOLAR
from pv_pipeline.sites.units import UNITS, Unit
from pv_pipeline.sources.files.channels import looks_cumulative
from pv_pipeline.sources.files.columns import names
from pv_pipeline.sources.files.columns.numbers import blank_codes, proved_decimal, read_numbers
from pv_pipeline.sources.files.formats.layout import Layout, Rows, Table
from pv_pipeline.sources.files.phrases import quoted

ROWS_LOOKED_AT = 20_000
_FOOTER_ROWS = 30
# Fewer values than this may be constant by chance, as in a night.
_ENOUGH_VALUES = 24
_HOTTEST_AIR_DEGC = 60


class _Candidate(NamedTuple):
    score: float
    position: int
    variable: str
    unit: Unit | None


def _values(column: pa.Array) -> np.ndarray:
    numbers = read_numbers(column[:ROWS_LOOKED_AT])
    values = numbers.settle(proved_decimal(numbers.proofs) or ".")
    blank_codes(values, ())
    return values


def _unit_in_legend(legend: Rows, name: str) -> Unit | None:
    """A unit given around the table: on a line that starts with the name, or as `NAME Units`."""
    for row, below in zip(legend, [*legend[1:], []], strict=False):
        line = " ".join(filter(None, row))
        if re.match(rf"{re.escape(name)}(:|\s\s)", line) and (unit := names.unit_in(line)):
            return unit
        if len(below) == len(row) and f"{name} Units" in row:
            return names.bare_unit(below[row.index(f"{name} Units")])
    return None


def _unit_in_column(layout: Layout, name: str) -> Unit | None:
    """The only value of a column that is called `unit`, or `units.NAME` as in JSON."""
    for position, other in enumerate(layout.names):
        if re.fullmatch(rf"(?i)(\w*units\.{re.escape(name)}|units?|unidad)", other):
            cells = set(layout.cells(position)) - {""}
            return names.bare_unit(cells.pop()) if len(cells) == 1 else None
    return None


def _stated_unit(layout: Layout, legend: Rows, position: int) -> Unit | None:
    in_cells = (re.fullmatch(r"[-\d.,]+\s*(\D.*)", cell) for cell in layout.cells(position))
    return (
        layout.unit(position)
        or _unit_in_legend(legend, layout.names[position])
        or next((names.bare_unit(match[1]) for match in in_cells if match), None)
        or _unit_in_column(layout, layout.names[position])
    )


def _likely_unit(variable: str, values: np.ndarray) -> Unit:
    middle = np.nanmedian(values)
    if variable == "temp_air" and middle > 45:
        return UNITS["K" if middle > 200 else "degF"]
    if variable == "pressure" and not 500 < middle < 1100:
        return UNITS["inHg" if middle < 35 else "kPa" if middle < 110 else "Pa"]
    stored = GLOSSARY[variable].unit
    return UNITS["kWh" if stored == "kW" and _only_rises(values) else stored]


def _only_rises(values: np.ndarray) -> bool:
    known = values[~np.isnan(values)]
    return len(known) >= _ENOUGH_VALUES and known[0] > 0 and bool((np.diff(known) >= 0).all())


def _objection(
    name: str, variable: str, unit: Unit, values: pd.Series, hours: np.ndarray, power: pd.Series
) -> str | None:
    """Why a column's values show that it is not the measurement. `power` is the PV plant's."""
    known = values.dropna()
    whole_day = len(np.unique(hours[known.index])) > 20
    if len(known) < _ENOUGH_VALUES or variable.endswith("_limit"):
        return None
    if known.nunique() == 1:
        return "it never changes" if whole_day and variable != "precipitation" else None
    if unit.kind == "level" and whole_day and _only_rises(known.to_numpy()) and unit.stored == "kW":
        return "it only rises, like a counter"
    if variable in SOLAR and whole_day and len(known) > _ENOUGH_VALUES:
        output = known.diff().clip(lower=0) if looks_cumulative(known.to_numpy()) else known
        by_hour = output.groupby(hours[known.index]).median()
        if by_hour.min() > 0.2 * by_hour.max() > 0:
            return "it does not fall to zero at night"
    if variable == "temp_air" and not names.says_air(name):
        follows = power.nunique() > 1 and values.corr(power) > 0.97
        if follows or known.quantile(0.99) * unit.scale + unit.shift > _HOTTEST_AIR_DEGC:
            return "it heats up like a module or an inverter"
    return None


def _from(layout: Layout, best: _Candidate, rivals: list[_Candidate], said: list[str]) -> Any:
    """The best column's name, or the names of all the numbered parts of a plant."""
    name = layout.name(best.position)
    parts = [
        layout.name(each.position)
        for each in (best, *rivals)
        if re.sub(r"\d+", "", layout.names[each.position]) == re.sub(r"\d+", "", name)
    ]
    if len(parts) > 1 and names.is_part(name) and best.variable.endswith("_power"):
        said.append(f"{best.variable} is taken as the sum of {', '.join(map(quoted, parts))}.")
        return parts
    if rivals:
        other = quoted(layout.name(rivals[0].position))
        said.append(f"{quoted(name)} is taken for {best.variable}, but {other} fits as well.")
    if best.variable == "pv_power" and names.says_only_power(name):
        said.append(f"{quoted(name)} is taken for PV power, not load.")
    return name


def propose_columns(
    table: Table, skip: set[int], hours: np.ndarray, forecasts: bool, said: list[str]
) -> dict[str, dict[str, Any]]:
    """Return the `columns` of a source. Whatever the user should check is added to `said`.

    `hours` has the hour of the day of the first rows. With `forecasts`, the file holds forecasts.
    """
    layout, candidates = table.layout, []
    footer = table.load([0])[0][-_FOOTER_ROWS:].to_pylist() if table.separator else []
    legend = [*layout.above, *([line] for line in footer)]
    for position, name in enumerate(layout.names):
        if position not in skip and (forecasts or not names.is_forecast(name)):
            unit = _stated_unit(layout, legend, position)
            if found := names.meaning(name, unit):
                candidates.append(_Candidate(found[1], position, found[0], unit))
    cells = table.load([each.position for each in candidates]) if candidates else {}
    chosen, power = dict[str, dict[str, Any]](), pd.Series(dtype=float)
    candidates.sort(key=lambda each: (each.variable != "pv_power", -each.score))
    for number, each in enumerate(candidates):
        if (variable := each.variable) in chosen:
            continue
        values, name = _values(cells[each.position]), layout.name(each.position)
        if np.isnan(values).all():
            continue
        stated = each.unit if each.unit and each.unit.stored == GLOSSARY[variable].unit else None
        unit = stated or _likely_unit(variable, values)
        if why := _objection(name, variable, unit, pd.Series(values), hours, power):
            said.append(f"{quoted(name)} is not taken for {variable}, because {why}.")
            continue
        rivals = [c for c in candidates[number + 1 :] if c[::2] == each[::2]]
        source = _from(layout, each, rivals, said)
        if not stated:
            said.append(f"The file gives no unit for {quoted(name)}: {unit.name} is a guess.")
        if f"{unit.name}_counter" in UNITS and looks_cumulative(values[~np.isnan(values)]):
            unit = UNITS[f"{unit.name}_counter"]
        chosen[variable] = {"from": source, "unit": unit.name}
        power = pd.Series(values) if variable == "pv_power" else power
    return {name: chosen[name] for name in GLOSSARY if name in chosen}
