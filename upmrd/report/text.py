"""The commands' answers on a terminal."""

import sys
from collections.abc import Sequence

from upmrd.report import cycles, offers, plans
from upmrd.report.parts import Document, Table, counted, period

_TENANTS_SHOWN = 8
_WIDEST = 110
_STYLES = {"": "", "good": "green", "bad": "bold red", "total": "bold"}

Block = Table | Sequence[str] | None


def print_plan(document: Document) -> None:
    offer, currency = document["offer"], document["currency"]
    tenants = offers.tenant_table(offer, _TENANTS_SHOWN)
    _print(
        [f"Plan for {period(document['cycle'])}", *plans.caveats(document)],
        [offers.offer_sentence(offer, currency)],
        offers.card_table(offer) if offer["reward_factor"] is None else None,
        [offers.uptake_sentence(offer)] if tenants else None,
        tenants,
        plans.totals_table(document, currency),
        [
            plans.saving_sentence(document),
            *plans.advice_sentences(document, currency),
            plans.proof_sentence(document["search"]),
        ],
        _notes(document["notes"]),
    )


def print_comparison(document: Document) -> None:
    _print(
        [f"Cases for {period(document['cycle'])}, in {document['currency']}", *plans.caveats(document)],
        plans.cases_table(document),
        plans.comparison_sentences(document),
        plans.risks_table(document),
        _notes(plans.comparison_notes(document)),
    )


def print_backtest(document: Document) -> None:
    title = f"Backtest of {cycles.backtest_period(document)}, in {document['currency']}"
    _print(
        [title, *cycles.backtest_caveats(document)],
        cycles.cycles_table(document["cycles"], "hindsight_saving"),
        cycles.backtest_sentences(document),
        _notes(document["notes"]),
    )


def print_sweep(document: Document) -> None:
    title = f"Sweep of {counted(len(document['runs']), 'run')}, in {document['currency']}"
    _print(
        [title, *cycles.sweep_caveats(document)],
        cycles.sweep_table(document),
        cycles.sweep_sentences(document),
    )


def _notes(notes: Sequence[str]) -> list[str]:
    return [f"Note: {note}" for note in notes]


def _print(*blocks: Block) -> None:
    """A blank line parts the blocks, and empty ones are left out."""
    text = "\n\n".join(_laid_out(block) for block in blocks if block)
    # A terminal that cannot show κ or a tenant's name should still get the figures.
    encoding = sys.stdout.encoding or "utf-8"
    if not encoding.lower().startswith("utf"):
        text = text.replace("κ", "k").replace("×", "x").encode(encoding, "replace").decode(encoding)
    print(text)


def _laid_out(block: Table | Sequence[str]) -> str:
    from rich.console import Console
    from rich.table import Table as Grid

    console = Console(markup=False, emoji=False, highlight=False)
    console.width = min(console.width, _WIDEST)
    with console.capture() as captured:
        if isinstance(block, Table):
            grid = Grid(box=None, padding=(0, 0, 0, 2), header_style="dim")
            for number, heading in enumerate(block.headings):
                is_text = number < block.text_columns
                grid.add_column(
                    heading, justify="left" if is_text else "right", overflow="fold", no_wrap=not is_text
                )
            for row in block.rows:
                grid.add_row(*row.cells, style=_STYLES[row.tone])
            # Figures are never cut: on too narrow a terminal the table overflows instead.
            console.width = max(console.width, _narrowest(block))
            console.print(grid)
        else:
            console.print("\n".join(block))
    return "\n".join(line.rstrip() for line in captured.get().splitlines())


def _narrowest(table: Table) -> int:
    columns = zip(table.headings, *(row.cells for row in table.rows), strict=True)
    widths = [max(map(len, column)) for column in columns]
    texts, figures = widths[: table.text_columns], widths[table.text_columns :]
    return sum(min(width, 12) for width in texts) + sum(figures) + 2 * len(widths)
