"""Every entry's lines multiply out and add up, whatever changed in its cycle. So do its FOCUS rows."""

import csv
import io
import json
import re
from decimal import Decimal

import numpy as np
import pytest

from tests.support.campus import PRICES, Campus, campus_config, pool
from tests.support.engine import hour, running, setup_for
from tests.support.plant import Plant, engine_of, plant_config
from tests.support.site import FORMULA, LOSSES, tenants
from upmrd.books.statements import correct, read_statements
from upmrd.model.errors import InputError
from upmrd.offers.declarations import Declarations
from upmrd.records.statements import CorrectionRequest
from upmrd.report.focus import focus_csv
from upmrd.report.statements import statements_csv

MANDATORY = """BilledCost BillingAccountId BillingAccountName BillingCurrency BillingPeriodEnd
BillingPeriodStart ChargeCategory ChargeClass ChargeDescription ChargePeriodEnd ChargePeriodStart
ContractedCost EffectiveCost InvoiceIssuerName ListCost PricingQuantity PricingUnit ProviderName
PublisherName ServiceCategory ServiceName"""


def config_of(currency="USD", **batch):
    listed = [one | batch if one["name"] == "batch" else one for one in tenants(LOSSES)]
    return plant_config(cycle={"currency": currency}, tenants=listed)


def entries_of(engine, tenant=None):
    return read_statements(engine.store, "UTC", None, tenant, "2024-05-06").entries


def by_hand(engine, **amounts):
    asked = CorrectionRequest(tenant="batch", at="2024-05-06", reason=FORMULA, idempotency_key="a", **amounts)
    return correct(engine.store, "UTC", asked, hour(52))[0]


def check(entries, unit):
    for entry in entries:
        for side in ("usage_charge", "reward"):
            assert sum(getattr(line, side) for line in entry.lines) == getattr(entry, side)
        for line in entry.lines:
            amount = line.usage_charge + line.reward
            assert (line.kind != "other", amount % unit, bool(line.usage_charge and line.reward)) == (
                True,
                0,
                False,
            )
            if line.rate is not None:
                assert abs(line.quantity * line.rate / line.requests_per_unit - amount) <= unit / 2
    check_focus(list(csv.DictReader(io.StringIO(focus_csv(entries, "Acme")))), entries)


def check_focus(rows, entries):
    """The specification's rules, for the columns that there are."""
    assert sum(Decimal(row["BilledCost"]) for row in rows) == sum(one.amount_due for one in entries)
    assert len({(row["x_EntryKey"], row["x_Line"]) for row in rows}) == len(rows)
    for row in rows:
        assert {name for name in MANDATORY.split() if not row[name]} <= {
            "ChargeClass",
            "PricingQuantity",
            "PricingUnit",
        }
        assert all(re.fullmatch(r"-?\d+(\.\d+)?", row[name]) for name in row if name.endswith("Cost"))
        assert all(
            re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", row[name]) for name in row if "Period" in name
        )
        assert row["ChargeCategory"] in ("Usage", "Credit", "Adjustment")
        of_usage = (
            name for name in row if name.startswith(("Pricing", "Consumed", "Sku")) or "UnitPrice" in name
        )
        assert {bool(row[name]) for name in of_usage} == {row["ChargeCategory"] == "Usage"}
        if row["ChargeCategory"] == "Usage":
            for kind in ("List", "Contracted"):
                price = Decimal(row[f"{kind}UnitPrice"])
                assert (price >= 0, price * Decimal(row["PricingQuantity"])) == (
                    True,
                    Decimal(row[f"{kind}Cost"]),
                )
        else:
            assert len({row[name] for name in row if name.endswith("Cost")}) == 1


