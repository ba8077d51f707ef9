"""What the controller is given for one slot."""

import math
from dataclasses import dataclass

from upmrd.control.past_peaks import DemandWindow
from upmrd.model.arrays import Floats, Ints
from upmrd.model.site import Battery, Site
from upmrd.model.slots import Slots


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """What is known of the site and the tariff. Work is in machine-slots, and arrays are by step."""

    site: Site
    battery: Battery
    slot: Slots
    widths: Ints
    deadlines: Ints
    machines: float
    battery_kwh: float
    due: Floats
    history: Floats
    """What arrived in each slot that forecasts are fitted to, by deadline."""
    latest: Floats
    """And in the last slot."""
    price_per_kwh: Floats
    coincident_per_kwh: Floats
    """Apart from the price, as work that is put off beyond the horizon need not pay it."""
    peaks: tuple[DemandWindow, ...]
    cap_kw: Floats
    other_load_kw: Floats
    headroom_kw: float
    """Kept below peaks and limits for other load's surprises, or each would raise the peak for the next."""
    closing_slot: int | None
    """The slot by whose end nothing may be left waiting."""
    lately_busy: float
    """The most machines that had work in the last slot, or in a lull that is worth idling through."""
    extra_work_kwh: float
    held_cost: float | None
    """The reward for holding a machine-slot of work, where only held work is paid."""

    @property
    def harmless_kw(self) -> float:
        """The most that this slot can draw without a higher bill for a peak than doing nothing's."""
        return min((window.harmless_kw for window in self.peaks if window.steps[0]), default=math.inf)

    @property
    def paid_for_kw(self) -> float:
        """The most that it can draw at no further charge for a peak."""
        hinges = (hinge for window in self.peaks if window.steps[0] for hinge in window.hinges)
        return min((hinge.above_kw for hinge in hinges), default=math.inf)
