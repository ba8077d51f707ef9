import sqlite3
from decimal import Decimal

import pytest

from tests.support.api import TENANTS, hour, settled_site
from upmrd.books.statements import read_statements
from upmrd.model.money import money


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with settled_site(tmp_path_factory.mktemp("settled")) as site:
        yield site


def test_money_is_rounded_half_to_even_as_it_is_written():
    amounts = [0.125, 0.135, 2.675, 0.1 + 0.2, 1e-9, 123456789012.345]
    assert [str(money(one, "USD")) for one in amounts] == [
        "0.12",
        "0.14",
        "2.68",
        "0.30",
        "0.00",
        "123456789012.34",
    ]


def test_statements_sum_to_the_cycles_totals(site):
    document = read_statements(
        site.store, "America/New_York", site.runtime.settings.tenant_names, None, "2026-03-02"
    )
    entries, books = document.entries, site.store.cycles.books_at(hour(0).timestamp())
    assert [entry.tenant for entry in entries] == list(TENANTS)
    for name, total in (("usage_charge", "revenue"), ("reward", "reward")):
        summed = sum(getattr(entry, name) for entry in entries)
        assert (
            summed == Decimal(repr(getattr(books.totals, total))) == getattr(document.totals[0].settled, name)
        )
        assert summed > 0
    rows = site.store.slots.rows("actual", hour(0).timestamp(), hour(24).timestamp()).values()
    arrived = sum(row.arrived_requests for row in rows)
    assert sum(entry.requests for entry in entries) == pytest.approx(arrived)


def test_each_statement_can_be_checked_from_its_own_figures(site):
    for entry in site.store.statements.entries("UTC"):
        earned = sum(terms.requests * terms.reward_per_unit for terms in entry.terms) / 10_000
        assert float(entry.reward) == pytest.approx(earned, abs=0.005)
        assert float(entry.usage_charge) == pytest.approx(entry.requests * 30 / 10_000, abs=0.005)
        assert entry.amount_due == entry.usage_charge - entry.reward
        assert entry.mean_delay_hours <= entry.longest_delay_hours <= entry.deadline_hours


def test_settling_twice_changes_nothing(site):
    before, books = site.store.statements.entries("UTC"), site.store.cycles.books_at(hour(0).timestamp())
    site.run(36.5, 37)
    again = [entry.model_copy(update={"reward": Decimal("999.00")}) for entry in before]
    site.store.statements.add(again, hour(37).timestamp())
    assert site.store.statements.entries("UTC") == before
    assert site.store.cycles.books_at(hour(0).timestamp()) == books


def test_an_entry_cannot_be_rewritten(site):
    with pytest.raises(sqlite3.IntegrityError, match="corrected by a new entry"):
        site.store.execute("UPDATE statements SET document = '{}'")
