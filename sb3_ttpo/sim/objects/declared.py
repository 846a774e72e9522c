"""The kind for objects with their own pair of get-state and set-state methods."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from sb3_ttpo.sim.objects.graph import Catalogue, Graph
from sb3_ttpo.sim.objects.kinds import Kind
from sb3_ttpo.sim.objects.rngs import RNG_TYPES, read_rngs, write_rngs


def contradicts(first: Any, second: Any) -> bool:
    """Whether two states from a user's method plainly differ. What we cannot compare counts as alike."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() != second.keys() or any(contradicts(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) != len(second) or any(map(contradicts, first, second))
    comparable = (numbers.Number, str, np.generic, np.ndarray)
    if isinstance(first, comparable) and isinstance(second, comparable):
        return np.asarray(first).tobytes() != np.asarray(second).tobytes()
    return False


class Declared(Kind):
    """The object's methods do the work. Only its random generators are handled here, so that they can run on.

    :param arguments: what the methods take after the object: for a VecEnv, the env's index
    """

    is_written_last = True
    work = 10

    def __init__(self, catalogue: Catalogue, get_state: Any, set_state: Any, *arguments: Any) -> None:
        self._get_state, self._set_state, self._arguments = get_state, set_state, arguments
        self._graph, self._size = Graph(catalogue), 0

    def parts(self, obj: Any) -> Iterable[Any]:
        return self._rngs(obj).values()

    def nbytes(self, obj: Any) -> int:
        return self._size  # Of the last state: nothing tells that of the next.

    def read(self, obj: Any) -> Any:
        # The state may share its lists and arrays with the live env, so their content is saved too.
        value = self._get_state(obj, *self._arguments)
        content = self._graph.save([value])
        self._size = content.new_bytes
        return value, content, self._rngs(obj)

    def matches(self, obj: Any, state: Any) -> bool:
        return False

    def has_changed(self, obj: Any, state: Any) -> bool:
        value, content, _ = state
        now = self._get_state(obj, *self._arguments)
        # A handle, such as PyBullet's, is a new number at every call.
        is_other = contradicts(value, now) and not contradicts(now, self._get_state(obj, *self._arguments))
        return is_other or content.first_change() is not None

    def write(self, obj: Any, state: Any) -> None:
        value, content, rngs = state
        positions = read_rngs(rngs.values())
        content.write()
        self._set_state(obj, *self._arguments, value)
        if rngs:
            vars(obj).update(rngs)
            write_rngs(positions)

    @staticmethod
    def _rngs(obj: Any) -> dict[str, Any]:
        return {name: each for name, each in getattr(obj, "__dict__", {}).items() if isinstance(each, RNG_TYPES)}
