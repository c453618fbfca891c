"""Run a step, or skip it if the fingerprint of its declared inputs has not changed."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from threading import Thread
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from pydantic import TypeAdapter

from pv_pipeline.core.errors import describe
from pv_pipeline.core.messages import Finding, code_of
from pv_pipeline.sites.site import Site
from pv_pipeline.sites.source_kinds import ACCEPTED
from pv_pipeline.storage.paths import file_stamp, state_file, table_folder
from pv_pipeline.storage.project import Project, neighbours_of
from pv_pipeline.storage.state import is_sound, lock, read_state, sweep_partial_files, write_state

Record = TypeVar("Record")
# What a step works for: a site, or the name of a grid.
Subject = Site | str


class Check(NamedTuple):
    """The result of one check on a step's output."""

    name: str
    passed: bool
    message: str


@dataclass
class StepResult(Generic[Record]):
    """What a step records when it runs.

    `version` changes only when the output changes. `summary` is for people, and `record` is for
    later steps. A step with `problems` did part of its work and will try again, and `failures` are
    those problems that left a task without output. `findings` are whatever else users must know.

    If the last attempt failed, `error` says why, and the other fields are those of the attempt
    before it. `attempted` is the key of the inputs at a grid's last attempt. A result that was
    just made has the one that it `replaced`, which is not stored.
    """

    version: str = ""
    summary: dict[str, Any] = field(default_factory=dict)
    record: Record = field(default_factory=dict)  # type: ignore[assignment]
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    fingerprint: str | None = None
    attempted: str | None = None
    skipped: bool = False
    error: str | None = None
    replaced: "StepResult[Any] | None" = field(default=None, repr=False, compare=False)


_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)


def now() -> datetime:
    """Return the present time in UTC, in whole seconds."""
    return datetime.now(UTC).replace(microsecond=0)


@dataclass
class Context:
    """The project and the options of one run.

    `as_of` makes the run a replay. With `since`, it replays every issue time after that time.
    A run is `nightly` if it issues forecasts from new data, which nothing slow may delay.
    `on_result` gets each step, its site's id or its grid's name, and its result. If
    `new_data` is false, no work is planned for neighbours. If `fetch` is false, no URL or SQL
    source is asked. `fetches` has the thread and the deadline of each fetch of this run.
    """

    project: Project
    progress: Callable[[str], None] = lambda message: None
    on_result: Callable[["Step[Any]", str, StepResult[Any]], None] = lambda *_: None
    as_of: datetime | None = None
    since: datetime | None = None
    retrain: bool = False
    nightly: bool = False
    new_data: bool = True
    fetch: bool = True
    fetches: dict[Path, tuple[Thread, float]] = field(default_factory=dict)
    started: datetime = field(default_factory=lambda: now())
    _results: dict[tuple[str, str], tuple[Path, object, Any]] = field(default_factory=dict)

    @cached_property
    def sites(self) -> dict[str, Site]:
        """The valid sites by id, and the last accepted version of each broken site file."""
        valid, broken = self.project.sites()
        for site_id in broken:
            with suppress(KeyError, ValueError):
                accepted = read_state(self.project, site_id, "site_file")["data"]["site"]
                valid[site_id] = Site.model_validate(accepted, context=ACCEPTED)
        return valid

    @cached_property
    def grids(self) -> dict[str, list[Site]]:
        """The sites of each grid, by the grid's name."""
        grids: dict[str, list[Site]] = {}
        for site in self.sites.values():
            if site.grid:
                grids.setdefault(site.grid, []).append(site)
        return grids

    def neighbours(self, site: Site) -> list[Site]:
        """Return the sites whose readings this site may use."""
        on_grid = {other.id: other for other in self.grids.get(site.grid, ())} if site.grid else {}
        found = neighbours_of(site, self.sites if site.neighbours else on_grid)
        like = site.load and site.load.like and self.sites.get(site.load.like)
        return [*found, like] if like and like.id != site.id and like not in found else found

    def for_owner(self, owner: Subject) -> "Context":
        """Return the context for a site, or for a grid given by its name.

        It is a replay if the site, or every site of the grid, has `replay_at`.
        """
        sites = [owner] if isinstance(owner, Site) else self.grids.get(owner, [])
        moments = [site.moment(site.replay_at) for site in sites if site.replay_at]
        if self.as_of or not moments or len(moments) < len(sites):
            return self
        return replace(self, as_of=min(max(moments), self.started).astimezone(UTC))

    def result(self, step: "Step[Record]", subject: Subject) -> StepResult[Record]:
        """Return what a step last recorded for a site, a site's id or a grid. Do not change it.

        Its file is read once, and again only if another process has replaced it.
        """
        key = step.owner_of(subject), step.name
        known = self._results.get(key)
        path = known[0] if known else state_file(self.project, *key)
        stamp = file_stamp(path)
        if known is None or known[1] != stamp:
            result = step.parse(read_state(self.project, *key) if stamp else {})
            self._results[key] = known = path, stamp, result
        return known[2]

    def store(self, step: "Step[Record]", subject: Subject, result: StepResult[Record]) -> None:
        """Replace what a step has recorded. The caller holds the step's lock."""
        key, fields = (step.owner_of(subject), step.name), dict(vars(result))
        del fields["replaced"]
        fields["data"] = _adapter(step.record).dump_python(fields.pop("record"), warnings=False)
        write_state(self.project, *key, fields, durable=step.lasting or not self.nightly)
        path = state_file(self.project, *key)
        self._results[key] = path, file_stamp(path), step.parse(_as_stored(fields))


