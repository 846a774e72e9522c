"""What a snapshot leaves running on purpose, and the self-check must wind back to compare runs and leave no trace."""

import random
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch

from sb3_ttpo.snapshots.dispatch import STATISTICS, STREAM, lineage
from sb3_ttpo.snapshots.objects.graph import Saved, StateGraph, records_in
from sb3_ttpo.snapshots.objects.kinds import Catalogue, Todo, Unreachable, identical
from sb3_ttpo.snapshots.objects.tables import is_large
from sb3_ttpo.snapshots.outside import LIBRARIES, package_of


class Mark(NamedTuple):
    """The surroundings at one time."""

    attributes: list[Any]
    records: Saved


def global_streams() -> list[Any]:
    """The generators behind the functions of ``random``, ``np.random`` and torch."""
    functions: list[Any] = [random.random, np.random.rand]
    cuda = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
    return [*(function.__self__ for function in functions), torch.default_generator, *cuda]


def _spaces(space: Any) -> Iterator[gym.Space]:
    yield space
    inner = getattr(space, "spaces", ())
    for part in inner.values() if isinstance(inner, dict) else inner:
        yield from _spaces(part)


def namespaces_of(classes: Iterable[type]) -> list[dict[str, Any]]:
    """The globals that the methods of some classes see. A class that was sent to a worker has its own."""
    members = (member for cls in classes for base in cls.__mro__ for member in vars(base).values())
    return list({id(m.__globals__): m.__globals__ for m in members if isinstance(m, FunctionType)}.values())


@lru_cache(maxsize=1)
def _own_modules(count: int) -> list[dict[str, Any]]:
    """The globals of the modules that are not installed. ``count`` renews the list when another is imported."""
    namespaces = [vars(module) for module in list(sys.modules.values()) if type(module) is ModuleType]
    return [
        each
        for each in namespaces
        if not (each.get("__file__") or sys.prefix).startswith((sys.prefix, sys.base_prefix))
    ]


def _outside_generators(classes: Collection[type]) -> Iterator[Any]:
    """Generators that are class attributes, or globals of the classes' modules or of the user's own."""
    classes = [cls for cls in classes if package_of(cls) not in LIBRARIES]
    namespaces: list[Any] = [*(vars(base) for cls in classes for base in cls.__mro__), *namespaces_of(classes)]
    values = [value for namespace in (*namespaces, *_own_modules(len(sys.modules))) for value in namespace.values()]
    generators = (np.random.Generator, np.random.RandomState, random.Random)
    kinds = {cls for cls in set(map(type, values)) if issubclass(cls, generators)}
    return (value for value in values if type(value) in kinds)


class Surroundings:
    """Random streams that no snapshot holds, and the env's *companions*, which a restore leaves alone on purpose.

    Those are running statistics, the attributes in ``snapshot_ignore``, and objects that several envs share.

    :param objects: everything that an env holds
    :param streams: whether the generators among them count too, as no snapshot holds those of a VecEnv wrapper
    :param skips_large: leave out companions that are too large to copy often
    """

    def __init__(
        self,
        catalogue: Catalogue,
        objects: Sequence[Any],
        *,
        streams: bool = False,
        shared: Collection[Any] = (),
        skips_large: bool = False,
    ) -> None:
        self._catalogue = catalogue
        self._graph = StateGraph(catalogue, lenient=True, trust="quiet" if skips_large else None)
        self._unseeded: list[Any] = []
        self._attributes: list[tuple[Any, str]] = []
        classes = {type(obj) for obj in objects}
        self._roots = [*global_streams(), *_outside_generators(classes), *shared]
        ignored = {cls: catalogue.declaration_of(cls).ignore for cls in classes}
        statistics = {cls for cls in classes if lineage(cls) & STATISTICS}
        for obj in objects:
            self._attributes += [(obj, name) for name in ignored[type(obj)] if name in getattr(obj, "__dict__", ())]
            if type(obj) in statistics:
                self._roots.append(vars(obj))
            elif streams and catalogue.kind_of(type(obj)) is STREAM:
                self._roots.append(obj)
            elif isinstance(obj, gym.Space):
                self._unseeded += [space for space in _spaces(obj) if space._np_random is None]
                self._roots += [space.np_random for space in _spaces(obj)]
        self.has_statistics = bool(statistics)
        self.has_companions = bool(statistics or self._attributes or shared)
        ignored_values = [value for value in self._values() if skips_large and not isinstance(value, list)]
        large = [obj for obj in (*shared, *ignored_values) if is_large(catalogue, obj)]
        self._graph.left_alone = {id(obj): obj for obj in large}

    def _values(self) -> list[Any]:
        return [vars(owner).get(name) for owner, name in self._attributes]

    def mark(self) -> Mark:
        """Note how everything stands."""
        values = self._values()
        return Mark(values, self._graph.save([*self._roots, *values]))

    def rewind(self, mark: Mark, rewind_rng: bool = True) -> None:
        """Go back to a mark."""
        for (owner, name), value in zip(self._attributes, mark.attributes, strict=True):
            if value is not None or not self._is_handle(vars(owner).get(name)):
                vars(owner)[name] = value
        self._graph.load(mark.records, rewind_rng)

    def streams(self) -> list[Any]:
        return [obj for kind, obj, _ in records_in(self.mark().records) if kind.is_stream]

    def drawn_since(self, mark: Mark) -> list[Any]:
        """The streams that have moved."""
        streams = [(obj, state) for kind, obj, state in records_in(mark.records) if kind.is_stream]
        return [obj for obj, state in streams if not STREAM.same(state, STREAM.save(obj, Todo(), None))]

    def companions_differ(self, first: Mark, second: Mark) -> bool:
        if any(isinstance(obj, dict | set) for obj in self._graph.left_alone.values()):
            return True  # There is no telling.
        before, after = ([each for each in records_in(m.records) if not each[0].is_stream] for m in (first, second))
        if not identical(first.attributes, second.attributes) or len(before) != len(after):
            return True
        return any(a[1] is not b[1] or not a[0].same(a[2], b[2]) for a, b in zip(before, after, strict=True))

    def close(self, in_use: Collection[Any] = ()) -> None:
        """Take back the generators that spaces were made to create, except those that the env draws from."""
        for space in self._unseeded:
            if not any(space._np_random is stream for stream in in_use):
                space._np_random = None

    def _is_handle(self, value: Any) -> bool:
        """A window, file or connection, which stays open once the env has opened it."""
        return isinstance(self._catalogue.kind_of(type(value)), Unreachable) or self._catalogue.is_resource(value)
