"""What all records share, and how they are written as JSON."""

import json
from collections.abc import Mapping
from typing import Annotated, TypeVar

from pydantic import BaseModel, ConfigDict, Field

Value = TypeVar("Value")
Time = Annotated[str, Field(json_schema_extra={"format": "date-time"})]
"""ISO 8601, with the utility's offset from UTC."""


class Record(BaseModel):
    """Once written, a field holds only the keys of its declared type, whatever subclass it was given."""

    # Built on first use, so that a command pays only for the records that it needs.
    model_config = ConfigDict(frozen=True, defer_build=True, json_schema_serialization_defaults_required=True)


class RequestRecord(Record):
    """A query or a body. A misspelt key is refused, as ignoring it would answer another question."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=False)


def to_json(value: object, indent: int | None = None) -> str:
    """Of records, alone or among plain values. NaN is an error, where pydantic would write null."""
    separators = None if indent else (",", ":")
    return json.dumps(value, default=Record.model_dump, allow_nan=False, indent=indent, separators=separators)


def pool_columns(by_pool: Mapping[str, Mapping[str, Value]]) -> dict[str, Value]:
    """In a flat table, a pool's column has its name in front."""
    return {f"{pool}.{key}": value for pool, columns in by_pool.items() for key, value in columns.items()}