@pytest.mark.parametrize(("currency", "unit"), [("USD", "0.01"), ("JPY", "1"), ("KWD", "0.001")])
def test_a_cycle_of_new_terms_a_new_price_and_a_late_reading(tmp_path, currency, unit):
    def gap(name, table, count):
        if name == "load" and count < 50:
            table.loc[hour(30) : hour(31), "batch"] = np.nan

    plant, unit = Plant(tmp_path), Decimal(unit)
    with engine_of(plant, config_of(currency, deadline_hours=1, price_per_unit=41.5)) as engine:
        plant.operate(engine, 0, 20)
        Declarations(engine.agreements, hour(20.5)).declare("batch", 2, "tenant")
    with engine_of(
        plant, config_of(currency, deadline_hours=1, price_per_unit=20, customer_id="007")
    ) as engine:
        plant.operate(engine, 21, 51, gap)
        with pytest.raises(InputError, match=f"{currency} has"):
            by_hand(engine, reward=str(unit / 10))
        by_hand(engine, usage_charge=str(-1530 * unit), reward=str(7 * unit))
        everyone, (settled, late, own) = entries_of(engine), entries_of(engine, "batch")
        card = engine.store.cycles.card_at(hour(0).timestamp()).record
    check(everyone, unit)
    load = plant.load["batch"]
    first, missed = load[hour(0) : hour(20)].sum(), load[hour(30) : hour(31)].sum()
    second, (low, high) = load[hour(21) : hour(47)].sum() - missed, card.reward_factor * np.log([2, 3])

    def figures(entry):
        return [float(one) for line in entry.lines if line.rate for one in (line.quantity, line.rate)]

    assert figures(settled) == pytest.approx([first, 41.5, second, 20, first, low, second, high], rel=1e-9)
    assert figures(late) == pytest.approx([missed, 20, missed, high], rel=1e-9)
    assert [(line.usage_charge, line.reward) for line in own.lines] == [(-1530 * unit, 0), (0, 7 * unit)]
    assert [one.customer_id for one in everyone if one.tenant != "reports"] == [None, "007", "007", "007"]
    row = next(csv.DictReader(io.StringIO(statements_csv([settled]))))
    assert (
        f"Usage: {first:,.0f} requests × 41.5 ÷ 10,000 = {settled.lines[0].usage_charge:,}" in row["workings"]
    )
    classes = [one["ChargeClass"] for one in csv.DictReader(io.StringIO(focus_csv([settled, own], "Acme")))]
    assert classes == [""] * len(settled.lines) + ["Correction"] * 2


def test_yen_that_were_settled_with_cents_and_no_lines_are_not_corrected_for_that(tmp_path):
    plant = Plant(tmp_path)
    with engine_of(plant, config_of("JPY")) as engine:
        plant.operate(engine, 0, 48)
        for number, text in engine.store.execute("SELECT id, document FROM statements"):
            old = json.loads(text) | {"usage_charge": f"{json.loads(text)['usage_charge']}.37", "lines": []}
            old["amount_due"] = str(Decimal(old["usage_charge"]) - Decimal(old["reward"]))
            engine.store.execute(
                "INSERT OR REPLACE INTO statements SELECT id, cycle_start, tenant, kind, created_at, ?"
                " FROM statements WHERE id = ?",
                json.dumps(old),
                number,
            )
        plant.power.loc[hour(40)] += 1
        plant.load.loc[hour(40), "batch"] += 5000
        plant.operate(engine, 49, 49)
        entries = entries_of(engine)
    assert [(one.tenant, one.usage_charge) for one in entries[3:]] == [("batch", 15)]
    assert {"reward", "other"} <= {line.kind for line in entries[1].lines}
    assert all(sum(line.amount_due for line in one.lines) == one.amount_due for one in entries)


def test_each_pool_has_its_own_lines_and_the_plan_knows_a_tenants_own_price(tmp_path):
    own = [one | {"price_per_unit": 100} if one["name"] == "web" else one for one in tenants(LOSSES)]
    campus = Campus(tmp_path)
    config = campus_config(pools=[pool("cpu"), pool("gpu", own)], pricing={"policy": "pay_when_held"})
    with running(tmp_path, config=config) as engine:
        campus.operate(engine, 0, 48)
        entries, plan = entries_of(engine), engine.store.cycles.plan_at(hour(0).timestamp()).record
    check(entries, Decimal("0.01"))
    assert [(line.pool, line.rate) for line in entries[0].lines if line.rate] == [("cpu", 30), ("gpu", 100)]
    assert any(line.when_held for one in entries for line in one.lines)
    revenue = sum(
        one.requests / 10_000 * (100 if (name, tenant) == ("gpu", "web") else PRICES[name])
        for name, offer in plan.offer.by_pool.items()
        for tenant, one in offer.tenants.items()
    )
    assert plan.totals.revenue == pytest.approx(revenue)


def test_a_tenant_has_one_customer_id(tmp_path):
    pools = [pool(name, [{"name": "web", "customer_id": name}]) for name in PRICES]
    with pytest.raises(InputError, match="'web' has 2 values of customer_id"):
        setup_for(tmp_path, config=campus_config(pools=pools))


def test_a_tenants_file_gives_ids_as_text_and_may_keep_its_own_notes(tmp_path):
    (tmp_path / "more.csv").write_text("name,customer_id,price_per_unit,customer\nlab,007,2.5,Physics\n")
    setup = setup_for(tmp_path, config=plant_config(workload={"tenants_file": "more.csv"}))
    filed = setup.settings.pools[0].tenants[-1]
    assert (filed.customer_id, filed.price_per_unit) == ("007", 2.5)
