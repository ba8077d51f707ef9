"""The unit and currency of a price file, and whether its prices are believable in them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from upmrd.plugin import CURRENCY_SCALES, InputError

PriceUnit = Literal["per_kwh", "per_mwh", "cents_per_kwh"]

KWH_IN_UNIT: dict[PriceUnit, int] = {"per_kwh": 1, "per_mwh": 1000, "cents_per_kwh": 100}
"""How many kWh the number in a file pays for, in whole units of its currency."""

_SYMBOLS = {
    "€": ("EUR",),
    "£": ("GBP",),
    "$": ("USD", "CAD", "AUD", "NZD", "SGD", "HKD", "MXN", "CLP", "COP"),
}
_LEAST_DOLLARS_PER_KWH = 0.001
_MOST_DOLLARS_PER_KWH = 2.0


def unit_of(path: Path, captions: Sequence[str], stated: PriceUnit | None) -> PriceUnit:
    """The unit given by the first caption that gives one, which `stated` must not contradict."""
    written = next((units[0] for units in map(_units_in, captions) if len(units) == 1), None)
    if written and stated and written != stated:
        raise InputError(f'{path}: its prices are "{written}" but unit is "{stated}"; correct or remove unit')
    if unit := written or stated:
        return unit
    raise InputError(f'{path}: does not say what its prices are for; set unit = "per_mwh" or "per_kwh"')


def currency_of(captions: Sequence[str], expected: str) -> str:
    """The currency that the captions name, or else `expected`."""
    for caption in captions:
        words = re.findall("[A-Z]+", caption.upper())
        if codes := [word for word in words if word in CURRENCY_SCALES or word == expected]:
            return next((code for code in codes if code != expected), expected)
    for symbol, currencies in _SYMBOLS.items():
        if any(symbol in caption for caption in captions):
            return expected if expected in currencies else currencies[0]
    return expected


def doubt_about_size(prices: NDArray[np.float64], unit: PriceUnit, currency: str) -> str | None:
    """A question to put to the operator, if the middle price is far from any real one."""
    sizes = np.abs(prices[:: 1 + len(prices) // 10_000])
    if not (sizes > 0).any():
        return None
    per_kwh = float(np.median(sizes[sizes > 0])) / KWH_IN_UNIT[unit]
    if per_kwh < _LEAST_DOLLARS_PER_KWH * CURRENCY_SCALES.get(currency, 1):
        verdict, other = "low", "per_kwh" if unit != "per_kwh" else None
    elif per_kwh > _MOST_DOLLARS_PER_KWH * CURRENCY_SCALES.get(currency, 10_000):
        verdict, other = "high", "per_mwh" if unit != "per_mwh" else None
    else:
        return None
    question = f'should unit be "{other}"?' if other else "are its numbers and cycle.currency right?"
    median = f"{per_kwh:.3g} {currency} a kWh"
    return f'read as "{unit}", its median price is {median}, which is very {verdict}; {question}'


def _units_in(caption: str) -> list[PriceUnit]:
    text = caption.lower()
    units: list[PriceUnit] = ["per_mwh"] if "mwh" in text else []
    if re.search(r"(?<![a-z])(c|ct|cents?|p|pence|rp|[öø]re|¢)[\s_]*(/|per)?[\s_]*kwh", text):
        units.append("cents_per_kwh")
    elif "kwh" in text:
        units.append("per_kwh")
    return units
