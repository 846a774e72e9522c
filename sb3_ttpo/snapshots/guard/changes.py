"""One change that a callback made to one object, in a form that can be made again after a restore."""

from collections import deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.objects.kinds import SCALARS, Kind, Todo, identical
from sb3_ttpo.snapshots.objects.shadow import Shadow, differs

_ABSENT = object()


class Change(Protocol):
    @property
    def place(self) -> Hashable:
        """Equal for changes of the same thing."""

    def is_as_found(self) -> bool:
        """Whether the place now holds what the callback found there."""

    def is_in_effect(self) -> bool:
        """Whether it holds what the callback left there."""

    def follows(self, earlier: Any) -> bool:
        """Whether the callback found what an earlier change had left, so that no step changed it in between."""

    def impose(self) -> None:
        """Put there what the callback left."""

    def repeat(self) -> None:
        """Do what the callback did, whatever is there now."""


def place_of_item(target: Any, key: Any) -> Hashable:
    return id(target), "item", key


def _alike(first: Any, second: Any) -> bool:
    return first is second or (type(first) is type(second) and type(first) in SCALARS and bool(first == second))


@dataclass(slots=True)
class _Item:
    """An attribute, an entry of a dict, or an item of a list that kept its length."""

    target: Any
    key: Any
    before: Any
    after: Any

    @property
    def place(self) -> Hashable:
        return place_of_item(self.target, self.key)

    def _now(self) -> Any:
        if isinstance(self.target, dict):
            return dict.get(self.target, self.key, _ABSENT)
        return self.target[self.key] if self.key < len(self.target) else _ABSENT

    def is_as_found(self) -> bool:
        return _alike(self._now(), self.before)

    def is_in_effect(self) -> bool:
        return _alike(self._now(), self.after)

    def follows(self, earlier: Any) -> bool:
        return _alike(earlier.after, self.before)

    def impose(self) -> None:
        if self.after is _ABSENT:
            self.target.pop(self.key, None)
        elif isinstance(self.target, dict) or self.key < len(self.target):
            self.target[self.key] = self.after

    repeat = impose


@dataclass(slots=True)
class _Cells:
    """Some numbers of an array."""

    target: np.ndarray
    positions: np.ndarray
    before: np.ndarray
    after: np.ndarray

    @property
    def place(self) -> Hashable:
        return id(self.target), "cells", self.positions.tobytes()

    def is_as_found(self) -> bool:
        return self.target.flat[self.positions].tobytes() == self.before.tobytes()

    def is_in_effect(self) -> bool:
        return self.target.flat[self.positions].tobytes() == self.after.tobytes()

    def follows(self, earlier: Any) -> bool:
        return bool(earlier.after.tobytes() == self.before.tobytes())

    def impose(self) -> None:
        self.target.flat[self.positions] = self.after

    repeat = impose


@dataclass(slots=True)
class _Content:
    """A set, or a list or deque whose length changed."""

    target: Any
    before: list[Any]
    after: list[Any]
    skipped: int = 0
    """How many items come before those two lists. Only the end of a long list is looked at."""

    @property
    def place(self) -> Hashable:
        return id(self.target), "content"

    def _holds(self, items: list[Any]) -> bool:
        if isinstance(self.target, set):
            return self.target == set(items)
        return identical(self.target[self.skipped :] if self.skipped else self.target, items)

    def is_as_found(self) -> bool:
        return len(self.target) == self.skipped + len(self.before) and self._holds(self.before)

    def is_in_effect(self) -> bool:
        return self._holds(self.after)

    def follows(self, earlier: Any) -> bool:
        if isinstance(self.target, set):
            return set(earlier.after) == set(self.before)
        return not self.skipped and len(earlier.after) == len(self.before)

    def impose(self) -> None:
        if self.skipped:
            self.target[self.skipped :] = self.after
            return
        self.target.clear()
        (self.target.update if isinstance(self.target, set) else self.target.extend)(self.after)

    def repeat(self) -> None:
        if isinstance(self.target, set):
            self.target -= set(self.before) - set(self.after)
            self.target |= set(self.after) - set(self.before)
        elif identical(self.before, self.after[: len(self.before)]):
            self.target.extend(self.after[len(self.before) :])
        else:
            self.impose()


@dataclass(slots=True)
class _Whole:
    """Any other object, by the states of its kind."""

    target: Any
    kind: Kind
    before: Any
    after: Any

    @property
    def place(self) -> Hashable:
        return id(self.target), "whole"

    def is_as_found(self) -> bool:
        return self.kind.same(self.before, self.kind.save(self.target, Todo(), self.before))

    def is_in_effect(self) -> bool:
        return self.kind.same(self.after, self.kind.save(self.target, Todo(), self.after))

    def follows(self, earlier: Any) -> bool:
        return self.kind.same(earlier.after, self.before)

    def impose(self) -> None:
        self.kind.load(self.target, self.after, True)

    repeat = impose


class Numbers(Kind):
    """Shadows an array of numbers."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        return np.ndarray.tobytes(obj)

    def same(self, first: Any, second: Any) -> bool:
        return bool(first == second)


class Items(Kind):
    """Shadows a set or a deque."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        return list(obj)

    def same(self, first: Any, second: Any) -> bool:
        return not differs(first, second)


class Length(Items):
    """Shadows a list that is too long to copy at every step."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        return len(obj)


def changes_since(shadow: Shadow) -> Iterator[Change]:
    members = shadow.members
    for live, old in zip(members.dicts, shadow.dicts, strict=True):
        if differs(old, live):
            for key in old | dict(live):
                before, after = old.get(key, _ABSENT), dict.get(live, key, _ABSENT)
                if not _alike(before, after) and Hook not in (type(before), type(after)):
                    yield _Item(live, key, before, after)
    for live_list, items in zip(members.lists, shadow.lists, strict=True):
        if differs(items, live_list):
            yield from _changes_of_items(live_list, items)
    for (kind, obj), state in zip(members.others, shadow.states, strict=True):
        if not kind.same(state, now := kind.save(obj, Todo(), state)):
            yield from _changes_of_other(kind, obj, state, now)


def _changes_of_items(live: list[Any] | deque[Any] | set[Any], items: list[Any]) -> Iterator[Change]:
    if isinstance(live, set) or len(live) != len(items):
        yield _Content(live, items, list(live))
    else:
        pairs = enumerate(zip(items, live, strict=True))
        yield from (_Item(live, index, before, after) for index, (before, after) in pairs if not _alike(before, after))


def _changes_of_other(kind: Kind, obj: Any, before: Any, after: Any) -> Iterator[Change]:
    if isinstance(kind, Length):
        yield _Content(obj, [], obj[before:], before) if after > before else _Content(obj, [_ABSENT] * before, obj[:])
    elif isinstance(kind, Items):
        yield from _changes_of_items(obj, before)
    elif not isinstance(kind, Numbers):
        yield _Whole(obj, kind, before, after)
    elif len(before) == len(after):
        old, new = (np.frombuffer(side, np.uint8).reshape(obj.size, -1) for side in (before, after))
        positions = np.flatnonzero((old != new).any(axis=1))
        yield _Cells(obj, positions, *(np.frombuffer(side, obj.dtype)[positions] for side in (before, after)))
