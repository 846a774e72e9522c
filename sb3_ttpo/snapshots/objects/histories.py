"""Kinds for long lists and large arrays of objects, whose old items seldom change: a log, or a table of records.

Old items are *settled* in chunks, which snapshots share and a walk does not enter. At first every save compares all
chunks with their shadows, so it stays exact. A long history that has kept growing without any old item changing is then
*trusted*: a save looks at only one of its chunks, in turn, and a change that turns up that way is an error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from sb3_ttpo.snapshots.errors import OutOfReach
from sb3_ttpo.snapshots.objects.arrays import Array
from sb3_ttpo.snapshots.objects.kinds import Attributes, Catalogue, Sequence, Todo, Trust, identical
from sb3_ttpo.snapshots.objects.shadow import Members, Shadow

CHUNK = 64
MIN_ITEMS = 512
GROWTHS_BEFORE_TRUST = 8
_MAX_OBJECTS_IN_A_CHUNK = 32 * CHUNK
_CHUNK_WORK = 10  # to compare one, in the units of `Todo.work`


@dataclass(eq=False, slots=True)
class _Chunk:
    before: "_Chunk | None"
    number: int
    items: list[Any]
    shadow: Shadow


def _back_from(chunk: _Chunk | None) -> Iterator[_Chunk]:
    while chunk is not None:
        yield chunk
        chunk = chunk.before


def _members_of(items: list[Any], catalogue: Catalogue) -> Members | None:
    """All that is mutable in some items, or None unless that is a modest amount of plain data."""
    members, todo, seen = Members([], [], []), Todo(items), set()
    for obj in todo:
        if type(obj) in catalogue.inert or id(obj) in seen or (kind := catalogue.kind_of(type(obj))) is None:
            continue
        seen.add(id(obj))
        if not kind.is_plain(obj) or len(seen) > _MAX_OBJECTS_IN_A_CHUNK:
            return None
        if type(obj) is dict or type(kind) is Attributes:
            members.dicts.append(content := obj if type(obj) is dict else vars(obj))
            todo += chain(content, content.values())
        elif type(obj) is list:
            members.lists.append(obj)
            todo += obj
        elif kind.save(obj, todo, None) is not None:
            members.others.append((kind, obj))
    return members


@dataclass(eq=False)
class Ledger:
    """The settled chunks that one list or array holds now."""

    catalogue: Catalogue
    trust: Trust
    chunks: list[_Chunk] = field(default_factory=list)
    growths: int = 0
    length: int = 0
    given_up_at: int = 0
    """The length at which old items proved to change, or 0."""
    _turn: int = 0

    @property
    def head(self) -> _Chunk | None:
        return self.chunks[-1] if self.chunks else None

    @property
    def is_trusted(self) -> bool:
        is_long = len(self.chunks) * CHUNK >= self.catalogue.trusted_history
        return is_long and self.growths >= GROWTHS_BEFORE_TRUST and not self.given_up_at and bool(self.trust)

    def settle(self, items: list[Any], todo: Todo) -> bool:
        """Returns False if the items can't be settled."""
        if (members := _members_of(items, self.catalogue)) is not None:
            self.chunks.append(_Chunk(self.head, len(self.chunks), items, Shadow(members)))
            todo.extra_work += 3 * _CHUNK_WORK
        return members is not None

    def has_ends_in_place(self, obj: Any) -> bool:
        """False once a list has been cleared, trimmed or shifted."""
        return all(_is_in_place(chunk, obj) for chunk in self.chunks[:1] + self.chunks[-1:])

    def is_intact(self, obj: Any, todo: Todo) -> bool:
        if not self.has_ends_in_place(obj):
            return False
        if self.is_trusted:
            self.inspect(obj, CHUNK)
            return not self.given_up_at
        todo.extra_work += _CHUNK_WORK * len(self.chunks)
        return all(_is_in_place(chunk, obj) and not chunk.shadow.has_changed() for chunk in self.chunks)

    def inspect(self, obj: Any, items: int) -> None:
        """Look at the next so many items of a trusted history, and raise `OutOfReach` if one has changed."""
        for _ in range(min(len(self.chunks), -(-items // CHUNK))):
            self._turn = (self._turn + 1) % len(self.chunks)
            chunk = self.chunks[self._turn]
            if not _is_in_place(chunk, obj) or chunk.shadow.has_changed():
                self.given_up_at = len(obj)
                if self.trust == "quiet":
                    return
                raise OutOfReach(obj, "is a long history, whose old items were not saved; now one has changed")

    def return_to(self, head: _Chunk | None, obj: Any) -> int:
        """Make ``head`` the last chunk, with all contents as they were. Returns how many chunks were untouched."""
        kept = len(self.chunks) if self.is_trusted and self.has_ends_in_place(obj) else 0
        returning = []
        for chunk in _back_from(head):
            if chunk.number < kept and self.chunks[chunk.number] is chunk:
                break
            chunk.shadow.write_back()
            returning.append(chunk)
        kept = (0 if head is None else head.number + 1) - len(returning)
        self.chunks[kept:] = reversed(returning)
        return kept


def _is_in_place(chunk: _Chunk, obj: Any) -> bool:
    """The chunks of an array stand for contents alone, not for places."""
    return not isinstance(obj, list) or identical(chunk.items, obj[chunk.number * CHUNK : (chunk.number + 1) * CHUNK])


class History(NamedTuple):
    """The state of a long list or a large array of objects."""

    ledger: Ledger
    head: _Chunk | None
    rest: Any


class List(Sequence):
    """A list of any length."""

    def __init__(self, catalogue: Catalogue) -> None:
        super().__init__(catalogue)
        self._catalogue = catalogue

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        if len(obj) < MIN_ITEMS:
            return super().save(obj, todo, None if type(previous) is History else previous)
        ledger = previous.ledger if type(previous) is History else Ledger(self._catalogue, todo.trust)
        if 0 < 2 * ledger.given_up_at <= len(obj):  # Perhaps it was only trimmed.
            ledger = Ledger(self._catalogue, todo.trust)
        if not ledger.given_up_at and not (ledger.is_intact(obj, todo) and self._settle_old_items(ledger, obj, todo)):
            ledger.given_up_at = len(obj)
        ledger.growths += len(obj) > ledger.length
        ledger.length = len(obj)
        if ledger.given_up_at:
            return History(ledger, None, super().save(obj, todo, previous.rest if type(previous) is History else None))
        return History(ledger, ledger.head, super().save(obj[len(ledger.chunks) * CHUNK :], todo, None))

    @staticmethod
    def _settle_old_items(ledger: Ledger, obj: Any, todo: Todo) -> bool:
        starts = range(len(ledger.chunks) * CHUNK, len(obj) - 3 * CHUNK // 2, CHUNK)  # Recent items may be unfinished.
        return all(ledger.settle(obj[start : start + CHUNK], todo) for start in starts)

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        if type(state) is not History:
            super().load(obj, state, rewind_rng)
            return
        ledger = state.ledger
        kept = ledger.return_to(state.head, obj)
        items = [*chain.from_iterable(chunk.items for chunk in ledger.chunks[kept:]), *chain.from_iterable(state.rest)]
        list.__setitem__(obj, slice(kept * CHUNK, None), items)

    def same(self, first: Any, second: Any) -> bool:
        if type(first) is History and type(second) is History:
            return first.head is second.head and super().same(first.rest, second.rest)
        return type(first) is type(second) and super().same(first, second)


class _Cells(NamedTuple):
    base: np.ndarray
    """A flat copy from an earlier time, which snapshots share."""
    positions: np.ndarray
    items: np.ndarray
    """What has since been put in those positions."""


def _addresses(array: np.ndarray) -> np.ndarray:
    return np.frombuffer(array.data.cast("B") if array.flags.c_contiguous else array.tobytes(), np.uintp)


class AnyArray(Array):
    """A NumPy array. A large one of objects costs a snapshot only the cells that changed."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        if obj.dtype.kind != "O" or obj.size < MIN_ITEMS or not obj.flags.writeable:
            return Array.save(self, obj, todo, previous)
        flat = np.asarray(obj).ravel()
        todo.compared += flat.nbytes
        if type(previous) is not History or previous.rest.base.size != flat.size:
            return self._rebased(flat, flat, Ledger(self._catalogue, todo.trust), todo)
        ledger, base = previous.ledger, previous.rest.base
        ledger.growths += 1
        if not ledger.given_up_at and not ledger.is_intact(obj, todo):
            ledger.given_up_at = flat.size
        positions = np.flatnonzero(_addresses(flat) != _addresses(base))
        if len(positions) > 2 * CHUNK:
            if len(ledger.chunks) * CHUNK > 2 * flat.size:  # Most of the settled items have been overwritten.
                return self._rebased(flat, flat, Ledger(self._catalogue, todo.trust), todo)
            return self._rebased(flat, flat[positions], ledger, todo)
        return self._state(ledger, _Cells(base, positions, flat[positions]), flat, todo)

    def _rebased(self, flat: np.ndarray, new_items: np.ndarray, ledger: Ledger, todo: Todo) -> History:
        items = [item for item in new_items.tolist() if self._catalogue.kind_of(type(item)) is not None]
        starts = range(0, len(items), CHUNK)
        if not ledger.given_up_at and not all(ledger.settle(items[at : at + CHUNK], todo) for at in starts):
            ledger.given_up_at = flat.size
        todo.hold(base := flat.copy(), flat.nbytes)
        return self._state(ledger, _Cells(base, np.arange(0), flat[:0].copy()), flat, todo)

    @staticmethod
    def _state(ledger: Ledger, cells: _Cells, flat: np.ndarray, todo: Todo) -> History:
        todo += (flat if ledger.given_up_at else cells.items).tolist()
        return History(ledger, None if ledger.given_up_at else ledger.head, cells)

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        if type(state) is not History:
            Array.load(self, obj, state, rewind_rng)
            return
        base, positions, items = state.rest
        if base.size != obj.size or not obj.flags.writeable:
            raise OutOfReach(obj, "is an array that was resized in place, or made read-only")
        state.ledger.return_to(state.head, obj)
        array = np.asarray(obj)
        changed = np.flatnonzero(_addresses(array) != _addresses(base))
        array[np.unravel_index(changed, array.shape)] = base[changed]
        array[np.unravel_index(positions, array.shape)] = items

    def same(self, first: Any, second: Any) -> bool:
        if type(first) is History and type(second) is History:
            ours, theirs = first.rest, second.rest
            is_same_patch = np.array_equal(ours.positions, theirs.positions) and identical(ours.items, theirs.items)
            return first.head is second.head and ours.base is theirs.base and is_same_patch
        return Array.same(self, first, second)
