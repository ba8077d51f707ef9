"""Every table of the configuration file."""

import re
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from upmrd.model.cycle import Calendar
from upmrd.model.options import ConfigPath, Options
from upmrd.model.roster import Roster
from upmrd.model.site import NO_BATTERY, Battery, Connection, Fleet, is_pooled, pool_key
from upmrd.model.tenant import MAX_TENANTS, Pricing, Tenant
from upmrd.model.units import carbon_unit, own_unit, plain_unit

MAX_POOLS = 16


def _counted_in(typed: object) -> object:
    """A unit of the site's own is counted as requests are."""
    return "requests" if own_unit(typed) else plain_unit(typed)


LoadUnit = Annotated[
    Literal["requests", "requests_per_second", "machines", "machine_hours"], BeforeValidator(_counted_in)
]
MeterUnit = Annotated[Literal["kw", "kwh", "w", "wh", "mw", "mwh"], BeforeValidator(plain_unit)]


CarbonUnit = Annotated[Literal["g_per_kwh", "kg_per_mwh", "lb_per_mwh"], BeforeValidator(carbon_unit)]


class PluginTable(Options):
    """A table whose remaining keys are a plugin's options, checked once that plugin is loaded."""

    model_config = ConfigDict(extra="allow")

    @property
    def options(self) -> dict[str, object]:
        return dict(self.model_extra or {})

    def __repr_args__(self) -> Any:
        return []  # Options may hold secrets.


class TariffPart(PluginTable):
    source: str = Field(description="The tariff plugin.")


class EarlierWork(PluginTable):
    source: str = Field(description="A job log, or a source of each tenant's busy machines.")


class Workload(PluginTable):
    source: str = Field(description="The workload plugin, job log or scheduler.")
    unit: LoadUnit = Field("requests", description="What the source's numbers count.")
    counts: Literal["arrivals", "served"] | None = Field(
        None, description="Whether the numbers are the work that arrived, or the work that ran."
    )
    forecast: str = Field(
        "seasonal", description="`seasonal`, `given` (the source includes the future) or a plugin."
    )
    forecast_options: dict[str, object] = Field({}, description="A forecaster plugin's options.")
    tenants_file: ConfigPath | None = Field(None, description="A table of further tenants.")
    earlier: EarlierWork | None = Field(None, description="The work before a scheduler's own history.")


class MeasuredServed(PluginTable):
    source: str = Field(description="Reads the work that ran, with the same series as `[workload]`.")
    unit: LoadUnit = Field("requests", description="As for `workload.unit`.")


class MeasuredHeld(MeasuredServed):
    source: str = Field(description="Reads the held work.")


class MeasuredBacklog(PluginTable):
    source: str = Field(
        description="Reads each tenant's backlog at the end of each slot, or of a file row's interval."
    )
    unit: Annotated[Literal["requests", "machine_hours"], BeforeValidator(_counted_in)] = Field(
        "requests", description="`requests`, `machine_hours` or your own unit."
    )


class MeasuredPower(PluginTable):
    source: str = Field(description="Reads the utility meter.")
    unit: MeterUnit = Field(description="Mean power (W, kW, MW), or energy per row (Wh, kWh, MWh).")
    column: str | None = Field(None, description="The series, if the source has several.")


class MeasuredOtherLoad(MeasuredPower):
    source: str = Field(description="Reads the other load's meter.")


class MeasuredBattery(PluginTable):
    source: str = Field(description="Reads the battery's level in kWh.")
    column: str | None = Field(None, description="The series, if the source has several.")


class SolarForecast(MeasuredPower):
    source: str = Field(description="Reads a forecast of the solar power, future slots included.")


class Solar(MeasuredPower):
    source: str = Field(description="Reads the solar power. It must give 0 at night.")
    forecast: SolarForecast | None = Field(None, description="Another such table, read for the future.")


class CarbonForecast(PluginTable):
    source: str = Field(description="Reads a forecast of the intensity, future slots included.")
    unit: CarbonUnit = Field(description="`g_per_kwh`, `kg_per_mwh` or `lb_per_mwh`.")
    column: str | None = Field(None, description="The series, if the source has several.")


class CarbonSettings(CarbonForecast):
    source: str = Field(description="Reads the grid's carbon intensity.")
    forecast: CarbonForecast | None = Field(None, description="Another such table, read for the future.")
    price_per_tonne: float = Field(
        0.0, ge=0, le=1e9, description="Steers decisions. It is never counted as money."
    )


