"""How each kind of Python object is saved, and written back in place.

A kind deals with one object and hands the objects inside it to the walk (`graph.StateGraph`). Writing back in place
keeps every identity, so aliases, cycles, bound methods and arrays that share memory all survive a restore.
"""

import contextlib
import pickle
import random
import zlib
from array import array
from collections import OrderedDict, deque
from collections.abc import Iterable
from itertools import chain, islice
from operator import attrgetter, is_
from typing import Any, Literal, Protocol

import numpy as np

from sb3_ttpo.snapshots.errors import OutOfReach
from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.registry import Declaration

SCALARS = frozenset({type(None), bool, int, float, str, *np.sctypeDict.values()})

# Whether old items of a long history may go unchecked, and if so whether a change that turns up among them is an error.
Trust = Literal["strict", "quiet"] | None
Parts = Iterable[tuple[str, Any]]
_ABSENT = object()


class Catalogue(Protocol):
    """Knows which kind saves which type. `dispatch.TypeCatalogue` is the one that knows them all."""

    inert: set[type]
    """The types met so far that are held by reference and never looked into."""
    resources: set[type]
    """Those of them that stand for a window, a file or the like."""
    trusted_history: float
    """From how many items on a growing list is no longer compared in full at each save."""

    def kind_of(self, cls: type) -> "Kind | None":
        """The kind that saves instances of ``cls``, or None if the type is inert."""

    def declaration_of(self, cls: type) -> Declaration:
        """What the user has declared about ``cls``."""

    def is_resource(self, obj: Any) -> bool:
        """Whether the object is a window, a file or the like."""


def identical(first: Any, second: Any) -> bool:
    """Whether two sequences hold the very same objects. ``==`` would confuse 1, 1.0 and True, and fails on arrays."""
    return len(first) == len(second) and all(map(is_, first, second))


def _is_copy(first: dict[str, Any], second: dict[str, Any]) -> bool:
    return [*first] == [*second] and all(map(is_, first.values(), second.values()))


class Todo(list[Any]):
    """The objects that a save meets, and what it costs. Costs are counted and not timed, so that a seed repeats."""

    objects = 0
    """How many were saved."""
    compared = 0
    """Bytes."""
    copied = 0
    """Bytes that only this snapshot holds."""
    blocks: tuple[tuple[Any, int], ...] = ()
    """Large new copies with their sizes, which later snapshots may share."""
    extra_work = 0.0
    trust: Trust = None

    def hold(self, block: Any, size: int) -> None:
        self.blocks += ((block, size),)
        self.extra_work += size / 5000

    @property
    def work(self) -> float:
        """In units of about a microsecond."""
        return self.objects + len(self) / 20 + self.compared / 10_000 + self.copied / 5000 + self.extra_work

    @property
    def size(self) -> int:
        """Roughly, in bytes, without the blocks."""
        return self.copied + 100 * self.objects + 8 * len(self)


class Kind:
    """The way to save one type of object."""

    is_stream = False  # a random stream, which a restore may leave running
    loads_last = False  # runs code that needs everything else back in place

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        """Return the object's own state, and append the objects that it holds to ``todo``.

        :param previous: the state that the last snapshot has for this object, to share memory with, or None
        """
        todo += [part for _, part in self.parts(obj)]

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        """Write a state back into the object."""

    def same(self, first: Any, second: Any) -> bool:
        """Whether two states of one object are interchangeable."""
        return first is second

    def parts(self, obj: Any) -> Parts:
        """The objects that `save` hands on, each with the text that extends a path to it."""
        return ()

    def is_plain(self, obj: Any) -> bool:
        """Whether the object is small, and mere data."""
        return False

    def is_resource(self, obj: Any) -> bool:
        """Whether the object stays open when a restore goes back to before it was opened."""
        return False


class Holder(Kind):
    """An immutable object with mutable ones in some of its attributes: a bound method, a partial, a closure."""

    def __init__(self, *names: str) -> None:
        self.names = names

    def parts(self, obj: Any) -> Parts:
        return [(f".{name}", getattr(obj, name)) for name in self.names]


