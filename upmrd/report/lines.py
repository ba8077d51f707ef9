"""A statement's lines in words. The page, the CSV and FOCUS all say the same."""

from upmrd.records.statements import Line, LineKind
from upmrd.report.parts import hours

_NAMES: dict[LineKind, str] = {
    "usage": "Usage",
    "reward": "Reward",
    "pause_credit": "Credit for pauses",
    "other_terms": "Jobs held on other terms",
    "correction": "Entered by the operator",
    "rounding": "Rounding",
    "other": "Not itemised",
}


def line_name(line: Line) -> str:
    deadline = "" if line.deadline_hours is None else f" for a deadline of {hours(line.deadline_hours)}"
    return _NAMES[line.kind] + deadline


def line_product(line: Line) -> str:
    """Empty if it has no rate."""
    if line.quantity is None or line.rate is None:
        return ""
    per = "" if line.requests_per_unit == 1 else f" ÷ {line.requests_per_unit:,f}"
    return f"{line.quantity:,f} {line.unit_name}{' held' * line.when_held} × {line.rate:,f}{per}"


def line_text(line: Line) -> str:
    name = line_name(line)
    if product := line_product(line):
        return f"{name}: {product} = {line.usage_charge or line.reward:,f}"
    return f"{name}, {'charge' if line.usage_charge else 'reward'}: {line.usage_charge or line.reward:,f}"
