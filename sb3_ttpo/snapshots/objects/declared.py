"""The kind for objects with their own pair of get-state and set-state methods."""

import numbers
from typing import Any

import numpy as np

from sb3_ttpo.snapshots.errors import OutOfReach
from sb3_ttpo.snapshots.objects.graph import StateGraph
from sb3_ttpo.snapshots.objects.kinds import Catalogue, Kind, Parts, Todo
from sb3_ttpo.snapshots.registry import Declaration


class Guarded:
    """A state from a user's method, kept as it was even if it shares its lists and arrays with the live env."""

    def __init__(self, value: Any, catalogue: Catalogue, previous: "Guarded | None" = None) -> None:
        self.graph: StateGraph = StateGraph(catalogue, lenient=True) if previous is None else previous.graph
        self._value = value
        self._records = self.graph.save([value])

    def get(self, rewind_rng: bool) -> Any:
        """The state, with every later change to it undone."""
        self.graph.load(self._records, rewind_rng)
        return self._value


def contradicts(given: Any, read_back: Any) -> bool:
    """Whether two states plainly differ. Rounding is allowed, and so is anything that we cannot compare."""
    if isinstance(given, dict) and isinstance(read_back, dict):
        return given.keys() != read_back.keys() or any(contradicts(given[key], read_back[key]) for key in given)
    if isinstance(given, (list, tuple)) and isinstance(read_back, (list, tuple)):
        return len(given) != len(read_back) or any(map(contradicts, given, read_back))
    if isinstance(given, numbers.Integral) and isinstance(read_back, numbers.Integral):
        return given != read_back
    if isinstance(given, (float, np.number, np.ndarray)) and isinstance(read_back, (numbers.Real, np.ndarray)):
        first, second = np.asarray(given), np.asarray(read_back)
        if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
            return first.shape != second.shape or not np.allclose(first, second, atol=1e-6, equal_nan=True)
    return False


class Declared(Kind):
    """The object's methods do the work. Only its random generators are handled here, to obey ``rewind_rng``."""

    loads_last = True

    def __init__(self, catalogue: Catalogue, declaration: Declaration) -> None:
        self.catalogue = catalogue
        self.get_state: Any = declaration.get_state
        self.set_state: Any = declaration.set_state
        self._passes_handles = False

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        streams = self._streams(obj)
        todo += [stream for _, _, stream in streams]
        guarded = Guarded(self.get_state(obj), self.catalogue, previous and previous[0])
        walk = guarded.graph.last_walk
        todo.extra_work += walk.work
        todo.copied += walk.size
        todo.blocks += walk.blocks
        return guarded, streams

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        guarded, streams = state
        positions = [kind.save(stream, Todo(), None) for _, kind, stream in streams]
        value = guarded.get(rewind_rng)
        self.set_state(obj, value)
        if not self._passes_handles and contradicts(value, read_back := self.get_state(obj)):
            # A handle, such as PyBullet's, is a new number at every call.
            self._passes_handles = contradicts(read_back, self.get_state(obj))
            if not self._passes_handles:
                raise OutOfReach(obj, "returns from `get_snapshot_state` another state than the one that was just set")
        for (name, kind, stream), position in zip(streams, positions, strict=True):
            vars(obj)[name] = stream
            kind.load(stream, position, True)

    def parts(self, obj: Any) -> Parts:
        return [(f".{name}", stream) for name, _, stream in self._streams(obj)]

    def _streams(self, obj: Any) -> list[tuple[str, Kind, Any]]:
        attributes = getattr(obj, "__dict__", {}).items()
        kinds = [(name, self.catalogue.kind_of(type(value)), value) for name, value in attributes]
        return [(name, kind, value) for name, kind, value in kinds if kind is not None and kind.is_stream]
