"""Checking tables against their models, and collecting every fault by key so that all show at once."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, SecretStr, ValidationError
from pydantic_core import ErrorDetails

from upmrd.config.file import TomlTable
from upmrd.model.errors import InputError
from upmrd.model.text import suggestion
from upmrd.plugin.tables import read_text

Model = TypeVar("Model", bound=BaseModel)

MAX_SHOWN = 50
MAX_SECRET_BYTES = 65_536
_WORDING = {
    "missing": "missing; add it",
    "model_type": "should be a table",
    "dict_type": "should be a table",
    "tuple_type": "should be an array; an array of tables is written with double brackets, as [[tariff]]",
    "path_type": "should be a path in quotes",
}


class ConfigFaults:
    """The faults found so far in one configuration file, and the warnings."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines: list[str] = []
        self.warnings: list[str] = []

    def add(self, key: str, message: str) -> None:
        self._lines.append(f"{key}: {message}" if key else message)

    def check(
        self, model: type[Model], table: Mapping[str, Any], key: str = "", also: Iterable[str] = ()
    ) -> Model | None:
        """The table as a model, or None after noting why not. `also` are keys that belong here too."""
        try:
            return model.model_validate(table, context={"folder": self._path.absolute().parent})
        except ValidationError as failure:
            errors = failure.errors()
        for error in errors:
            # An array whose entries all failed is reported as too short as well, which would mislead.
            if error["type"] != "too_short" or not error["input"]:
                self.add(_dotted(key, error["loc"]), _explained(error, model, also))
        return None

    def with_secrets(self, model: type[BaseModel], table: Mapping[str, Any], key: str) -> TomlTable:
        """The table with each NAME_file replaced by the secret NAME that the file holds."""
        resolved = dict(table)
        for name, field in model.model_fields.items():
            if (
                SecretStr not in (field.annotation, *get_args(field.annotation))
                or f"{name}_file" not in table
            ):
                continue
            if name in table:
                self.add(f"{key}.{name}", f"give either this or {name}_file, not both")
            file = self._path.absolute().parent / str(resolved.pop(f"{name}_file"))
            try:
                resolved[name] = read_text(file, max_bytes=MAX_SECRET_BYTES).strip()
            except InputError as error:
                self.add(f"{key}.{name}_file", str(error))
        return resolved

    def require(self, checked: Model | None) -> Model:
        """What was checked, unless any fault has been found."""
        if checked is not None and not self._lines:
            return checked
        lines = list(dict.fromkeys(self._lines))
        count = f"{len(lines)} problems" if len(lines) > 1 else "1 problem"
        shown = lines[:MAX_SHOWN] + ([f"and {len(lines) - MAX_SHOWN} more"] if len(lines) > MAX_SHOWN else [])
        raise InputError("\n  ".join([f"{self._path}: {count}", *shown]))


def _dotted(key: str, location: tuple[int | str, ...]) -> str:
    parts = [str(part + 1) if isinstance(part, int) else part for part in location]
    return ".".join([key, *parts] if key else parts)


def _explained(error: ErrorDetails, model: type[BaseModel], also: Iterable[str]) -> str:
    if error["type"] == "extra_forbidden":
        *parents, word = error["loc"]
        return (
            f"unknown key; {suggestion(str(word), _keys_at(model, parents) + ([] if parents else [*also]))}"
        )
    if error["type"] in _WORDING:
        return _WORDING[error["type"]]
    return error["msg"].removeprefix("Value error, ").removeprefix("Input ").removeprefix("Tuple ")


def _keys_at(model: type[BaseModel], location: list[int | str]) -> list[str]:
    for part in location:
        if isinstance(part, str) and part in model.model_fields:
            model = next(_models_in(model.model_fields[part].annotation), model)
    return list(model.model_fields)


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if inner := get_args(annotation):
        for one in inner:
            yield from _models_in(one)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
