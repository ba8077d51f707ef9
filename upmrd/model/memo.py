"""Remembering the last results of a pure function of arrays, which `functools.lru_cache` cannot take."""

from collections import deque
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_RESULTS_KEPT, _LARGE_BYTES = 4, 4_000_000


def memoised(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Arrays count by their contents, so revised data never gets an old result. Results are shared."""
    kept: deque[tuple[object, Result]] = deque(maxlen=_RESULTS_KEPT)

    @wraps(function)
    def remembering(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        key = tuple(named), *map(_contents, (*arguments, *named.values()))
        for known, result in tuple(kept):  # A copy, as Dask runs backtests in threads.
            if known == key:
                return result
        if sum(getattr(one, "nbytes", 0) for one in (*arguments, *named.values())) > _LARGE_BYTES:
            kept.clear()  # Several of these would take too much memory.
        result = function(*arguments, **named)
        kept.appendleft((key, result))
        return result

    return remembering


def _contents(argument: object) -> object:
    if isinstance(argument, np.ndarray):
        return argument.shape, argument.dtype, argument.tobytes()
    return argument
