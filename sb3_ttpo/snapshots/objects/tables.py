"""Large data that never changes, such as a table of prices: left out of snapshots, and watched instead.

Nothing counts as such a table until it has come through the self-check unchanged. Arrays are read-only during the
check, so even a write of the same values (``grid.fill(0)`` at a reset) shows that an array is state.
"""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sb3_ttpo.snapshots.errors import OutOfReach
from sb3_ttpo.snapshots.objects.arrays import SMALL_BYTES, Frame, Tensor, bytes_of, root_of
from sb3_ttpo.snapshots.objects.graph import Node, Saved, StateGraph, records_in
from sb3_ttpo.snapshots.objects.kinds import Catalogue, Todo
from sb3_ttpo.snapshots.undo import Undo

MIN_BYTES = 1 << 20  # of an array
MIN_ITEMS = 20_000  # of a container with all that is nested in it, or cells of a data frame
_MIN_ARRAYS = 16
_BLOCK_BYTES = 1 << 20
_MAX_BLOCKS = 256  # a larger array is sampled, since it may be mapped from a file of any size
_BYTES_PER_ITEM = 256  # looking at a Python object takes about as long as a checksum of this many bytes
_BYTES_PER_VISIT = 8 << 20
_CONTAINERS = (list, tuple, dict, set, frozenset)


class _Probe(NamedTuple):
    obj: Any
    ask: Callable[[], Any]  # gives the same answer for as long as its part of the object is unchanged
    cost: int  # in bytes


def _checksum(array: np.ndarray, rows: slice) -> int:
    """Sums of words along both sides of a rectangle: faster than a CRC of it all, and still changed by a shuffle."""
    memory = bytes_of(array[rows])
    body = len(memory) // 4096 * 4096
    words = np.frombuffer(memory[:body], np.uint64).reshape(-1, 512)
    return zlib.crc32(b"".join([words.sum(axis=0).tobytes(), words.sum(axis=1).tobytes(), memory[body:]]))


def _frame_checksum(frame: Any, rows: slice) -> int:
    from pandas.util import hash_pandas_object

    try:
        return hash((frame.shape, hash_pandas_object(frame.iloc[rows]).to_numpy().tobytes()))
    except TypeError:  # cells that hold lists or arrays
        return hash((frame.shape, *map(id, frame.iloc[rows].select_dtypes(object).to_numpy().flat)))


def _unchanged(saved: Saved) -> bool:
    return all(kind.same(state, kind.save(obj, Todo(), state)) for kind, obj, state in records_in(saved))


