"""Large data that never changes, such as a table of prices: left out of snapshots, and watched instead.

Nothing counts as such a table until it has come through the self-check unchanged. Arrays are read-only during the
check, so even a write of the same values (``grid.fill(0)`` at a reset) shows that an array is state.
"""

import contextlib
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from sb3_ttpo.snapshots.arrays import Frame, Tensor, bytes_of, root_of
from sb3_ttpo.snapshots.errors import OutOfReach
from sb3_ttpo.snapshots.graph import Node, Record, StateGraph, kind_of

MIN_BYTES = 1 << 20  # of an array
MIN_ITEMS = 20_000  # of a container with all that is nested in it, or cells of a data frame
_BLOCK_BYTES = 1 << 20
_MAX_BLOCKS = 256  # a larger array is sampled, since it may be mapped from a file of any size
_BYTES_PER_ITEM = 128  # looking at a Python object takes about as long as a checksum of this many bytes
_BYTES_PER_VISIT = 8 << 20
_CONTAINERS = (list, tuple, dict, set, frozenset)

_Probe = tuple[Callable[[], Any], int]  # gives the same answer while its part is unchanged; its cost in bytes


def _checksum(array: np.ndarray, rows: slice) -> int:
    return zlib.crc32(bytes_of(array[rows]))


def _frame_checksum(frame: Any, rows: slice) -> int:
    from pandas.util import hash_pandas_object

    try:
        return hash((frame.shape, hash_pandas_object(frame.iloc[rows]).to_numpy().tobytes()))
    except TypeError:  # cells that hold lists or arrays
        return hash((frame.shape, *map(id, frame.iloc[rows].select_dtypes(object).to_numpy().flat)))


def _unchanged(records: Sequence[Record]) -> bool:
    return all(kind.same(state, kind.save(obj, [], state)) for kind, obj, state in records)


def _blocks(length: int, nbytes: int) -> list[slice]:
    rows = max(1, length * _BLOCK_BYTES // nbytes)
    starts = range(0, length, rows)
    return [slice(start, start + rows) for start in starts[:: -(-len(starts) // _MAX_BLOCKS)]]


class Table:
    """One large object, and the means to tell whether it has changed."""

    def __init__(self, obj: Any, size: int, views: Sequence[np.ndarray] = ()) -> None:
        self.obj = obj
        self.size = size
        self.views = views
        self.backup: Sequence[Record] = ()
        self.probes = self._probes()
        self.answers = [probe() for probe, _ in self.probes]

    def _probes(self) -> list[_Probe]:
        obj = self.obj
        if isinstance(obj, np.ndarray):
            flat = obj.ravel(order="K") if obj.flags.forc else obj
            return [(partial(_checksum, flat, rows), _BLOCK_BYTES) for rows in _blocks(len(flat), obj.nbytes)]
        records = self.backup = StateGraph(lenient=True).save([obj])
        if isinstance(kind_of(type(obj)), Frame):
            cost = 16 * _BLOCK_BYTES
            return [(partial(_frame_checksum, obj, rows), cost) for rows in _blocks(len(obj), obj.size * 8)]
        groups = [records[start : start + 1024] for start in range(0, len(records), 1024)]
        return [(partial(_unchanged, group), self.size // len(groups)) for group in groups]

    def has_changed(self) -> bool:
        """Look at all of it."""
        return [probe() for probe, _ in self.probes] != self.answers


def is_large(obj: Any) -> bool:
    """Whether this one object, without what is nested in it, has the size of a table."""
    kind = kind_of(type(obj))
    if isinstance(obj, np.ndarray) or isinstance(kind, Tensor):
        return obj.nbytes >= MIN_BYTES
    return (obj.size if isinstance(kind, Frame) else len(obj) if isinstance(obj, _CONTAINERS) else 0) >= MIN_ITEMS


def find_tables(nodes: Sequence[Node], excluded: set[int]) -> list[Table]:
    """The large objects among ``nodes``, smallest first. Of nested containers, the innermost large one counts."""
    views: dict[int, list[np.ndarray]] = defaultdict(list)
    items: dict[Node | None, int] = defaultdict(int)
    tables = []
    for node in reversed(nodes):
        obj, kind = node.obj, kind_of(type(node.obj))
        if id(obj) in excluded:
            continue
        if isinstance(obj, np.ndarray) and not obj.dtype.hasobject:
            views[id(root_of(obj))].append(obj)
        elif isinstance(kind, (Frame, Tensor)) and is_large(obj):
            tables.append(Table(obj, obj.size * 8 if isinstance(kind, Frame) else obj.nbytes))
        elif isinstance(obj, _CONTAINERS) and items[node] + len(obj) >= MIN_ITEMS:
            tables.append(Table(obj, (items[node] + len(obj)) * _BYTES_PER_ITEM))
        elif kind is not None:
            items[node.parent] += items[node] + (len(obj) if isinstance(obj, _CONTAINERS) else 1)
    for key, arrays in views.items():
        root = root_of(arrays[0])
        if key not in excluded and root.flags.writeable and sum(array.nbytes for array in arrays) >= MIN_BYTES:
            tables.append(Table(root, root.nbytes, arrays))
    return sorted(tables, key=lambda table: table.size)


@contextlib.contextmanager
def read_only(tables: Sequence[Table]) -> Iterator[None]:
    """Make writing to the arrays among ``tables`` an error."""
    arrays = [array for table in tables if table.views for array in (table.obj, *table.views) if array.flags.writeable]
    for array in arrays:
        array.flags.writeable = False
    try:
        yield
    finally:
        for array in arrays:  # owners come before their views, which NumPy requires
            array.flags.writeable = True


class TableWatch:
    """Goes round the tables, a few megabytes at each visit, so that a late change does not go unnoticed."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self._probes = [
            (table.obj, probe, cost, answer)
            for table in tables
            for (probe, cost), answer in zip(table.probes, table.answers, strict=True)
        ]
        self._next = 0
        self._credit = 0

    def visit(self) -> None:
        """Raise `OutOfReach` if the next part of a table has changed."""
        self._credit = min(self._credit, 0) + _BYTES_PER_VISIT
        for _ in self._probes:
            if self._credit <= 0:
                return
            obj, probe, cost, answer = self._probes[self._next]
            if probe() != answer:
                raise OutOfReach(obj, "is large and did not change in the self-check, so it was not saved; now it has")
            self._credit -= cost
            self._next = (self._next + 1) % len(self._probes)
