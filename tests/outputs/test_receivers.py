"""Every alert reaches each receiver, within the limits that the real service documents."""

import email
import email.policy
import json
import socket
from datetime import UTC, datetime, timedelta

import pytest
import yaml
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from click.testing import CliRunner
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pv_pipeline.cli import status as commands
from pv_pipeline.core.errors import SiteError
from pv_pipeline.outputs.receivers import PostRefused, Receiver
from pv_pipeline.outputs.webhook import ALERT_KINDS, Alert, post_alerts, project_alerts
from pv_pipeline.storage.project import Project
from tests.support.services.base import REJECTED, FakeService, refuse_other_hosts
from tests.support.services.chats import ADDRESSES, TELEGRAM_WEBHOOK, TOKEN, FakeChats

NOW = datetime(2025, 3, 1, 6, tzinfo=UTC)
OVERDUE = Alert("overdue", "baltra", "load", "day_ahead/load has had no forecast since Monday.")
MANY = [
    Alert(
        "problems", f"isla{n}", "readings", f"año {n}: <a> & *b* " + "no está bien. " * 30 + "Fin"
    )
    for n in range(30)
]


@pytest.fixture(autouse=True)
def _loopback_only(monkeypatch):
    stopped = refuse_other_hosts(monkeypatch)
    yield
    assert not stopped


@pytest.fixture
def project(tmp_path):
    (tmp_path / "sites").mkdir()
    return Project(tmp_path).open()


@pytest.fixture
def chats(monkeypatch):
    monkeypatch.setattr("apprise.url.URLBase.throttle", lambda *_, **__: None)
    with FakeChats(monkeypatch) as service:
        yield service


@pytest.fixture
def webhook(project):
    with FakeService() as service:
        configure(project, webhook_url=service.url)
        yield service


def configure(project, **keys):
    (project.root / "settings.yaml").write_text(yaml.safe_dump(keys), "utf-8")


def tell(project, alerts, hours=0):
    sites = {alert.site for alert in [OVERDUE, *MANY, *alerts]}
    return post_alerts(project, NOW + timedelta(hours=hours), lambda: alerts, sites, set())


def send_test(project):
    result = CliRunner().invoke(commands.test_alert, obj=project.root, catch_exceptions=False)
    return result.exit_code, result.output


def posts(service):
    return [json.loads(request.body) for request in service.requests]


def stored(project):
    return " ".join(path.read_text() for path in project.warehouse.rglob("*.json"))


@pytest.mark.parametrize("service", [*ADDRESSES, "telegram as a webhook"])
def test_many_long_alerts_all_arrive_once_and_the_worst_first(project, chats, service, caplog):
    caplog.set_level("DEBUG")
    if service in ADDRESSES:
        configure(project, alerts={"crew": ADDRESSES[service]})
    else:
        configure(project, webhook_url=TELEGRAM_WEBHOOK)
    assert tell(project, [*MANY, OVERDUE]) is None
    assert tell(project, [*MANY, OVERDUE], hours=1) is None
    assert len(chats.shown) == len(chats.requests), "No post is refused or dropped."
    text = " ".join(" ".join(chats.shown).split())
    assert [text.count(f"{a.site}: {a.message}") for a in [*MANY, OVERDUE]] == [1] * 31
    assert text.index("baltra") < text.index("isla")
    assert not any(b"github" in request.body for request in chats.requests)
    assert TOKEN not in caplog.text + stored(project)


@pytest.mark.parametrize("service", ["telegram", "discord", "teams", "ntfy"])
def test_one_alert_that_is_longer_than_a_post_is_split(project, chats, service):
    configure(project, alerts={"crew": ADDRESSES[service]})
    assert tell(project, [OVERDUE._replace(message="añ<o " * 2500)]) is None
    assert "".join(chats.shown).count("añ<o") == 2500


def test_the_webhook_shortens_only_the_text_of_a_long_alert(project, chats):
    configure(project, webhook_url=TELEGRAM_WEBHOOK)
    assert tell(project, [OVERDUE._replace(message="😀" * 5000)]) is None
    [post] = posts(chats)
    assert post["text"].endswith("😀…") and post["events"][0]["message"] == "😀" * 5000


