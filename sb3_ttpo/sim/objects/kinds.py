"""How each kind of Python object is read, compared and written back.

A kind deals with one object, and hands the objects inside it to the walk (`graph.Graph`). Writing back in place keeps
every identity, so aliases, cycles, bound methods and arrays that share memory all survive a restore.
"""

import contextlib
import gc
import pickle
import sys
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from itertools import compress, starmap
from operator import is_, is_not
from types import CellType, ModuleType
from typing import Any, Literal, NamedTuple

import numpy as np

SCALARS = frozenset({type(None), bool, int, float, str, bytes, *np.sctypeDict.values()} - {np.void, np.object_})
ABSENT = object()

Role = Literal["rng", "statistics", "code", "sealed", "file", "iterator", "opaque", "external", "model", "cache"]
"""What sets an object apart from plain data:

- ``rng``, ``statistics``: saved for replays, but a branch lets them run on
- ``code``: a function, class or module, through which the env may reach globals
- ``sealed``: can be compared but not written, so it must stay as it is
- ``file``: open for reading; its position is saved
- ``iterator``, ``opaque``: can't be read, so only a reset and a replay can bring it back
- ``external``: stands for something outside the env, such as a thread or a file that is written
- ``model``: a learner, which is never rolled back
- ``cache``: may grow, but what it holds must stay as it is
"""


def _alike(first: Any, second: Any) -> bool:
    """``==`` alone would confuse 1 with True and 0.0 with -0.0, and fails on arrays."""
    if first is second or type(first) is not type(second) or type(first) not in SCALARS:
        return first is second
    return bool(first == second or first != first) and repr(first) == repr(second)  # Only NaN differs from itself.


def same_items(first: Any, second: Any) -> bool:
    """Whether two collections hold the very same objects, or equal scalars."""
    return len(first) == len(second) and (
        all(map(is_, first, second))
        or all(starmap(_alike, compress(zip(first, second, strict=True), map(is_not, first, second))))
    )


class Kind:
    """The way to save one type of object. This base serves for objects with no state of their own."""

    role: Callable[[Any], Role | None] | None = None
    nbytes: Callable[[Any], int] | None = None
    """For bulk data, how much `read` copies."""
    work = 0
    """Of comparing one object beyond its bytes and parts, in microseconds."""
    is_written_last = False

    def parts(self, obj: Any) -> Iterable[Any]:
        """The objects that it holds."""
        return ()

    def read(self, obj: Any) -> Any:
        """Its own state."""

    def matches(self, obj: Any, state: Any) -> bool:
        """Whether writing this state would change nothing."""
        return True

    def write(self, obj: Any, state: Any) -> None:
        """Put a state back."""

    def has_changed(self, obj: Any, state: Any) -> bool:
        """Whether the object is known to differ from a state. A kind that can't always tell has neither answer."""
        return not self.matches(obj, state)


class Holder(Kind):
    """An object that only leads to others, such as a tuple or a bound method, or that only has a role."""

    def __init__(self, parts: Callable[[Any], Iterable[Any]] = lambda obj: (), role: Role | None = None) -> None:
        self.parts = parts  # type: ignore[method-assign, assignment]
        self.role = None if role is None else lambda obj: role


def cached_results(function: Any) -> list[Any]:
    """What a ``functools.lru_cache`` holds. A cached factory hands the same mutable object to every caller."""
    if function.cache_parameters()["maxsize"] is None:
        caches = [each for each in gc.get_referents(function) if type(each) is dict and each is not vars(function)]
        return [function.__wrapped__, *(result for cache in caches for result in cache.values())]

    def is_plumbing(obj: Any) -> bool:
        is_table = type(obj) is dict and any(type(link).__name__ == "_lru_list_elem" for link in obj.values())
        return is_table or obj is vars(function)

    held = gc.get_referents(function) if function.cache_info().currsize else ()
    return [function.__wrapped__, *(each for each in held if not is_plumbing(each))]


