"""Remembering the last results of a pure function of arrays, which `functools.lru_cache` cannot take."""

from collections.abc import Callable
from functools import wraps
from itertools import compress
from typing import ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Enough for each pool to have its own.
_RESULTS_KEPT, _BYTES_KEPT = 32, 8_000_000


def memoised(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Arrays count by their contents, so revised data never gets an old result. Results are shared."""
    kept: list[tuple[object, Result, int]] = []

    @wraps(function)
    def remembering(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        nonlocal kept  # It is replaced and never changed, as Dask runs backtests in threads.
        key = tuple(named), *map(_contents, (*arguments, *named.values()))
        for known, result, _ in kept:
            if known == key:
                return result
        size = sum(getattr(one, "nbytes", 0) for one in (*arguments, *named.values()))
        earlier = kept[: _RESULTS_KEPT - 1]
        kept = list(compress(earlier, size + np.cumsum([one[2] for one in earlier]) <= _BYTES_KEPT))
        del earlier
        result = function(*arguments, **named)
        kept = [(key, result, size), *kept]
        return result

    return remembering


def _contents(argument: object) -> object:
    if isinstance(argument, np.ndarray):
        return argument.shape, argument.dtype, argument.tobytes()
    return argument
