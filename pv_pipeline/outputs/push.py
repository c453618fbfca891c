"""Push each live forecast to the destinations in `settings.yaml`, and catch up after an outage.

The tables are the queue, so issuing a forecast does no work for a push. Each site and grid only
records which of its recent forecasts have arrived. pandas is loaded only if there is work to do.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from time import monotonic
from typing import TYPE_CHECKING, Any, NamedTuple

from filelock import Timeout

from pv_pipeline.core.errors import PipelineError, ServiceError, describe
from pv_pipeline.sites.settings import OLDEST_LIVE_ISSUE, Destination
from pv_pipeline.sites.site import Site
from pv_pipeline.storage.paths import table_folder
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS
from pv_pipeline.storage.state import lock, read_state, write_state

if TYPE_CHECKING:
    import pandas as pd

    from pv_pipeline.outputs.destinations import Send

_RECORD = "_project", "push"
_LOCK_SECONDS = 30
# A long backlog is sent over several runs, so that it does not hold up the next forecast.
_SECONDS, _SECONDS_EACH = 60, 0.5
# After this time, a forecast that is still unconfirmed counts as refused, and later ones pass it.
_WAIT_FOR_CONFIRMATION = timedelta(hours=1)


class _Queue(NamedTuple):
    """The forecasts of one site or grid, whose table has changed since all of them were sent.

    `cursor` has the state of those `files`, the time `until` which all was sent, the time it was
    last `tried`, the digest and revision of each recent forecast that was `sent`, and since when
    each of some others is `unconfirmed`.
    """

    owner: str
    site: Site
    record: str
    files: list[list[Any]]
    cursor: dict[str, Any]


def _queues(
    project: Project, sites: Mapping[str, Site], name: str, to: Destination
) -> list[_Queue]:
    of_grids, queues = to.send != "forecasts", []
    owners = {site.grid if of_grids else site.id: site for site in reversed([*sites.values()])}
    for owner, site in owners.items():
        if owner and (not to.only or owner in to.only):
            parts = sorted(table_folder(project, to.send, owner).glob("*.parquet"))[-2:]
            files = [[p.name, (stat := p.stat()).st_mtime_ns, stat.st_size] for p in parts]
            record = f"grid {owner}" if of_grids else owner
            cursor = read_state(project, record, "push").get(f"{name} {to.send}", {})
            if files != cursor.get("files", []):
                queues.append(_Queue(owner, site, record, files, cursor))
    return sorted(queues, key=lambda queue: (queue.cursor.get("tried", ""), queue.owner))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _issues(
    table: str, rows: "pd.DataFrame", since: datetime
) -> Iterator[tuple[str, str, "pd.DataFrame"]]:
    """Yield the name, digest and rows of each live forecast or plan, oldest first.

    A name is the issue time and the series. Of those issued by `since`, only each series' latest
    counts. A plan is one series, although its intervals may come from several products.
    """
    rows = rows[rows["replay"].ne(True)]
    keys = rows[["issue_time"]].assign(
        series=rows["product"] if "product" in SCHEMAS[table].key.split() else "plan"
    )
    earlier = keys["issue_time"].where(keys["issue_time"] <= since)
    wanted = ~(keys["issue_time"] < earlier.groupby(keys["series"]).transform("max"))
    rows, keys = rows[wanted], keys[wanted]
    lines = rows.to_json(orient="records", date_format="iso", lines=True).splitlines()
    for (issued, series), at in sorted(keys.groupby(["issue_time", "series"]).indices.items()):
        digest = _digest("".join(sorted(lines[row] for row in at)))
        yield f"{issued:%Y-%m-%dT%H:%M:%S} {series}", digest, rows.iloc[at]


class _Pass(NamedTuple):
    """One attempt to empty the queues of a destination, which was first seen at `since`."""

    project: Project
    name: str
    to: Destination
    since: datetime
    now: datetime
    deadline: float

    def _save(self, queue: _Queue, **changes: Any) -> None:
        queue.cursor.update(changes, tried=self.now.isoformat())
        record = read_state(self.project, queue.record, "push")
        record[f"{self.name} {self.to.send}"] = queue.cursor
        write_state(self.project, queue.record, "push", record)

    def empty(self, queue: _Queue, send: "Send") -> str | None:
        """Send a queue's forecasts until the deadline. Return why one was refused, if it was."""
        import pandas as pd

        from pv_pipeline.outputs.destinations import Unconfirmed
        from pv_pipeline.storage.tables import read_issued

        until = datetime.fromisoformat(queue.cursor.get("until", self.since.isoformat()))
        first = min(max(until, self.since), self.now) - OLDEST_LIVE_ISSUE
        first, last = max(first, self.now - self.to.catch_up), self.now + timedelta(days=1)
        rows = read_issued(
            self.project, self.to.send, queue.owner, *map(pd.Timestamp, (first, last))
        )
        sent, refusal = queue.cursor.setdefault("sent", {}), None
        refused: dict[str, dict[str, list[Any]]] = {}
        for issue, digest, some in _issues(self.to.send, rows, self.since) if len(rows) else ():
            before, revision = sent.get(issue, ("", 0))
            if before == digest:
                continue
            if monotonic() > self.deadline:
                self._save(queue)
                return refusal
            series, revision = issue.partition(" ")[2], revision + 1
            try:
                why = send(some, queue.site, _digest(f"{digest} {revision}"), revision)
            except Unconfirmed as error:
                why, times = str(error), queue.cursor.setdefault("unconfirmed", {})
                since = datetime.fromisoformat(times.setdefault(issue, self.now.isoformat()))
                if abs(self.now - since) < _WAIT_FOR_CONFIRMATION:
                    self._save(queue)
                    return why
            if why:
                refused.setdefault(series, {})[issue], refusal = [digest, revision], why
            else:
                # Once a later one has arrived, a refused forecast would come out of order.
                sent |= refused.pop(series, {}) | {issue: [digest, revision]}
                self._save(queue)
        if refused:
            self._save(queue)
            return refusal
        # More is kept than is read again, because a run that began earlier may end later.
        oldest = f"{self.now - 2 * OLDEST_LIVE_ISSUE:%Y-%m-%dT%H:%M:%S}"
        recent = {issue: value for issue, value in sent.items() if issue >= oldest}
        self._save(
            queue, files=queue.files, until=self.now.isoformat(), sent=recent, unconfirmed={}
        )
        return None


