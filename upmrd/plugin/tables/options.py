"""The options of every source that reads a table."""

from typing import ClassVar, Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from upmrd.model.options import ConfigPath, Options, ZoneName

DateOrder = Literal["day_first", "month_first", "year_first"]
DecimalMark = Literal[".", ","]
Flow = Literal["drawn", "generated"] | None
"""What a meter measures, as in `LoadRequest.flow`."""


class TableOptions(Options):
    """Where a table is, and whatever the file itself leaves open. Most files need only `path`."""

    # Names such as a node's are often all digits.
    model_config = ConfigDict(coerce_numbers_to_str=True)

    signed: ClassVar[bool] = False
    """Whether values may be negative."""
    adds_up: ClassVar[bool] = True
    """Whether the values of several rows can be parts of a whole. Prices at several places are not."""
    series_option: ClassVar[str] = "column"
    """The setting that names a series, for messages."""

    path: ConfigPath = Field(description="A table, or a folder of them.")
    timezone: ZoneName | None = Field(
        None, description="The zone of times that have none. `Etc/GMT+5` is always UTC−5."
    )
    force_timezone: bool = Field(False, description="Use `timezone` even where the file gives a zone.")
    date_order: DateOrder | None = Field(None, description="How to read a date such as 01/02/2024.")
    interval_ending: bool | None = Field(None, description="Whether a row's time is its interval's end.")
    drop_skipped_times: bool = Field(
        False, description="Leave out rows in the hour that a clock change skips."
    )
    running_total: bool | None = Field(
        None, description="Whether values are a running total, to be differenced."
    )
    step_minutes: float | None = Field(
        None, ge=1 / 60, le=1440, description="A row's length, if rows are uneven."
    )
    time_column: str | None = Field(None, description="The column of times, or of dates.")
    hour_column: str | None = Field(None, description="The column of hours, where dates stand apart.")
    series_column: str | None = Field(None, description="In a long table, the column that names the series.")
    value_column: str | None = Field(None, description="The column of values, where several could be.")
    sum_columns: tuple[str, ...] = Field((), description="Series to add up, such as a meter's registers.")
    export_channel: str | None = Field(
        None, description="The column or row label of a meter's exports. Empty for none."
    )
    where: dict[str, str | tuple[str, ...]] = Field(
        {}, description="Keep only rows with these values, by column. Several for one column are added up."
    )
    sum_over: tuple[str, ...] = Field((), description="Add up rows that differ only in these columns.")
    gap_marks: tuple[str, ...] = Field((), description="Texts that mean no data, such as NaN.")
    max_gap_minutes: int = Field(120, ge=0, le=10_080, description="The longest gap that is filled.")
    sheet: str | None = Field(None, description="The one sheet of a workbook to read.")
    encoding: str | None = Field(None, description="The encoding of an unmarked file, such as cp1251.")
    decimal: DecimalMark | None = Field(None, description="The decimal mark, where 1.234 could be either.")

    @property
    def step_seconds(self) -> int | None:
        return round(self.step_minutes * 60) if self.step_minutes else None

    @field_validator("sum_over", "sum_columns", "gap_marks", mode="before")
    @classmethod
    def _one_or_several(cls, given: object) -> object:
        return (given,) if isinstance(given, str) else given

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not a text encoding; use a name such as cp1252") from None
        return name

    @model_validator(mode="after")
    def _zone_to_force(self) -> Self:
        if self.force_timezone and self.timezone is None:
            raise ValueError("force_timezone needs timezone; add it")
        return self
