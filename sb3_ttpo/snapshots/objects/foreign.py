"""Kinds for objects of which only a part is an env's state: files, torch modules, ctypes data and renderers."""

import contextlib
import ctypes
from functools import cache
from typing import Any

from sb3_ttpo.snapshots.objects.kinds import Attributes, Catalogue, Kind, Parts, Todo, Unreachable


class File(Kind):
    """The position in a file that is open for reading only. What a branch reads, the trunk must not skip."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        # It may be closed, or a text file that is being iterated, which can't tell its position.
        with contextlib.suppress(OSError, ValueError):
            if obj.readable() and not obj.writable():
                return obj.tell()
        return None

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        if state is not None and not obj.closed:
            obj.seek(state)

    def same(self, first: Any, second: Any) -> bool:
        return bool(first == second)


class CData(Kind):
    """The bytes of a ctypes structure, array or number. What a pointer in it points to is not saved."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        todo.copied += ctypes.sizeof(obj)
        return bytes(obj)

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        ctypes.memmove(ctypes.addressof(obj), state, len(state))

    def same(self, first: Any, second: Any) -> bool:
        return bool(first == second)


def has_pointers(cls: Any) -> bool:
    """Whether a ctypes type holds an address, which may have been freed by the time of a restore."""
    if issubclass(cls, ctypes.Structure | ctypes.Union):
        return any(has_pointers(field[1]) for base in cls.__mro__ for field in vars(base).get("_fields_", ()))
    code = getattr(cls, "_type_", "P")
    return has_pointers(code) if issubclass(cls, ctypes.Array) else not isinstance(code, str) or code in "PzZO"


@cache
def _torch_attributes() -> frozenset[str]:
    from torch import nn

    return frozenset(vars(nn.Module()))


class Module(Attributes):
    """What a user's torch module keeps beside its weights, such as the hidden state of a recurrent opponent."""

    def __init__(self, catalogue: Catalogue, left_alone: frozenset[str]) -> None:
        super().__init__(catalogue, left_alone | _torch_attributes() - {"_buffers", "_modules"}, frozenset())

    def is_plain(self, obj: Any) -> bool:
        return False


class Renderer(Attributes):
    """An object that is named like a renderer. It is left alone if it really holds a window, a surface or the like."""

    def is_resource(self, obj: Any) -> bool:
        catalogue, values = self.catalogue, vars(obj).values()
        kinds = ((catalogue.kind_of(type(value)), type(value)) for value in values)
        return any(cls in catalogue.resources or isinstance(kind, Unreachable) for kind, cls in kinds)

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        return None if self.is_resource(obj) else super().save(obj, todo, previous)

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        if state is not None:
            super().load(obj, state, rewind_rng)

    def same(self, first: Any, second: Any) -> bool:
        return first is second or (first is not None and second is not None and super().same(first, second))

    def parts(self, obj: Any) -> Parts:
        return () if self.is_resource(obj) else super().parts(obj)

    def is_plain(self, obj: Any) -> bool:
        return False
