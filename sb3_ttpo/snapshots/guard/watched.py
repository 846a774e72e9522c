"""Which objects are compared before and after a callback. That happens at every step, so they must be few."""

from collections import deque
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from sb3_ttpo.snapshots.dispatch import lineage
from sb3_ttpo.snapshots.guard.changes import Items, Length, Numbers
from sb3_ttpo.snapshots.objects import arrays, kinds
from sb3_ttpo.snapshots.objects.declared import Declared
from sb3_ttpo.snapshots.objects.foreign import CData
from sb3_ttpo.snapshots.objects.graph import StateGraph
from sb3_ttpo.snapshots.objects.kinds import SCALARS, Kind, Todo
from sb3_ttpo.snapshots.objects.shadow import Members
from sb3_ttpo.snapshots.simulators import mujoco_state, replay

MAX_OBJECTS = 500
MAX_ITEMS = 2048  # of one container
MAX_BYTES = 1 << 18  # of one array
_MAX_ENTERED = 128  # The items of a longer container are not looked into.
_WHOLE = (kinds.Slots, kinds.Sliceable, CData, arrays.Tensor, arrays.Frame, mujoco_state.Model)
_ITEMS, _LENGTH, _NUMBERS = Items(), Length(), Numbers()


_may_have_weights: Callable[[type], bool] = lru_cache(1024)(
    lambda cls: hasattr(cls, "predict") or hasattr(cls, "forward")
)


class _Weights(Items):
    """torch counts the writes to each tensor."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        return [parameter._version for parameter in obj]


class Watched:
    """The objects nearest to some roots.

    :param graph: knows their kinds, and which of them no snapshot holds
    """

    def __init__(self, graph: StateGraph, roots: Iterable[Any]) -> None:
        self.members = Members([], [], [])
        self.unsaved = Members([], [], [])
        """What a restore does not put back, though steps may depend on it: random generators and weights."""
        self.is_complete = True
        self._graph = graph
        todo, inert, left_alone = list(roots), graph.catalogue.inert, graph.left_alone
        seen: set[int] = set()
        for obj in todo:
            if (cls := type(obj)) in SCALARS or (cls in inert and not _may_have_weights(cls)):
                continue
            if id(obj) in seen or (left_alone and graph.is_left_alone(obj)):
                continue
            if len(seen) == MAX_OBJECTS:
                self.is_complete = False
                break
            seen.add(id(obj))
            kind = graph.kind(cls)
            if type(kind) is kinds.Attributes and not kind.not_entered and not _may_have_weights(cls):
                self.members.dicts.append(attributes := obj.__dict__)  # The commonest case, without a call.
                todo += attributes.values()
            else:
                todo += self._add(obj, kind)

    def _add(self, obj: Any, kind: Kind | None) -> Iterable[Any]:
        """Returns what the object holds."""
        if _may_have_weights(type(obj)):
            network = getattr(obj, "policy", obj) if "stable_baselines3.BaseAlgorithm" in lineage(type(obj)) else obj
            if "torch.Module" in lineage(type(network)):
                self.unsaved.others.append((_Weights(), list(network.parameters())))
        if kind is None or isinstance(kind, kinds.Unreachable):
            return ()
        if kind.is_stream:
            self.unsaved.others.append((kind, obj))
            return ()
        if isinstance(obj, dict | list | deque | set | tuple):
            return self._add_container(obj)
        if isinstance(obj, np.ndarray) or isinstance(kind, arrays.Tensor | arrays.Frame):
            return self._add_array(obj, kind)
        parts = kind.kinds if isinstance(kind, kinds.Combined) else [kind]
        self.members.others.extend((part, obj) for part in parts if isinstance(part, _WHOLE))
        if isinstance(kind, Declared | replay.Replayed):
            self.members.dicts.append(attributes := getattr(obj, "__dict__", {}))
            return list(attributes.values())
        if any(isinstance(part, kinds.Attributes) for part in parts):
            self.members.dicts.append(vars(obj))
        return [part for _, part in kind.parts(obj)]

    def _add_container(self, obj: Any) -> Iterable[Any]:
        if len(obj) <= MAX_ITEMS:
            if isinstance(obj, dict):
                self.members.dicts.append(obj)
            elif isinstance(obj, list):
                self.members.lists.append(obj)
            elif not isinstance(obj, tuple):
                self.members.others.append((_ITEMS, obj))
        elif isinstance(obj, list):
            self.members.others.append((_LENGTH, obj))
        elif not isinstance(obj, tuple):
            self.is_complete = False
        if len(obj) > _MAX_ENTERED:
            return ()
        return list(obj.values() if isinstance(obj, dict) else obj)

    def _add_array(self, obj: Any, kind: Kind) -> Iterable[Any]:
        is_array = isinstance(obj, np.ndarray)
        if is_array and not obj.flags.writeable:
            return ()
        if (8 * obj.size if isinstance(kind, arrays.Frame) else obj.nbytes) > MAX_BYTES:
            self.is_complete = False
        elif is_array and obj.dtype.hasobject:
            self.members.others.append((arrays.Array(), obj))
            return obj.ravel().tolist() if obj.size <= _MAX_ENTERED else ()
        else:
            self.members.others.append((_NUMBERS if is_array else kind, obj))
        return ()
