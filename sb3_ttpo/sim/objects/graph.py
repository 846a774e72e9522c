"""The walk over every object that some roots lead to: to save them all, or only to list them."""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator
from types import CellType, FunctionType
from typing import Any, Protocol

from sb3_ttpo.sim.errors import NoRoom
from sb3_ttpo.sim.objects.kinds import SCALARS, Holder, Kind, Namespace, Role, Variable
from sb3_ttpo.sim.objects.rngs import Rng

_LARGE_BYTES, _FEW_PARTS = 1 << 14, 16


class Catalogue(Protocol):
    """Knows which kind saves which type."""

    inert: set[type]
    """The types met so far that are held by reference and never looked into."""

    def kind_of(self, cls: type) -> Kind | None:
        """None if the type is inert."""


class Share:
    """Stands for some memory, and lives as long as a snapshot holds that."""

    __slots__ = ("__weakref__", "size")

    def __init__(self, size: int) -> None:
        self.size = size


class _Roles(dict[Role, Any]):
    """Asking for a role adds no list, which the garbage collector would have to visit in every saved state."""

    def __missing__(self, role: Role) -> tuple[()]:
        return ()


class Snapshot:
    """The state of some objects at one time. It can be written back any number of times."""

    __slots__ = ("new_shares", "new_types", "records", "roles", "shares", "work")

    def __init__(self) -> None:
        # Kind, object, state, kind, object, ... A tuple for each object would double the garbage collector's work.
        self.records: list[Any] = []
        self.roles = _Roles()
        self.shares: dict[int, Share] = {}
        """By the object's id, for each large copy that it holds."""
        self.new_shares: list[Share] = []
        """The memory that it added to that of earlier snapshots."""
        self.new_types: tuple[type, ...] = ()
        """Those that no earlier save of its graph had met."""
        self.work = 0.0
        """Of saving or writing it, in microseconds. It is counted and not timed, so that a seed repeats its run."""

    def __iter__(self) -> Iterator[tuple[Kind, Any, Any]]:
        items = iter(self.records)
        return zip(items, items, items, strict=True)

    @property
    def new_bytes(self) -> int:
        return sum(share.size for share in self.new_shares)

    def write(self, with_rngs: bool = True) -> None:
        """Put every object back as it was.

        :param with_rngs: random generators and running statistics too
        """
        last = []
        for kind, obj, state in self:
            if kind.is_written_last:
                last.append((kind, obj, state))
            elif not kind.matches(obj, state) and (with_rngs or not isinstance(kind, Rng)):
                kind.write(obj, state)
        for kind, obj, state in reversed(last):  # inner layers first
            kind.write(obj, state)

    def first_change(self, among: Container[int] | None = None) -> Any:
        """An object that is no longer as it was, or None. Random generators and running statistics don't count.

        :param among: the ids of the objects to look at
        """
        for kind, obj, state in self:
            if (among is None or id(obj) in among) and not isinstance(kind, Rng) and kind.has_changed(obj, state):
                return obj
        return None


