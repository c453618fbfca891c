"""Propose the columns of a grid's variables in a power house's export."""

import re
from contextlib import suppress
from typing import Any

import pandas as pd

from pv_pipeline.sites.units import Unit, unit_for
from pv_pipeline.sources.files.channels import looks_cumulative
from pv_pipeline.sources.files.columns import names
from pv_pipeline.sources.files.columns.proposals import Sample, likely_unit
from pv_pipeline.sources.files.phrases import quoted

_CHARGE = re.compile(
    r"\b(soc|state of charge|estado de carga|(charge|carga) \w* ?bat|bat\w* charge)"
)
_FUEL = re.compile(r"\b(fuel|combustiv?|diesel|gasoil|litr[eo]s|liters|gal+on)")
_NOT_BURNED = re.compile(r"\b(level|nivel|tank|tanque|stock|deliver|recib|max|min|specific|kwh)")
# What a genset's header may say beside its name.
_ASIDE = re.compile(
    r"power|potencia|active|activa|ativa|energy|energia|output|load|carga|generation|generacion"
    r"|avg|mean|de|del|p|[km]?wh?"
)

Columns = dict[str, dict[str, Any]]


def _gensets(sample: Sample, values: dict[int, pd.Series], said: list[str]) -> Columns:
    layout, found = sample.table.layout, dict[str, tuple[int, Unit, Unit | None]]()
    for position, cells in values.items():
        header, stated = layout.names[position], sample.unit(position)
        words = names.words(names.without_brackets(header))
        own = [word for word in words if not _ASIDE.fullmatch(word)]
        # Without a unit, `G1` and `G1 power` are power, but `G1 hours` and `G1 (rpm)` are not.
        bare = re.fullmatch(r"[a-z]+ ?\d*", " ".join(own)) and words == names.words(header)
        is_power = stated.stored == "kW" if stated else bare
        if is_power and names.is_genset(header) and names.may_be_a_reading(header):
            unit, name = likely_unit("load", stated, cells), "_".join(own)
            if name not in found or (unit.kind == "level" and found[name][1].kind != "level"):
                found[name] = position, unit, stated
    if any(re.search(r"\d", name) for name in found):  # then the others are totals
        found = {name: each for name, each in found.items() if re.search(r"\d", name)}
    if guessed := [quoted(layout.name(i)) for i, _, stated in found.values() if not stated]:
        said.append(f"The file gives no unit for {', '.join(guessed)}: kW is a guess.")
    return {
        f"power.{name}": {"from": layout.name(position), "unit": unit.name}
        for name, (position, unit, _) in found.items()
    }


def _charge(sample: Sample, values: dict[int, pd.Series], said: list[str]) -> Columns:
    layout = sample.table.layout
    for position, cells in values.items():
        text, unit = " ".join(names.words(layout.names[position])), sample.unit(position)
        if not _CHARGE.search(text) or re.search(r"\b(min|max|set|target|limit)", text):
            continue
        # `Battery charge (kWh)` may be what went in, which is mostly zero.
        if (
            unit is None
            or unit.stored == "%"
            or (unit.kind == "energy" and cells.quantile(0.1) > 0)
        ):
            name = unit.name if unit else "%" if cells.max() > 1 else "fraction"
            if unit is None:
                said.append(f"The file gives no unit for the battery's charge: {name} is a guess.")
            return {"battery_charge": {"from": layout.name(position), "unit": name}}
    return {}


def _volume(sample: Sample, position: int) -> Unit | None:
    header = " ".join(row[position] for row in sample.table.layout.headers)
    for piece in reversed(re.findall(r"[^\s_()\[\]]+", header)):
        with suppress(ValueError):
            return unit_for("fuel", piece)
    return None


def _fuel(sample: Sample, values: dict[int, pd.Series]) -> Columns:
    layout, found = sample.table.layout, {}
    for position, cells in values.items():
        text = " ".join(names.words(header := layout.names[position]))
        named = _FUEL.search(text) or names.is_genset(header)
        moves = cells.diff()
        sinks = (moves < 0).sum() > 3 * (moves > 0).sum()  # as a tank's level does
        if (
            named
            and not _NOT_BURNED.search(text)
            and not sinks
            and (unit := _volume(sample, position))
        ):
            counts = unit.kind == "energy" and looks_cumulative(cells.to_numpy())
            found[layout.name(position)] = unit.name + "_counter" * counts
    if not found:
        return {}
    whole = next((name for name in found if not re.search(r"\d(?!\))", name)), None)
    unit_name = found[whole or next(iter(found))]
    parts = [name for name in found if found[name] == unit_name]
    return {"fuel": {"from": whole or (parts if parts[1:] else parts[0]), "unit": unit_name}}


def propose_power_house(sample: Sample, free: list[int], said: list[str]) -> Columns:
    """Return the `columns` for each genset's power, the battery's charge and the fuel.

    `free` are the positions that hold no time. What the user should check is added to `said`.
    """
    values = {position: cells for position, cells in sample.values(free).items() if len(cells)}
    return _gensets(sample, values, said) | _charge(sample, values, said) | _fuel(sample, values)
