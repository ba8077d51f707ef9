"""The PromQL that is sent: the operator's query made exact for counters, and what shows a slot is covered."""

import json
import re
from dataclasses import dataclass

_SLOT = re.compile(r"\$slot\b")
_STRING = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)"""
_MATCHERS = rf"""\{{(?:{_STRING}|[^}}"'`])*\}}"""
# Strings and comments are matched too, so that nothing inside them is taken for a call.
_CALL = re.compile(
    rf"{_STRING}|#[^\n]*|\b(?P<function>\w+)\s*\(\s*(?P<selector>[A-Za-z_:][\w:]*\s*(?:{_MATCHERS})?|{_MATCHERS})"
    r"\s*\[\s*\$slot\s*\]\s*\)"
)
_COUNTER_FUNCTIONS = ("increase", "rate")
# A hole that moves less than this share of a slot's work into the next is left as it is.
_SLIGHT_SHARE = 0.05


@dataclass(frozen=True)
class SlotQuery:
    """Each expression's value at a slot's end stands for that slot, which lasts `seconds`."""

    text: str
    label: str
    seconds: int
    sample_seconds: int
    longest_hole_seconds: int

    @property
    def has_slot(self) -> bool:
        return bool(_SLOT.search(self.text))

    @property
    def counters(self) -> list[str]:
        return self._selectors(of_counters=True) if self.longest_hole_seconds else []

    @property
    def gauges(self) -> list[str]:
        # The line break ends any comment in the query.
        return self._selectors(of_counters=False) if self.has_slot else [f"({self.text}\n)"]

    def values(self) -> str:
        return _SLOT.sub(f"{self.seconds}s", _CALL.sub(self._exact, self.text))

    def mean(self) -> str:
        return f"avg_over_time({self._sampled(*self.gauges)})"

    def covered(self, share: float) -> str:
        """Has a value where the gauges have one at that share of the instants sampled."""
        present = self._sampled(f"({self._grouped(self.gauges)})")
        return f"count_over_time({present}) >= {share * (self.seconds // self.sample_seconds) - 1e-9}"

    def scraped(self, hole_seconds: int) -> str:
        """0 where a counter is in a hole that ends within that time, else 1 where one was just scraped."""
        fresh = (f"{_age(one)} <= {self._scrape_interval(one)}" for one in self.counters)
        return f"0 * {self.holes(hole_seconds)} or {self._grouped(list(fresh))}"

    def holes(self, seconds: int) -> str:
        """Has a value where a counter lacks a recent sample, but has one within that time on each side."""
        reach, slight = f"{seconds}s", _SLIGHT_SHARE * self.seconds
        return self._grouped(
            [
                f"count_over_time({one}[{reach}]) and count_over_time({one}[{reach}] offset -{reach})"
                f" unless {_age(one)} <= clamp_min({self._scrape_interval(one)}, {slight})"
                for one in self.counters
            ]
        )

    def _selectors(self, *, of_counters: bool) -> list[str]:
        calls = (call for call in _CALL.finditer(self.text) if call["function"])
        chosen = (call for call in calls if (call["function"] in _COUNTER_FUNCTIONS) == of_counters)
        return list(dict.fromkeys(call["selector"] for call in chosen))

    def _exact(self, call: re.Match[str]) -> str:
        """increase() loses what passes between slots' samples. Differences of last samples lose nothing."""
        if call["function"] not in _COUNTER_FUNCTIONS or not self.longest_hole_seconds:
            return call[0]
        window = f"{call['selector']}[{self.seconds}s]"
        before = f"last_over_time({call['selector']}[{self.longest_hole_seconds}s] offset {self.seconds}s)"
        # A counter that is below its last value has started again from nothing.
        gained = f"last_over_time({window}) - {before} * (min_over_time({window}) >= bool {before})"
        increase = f"({gained} unless resets({window}) > 0 or increase({window}))"
        return increase if call["function"] == "increase" else f"({increase} / {self.seconds})"

    def _scrape_interval(self, selector: str) -> str:
        """With the tenth to spare that Prometheus allows before it takes a series to have ended."""
        return f"{1.1 * self.seconds} / (count_over_time({selector}[{self.seconds}s]) + 0.1)"

    def _sampled(self, expression: str) -> str:
        # Prometheus 2 counts a range's first instant and 3 does not; a second less leaves it out in both.
        return f"{expression}[{self.seconds - 1}s:{self.sample_seconds}s]"

    def _grouped(self, expressions: list[str]) -> str:
        label = self.label if re.fullmatch(r"[A-Za-z_]\w*", self.label, re.ASCII) else json.dumps(self.label)
        return f"group by ({label}) ({' or '.join(f'({one})' for one in expressions)})"


def _age(selector: str) -> str:
    return f"time() - timestamp({selector})"