class Graph:
    """Saves objects. Each snapshot shares with the one before it whatever has not changed."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self.left_out: dict[int, Any] = {}
        """By id. Holding the objects keeps their ids from being reused."""
        self.kinds: dict[type, Kind | None] = {}
        """Of the types that saves have met. The owner may set another."""
        self.forget()

    def forget(self) -> None:
        """Let go of the last snapshot."""
        self.last, self._positions = Snapshot(), dict[int, int]()

    def save(self, roots: Iterable[Any], room: float = math.inf) -> Snapshot:
        """:param room: the bytes that it may add. Beyond those, it raises `NoRoom`."""
        snapshot, positions, todo = Snapshot(), dict[int, int](), list(roots)
        records, inert, kinds, left_out = snapshot.records, self.catalogue.inert, self.kinds, self.left_out
        earlier, earlier_positions, size, known_types = self.last.records, self._positions, 0, len(kinds)
        for obj in todo:  # It grows as parts are appended.
            if (cls := type(obj)) in inert or (key := id(obj)) in positions or key in left_out:
                continue
            if (kind := kinds.get(cls) or kinds.setdefault(cls, self.catalogue.kind_of(cls))) is None:
                continue
            before = len(todo)
            todo += kind.parts(obj)
            if type(kind) is Holder and kind.role is None and len(todo) - before < _FEW_PARTS:
                positions[key], size = -1, size + 100  # It has no state, so there is nothing to record.
                continue
            at = earlier_positions.get(key, -1)
            is_shared = at >= 0 and earlier[at] is kind and kind.matches(obj, earlier[at + 2])
            nbytes = 40 * (len(todo) - before)
            if kind.nbytes is not None:
                # An array that is new since the last save will be dropped by the env in turn, and we keep it alive.
                nbytes += (own := kind.nbytes(obj)) * (2 if at < 0 and earlier else 1)
                snapshot.work += kind.work + own / (10_000 if is_shared else 2500)
            if nbytes < _LARGE_BYTES:
                size += 100 if is_shared else 300 + nbytes
            elif is_shared and key in self.last.shares:
                snapshot.shares[key] = self.last.shares[key]
            elif (room := room - nbytes) < size:
                raise NoRoom(obj)
            else:
                snapshot.new_shares.append(snapshot.shares.setdefault(key, Share(nbytes)))
            if kind.role is not None and (role := kind.role(obj)):
                snapshot.roles.setdefault(role, []).append(obj)
            positions[key] = len(records)
            records += kind, obj, earlier[at + 2] if is_shared else kind.read(obj)
        if size > room:
            raise NoRoom(todo[0])
        if len(kinds) > known_types:
            snapshot.new_types = tuple(kinds)[known_types:]
        snapshot.work += 1.5 * len(positions) + len(todo) / 20
        snapshot.new_shares.append(Share(size))
        self.last, self._positions = snapshot, positions
        return snapshot


class Survey:
    """Every object that some roots lead to, other than numbers and text, and the way to each. Nothing is copied.

    :param left_out: the ids of objects that are neither listed nor entered
    """

    def __init__(self, catalogue: Catalogue, roots: Iterable[Any], left_out: Container[int] = ()) -> None:
        self.objects: dict[int, Any] = {}
        self.holders: dict[int, list[Any]] = defaultdict(list)
        """By an object's id, those that hold it. The first lies on a shortest way from a root, or is None for one."""
        self.roles: dict[Role, list[Any]] = defaultdict(list)
        todo = [(root, None) for root in roots]
        for obj, holder in todo:
            if (key := id(obj)) in left_out:
                continue
            self.holders[key].append(holder)
            if key not in self.objects:
                self.objects[key] = obj
                if (kind := catalogue.kind_of(type(obj))) is not None:
                    todo += [(part, obj) for part in kind.parts(obj) if type(part) not in SCALARS]
                    if kind.role is not None and (role := kind.role(obj)):
                        self.roles[role].append(obj)

    def way_to(self, obj: Any) -> list[Any]:
        """From a root to the object."""
        way = [obj]
        while (holder := self.holders.get(id(way[-1]), [None])[0]) is not None:
            way.append(holder)
        return way[::-1]

    def name(self, obj: Any) -> str:
        """Such as ``MyEnv.sim.bodies[3]``."""
        way = self.way_to(obj)
        return _name_of_root(way[0]) + "".join(map(_label, way, way[1:]))


def _name_of_root(root: Any) -> str:
    if isinstance(root, Variable):
        return root.name if type(root.owner) is dict else f"{root.owner.__name__}.{root.name}"
    if isinstance(root, Namespace):
        return f"vars({root.owner.__name__})"
    return getattr(root, "__name__", type(root).__name__)


def _label(holder: Any, part: Any) -> str:
    if isinstance(holder, Variable | CellType):
        return ""
    named: Any = [(f".{name}", value) for name, value in getattr(holder, "__dict__", {}).items()]
    if isinstance(holder, FunctionType):
        named += zip((f".<locals>.{name}" for name in holder.__code__.co_freevars), holder.__closure__ or ())  # noqa: B905
    elif isinstance(holder, dict | list | tuple):
        named += [
            (f"[{key!r}]", each) for key, each in (holder.items() if isinstance(holder, dict) else enumerate(holder))
        ]
    return next((label for label, value in named if value is part), f".<{type(part).__name__}>")
