"""Propose the column of each variable, by its header and by its values."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pv_pipeline.core.glossary import GLOSSARY, SOLAR
from pv_pipeline.sites.units import UNITS, Unit
from pv_pipeline.sources.files.channels import looks_cumulative, typical_step
from pv_pipeline.sources.files.columns import names
from pv_pipeline.sources.files.columns.mixed_series import Kinds, encoded, kinds_of_plant
from pv_pipeline.sources.files.columns.numbers import blank_codes, proved_decimal, read_numbers
from pv_pipeline.sources.files.formats.layout import Rows, Table
from pv_pipeline.sources.files.phrases import quoted

_FOOTER_ROWS = 30
# Fewer values than this may be constant by chance, as in a night.
_ENOUGH_VALUES = 24
_HOTTEST_AIR_DEGC = 60
_POWERS = ("pv_power", "wind_power", "load")
# The variable of a column whose header says power, but not whose.
_UNNAMED = "power"
# By stored unit, where the median of a weather variable must lie.
_USUAL = {"m/s": (0, 40), "hPa": (500, 1100), "%": (0, 105), "deg": (0, 360)}
_NIGHT_HOURS = (22, 23, 0, 1, 2)
_SHORTEST_NIGHT_HOURS = 6


@dataclass
class Sample:
    """Some rows of a table, and their times as written. `local` says that noon is near 12:00."""

    table: Table
    rows: np.ndarray
    times: np.ndarray
    local: bool

    def values(self, positions: list[int]) -> dict[int, pd.Series]:
        """Return columns by time, without empty cells. Of rows that share a time, the first."""
        found = {}
        for position, column in self.table.load(positions).items() if positions else ():
            numbers = read_numbers(column.take(self.rows))
            values = numbers.settle(proved_decimal(numbers.proofs) or ".")
            blank_codes(values, ())
            known = pd.Series(values, pd.DatetimeIndex(self.times)).dropna()
            found[position] = known[~known.index.duplicated()].sort_index()
        return found

    @cached_property
    def _legend(self) -> Rows:
        footer = self.table.load([0])[0][-_FOOTER_ROWS:].to_pylist() if self.table.separator else []
        return [*self.table.layout.above, *([line] for line in footer)]

    def unit(self, position: int) -> Unit | None:
        """Return the unit that the file states for a column, wherever it does so."""
        layout = self.table.layout
        in_cells = (re.fullmatch(r"[-\d.,]+\s*(\D.*)", cell) for cell in layout.cells(position))
        return (
            layout.unit(position)
            or _unit_in_legend(self._legend, layout.names[position])
            or next((names.bare_unit(match[1]) for match in in_cells if match), None)
            or self._unit_in_column(position)
        )

    def _unit_in_column(self, position: int) -> Unit | None:
        """From its own column of units, from one called `unit`, or from `units.NAME` as in JSON."""
        layout = self.table.layout
        pattern = rf"(?i)(\w*units\.{re.escape(layout.names[position])}|units?|unidad)"
        named = (i for i, name in enumerate(layout.names) if re.fullmatch(pattern, name))
        beside = layout.unit_column(position)
        if (other := next(named, None) if beside is None else beside) is None:
            return None
        cells = [*filter(None, encoded(self.table.load([other])[other].take(self.rows))[1])]
        # The reader converts each row by the unit beside it, so there they may differ.
        return names.bare_unit(cells[0]) if len(cells) == 1 or (other == beside and cells) else None


@dataclass(eq=False)
class _Candidate:
    """One column, or several that are added up. `values` are in the variable's stored unit."""

    variable: str
    score: float
    headers: list[str]
    unit: Unit
    stated: bool
    values: pd.Series

    def __str__(self) -> str:
        return " + ".join(map(quoted, self.headers))

    def as_column(self) -> dict[str, Any]:
        """Return its entry under `columns`."""
        return {
            "from": self.headers if self.headers[1:] else self.headers[0],
            "unit": self.unit.name,
        }

    @property
    def directness(self) -> tuple[int, int]:
        """A sum may lack a part or be measured before the inverter, and a counter is coarse."""
        if self.unit.kind == "counter":
            return 0, self.values.nunique()
        return 1 + (len(self.headers) == 1), names.says_ac(self.headers[0])


def _unit_in_legend(legend: Rows, name: str) -> Unit | None:
    """A unit given around the table: on a line that starts with the name, or as `NAME Units`."""
    for row, below in zip(legend, [*legend[1:], []], strict=False):
        line = " ".join(filter(None, row))
        if re.match(rf"{re.escape(name)}(:|\s\s)", line) and (unit := names.unit_in(line)):
            return unit
        if len(below) == len(row) and f"{name} Units" in row:
            return names.bare_unit(below[row.index(f"{name} Units")])
    return None


