import csv
import io
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

from tests.support.api import PATHLIKE, TENANTS
from tests.support.site import FORMULA, SCRIPT

CORRECTION = {"tenant": "batch", "at": "2026-03-02", "reason": "Counted twice", "idempotency_key": "k1"}


def correct(site, **changes):
    return site.operator.post("/api/v1/corrections", json=CORRECTION | changes)


def test_a_correction_is_a_new_entry_and_totals_show_both(settled):
    before, books = (settled.operator.get(f"/api/v1/{path}").json() for path in ("statements", "books"))
    first = correct(settled, usage_charge="-0.1", reward="-0")
    second = correct(settled, usage_charge="-0.2", reward="1000000000000.01", idempotency_key="k2")
    assert (first.status_code, first.json()["entry"], first.json()["reward"]) == (201, 2, "0.00")
    after = settled.operator.get("/api/v1/statements").json()
    assert after["entries"] == [*before["entries"], first.json(), second.json()]
    (totals,) = after["totals"]
    assert totals["settled"] == before["totals"][0]["corrected"]
    assert list(totals["corrections"].values()) == ["-0.30", "1000000000000.01", "-1000000000000.31"]
    for name, amount in totals["corrected"].items():
        assert Decimal(amount) == Decimal(totals["settled"][name]) + Decimal(totals["corrections"][name])
    assert settled.operator.get("/api/v1/books").json() == books
    own = settled.tenant("batch").get("/api/v1/statements").json()["entries"]
    assert [(one["entry"], one.get("reason")) for one in own] == [
        (1, None),
        *((n, "Counted twice") for n in (2, 3)),
    ]
    assert "id" not in own[0]


def test_a_key_makes_one_correction_however_often_it_is_sent(settled):
    with ThreadPoolExecutor(6) as pool:
        replies = list(pool.map(lambda amount: correct(settled, reward=amount), ["5", "5.00"] * 3))
    assert sorted(reply.status_code for reply in replies) == [200] * 5 + [201]
    assert all(reply.json() == replies[0].json() for reply in replies)
    assert correct(settled, reward="6").status_code == 409
    assert correct(settled, reward="6", tenant="web").status_code == 201
    settled.run(48)
    assert correct(settled, reward="5", at="2026-03-03").status_code == 409
    assert len(settled.store.statements.entries("UTC", tenant="batch")) == 3


def test_bad_corrections_store_nothing(settled):
    cases = [
        *(({"reward": bad}, 400, "reward:") for bad in (1.1, "1.005", "1,50", "1e3", "NaN", "", "9" * 16)),
        ({"reward": "0.00"}, 400, "changes nothing"),
        ({"reason": " "}, 400, "reason:"),
        ({"reason": "\x1b[2J"}, 400, "reason:"),
        ({"idempotency_key": "k" * 101}, 400, "idempotency_key:"),
        ({"at": "March"}, 400, "YYYY-MM-DD"),
        ({"at": "2026-03-03"}, 404, "settled once it has ended"),
        ({"tenant": "nobody"}, 404, "tenant:"),
    ]
    for changes, status, fix in cases:
        reply = correct(settled, **{"reward": "1"} | changes)
        assert (reply.status_code, fix in reply.json()["error"]) == (status, True), changes
    half_a_character = (
        b'{"tenant": "\\ud800", "at": "2026-03-02", "reason": "r", "idempotency_key": "k", "reward": "1"}'
    )
    headers = {"Content-Type": "application/json"}
    assert settled.operator.post(
        "/api/v1/corrections", content=half_a_character, headers=headers
    ).is_client_error
    assert len(settled.store.statements.entries("UTC")) == len(TENANTS)


def test_which_cycles_are_shown(settled):
    settled.run(48)

    def days(**query):
        totals = settled.client.get("/api/v1/statements", params=query).json()["totals"]
        return [one["cycle_start"][8:10] for one in totals]

    assert (days(), days(at="2026-03-02"), days(tenant=PATHLIKE)) == (["03"], ["02"], ["02", "03"])
    assert settled.client.get("/api/v1/statements?tenant=bacth").status_code == 404
    assert settled.client.get("/api/v1/statements?tennant=batch").status_code == 400


def test_a_formula_stays_text_in_csv_and_a_negative_amount_a_number(settled):
    correct(settled, tenant=FORMULA, usage_charge="-12.5", reason="@SUM(A1)", idempotency_key="-1+1")
    reply = settled.client.get("/api/v1/statements.csv")
    assert reply.headers["Content-Type"] == "text/csv; charset=utf-8"
    rows = list(csv.DictReader(io.StringIO(reply.text)))
    assert [row["tenant"] for row in rows] == ["web", "batch", f"'{FORMULA}", SCRIPT, PATHLIKE, f"'{FORMULA}"]
    assert (rows[-1]["reason"], rows[-1]["idempotency_key"]) == ("'@SUM(A1)", "'-1+1")
    assert ",-12.50,0.00,-12.50," in reply.text
    totals = settled.client.get("/api/v1/statements").json()["totals"][0]["corrected"]
    assert {name: str(sum(Decimal(row[name]) for row in rows)) for name in totals} == totals
