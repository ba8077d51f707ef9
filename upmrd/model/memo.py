"""Remembering the results of a pure function of arrays, which `functools.lru_cache` cannot take."""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache, partial, wraps
from typing import Generic, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_RESULTS_KEPT = 4


@dataclass(unsafe_hash=True)
class _Call(Generic[Result]):
    key: Hashable
    run: list[Callable[[], Result]] = field(compare=False)
    """Emptied by the call, so that the cache keeps no argument alive."""


def memoised(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Arrays count by their contents, so revised data is never given an old result. Do not change results."""

    @lru_cache(_RESULTS_KEPT)
    def result_of(call: _Call[Result]) -> Result:
        return call.run.pop()()

    @wraps(function)
    def remembering(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        key = tuple(named), *map(_key, (*arguments, *named.values()))
        return result_of(_Call(key, [partial(function, *arguments, **named)]))

    return remembering


def _key(argument: object) -> Hashable:
    if not isinstance(argument, np.ndarray):
        return argument
    digest = hashlib.sha1(np.ascontiguousarray(argument).data, usedforsecurity=False).digest()
    return argument.shape, argument.dtype, digest
