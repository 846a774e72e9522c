"""Discounted sums on whole arrays. Nothing divides by a power of the discount, so underflow is harmless."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# Up to this length one product with a triangular matrix beats the scan's several passes.
_SHORT = 64


def discounted_sums(terms: Floats, discount: float) -> Floats:
    """``sums[t] = terms[t] + discount * sums[t + 1]``, in log2(n) passes that each double the reach."""
    length = len(terms)
    if length <= _SHORT:
        return _triangle(discount)[:length, :length] @ terms
    if discount == 1:
        return terms[::-1].cumsum()[::-1]
    sums = terms.copy()
    reach = 1
    while reach < length and discount > 0:
        sums[:-reach] += discount * sums[reach:]
        reach *= 2
        discount *= discount
    return sums


def powers(discount: float, count: int) -> Floats:
    """``[1, discount, discount**2, ...]``, read-only."""
    return _powers(discount, 1 << count.bit_length())[:count]


@lru_cache(maxsize=64)
def _powers(discount: float, count: int) -> Floats:
    with np.errstate(under="ignore"):
        table = discount ** np.arange(count, dtype=np.float64)
    table.flags.writeable = False
    return table


@lru_cache(maxsize=16)
def _triangle(discount: float) -> Floats:
    steps = np.arange(_SHORT)
    return np.triu(powers(discount, _SHORT)[np.abs(steps - steps[:, None])])
