"""Discounted sums on whole arrays. They stay exact where a power of the discount underflows."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# Far enough above the smallest float that a term times such a power keeps all its digits.
_SAFE_POWER = 1e-150


def discounted_sums(terms: Floats, discount: float) -> Floats:
    """``sums[t] = terms[t] + discount * sums[t + 1]``."""
    length = len(terms)
    if discount**length > _SAFE_POWER:
        decay = powers(discount, length)
        return (terms * decay)[::-1].cumsum()[::-1] / decay
    # No division here: log2(n) passes that each double the reach.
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