class Tuple(Kind):
    """A tuple or frozenset: only its items can change."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        todo += obj

    def parts(self, obj: Any) -> Parts:
        return ((f"[{i}]", item) for i, item in enumerate(obj) if type(item) not in SCALARS)

    def is_plain(self, obj: Any) -> bool:
        return True


class Sequence(Tuple):
    """A list or deque, saved in chunks so that snapshots share the unchanged stretches of a long one."""

    CHUNK = 256

    def __init__(self, catalogue: Catalogue) -> None:
        self._inert = catalogue.inert

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        if len(obj) <= self.CHUNK:
            todo += obj
            return (tuple(obj),)
        if not self._inert.issuperset(map(type, obj)):
            todo += obj
        todo.extra_work += len(obj) / 25
        items, old_chunks, chunks = iter(obj), iter(previous or ()), []
        while chunk := tuple(islice(items, self.CHUNK)):
            old = next(old_chunks, ())
            chunks.append(old if identical(old, chunk) else chunk)
            todo.copied += 8 * len(chunk) * (chunks[-1] is chunk)
        return tuple(chunks)

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        items = list(chain.from_iterable(state))
        if isinstance(obj, list):
            list.__setitem__(obj, slice(None), items)
        else:
            deque.clear(obj)
            deque.extend(obj, items)

    def same(self, first: Any, second: Any) -> bool:
        return len(first) == len(second) and all(a is b or identical(a, b) for a, b in zip(first, second, strict=True))


class Mapping(Kind):
    """A dict, with its order."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        base: Any = OrderedDict if isinstance(obj, OrderedDict) else dict
        state = (*base.keys(obj), *base.values(obj))
        todo += state
        return state

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        base: Any = OrderedDict if isinstance(obj, OrderedDict) else dict
        size = len(state) // 2
        base.clear(obj)
        for key, value in zip(state[:size], state[size:], strict=True):
            base.__setitem__(obj, key, value)

    def same(self, first: Any, second: Any) -> bool:
        return identical(first, second)

    def parts(self, obj: Any) -> Parts:
        yield from ((".keys()", key) for key in obj if type(key) not in SCALARS)
        yield from ((f"[{key!r}]", value) for key, value in obj.items() if type(value) not in SCALARS)

    def is_plain(self, obj: Any) -> bool:
        return True


class Attributes(Kind):
    """The ``__dict__`` of an ordinary object.

    :param left_alone: attributes that are neither saved nor restored
    :param constant: attributes whose value is put back but never looked into
    """

    def __init__(self, catalogue: Catalogue, left_alone: frozenset[str], constant: frozenset[str]) -> None:
        self.catalogue = catalogue
        self.left_alone = left_alone
        self.constant = constant
        self.not_entered = left_alone | constant

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        if not self.not_entered and previous is not None and _is_copy(previous, obj.__dict__):
            todo += previous.values()
            return previous
        state = obj.__dict__.copy()
        for name in self.left_alone:
            state.pop(name, None)
        entered = state
        for name in self.constant:
            if name in entered:
                entered = state.copy() if entered is state else entered
                del entered[name]
        todo += entered.values()
        return state

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        attributes = obj.__dict__
        if _is_copy(state, attributes):  # So it is for most objects, such as the walls of a grid world.
            return
        kept = {
            name: now
            for name, now in attributes.items()
            if (now is not state.get(name, _ABSENT) or type(now) is Hook) and self._stays(name, now, state.get(name))
        }
        # What is kept is in no snapshot, so it must not leave the object even for a moment in which Ctrl-C could come.
        for name in attributes.keys() - state.keys() - kept.keys():
            del attributes[name]
        if Hook in map(type, state.values()):
            state = {name: value for name, value in state.items() if type(value) is not Hook}
        attributes.update(state | kept if kept else state)

    def _stays(self, name: str, now: Any, saved: Any) -> bool:
        if name in self.left_alone or type(now) is Hook:
            return True
        # A window or file that was opened since the snapshot stays open.
        was_closed = type(saved) in self.catalogue.resources and getattr(saved, "closed", None) is True
        return (saved is None or was_closed) and self.catalogue.is_resource(now)

    def same(self, first: Any, second: Any) -> bool:
        return _is_copy(first, second)

    def parts(self, obj: Any) -> Parts:
        return [(f".{name}", value) for name, value in obj.__dict__.items() if name not in self.not_entered]

    def is_plain(self, obj: Any) -> bool:
        return not self.not_entered  # Every env has attributes that are not entered.


