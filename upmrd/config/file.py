"""The configuration file as plain tables, with overrides from the environment or the command line."""

import re
import tomllib
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from upmrd.model.errors import InputError
from upmrd.plugin.tables import read_text

MAX_CONFIG_BYTES = 16 * 2**20
ENVIRONMENT_PREFIX = "UPMRD_"

TomlTable = dict[str, Any]
"""As it was read, and not yet checked."""


@dataclass(frozen=True, repr=False)
class ConfigFile:
    """Unchecked tables, and the file that they came from."""

    path: Path
    tables: TomlTable
    warnings: tuple[str, ...] = ()

    @property
    def folder(self) -> Path:
        return self.path.absolute().parent

    def with_value(self, key: str, text: str) -> "ConfigFile":
        """A copy with a dotted key set. An entry of an array goes by its number from 1, or by its name."""
        tables = deepcopy(self.tables)
        *parents, last = key.split(".")
        place: Any = tables
        for part in parents:
            place = _child(place, part, key)
        value = _parsed(last, text)
        if isinstance(place, dict):
            place[last] = value
        elif isinstance(place, list) and last.isdigit() and isinstance(value, dict):
            _child(place, last, key)
            place[int(last) - 1] = value
        else:
            raise InputError(
                f"{key}: not a setting; write it like battery.capacity_kwh or tariff.1.demand_per_kw"
            )
        return replace(self, tables=tables)


def read_config_file(path: Path, environment: Mapping[str, str]) -> ConfigFile:
    """Read the file, then apply variables such as UPMRD_DAEMON__LISTEN."""
    if not path.exists():
        raise InputError(f"{path}: no such file; write one with `upmrd init`, or name yours with --config")
    warnings: list[str] = []
    text = re.sub("\r\n?", "\n", read_text(path, max_bytes=MAX_CONFIG_BYTES, warn=warnings.append))
    try:
        config = ConfigFile(path, tomllib.loads(text), tuple(warnings))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_likely_cause(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: nested too deeply") from None
    for variable, value in sorted(environment.items()):
        if variable.startswith(ENVIRONMENT_PREFIX) and "__" in variable:
            key = variable.removeprefix(ENVIRONMENT_PREFIX).lower().replace("__", ".")
            config = config.with_value(key, value)
    return config


def _child(place: Any, part: str, key: str) -> Any:
    if isinstance(place, dict):
        return place.setdefault(part, {})
    for number, entry in enumerate(place if isinstance(place, list) else [], start=1):
        if isinstance(entry, dict) and part in (str(number), entry.get("name")):
            return entry
    raise InputError(f"{key}: there is no entry {part!r}; use an entry's name, or its number counted from 1")


def _parsed(key: str, text: str) -> Any:
    if key.endswith(("token", "password", "secret", "username", "_file", "path", "_dir", "query")):
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _likely_cause(text: str, error: str) -> str:
    """Name the habits of word processors and other locales. The line is not quoted: it may hold a secret."""
    found = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    causes = {
        "[\u201c\u201d\u201e\u2018\u2019]": 'curly quotes; use straight ones (")',
        "[\u00a0\u200b\u202f\ufeff]": "an invisible or non-breaking space; retype the line",
        r"=\s*-?\d+,\d": "a comma in a number; write 0.5 or 10000",
        r'=\s*"[^"]*\\': "a backslash in double quotes; use / or single quotes",
        r"=\s*[A-Za-z/.]": 'text without quotes; write key = "text"',
    }
    return next(
        (f". That line has {cause}" for pattern, cause in causes.items() if re.search(pattern, line)), ""
    )


def table_in(tables: TomlTable, name: str) -> TomlTable:
    """A table that has not been checked yet, or an empty one where it is absent or malformed."""
    table = tables.get(name)
    return table if isinstance(table, dict) else {}


def entries_in(tables: TomlTable, name: str) -> list[TomlTable]:
    """Likewise for an array of tables."""
    entries = tables.get(name)
    return [one if isinstance(one, dict) else {} for one in entries] if isinstance(entries, list) else []
