"""Shadow mode: the engine runs a simulated site, and none of its decisions reaches the real one.

Its state is in a folder of its own, so that none of its cards can ever bind.
"""

from datetime import datetime

from upmrd.config.settings import Settings
from upmrd.model.errors import ConflictError
from upmrd.records.decision import Decision, PoolDecision
from upmrd.state.agreements import Agreements

_NOTICE = (
    "SHADOW MODE: no rate card is published, no work is held and nothing is paid. The figures are what would "
    "have happened, if tenants had responded as predicted and every decision had been followed"
)
_OF_JOBS = (
    "shadow mode holds no job. It moves each by its own simulated hold and pauses, as if all could be "
    "paused, and misses what that would do to the queue; backtest a log of them for that"
)


class ShadowAgreements(Agreements):
    def require_open(self, what: str) -> None:
        raise ConflictError(f"shadow mode takes no {what}; it needs a daemon without daemon.shadow")

    def published_cards(self, now: datetime) -> tuple[None, None]:
        return None, None


def shadow_warnings(*, has_scheduler: bool) -> list[str]:
    return [_NOTICE, *[_OF_JOBS] * has_scheduler]


def real_decision(simulated: Decision, settings: Settings) -> Decision:
    """What the real site is told in its place: to run everything, and keep on only what it must."""
    (start, end), planned, fleets = simulated.bounds, simulated.by_pool, settings.fleets
    other_kw = settings.site.other_load_kw if simulated.other_load_kw is None else simulated.other_load_kw
    pools = {
        name: PoolDecision(
            ceiling_requests=fleet.machines * fleet.requests_per_machine_hour * (end - start) / 3600,
            release_requests=None if simulated.release_requests is None else 0.0,
            machines=fleet.min_machines,
            expected_requests=planned[name].expected_requests if name in planned else None,
        )
        for name, fleet in fleets.items()
    }
    forecasts = {"price_per_kwh", "other_load_kw", "peak_chance", "solar_kw", "carbon_g_per_kwh"}
    machines_kw = sum(fleet.machines * fleet.busy_kwh(1.0) for fleet in fleets.values())
    return Decision(
        **simulated.model_dump(include={"start", "end", *forecasts}),
        mode="shadow",
        reason="shadow mode holds nothing back",
        battery_kwh=0.0,
        ceiling_kw=machines_kw + other_kw - (simulated.solar_kw or 0.0),
        **Decision.keys_for(pools),
    )
