"""Short names for the array types used throughout, and quick forms of NumPy calls made in every slot."""

from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Scalar = TypeVar("Scalar", bound=np.generic)


def quantiles(values: Floats, shares: ArrayLike) -> Floats:
    """`np.quantile` along the first axis, for a list of shares."""
    ordered, places = np.sort(values.T), np.asarray(shares) * (len(values) - 1)
    below, above = ordered[..., np.floor(places).astype(int)], ordered[..., np.ceil(places).astype(int)]
    return np.asarray((below + (above - below) * (places % 1)).T)


def row_sums(table: Floats) -> Floats:
    """`sum` over the last axis, which is slow where that is short."""
    return table @ np.ones(table.shape[-1])


def padded(values: NDArray[Scalar], before: int, count: int, fill: float = 0) -> NDArray[Scalar]:
    """`count` entries: `before` of `fill`, then as many values as fit, then `fill`. Below 0, it skips."""
    result, taken = np.full(count, fill, values.dtype), values[max(-before, 0) : max(count - before, 0)]
    result[max(before, 0) : max(before, 0) + len(taken)] = taken
    return result
