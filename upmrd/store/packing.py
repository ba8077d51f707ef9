"""Dataclasses that hold arrays, as bytes: a line of JSON, then the arrays. Nothing is pickled.

The names of the classes and of their fields are part of the stored format.
"""

import json
import zlib
from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from upmrd.model.arrays import Floats

KIND = "@"


def pack(value: object) -> bytes:
    arrays: list[bytes] = []

    def plain(part: object) -> object:
        if isinstance(part, np.ndarray):
            arrays.append(part.tobytes())
            return {KIND: "array", "type": part.dtype.str, "count": len(part)}
        if isinstance(part, np.generic):
            return part.item()
        if is_dataclass(part):
            return {KIND: type(part).__name__} | {one.name: getattr(part, one.name) for one in fields(part)}
        raise TypeError(f"a {type(part).__name__} cannot be stored")

    header = json.dumps(value, default=plain).encode()
    return b"".join([header, b"\n", *arrays])


def unpack(stored: bytes, classes: Iterable[type] = ()) -> Any:
    """Only `classes` can be made, and their lists come back as tuples. Without any, tables stay tables."""
    by_name, offset = {one.__name__: one for one in classes}, stored.index(b"\n") + 1

    def made(table: dict[str, Any]) -> object:
        nonlocal offset
        if (kind := table.get(KIND)) == "array":
            array = np.frombuffer(stored, table["type"], table["count"], offset).copy()
            offset += array.nbytes
            return array
        if not (by_name and isinstance(kind, str)):
            return table
        del table[KIND]
        return by_name[kind](
            **{key: tuple(one) if isinstance(one, list) else one for key, one in table.items()}
        )

    return json.loads(stored[:offset], object_hook=made)


def squeeze(values: Floats) -> bytes:
    """Like bytes of the numbers are put side by side, which lets whole numbers shrink to a quarter."""
    return zlib.compress(np.ascontiguousarray(values, "<f8").view(np.uint8).reshape(-1, 8).T.tobytes(), 1)


def expand(stored: bytes) -> Floats:
    return np.frombuffer(zlib.decompress(stored), np.uint8).reshape(8, -1).T.copy().view("<f8").ravel()
