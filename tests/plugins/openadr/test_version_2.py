"""Against a real `openleadr` server. It goes by the real clock, so events are in the future."""

import ssl
from datetime import UTC, datetime, timedelta

import pytest
from openleadr import objects
from openleadr.utils import certificate_fingerprint

from tests.support.loopback import Answer, Loopback, certificate
from tests.support.openadr import VEN, leadr, listening, signals
from tests.support.programs import free_port
from upmrd.model.errors import InputError, SourceError

NOW = (datetime.now(UTC) + timedelta(days=2)).replace(minute=0, second=0, microsecond=0)


def hour(count):
    return NOW + timedelta(hours=count)


@pytest.fixture
def server():
    with leadr() as server:
        yield server


@pytest.fixture
def site(server, tmp_path):
    with listening(tmp_path, signals(server.url, "2.0b")) as site:
        yield site


def test_levels_become_paid_events_and_caps_once_even_after_a_restart(server, site, tmp_path):
    server.add("a", hour(2), (1, 1), (1, 2), (1, 0), (2, 3))
    site.poll(NOW)
    with listening(tmp_path, signals(server.url, "2.0b")) as restarted:
        for one in (site, restarted, restarted):
            one.poll(NOW)
    assert site.standing(NOW) == [(2, 4, "paid"), (5, 7, "500.0")]
    assert (server.answers, site.store.paid_events.mark(), site.store.events.mark()) == (
        {"a": "optIn"},
        (1, 0, 0),
        (1, 0, 0),
    )


def test_ids_stay_text_and_an_event_that_wants_no_answer_gets_none(server, site):
    for number, key in enumerate(("007", "7")):
        server.add(key, hour(2 * number), (1, 1), response_required="never")
    site.poll(NOW)
    assert ([key for key, _ in site.store.paid_events.from_source("openadr", 0)], server.answers) == (
        ["007", "7"],
        {},
    )


def test_changes_and_cancellations_are_followed_and_what_has_passed_stays(server, site):
    event, other = server.add("a", hour(2), (4, 1)), server.add("b", hour(9), (1, 1))
    site.poll(NOW)
    event.event_signals[0].intervals[0]["duration"] = event.active_period["duration"] = timedelta(hours=5)
    other.event_signals[0].intervals[0]["dtstart"] = other.active_period["dtstart"] = hour(10)
    server.change(event)
    server.change(other)
    site.poll(hour(1))
    assert site.standing(NOW) == [(2, 7, "paid"), (10, 11, "paid")]
    for key in "ab":
        server.server.cancel_event(VEN, key)
    site.poll(hour(3))
    site.poll(hour(4))
    assert (site.standing(NOW), server.server.events[VEN]) == ([(2, 3, "paid")], [])


def test_a_setpoint_is_a_cap_and_what_is_not_followed_is_opted_out_of(server, site):
    power = objects.Measurement(
        "powerReal", "RealPower", "W", scale="k", power_attributes=objects.PowerAttributes()
    )
    for key, kw in (("fair", 800), ("low", 99)):
        event = server.add(key, hour(2), (1, kw), name="LOAD_DISPATCH", kind="setpoint")
        event.event_signals[0].measurement = power
    server.add("bare", hour(4), (1, 800), name="LOAD_DISPATCH", kind="setpoint")
    server.add("long", hour(4), (25, 1))
    server.add("price", hour(4), (1, 0.5), name="ELECTRICITY_PRICE", kind="price")
    server.add("theirs", hour(4), (1, 1), target={"ven_id": "another"})
    server.add("test", hour(4), (1, 1)).event_descriptor.test_event = True
    site.poll(NOW)
    assert site.standing(NOW) == [(2, 3, "800.0")]
    assert [key for key, answer in server.answers.items() if answer == "optIn"] == ["fair"]
    assert (len(server.answers), site.refused()) == (
        7,
        {
            "low": "its cap of 99 kW is below min_cap_kw (100)",
            "bare": "its limit names no unit; set limit_unit",
            "long": "it lasts 25 hours, and max_hours is 24",
        },
    )


def test_an_event_that_the_operator_cancels_is_opted_out_of_and_stays_cancelled(server, site):
    event = server.add("a", hour(2), (1, 1))
    site.poll(NOW)
    site.store.paid_events.cancel(1, NOW.timestamp())
    server.server.event_callbacks["a"] = event, server._hear
    site.poll(NOW)
    assert (site.standing(NOW), server.answers) == ([], {"a": "optOut"})


def test_events_stand_while_the_server_is_down_and_the_site_registers_again(tmp_path):
    port = free_port()
    with leadr(port) as server:
        server.add("a", hour(2), (1, 1))
    with listening(tmp_path, signals(server.url, "2.0b")) as site:
        for keys in ("a", "ab"):
            with leadr(port) as server:
                for number, key in enumerate(keys):
                    server.add(key, hour(2 + 2 * number), (1, 1))
                site.poll(NOW)
            with pytest.raises(SourceError, match="cannot connect"):
                site.poll(NOW)
            assert site.standing(NOW) == [(2, 3, "paid"), (4, 5, "paid")][: len(keys)]
        assert site.store.paid_events.mark() == (2, 0, 0)


def test_a_refused_registration_and_a_strange_server_are_named(server, tmp_path):
    with Loopback(Answer(b"<html>Sign in</html>")) as stranger:
        for entry, problem in (
            (signals(server.url, "2.0b", ven_name="unknown"), "did not accept the registration"),
            (signals(stranger.url, "2.0b"), "not OpenADR 2.0b"),
        ):
            with listening(tmp_path, entry) as site, pytest.raises(SourceError, match=problem):
                site.poll(NOW)


def test_a_server_that_wants_a_client_certificate_and_signed_messages(tmp_path):
    for name in ("server", "site"):
        (tmp_path / name).mkdir()
    (theirs, their_key), (ours, our_key) = certificate(tmp_path / "server"), certificate(tmp_path / "site")
    tls = {"http_cert": theirs, "http_key": their_key, "http_ca_file": ours}
    own = {"ca_file": str(theirs), "cert_file": str(ours), "key_file": str(our_key), "sign_messages": True}
    with leadr(fingerprint=certificate_fingerprint(ours.read_text()), **tls) as server:
        assert server.server.ssl_context.verify_mode == ssl.CERT_REQUIRED
        server.add("a", hour(2), (1, 1))
        for options, error, problem in (
            ({"ca_file": str(theirs)}, SourceError, "127.0.0.1"),
            (own | {"ca_file": str(ours)}, SourceError, "CERTIFICATE_VERIFY_FAILED"),
            (
                own | {"key_file": str(their_key), "sign_messages": False},
                InputError,
                "not a PEM certificate and its key",
            ),
            (own | {"key_file": str(theirs)}, InputError, "not a PEM certificate and its key"),
        ):
            with (
                listening(tmp_path, signals(server.url, "2.0b", **options)) as site,
                pytest.raises(error, match=problem),
            ):
                site.poll(NOW)
        with listening(tmp_path, signals(server.url, "2.0b", **own)) as site:
            site.poll(NOW)
            assert (site.standing(NOW), server.answers) == ([(2, 3, "paid")], {"a": "optIn"})
