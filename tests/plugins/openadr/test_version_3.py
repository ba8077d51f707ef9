"""Against a loopback server. Each request and reply is checked against the published specification."""

import pytest
import yaml
from jsonschema import Draft4Validator, ValidationError

from tests.support.engine import hour
from tests.support.loopback import Answer, Loopback
from tests.support.openadr import SECRET, Version3, listening, signals
from upmrd.model.errors import InputError, SourceError

NOW, FROM_NOW, LIMIT = hour(0), "0001-01-01", {"kind": "IMPORT_CAPACITY_LIMIT", "units": "KW"}


def with_nulls(part):
    """OpenAPI's `nullable`, as JSON Schema has it."""
    if isinstance(part, dict):
        part = {key: with_nulls(one) for key, one in part.items()}
        return {"anyOf": [part, {"type": "null"}]} if part.get("nullable") is True else part
    return list(map(with_nulls, part)) if isinstance(part, list) else part


@pytest.fixture(scope="module")
def check(shared):
    spec, payloads = (
        with_nulls(yaml.safe_load((shared / f"data/openadr/{name}.yaml").read_text()))
        for name in ("openadr3", "event-interval-payloads.schema")
    )

    def validate(schema, value):
        Draft4Validator(schema | {"components": spec["components"]}).validate(value)

    def check(where, exchange):
        (asked, answer), operation = exchange, spec["paths"][where[0]][where[1]]
        if body := operation.get("requestBody"):
            validate(body["content"]["application/x-www-form-urlencoded"]["schema"], asked)
        for name, text in asked.items() if not body else ():
            (schema,) = (one["schema"] for one in operation["parameters"] if one["name"] == name)
            validate(schema, yaml.safe_load(text))
        reply = operation["responses"][str(answer.status)]
        reply = (
            spec["components"]["responses"][reply["$ref"].rpartition("/")[2]] if "$ref" in reply else reply
        )
        validate(reply["content"]["application/json"]["schema"], answer.body)
        for event in answer.body if isinstance(answer.body, list) else ():
            for payload in (one for interval in event["intervals"] for one in interval["payloads"]):
                validate(payloads["definitions"][payload["type"]], payload["values"])

    return check


@pytest.fixture
def server(check):
    exchanges = []
    script = Version3(lambda *exchange: exchanges.append(exchange))
    with Loopback(script) as loopback:
        script.url, script.loopback, script.exchanges = loopback.url, loopback, exchanges
        yield script
    assert exchanges
    for exchange in exchanges:
        check(*exchange)


@pytest.fixture
def site(server, tmp_path):
    with listening(tmp_path, signals(server.url, "3")) as site:
        yield site


@pytest.mark.parametrize(
    "change",
    [
        {"programID": None},
        {"intervalPeriod": {"duration": "1h"}},
        {"intervals": [{"id": 0, "payloads": [{"type": "SIMPLE", "values": [4]}]}]},
    ],
)
def test_the_check_refuses_a_reply_that_the_specification_forbids(check, change):
    with pytest.raises(ValidationError):
        check(("/events", "get"), ({}, Answer([Version3().add("a", NOW, "PT1H", 1) | change])))


def test_limits_and_levels_are_entered_once_across_pages_and_restarts(server, site, tmp_path):
    server.page = 7
    for number in range(60):
        server.add(f"level-{number}", hour(100 + 2 * number), "PT30M", 1, 2)
    server.add("limit", hour(2), "PT1H", 0.8, 0.8, 0.6, **LIMIT | {"units": "MW"})
    site.poll(NOW)
    with listening(tmp_path, signals(server.url, "3")) as restarted:
        restarted.poll(hour(3))
    paid = [(100 + 2 * number, 101 + 2 * number, "paid") for number in range(60)]
    assert site.standing(NOW) == [(2, 4, "800.0"), (4, 5, "600.0"), *paid]
    assert (site.store.events.mark(), site.store.paid_events.mark()) == ((2, 0, 0), (60, 0, 0))


def test_an_event_that_goes_between_two_pages_hides_no_other(server, site):
    server.page = 2
    for number in range(5):
        server.add(f"e{number}", hour(1 + 2 * number), "PT1H", 1)
    site.poll(NOW)
    server.after_page = lambda: server.events.pop("e0", None)
    site.poll(NOW)
    site.poll(NOW)
    assert ([start for start, *_ in site.standing(NOW)], site.store.paid_events.mark()) == (
        [3, 5, 7, 9],
        (5, 1, 0),
    )