def _push(one: _Pass, queues: list[_Queue], progress: Callable[[str], None]) -> str | None:
    """Return the first failure. One site's failure stops no other, but the receiver's does."""
    from pv_pipeline.outputs.destinations import sender

    failures, send = [], sender(one.to, one.project)
    for number, queue in enumerate(queues):
        if monotonic() > one.deadline:
            progress(f"push {one.name}: the rest follows in the next run")
            break
        if number % 100 == 0:
            progress(f"push {one.name}: sending {one.to.send}, {number + 1} of {len(queues)}")
        try:
            failure = one.empty(queue, send)
        except ServiceError:
            raise
        except (PipelineError, OSError) as error:
            failure = describe(error)
        failures += [f"{queue.record}: {failure}"] if failure else []
    return min(failures, default=None)


def _unknown(to: Destination, sites: Mapping[str, Site]) -> str | None:
    kind = "site" if to.send == "forecasts" else "grid"
    known = {*sites} if kind == "site" else {site.grid for site in sites.values()}
    wrong = [name for name in to.only if name not in known]
    return f"`only` names '{wrong[0]}', which is no {kind}. Correct it." if wrong else None


def push_forecasts(
    project: Project,
    sites: Mapping[str, Site],
    now: datetime,
    progress: Callable[[str], None] = lambda message: None,
) -> list[str]:
    """Send the forecasts that have not arrived. Return a message for each destination that failed.

    It raises no error. `now` is in UTC.
    """
    try:
        if not (destinations := project.settings().push):
            return []
    except (PipelineError, OSError):
        return []  # Invalid settings are an alert of their own.
    try:
        with lock(project, *_RECORD).acquire(timeout=_LOCK_SECONDS):
            before = read_state(project, *_RECORD)
            state = {name: before.get(name, {"since": now.isoformat()}) for name in destinations}
            # If this run is killed, the next one must know from when to catch up.
            if state != before:
                write_state(project, *_RECORD, state)
            for name, to in destinations.items():
                try:
                    queues = _queues(project, sites, name, to)
                    deadline = monotonic() + _SECONDS + _SECONDS_EACH * len(queues)
                    since = datetime.fromisoformat(state[name]["since"])
                    one = _Pass(project, name, to, since, now, deadline)
                    error = (queues and _push(one, queues, progress)) or _unknown(to, sites)
                except Exception as failure:
                    error = describe(failure)
                if error != state[name].get("error"):
                    state[name]["error"] = error
                    write_state(project, *_RECORD, state)
    except Timeout:
        return []  # Another run is pushing.
    except OSError as failure:
        return [f"No forecast was pushed: {describe(failure)}"]
    return list(push_problems(project).values())


def has_unsent(project: Project, sites: Mapping[str, Site]) -> bool:
    """Whether a destination may lack a forecast. No table is read."""
    destinations = project.settings().push.items()
    return any(_queues(project, sites, name, to) for name, to in destinations)


def push_problems(project: Project) -> dict[str, str]:
    """Return why the last push failed, by the name of the destination."""
    with suppress(PipelineError, OSError):
        state = read_state(project, *_RECORD)
        return {
            name: f"The push to {name} failed, and will be tried again. {error}"
            for name in project.settings().push
            if (error := state.get(name, {}).get("error"))
        }
    return {}
