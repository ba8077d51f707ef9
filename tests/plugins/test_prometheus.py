import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import parse_qs

import numpy as np
import pytest
from pydantic import ValidationError

from tests.support.loopback import Answer, Loopback, certificate
from tests.support.prometheus import prometheus, scraping
from tests.support.waiting import wait_until
from upmrd.plugin import Context, InputError, LoadRequest, Slots, SourceError
from upmrd.plugin.checks import checked_load
from upmrd_prometheus import Prometheus, server

START = datetime(2025, 3, 1, tzinfo=UTC)
HOURS = Slots(START, 6, 60, "UTC")
FIVES = Slots(START, 24, 5, "UTC")
LONG = Slots(START, 40 * 288, 5, "America/Chicago")
ODD_NAME = 'a"} or vector(1) # ü'
NAN = np.nan
QUARTERS = Slots(START, 20, 15, "UTC")
NEVER = 10**6
# A steady 90,000 a quarter hour: the scrape interval, the seconds between which there is none, and a restart.
SCRAPES = {
    "steady": (15, (0, 0), NEVER),
    "slow": (60, (0, 0), NEVER),
    "ten minutes": (15, (1500, 2100), NEVER),
    "forty minutes": (15, (1800, 4200), NEVER),
    "three hours": (60, (1000, 11_800), NEVER),
    "one scrape": (15, (1780, 1800), NEVER),
    "restarted": (15, (1500, 2100), 1500),
    "stopped": (15, (3540, NEVER), NEVER),
}


def by_minute(value, minutes=range(-120, 480)):
    return [(int(START.timestamp()) + 60 * minute, value(minute)) for minute in minutes]


