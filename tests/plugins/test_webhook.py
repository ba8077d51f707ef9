import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from pydantic import ValidationError
from standardwebhooks import Webhook as StandardWebhook
from standardwebhooks import WebhookVerificationError

from tests.support.loopback import Answer, Loopback, certificate
from upmrd.config.faults import ConfigFaults
from upmrd.plugin import Context, Event, SourceError
from upmrd_webhook import Webhook

SECRET = "0123456789abcdef"
EVENT = Event("decision", "decision-7", 7, datetime(2026, 7, 1, tzinfo=UTC), {"wéb": 5}, [{"machines": 5}])


@pytest.fixture(scope="module")
def verified_event():
    """The receiver that the manual shows."""
    page = (Path(__file__).parents[2] / "docs/api.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    return names["verified_event"]


def send(server, minutes_ago=0, secret=SECRET, **options):
    context = Context(datetime.now(UTC) - timedelta(minutes=minutes_ago), Path())
    Webhook(url=f"{server.url}/hooks/hush", secret=secret, **options).export(EVENT, context)
    return server.requests[-1]


def test_the_manuals_receiver_accepts_an_event(verified_event, tmp_path):
    tls = certificate(tmp_path)
    with Loopback(Answer(status=204), tls=tls) as server:
        sent = send(server, ca_file=tls[0])
    assert (sent.method, sent.path, sent.headers["Idempotency-Key"]) == ("POST", "/hooks/hush", "decision-7")
    assert verified_event(SECRET, sent.headers, sent.body) == {
        "kind": "decision",
        "key": "decision-7",
        "sequence": 7,
        "created_at": "2026-07-01T00:00:00+00:00",
        "data": {"wéb": 5},
        "rows": [{"machines": 5}],
    }


def test_the_manuals_receiver_refuses_what_is_changed_unsigned_or_old(verified_event):
    with Loopback() as server:
        old, new = send(server, minutes_ago=10), send(server)
    assert (old.body, old.headers["Idempotency-Key"]) == (new.body, new.headers["Idempotency-Key"])
    redated = dict(old.headers) | {"Upmrd-Timestamp": new.headers["Upmrd-Timestamp"]}
    for secret, headers, body in (
        (SECRET.upper(), new.headers, new.body),
        (SECRET, new.headers, new.body.replace(b"5", b"6")),
        (SECRET, redated, old.body),
        (SECRET, {}, new.body),
    ):
        with pytest.raises(ValueError, match="wrong signature"):
            verified_event(secret, headers, body)
    with pytest.raises(ValueError, match="too old"):
        verified_event(SECRET, old.headers, old.body)


@pytest.mark.parametrize(
    "answer",
    [
        Answer(status=503),
        Answer(status=400),
        Answer(status=302, headers={"Location": "/moved"}),
        Answer(fault="hang up"),
        Answer(fault="stall"),
    ],
)
def test_a_failure_raises_after_one_attempt_and_keeps_the_address_secret(answer):
    with Loopback(answer, Answer()) as server, pytest.raises(SourceError, match=server.url) as caught:
        send(server, timeout_seconds=1)
    assert len(server.requests) == 1
    assert "hush" not in str(caught.value)


def test_address_and_secret_may_come_from_files(tmp_path):
    (tmp_path / "url").write_text("http://127.0.0.1/hush\n")
    (tmp_path / "secret").write_text(f"{SECRET}\n")
    table = {"url_file": "url", "secret_file": "secret"}
    webhook = Webhook(**ConfigFaults(tmp_path / "config.toml").with_secrets(Webhook, table, "exporters.1"))
    assert webhook == Webhook(url="http://127.0.0.1/hush", secret=SECRET)


def test_a_short_secret_is_refused_without_being_shown():
    with pytest.raises(ValidationError, match="at least 16") as caught:
        Webhook(url="http://127.0.0.1/", secret="hush")
    assert "hush" not in str(caught.value)


@pytest.mark.parametrize(
    ("secret", "as_given"),
    [
        (SECRET * 4, str),
        ("whsec_MDEyMzQ1Njc4OWFiY2RlZmdoaWprbG1ub3A=", str),
        ("not base64, but é", str.encode),
    ],
)
def test_the_standard_webhooks_library_verifies_an_event(secret, as_given):
    with Loopback() as server:
        sent = send(server, secret=secret)
    library = StandardWebhook(as_given(secret))
    assert library.verify(sent.body, dict(sent.headers))["key"] == sent.headers["webhook-id"] == "decision-7"
    with pytest.raises(WebhookVerificationError):
        library.verify(sent.body.replace(b"5", b"6"), dict(sent.headers))