def test_deleting_cancels_a_coming_event_cuts_short_a_running_one_and_leaves_a_past_one(server, site):
    for key, start in (("past", 1), ("running", 4), ("coming", 8), ("zeroed", 12)):
        server.add(key, hour(start), "PT2H", 1)
    site.poll(NOW)
    coming = server.events["coming"]
    server.events.clear()
    server.add("zeroed", FROM_NOW, "PT0S", 1)
    site.poll(hour(5))
    assert site.standing(NOW) == [(1, 3, "paid"), (4, 5, "paid")]
    server.events["coming"] = coming
    site.poll(hour(6))
    assert site.standing(NOW)[2:] == [(8, 10, "paid")]


def test_a_running_cap_that_changes_keeps_its_past(server, site):
    server.add("a", hour(1), "PT4H", 800, **LIMIT)
    site.poll(NOW)
    server.add("a", hour(1), "PT4H", 900, **LIMIT)
    site.poll(hour(2))
    assert site.standing(NOW) == [(1, 2, "800.0"), (1, 5, "900.0")]


def test_a_higher_priority_overrides_and_equal_ones_both_stand(server, site):
    server.add("usual", hour(1), "PT6H", 500, priority=5, **LIMIT)
    server.add("urgent", hour(3), "PT1H", 900, priority=0, **LIMIT)
    server.add("equal", hour(5), "PT1H", 700, priority=5, **LIMIT)
    server.add("another", hour(1), "PT1H", 950, priority=0, programID="other", **LIMIT)
    site.poll(NOW)
    assert site.standing(NOW) == [
        (1, 2, "950.0"),
        (1, 3, "500.0"),
        (3, 4, "900.0"),
        (4, 7, "500.0"),
        (5, 6, "700.0"),
    ]


def test_an_events_own_duration_repeats_or_cuts_its_intervals(server, site):
    server.add("repeated", hour(1), "PT1H", 1, 0)["duration"] = "PT4H30M"
    server.add("cut", hour(10), "PT2H", 600, 700, **LIMIT)["duration"] = "PT3H"
    own = server.add("own", hour(20), "PT1H", 1, 1)
    own["intervals"][1]["intervalPeriod"] = {"start": hour(30).isoformat(), "duration": "PT15M"}
    site.poll(NOW)
    assert site.standing(NOW) == [
        (1, 2, "paid"),
        (3, 4, "paid"),
        (5, 5.5, "paid"),
        (10, 12, "600.0"),
        (12, 13, "700.0"),
        (20, 21, "paid"),
        (30, 30.25, "paid"),
    ]
    server.events.clear()
    server.add("steady", hour(40), "PT1H", 1, 2)["duration"] = "PT12H"
    for count in (39, 50):
        site.poll(hour(count))
        assert site.standing(NOW)[-1] == (40, 52, "paid")


@pytest.mark.parametrize(("made", "start"), [("2024-05-06T00:00:00Z", 0), ("09:30:00", 1)])
def test_a_limit_from_now_on_needs_max_hours_lifted_and_keeps_its_start(server, site, tmp_path, made, start):
    """The reference server gives a time of creation that is no date."""
    server.add("a", FROM_NOW, "P9999Y", 800, createdDateTime=made, **LIMIT)
    site.poll(hour(1))
    assert (site.standing(NOW), site.refused()) == ([], {"a": "it has no end, and max_hours is 24"})
    for count in (2, 200, 3000):
        with listening(tmp_path, signals(server.url, "3", max_hours=0)) as lifted:
            lifted.poll(hour(count))
        assert any(first <= count < last for first, last, _ in site.standing(NOW))
        assert {(first - start) % 168 for first, *_ in site.standing(NOW)} == {0}
    assert (site.refused(), site.store.events.mark()[1:]) == ({}, (0, 0))
    server.events.clear()
    site.poll(hour(3001))
    assert site.standing(NOW)[-1][1] == 3001