def test_the_body_of_the_webhook(project, webhook):
    tell(project, [Alert("drift", "baltra", "scores", "Worse."), OVERDUE])
    assert posts(webhook) == [
        {
            "text": f"pv-pipeline\nbaltra: {OVERDUE.message}\nbaltra: Worse.",
            "time": "2025-03-01T06:00:00+00:00",
            "events": [
                {"kind": "drift", "site": "baltra", "message": "Worse."},
                {"kind": "overdue", "site": "baltra", "message": OVERDUE.message},
            ],
        }
    ]


@pytest.mark.parametrize(
    "keys", [{"webhook_url": TELEGRAM_WEBHOOK}, {"alerts": {"crew": ADDRESSES["telegram"]}}]
)
def test_a_refused_post_blocks_no_other(project, chats, keys):
    configure(project, **keys)
    chats.fail("400", when=lambda request: b"poison" in request.body)
    bad_text = Alert("failures", "floreana", "models", "poison")
    bad_name = Alert("failures", "poison", "models", "It failed.")
    assert "HTTP 400" in tell(project, [bad_name, bad_text, *MANY])
    text = "\n".join(chats.shown)
    assert text.count("Fin") == 30 and "floreana: failures: An alert's text was refused" in text
    assert "waiting to be sent: 1." in project_alerts(project)[0].message

    chats.shown.clear()
    tell(project, [bad_name, bad_text, *MANY, OVERDUE], hours=1)
    assert [OVERDUE.message in message for message in chats.shown] == [True]
    chats.recover()
    assert tell(project, [bad_name, bad_text, *MANY, OVERDUE], hours=2) is None
    assert "poison: It failed." in chats.shown[1] and not project_alerts(project)


def test_a_receiver_that_refuses_everything_gets_few_posts_and_later_all(project, chats):
    configure(project, webhook_url=ADDRESSES["discord"])
    assert "belongs under `alerts`" in tell(project, MANY)
    assert len(chats.requests) <= 12
    configure(project, webhook_url=TELEGRAM_WEBHOOK)
    assert tell(project, MANY, hours=1) is None
    assert "".join(chats.shown).count("Fin") == 30


def test_each_receiver_has_its_own_queue(project, chats, monkeypatch):
    monkeypatch.setenv("PV_PIPELINE_SECRET_BOT", f"123456789:{TOKEN}")
    receivers = {"a": "tgram://${PV_PIPELINE_SECRET_BOT}/42", "b": ADDRESSES["discord"]}
    configure(project, alerts=receivers | {"c": "${PV_PIPELINE_SECRET_UNSET}"})
    chats.fail("hang_up", when=lambda request: "/bot" in request.path)
    error = tell(project, [OVERDUE])
    assert "alerts.a: Telegram cannot be reached" in error and "_UNSET is not set" in error
    assert len(chats.shown) == 1 and TOKEN not in error + stored(project)
    assert [alert.subject for alert in project_alerts(project)] == ["a", "c"]
    chats.recover()
    tell(project, [], hours=1)
    late, recovery = chats.shown[1:]
    assert late.index(NOW.isoformat()) < late.index("Recovered") and "Recovered" in recovery


def test_an_address_in_the_environment_works_with_broken_settings(project, chats, monkeypatch):
    monkeypatch.setenv("PV_PIPELINE_WEBHOOK_URL", ADDRESSES["telegram"])
    configure(project, language=3)
    assert tell(project, [OVERDUE]) is None and OVERDUE.message in chats.shown[0]


@pytest.mark.parametrize(
    ("page", "arrives"),
    [
        (REJECTED, False),
        (b'\n<!-- portal --><meta http-equiv="refresh" content="0; url=/login">', False),
        (b"<html><body>OK</body></html>", True),
        (b'{"echo": "<html>"}', True),
    ],
)
def test_a_login_page_is_no_delivery(project, webhook, page, arrives):
    webhook.fail((200, page))
    error = tell(project, [OVERDUE])
    assert error is None if arrives else "login page" in error
    assert bool(project_alerts(project)) != arrives