class MeasuredWork(Options):
    served: MeasuredServed | None = None
    held: MeasuredHeld | None = None
    backlog: MeasuredBacklog | None = None


class Measured(MeasuredWork):
    """The readings of work are the default pool's."""

    power: MeasuredPower | None = None
    other_load: MeasuredOtherLoad | None = None
    battery: MeasuredBattery | None = None


class ExporterEntry(PluginTable):
    name: str = Field(description="The exporter plugin.")
    event_kinds: tuple[Literal["plan", "decision", "statement"], ...] = Field(
        ("plan", "decision"), min_length=1, description="The kinds of event that it receives."
    )
    with_rows: bool = Field(True, description="Whether events include their slot-by-slot rows.")


class SignalEntry(PluginTable):
    source: str = Field(description="The plugin that receives the grid's events.")
    min_cap_kw: float = Field(ge=0, le=1e12, description="A lower cap is refused.")
    max_hours: float = Field(24, ge=0, le=1e6, description="A longer signal is refused. 0 lifts the limit.")
    tariff: str = Field("", description="The `[[tariff]]` part that pays its events, if not the first.")
    poll_seconds: float = Field(10, ge=0.1, le=3600, description="How often it is asked.")


class ControlSettings(Options):
    stale_minutes: int = Field(
        120, ge=0, le=10_080, description="The daemon uses the fallback once load data is older than this."
    )
    revision_days: float = Field(
        7, ge=0, le=30, description="How long late or changed readings and prices still revise the books."
    )
    peak_so_far_kw: float | dict[str, float] = Field(
        0.0, description="For a first start in mid-cycle, the peak already set, or one per demand charge."
    )
    dispatch_seconds: float = Field(
        5, ge=0.1, le=30, description="How often upmrd polls a scheduler's queue."
    )
    lease_seconds: float = Field(
        180, ge=5, le=900, description="How long a scheduler keeps holding jobs without hearing from upmrd."
    )

    @model_validator(mode="after")
    def _renewed_in_time(self) -> Self:
        if self.lease_seconds < 3 * self.dispatch_seconds:
            raise ValueError(
                "lease_seconds would run out between rounds; make it 3 times dispatch_seconds or more"
            )
        return self

    @field_validator("peak_so_far_kw")
    @classmethod
    def _not_negative(cls, peaks: float | dict[str, float]) -> float | dict[str, float]:
        if min(peaks.values() if isinstance(peaks, dict) else [peaks], default=0) < 0:
            raise ValueError("should be at least 0")
        return peaks


class SolverSettings(Options):
    timeout_seconds: float = Field(600, gt=0, le=86_400, description="The time limit for one solve.")
    search_seconds: float = Field(
        60,
        gt=0,
        le=86_400,
        description="After this long, the search returns its best offer and optimality gap.",
    )


class PluginSettings(Options):
    folder: ConfigPath | None = Field(None, description="A folder of single-file plugins.")
    timeout_seconds: float = Field(120, gt=0, le=86_400, description="The time limit for one plugin call.")


class DaemonSettings(Options):
    listen: str = Field("127.0.0.1:9787", description="The address of the page, the API and /metrics.")
    state_dir: ConfigPath = Field(Path("state"), validate_default=True, description="Where state is kept.")
    shadow: bool = Field(
        False, description="Shadow mode: publish no rate card, hold nothing and pay nothing."
    )
    operator_token: SecretStr | None = Field(None, description="The operator's bearer token.")
    read_token: SecretStr | None = Field(None, description="A read-only bearer token for everything.")
    metrics_token: SecretStr | None = Field(None, description="If set, /metrics needs this bearer token.")
    provider_name: str = Field("Operator", min_length=1, description="Your company's name, in FOCUS rows.")
    retention_days: int = Field(400, ge=35, description="How long slot-by-slot history is kept.")
    tenant_series_limit: int = Field(100, ge=0, description="How many tenants get their own metric series.")
    log_format: Literal["text", "json"] = Field("text", description="`text` or `json`.")

    @field_validator("listen")
    @classmethod
    def _host_and_port(cls, listen: str) -> str:
        found = re.fullmatch(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+):([0-9]{1,5})", listen)
        if not found or int(found[2]) > 65_535:
            raise ValueError("should be HOST:PORT, such as 127.0.0.1:9787")
        return listen

    @field_validator("operator_token", "read_token", "metrics_token")
    @classmethod
    def _hard_to_guess(cls, token: SecretStr | None) -> SecretStr | None:
        if token is not None and not re.fullmatch(r"[!-~]{16,}", token.get_secret_value()):
            raise ValueError(
                "should be 16 or more ASCII characters without spaces; try `openssl rand -hex 24`"
            )
        return token

    @field_validator("read_token")
    @classmethod
    def _its_own(cls, token: SecretStr | None, info: ValidationInfo) -> SecretStr | None:
        if token is not None and token == info.data.get("operator_token"):
            raise ValueError("is the same as operator_token, and so could write; give it one of its own")
        return token

    @property
    def plugins_dir(self) -> Path:
        """What plugins record is true of the real site, so shadow mode's own folder does not take it."""
        return (self.state_dir.parent if self.shadow else self.state_dir) / "plugins"

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]"), int(port)


