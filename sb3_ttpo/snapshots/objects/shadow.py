"""Shallow copies of many objects, which tell far faster than a save whether any of them has changed."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from sb3_ttpo.snapshots.objects.kinds import Kind, Todo


class Members(NamedTuple):
    """The objects to copy. Those with attributes are given by their ``__dict__``."""

    dicts: list[dict[Any, Any]]
    lists: list[list[Any]]
    others: list[tuple[Kind, Any]]


def differs(first: Any, second: Any) -> bool:
    """``!=`` for containers, which passes over identical items at no cost."""
    try:
        return bool(first != second)
    except Exception:  # They hold different arrays, or other objects that can't be compared.
        return True


class Shadow:
    """:param previous: an earlier shadow of the same members, whose memory this one may share"""

    __slots__ = ("dicts", "lists", "members", "states")

    def __init__(self, members: Members, previous: "Shadow | None" = None) -> None:
        self.members = members
        self.dicts, self.lists = list(map(dict.copy, members.dicts)), list(map(list.copy, members.lists))
        earlier: Iterable[Any] = [None] * len(members.others) if previous is None else previous.states
        self.states: list[Any] = [
            kind.save(obj, Todo(), old) for (kind, obj), old in zip(members.others, earlier, strict=True)
        ]

    def has_changed(self) -> bool:
        if differs(self.dicts, self.members.dicts) or differs(self.lists, self.members.lists):
            return True
        pairs = zip(self.members.others, self.states, strict=True)
        return not all(kind.same(state, kind.save(obj, Todo(), state)) for (kind, obj), state in pairs)

    def write_back(self) -> None:
        """Undo every change."""
        if not self.has_changed():
            return
        for live, content in zip(self.members.dicts, self.dicts, strict=True):
            live.clear()
            live.update(content)
        for live_list, items in zip(self.members.lists, self.lists, strict=True):
            live_list[:] = items
        for (kind, obj), state in zip(self.members.others, self.states, strict=True):
            kind.load(obj, state, True)
