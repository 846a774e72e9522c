"""The kind for sets, which keeps their order.

The order in which a set iterates and pops depends on its whole past, so refilling it would change how an env breaks
ties. Python offers no way to choose that order. So this module copies the set's hash table, and is the only one that
relies on how CPython lays a set out. Where that layout is not as expected, it refills the set.
"""

import ctypes
import sys
import sysconfig
from functools import cache
from typing import Any, NamedTuple

from sb3_ttpo.snapshots.objects.kinds import Todo, Tuple, identical

_SMALL_TABLE = 8  # slots, which lie inside the set object
_SLOT_BYTES = 2 * ctypes.sizeof(ctypes.c_void_p)  # a key and its hash


class _Header(ctypes.Structure):
    """``PySetObject``, after the fields that every object has."""

    _fields_ = tuple((name, ctypes.c_ssize_t) for name in ("fill", "used", "mask", "table", "hash", "finger"))


class _State(NamedTuple):
    items: tuple[Any, ...]
    table: bytes = b""
    fill: int = 0  # slots that are in use, or were
    finger: int = 0  # where `pop` looks next


def _header_of(obj: Any) -> _Header:
    return _Header.from_address(id(obj) + object.__basicsize__)


@cache
def _allocator() -> Any:
    """The function with which a set allocates its table, or None if sets are laid out in another way."""
    if sys.implementation.name != "cpython" or sysconfig.get_config_var("Py_GIL_DISABLED"):
        return None
    sample = {1, 2, 5}
    sample.pop()
    header = _header_of(sample)
    inside = ctypes.addressof(header) + ctypes.sizeof(header)
    if (header.fill, header.used, header.mask, header.table, header.finger) != (3, 2, _SMALL_TABLE - 1, inside, 2):
        return None
    if ctypes.c_size_t.from_address(inside + 5 * _SLOT_BYTES).value != id(5):
        return None
    return ctypes.PYFUNCTYPE(ctypes.c_ssize_t, ctypes.c_size_t, ctypes.c_size_t)(("PyMem_Calloc", ctypes.pythonapi))


class Set(Tuple):
    """A set, with its order."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        items = tuple(set.__iter__(obj))
        todo += items
        if _allocator() is None:
            return _State(items)
        header = _header_of(obj)
        table = ctypes.string_at(header.table, (header.mask + 1) * _SLOT_BYTES)
        todo.copied += len(table)
        return _State(items, table, header.fill, header.finger)

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        if self.same(state, self.save(obj, Todo(), None)):
            return
        set.clear(obj)
        slots, header = len(state.table) // _SLOT_BYTES, _header_of(obj)
        if slots > _SMALL_TABLE:
            if not (table := _allocator()(slots, _SLOT_BYTES)):
                raise MemoryError
            header.table = table
            header.mask = slots - 1
        set.update(obj, state.items)
        # The set now owns the same keys in a table of the same size, so moving them changes no reference count.
        if header.mask + 1 == slots and header.used == len(state.items):
            header.fill, header.finger = state.fill, state.finger
            ctypes.memmove(header.table, state.table, len(state.table))

    def same(self, first: Any, second: Any) -> bool:
        return first[1:] == second[1:] and identical(first.items, second.items)
