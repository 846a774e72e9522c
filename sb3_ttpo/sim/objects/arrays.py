"""Kinds for bulk data: arrays, tensors, data frames and raw memory. Snapshots share a copy for as long as it holds."""

import copy
import ctypes
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from sb3_ttpo.sim.objects.kinds import Kind, Role, same_items


class Memory(Kind):
    """An object whose state is some bytes that it lets us write to."""

    def __init__(self, view: Callable[[Any], Any]) -> None:
        self._view = view

    def nbytes(self, obj: Any) -> int:
        return memoryview(self._view(obj)).nbytes

    def read(self, obj: Any) -> Any:
        return bytearray(self._view(obj))

    def matches(self, obj: Any, state: Any) -> bool:
        return bool(state == self._view(obj))  # A bytearray compares with memcmp; a memoryview goes item by item.

    def write(self, obj: Any, state: Any) -> None:
        memoryview(self._view(obj)).cast("B")[:] = state


def memory_at(address: int, size: int) -> memoryview:
    return memoryview((ctypes.c_ubyte * size).from_address(address)).cast("B")


def has_pointers(cls: Any) -> bool:
    """Whether a ctypes type holds an address, and so leads to memory that we know nothing of."""
    if issubclass(cls, ctypes.Structure | ctypes.Union):
        return any(has_pointers(field[1]) for base in cls.__mro__ for field in vars(base).get("_fields_", ()))
    code = getattr(cls, "_type_", "P")
    return has_pointers(code) if issubclass(cls, ctypes.Array) else not isinstance(code, str) or code in "PzZO"


def _is_own(array: np.ndarray) -> bool:
    """A view is saved through the array that it looks into. A read-only array can't change."""
    return array.flags.writeable and not isinstance(array.base, np.ndarray)


def _bytes_of(array: np.ndarray) -> Any:
    return np.asarray(array).ravel("K").view(np.uint8).data


class Array(Kind):
    """The content of a NumPy array."""

    def nbytes(self, obj: Any) -> int:
        return obj.nbytes if _is_own(obj) else 0

    def parts(self, obj: Any) -> Iterable[Any]:
        if isinstance(obj.base, np.ndarray):
            return (obj.base,)
        return np.asarray(obj).ravel().tolist() if obj.dtype.hasobject else ()

    def read(self, obj: Any) -> Any:
        if not _is_own(obj):
            return None
        return np.array(obj) if obj.dtype.hasobject else bytearray(_bytes_of(obj))

    def matches(self, obj: Any, state: Any) -> bool:
        if type(state) is bytearray:
            return bool(state == _bytes_of(obj))
        return not _is_own(obj) if state is None else same_items(state.ravel().tolist(), self.parts(obj))

    def write(self, obj: Any, state: Any) -> None:
        if type(state) is bytearray:
            layout = np.empty_like(np.asarray(obj))  # It keeps the order of the axes in memory.
            _bytes_of(layout)[:] = state
            state = layout
        if state is not None:
            np.asarray(obj)[...] = state


class MappedArray(Array):
    """A ``np.memmap``. Writing to it writes to its file."""

    def role(self, obj: Any) -> Role | None:
        return "external" if obj.mode in ("r+", "w+") else None


class Tensor(Kind):
    """The content of a torch tensor, on any device."""

    work = 3

    def nbytes(self, obj: Any) -> int:
        return obj.numel() * obj.element_size()

    def read(self, obj: Any) -> Any:
        return obj.detach().clone()

    def matches(self, obj: Any, state: Any) -> bool:
        return bool(state.equal(obj) or (state.shape == obj.shape and state.isclose(obj, 0, 0, True).all()))

    def write(self, obj: Any, state: Any) -> None:
        if state.shape == obj.shape:
            obj.data.copy_(state)
        else:
            obj.data = state.clone()


class Frame(Kind):
    """A pandas DataFrame or Series, whose internals are caches that a walk must not enter."""

    work = 60

    def nbytes(self, obj: Any) -> int:
        return 8 * obj.size

    def parts(self, obj: Any) -> Iterable[Any]:
        """The objects in its cells, such as lists."""
        if obj.ndim == 1:
            return obj.tolist() if obj.dtype == np.dtype(object) else ()
        columns = [position for position, dtype in enumerate(obj.dtypes) if dtype == np.dtype(object)]
        return obj.iloc[:, columns].to_numpy().ravel().tolist() if columns else ()

    def read(self, obj: Any) -> Any:
        return obj.copy(deep=True)

    def matches(self, obj: Any, state: Any) -> bool:
        return bool(state.equals(obj) and state.attrs == obj.attrs)

    def write(self, obj: Any, state: Any) -> None:
        obj.__init__(state.copy(deep=True))  # the one public way to replace rows and columns in place
        obj.attrs = copy.deepcopy(state.attrs)