class Slots(Kind):
    """Values behind descriptors, any of which may be unset: ``__slots__``, or the content of a closure's cell."""

    def __init__(self, descriptors: list[Any]) -> None:
        self.descriptors = descriptors

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        state = [value for _, value in self.parts(obj)]
        todo += state
        return state

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        for descriptor, value in zip(self.descriptors, state, strict=True):
            if value is not _ABSENT:
                descriptor.__set__(obj, value)
            else:
                with contextlib.suppress(AttributeError, ValueError):
                    descriptor.__delete__(obj)

    def same(self, first: Any, second: Any) -> bool:
        return identical(first, second)

    def parts(self, obj: Any) -> Parts:
        for descriptor in self.descriptors:
            try:
                yield f".{descriptor.__name__}", descriptor.__get__(obj)
            except (AttributeError, ValueError):
                yield f".{descriptor.__name__}", _ABSENT

    def is_plain(self, obj: Any) -> bool:
        return True


class Field(Kind):
    """A library wrapper whose whole state is known to be one attribute with an immutable value."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._get = attrgetter(name)

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        return self._get(obj)

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        setattr(obj, self.name, state)


class Sliceable(Kind):
    """A sequence of numbers that is written in C: a bytearray, an ``array.array``, a pygame Rect or Vector2."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        todo.copied += len(obj) * getattr(obj, "itemsize", 1)
        return obj[:]

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        obj[:] = state

    def same(self, first: Any, second: Any) -> bool:
        return bool(first == second)


class Combined(Kind):
    """An object that is several kinds at once, such as a subclass of dict with attributes of its own."""

    def __init__(self, kinds: list[Kind]) -> None:
        self.kinds = kinds

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        previous = previous or [None] * len(self.kinds)
        return [kind.save(obj, todo, old) for kind, old in zip(self.kinds, previous, strict=True)]

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        for kind, own in zip(self.kinds, state, strict=True):
            kind.load(obj, own, rewind_rng)

    def same(self, first: Any, second: Any) -> bool:
        return all(kind.same(a, b) for kind, a, b in zip(self.kinds, first, second, strict=True))

    def parts(self, obj: Any) -> Parts:
        return chain.from_iterable(kind.parts(obj) for kind in self.kinds)


class Stream(Kind):
    """A random generator of NumPy, of Python or of torch."""

    is_stream = True

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        if isinstance(obj, np.random.Generator):
            return obj.bit_generator.state
        if isinstance(obj, np.random.BitGenerator):
            return obj.state
        if isinstance(obj, np.random.RandomState):
            return obj.get_state(legacy=False)
        if isinstance(obj, random.Random):
            version, words, gauss = obj.getstate()
            return version, array("I", words), gauss  # a tenth of the size of 625 Python ints
        return obj.get_state().numpy().tobytes()

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        if not rewind_rng:
            return
        if isinstance(obj, np.random.Generator):
            obj.bit_generator.state = state
        elif isinstance(obj, np.random.BitGenerator):
            obj.state = state
        elif isinstance(obj, np.random.RandomState):
            obj.set_state(state)
        elif isinstance(obj, random.Random):
            obj.setstate((state[0], tuple(state[1]), state[2]))
        else:
            current = obj.get_state()
            obj.set_state(current.new_tensor(np.frombuffer(state, np.uint8).copy()))

    def same(self, first: Any, second: Any) -> bool:
        if isinstance(first, dict):
            return all(self.same(value, second[key]) for key, value in first.items())
        return np.array_equal(first, second) if isinstance(first, np.ndarray) else bool(first == second)


class Unreachable(Kind):
    """An object whose state cannot be read: an env that holds one is refused."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        raise OutOfReach(obj, f"is a `{type(obj).__name__}` object, whose state is out of reach")


class Sealed(Unreachable):
    """An object written in C, which cannot be written back. It is accepted for as long as its pickle stays the same."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        return self.digest(obj) if previous is None else previous

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        if self.digest(obj) != state:
            raise OutOfReach(obj, f"is a `{type(obj).__name__}` object, which has changed and cannot be written back")

    def digest(self, obj: Any) -> int:
        """A checksum of the object's content."""
        try:
            return zlib.crc32(pickle.dumps(obj))
        except Exception:  # C extensions refuse with errors of every type
            return super().save(obj, Todo(), None)
