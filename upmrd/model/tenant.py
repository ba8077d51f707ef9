"""Tenants, and the prices and policy under which they are served."""

from typing import Literal

from pydantic import Field, field_validator

from upmrd.model.options import Options

MAX_TENANTS = 20_000
MAX_DEADLINE_HOURS = 168


class Pricing(Options):
    """The `[pricing]` table."""

    policy: str = Field("log", description="The kind of offer: `log`, `menu`, `pay_when_held` or `none`.")
    unit_name: str = Field("requests", min_length=1, max_length=40, description="The plural name for work.")
    requests_per_unit: float = Field(10_000, ge=1e-6, le=1e15, description="The amount of work in one unit.")
    price_per_unit: float | None = Field(None, ge=0, le=1e9, description="What tenants pay for a unit.")
    max_deadline_hours: float = Field(
        24, ge=0, le=MAX_DEADLINE_HOURS, description="The longest deadline on offer."
    )
    menu_margin: float = Field(0.0, ge=0, le=10, description="Raises a menu's rewards: 0.1 pays 10% more.")
    undeclared: Literal["predicted", "never_deferred"] = Field(
        "predicted", description="The deadline assumed for a tenant that has declared none."
    )
    notice_days: float = Field(
        3, ge=0, le=31, description="How early the next cycle's rate card is published."
    )

    @field_validator("unit_name")
    @classmethod
    def _one_line(cls, name: str) -> str:
        if not name.isprintable() or name != name.strip():
            raise ValueError("has a control character, or a space at one end; remove it")
        return name

    @property
    def price_per_request(self) -> float:
        return (self.price_per_unit or 0.0) / self.requests_per_unit

    def in_units_of(self, requests_per_unit: float) -> "Pricing":
        """The same prices for a unit of another size."""
        price = None if self.price_per_unit is None else requests_per_unit * self.price_per_request
        return self.model_copy(update={"requests_per_unit": requests_per_unit, "price_per_unit": price})


class Tenant(Options):
    """One `[[tenants]]` entry, or one row of the tenants file."""

    name: str = Field(min_length=1, max_length=200, description="A unique name.")
    loss_per_hour: float | None = Field(
        None, ge=0, le=1e9, description="The tenant's delay cost. Without one, it is not flexible."
    )
    pause_loss: float | None = Field(
        None, ge=0, le=1e9, description="What a paused machine-hour costs it. Without one, it is not asked."
    )
    column: str | None = Field(
        None, min_length=1, description="Its series in the source, if different from `name`."
    )
    scale: float = Field(1.0, gt=0, le=1e12, description="Multiplies the series.")
    deadline_hours: float | None = Field(
        None, ge=0, le=MAX_DEADLINE_HOURS, description="A deadline that it has declared."
    )

    price_per_unit: float | None = Field(
        None, ge=0, le=1e9, description="What it pays for a unit, in place of the pool's price."
    )
    customer_id: str | None = Field(
        None, min_length=1, max_length=200, description="Its id in your billing system."
    )

    @field_validator("name", "customer_id")
    @classmethod
    def _one_line(cls, text: str | None) -> str | None:
        # Joiners are part of ordinary Persian and Indic words, and of emoji.
        if text and (
            not text.replace("\u200c", "").replace("\u200d", "").isprintable() or text != text.strip()
        ):
            raise ValueError("has a control character, or a space at one end; remove it")
        return text

    @field_validator("name")
    @classmethod
    def _usable_as_a_column(cls, name: str) -> str:
        if name == "start":
            raise ValueError("'start' is the time column of served.csv; choose another name")
        return name

    @property
    def series(self) -> str:
        return self.column or self.name
