"""How the commands answer and warn."""

import sys
from collections.abc import Callable, Iterable
from typing import TypeVar

Result = TypeVar("Result")


def answer(result: Result, as_json: bool, text: str | Callable[[Result], str]) -> None:
    """Print the result as JSON, or else its text."""
    if as_json:
        from upmrd.records.base import to_json

        print(to_json(result, indent=2), file=sys.__stdout__, flush=True)
        return
    # A terminal that cannot show × or a tenant's name should still get the figures.
    shown, encoding = text if isinstance(text, str) else text(result), sys.stdout.encoding or "utf-8"
    if not encoding.lower().startswith("utf"):
        shown = shown.replace("×", "x")
    print(shown.encode(encoding, "replace").decode(encoding))


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
