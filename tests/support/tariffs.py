"""Asking a tariff source for a cycle's charges, as upmrd does."""

from datetime import date
from pathlib import Path

import numpy as np

from upmrd.model.bill import compute_bill
from upmrd.model.cycle import Calendar
from upmrd.model.tariff import Tariff
from upmrd.plugin import Context
from upmrd.plugin.checks import checked_charges

RATES = 'source = "rates"\nenergy_per_kwh = 0.1\ndemand_per_kw = 10\n'


def tariff_of(source, day, currency="USD", **calendar):
    """The tariff of the cycle that holds `day`, and the source's warnings."""
    slots = Calendar(**calendar).cycle_on(date.fromisoformat(day))
    context = Context(slots.start, Path("unused"), currency)
    return Tariff(slots, tuple(checked_charges(source.charges(slots, context), slots))), context.warnings


def steady_bill(source, day, power_kw, **calendar):
    tariff, _ = tariff_of(source, day, **calendar)
    return compute_bill(tariff, np.full(tariff.slots.count, power_kw * tariff.slots.hours))
