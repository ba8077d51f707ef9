"""The base of every table of settings, the core's and plugins' alike."""

from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, field_validator


class Options(BaseModel):
    """Frozen settings that refuse unknown keys, NaN and infinity."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True, hide_input_in_errors=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_not_one(cls, value: object, info: ValidationInfo) -> object:
        if isinstance(value, bool):
            wanted = cls.model_fields[info.field_name or ""].annotation
            if wanted in (int, float, int | None, float | None):
                raise ValueError("should be a number, not true or false")
        return value


def _beside_configuration(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


def known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; use an IANA name such as America/Chicago") from None
    return name


ConfigPath = Annotated[Path, AfterValidator(_beside_configuration)]
"""A path that, when relative, starts at the configuration file's folder."""

ZoneName = Annotated[str, AfterValidator(known_zone)]
"""An IANA time zone name."""
