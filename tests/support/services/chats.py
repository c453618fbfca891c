"""One loopback server that keeps the documented limits of several chat services."""

import html
import json
import re
from urllib.parse import urlsplit

from requests.adapters import HTTPAdapter

from tests.support.services.base import BadRequest, FakeService

TOKEN = "AAtellnobodyTellNobody0123456789abc"
TELEGRAM_WEBHOOK = f"https://api.telegram.org/bot123456789:{TOKEN}/sendMessage?chat_id=42"
ADDRESSES = {
    "telegram": f"tgram://123456789:{TOKEN}/42",
    "discord": f"https://discord.com/api/webhooks/1234567890/{TOKEN}",
    "google_chat": f"https://chat.googleapis.com/v1/spaces/AAAA/messages?key=k1&token={TOKEN}",
    "teams": "https://prod-1.westus.logic.azure.com:443/workflows/abc123/triggers/manual/paths/"
    f"invoke?api-version=2016-06-01&sp=%2Ftriggers%2Fmanual%2Frun&sv=1.0&sig={TOKEN}",
    "slack": f"https://hooks.slack.com/services/T0000/B0000/{TOKEN}",
    "mattermost": f"mmosts://mattermost.example.org/{TOKEN}",
    "ntfy": f"ntfys://ntfy.example.org/{TOKEN}",
}


def _at_most(text, letters):
    if not text or len(text.encode("utf-16-le")) // 2 > letters:
        raise BadRequest("Bad Request: message is empty or too long")
    return text


def _telegram(body):
    text = body["text"]
    if body.get("parse_mode") == "HTML":
        text = re.sub(r"</?(b|i|u|s|code|pre)>", "", text)
        if "<" in text:
            raise BadRequest("Bad Request: can't parse entities")
        text = html.unescape(text)
    return _at_most(text, 4096)


def _google_chat(body):
    if unknown := set(body) - {"text", "thread", "cards", "cardsV2"}:
        raise BadRequest(f"Invalid JSON payload received. Unknown name {unknown.pop()}")
    return _at_most(body["text"], 4096)


def _teams(body):
    """It answers 202 before it looks at the message."""
    cards = [each["content"] for each in body.get("attachments", [])]
    if [card["type"] for card in cards] == ["AdaptiveCard"] and len(json.dumps(body)) < 28_000:
        return "\n".join(block.get("text", "") for block in cards[0]["body"])
    return None


def _slack(body):
    texts = [body.get("text"), *(each["text"] for each in body.get("attachments", []))]
    return html.unescape(_at_most("\n".join(filter(None, texts)), 40_000))


def _ntfy(body):
    if len(body["message"].encode()) > 4096:
        raise BadRequest("JSON body too large", 413)
    return body["message"]


# By a word of the host: what a reader would see of a post, and the reply to it.
_SERVICES = {
    "telegram": (_telegram, (200, {"ok": True})),
    "discord": (lambda body: _at_most(body.get("content"), 2000), (204, b"")),
    "googleapis": (_google_chat, (200, {})),
    "azure": (_teams, (202, b"")),
    "slack": (_slack, (200, b"ok")),
    "mattermost": (lambda body: _at_most(body["text"], 16_383), (200, b"ok")),
    "ntfy": (_ntfy, (200, {})),
}


class FakeChats(FakeService):
    """Gets every request that is made with `requests`. `shown` has the messages that arrive."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.shown, send = [], HTTPAdapter.send

        def to_loopback(adapter, request, **options):
            request.headers["X-Meant-For"] = urlsplit(request.url).hostname
            request.url = self.url + request.path_url
            return send(adapter, request, **options | {"proxies": {}})

        monkeypatch.setattr(HTTPAdapter, "send", to_loopback)

    def _reply(self, request, fault):
        if fault:
            return super()._reply(request, fault)
        host = request.headers["X-Meant-For"]
        read, reply = next(service for word, service in _SERVICES.items() if word in host)
        try:
            self.shown += filter(None, [read(json.loads(request.body))])
        except BadRequest as error:
            return error.status, {"ok": False, "description": str(error)}
        return reply