def _only_rises(values: pd.Series) -> bool:
    if len(values) < _ENOUGH_VALUES or values.iloc[0] <= 0:
        return False
    return bool((values.cummax() - values).max() <= 0.02 * (values.max() - values.min()))


def likely_unit(variable: str, stated: Unit | None, values: pd.Series) -> Unit:
    """Return the stated unit, or else the one that the values suggest; as a counter if they are."""
    stored, middle = GLOSSARY[variable].unit, values.median()
    if stated:
        name = stated.name
    elif variable == "temp_air" and middle > 45:
        name = "K" if middle > 200 else "degF"
    elif variable == "pressure" and not 500 < middle < 1100:
        name = "inHg" if middle < 35 else "kPa" if middle < 110 else "Pa"
    else:
        name = "kWh" if stored == "kW" and _only_rises(values) else stored
    counts = f"{name}_counter" in UNITS and looks_cumulative(values.to_numpy())
    return UNITS[f"{name}_counter" if counts else name]


def _stored(values: pd.Series, unit: Unit) -> pd.Series:
    values = values * unit.scale + unit.shift
    if unit.kind == "level":
        return values
    gaps = values.index.to_series().diff().dt.total_seconds()
    if unit.kind == "counter":
        return (values.diff().clip(lower=0) * 3600 / gaps).dropna()
    return values * 3600 / (typical_step(gaps.dropna().to_numpy(int)) or 3600)


def _candidates(sample: Sample, free: list[int], forecasts: bool) -> list[_Candidate]:
    layout, meanings = sample.table.layout, defaultdict(list)
    for position in free:
        name, unit = layout.names[position], sample.unit(position)
        if names.is_forecast(name) and not forecasts:
            continue
        if found := names.meaning(name, unit):
            meanings[position].append((*found, unit))
        elif (flow := names.flow(name)) and (unit is None or unit.stored == "kW"):
            ends = zip(("pv_power", "load"), flow, strict=True)
            meanings[position] += [
                (variable, 3 + bool(unit) / 4, unit) for variable, at in ends if at
            ]
    candidates = []
    for position, values in sample.values(list(meanings)).items():
        for variable, score, own in meanings[position]:
            stated = own if own and own.stored == GLOSSARY[variable].unit else None
            unit, name = likely_unit(variable, stated, values), layout.name(position)
            kind = _UNNAMED if variable == "pv_power" and names.says_only_power(name) else variable
            rank = score - (unit.kind == "counter")
            candidates.append(
                _Candidate(kind, rank, [name], unit, bool(stated), _stored(values, unit))
            )
    return candidates


def _with_sums(candidates: list[_Candidate], said: list[str]) -> list[_Candidate]:
    """Join the numbered parts of a plant, and the flows from one plant or to the load."""
    groups: dict[tuple[str, str, float], list[_Candidate]] = defaultdict(list)
    for each in candidates:
        name = each.headers[0]
        if names.flow(name):
            name = ""
        elif each.variable in (*_POWERS, _UNNAMED) and names.is_part(name):
            name = re.sub(r"\d+", "#", name)
        groups[each.variable, name, each.unit.scale].append(each)
    joined = []
    for (variable, name, _), parts in groups.items():
        headers = [each.headers[0] for each in parts]
        # A plant's flows are whole only with the one to the load, and the load has several.
        to_load = any(flow[1] for flow in map(names.flow, headers) if flow)
        if not name and (len(parts) < 2 or not to_load):
            said.append(f"{parts[0]} is not taken for {variable}, because it is only a part of it.")
            continue
        most = max(parts, key=lambda each: each.values.nunique())
        values = pd.concat([each.values for each in parts]).groupby(level=0).sum()
        joined.append(replace(most, headers=headers, values=values))
    return [each for each in joined if len(each.values)]


def _by_hour(values: pd.Series, share: float) -> pd.Series:
    return values.groupby(pd.DatetimeIndex(values.index).hour).quantile(share)


def _follows(values: pd.Series, other: _Candidate | None, method: Any = "spearman") -> float:
    """The correlation with another column, or 0 if too little shows it."""
    if other is None:
        return 0
    both = pd.concat([values, other.values], axis=1, join="inner", ignore_index=True)
    enough = len(both) > 11 and both.nunique().min() > 1
    return float(both.corr(method).to_numpy()[0, 1]) if enough else 0