class BillingSettings(Options):
    """What pricing a meter file needs."""

    cycle: Calendar = Field(default_factory=Calendar)
    tariff: tuple[TariffPart, ...] = Field(min_length=1, max_length=100)
    plugins: PluginSettings = Field(default_factory=PluginSettings)


class PoolTable(Fleet):
    """One `[[pools]]` entry."""

    name: str = Field(
        pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,39}$",
        description="A unique name: a letter, then up to 39 letters, digits, `_` or `-`.",
    )
    workload: Workload
    tenants: tuple[Tenant, ...] = Field((), max_length=MAX_TENANTS)
    measured: MeasuredWork = Field(default_factory=MeasuredWork)


class Pool(Options):
    """A `[[pools]]` entry or the default pool, with its tenants file read in and its own `pricing`."""

    name: str
    fleet: Fleet
    pricing: Pricing
    workload: Workload
    tenants: tuple[Tenant, ...]
    measured: MeasuredWork

    @cached_property
    def roster(self) -> Roster:
        return Roster.of(self.tenants, self.pricing.requests_per_unit)

    def key(self, key: str) -> str:
        return pool_key(self.name, key)

    @property
    def workload_is_served(self) -> bool:
        """Busy machines are work that ran, unless another source is given for that."""
        if self.workload.counts:
            return self.workload.counts == "served"
        return self.workload.unit == "machines" and not self.measured.served

    @property
    def derives_arrivals(self) -> bool:
        """Whether what arrived is worked out from the work that ran and the backlog."""
        return self.workload_is_served and self.measured.backlog is not None

    @property
    def hides_waiting(self) -> bool:
        """Whether the load is said to be the work that ran, and nothing shows the work that waits."""
        return self.workload.counts == "served" and not self.derives_arrivals

    def table_of(self, reading: str) -> Any:
        """Where the "load" or a measured reading is configured."""
        return self.workload if reading == "load" else getattr(self.measured, reading)


class Settings(BillingSettings):
    """The whole configuration. The default pool's tables are read into the first of the `pools`."""

    pricing: Pricing
    site: Connection = Field(default_factory=Connection)
    pools: tuple[Pool, ...] = ()
    battery: Battery | None = None
    solar: Solar | None = None
    carbon: CarbonSettings | None = None
    measured: Measured = Field(default_factory=Measured)
    control: ControlSettings = Field(default_factory=ControlSettings)
    solver: SolverSettings = Field(default_factory=SolverSettings)
    daemon: DaemonSettings
    exporters: tuple[ExporterEntry, ...] = Field((), max_length=100)
    signals: tuple[SignalEntry, ...] = Field((), max_length=8)

    @property
    def tariff_labels(self) -> list[str]:
        names = [one.source for one in self.tariff]
        counts = (names[: number + 1].count(name) for number, name in enumerate(names))
        return [f"{name}#{count}" if count > 1 else name for name, count in zip(names, counts, strict=True)]

    @property
    def is_pooled(self) -> bool:
        return is_pooled(one.name for one in self.pools)

    @property
    def fleets(self) -> dict[str, Fleet]:
        return {one.name: one.fleet for one in self.pools}

    @property
    def tenant_names(self) -> list[str]:
        """Each once, whatever its pools."""
        return list(dict.fromkeys(name for pool in self.pools for name in pool.roster.names))

    @property
    def load_is_given(self) -> bool:
        return all(one.workload.forecast == "given" for one in self.pools)

    @property
    def installed_battery(self) -> Battery:
        return self.battery or NO_BATTERY

    def table_of(self, role: str) -> Any:
        """The table at a key such as "measured.power" or "solar.forecast", or None."""
        table: Any = self
        for part in role.split("."):
            table = table and getattr(table, part)
        return table
