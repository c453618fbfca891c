"""What the commands print of a grid's plan and of its simulation."""

from datetime import datetime, timedelta, tzinfo

import click
import pandas as pd

from pv_pipeline.forecasting.grid.actions import Action, actions_of
from pv_pipeline.sites.fields import format_figure
from pv_pipeline.sites.grid_file import GridFile
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.grids.grid_states import last_plan
from pv_pipeline.stages.grids.grid_steps import DISPATCH, valid_grid_file
from pv_pipeline.storage.tables import Table

_ACTIONS_SHOWN = 6
_REASONS = {
    "demand": "The running gensets cannot serve the load.",
    "load_rises": "The load rises.",
    "load_falls": "The load falls.",
    "renewables_fall": "PV or wind power falls.",
    "renewables_rise": "PV or wind power rises.",
    "battery_low": "The battery is low.",
    "battery_takes_over": "The battery takes over.",
    "reserve": "It is needed as reserve.",
    "spare": "It is not needed.",
    "swap": "Another genset suits the load better.",
    "out_of_service": "It is out of service.",
    "min_running": "Too few gensets run.",
}


def _has_several(name: object, fleet: GridFile | None) -> bool:
    return fleet is None or any(g.count > 1 for g in fleet.generators if g.name == name)


def _sentence(action: Action, fleet: GridFile | None) -> str:
    several = _has_several(action.unit, fleet)
    text = f"{action.kind.title()} {f'{action.count} ' * several}{action.unit}"
    if action.numbers:
        text += f" (no. {' and '.join(map(str, action.numbers))})"
    if action.staying:
        text += f"; {action.staying} {'stays' if action.staying == 1 else 'stay'} running"
    return f"{text}. {_REASONS.get(action.reason or '', '')}".strip()


def _print_state(rows: pd.DataFrame, fleet: GridFile | None, zone: tzinfo) -> None:
    for row in rows.itertuples():
        if row.unit == "battery":
            text = f"{format_figure(row.charge_kwh)} kWh"
            if fleet and fleet.battery:
                text += f", {row.charge_kwh / fleet.battery.energy_kwh:.0%}"
        else:
            text = f"{row.running:.0f} running"
            text += f", {row.out_of_service:.0f} out of service" * bool(row.out_of_service)
        known = "never measured or entered"
        if pd.notna(row.known_at):
            minutes = (row.time - row.known_at) // timedelta(minutes=1)
            age = f"{minutes} min" if minutes < 120 else f"{minutes // 60} h"
            known = f"known at {row.known_at.tz_convert(zone):%a %d %b %H:%M}, {age} before"
        click.echo(f"  {row.unit}: {text} ({row.origin}; {known})")


def print_plan(context: Context, grid: str) -> None:
    """Print the state that a grid's last plan starts from, and its next actions."""
    if not (time := context.result(DISPATCH, grid).summary.get("issue time")):
        return
    issue, site = datetime.fromisoformat(time), context.grids[grid][0]
    if (rows := last_plan(context.project, grid, issue, live=False)).empty:
        return
    fleet, zone = valid_grid_file(context, grid), site.zone
    click.echo(
        f"\nGrid {grid}: the plan {'replayed as of' if rows['replay'].any() else 'made at'} "
        f"{issue.astimezone(zone):%Y-%m-%d %H:%M} {site.timezone} starts from"
    )
    states = Table(context.project, "grid_states", grid)
    _print_state(states.read([f"{issue:%Y-%m-%d}"], filters=[("time", "==", issue)]), fleet, zone)
    actions = actions_of(rows, fleet)
    click.echo("Next actions:" if actions else "No genset needs to start or stop.")
    # Actions of one time stay together, so that no swap is cut in half.
    shown = [each for each in actions if each.time <= actions[:_ACTIONS_SHOWN][-1].time]
    for action in shown:
        click.echo(f"  {action.time.tz_convert(zone):%a %d %b %H:%M}  {_sentence(action, fleet)}")
    if len(actions) > len(shown):
        click.echo(f"  and {len(actions) - len(shown)} more, which the report shows.")
    first = rows[rows["valid_time"] == rows["valid_time"].min()]
    ends = f"{first['valid_time'].iloc[0].tz_convert(zone):%H:%M}"
    for row in first[first["kind"] == "battery"].itertuples():
        click.echo(f"The battery's target for {ends} is {format_figure(row.charge_kwh)} kWh.")
    for row in first.dropna(subset="start_above_kw").itertuples():
        another = "another " if row.running and _has_several(row.unit, fleet) else ""
        click.echo(
            f"Start {another}{row.unit} if the spare power falls under "
            f"{format_figure(row.least_reserve_kw)} kW. Until {ends}, that is at a net load of "
            f"{format_figure(row.start_above_kw)} kW."
        )
    click.echo(
        f"Until {rows['valid_time'].max().tz_convert(zone):%a %d %b %H:%M}, the plan burns "
        f"{format_figure(rows['fuel_litres'].sum())} litres."
    )


def scores_table(scores: pd.DataFrame, fleet: GridFile) -> pd.DataFrame:
    """The figures of `dispatch_scores` that people compare, under short names."""
    names = {
        "policy": "policy",
        "adjusted_litres": "litres",
        "saved_litres": "saved",
        "starts": "starts",
        "hours_short": "hours short",
        "renewable_share": "renewable, %",
        "curtailed_kwh": "curtailed, kWh",
    }
    table = scores[list(names)].rename(columns=names).round(1)
    if price := fleet.fuel_price:
        table.insert(2, price.currency, (table["litres"] * price.per_litre).round())
    return table


def verdict(scores: pd.DataFrame, fleet: GridFile) -> str:
    """Say what the plan saves against the controller, or that it saves nothing."""
    controller, ours = (scores.set_index("policy").loc[name] for name in ("controller", "forecast"))
    saved, price = ours["saved_litres"], fleet.fuel_price
    text = f"On this grid the plan saves no fuel: it burns {-saved:,.0f} litres more than"
    if saved > 0:
        money = f", {saved * price.per_litre:,.0f} {price.currency}" if price else ""
        share = saved / controller["adjusted_litres"]
        text = f"The plan saves {saved:,.0f} litres ({share:.1%}{money}) against"
    return (
        f"{text} the controller, with {ours['starts']:.0f} starts against "
        f"{controller['starts']:.0f}, and {ours['hours_short']:.1f} hours short against "
        f"{controller['hours_short']:.1f}.\nThe controller: {controller['settings']}.\n"
        f"The forecast: {ours['settings']}."
    )
