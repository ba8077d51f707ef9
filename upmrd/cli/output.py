"""How the commands answer, warn and show progress."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Result = TypeVar("Result")


def answer(result: Result, as_json: bool, text: str | Callable[[Result], str]) -> None:
    """Print the result as JSON, or else its text."""
    if as_json:
        from upmrd.records.base import to_json

        print(to_json(result, indent=2), file=sys.__stdout__, flush=True)
        return
    # A terminal that cannot show κ or a tenant's name should still get the figures.
    shown, encoding = text if isinstance(text, str) else text(result), sys.stdout.encoding or "utf-8"
    if not encoding.lower().startswith("utf"):
        shown = shown.replace("κ", "k").replace("×", "x")
    print(shown.encode(encoding, "replace").decode(encoding))


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


@contextmanager
def progress(doing: str) -> Iterator[Callable[[str], None]]:
    """Show a spinner on a terminal and yield a way to update its text. Stray prints go to standard error."""
    real_stdout, sys.stdout = sys.stdout, sys.stderr
    try:
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.text import Text

            with Console(stderr=True).status(Text(doing)) as status:
                yield lambda detail: status.update(Text(f"{doing}: {detail}"))
        else:
            yield lambda detail: None
    finally:
        sys.stdout = real_stdout
