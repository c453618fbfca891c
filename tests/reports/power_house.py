"""A power house with a plan that is written out here, so that a test knows every action."""

import numpy as np
import pandas as pd

from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS
from pv_pipeline.storage.tables import Table
from tests.reports.archipelago import day_ahead, write_site
from tests.support.fleets import write_grid

ZONE, HOUR = "Europe/Madrid", pd.Timedelta("1h")
BIG = "G1 <b>&"
FUEL = {"litres_per_hour": 10, "litres_per_kwh": 0.25}
GENSETS = [
    {"name": BIG, "capacity_kw": 400, **FUEL},
    {"name": "G2", "count": 2, "capacity_kw": 250, **FUEL},
]


def at(text):
    moment = pd.Timestamp(text)
    return moment.tz_convert(ZONE) if moment.tz else moment.tz_localize(ZONE)


def store(project, table, owner, rows, by):
    rows = pd.DataFrame(rows).reindex(columns=list(SCHEMAS[table].columns)[1:])
    Table(project, table, owner).upsert(rows, by)


def write_power_house(root, generators=GENSETS):
    project = Project(root).open()
    write_site(project, "town", grid="g", timezone=ZONE, forecasts=day_ahead("load"))
    battery, price = {"energy_kwh": 400, "power_kw": 200}, {"per_litre": 1.5, "currency": "USD"}
    write_grid(root, name="g", generators=generators, battery=battery, fuel_price=price)
    return project


def daily(hour):
    """The big genset always runs. Two small ones join it for the evening, and leave one by one."""
    return {BIG: 1, "G2": 2 if 19 <= hour < 21 else 1 if 21 <= hour < 23 else 0}


def write_plan(project, issued, running=daily, before=None, out=(), short=(), origin="measured"):
    """A plan of 48 hours, in which each running unit gives 150 kW. `running` gives the units of
    each local hour, and `short` has the hours that lack 120 kW."""
    issued, rows = at(issued), []
    starts = pd.date_range(issued.tz_convert("UTC").floor("h"), periods=48, freq="h")
    starts = starts.tz_convert(ZONE)
    previous = before = before or running(starts[0].hour)
    for number, start in enumerate(starts):
        units, lacking = running(start.hour), 120.0 * (start.hour in short and number < 24)
        sun = 300 * max(np.sin((start.hour - 7) / 12 * np.pi), 0)
        shared = {"issue_time": issued, "valid_time": start + HOUR, "step_minutes": 60}
        shared |= {"lead_minutes": (start + HOUR - issued) // pd.Timedelta("1min")}
        shared |= {"load_kw": 150 * sum(units.values()) + sun + lacking, "renewable_kw": sun}
        shared |= {"product": "day_ahead", "replay": False, "required_reserve_kw": 80}
        shared |= {"grid_file": project.grid_file("g").digest()}
        for name, count in units.items():
            change = count - previous[name]
            reason = "load_rises" if change > 0 else "load_falls" if change else None
            own = {"unit": name, "kind": "generator", "running": count, "power_kw": 150 * count}
            own |= {"starts": max(change, 0), "stops": max(-change, 0), "fuel_litres": 47.5 * count}
            own |= {"reason": "out_of_service" if out and change and not number else reason}
            own |= {"start_above_kw": 520 if name == "G2" and count < 2 else None}
            rows.append(shared | own)
        for kind, power in (("battery", 0), ("curtailed", 0), ("unserved", lacking)):
            own = {"unit": kind, "kind": kind, "power_kw": power, "reserve_kw": power}
            rows.append(shared | own | {"charge_kwh": 200 if kind == "battery" else None})
        previous = units
    store(project, "dispatch_plans", "g", rows, "issue_time")
    known = {"time": issued, "origin": origin, "replay": False}
    known |= {"known_at": None if origin == "assumed" else issued - pd.Timedelta("5min")}
    states = [
        known | {"unit": name, "running": count, "out_of_service": int(name in out)}
        for name, count in before.items()
    ]
    states.append(known | {"unit": "battery", "charge_kwh": 248})
    store(project, "grid_states", "g", states, "time")


def write_measured(project, start, end, running=daily):
    """Hourly readings of the gensets, which give 160 kW where the plan has 150, and of the load."""
    ends = pd.date_range(at(start) + HOUR, at(end), freq="h")
    timing = {"step_seconds": 3600, "sun_lag_seconds": 1800, "modelled": False}
    rows = [
        timing | {"time": time, "variable": f"power.{name}.{n + 1}", "value": 160.0 * (n < count)}
        for time in ends
        for name, count in running((time - HOUR).hour).items()
        for n in range(2 if name == "G2" else 1)
    ]
    store(project, "grid_readings", "g", rows, "time")
    sun = 330 * np.maximum(np.sin((ends.hour - 8) / 12 * np.pi), 0)
    load = pd.DataFrame(rows).groupby("time")["value"].sum() + sun.to_numpy()
    marks = {"variable": "load", "flag": "ok", "measured": True, **timing}
    store(project, "observations", "town", load.reset_index().assign(**marks), "time")
