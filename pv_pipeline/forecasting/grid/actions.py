"""What a plan asks an operator to do: its starts and stops, each with a time and a reason."""

from enum import StrEnum
from typing import Literal, NamedTuple

import pandas as pd

from pv_pipeline.sites.grid_file import GridFile


class Reason(StrEnum):
    """Why gensets start or stop. These are the values of `reason` in `dispatch_plans`."""

    DEMAND = "demand"
    LOAD_RISES = "load_rises"
    LOAD_FALLS = "load_falls"
    RENEWABLES_FALL = "renewables_fall"
    RENEWABLES_RISE = "renewables_rise"
    BATTERY_LOW = "battery_low"
    BATTERY_TAKES_OVER = "battery_takes_over"
    RESERVE = "reserve"
    SPARE = "spare"
    SWAP = "swap"
    OUT_OF_SERVICE = "out_of_service"
    MIN_RUNNING = "min_running"


class Action(NamedTuple):
    """A start or a stop of `count` gensets of one name.

    `time` (UTC) is when to act, so a start is `start_time` before the power is needed. `staying`
    gensets of that name run both before and after, and `running` of any name run afterwards.
    `numbers` says which of several like units are meant. It is empty for a single unit. Plans of
    earlier releases have no numbers and no reason.
    """

    time: pd.Timestamp
    unit: str
    kind: Literal["start", "stop"]
    count: int  # type: ignore[assignment]
    staying: int
    running: int
    numbers: tuple[int, ...]
    reason: Reason | None


def interval_starts(plan: pd.DataFrame) -> pd.Series:
    """The start of each row's interval, for the rows of one plan of any release."""
    # Earlier releases planned in equal steps from the issue time.
    minutes = plan.reindex(columns=["step_minutes"])["step_minutes"].astype(float)
    return plan["valid_time"] - pd.to_timedelta(minutes.fillna(plan["lead_minutes"].min()), "min")


def actions_of(plan: pd.DataFrame, fleet: GridFile | None = None) -> list[Action]:
    """The actions in one plan's rows of `dispatch_plans`, in order. Starts come before stops."""
    if plan.empty:
        return []
    start_times = {each.name: each.start_time for each in fleet.generators} if fleet else {}
    rows = plan.assign(begins=interval_starts(plan))
    rows = rows[rows["kind"] == "generator"]
    running = rows.groupby("valid_time")["running"].sum()
    actions = []
    for row in rows[rows["starts"] + rows["stops"] > 0].to_dict("records"):
        starts, stops = int(row["starts"]), int(row["stops"])
        numbers, reason = row.get("switched"), row.get("reason")
        time = row["begins"]
        if starts:
            time -= start_times.get(row["unit"], pd.Timedelta(0))
        actions.append(
            Action(
                max(time, row["issue_time"].floor("min")),
                row["unit"],
                "start" if starts else "stop",
                starts or stops,
                int(row["running"]) - starts,
                int(running[row["valid_time"]]),
                tuple(map(int, numbers.split())) if isinstance(numbers, str) else (),
                Reason(reason) if isinstance(reason, str) else None,
            )
        )
    return sorted(actions, key=lambda action: (action.time, action.kind))
