"""Kinds for arrays, tensors and data frames. A large array costs a snapshot only the words that changed."""

from typing import Any, NamedTuple

import numpy as np

from sb3_ttpo.snapshots.errors import OutOfReach
from sb3_ttpo.snapshots.objects.kinds import Kind, Parts, Todo, identical

SMALL_BYTES = 4096  # up to here, copying is faster than comparing


class _Block(bytearray):
    """Unlike a plain bytearray, it can be watched by a weak reference, to count the memory that is in use."""


class Patched(NamedTuple):
    """Some memory at one time: a full copy from an earlier time, which snapshots share, and the words that differ."""

    base: bytearray
    positions: np.ndarray | None = None
    words: np.ndarray | None = None


def _words(memory: Any) -> np.ndarray:
    return np.frombuffer(memory, np.uint8 if len(memory) % 8 else np.uint64)


def read_memory(memory: memoryview, previous: Patched | None, todo: Todo) -> Patched:
    """Save a flat view of bytes, as a patch on the previous state's base if that takes less than half the room."""
    todo.compared += len(memory)
    if previous is not None and len(previous.base) == len(memory):
        if previous.base == memory:  # a bytearray compares with memcmp; a memoryview goes item by item
            return previous if previous.positions is None else Patched(previous.base)
        words = _words(memory)
        differs = words != _words(previous.base)
        if (count := np.count_nonzero(differs)) * 32 <= len(memory):
            todo.copied += 16 * int(count)
            positions = np.flatnonzero(differs)
            return Patched(previous.base, positions, words[positions])
    todo.hold(block := _Block(memory), len(memory))
    return Patched(block)


def same_memory(first: Patched, second: Patched) -> bool:
    """Whether two states of `read_memory`, of which one was made from the other, are alike."""
    patches: Any = zip(first[1:], second[1:], strict=True)
    return first.base is second.base and all(a is b or np.array_equal(a, b) for a, b in patches)


def write_memory(memory: memoryview, state: Patched) -> None:
    """Undo every change since `read_memory`."""
    memory[:] = state.base
    if state.positions is not None:
        _words(memory)[state.positions] = state.words


def root_of(array: np.ndarray) -> np.ndarray:
    """The array that owns the memory which ``array`` looks at."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def bytes_of(array: np.ndarray) -> memoryview:
    """The array's content as flat bytes, without a copy if it is contiguous."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


class Array(Kind):
    """The content of a NumPy array."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        if not obj.flags.writeable:
            todo.append(obj.base)  # it can change only through the array that it is a view of
            return None
        if obj.dtype.hasobject:
            todo += obj.flat
            return np.array(obj)
        if obj.nbytes <= SMALL_BYTES:
            todo.copied += obj.nbytes
            return np.ndarray.tobytes(obj)
        return read_memory(bytes_of(obj), previous if isinstance(previous, Patched) else None, todo)

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        if state is None:
            return
        if isinstance(state, Patched):
            content = bytearray(len(state.base))
            write_memory(memoryview(content), state)
            state = content
        saved = state if isinstance(state, np.ndarray) else np.frombuffer(state, obj.dtype)
        if saved.size != obj.size:
            raise OutOfReach(obj, "is an array that was resized in place")
        if obj.flags.writeable:
            np.asarray(obj)[...] = saved.reshape(obj.shape)
        elif saved.tobytes() != obj.tobytes():
            raise OutOfReach(obj, "is an array that was changed and then made read-only")

    def same(self, first: Any, second: Any) -> bool:
        if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
            return identical(first.ravel(), second.ravel())
        if isinstance(first, Patched) and isinstance(second, Patched):
            return same_memory(first, second)
        return first is second or (isinstance(first, bytes) and first == second)

    def parts(self, obj: Any) -> Parts:
        if not obj.flags.writeable:
            return [(".base", obj.base)]
        return ((f".flat[{i}]", item) for i, item in enumerate(obj.flat)) if obj.dtype.hasobject else ()

    def is_plain(self, obj: Any) -> bool:
        return obj.nbytes <= SMALL_BYTES


class Tensor(Kind):
    """The content of a torch tensor, on any device."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        todo.compared += obj.nbytes
        if previous is not None and previous.equal(obj):
            return previous
        todo.hold(state := obj.detach().clone(), obj.nbytes)
        return state

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        if not state.equal(obj):
            obj.detach().copy_(state)


class Frame(Kind):
    """A pandas DataFrame or Series, whose internals are caches that a walk must not enter."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        todo.extra_work += 30 + obj.size / 200
        if previous is not None and previous.equals(obj):
            return previous
        todo.hold(state := obj.copy(deep=True), 8 * obj.size)
        return state

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        if not state.equals(obj):
            obj.__init__(state.copy(deep=True))  # the one public way to replace rows and columns in place
