"""What a snapshot leaves running on purpose, and the self-check must wind back to compare runs and leave no trace."""

import random
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch

from sb3_ttpo.snapshots.dispatch import STATISTICS, STREAM, lineage
from sb3_ttpo.snapshots.objects.graph import Saved, StateGraph, streams_differ
from sb3_ttpo.snapshots.objects.kinds import Catalogue, Unreachable


class Mark(NamedTuple):
    """The surroundings at one time."""

    global_streams: tuple[Any, ...]
    attributes: list[Any]
    records: Saved


def _global_streams() -> tuple[Any, ...]:
    cuda = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    return random.getstate(), np.random.get_state(legacy=False), torch.get_rng_state(), cuda


def _spaces(space: Any) -> Iterator[gym.Space]:
    yield space
    inner = getattr(space, "spaces", ())
    for part in inner.values() if isinstance(inner, dict) else inner:
        yield from _spaces(part)


def namespaces_of(classes: Iterable[type]) -> list[dict[str, Any]]:
    """The globals that the methods of some classes see. A class that was sent to a worker has its own."""
    members = (member for cls in classes for base in cls.__mro__ for member in vars(base).values())
    return list({id(m.__globals__): m.__globals__ for m in members if isinstance(m, FunctionType)}.values())


def _outside_generators(classes: Collection[type]) -> Iterator[Any]:
    """Generators that are class attributes, or globals of the classes' modules or of the user's own."""
    namespaces: list[Any] = [*(vars(base) for cls in classes for base in cls.__mro__), *namespaces_of(classes)]
    for module in list(sys.modules.values()):
        path = vars(module).get("__file__") if type(module) is ModuleType else None
        if path and not path.startswith((sys.prefix, sys.base_prefix)):
            namespaces.append(vars(module))
    for value in [value for namespace in namespaces for value in namespace.values()]:
        if issubclass(type(value), (np.random.Generator, np.random.RandomState, random.Random)):
            yield value


class Surroundings:
    """Global random streams, those of spaces and modules, running statistics, and attributes in ``snapshot_ignore``.

    :param objects: everything that an env holds
    :param streams: whether the generators among them count too, as no snapshot holds those of a VecEnv wrapper
    """

    def __init__(self, catalogue: Catalogue, objects: Sequence[Any], *, streams: bool = False) -> None:
        self._catalogue = catalogue
        self._graph = StateGraph(catalogue, lenient=True)
        self._unseeded: list[Any] = []
        self._attributes: list[tuple[Any, str]] = []
        classes = {type(obj) for obj in objects}
        self._roots = list(_outside_generators(classes))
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

    def mark(self) -> Mark:
        """Note how everything stands."""
        values = [vars(owner).get(name) for owner, name in self._attributes]
        return Mark(_global_streams(), values, self._graph.save([*self._roots, *values]))

    def rewind(self, mark: Mark, rewind_rng: bool = True) -> None:
        """Go back to a mark."""
        for (owner, name), value in zip(self._attributes, mark.attributes, strict=True):
            if value is not None or not self._is_handle(vars(owner).get(name)):
                vars(owner)[name] = value
        self._graph.load(mark.records, rewind_rng)
        if rewind_rng:
            python, numpy, cpu, cuda = mark.global_streams
            random.setstate(python)
            np.random.set_state(numpy)
            torch.set_rng_state(cpu)
            if cuda:
                torch.cuda.set_rng_state_all(cuda)

    def drew_since(self, mark: Mark) -> bool:
        """Whether any stream has moved."""
        now = self.mark()
        (python, numpy, cpu, cuda), before = now.global_streams, mark.global_streams
        return (
            python != before[0]
            or not STREAM.same(numpy, before[1])
            or not all(map(torch.equal, [cpu, *cuda], [before[2], *before[3]]))
            or streams_differ(mark.records, now.records)
        )

    def close(self) -> None:
        """Take back the generators that spaces were made to create."""
        for space in self._unseeded:
            space._np_random = None

    def _is_handle(self, value: Any) -> bool:
        """A window, file or connection, which stays open once the env has opened it."""
        return isinstance(self._catalogue.kind_of(type(value)), Unreachable) or self._catalogue.is_resource(value)
