"""A revision of booked readings that is too large to make without the operator."""

from pydantic import Field

from upmrd.records.base import Record, Time


class LargeChange(Record):
    """The amounts are of the slots that changed: work in the site's own count, or kWh for `power`."""

    reading: str = Field(description="`load`, `served`, `held` or `power`.")
    tenant: str | None = Field(description="Null for the whole site.")
    start: Time
    end: Time
    booked: float
    revised: float
    pool: str | None = Field(None, description="Null for the meter, and for the default pool.")


class WaitingRevision(Record):
    count: int = 0
    changes: list[LargeChange] = Field([], description="The 20 largest.")
    until: int = Field(0, description="The end of the last of them all, in Unix seconds.")
