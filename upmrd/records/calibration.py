"""What `upmrd calibrate` finds."""

from pydantic import Field

from upmrd.records.base import Record, Time


class FittedSite(Record):
    """Keys of `[site]`."""

    min_machines: int
    idle_kw: float
    peak_kw: float
    other_load_kw: float


class FittedPool(Record):
    """`idle_kw` and `peak_kw` are keys of its table."""

    idle_kw: float
    peak_kw: float
    busy_kw: float = Field(description="What the meter gains for each busy machine, PUE included.")
    busy_error_kw: float | None = Field(description="Null if it could not be told from the other pools'.")


class Calibration(Record):
    """Outside `pools`, the machines are the first pool's."""

    start: Time
    end: Time
    days: float = Field(description="Of slots with both a load and a reading.")
    busy_kw: float = Field(description="What the meter gains for each busy machine, PUE included.")
    busy_error_kw: float = Field(description="Its standard error.")
    idle_is_fitted: bool = Field(description="If not, the data cannot tell idle power from other load.")
    busy_is_separate: bool = Field(
        description="If not, it cannot tell busy power from other load's daily shape."
    )
    site: FittedSite
    other_load_range_kw: tuple[float, float] = Field(description="Its lowest and highest usual time of day.")
    r_squared: float
    mean_error_kw: float
    meter_mean_kw: float
    meter_peak_kw: float
    fitted_peak_kw: float
    pools: dict[str, FittedPool] = Field({}, description="Empty if there is only the default pool.")
    notes: list[str]
    warnings: list[str]