class Items(Kind):
    """A list, deque or set. The base class's methods are used, since a subclass may give its own another meaning."""

    def __init__(self, base: Any) -> None:
        self._base, self._fill = base, set.update if base is set else base.extend

    def parts(self, obj: Any) -> Iterable[Any]:
        return self._base.__iter__(obj)

    def read(self, obj: Any) -> Any:
        return tuple(self.parts(obj))

    def matches(self, obj: Any, state: Any) -> bool:
        return same_items(obj if type(obj) in (list, deque, set) else self.read(obj), state)

    def write(self, obj: Any, state: Any) -> None:
        self._base.clear(obj)
        self._fill(obj, state)


class Mapping(Kind):
    """A dict, with its order."""

    def __init__(self, base: Any) -> None:
        self._base = base

    def read(self, obj: Any) -> Any:
        return (*self._base.keys(obj), *self._base.values(obj))

    parts = read

    def matches(self, obj: Any, state: Any) -> bool:
        return same_items(self.read(obj), state)

    def write(self, obj: Any, state: Any) -> None:
        self._base.clear(obj)
        for key, value in zip(state, state[len(state) // 2 :], strict=False):
            self._base.__setitem__(obj, key, value)


CONTAINERS: dict[type, Kind] = {
    **{base: Mapping(base) for base in (OrderedDict, dict)},
    **{base: Items(base) for base in (list, deque, set)},
    **{base: Holder(base.__iter__) for base in (tuple, frozenset)},
}


def _without(attributes: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    attributes = attributes.copy()
    for name in names:
        if name in attributes:
            del attributes[name]
    return attributes


class Attributes(Kind):
    """The ``__dict__`` of an ordinary object.

    :param kept: attributes that a restore leaves as they are
    :param closed: attributes that the walk does not enter
    :param stays_open: whether an object is a window or the like, which going back to before it was opened must not drop
    """

    def __init__(self, kept: frozenset[str], closed: frozenset[str], stays_open: Callable[[Any], bool]) -> None:
        self._kept, self._closed, self._stays_open = kept, closed, stays_open

    def parts(self, obj: Any) -> Iterable[Any]:
        return (_without(obj.__dict__, self._closed) if self._closed else obj.__dict__).values()

    def read(self, obj: Any) -> Any:
        return _without(obj.__dict__, self._kept)

    def matches(self, obj: Any, state: Any) -> bool:
        now = self.read(obj) if self._kept else obj.__dict__
        return same_items(now.values(), state.values()) and [*now] == [*state]

    def write(self, obj: Any, state: Any) -> None:
        attributes = obj.__dict__
        # What stays is in no snapshot, so it must not leave the object even for a moment in which Ctrl-C could come.
        for name in attributes.keys() - state.keys() - self._kept:
            if not self._stays_open(attributes[name]):
                del attributes[name]
        for name, value in state.items():
            if value is not (now := attributes.get(name, ABSENT)) and not (value is None and self._stays_open(now)):
                attributes[name] = value


class Slots(Kind):
    """Values behind descriptors, any of which may be unset: ``__slots__``, or the content of a closure's cell."""

    def __init__(self, descriptors: list[Any]) -> None:
        self._descriptors = descriptors

    def read(self, obj: Any) -> Any:
        values = []
        for descriptor in self._descriptors:
            try:
                values.append(descriptor.__get__(obj))
            except (AttributeError, ValueError):
                values.append(ABSENT)
        return values

    parts = read

    def matches(self, obj: Any, state: Any) -> bool:
        return same_items(self.read(obj), state)

    def write(self, obj: Any, state: Any) -> None:
        for descriptor, value in zip(self._descriptors, state, strict=True):
            with contextlib.suppress(AttributeError, ValueError):  # It was unset, and still is.
                descriptor.__delete__(obj) if value is ABSENT else descriptor.__set__(obj, value)


CELL = Slots([vars(CellType)["cell_contents"]])


class Variable(NamedTuple):
    """A name in a module's or an object's dict, or in a class. It need not have a value yet."""

    owner: Any
    name: str

    @property
    def value(self) -> Any:
        return (self.owner if type(self.owner) is dict else vars(self.owner)).get(self.name, ABSENT)


class Binding(Kind):
    """What a `Variable` stands for."""

    def parts(self, obj: Any) -> Iterable[Any]:
        return (obj.value,)

    def read(self, obj: Any) -> Any:
        return obj.value

    def matches(self, obj: Any, state: Any) -> bool:
        return _alike(obj.value, state)

    def write(self, obj: Any, state: Any) -> None:
        if type(obj.owner) is dict:
            obj.owner.pop(obj.name) if state is ABSENT else obj.owner.update({obj.name: state})
        else:
            delattr(obj.owner, obj.name) if state is ABSENT else setattr(obj.owner, obj.name, state)


class Namespace(NamedTuple):
    """The names that a class or a module has. Their values are `Variable`s."""

    owner: Any


class Names(Kind):
    """Notices a name that a `Namespace` gains. Python itself adds some, such as that of a submodule."""

    def read(self, obj: Any) -> Any:
        return frozenset(vars(obj.owner))

    def _gained(self, obj: Any, state: Any) -> list[str]:
        members = vars(obj.owner)
        return [name for name in members.keys() - state if name[:2] != "__" and type(members[name]) is not ModuleType]

    def matches(self, obj: Any, state: Any) -> bool:
        return len(vars(obj.owner)) == len(state) or not self._gained(obj, state)

    def write(self, obj: Any, state: Any) -> None:
        for name in self._gained(obj, state):
            delattr(obj.owner, name)


class Value(Kind):
    """An object whose state is a value that ``==`` can compare."""

    def __init__(
        self, read: Callable[[Any], Any], write: Callable[[Any, Any], Any], nbytes: Callable[[Any], int] | None = None
    ) -> None:
        self.read, self.write, self.nbytes = read, write, nbytes  # type: ignore[method-assign, assignment]

    def matches(self, obj: Any, state: Any) -> bool:
        return bool(self.read(obj) == state)


class Combined(Kind):
    """An object that is several kinds at once, such as a subclass of dict with attributes of its own."""

    def __init__(self, kinds: list[Kind]) -> None:
        self._kinds, self.nbytes = kinds, kinds[0].nbytes

    def parts(self, obj: Any) -> Iterable[Any]:
        return [part for kind in self._kinds for part in kind.parts(obj)]

    def read(self, obj: Any) -> Any:
        return [kind.read(obj) for kind in self._kinds]

    def matches(self, obj: Any, state: Any) -> bool:
        return all(kind.matches(obj, own) for kind, own in zip(self._kinds, state, strict=True))

    def write(self, obj: Any, state: Any) -> None:
        for kind, own in zip(self._kinds, state, strict=True):
            kind.write(obj, own)


class Sealed(Kind):
    """A library's object that is written in C, such as a k-d tree. Its pickle shows whether it has changed."""

    work = 20

    def role(self, obj: Any) -> Role:
        return "opaque" if self.read(obj) is None else "sealed"

    def read(self, obj: Any) -> Any:
        with contextlib.suppress(Exception):  # C extensions refuse with errors of every type.
            return hash(pickle.dumps(obj))

    def matches(self, obj: Any, state: Any) -> bool:
        return bool(self.read(obj) == state)


class File(Kind):
    """The position in a file that is only read. What a branch reads, the trunk must not skip."""

    def role(self, obj: Any) -> Role | None:
        if obj.closed or any(obj is each for each in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__)):
            return None
        return "external" if obj.writable() else "iterator" if self.read(obj) is None else "file"

    def read(self, obj: Any) -> Any:
        with contextlib.suppress(OSError, ValueError):  # closed, a pipe, or a text file that is being iterated
            return None if obj.writable() else obj.tell()

    def matches(self, obj: Any, state: Any) -> bool:
        return state is None or bool(self.read(obj) == state)

    def write(self, obj: Any, state: Any) -> None:
        obj.seek(state)
