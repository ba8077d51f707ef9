"""What must hold of power caps in control, over seeded sites."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from tests.support.api import command
from tests.support.engine import (
    CONFIG,
    TENANTS,
    backtested,
    decision_at,
    evening_load,
    hour,
    run_hours,
    running,
)
from tests.support.site import FREE_SWITCHING, battery, configured, tenants
from upmrd.engine.fallback import fallback_now, publish_orders
from upmrd.model.errors import InputError
from upmrd.model.times import unix
from upmrd.store.entries import PowerCap

MACHINE_KW, PER_MACHINE = 0.24, 20


def typed(first, stop, cap_kw):
    return f"{hour(first).isoformat()},{hour(stop).isoformat()},{cap_kw}"


def seeded_site(seed):
    """A battery worth charging at night, under a demand charge."""
    random = np.random.default_rng(seed)
    config = configured(
        CONFIG,
        cycle={"days": 2},
        pricing={"policy": ("log", "menu", "pay_when_held")[seed % 3]},
        battery=battery(int(random.integers(500, 4000)), int(random.integers(200, 900)), efficiency=0.9),
        tariff=[
            {"source": "rates", "energy_per_kwh": 0.05, "demand_per_kw": float(random.uniform(1, 15))},
            {"source": "rates", "energy_per_kwh": 0.3, "hours": [16, 21]},
        ],
    )
    return config, evening_load(seed, spikes=0.01), int(random.integers(0, 40))


@pytest.mark.parametrize("seed", range(6))
def test_a_cap_that_cannot_bind_changes_nothing(tmp_path, seed):
    config, load, first = seeded_site(seed)
    cap_kw, config = (
        (1_000_000, config) if seed < 3 else (3000, configured(config, site={"grid_limit_kw": 3000}))
    )
    free, rows, _ = backtested(tmp_path, load, 1, config=config)
    capped, capped_rows, _ = backtested(tmp_path, load, 1, caps=[typed(first, 48, cap_kw)], config=config)
    pd.testing.assert_frame_equal(capped_rows, rows, check_exact=True)
    assert capped["cycles"] == free["cycles"]
    assert rows["battery_kwh"].max() > 0


@pytest.mark.parametrize("seed", range(3))
def test_a_cap_that_the_fleet_could_reach_but_the_load_does_not_sets_no_peak(tmp_path, seed):
    config, load, first = seeded_site(seed)
    (free,) = backtested(tmp_path, load, 1, config=config)[0]["cycles"]
    (capped,) = backtested(tmp_path, load, 1, caps=[typed(first, 48, 15_000)], config=config)[0]["cycles"]
    assert capped["totals"]["peak_kw"] == pytest.approx(free["totals"]["peak_kw"], rel=1e-3)
    assert capped["totals"]["bill"] == pytest.approx(free["totals"]["bill"], rel=1e-3)


def waiting_site(hours, **tables):
    """`batch` and `reports` grant that deadline for nothing."""
    listed = tenants({"web": None, "batch": 0.0, "reports": 0.0})
    flat = [{"source": "rates", "energy_per_kwh": 0.1}]
    site = {"tenants": listed, "tariff": flat, "site": FREE_SWITCHING}
    return configured(configured(CONFIG, **site, pricing={"max_deadline_hours": hours}), **tables)


@pytest.mark.parametrize("seed", range(4))
def test_a_backtest_keeps_the_caps_that_it_is_given_and_says_which_it_missed(tmp_path, seed):
    first = 10 + 7 * seed
    caps = [typed(first, first + 2, 560), typed(44, 45, 100)]
    result, rows, _ = backtested(tmp_path, evening_load(seed), 1, caps=caps, config=waiting_site(4))
    met, missed = result["summary"]["caps"]
    assert rows["baseline_power_kw"][first : first + 2].min() > 600
    assert (met["met"], met["peak_kw"]) == (True, rows["power_kw"][first : first + 2].max())
    assert met["peak_kw"] <= 560
    # The ceiling is what cannot wait in a quiet slot.
    urgent_kw = evening_load(seed).at[hour(44), "web"] / PER_MACHINE * MACHINE_KW
    assert (missed["met"], missed["peak_kw"]) == (False, pytest.approx(urgent_kw, rel=0.05))
    assert result["summary"]["late_requests"] == 0


@pytest.mark.parametrize(
    ("cap", "fault"),
    [
        ("2024-05-06T10:00,2024-05-06T12:00", "write it as START,END,KW"),
        ("2024-05-06T10:00,2024-05-06T12:00,1,500", "write it as START,END,KW"),
        ("2024-05-06T10:00,2024-05-06T12:00,500 kW", "write it as START,END,KW"),
        ("2024-05-06T10:00,2024-05-06T12:00,nan", "cap_kw: should be a power"),
        ("2024-05-06T10:00,2024-05-06T09:00,500", "end: should be after the start"),
        ("noon,2024-05-06T12:00,500", "start: "),
        ("2025-05-06T10:00,2025-05-06T12:00,500", "it lies outside 2024-05-06T00:00"),
    ],
)
@pytest.mark.parametrize("name", ["backtest", "plan"])
def test_a_mistyped_cap_is_refused(tmp_path, name, cap, fault):
    evening_load().to_csv(tmp_path / "load.csv")
    (tmp_path / "config.toml").write_text(CONFIG)
    with pytest.raises(InputError, match=f"--cap {cap}: {fault}"):
        command(tmp_path / "config.toml", name, "--at", "2024-05-06", "--cap", cap)


def run_on_limits(limits, queue, arrived, count, deadline):
    """A site that follows its tenants' limits, oldest work first. Returns its power and its late work."""
    busy = arrived["web"] / PER_MACHINE
    for name in TENANTS[1:]:
        queue[name].append([count + deadline, arrived[name] / PER_MACHINE])
        room = limits[name].machines
        for lot in queue[name]:
            taken = min(lot[1], room)
            lot[1], room, busy = lot[1] - taken, room - taken, busy + taken
    late = sum(left for name in TENANTS[1:] for due, left in queue[name] if due <= count)
    return busy * MACHINE_KW, late


