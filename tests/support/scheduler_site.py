"""A real daemon for a real scheduler. Its clock starts at the real time, and a test moves it on."""

import time
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from tests.support.api import OPERATOR
from tests.support.daemon import Daemon
from tests.support.site import FREE_SWITCHING, configured
from tests.support.waiting import wait_until

DEAR_HOURS, MACHINE_KW = 2, 30
WRITER = {"Authorization": f"Bearer {OPERATOR}"}


def past_hours(now):
    """The starts of two weeks' hours, up to the last but one."""
    hour = int(now.timestamp()) // 3600 * 3600
    return range(hour - 14 * 86_400, hour - 3600, 3600)


def dear_morning(folder, now, own, tables):
    """It is 06:xx on the utility's clock, and dear until 08:00. A test's `tables` override its `own`."""
    hour, offset = int(now.timestamp()) // 3600 * 3600, (6 - now.hour + 12) % 24 - 12
    zone = f"Etc/GMT{-offset:+d}"
    config = configured(
        cycle={"timezone": zone, "anchor": now.astimezone(ZoneInfo(zone)).date()},
        pricing={"policy": "pay_when_held", "requests_per_unit": 1, "max_deadline_hours": 4},
        site={"requests_per_machine_hour": 1, "pue": 1, "idle_kw": 0, "peak_kw": MACHINE_KW} | FREE_SWITCHING,
        tariff=[
            {"source": "rates", "energy_per_kwh": 0.1},
            {"source": "rates", "energy_per_kwh": 1.5, "hours": [4, 6 + DEAR_HOURS]},
        ],
        control={"dispatch_seconds": 0.3},
        daemon={"operator_token": OPERATOR},
    )
    daemon = Daemon(folder, configured(configured(config, **own), **tables), at=now)
    daemon.hour = lambda count: datetime.fromtimestamp(hour + 3600 * count, UTC)
    return daemon


def enter_cap(daemon, machines, first=0, last=12):
    cap = {
        "start": daemon.hour(first).isoformat(),
        "end": daemon.hour(last).isoformat(),
        "cap_kw": MACHINE_KW * machines,
    }
    heard = len(daemon.notices)
    daemon.request("POST", "/api/v1/events", WRITER, json=cap).raise_for_status()
    daemon.wait_for_update(heard)


def await_stored(daemon, table, is_so):
    """Of its "holds" or "pauses"."""

    def look():
        with daemon.store() as store:
            return is_so(getattr(store.pool(), table).since(0)) or time.sleep(0.1)

    wait_until(look, lambda: daemon.log)
