"""What each step of a site leaves for later steps and for its own next run.

A record is stored in its step's state file. A new field needs a default, and no migration.
"""

from dataclasses import dataclass, field
from typing import Any, NotRequired

from typing_extensions import TypedDict

# Role (`evaluated`, `trial` or `operating`) → a model's version.
Roles = dict[str, str]


@dataclass
class Cleaned:
    """What has been cleaned so far.

    `recipe` is a digest of the settings. For each variable, `latest` is the time of the last
    accepted reading, and `ends` is the time of a meter's last row. A finding stays until everything
    is cleaned again, because wrong timestamps may be detectable in only one season. `diagnosed`
    is the newest reading when they were last looked for. `read` has the version of the site's
    readings, and of each neighbour's.
    """

    recipe: str = ""
    months: dict[str, str] = field(default_factory=dict)
    tallies: dict[str, Any] = field(default_factory=dict)
    latest: dict[str, str] = field(default_factory=dict)
    ends: dict[str, str] = field(default_factory=dict)
    findings: dict[str, dict[str, str]] = field(
        default_factory=lambda: {kind: {} for kind in ("clock", "units", "site_keys")}
    )
    diagnosed: str | None = None
    read: dict[str, str] = field(default_factory=dict)


@dataclass
class Span:
    """The first and last reading that a task's models have seen, and their delay in seconds."""

    target: str
    first: str | None = None
    last: str | None = None
    delay: int = 0


@dataclass
class Planned:
    """Each task's span, the digest of the site's settings, and whether any task can be trained."""

    spans: dict[str, Span] = field(default_factory=dict)
    settings: str | None = None
    trainable: bool = False


@dataclass
class Trained:
    """One model's versions, tuned settings and fallback models, each by task.

    It is `extra` if the site file does not list it.
    """

    versions: dict[str, Roles] = field(default_factory=dict)
    tuned: dict[str, Any] = field(default_factory=dict)
    extra: bool = False
    fallbacks: dict[str, dict[str, Roles]] = field(default_factory=dict)


class Choice(TypedDict):
    """A task's newest champions, each model's evaluated version, and the champion that serves."""

    champions: Roles
    models: dict[str, str]
    # A record that began in format 1 lacks it.
    serving: NotRequired[str]


@dataclass
class Tested:
    """The version of the champion's step that was tested, and each task's tested models."""

    champion: str | None = None
    models: dict[str, list[str]] = field(default_factory=dict)


@dataclass
class Published:
    """What the last forecast issued.

    `bases` and `issue_times` are by task. `latest` describes each task's newest forecast, and a
    replay may be older than that. `made_at` is the time of the last live run, and `readings` the
    key of the readings that it had. `recipe` changes when the forecast should be made again, and
    `inputs` when that could give another result. `retry` says that a champion could not run.
    `arrivals` records how late each task's readings came, and `delays` what follows, in seconds.
    """

    bases: dict[str, str] = field(default_factory=dict)
    issue_times: dict[str, str] = field(default_factory=dict)
    latest: list[dict[str, Any]] | None = None
    made_at: str | None = None
    readings: str | None = None
    recipe: str | None = None
    inputs: str | None = None
    retry: bool = False
    arrivals: dict[str, Any] = field(default_factory=dict)
    delays: dict[str, int] = field(default_factory=dict)


@dataclass
class Scored:
    """The tasks that have drifted, and the time up to which each task has been scored."""

    drifted: list[str] = field(default_factory=list)
    scored: dict[str, str] = field(default_factory=dict)