@pytest.mark.parametrize("books_keep_up", [True, False], ids=["the solver fails", "the worker is lost"])
@pytest.mark.parametrize("seed", range(4))
def test_a_fallback_keeps_tenants_limits_under_a_cap_as_far_as_deadlines_allow(tmp_path, seed, books_keep_up):
    load, deadline, first = evening_load(seed), 2 + seed, 2 + seed
    queue, powers = {name: [] for name in TENANTS}, []
    with running(tmp_path, load, config=waiting_site(deadline)) as engine:
        assert run_hours(engine, 0, first - 1) == []
        engine.store.events.add(PowerCap(unix(hour(first)), unix(hour(first + 8)), 450), unix(hour(first)))
        for count in range(first, first + 9):
            now = hour(count)
            if books_keep_up:
                engine.accountant.catch_up(engine.feeds.history(engine.agreements.cycle_at(now), now), now)
                engine.accountant.save(now)
            publish_orders(engine.store, [], fallback_now(engine.agreements, "a test", now), now)
            limits = engine.store.pool().notes.limits(unix(now))
            power_kw, late = run_on_limits(limits, queue, load.loc[now], count, deadline)
            assert late == pytest.approx(0, abs=1e-6)
            powers.append(power_kw - load.at[now, "web"] / PER_MACHINE * MACHINE_KW)
        assert {one.machines for one in limits.values()} == {100_000}
    # They would draw 480 kW, and urgent work takes about 240. An unbooked slot counts as waiting.
    assert max(powers[: deadline - (not books_keep_up)]) < 450 - 0.9 * 240


def test_a_pause_lifts_the_limits_even_under_a_cap(tmp_path):
    with running(tmp_path, evening_load(), config=waiting_site(4)) as engine:
        assert run_hours(engine, 0, 2) == []
        engine.store.events.add(PowerCap(unix(hour(3)), unix(hour(6)), 450), unix(hour(2)))
        engine.store.notes.paused_at.save(unix(hour(3)))
        assert engine.advance(hour(3) + timedelta(seconds=1)) == {}
        assert decision_at(engine, 3)["cap_kw"] is None
        assert {one.machines for one in engine.store.pool().notes.limits(unix(hour(3))).values()} == {100_000}