def _blocks(length: int, nbytes: int) -> list[slice]:
    rows = max(1, length * _BLOCK_BYTES // nbytes)
    starts = range(0, length, rows)
    return [slice(start, start + rows) for start in starts[:: -(-len(starts) // _MAX_BLOCKS)]]


class Table:
    """One large object, or a collection of arrays, and the means to tell whether it has changed.

    :param objects: what snapshots leave out; arrays are given by the owners of their memory
    :param size: its cost to look at, in bytes
    :param views: for arrays, all that the env holds of them
    """

    def __init__(
        self, catalogue: Catalogue, objects: Sequence[Any], size: int, views: Sequence[np.ndarray] = ()
    ) -> None:
        self.catalogue = catalogue
        self.objects = objects
        self.size = size
        self.views = views
        self.backup: Saved = () if views else StateGraph(catalogue, lenient=True).save(objects)
        self.probes = [probe for obj in objects for probe in self._probes(obj)]
        self.answers = [probe.ask() for probe in self.probes]

    def _probes(self, obj: Any) -> list[_Probe]:
        if isinstance(obj, np.ndarray):
            flat, cost = obj.ravel(order="K") if obj.flags.forc else obj, min(obj.nbytes, _BLOCK_BYTES)
            return [_Probe(obj, partial(_checksum, flat, rows), cost) for rows in _blocks(len(flat), obj.nbytes)]
        if isinstance(self.catalogue.kind_of(type(obj)), Frame):
            cost = 32 * min(self.size, _BLOCK_BYTES)
            return [_Probe(obj, partial(_frame_checksum, obj, rows), cost) for rows in _blocks(len(obj), self.size)]
        groups = [self.backup[start : start + 3000] for start in range(0, len(self.backup), 3000)]
        return [_Probe(obj, partial(_unchanged, group), self.size // len(groups)) for group in groups]

    def has_changed(self) -> bool:
        """Look at all of it."""
        return [probe.ask() for probe in self.probes] != self.answers

    def renewed(self) -> "Table":
        """The same table, with its present content as the one to expect."""
        return Table(self.catalogue, self.objects, self.size, self.views)


def is_large(catalogue: Catalogue, obj: Any) -> bool:
    """Whether this one object, without what is nested in it, has the size of a table."""
    kind = catalogue.kind_of(type(obj))
    if isinstance(obj, np.ndarray) or isinstance(kind, Tensor):
        return obj.nbytes >= MIN_BYTES
    return (obj.size if isinstance(kind, Frame) else len(obj) if isinstance(obj, _CONTAINERS) else 0) >= MIN_ITEMS


def find_tables(catalogue: Catalogue, nodes: Sequence[Node], excluded: set[int]) -> list[Table]:
    """The large objects among ``nodes``, smallest first. Of nested containers, the innermost large one counts."""
    arrays: list[Node] = []
    items: dict[Node | None, int] = defaultdict(int)
    tables = []
    for node in reversed(nodes):
        obj, kind = node.obj, catalogue.kind_of(type(node.obj))
        if kind is None or id(obj) in excluded:
            continue
        size = items[node] + (len(obj) if isinstance(obj, _CONTAINERS) else obj.size if isinstance(kind, Frame) else 1)
        if isinstance(obj, np.ndarray) and not obj.dtype.hasobject and obj.nbytes > SMALL_BYTES:
            arrays.append(node)
        elif isinstance(kind, (Frame, Tensor)) and is_large(catalogue, obj):
            tables.append(Table(catalogue, [obj], size * 8 if isinstance(kind, Frame) else obj.nbytes))
        elif isinstance(obj, _CONTAINERS) and size >= MIN_ITEMS:
            tables.append(Table(catalogue, [obj], size * _BYTES_PER_ITEM))
        else:
            items[node.parent] += size
    return sorted([*tables, *_array_tables(catalogue, arrays, nodes, excluded)], key=lambda table: table.size)


def _array_tables(
    catalogue: Catalogue, arrays: Sequence[Node], nodes: Sequence[Node], excluded: set[int]
) -> Iterator[Table]:
    views: dict[int, list[np.ndarray]] = defaultdict(list)
    for node in nodes:
        if isinstance(node.obj, np.ndarray):
            views[id(root_of(node.obj))].append(node.obj)
    groups: dict[Any, dict[int, np.ndarray]] = defaultdict(dict)
    for node in arrays:
        root = root_of(node.obj)
        if id(root) not in excluded and root.flags.writeable:
            # Many arrays in one container, such as one for each trading day, are a table together.
            siblings = node.parent.obj if node.parent else None
            together = isinstance(siblings, _CONTAINERS) and len(siblings) >= _MIN_ARRAYS and root.nbytes < MIN_BYTES
            groups[node.parent if together else id(root)][id(root)] = root
    for roots in groups.values():
        held = [view for key in roots for view in views[key]]
        if sum(view.nbytes for view in held) >= MIN_BYTES:
            yield Table(catalogue, list(roots.values()), sum(root.nbytes for root in roots.values()), held)


def make_read_only(tables: Sequence[Table], undo: Undo) -> None:
    """Make writing to the arrays among ``tables`` an error, until it is undone."""
    arrays = [array for table in tables if table.views for array in (*table.objects, *table.views)]
    arrays = [array for array in arrays if array.flags.writeable]
    undo.push(_set_writeable, arrays, True)
    _set_writeable(arrays, False)


def _set_writeable(arrays: Sequence[np.ndarray], is_writeable: bool) -> None:
    for array in arrays:  # owners come before their views, which NumPy requires
        array.flags.writeable = is_writeable


class TableWatch:
    """Goes round the tables, a few megabytes at each visit, so that a late change does not go unnoticed."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self._probes = [pair for table in tables for pair in zip(table.probes, table.answers, strict=True)]
        self._next = 0
        self._credit = 0

    def visit(self) -> None:
        """Raise `OutOfReach` if the next part of a table has changed."""
        self._credit = min(self._credit, 0) + _BYTES_PER_VISIT
        for _ in self._probes:
            if self._credit <= 0:
                return
            (obj, ask, cost), answer = self._probes[self._next]
            if ask() != answer:
                raise OutOfReach(obj, "is large and did not change in the self-check, so it was not saved; now it has")
            self._credit -= cost
            self._next = (self._next + 1) % len(self._probes)