@pytest.mark.filterwarnings("ignore:Requiring AUTH", "ignore:Session.login_data")
def test_a_mailbox_gets_one_message_and_a_wrong_password_is_reported(project, monkeypatch, caplog):
    caplog.set_level("DEBUG")
    caplog.set_level("ERROR", "mail.log")  # The server's own log.
    letters, password = [], "p@ss/word 17"

    class Mailbox:
        async def handle_DATA(self, server, session, envelope):
            letters.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    def check_login(server, session, envelope, mechanism, login):
        return AuthResult(success=login.password == password.encode(), handled=False)

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    monkeypatch.setattr(socket, "getfqdn", lambda *_: "localhost")
    monkeypatch.setattr(socket, "gethostname", lambda: "localhost")
    options = {"authenticator": check_login, "auth_required": True, "auth_require_tls": False}
    server = Controller(Mailbox(), "127.0.0.1", port, **options)
    server.start()
    try:
        address = f"mailto://pv:${{PV_PIPELINE_SECRET_MAIL}}@127.0.0.1:{port}"
        configure(project, alerts={"office": f"{address}?from=pv@example.org&to=me@example.org"})
        monkeypatch.setenv("PV_PIPELINE_SECRET_MAIL", "not-this-one")
        assert "refused the login" in tell(project, [*MANY, OVERDUE])
        monkeypatch.setenv("PV_PIPELINE_SECRET_MAIL", password)
        assert tell(project, [*MANY, OVERDUE], hours=1) is None
    finally:
        server.stop()
    [letter] = letters
    assert (letter["To"], letter["Subject"]) == ("me@example.org", "pv-pipeline: overdue, problems")
    text = letter.get_body(["plain"]).get_content()
    assert all(alert.message in text for alert in [*MANY, OVERDUE])
    assert password not in caplog.text + stored(project)


def test_the_test_alert_says_where_it_went(project, chats):
    assert "No alert goes anywhere yet" in send_test(project)[1]
    configure(project, webhook_url=TELEGRAM_WEBHOOK, alerts={"crew": ADDRESSES["teams"]})
    code, text = send_test(project)
    assert code == 0 and text.startswith("sent    webhook\nsent    crew\n")
    assert ["This is a test" in message for message in chats.shown] == [True, True]

    configure(project, alerts={"crew": ADDRESSES["discord"], "typo": f"telegran://{TOKEN}/42"})
    chats.fail((302, b""), headers={"Location": "/login"})
    code, text = send_test(project)
    assert code == 1 and "crew: Discord did not take the message (HTTP 302)" in text
    assert "typo: It is not the address of a service" in text and TOKEN not in text


@pytest.mark.parametrize(
    "receivers", [{"../up": TOKEN}, {"webhook": TOKEN}, {"crew": [TOKEN]}, TOKEN]
)
def test_wrong_settings_do_not_quote_the_address(project, receivers):
    configure(project, alerts=receivers)
    with pytest.raises(SiteError, match="alerts") as caught:
        project.settings()
    assert TOKEN not in str(caught.value)


@settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(
        st.tuples(st.sampled_from(ALERT_KINDS), st.sampled_from("ab"), st.integers(1, 300)),
        max_size=70,
    ),
    st.integers(1, 60),
)
def test_each_event_arrives_once_and_in_the_order_of_its_subject(rows, most):
    class Picky(Receiver):
        longest = 1000

        def post(self, events, now):
            if len(events) > most:
                raise PostRefused("Too many.")
            assert len("\n".join(self.lines(events, now))) <= self.longest
            arrived.extend(events)

    arrived = []
    events = [
        Alert(kind, site, "", f"{n} " + "x" * length)._asdict() | {"time": NOW.isoformat()}
        for n, (kind, site, length) in enumerate(rows)
    ]
    assert Picky().deliver(events.copy(), NOW) is None

    def subject(event):
        return event["kind"], event["site"]

    assert sorted(arrived, key=subject) == sorted(events, key=subject)