def test_a_token_is_renewed_before_it_expires_and_when_it_is_refused(server, site):
    server.expires_in = 3600
    for count, issued in ((0, 1), (0.5, 1), (0.95, 2)):
        site.poll(hour(count))
        assert server.issued == issued
    server.expires_in, server.tokens = None, set()
    server.add("a", hour(2), "PT1H", 1)
    for count in (1, 100):
        site.poll(hour(count))
    assert (server.issued, site.standing(NOW)) == (3, [(2, 3, "paid")])


def test_a_wrong_secret_is_named_and_never_shown(server, tmp_path):
    with (
        listening(tmp_path, signals(server.url, "3", client_secret=f"not-{SECRET}")) as site,
        pytest.raises(SourceError, match="401 Unauthorized; check client_id") as raised,
    ):
        site.poll(NOW)
    assert SECRET not in str(raised.value)


@pytest.mark.parametrize(
    "answer", [Answer(status=500), Answer(b"<html>"), Answer({}), Answer([{}]), Answer(fault="hang up")]
)
def test_a_failing_server_cancels_nothing(server, site, answer):
    server.add("a", hour(2), "PT1H", 1)
    site.poll(NOW)
    server.loopback.script = [answer]
    with pytest.raises(SourceError):
        site.poll(NOW)
    assert site.standing(NOW) == [(2, 3, "paid")]


def test_only_the_chosen_program_and_targets_count_and_prices_are_warned_of(server, tmp_path):
    for number, more in enumerate(
        [{}, {"targets": ["ours"]}, {"targets": ["theirs"]}, {"programID": "other"}]
    ):
        server.add(f"e{number}", hour(1 + 2 * number), "PT1H", 1, **more)
    server.add("price", hour(1), "PT1H", 0.2, kind="PRICE")
    with listening(tmp_path, signals(server.url, "3", program="dr", targets=["ours"])) as site:
        site.poll(NOW)
        assert (site.standing(NOW), site.refused()) == ([(1, 2, "paid"), (3, 4, "paid")], {})
        assert "'PRICE', which is not followed" in site.setup.sources.warnings[0]


@pytest.mark.parametrize(
    ("start", "duration", "value", "more", "reason"),
    [
        (hour(1), "PT1H", 50, LIMIT, "below min_cap_kw"),
        (hour(1), "PT1H", -5, LIMIT, "out of range"),
        (hour(1), "PT1H", 500, LIMIT | {"units": "AMPS"}, "only W, kW and MW"),
        (hour(1), "PT1H", 500, LIMIT | {"units": None}, "set limit_unit"),
        (hour(1), "PT1H", 3, {}, "level 3 has no entry in levels"),
        (hour(1), "PT1H", 1.5, {}, "levels are 0 to 3"),
        (hour(1), "PT1H", "1", {}, "not a number"),
        (hour(1), "PT1H", 10**400, {}, "not a number"),
        (hour(1), "P8D", 1, {}, "at most 7 days"),
        (hour(1), "-PT1H", 1, {}, "out of order"),
        (hour(1), "soon", 1, {}, "unreadable"),
        (hour(1), None, 1, {}, "no start or no duration"),
        ("2024-05-06T01:00:00", "PT1H", 1, {}, "unreadable"),
        ("9999-01-01T00:00:00Z", "PT1H", 1, {}, "out of range"),
    ],
)
def test_a_signal_out_of_bounds_is_refused_and_the_others_stand(
    tmp_path, start, duration, value, more, reason
):
    script = Version3()
    script.add("good", hour(1), "PT1H", 1)
    script.add("bad", start, duration, value, priority=0, **more)
    with (
        Loopback(script) as server,
        listening(tmp_path, signals(server.url, "3", levels={"1": "paid"})) as site,
    ):
        site.poll(NOW)
        assert (site.standing(NOW), list(site.refused())) == ([(1, 2, "paid")], ["bad"])
        assert reason in site.refused()["bad"]


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"url": "http://grid.invalid"}, "use an https address"),
        ({"ven_name": "site"}, 'only for version = "2.0b"'),
        ({"cert_file": "site.pem"}, "go together"),
        ({"levels": {"1": "payed"}}, "levels"),
        ({"tariff": "demand-response"}, "did you mean 'demand_response'"),
    ],
)
def test_wrong_options_name_their_fix(tmp_path, options, problem):
    with pytest.raises(InputError, match=problem):
        listening(tmp_path, signals("http://127.0.0.1:1", "3") | options)
