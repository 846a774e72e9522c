"""The walk that saves every object an env can reach, and the survey that names them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ttpo.snapshots.errors import OutOfReach
from sb3_ttpo.snapshots.kinds import INERT, Kind, Unreachable

Record = tuple[Kind, Any, Any]  # how, which object, its state
_SHARE_FROM = 32  # in a graph of more objects than this, memory counts for more than the time to compare


def kind_of(cls: type) -> Kind | None:
    """`dispatch.kind_of`, imported late because some kinds start walks of their own."""
    from sb3_ttpo.snapshots import dispatch

    return dispatch.kind_of(cls)


class StateGraph:
    """Saves the objects reachable from some roots, and writes them back in place.

    :param lenient: pass over objects whose state is out of reach, and over envs, instead of refusing them
    """

    def __init__(self, *, lenient: bool = False) -> None:
        self.lenient = lenient
        self.kinds: dict[type, Kind | None] = {}  # a cache, which the owner may prime
        self.left_alone: dict[int, Any] = {}  # by id; holding the objects keeps their ids from being reused
        self._last: dict[int, Record] = {}

    def kind(self, cls: type) -> Kind | None:
        """The kind that this graph uses for a type."""
        if cls not in self.kinds:
            kind = kind_of(cls)
            skipped = self.lenient and (isinstance(kind, Unreachable) or issubclass(cls, gym.Env))
            self.kinds[cls] = None if skipped else kind
        return self.kinds[cls]

    def save(self, roots: Iterable[Any]) -> tuple[Record, ...]:
        """One record for each mutable object."""
        todo = list(roots)
        records: dict[int, Record] = {}
        last, kinds, left_alone = self._last, self.kinds, self.left_alone
        for obj in todo:  # grows as kinds append to it
            if type(obj) in INERT:
                continue
            key = id(obj)
            if key in records or (left_alone and self.is_left_alone(obj)):
                continue
            kind = kinds.get(type(obj)) or self.kind(type(obj))
            if kind is None:
                continue
            old = last.get(key)
            if old is None or old[0] is not kind:
                records[key] = (kind, obj, kind.save(obj, todo, None))
                continue
            state = kind.save(obj, todo, old[2])
            unchanged = state is old[2] or (len(records) > _SHARE_FROM and kind.same(old[2], state))
            records[key] = old if unchanged else (kind, obj, state)
        self._last = records
        return tuple(records.values())

    def load(self, records: Sequence[Record], rewind_rng: bool = True) -> None:
        """Put every object back as it was."""
        for kind, obj, state in records:
            if not kind.loads_last:
                kind.load(obj, state, rewind_rng)
        for kind, obj, state in reversed(records):
            if kind.loads_last:
                kind.load(obj, state, rewind_rng)
        self._last = {id(record[1]): record for record in records}

    def is_left_alone(self, obj: Any) -> bool:
        """Whether the object, or the array that it is a view of, is kept out of snapshots."""
        return id(obj) in self.left_alone or (isinstance(obj, np.ndarray) and id(obj.base) in self.left_alone)

    def survey(self, roots: Iterable[Any]) -> list["Node"]:
        """Every object that `save` would meet, parents first, without copying anything."""
        nodes = [Node(root, None, type(root).__name__) for root in roots]
        seen = {id(node.obj) for node in nodes}
        for node in nodes:
            kind = self.kind(type(node.obj))
            if kind is None or self.is_left_alone(node.obj):
                continue
            for label, part in kind.parts(node.obj):
                if id(part) not in seen and not isinstance(part, (int, float, str, type(None))):
                    seen.add(id(part))
                    nodes.append(Node(part, node, label))
        return nodes

    def locate(self, roots: Sequence[Any], error: OutOfReach) -> tuple[str, str]:
        """The layer that holds the object at fault, and a sentence that names the attribute."""
        for node in self.survey(roots):
            if node.obj is error.culprit:
                return node.layer, f"`{node.path}` {error.problem}"
        return type(roots[-1]).__name__, f"an attribute that it held earlier {error.problem}"


@dataclass(slots=True, eq=False)
class Node:
    """An object and the way to it."""

    obj: Any
    parent: "Node | None"
    label: str

    @property
    def path(self) -> str:
        """Such as ``MyEnv.sim.bodies[3]``."""
        node, labels = self, [self.label]
        while node.parent is not None:
            node = node.parent
            labels.append(node.label)
        return "".join(reversed(labels))

    @property
    def layer(self) -> str:
        """The class name that the path starts with."""
        node = self
        while node.parent is not None:
            node = node.parent
        return node.label


def streams_differ(first: Sequence[Record], second: Sequence[Record]) -> bool:
    """Whether any random stream has moved, come or gone between two saves."""
    before, after = ([(kind, obj, state) for kind, obj, state in side if kind.is_stream] for side in (first, second))
    return len(before) != len(after) or any(
        a[1] is not b[1] or not a[0].same(a[2], b[2]) for a, b in zip(before, after, strict=True)
    )
