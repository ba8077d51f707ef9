"""The `prometheus` workload source."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from upmrd.plugin import Context, InputError, LoadRequest, Slots, WorkloadSource, hookimpl
from upmrd_prometheus.coverage import Flags, awaiting_samples, lowest_by_column, share_out_holes
from upmrd_prometheus.promql import SlotQuery
from upmrd_prometheus.server import Series, Server
from upmrd_prometheus.table import Table, hold_over_gaps, tabulate

# Prometheus refuses a range of more than 11,000 steps.
PAGE_STEPS = 10_000
# About 10 MB of JSON.
PAGE_VALUES = 300_000
# While its other series are scraped, one that is away for longer is taken to have been switched off.
_SIBLING_HOLE_SECONDS = 3600


class Prometheus(Server, WorkloadSource):
    """Load, meter or battery readings from a PromQL query."""

    name = "prometheus"

    query: str = Field(min_length=1, description="PromQL, in which $slot stands for a slot's length.")
    tenant_label: str = Field("tenant", min_length=1, description="The label whose values name the columns.")
    sample_seconds: Literal[15, 30, 60, 300] = Field(
        60, description="How often a query without $slot is sampled for a slot's mean."
    )
    max_gap_minutes: int = Field(60, ge=0, le=1440, description="Gaps up to this long take the value before.")
    max_hole_hours: int = Field(
        24, ge=0, le=744, description="A counter is followed across a hole this long. 0 trusts increase()."
    )
    min_coverage: float = Field(
        0.9, ge=0, le=1, description="The share of a slot in which a gauge must have a value."
    )

    def load(self, request: LoadRequest, context: Context) -> pd.DataFrame:
        slots, columns = request.slots, list(dict.fromkeys(request.columns)) or ["value"]
        seconds, ended = slots.minutes * 60, slots.index(context.now)
        query = SlotQuery(
            self.query, self.tenant_label, seconds, self.sample_seconds, self.max_hole_hours * 3600
        )
        if not query.has_slot and request.aggregation == "sum":
            rate_unit = "kw" if request.unit == "kwh" else "requests_per_second"
            raise InputError(
                f'with unit = "{request.unit}" the query must give the amount in one slot, as in '
                f'increase(NAME_total[$slot]); if it gives a rate, set unit = "{rate_unit}"'
            )
        table = np.full((slots.count, len(columns)), np.nan)
        if (count := min(slots.count, ended)) > 0:
            table[:count] = self._read(query, request, slots.span(0, count), context)
        return pd.DataFrame(table, index=slots.utc, columns=columns, copy=False)

    def _read(self, query: SlotQuery, request: LoadRequest, slots: Slots, context: Context) -> Table:
        """With a margin each side, a gap or hole at the edge is treated as it would be in a longer range."""
        gap_slots = int(min(self.max_gap_minutes, context.max_fill_minutes) // slots.minutes)
        counts = bool(query.counters) and request.aggregation != "last"
        margin = max(gap_slots, 2 * counts)
        span = slots.span(-margin, min(slots.count + margin, slots.index(context.now)))
        if counts:
            scraped, in_hole = self._scrapes(query, request, span, context)
            if in_hole[0].any() or (in_hole[-1].any() and span.end + span.step <= context.now):
                margin += 2 * query.longest_hole_seconds // query.seconds
                span = slots.span(-margin, min(slots.count + margin, slots.index(context.now)))
                scraped, in_hole = self._scrapes(query, request, span, context)
        is_mean = not query.has_slot and request.aggregation == "mean"
        found = self._series(
            query.mean() if is_mean else query.values(), request, span, context, sampled=is_mean
        )
        values = tabulate(found, span, request, self.tenant_label, context)

        def report(cells: Flags, what: str) -> None:
            if (cells := cells[margin : margin + slots.count]).any():
                where = slots.describe(cells.sum(axis=1) > 0)
                context.warn(f"{cells.sum()} {what.format(cells.any(axis=0).sum())}, at {where}")

        if counts:
            recent = np.arange(span.count) >= span.index(context.now - timedelta(hours=self.max_hole_hours))
            values[awaiting_samples(values, scraped | in_hole, recent)] = np.nan
            report(share_out_holes(values, in_hole), "value(s) in {} series share what was counted in a hole")
        if query.gauges and self.min_coverage and request.aggregation != "last":
            found = self._series(query.covered(self.min_coverage), request, span, context, sampled=True)
            thin = np.isnan(lowest_by_column(found, span.count, request, self.tenant_label)) & (values != 0)
            report(thin & ~np.isnan(values), "value(s) in {} series had too few samples (min_coverage)")
            values[thin] = np.nan
        held = hold_over_gaps(values, gap_slots)
        report(held, "missing value(s) in {} series took the value before (max_gap_minutes)")
        return values[margin : margin + slots.count]

    def _scrapes(
        self, query: SlotQuery, request: LoadRequest, span: Slots, context: Context
    ) -> tuple[Flags, Flags]:
        """At each slot's end: whether the counters had just been scraped, and whether they were in a hole."""

        def lowest(expression: str, slots: Slots) -> Table:
            found = self._series(expression, request, slots, context, sampled=False)
            return lowest_by_column(found, slots.count, request, self.tenant_label)

        state = lowest(query.scraped(min(_SIBLING_HOLE_SECONDS, query.longest_hole_seconds)), span)
        in_hole, silent = state == 0, np.isnan(state)
        # Looking far each way is slow, so it is done only where a tenant had no series at all.
        if rows := np.flatnonzero(silent.any(axis=1)).tolist():
            part = slice(rows[0], rows[-1] + 1)
            holes = lowest(query.holes(query.longest_hole_seconds), span.span(part.start, part.stop))
            in_hole[part] |= silent[part] & ~np.isnan(holes)
        return state > 0, in_hole

    def _series(
        self, expression: str, request: LoadRequest, slots: Slots, context: Context, *, sampled: bool
    ) -> Iterator[Series]:
        steps = slots.minutes * 60 // self.sample_seconds if sampled else 1
        page_slots = max(1, min(PAGE_STEPS // steps, PAGE_VALUES // max(len(request.columns), 1)))
        return self.at_slot_ends(expression, slots, page_slots, context)


@hookimpl
def upmrd_workload_sources() -> list[type[WorkloadSource]]:
    return [Prometheus]
