"""How large a user's file may be. Past a limit it is refused at once, before it can fill the memory."""

import gzip
import io
import math
import zlib
from typing import Any

MAX_BYTES = 4 * 2**30
MAX_ROWS = 50_000_000
MAX_COLUMNS = 10_000
MAX_NESTING = 100
# Text shrinks to about a fifth, and very repetitive JSON to a fortieth.
MAX_EXPANSION, SMALL_BYTES = 100, 64 * 2**20
MAX_CONFIG_BYTES, MAX_CONFIG_VALUES = 2**20, 100_000


def check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{name} holds {size / 2**30:.1f} GiB, and the limit is {MAX_BYTES >> 30}. Split it up.")


def check_columns(count: int, name: str) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(f"{name} has over {MAX_COLUMNS:,} columns. Check its separator, or keep only those in use.")


def too_deep(name: str) -> ValueError:
    return ValueError(f"{name} is nested more than {MAX_NESTING} levels deep. Check that it is the right file.")


def check_shape(value: Any, name: str, max_values: float = math.inf) -> None:
    """:param value: nested lists and dicts, or YAML's nodes, whose aliases count as often as they are used"""
    level = [value]
    for _ in range(MAX_NESTING + 1):
        nests = [getattr(each, "value", each) for each in level]
        nests = [each.values() if isinstance(each, dict) else each for each in nests if isinstance(each, dict | list)]
        if (max_values := max_values - sum(map(len, nests))) < 0:
            raise ValueError(f"{name} holds over {MAX_CONFIG_VALUES:,} values, counting aliases. Use data files.")
        # A YAML mapping is a list of pairs.
        if not (level := [part[-1] if isinstance(part, tuple) else part for each in nests for part in each]):
            return
    raise too_deep(name)


def gunzip(data: bytes, name: str) -> bytes:
    limit = min(MAX_BYTES, max(SMALL_BYTES, MAX_EXPANSION * len(data)))
    try:
        unpacked = gzip.open(io.BytesIO(data)).read(limit + 1)  # noqa: SIM115
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{name} is a damaged gzip file ({error}). Copy or download it again.") from None
    if len(unpacked) > limit:
        raise ValueError(f"{name} unpacks to over {MAX_EXPANSION} times its size, or 4 GiB. Unpack it, or split it up.")
    return unpacked
