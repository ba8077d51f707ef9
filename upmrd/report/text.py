"""The commands' answers on a terminal."""

from collections.abc import Sequence

from upmrd.records.backtest import Backtest, Sweep
from upmrd.records.plan import Comparison, PlanSummary
from upmrd.report import coincident, cycles, demand_response, offers, plans, worth
from upmrd.report.parts import Table, counted, period

_TENANTS_SHOWN = 8
_WIDEST = 110
_STYLES = {"": "", "good": "green", "bad": "bold red", "total": "bold"}

Block = Table | Sequence[str] | None


def plan_text(plan: PlanSummary) -> str:
    currency, blocks = plan.currency, list[Block]()
    for title, offer in offers.by_pool(plan.offer):
        tenants = offers.tenant_table(offer, _TENANTS_SHOWN)
        blocks += [
            [title + offers.offer_sentence(offer, currency)],
            offers.card_table(offer) if offer.reward_factor is None else None,
            [offers.uptake_sentence(offer)] if tenants else None,
            tenants,
        ]
    return _joined(
        [f"Plan for {period(plan.cycle)}", *plans.caveats(plan)],
        *blocks,
        plans.totals_table(plan, currency),
        [plans.saving_sentence(plan), *plans.outcome_sentences(plan)],
        _notes(plan.notes),
    )


def comparison_text(comparison: Comparison) -> str:
    return _joined(
        [f"Cases for {period(comparison.cycle)}, in {comparison.currency}", *plans.caveats(comparison)],
        plans.cases_table(comparison),
        plans.comparison_sentences(comparison),
        plans.risks_table(comparison),
        worth.worth_heading(comparison),
        worth.worth_table(comparison),
        worth.worth_sentences(comparison),
        _notes(plans.comparison_notes(comparison)),
    )


def backtest_text(backtest: Backtest) -> str:
    title = f"Backtest of {cycles.backtest_period(backtest)}, in {backtest.currency}"
    return _joined(
        [title, *cycles.backtest_caveats(backtest)],
        cycles.cycles_table(backtest.cycles),
        coincident.caught_table(backtest),
        demand_response.backtest_table(backtest),
        cycles.backtest_sentences(backtest),
        _notes(backtest.notes),
    )


def sweep_text(sweep: Sweep) -> str:
    title = f"Sweep of {counted(len(sweep.runs), 'run')}, in {sweep.currency}"
    return _joined(
        [title, *cycles.sweep_caveats(sweep)], cycles.sweep_table(sweep), cycles.sweep_sentences(sweep)
    )


def _notes(notes: Sequence[str]) -> list[str]:
    return [f"Note: {note}" for note in notes]


def _joined(*blocks: Block) -> str:
    """A blank line parts the blocks, and empty ones are left out."""
    return "\n\n".join(_laid_out(block) for block in blocks if block)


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
