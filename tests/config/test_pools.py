"""A whole site's settings: what is wrong is named by its key, with the fix."""

import re

import pytest

from tests.support.api import command
from tests.support.campus import Campus, campus_config, pool, traces
from tests.support.engine import setup_for
from tests.support.site import SITE, configured
from upmrd.model.errors import InputError

FAULTS = {
    "pools.gpu.grid_limit_kw: all pools share this; move it to [site]": {
        "pools": [pool("gpu", grid_limit_kw=5)]
    },
    "pools.gpu.policy: all pools share this; move it to [pricing]": {"pools": [pool("gpu", policy="log")]},
    "pools.gpu.peek_kw: unknown key; did you mean 'peak_kw'": {"pools": [pool("gpu", peek_kw=1)]},
    "pools.gpu: peak_kw is below idle_kw": {"pools": [pool("gpu", peak_kw=0.01)]},
    "pools.gpu.tenants: missing; add a [[pools.tenants]] entry": {"pools": [pool("gpu", tenants=[])]},
    "2 pools are called 'gpu'; give each its own name": {"pools": [pool("gpu")] * 2},
    "pools: there are 17; the limit is 16": {"pools": [pool("gpu") | {"name": f"p{n}"} for n in range(17)]},
    "write [[pools]], with double brackets": {"pools": "gpu"},
    "pools.gpu.workload.path: missing": {"pools": [pool("gpu", workload={"source": "traces"})]},
    "site.machines: there is no [workload] for this to belong to; move it to a [[pools]] entry": {
        "site": {"machines": 5}
    },
    "pricing.price_per_unit: there is no [workload]": {"pricing": {"price_per_unit": 5}},
    "move it to its pool, as [[pools.tenants]]": {"tenants": [{"name": "web"}]},
    "as [pools.measured.served]": {"measured": {"served": traces("served.csv")}},
    "battery: reserve_kwh is more than capacity_kwh; lower it": {"battery": {"reserve_kwh": 801}},
    "battery: initial_kwh is less than reserve_kwh; raise it": {"battery": {"initial_kwh": 199}},
    "solar.unit: missing": {"solar": {"unit": None}},
    "carbon.unit: should be 'g_per_kwh', 'kg_per_mwh' or 'lb_per_mwh'": {"carbon": {"unit": "kw"}},
    "carbon.price_per_tonne: should be": {"carbon": {"price_per_tonne": -1}},
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_wrong_setting_is_named_with_its_fix(tmp_path, message):
    with pytest.raises(InputError, match=re.escape(message)):
        setup_for(tmp_path, config=campus_config(**FAULTS[message]))


def test_the_default_pool_may_stand_beside_others(tmp_path):
    settings = setup_for(tmp_path, config=configured(SITE, pools=[pool("gpu")])).settings
    prices = {one.name: (one.fleet.pue, one.pricing.price_per_unit) for one in settings.pools}
    assert prices == {"default": (1.2, 30), "gpu": (2.4, 80)}
    assert {one.pricing.max_deadline_hours for one in settings.pools} == {6}


def test_the_environment_reaches_a_pools_keys(tmp_path):
    settings = setup_for(tmp_path, config=campus_config(), pools__2__machines=7).settings
    assert [one.fleet.machines for one in settings.pools] == [100_000, 7]


def test_check_names_the_pool_whose_source_fails(tmp_path):
    Campus(tmp_path).publish(0)
    (tmp_path / "gpu/load.csv").unlink()
    (tmp_path / "config.toml").write_text(campus_config())
    with pytest.raises(InputError, match=r"gpu/traces.*gpu/load\.csv"):
        command(tmp_path / "config.toml", "check", "--at", "2024-05-06")
