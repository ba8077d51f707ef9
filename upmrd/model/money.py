"""Exact amounts, in a currency's own smallest unit."""

from decimal import ROUND_HALF_EVEN, Decimal
from functools import cache


@cache
def decimals_of(currency: str) -> int:
    """By ISO 4217, or 2 for a code that it gives none for."""
    from iso4217 import raw_table  # It parses its table as it is imported.

    digits = str(raw_table.get(currency, {}).get("CcyMnrUnts"))
    return int(digits) if digits.isdigit() else 2


def money(amount: float | Decimal, currency: str) -> Decimal:
    exact = amount if isinstance(amount, Decimal) else Decimal(repr(float(amount)))
    # Adding zero turns -0.00 into 0.00.
    return exact.quantize(Decimal(10) ** -decimals_of(currency), ROUND_HALF_EVEN) + 0
