import io
import json
import re

import pytest

from tests.report.samples import MARKUP, backtest_of, flowed, plan_in, run, sweep_of, write_config
from tests.support.site import FORMULA, SCRIPT
from upmrd.cli.output import answer
from upmrd.records.plan import PlanSummary
from upmrd.report.text import backtest_text, plan_text, sweep_text


@pytest.fixture
def printed(capsys, monkeypatch):
    def printed(as_text, document, columns=80):
        monkeypatch.setenv("COLUMNS", str(columns))
        answer(document, False, as_text)
        return capsys.readouterr().out

    return printed


def line_of(text, start):
    (line,) = (line for line in text.splitlines() if line.strip().startswith(start))
    return line.split()


def test_a_plan_gives_the_offer_and_its_figures_in_one_screen_width(planned):
    _, plan, _, text = planned
    assert max(map(len, text.splitlines())) <= 80
    for label, key in (("Bill", "bill"), ("Profit", "profit"), ("Peak", "peak_kw")):
        before, after = plan["baseline"][key], plan["totals"][key]
        assert line_of(text, label)[-4:-1] == [f"{before:,.0f}", f"{after:,.0f}", f"{after - before:+,.0f}"]
    advice = plan["advice"]
    for phrase in (
        "1 Nov 2025 to 7 Nov 2025 (America/New_York)",
        "GENERATED",
        "The load is forecast",
        f"Offer {plan['offer']['reward_factor']:g} × ln",
        f"Saving: {plan['saving']:,.0f} USD",
        f"Tenants gain {advice['tenant_gain']:,.0f} USD",
        f"higher, you save {advice['saving_if_loss_higher']:,.0f} USD",
        f"lower, you save {advice['saving_if_loss_lower']:,.0f} USD",
        "Proven gap",
    ):
        assert phrase in flowed(text)


def test_names_stay_text(plan, printed):
    text = printed(plan_text, PlanSummary(**plan), 110)
    assert all(name in text for name in (SCRIPT, FORMULA, MARKUP))


def test_measured_load_carries_no_caveat_but_forecast_prices_do(plan, printed):
    plan["inputs"] |= {"load": "given", "load_is_generated": False, "forecast_price_slots": 100}
    text = printed(plan_text, PlanSummary(**plan))
    assert "GENERATED" not in text
    assert "load is forecast" not in text
    assert "Prices are forecast for 100 of 169 slots" in text


def test_where_no_offer_pays_it_says_so(tmp_path):
    _, _, text = plan_in(tmp_path, demand_per_kw=0)
    assert "No offer pays" in text
    assert "Tenant" not in text
    assert "No offer pays, under any policy" in run("compare", tmp_path / "config.toml")


def test_offers_that_are_off_are_not_said_not_to_pay(tmp_path):
    _, _, text = plan_in(tmp_path, policy="none")
    assert 'pricing.policy is "none"' in text
    assert "No offer pays" not in text


def test_a_menu_is_listed_with_a_warning_of_its_thin_margin(tmp_path):
    plan, _, text = plan_in(tmp_path, policy="menu")
    assert len(plan["offer"]["items"]) > 1
    for item in plan["offer"]["items"][1:]:
        assert line_of(text, f"{item['deadline_hours']:g} h")[-1] == f"{item['reward_per_unit']:.4f}"
    assert "pricing.menu_margin" in text


def test_a_load_that_only_fits_if_work_is_held(tmp_path):
    free, _, _ = plan_in(tmp_path)
    limit_kw = (free["totals"]["peak_kw"] + free["baseline"]["peak_kw"]) / 2
    plan, _, text = plan_in(tmp_path, grid_limit_kw=limit_kw)
    assert plan["baseline"] is None
    assert "the load does not fit the site in the baseline" in text
    compared = run("compare", tmp_path / "config.toml", "--out", tmp_path)
    assert "does not fit" in " ".join(line_of(compared, "UP:"))


def test_a_thousand_tenants_print_as_the_largest_and_a_sum(plan, printed):
    tenant = plan["offer"]["tenants"][FORMULA]
    plan["offer"]["tenants"] = {f"t{n}": tenant | {"requests": float(n), "reward": 1.0} for n in range(1000)}
    text = printed(plan_text, PlanSummary(**plan))
    assert re.findall(r"\bt\d+", text) == [f"t{n}" for n in range(999, 991, -1)]
    assert line_of(text, "992 others")[2:4] == [f"{sum(range(992)):,}", "992.00"]


def test_a_wrong_guess_that_loses_money_or_does_not_fit_is_named(plan, printed):
    plan["advice"] |= {"saving_if_loss_higher": None, "saving_if_loss_lower": -250.0}
    assert "higher, the load does not fit; if 20% lower, you LOSE 250 USD" in flowed(
        printed(plan_text, PlanSummary(**plan))
    )
    plan["advice"] = None
    assert "20%" not in printed(plan_text, PlanSummary(**plan))


def test_a_narrow_terminal_cuts_no_figure(plan, printed):
    text = printed(plan_text, PlanSummary(**plan), 30)
    assert f"{plan['totals']['profit']:,.0f}" in text
    assert "…" not in text


def test_an_ascii_terminal_still_gets_the_answer(plan, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr("sys.stdout", stream)
    answer(PlanSummary(**plan), False, plan_text)
    assert b" x ln(1 + hours granted)" in stream.buffer.getvalue()


@pytest.mark.parametrize(
    ("policy", "verdict"), [("log", "The menu would add"), ("menu", "The log offer would save")]
)
def test_compare_prices_the_other_policy(tmp_path, policy, verdict):
    text = run("compare", write_config(tmp_path, policy=policy), "--out", tmp_path)
    cases = json.loads((tmp_path / "compare.json").read_text())["cases"]
    expected = {name: case["expected_saving"]["mean"] for name, case in cases.items()}
    difference = abs(expected["menu" if policy == "log" else "log"] - expected["UPMRS"])
    assert f"{verdict} {difference:,.0f} USD" in flowed(text)
    assert "No battery is configured" in text
    assert max(map(len, text.splitlines())) <= 80


def test_a_backtest_marks_losses_and_late_work(plan, printed):
    text = printed(backtest_text, backtest_of(plan))
    assert "LOSS" in line_of(text, "25 Oct 2025")
    assert "LOSS" not in line_of(text, "1 Nov 2025")
    for phrase in ("1 of 2 cycles LOST money: 2,500 USD", "LATE: 12", "kept 50.0%", "GENERATED", "seasonal"):
        assert phrase in flowed(text)


def test_a_sweep_never_recommends_a_late_run(plan, printed):
    text = flowed(printed(sweep_text, sweep_of(plan)))
    assert "Best with no late work: pricing.policy = good, saving 7,000 USD" in text
    assert "Run 3 failed: pricing.policy: broken is not a policy" in text
