"""Fitting a meter's power to the work that ran, apart from what follows the clock or drifts."""

from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.slots import Slots

# A slope counts as known if its standard error is under this share of it.
_KNOWN_SHARE = 0.1
# Less than this share of the load may be rounding and sampling, which no meter follows.
_LEAST_VARIATION = 0.003
# A glitch is this many times the median error, and this share of the meter's mean. Few slots can be one.
_GLITCH_ERRORS, _GLITCH_SHARE, _MOST_GLITCHES = 12, 0.02, 0.03
_DEMEANING_ROUNDS = 20


@dataclass(frozen=True)
class Slope:
    """kW for each unit of a regressor, with a standard error that treats each day as one observation."""

    kw: float
    error_kw: float

    @property
    def is_known(self) -> bool:
        return self.error_kw < _KNOWN_SHARE * self.kw


class PowerFit:
    """Over the slots in which both `meter_kw` and `load` are known.

    Offices and cooling follow the clock, as work does. So slopes are taken from what is left once each time
    of day, on weekdays and at weekends, and each week have had their mean removed.
    """

    def __init__(self, slots: Slots, meter_kw: Floats, load: Floats) -> None:
        # A meter that reads nothing has failed.
        self.known = known = (meter_kw != 0) & ~np.isnan(meter_kw + load)
        self._slots, self.meter_kw, self.load = slots, meter_kw[known], load[known]
        day, time = np.divmod(slots.clock[known], 1440 // slots.minutes)
        is_weekend = (day + 3) % 7 >= 5
        self._time, self._week, self._day = map(_numbered, (2 * time + is_weekend, (day + 3) // 7, day))
        self.days = len(self.load) * slots.hours / 24

    def without_glitches(self) -> "PowerFit":
        """Less the few slots in which the two wildly disagree, as when monitoring fails and reads zero."""
        meter_kw, load = self.unusual(self.meter_kw), self.unusual(self.load)
        # By signs, since least squares would bend towards the very slots that are sought.
        slope = float(np.sign(load) @ meter_kw) / max(float(np.abs(load).sum()), 1e-12)
        errors = np.abs(meter_kw - slope * load)
        usual, rare = np.quantile(errors, [0.5, 1 - _MOST_GLITCHES])
        is_glitch = errors > max(_GLITCH_ERRORS * usual, _GLITCH_SHARE * self.meter_kw.mean(), rare)
        kept = np.full((2, self._slots.count), np.nan)
        kept[:, self.known] = np.where(is_glitch, np.nan, [self.meter_kw, self.load])
        return PowerFit(self._slots, kept[0], kept[1])

    def by_time_of_day(self, values: Floats) -> Floats:
        return _means(values, self._time)

    def unusual(self, values: Floats) -> Floats:
        """What the time of day and the week leave unexplained."""
        for _ in range(_DEMEANING_ROUNDS):
            values = values - _means(values, self._time)
            values = values - _means(values, self._week)
        return values

    def are_distinct(self, regressors: Floats) -> Mask:
        """Whether each row varies in a way that neither the clock nor the other rows explain."""
        unusual, found = np.array(list(map(self.unusual, regressors))), []
        for number, own in enumerate(unusual):
            others = np.delete(unusual, number, axis=0).T
            rest = own - others @ np.linalg.lstsq(others, own, rcond=None)[0]
            found.append(np.median(np.abs(rest)) > _LEAST_VARIATION * np.abs(regressors[number]).mean())
        return np.array(found)

    def slopes(self, *regressors: Floats, flat_other_load: bool = False) -> tuple[list[Slope], float]:
        """And the sum of the squared errors."""
        columns = [self.meter_kw, *regressors]
        meter_kw, *rest = (one - one.mean() if flat_other_load else self.unusual(one) for one in columns)
        matrix = np.column_stack(rest)
        # The load must vary in most slots, or a few misread ones would decide its slope.
        spread = np.append(np.median(np.abs(rest[0])), matrix.std(axis=0)[1:])
        if (spread <= _LEAST_VARIATION * np.abs(regressors).mean(axis=1)).any():
            return [Slope(0.0, np.inf)] * len(rest), float(meter_kw @ meter_kw)
        inverse = np.linalg.pinv(matrix.T @ matrix)
        slopes = inverse @ matrix.T @ meter_kw
        errors = meter_kw - matrix @ slopes
        by_day = np.column_stack([np.bincount(self._day, column * errors) for column in matrix.T])
        clustered = inverse @ by_day.T @ by_day @ inverse * len(by_day) / max(len(by_day) - 1, 1)
        variances = np.maximum(np.diag(clustered), np.diag(inverse) * errors.var())
        return list(map(Slope, slopes.tolist(), np.sqrt(variances).tolist())), float(errors @ errors)


def _numbered(keys: Ints) -> Ints:
    return np.unique(keys, return_inverse=True)[1]


def _means(values: Floats, groups: Ints) -> Floats:
    return np.asarray((np.bincount(groups, values) / np.bincount(groups))[groups])
