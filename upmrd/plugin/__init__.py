"""All that a plugin imports, with the submodules `tables`, `terms`, `http` and `testing`."""

from upmrd.model.coincident import CoincidentCharge, GridLoad
from upmrd.model.demand_response import DemandResponse, EventBaseline
from upmrd.model.errors import InputError, SourceError
from upmrd.model.forecast import Forecast
from upmrd.model.jobs import ENDLESS_SECONDS, OTHER_ACCOUNTS, HoldOrders, Job, PauseOrders, Span
from upmrd.model.options import ConfigPath, Options, ZoneName
from upmrd.model.signals import GridEvent, Signal, SignalBounds
from upmrd.model.slots import Slots
from upmrd.model.tariff import (
    Charge,
    DemandCharge,
    EnergyCharge,
    ExportCredit,
    FixedCharge,
    MinimumCharge,
    Ratchet,
    Tier,
    TieredEnergyCharge,
    YearlyPeak,
)
from upmrd.model.text import spreadsheet_text
from upmrd.model.units import CURRENCY_SCALES, meter_units_in
from upmrd.plugin.base import (
    Context,
    Event,
    Exporter,
    Forecaster,
    JobLog,
    LoadRequest,
    PausingScheduler,
    Scheduler,
    SignalSource,
    TariffSource,
    WorkloadSource,
)
from upmrd.plugin.hooks import hookimpl
from upmrd.plugin.job_fields import Partitions, machine_size, parse_count, parse_gpus, parse_seconds

__all__ = [
    "CURRENCY_SCALES",
    "ENDLESS_SECONDS",
    "OTHER_ACCOUNTS",
    "Charge",
    "CoincidentCharge",
    "ConfigPath",
    "Context",
    "DemandCharge",
    "DemandResponse",
    "EnergyCharge",
    "Event",
    "EventBaseline",
    "ExportCredit",
    "Exporter",
    "FixedCharge",
    "Forecast",
    "Forecaster",
    "GridEvent",
    "GridLoad",
    "HoldOrders",
    "InputError",
    "Job",
    "JobLog",
    "LoadRequest",
    "MinimumCharge",
    "Options",
    "Partitions",
    "PauseOrders",
    "PausingScheduler",
    "Ratchet",
    "Scheduler",
    "Signal",
    "SignalBounds",
    "SignalSource",
    "Slots",
    "SourceError",
    "Span",
    "TariffSource",
    "Tier",
    "TieredEnergyCharge",
    "WorkloadSource",
    "YearlyPeak",
    "ZoneName",
    "hookimpl",
    "machine_size",
    "meter_units_in",
    "parse_count",
    "parse_gpus",
    "parse_seconds",
    "spreadsheet_text",
]