def _runs_at_night(values: pd.Series, local: bool) -> bool:
    """Whether the values are not those of a PV plant. Hours without a row count as dark."""
    usual = _by_hour(values.abs(), 0.9)
    # A file of one night has only what the inverter draws.
    if len(values) < _ENOUGH_VALUES or (values.max() <= 0 and len(usual) <= 12):
        return False
    # One day of hours on an unknown clock shows little, so only a high floor counts.
    if len(values) == _ENOUGH_VALUES and not local:
        return len(usual) > 20 and usual.min() > 0.2 * usual.max()
    lit = usual.index[usual > usual.max() * 0.05]
    return len(lit) > 24 - _SHORTEST_NIGHT_HOURS or (local and lit.isin(_NIGHT_HOURS).sum() > 1)


def _is_like_load(values: pd.Series) -> bool:
    """Load never stops, and one day is much like another."""
    hours = pd.DatetimeIndex(values.index).hour
    if hours.nunique() < 24 or np.ptp(values.index.to_numpy()) < np.timedelta64(46, "h"):
        return False
    unexplained = (values - values.groupby(hours).transform("mean")).var()
    steady = values.quantile(0.02) > 0.15 * values.quantile(0.98)
    return bool(steady and unexplained < 0.35 * values.var())


def _whose_power(
    each: _Candidate, sample: Sample, others: list[_Candidate], kinds: Kinds | None
) -> tuple[str | None, str]:
    """The variable of a power whose header names no plant, if the file shows it, and why."""

    def follows(*variables: str) -> float:
        found = [_follows(each.values, other) for other in others if other.variable in variables]
        return max(found, default=0)

    stated = {*kinds.by_value.values()} - {None} if kinds else set()
    if kinds and len(stated) > 1:
        return None, kinds.advice().removesuffix(".")
    if kinds:
        kind = stated.pop()
        return kind if kind in _POWERS else None, f"{quoted(kinds.column)} names its kind"
    wind = follows("wind_speed", "wind_speed_100m")
    at_night = _runs_at_night(each.values, sample.local)
    days = pd.DatetimeIndex(each.values.index).normalize().nunique()
    if wind > max(0.7 if at_night else 0.9, follows("ghi", "poa")) and (at_night or days < 3):
        return "wind_power", "it follows the wind"
    if any(map(names.is_of_a_turbine, sample.table.layout.names)) and (at_night or days < 3):
        return "wind_power", "other columns are a turbine's"
    if not at_night and not names.is_genset(each.headers[0]):
        return "pv_power", "it is not seen to run at night, as load or wind_power would"
    powers = (other for other in others if other.variable in (*_POWERS, _UNNAMED))
    genset = names.is_genset(each.headers[0])
    # The total of a power house's gensets is its load, but one genset among others is not.
    alone = all(_agree(each, c) or (names.is_genset(c.headers[0]) and not genset) for c in powers)
    if at_night and alone and _is_like_load(each.values):
        return "load", "it never stops, and repeats each day"
    if not at_night:
        return None, "it may be a genset's"
    clock = " If it is PV power, check `timezone`." if sample.local else ""
    return None, f"it runs at night, so it may be load, wind_power or a genset's power.{clock}"


def _objection(each: _Candidate, sample: Sample, power: _Candidate | None) -> str | None:
    """Why a column's values show that it is not the measurement. `power` is the plant's."""
    values, variable = each.values, each.variable
    machine = any(map(names.is_of_a_machine, sample.table.layout.names))
    unsure_air = variable == "temp_air" and not names.says_air(each.headers[0])
    if unsure_air and machine and power:
        return "in a machine's log it may be the machine's own"
    if len(values) < _ENOUGH_VALUES:
        return None
    if variable.endswith("_limit"):
        above = power and power.values.gt(values * 1.1 + 0.05 * power.values.max()).mean() > 0.25
        return "the power is often above it" if above else None
    low, high = _USUAL.get(each.unit.stored, (-np.inf, np.inf))
    if not low <= values.quantile(0.25) <= values.median() <= high:
        return "its values are not those of the weather"
    whole_day = pd.DatetimeIndex(values.index).hour.nunique() > 20
    if values.nunique() == 1 and each.unit.kind != "counter":
        return "it never changes" if whole_day and variable != "precipitation" else None
    if (each.unit.kind, each.unit.stored) == ("level", "kW") and whole_day and _only_rises(values):
        return "it only rises, like a counter"
    if variable in SOLAR and whole_day and len(values) > _ENOUGH_VALUES:
        by_hour = _by_hour(values, 0.5)
        if by_hour.min() > 0.2 * by_hour.max() > 0:
            return "it does not fall to zero at night"
    if unsure_air and (
        _follows(values, power, "pearson") > 0.97 or values.quantile(0.99) > _HOTTEST_AIR_DEGC
    ):
        return "it heats up like a module or an inverter"
    return None


