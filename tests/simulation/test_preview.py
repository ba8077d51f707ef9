"""A cap's preview, against what the same site then really does with the cap and without."""

import pytest

from tests.support.engine import CONFIG, actual_rows, books_at, evening_load, hour, run_hours, running
from tests.support.site import FREE_SWITCHING, LOSSES, battery, configured, tenants
from upmrd.model.times import unix
from upmrd.simulation.preview import preview_cap
from upmrd.store.entries import PowerCap


def site(policy, days=3, **tables):
    return configured(
        CONFIG,
        cycle={"days": days},
        pricing={"policy": policy, "notice_days": 0},
        site={"machines": 8000} | FREE_SWITCHING,
        tenants=tenants(LOSSES),
        tariff=[{"source": "sceg", "demand_per_kw": 1.56}],
        **tables,
    )


def run(folder, config, seed, cap=None, last=72):
    with running(folder, evening_load(seed), config=config) as engine:
        assert run_hours(engine, 0, 24) == []
        found = None
        if cap:
            cap = PowerCap(unix(hour(cap[0])), unix(hour(cap[1])), cap[2])
            found = preview_cap(engine, cap, hour(24))
            engine.store.events.add(cap, unix(hour(24)))
        assert run_hours(engine, 25, last) == []
        return found, books_at(engine, 0), actual_rows(engine)["power_kw"]


@pytest.mark.parametrize(
    ("policy", "seed", "cap", "tables"),
    [
        ("pay_when_held", 1, (48, 54, 600), {}),
        ("pay_when_held", 3, (45, 63, 760), {}),
        ("menu", 2, (46, 50, 600), {"battery": battery(300, 100, wear_per_kwh=0.05)}),
    ],
)
def test_a_cap_that_is_previewed_as_met_is_met_at_about_that_cost(tmp_path, policy, seed, cap, tables):
    _, free, _ = run(tmp_path / "free", site(policy, **tables), seed)
    found, capped, power_kw = run(tmp_path / "capped", site(policy, **tables), seed, cap)
    assert found.can_be_met
    assert power_kw[cap[0] : cap[1]].max() <= cap[2] * 1.001
    assert found.extra_cost == pytest.approx(free["saving"] - capped["saving"], rel=0.25)
    assert found.extra_cost > 50
    assert power_kw[cap[0] - 1] < 1.1 * power_kw[: cap[0] - 1].max(), "no burst in the hour before"


def test_a_cap_that_is_days_away_is_previewed_from_shortly_before_it(tmp_path):
    config = site("menu", days=5)
    _, free, _ = run(tmp_path / "free", config, 0, last=120)
    found, capped, _ = run(tmp_path / "capped", config, 0, (96, 102, 550), last=120)
    assert found.extra_cost == pytest.approx(free["saving"] - capped["saving"], rel=0.3)
    assert found.extra_cost > 50


def test_a_cap_that_only_hindsight_could_meet_is_not_promised(tmp_path):
    found, _, power_kw = run(tmp_path, site("pay_when_held"), 1, (38, 41, 400))
    assert not found.can_be_met
    assert found.lowest_cap_kw == pytest.approx(power_kw[38:41].max(), rel=0.1)