def served(minute):
    """A counter that gains 60 × (h + 1) in hour h."""
    return sum(1 + max(0, earlier // 60) for earlier in range(-120, minute))


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    ends = [5 * (slot + 1) for slot in range(-1, 24) if slot not in (0, 4, 5, 10, 11, 12, 23)]
    samples = {
        'served_total{tenant="web",pod="a"}': by_minute(served),
        'served_total{tenant="web",pod="b"}': by_minute(lambda minute: 2 * (minute + 120)),
        'served_total{tenant="batch",pod="a"}': by_minute(lambda minute: 10 * (minute + 120)),
        'ramp{tenant="web"}': by_minute(lambda minute: 1000 + minute),
        f"ramp{{tenant={json.dumps(ODD_NAME, ensure_ascii=False)}}}": by_minute(lambda minute: 7),
        'long{tenant="web"}': by_minute(lambda minute: minute, range(5, 5 * LONG.count + 1, 5)),
        'gappy{tenant="web"}': by_minute(lambda minute: minute, ends),
        'broken{tenant="web"}': by_minute(lambda minute: {60: "NaN", 120: "+Inf"}.get(minute, 3)),
        'moved{tenant="web",pod="a"}': by_minute(lambda minute: 1, range(150)),
        'moved{tenant="web",pod="b"}': by_minute(lambda minute: 2, range(150, 480)),
    }
    for name, (seconds, away, restarts) in SCRAPES.items():
        times = [time for time in range(-7200 + 7, 6 * 3600, seconds) if not away[0] < time < away[1]]
        counts = [100 * (time - (restarts if time > restarts else -7200)) for time in times]
        points = [(int(START.timestamp()) + time, count) for time, count in zip(times, counts, strict=True)]
        samples[f'scraped_total{{tenant="web",case="{name}"}}'] = points
    with prometheus(tmp_path_factory.mktemp("prometheus"), samples=samples) as running:
        yield running


def load(running, query, unit="machines", columns=("web",), slots=HOURS, now=LONG.end, **options):
    """A list for each column, and the warnings."""
    request, context = LoadRequest(columns, slots, unit), Context(now, Path())
    table = Prometheus(url=running.url, query=query, **options).load(request, context)
    return checked_load(table, request).T.tolist(), context.warnings


def about(*columns):
    return [pytest.approx(list(column), nan_ok=True) for column in columns]


@pytest.mark.parametrize("unit", ["requests", "kwh"])
def test_an_amount_is_the_increase_within_its_own_slot(real, unit):
    found = load(real, "sum by (tenant) (increase(served_total[$slot]))", unit, ("web", "batch"))
    assert found == (about([180, 240, 300, 360, 420, 480], [600] * 6), [])


def test_a_rate_over_the_slot_is_read_once_at_its_end(real):
    values, _ = load(real, 'rate(served_total{pod="a"}[$slot])', "requests_per_second")
    assert values == about(np.arange(1, 7) / 60)


@pytest.mark.parametrize("unit", ["requests_per_second", "machines", "kw"])
def test_a_gauge_is_averaged_from_after_the_slots_start_to_its_end(real, unit):
    query = 'ramp{tenant="web"} # a comment'
    assert load(real, query, unit, ()) == (about(1030.5 + 60 * np.arange(6)), [])
    assert load(real, query, unit, (), sample_seconds=300)[0] == about(1032.5 + 60 * np.arange(6))


def test_a_level_is_read_at_the_slots_end_even_off_the_utc_hour(real):
    slots = Slots(START + timedelta(minutes=30), 2, 60, "Asia/Kolkata")
    assert load(real, "ramp", "stored_kwh", slots=slots) == ([[1090, 1150]], [])
    assert load(real, "ramp", "kw", slots=slots) == ([[1060.5, 1120.5]], [])


@pytest.mark.parametrize(("seconds", "ended"), [(-1, 0), (3599, 0), (3600, 1), (9000, 2)])
def test_a_slot_that_has_not_ended_is_unknown(real, seconds, ended):
    values, _ = load(real, "ramp", "stored_kwh", now=START + timedelta(seconds=seconds))
    assert values == about([1060, 1120][:ended] + [NAN] * (6 - ended))


def test_tenants_are_matched_by_label_whatever_their_names(real):
    values, warnings = load(real, "ramp", columns=("absent", ODD_NAME))
    assert values == about([NAN] * 6, [7] * 6)
    assert warnings == ["1 value(s) of the label 'tenant' match no tenant and are left out: 'web'"]
    assert load(real, "moved", "stored_kwh", ("b",), tenant_label="pod")[0] == about([NAN, NAN, 2, 2, 2, 2])


def test_a_meter_may_be_negative(real):
    request = LoadRequest((), HOURS, "kw", flow="drawn")
    source = Prometheus(url=real.url, query='1100 - ramp{tenant="web"}')
    values = checked_load(source.load(request, Context(LONG.end, Path())), request)
    assert values.T.tolist() == about(69.5 - 60 * np.arange(6))


def test_carbon_intensity_is_averaged_and_may_be_one_of_several_series(real):
    assert load(real, "ramp", "g_per_kwh") == (about(1030.5 + 60 * np.arange(6)), [])


def test_series_that_follow_one_another_share_a_column(real):
    assert load(real, "moved", "stored_kwh")[0] == [[1, 1, 2, 2, 2, 2]]


def test_a_range_beyond_the_servers_point_limit_is_paged(real):
    whole = {"query": "long", "start": START.timestamp(), "end": LONG.end.timestamp(), "step": 300}
    assert "maximum resolution" in real.client.get("/api/v1/query_range", params=whole).text
    expected = [list(range(5, 5 * LONG.count + 1, 5))]
    assert load(real, "long", "stored_kwh", slots=LONG) == (expected, [])
    assert load(real, "long", slots=LONG, sample_seconds=300) == (expected, [])


def test_pages_shrink_when_a_reply_is_too_large(real, monkeypatch):
    expected = load(real, "ramp", slots=FIVES)
    monkeypatch.setattr(server, "MAX_REPLY_BYTES", 400)
    assert load(real, "ramp", slots=FIVES) == expected
    monkeypatch.setattr(server, "MAX_REPLY_BYTES", 40)
    with pytest.raises(SourceError, match="fewer series"):
        load(real, "ramp")


def test_short_closed_gaps_are_held_whatever_range_is_asked_for(real):
    options = {"query": "last_over_time(gappy[1m])", "unit": "stored_kwh", "max_gap_minutes": 10}
    expected = [0, 10, 15, 20, 20, 20, 35, 40, 45, 50, NAN, NAN, NAN, *range(70, 120, 5), NAN]
    values, (warning,) = load(real, slots=FIVES, **options)
    assert values == about(expected)
    assert warning.startswith("3 missing value(s) in 1 series")
    for slot in (4, 5, 10, 12):
        assert load(real, slots=FIVES.span(slot, slot + 1), **options)[0] == about([expected[slot]])
    assert load(real, slots=FIVES.span(3, 5), now=FIVES.at(5), **options) == (about([20, NAN]), [])


def counted(real, case, slots=QUARTERS, query='increase(scraped_total{case=~"%s"}[$slot])', **options):
    (values,), warnings = load(
        real, f"sum by (tenant) ({query % case})", slots=slots, **{"unit": "requests"} | options
    )
    return values, warnings


@pytest.mark.parametrize(
    "case", ["steady", "slow", "ten minutes", "forty minutes", "three hours", "restarted"]
)
def test_a_counter_loses_nothing_across_a_hole_whatever_range_is_asked_for(real, case):
    values, warnings = counted(real, case)
    assert values == pytest.approx([90_000] * 20, rel=1e-3 if case != "restarted" else 0.005)
    assert any("counted in a hole" in one for one in warnings) == (case not in ("steady", "slow"))
    for slot in (1, 2, 4, 7, 13):
        assert counted(real, case, QUARTERS.span(slot, slot + 1))[0] == pytest.approx([values[slot]])


def test_a_hole_in_one_of_a_tenants_series_is_shared_out_too(real):
    assert counted(real, "steady|forty minutes")[0] == pytest.approx([180_000] * 20)
    rate = counted(
        real, "forty minutes", query='rate(scraped_total{case="%s"}[$slot])', unit="requests_per_second"
    )
    assert rate[0] == pytest.approx([100] * 20)


def test_one_lost_scrape_moves_its_work_to_the_next_slot(real):
    assert counted(real, "one scrape") == (pytest.approx([90_000, 88_500, 91_500, *[90_000] * 17]), [])


def test_a_slot_whose_last_samples_have_not_come_is_unknown(real):
    assert counted(real, "stopped", now=QUARTERS.at(5))[0] == about([90_000] * 3 + [NAN] * 17)[0]
    assert counted(real, "forty minutes", now=QUARTERS.at(4))[0][:4] == about([90_000] * 2 + [NAN] * 2)[0]
    as_written = counted(real, "stopped", now=QUARTERS.at(5), max_hole_hours=0)[0]
    assert as_written[3] == pytest.approx(84_000, rel=0.01)


@pytest.mark.parametrize("query", ["%s", "avg_over_time(%s[$slot])"])
def test_a_gauge_with_a_hole_is_not_measured_and_the_books_are_not_given_a_copy(real, query):
    source = Prometheus(url=real.url, query=query % 'scraped_total{case="forty minutes"}')
    context = Context(LONG.end, Path(), max_fill_minutes=1.5)
    values = source.load(LoadRequest((), QUARTERS, "kw"), context)["value"]
    assert np.flatnonzero(values.isna()).tolist() == [2, 3, 4]
    assert "too few samples" in context.warnings[0]


def test_nan_and_infinity_count_as_missing(real):
    values, warnings = load(real, "broken", max_gap_minutes=0)
    assert values == about([NAN, NAN, 3, 3, 3, 3])
    assert warnings == ["2 value(s) are NaN or infinite, and count as missing"]


@pytest.mark.parametrize(
    ("query", "unit", "columns", "message"),
    [
        ("sum(", "machines", ("web",), "refused the query: .*parse error"),
        ("served_total", "machines", ("web",), r"tenant='web'; wrap it in sum by \(tenant\)"),
        ("ramp", "kw", (), r"several series at once; wrap it in sum\("),
        ("sum by (pod) (served_total)", "machines", ("web",), r"no label 'tenant', only \['pod'\]"),
        ("rate(served_total[5m])", "requests", ("web",), r'\[\$slot\].*unit = "requests_per_second"'),
        ("-ramp", "kw", ("web",), "values must be from 0"),
    ],
)
def test_a_query_that_cannot_be_used_says_why(real, query, unit, columns, message):
    with pytest.raises(InputError, match=message):
        load(real, query, unit, columns)


def test_a_guarded_server_with_its_own_authority_and_a_low_sample_limit(tmp_path):
    tls = certificate(tmp_path)
    users = {"me": ("open sesame", "$2b$04$bfxAdKXRDAAKYyAZtNX2Wu8MMfg.OOFOSoGg2/01cR4aXMpTeHzRO")}
    samples = {'ramp{tenant="web"}': by_minute(lambda minute: 1000 + minute)}
    login = {"username": "me", "password": "open sesame"}
    with prometheus(
        tmp_path, samples=samples, tls=tls, users=users, flags=["--query.max-samples=200"]
    ) as real:
        assert load(real, "ramp", ca_file=tls[0], **login)[0] == about(1030.5 + 60 * np.arange(6))
        with pytest.raises(SourceError, match="too many samples"):
            load(real, "ramp", ca_file=tls[0], sample_seconds=15, **login)
        with pytest.raises(SourceError, match="401 Unauthorized; check token"):
            load(real, "ramp", ca_file=tls[0], username="me", password="wrong")
        with pytest.raises(SourceError, match="certificate verify failed"):
            load(real, "ramp", timeout_seconds=1.4, **login)


def test_reads_a_recording_rule_of_a_scraped_meter(tmp_path):
    rules = tmp_path / "rules.yml"
    rules.write_text("groups: [{name: site, rules: [{record: site_kw, expr: meter_watts / 1000}]}]")
    with (
        Loopback(
            Answer(b"meter_watts 42000\n", headers={"Content-Type": "text/plain; version=0.0.4"})
        ) as meter,
        prometheus(tmp_path, config=scraping(meter.url.removeprefix("http://")), rule_files=[rules]) as real,
    ):
        wait_until(lambda: real.query("site_kw"), "the rule's first value")
        slot = Slots(datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=4), 1, 5, "UTC")
        assert load(real, "site_kw", "kw", (), slot, slot.end, min_coverage=0)[0] == [[42]]
        assert load(real, "site_kw", "kw", (), slot, slot.end)[0] == about([NAN])


def matrix(values=(), **fields):
    result = [{"metric": {"tenant": "web"}, "values": list(values)}]
    return Answer({"status": "success", "data": {"resultType": "matrix", "result": result}, **fields})


def test_sends_the_token_but_no_tenant_and_passes_warnings_on_once():
    with Loopback(matrix(warnings=["PromQL info: not a counter"])) as remote:
        remote.url += "/prefix/"
        _, warnings = load(
            remote,
            "x[$slot]",
            columns=("web", "private"),
            slots=LONG,
            token="hush",
            headers={"X-Scope-OrgID": "dc-1"},
        )
    assert warnings == ["Prometheus warns: PromQL info: not a counter"]
    assert len(remote.requests) == 2
    for sent in remote.requests:
        assert (sent.path, sent.headers["Authorization"]) == ("/prefix/api/v1/query_range", "Bearer hush")
        assert sent.headers["X-Scope-OrgID"] == "dc-1"
        form = parse_qs(sent.body.decode())
        assert (form["query"], form["partial_response"]) == (["x[300s]"], ["false"])


@pytest.mark.parametrize(
    "slow",
    [
        Answer(fault="stall"),
        Answer({"errorType": "timeout", "error": "query timed out"}, 503),
        Answer(status=504),
    ],
)
def test_pages_shrink_after_a_time_out(slow):
    def answer(request):
        form = {key: values[0] for key, values in parse_qs(request.body.decode()).items()}
        times = range(int(form["start"]), int(form["end"]) + 1, int(form["step"]))
        return slow if len(times) > 5 else matrix([time, "7"] for time in times)

    with Loopback(answer) as remote:
        assert load(remote, "x[$slot]", slots=FIVES, timeout_seconds=0.4)[0] == [[7] * 24]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (Answer(b"<html>Sign in"), "a web page"),
        (Answer([]), "did not send series"),
        (Answer(status=404), "without /api/v1"),
        (Answer({"errorType": "execution", "error": "block is corrupt"}, 422), "block is corrupt"),
        (matrix([[START.timestamp() + 1800, "1"]]), "step alignment"),
        (matrix(warnings=["a store is unreachable"]), r"only in part \(a store is unreachable\)"),
        (matrix(isPartial=True), "only in part"),
        (Answer(fault="stall"), "did not answer"),
    ],
)
def test_a_failing_server_is_a_source_error(answer, message):
    with Loopback(answer) as remote, pytest.raises(SourceError, match=message):
        load(remote, "x", timeout_seconds=1)


@pytest.mark.parametrize(
    "options",
    [
        {"username": "me"},
        {"username": "me", "password": "a", "token": "b"},
        {"ca_file": "ca.pem"},
        {"headers": {"authorization": "a"}, "token": "b"},
    ],
)
def test_options_that_contradict_each_other(options):
    with pytest.raises(ValidationError, match=next(iter(options))):
        Prometheus(url="http://127.0.0.1", query="x", **options)