def _ratio(one: _Candidate, other: _Candidate) -> float:
    """The energy of `other` over that of `one`, at the times that both have."""
    first, second = pd.concat([one.values, other.values], axis=1, join="inner").sum()
    return second / first if first > 0 else np.nan


def _agree(one: _Candidate, other: _Candidate) -> bool:
    """Whether two columns give the same energy within a tenth. A guessed unit may be 1,000 off."""
    factors = np.array([1] if one.stated and other.stated else [1e-3, 1, 1e3])
    return one is other or bool((abs(_ratio(one, other) * factors - 1) <= 0.1).any())


def _says_less(one: _Candidate, other: _Candidate) -> bool:
    """`Load` is the whole, where `Backup load` is a part."""
    return {*names.words(one.headers[0])} < {*names.words(other.headers[0])}


def _choose(rivals: list[_Candidate], said: list[str]) -> _Candidate | None:
    """The best of a variable's candidates, or None if two differ and nothing decides."""
    top = [each for each in rivals if each.score == max(other.score for other in rivals)]
    top = [each for each in top if not any(_says_less(other, each) for other in top)]
    best, variable = top[0], top[0].variable
    if variable in _POWERS:
        alike = [each for each in rivals if _agree(best, each)]
        # Beside a larger one, the best header may be that of a part.
        larger = [each for each in rivals if each.stated and best.stated and _ratio(best, each) > 1]
        if differing := [each for each in (*top, *larger) if each not in alike]:
            said.append(
                f"{best} is not taken for {variable}, because {differing[0]} fits as well and has "
                "other values. In `from`, name one, or list those that must be added up."
            )
            return None
        best = max([best, *alike], key=lambda each: each.directness)
        top = [each for each in rivals if each.score == best.score or each not in alike]
    if len(best.headers) > 1:
        said.append(f"{variable} is taken as the sum of {', '.join(map(quoted, best.headers))}.")
    if other := next((each for each in top if each is not best), None):
        said.append(f"{best} is taken for {variable}, but {other} fits as well.")
    if best.unit.kind == "counter":
        said.append(f"{best} hardly ever falls, so it is read as a counter.")
    if not best.stated:
        said.append(f"The file gives no unit for {best}: {best.unit.name} is a guess.")
    return best


def propose_columns(
    sample: Sample, free: list[int], forecasts: bool, said: list[str]
) -> dict[str, dict[str, Any]]:
    """Return the `columns` of a source. Whatever the user should check is added to `said`.

    `free` are the positions that hold no time. With `forecasts`, the file holds forecasts.
    """
    candidates = _with_sums(_candidates(sample, free, forecasts), said)
    candidates.sort(key=lambda each: -each.score)
    unnamed = [each for each in candidates if each.variable == _UNNAMED]
    kinds = kinds_of_plant(sample.table, sample.rows) if unnamed else None
    verdicts = {
        each: _whose_power(each, sample, [c for c in candidates if c is not each], kinds)
        for each in unnamed
    }
    for each in unnamed:
        each.variable = verdicts[each][0] or _UNNAMED
    chosen: dict[str, _Candidate] = {}
    for variable in dict.fromkeys([*_POWERS, *GLOSSARY]):
        if variable == "pv_limit" and "wind_power" in chosen and "pv_power" not in chosen:
            for each in candidates:  # a set-point that names no plant is that of the file's
                each.variable = each.variable.replace(variable, "wind_limit")
        plants = ("wind_power",) if variable == "wind_limit" else ("pv_power", "wind_power")
        power = next((chosen.get(c.variable, c) for c in candidates if c.variable in plants), None)
        rivals = []
        for each in (each for each in candidates if each.variable == variable):
            if not (why := _objection(each, sample, power)):
                rivals.append(each)
            elif not rivals:
                said.append(f"{each} is not taken for {variable}, because {why}.")
        if rivals and (best := _choose(rivals, said)):
            chosen[variable] = best
            if best in verdicts:
                said.append(f"{best} is taken for {variable}, because {verdicts[best][1]}.")
    if not {"pv_power", "wind_power"} & {*chosen}:
        for each in [each for each in unnamed if each.variable == _UNNAMED][:3]:
            said.append(f"{each} is not read, because {verdicts[each][1].removesuffix('.')}.")
    return {name: chosen[name].as_column() for name in GLOSSARY if name in chosen}
