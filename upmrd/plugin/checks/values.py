"""The bounds on any figure, and what the checks share."""

from typing import Any

import numpy as np

from upmrd.model.arrays import Floats

# Far beyond any real figure in any currency, and well inside what the solver handles.
MAX_PRICE = 1e9
MAX_AMOUNT = 1e15


def checked_numbers(what: str, given: Any, shape: tuple[int, ...], least: float, most: float) -> Floats:
    values = np.asarray(given, dtype=float)
    if values.shape != shape:
        raise ValueError(f"{what} has shape {values.shape} where {shape} is needed")
    if (wrong := ~((values >= least) & (values <= most))).any():
        raise ValueError(f"{what} holds {values[wrong].flat[0]:g}; it must be from {least:g} to {most:g}")
    return values


def some_of(names: list[Any], most: int = 8) -> str:
    return ", ".join(map(repr, names[:most])) + (
        f" and {len(names) - most} more" if len(names) > most else ""
    )
