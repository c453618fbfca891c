"""Post events to one receiver of alerts: the webhook, a chat service or a mailbox."""

import html
import logging
import re
from abc import ABC, abstractmethod
from datetime import datetime
from time import monotonic
from typing import NamedTuple

from pv_pipeline.core.errors import ServiceError
from pv_pipeline.core.secrets import expand_url, hiding_secrets

# The fields of an `Alert`, and its `time`. A recovery has the kind `recovered`, and `was`. An
# event that the receiver has turned down has the time of that in `refused`.
Event = dict[str, str]

_WORST_FIRST = (
    "overdue",
    "failures",
    "damage",
    "fallbacks",
    "held",
    "bad_weather",
    "problems",
    "clock",
    "drift",
)
_TITLE = "pv-pipeline"
_EVENTS_A_POST = 50
# With any other status, the receiver would turn down every post alike.
_REFUSES_THIS_POST = (400, 403, 406, 413, 422)
_MOST_REFUSED_EVENTS = 3
_SECONDS = 60
# ntfy takes 4,096 bytes, which is less than Apprise allows, and Teams 28 kB, which is far more.
_LETTERS = {"NotifyNtfy": 3000, "NotifyWorkflows": 4000}
_STAND_IN = "An alert's text was refused here. `pv-pipeline status` shows it."


class PostRefused(ServiceError):
    """The receiver turned down one post, and may take another."""


def subject_of(event: Event) -> tuple[str, str, str]:
    """Return what an alert has in common with its repeats and with the recovery from it."""
    return event.get("was", event["kind"]), event["site"], event["subject"]


def _worst_first(events: list[Event]) -> list[Event]:
    """Sort alerts that last before those that have ended. Each subject's events keep their order.

    What was refused before comes last, so that it holds up nothing new.
    """
    latest = {subject_of(event): event for event in events}

    def rank(event: Event) -> tuple[str, bool, int]:
        last, kind = latest[subject_of(event)], subject_of(event)[0]
        severity = _WORST_FIRST.index(kind) if kind in _WORST_FIRST else len(_WORST_FIRST)
        return last.get("refused", ""), last["kind"] == "recovered", severity

    return sorted(events, key=rank)


def _length(text: str) -> int:
    """Services count characters, UTF-16 units or bytes. The bytes are never the fewest."""
    return len(text.encode(errors="replace"))


class Receiver(ABC):
    """Takes posts whose text is at most `longest` bytes."""

    longest: int

    @abstractmethod
    def post(self, events: list[Event], now: datetime) -> None:
        """Send one post. Raises `PostRefused`, or `ServiceError` if no post can arrive."""

    def lines(self, events: list[Event], now: datetime) -> list[str]:
        """Return a line for each event. It has the event's time only if that is not `now`."""
        time = now.isoformat()
        return [
            f"{e['site']}: {e['message']}" + ("" if e["time"] == time else f" ({e['time']})")
            for e in events
        ]

    def _posts(self, events: list[Event], now: datetime) -> list[list[Event]]:
        posts: list[list[Event]] = []
        room = 0
        for event, line in zip(events, self.lines(events, now), strict=True):
            if _length(line) >= room or len(posts[-1]) == _EVENTS_A_POST:
                posts.append([])
                room = self.longest - len(_TITLE)
            posts[-1].append(event)
            room -= _length(line) + 1
        return posts

    def _post_alone(self, event: Event, now: datetime) -> None:
        """If the text is refused, the receiver can still be told that something is wrong."""
        try:
            self.post([event], now)
        except PostRefused:
            self.post([event | {"message": f"{event['kind']}: {_STAND_IN}"}], now)

    def deliver(self, waiting: list[Event], now: datetime) -> str | None:
        """Post events, worst first, and take each one that arrives off the list.

        A post that is refused is sent again in halves. Returns why events are left, if any are.
        """
        posts, deadline = self._posts(_worst_first(waiting), now), monotonic() + _SECONDS
        refused: list[Event] = []
        why = "There was no time to send every alert."
        while posts and monotonic() < deadline and len(refused) < _MOST_REFUSED_EVENTS:
            events = posts.pop(0)
            try:
                if len(events) == 1:
                    self._post_alone(events[0], now)
                else:
                    self.post([event for event in waiting if event in events], now)
            except PostRefused as error:
                why, half = str(error), len(events) // 2
                if half:
                    posts[:0] = [events[:half], events[half:]]
                else:
                    events[0]["refused"] = now.isoformat()
                    refused += events
            except ServiceError as error:
                return str(error)
            else:
                # After a later event of its subject, a refused one would come out of order.
                subjects = set(map(subject_of, events))
                done = [*events, *(event for event in refused if subject_of(event) in subjects)]
                waiting[:] = [event for event in waiting if event not in done]
        return why if waiting else None