def _as_stored(fields: dict[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(fields, default=str))


class Input(NamedTuple):
    """The result of one step, as another step reads it.

    `scope` says whose result is read: that of the reader's own site or grid, of its neighbours, of
    every site on the grid, or of the donor site. With `previous` it is the site's own result from
    the last run of a later step. A step that is declared later is given by its name.

    A change in a `tracked` input makes the reader out of date. By default any new version is a
    change. If only a part of the result matters, `key(context, subject, *arguments)` returns it.
    """

    source: "Step[Any] | str"
    scope: Literal["site", "neighbours", "grid", "donor", "previous"] = "site"
    key: Callable[..., object] | None = None
    tracked: bool = True

    @property
    def name(self) -> str:
        """The name of the step whose result is read."""
        return self.source if isinstance(self.source, str) else self.source.name


_DECLARED: dict[str, "Step[Any]"] = {}


@dataclass(frozen=True)
class Step(Generic[Record]):
    """One step of the pipeline. Two steps with the same name are equal.

    `work` is `module:function`, which is imported only when there is work to do. It gets the
    context, the subject and the previous result, and returns a result with a `record` of that type.
    Raise `version` whenever the same inputs give another output. If a file of one of its `tables`
    is lost, the step runs again. `checks` says what each of its checks tests. A record is `lasting`
    if it cannot be worked out again, so that even a night waits until it is on the disk.

    `settings(context, subject, *arguments)` lists what it depends on outside the warehouse.
    `fetch(context, site, table, for_neighbour)` comes first, and may change that.
    """

    name: str
    work: str = field(compare=False)
    inputs: tuple[Input, ...] = field(default=(), compare=False, repr=False)
    tables: tuple[str, ...] = field(default=(), compare=False)
    version: int = field(default=1, compare=False)
    owner: Literal["site", "grid"] = field(default="site", compare=False)
    record: type[Record] = field(default=dict, compare=False)  # type: ignore[assignment]
    checks: Mapping[str, str] = field(default_factory=dict, compare=False)
    settings: Callable[..., list[object]] = field(default=lambda *_: [], compare=False)
    always_runs: Callable[[Context, Any], bool] = field(default=lambda *_: False, compare=False)
    lasting: bool = field(default=False, compare=False)
    arguments: tuple[str, ...] = ()
    fetch: Callable[[Context, Any, str, bool], None] = field(default=lambda *_: None, compare=False)

    def __post_init__(self) -> None:
        _DECLARED.setdefault(self.name, self)

    @property
    def code_version(self) -> str:
        """The version as text, for Dagster and for digests."""
        return str(self.version)

    def owner_of(self, subject: Subject) -> str:
        """Return the name under which a subject's state and findings are kept."""
        return name_of(subject) if self.owner == "site" else f"grid {subject}"

    def parse(self, state: dict[str, Any]) -> StepResult[Record]:
        """Return the result that a state file holds. One that does not fit counts as none."""
        try:
            record = _adapter(self.record).validate_python(state.get("data", {}))
            result = _adapter(StepResult).validate_python(state)
        except ValueError:
            record, result = _adapter(self.record).validate_python({}), StepResult()
        result.record = record
        return result

    def call(self, context: Context, subject: Subject, previous: Any) -> StepResult[Record]:
        """Do the work. Nothing is cached."""
        module, function = self.work.split(":")
        work = getattr(import_module(f"{__package__}.{module}"), function)
        return work(context.for_owner(subject), subject, previous, *self.arguments)

    @cached_property
    def for_neighbours(self) -> tuple["Step[Any]", ...]:
        """The steps that must be up to date at the neighbours, in the order in which they run."""
        read = [i.source for i in self.inputs if i.scope == "neighbours" and i.tracked]
        steps = [step for step in read if isinstance(step, Step)]
        return tuple(dict.fromkeys(s for step in steps for s in (*step.for_neighbours, step)))


def name_of(subject: Subject) -> str:
    """Return a site's id or a grid's name."""
    return subject.id if isinstance(subject, Site) else subject


@cache
def in_order(*steps: Step[Any]) -> tuple[Step[Any], ...]:
    """Return these steps and all the steps that they need, with each one after its inputs."""
    ordered: dict[Step[Any], None] = {}
    for step in steps:
        earlier = [i.source for i in step.inputs if isinstance(i.source, Step)]
        ordered |= dict.fromkeys([*in_order(*earlier), step])
    return tuple(ordered)


def digest(value: object) -> str:
    """Return a hash of 16 hexadecimal digits for a value that can be written as JSON."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]


def is_intact(project: Project, result: StepResult[Any]) -> bool:
    """Return whether the step ran to its end, and all its files are still there."""
    return result.fingerprint is not None and all(
        is_sound(project.warehouse / name) for name in result.files
    )


def inputs_key(step: Step[Any], context: Context, subject: Any) -> str:
    """Return a digest of all that a step's output depends on.

    The layout of the hashed list is part of the warehouse's format: a change retrains every model.
    """

    def owners(scope: str) -> list[Any]:
        if scope == "neighbours":
            return context.neighbours(subject)
        return context.grids.get(subject, []) if scope == "grid" else [subject]

    tracked, arguments = [i for i in step.inputs if i.tracked], (context, subject, *step.arguments)
    versions = [
        context.result(_DECLARED[each.name], owner).version
        for each in tracked
        if each.key is None
        for owner in owners(each.scope)
    ]
    parts = [each.key(*arguments) for each in tracked if each.key]
    return digest([[versions, *step.settings(*arguments), *parts], step.code_version])


def fingerprint(step: Step[Any], context: Context, subject: Subject) -> str | None:
    """Return the cache key of a step, or None if the step must always run."""
    return None if step.always_runs(context, subject) else inputs_key(step, context, subject)


def _is_done(project: Project, result: StepResult[Any], key: str | None) -> bool:
    return result.fingerprint == key and not result.problems and is_intact(project, result)


def is_current(step: Step[Any], context: Context, subject: Subject) -> bool:
    """Return whether the step has finished without problems for its present inputs."""
    result = context.result(step, subject)
    return result.fingerprint is not None and _is_done(
        context.project, result, fingerprint(step, context, subject)
    )


def findings_of(result: StepResult[Any]) -> Iterator[Finding]:
    """Yield all that a step's work has to tell: its problems, failed checks, notes and findings."""
    for text in result.problems:
        alert = "failures" if text in result.failures else "problems"
        yield Finding("warning", code_of(text), text, alert)
    yield from (Finding("warning", c.name, c.message) for c in result.checks if not c.passed)
    yield from (Finding("note", code_of(text), text) for text in result.notes)
    yield from result.findings


def _post_notices(context: Context, step: Step[Any], owner: str, found: list[Finding]) -> None:
    from pv_pipeline.storage.tables import post_notices

    post_notices(context.project, owner, step.name, found, context.started)


def refresh(
    step: Step[Record],
    context: Context,
    subject: Subject,
    for_neighbour: bool = False,
    force: bool = False,
    findings: Sequence[Finding] = (),
) -> StepResult[Record]:
    """Run one step if it is out of date or `force` is set. Its result gets `findings` too."""
    project, owner = context.project, step.owner_of(subject)
    step.fetch(context, subject, step.name, for_neighbour)
    with lock(project, owner, step.name):
        previous, key = context.result(step, subject), fingerprint(step, context, subject)
        if key and not force and _is_done(project, previous, key):
            return replace(previous, skipped=True)
        if previous.fingerprint is None or step.lasting:
            sweep_partial_files(project, owner)
        attempted = None if step.owner == "site" else key or inputs_key(step, context, subject)
        # Cleared first: a crash may leave outputs that match neither the old inputs nor the new.
        unfinished = replace(previous, fingerprint=None)
        if not step.lasting:
            context.store(step, subject, unfinished)
        try:
            result = step.call(context, subject, deepcopy(previous))
        except Exception as error:
            failure = Finding("error", getattr(error, "notice_code", None), describe(error))
            with suppress(OSError):
                failed = replace(unfinished, error=failure.text, attempted=attempted)
                context.store(step, subject, failed)
                _post_notices(context, step, owner, [failure])
            raise
        result.fingerprint, result.attempted = key or "always runs", attempted
        result.files += [
            path.relative_to(project.warehouse).as_posix()
            for table in step.tables
            for path in table_folder(project, table, name_of(subject)).glob("*.parquet")
        ]
        # From here on, the result's findings are all that it has to tell.
        result.findings = list(dict.fromkeys([*findings_of(result), *findings]))
        _post_notices(context, step, owner, result.findings)
        context.store(step, subject, result)
        return replace(result, replaced=previous)
