"""Deadlines as limits on one pooled backlog: Hall's condition on intervals."""

import numpy as np

from upmrd.model.arrays import Floats, Ints, padded, row_sums


class BacklogLimits:
    """`arrivals` has a column for each of `deadlines`; `carried_in[k]` is work due by the end of slot k."""

    def __init__(self, deadlines: Ints, arrivals: Floats, carried_in: Floats) -> None:
        count = len(arrivals)
        reach = min(max(int(deadlines[-1]), len(carried_in), 1), count)
        due_later = np.zeros((len(deadlines) + 1, count))
        due_later[:-1] = arrivals.T[::-1].cumsum(axis=0)[::-1]
        # growth[n, b]: the work that arrives in slots b - n to b and is due after b.
        self.growth = np.zeros((reach, count))
        for age, first_class in enumerate(np.searchsorted(deadlines, np.arange(reach), side="right")):
            self.growth[age, age:] = due_later[first_class, : count - age]
        self.growth.cumsum(axis=0, out=self.growth)
        self.urgent = np.maximum(due_later[0] - self.growth[0], 0)
        """The work that cannot wait at all."""
        self.most_waiting = self.growth[-1].copy()
        self.carried_waiting = carried_waiting(carried_in, count)
        self.most_waiting += self.carried_waiting

    def allowed_growth(self, intervals: list[tuple[int, int]]) -> Floats:
        lengths, ends = np.array(intervals, dtype=np.int64).reshape(-1, 2).T
        allowed: Floats = self.growth[np.minimum(lengths, len(self.growth)) - 1, ends]
        return allowed

    def violated(self, backlog: Floats, tolerance: float) -> list[tuple[int, int]]:
        """The length and last slot of the worst interval ending at each slot, where that breaks its limit."""
        worst, lengths = np.full(len(backlog), tolerance), np.zeros(len(backlog), dtype=np.int64)
        for length in range(2, min(len(self.growth) + 1, len(backlog))):
            excess = backlog[length:] - backlog[:-length] - self.growth[length - 1, length:]
            worse = np.flatnonzero(excess > worst[length:])
            worst[worse + length], lengths[worse + length] = excess[worse], length
        ends = np.flatnonzero(lengths)
        return list(zip(lengths[ends].tolist(), ends.tolist(), strict=True))


def carried_waiting(carried_in: Floats, count: int) -> Floats:
    """What may still wait after each slot, of the work carried in."""
    return np.asarray(np.maximum(carried_in.sum() - padded(carried_in, 0, count).cumsum(), 0))


def step_limits(deadlines: Ints, arrivals: Floats, widths: Ints) -> tuple[Floats, Floats]:
    """By path and step: the arrivals that may still wait at its end, and those of them that came within it.

    They are the two limits of `BacklogLimits` that the controller needs, for all its paths at once.
    """
    paths, count, classes = arrivals.shape
    before, stops = np.zeros((paths, count + 1, classes)), widths.cumsum()[:, None]
    arrivals.cumsum(axis=1, out=before[:, 1:])
    firsts = np.maximum(stops - deadlines, [0 * stops, stops - widths[:, None]])
    waiting = row_sums(before[:, None, stops[:, 0]] - before[:, firsts, np.arange(classes)])
    return waiting[:, 0], waiting[:, 1]


def cheapest_within(marginal_cost: Floats, beyond_end: float, longest_slots: int) -> Floats:
    """Row d, column t: the least marginal cost in slots t to t + d."""
    costs = padded(marginal_cost, 0, len(marginal_cost) + longest_slots, beyond_end)
    return np.minimum.accumulate(np.lib.stride_tricks.sliding_window_view(costs, len(marginal_cost)), axis=0)