class Webhook(Receiver):
    """Takes JSON, with the `events` for programs and a `text` for people."""

    # Telegram takes 4,096 characters, and Slack and Mattermost show 4,000 as one message.
    longest = 4000

    def __init__(self, url: str) -> None:
        self._url = url

    def post(self, events: list[Event], now: datetime) -> None:
        """Send one post. A single message that is too long for `text` is whole in `events`."""
        from pv_pipeline.sources import http

        time, text = now.isoformat(), "\n".join([_TITLE, *self.lines(_worst_first(events), now)])
        if _length(text) > self.longest:
            text = text.encode(errors="replace")[: self.longest - 3].decode(errors="ignore") + "…"
        public = [
            {key: value for key, value in event.items() if key not in ("subject", "refused")}
            for event in events
        ]
        for event in public:
            if event["time"] == time:
                del event["time"]
        try:
            http.post_json(self._url, {"text": text, "time": time, "events": public})
        except http.Refused as error:
            if error.status not in _REFUSES_THIS_POST:
                raise
            raise PostRefused(
                f"{error} That of a chat service belongs under `alerts` in settings.yaml."
            ) from None


class Chat(Receiver):
    """A chat service or a mailbox, by its Apprise URL or by the address that the service gives."""

    def __init__(self, url: str) -> None:
        import apprise

        # Its log quotes addresses and replies, and its failures are reported here.
        log = logging.getLogger(apprise.LOGGER_NAME)
        log.propagate = False
        log.setLevel(logging.WARNING)
        asset = apprise.AppriseAsset(
            app_id=_TITLE,
            app_desc=_TITLE,
            # Else each message would load a picture from Apprise's site.
            image_url_mask="",
            image_url_logo="",
            # A redirected POST turns into a GET, which would succeed and deliver nothing.
            http_redirects=False,
            async_mode=False,
        )
        if (service := apprise.Apprise.instantiate(url, asset)) is None:
            raise ServiceError(
                "It is not the address of a service that Apprise knows. Write it like "
                "tgram://BOT_TOKEN/CHAT_ID or mailtos://USER:PASSWORD@HOST?to=ADDRESS."
            )
        service.overflow_mode = apprise.OverflowMode.SPLIT
        if letters := _LETTERS.get(type(service).__name__):
            service.body_maxlen = letters
        # The rest is for the title, and for the escapes in a service's markup.
        self.longest = service.body_maxlen * 3 // 4
        forms = service.notify_format
        self._name, self._forms = (
            service.service_name,
            forms if isinstance(forms, tuple) else [forms],
        )
        self._apprise = apprise.Apprise(service, asset)

    def post(self, events: list[Event], now: datetime) -> None:
        """Send one message, which Apprise splits if a single event is too long for it."""
        from pv_pipeline.sources.http import unlogged_addresses

        events = _worst_first(events)
        kinds = ", ".join(dict.fromkeys(event["kind"] for event in events))
        level = {"recovered": "success", "test": "info"}.get(kinds, "warning")
        text, title = "\n".join(self.lines(events, now)), f"{_TITLE}: {kinds}"
        form: str | None = "text"
        if "html" in self._forms:
            # Apprise would write each space as &nbsp;, and then split posts that are short enough.
            text, form = html.escape(text, quote=False).replace("\n", "<br>"), "html"
        elif "text" not in self._forms:
            # Not every Markdown has Apprise's escapes, and some join lines that follow each other.
            text, form = text.replace("\n", "\n\n"), None
        with unlogged_addresses():
            result = self._apprise.notify(
                text, title, level, form, timeout=_SECONDS, log_level=logging.WARNING
            )
        if result:
            return
        said = " ".join(entry.message for entry in result.logs())
        # Apprise has the status only in its log, whose words may hold a part of the address.
        if not (status := re.search(r"error=(\d{3})", said)):
            raise ServiceError(
                f"{self._name} cannot be reached, or refused the login. Check the link and the "
                "address."
            )
        code = int(status[1])
        remedy = "Try again later." if code == 429 or code >= 500 else "Check the address."
        failure = PostRefused if code in _REFUSES_THIS_POST else ServiceError
        raise failure(f"{self._name} did not take the message (HTTP {code}). {remedy}")


class Address(NamedTuple):
    """Where alerts go. `url` is a secret."""

    url: str
    is_webhook: bool

    def open(self) -> Receiver:
        """Return the receiver. Raises `ServiceError` if the address is wrong or incomplete."""
        if self.is_webhook:
            return Webhook(self.url)
        with hiding_secrets():
            return Chat(expand_url(self.url).strip())
