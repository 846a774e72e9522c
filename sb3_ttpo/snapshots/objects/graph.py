"""The walk that saves every object an env can reach, and the survey that names them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ttpo.snapshots.errors import OutOfReach
from sb3_ttpo.snapshots.objects.kinds import SCALARS, Catalogue, Kind, Todo, Trust, Unreachable

# Kind, object, state, kind, object, state, ... A tuple for each object would double the garbage collector's work.
Saved = Sequence[Any]
_SHARE_FROM = 3 * 32  # in a graph of more objects than this, memory counts for more than the time to compare


def records_in(saved: Saved) -> Iterator[tuple[Kind, Any, Any]]:
    """Each object of a save, with its kind before it and its state after it."""
    items = iter(saved)
    return zip(items, items, items, strict=True)


def write_back(saved: Saved, rewind_rng: bool = True) -> None:
    """Put every object of a save back as it was."""
    last_ones = []
    for kind, obj, state in records_in(saved):
        if kind.loads_last:
            last_ones.append((kind, obj, state))
        else:
            kind.load(obj, state, rewind_rng)
    for kind, obj, state in reversed(last_ones):  # inner layers first
        kind.load(obj, state, rewind_rng)


class StateGraph:
    """Saves the objects reachable from some roots, and writes them back in place.

    :param lenient: pass over objects whose state is out of reach, and over envs, instead of refusing them
    """

    def __init__(self, catalogue: Catalogue, *, lenient: bool = False, trust: Trust = None) -> None:
        self.trust = trust
        self.catalogue = catalogue
        self.lenient = lenient
        self.kinds: dict[type, Kind | None] = {}  # a cache, in which the owner may override a type's kind
        self.left_alone: dict[int, Any] = {}  # by id; holding the objects keeps their ids from being reused
        self.last_walk = Todo()
        """What the latest save cost."""
        self.last: Saved = ()
        """What was saved or loaded last."""
        self._last_positions: dict[int, int] = {}

    def kind(self, cls: type) -> Kind | None:
        """The kind that this graph uses for a type."""
        if cls not in self.kinds:
            kind = self.catalogue.kind_of(cls)
            skipped = self.lenient and (isinstance(kind, Unreachable) or issubclass(cls, gym.Env))
            self.kinds[cls] = None if skipped else kind
        return self.kinds[cls]

    def save(self, roots: Iterable[Any]) -> Saved:
        """The state of each mutable object."""
        todo = Todo(roots)
        todo.trust = self.trust
        saved: list[Any] = []
        positions: dict[int, int] = {}
        inert, kinds, left_alone = self.catalogue.inert, self.kinds, self.left_alone
        last, last_positions = self.last, self._last_positions
        for obj in todo:  # grows as kinds append to it
            if type(obj) in inert:
                continue
            key = id(obj)
            if key in positions or (left_alone and self.is_left_alone(obj)):
                continue
            kind = kinds.get(type(obj)) or self.kind(type(obj))
            if kind is None:
                continue
            at = last_positions.get(key)
            previous = last[at + 2] if at is not None and last[at] is kind else None
            state = kind.save(obj, todo, previous)
            positions[key] = at = len(saved)
            if at > _SHARE_FROM and previous is not None and state is not previous and kind.same(previous, state):
                state = previous
            saved += kind, obj, state
        todo.objects += len(positions)
        self.last, self._last_positions, self.last_walk = saved, positions, todo
        return saved

    def load(self, saved: Saved, rewind_rng: bool = True) -> None:
        """Put every object back as it was, and let the next save share memory with this one."""
        write_back(saved, rewind_rng)
        self.last, self._last_positions = saved, dict(zip(map(id, saved[1::3]), count(0, 3)))

    def is_left_alone(self, obj: Any) -> bool:
        """Whether the object, or the array that it is a view of, is kept out of snapshots."""
        return id(obj) in self.left_alone or (isinstance(obj, np.ndarray) and id(obj.base) in self.left_alone)

    def survey(self, roots: Iterable[Any], limit: float = math.inf) -> list["Node"]:
        """Every object that `save` would meet, parents first, without copying anything.

        :param limit: take no more than so many objects from one container
        """
        nodes = [Node(root, None, type(root).__name__) for root in roots]
        seen = {id(node.obj) for node in nodes}
        for node in nodes:
            kind = self.kind(type(node.obj))
            if kind is None or self.is_left_alone(node.obj):
                continue
            most = len(nodes) + limit
            for label, part in kind.parts(node.obj):
                if len(nodes) >= most:
                    break
                if id(part) not in seen and type(part) not in SCALARS:
                    seen.add(id(part))
                    nodes.append(Node(part, node, label))
        return nodes

    def locate(self, roots: Sequence[Any], error: OutOfReach) -> tuple[str, str]:
        """The layer that holds the object at fault, and a sentence that names the attribute."""
        for node in self.survey(roots):
            if node.obj is error.culprit or (isinstance(node.obj, np.ndarray) and node.obj.base is error.culprit):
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


def streams_differ(first: Saved, second: Saved) -> bool:
    """Whether any random stream has moved, come or gone between two saves."""
    before, after = ([record for record in records_in(side) if record[0].is_stream] for side in (first, second))
    return len(before) != len(after) or any(
        a[1] is not b[1] or not a[0].same(a[2], b[2]) for a, b in zip(before, after, strict=True)
    )
