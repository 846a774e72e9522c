"""After a replay has differed: which layer is at fault, and which of its attributes are likely causes."""

import contextlib
import copy
import io
import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np

from sb3_ttpo.snapshots.check.probe import Subject, equal
from sb3_ttpo.snapshots.check.surroundings import namespaces_of
from sb3_ttpo.snapshots.env import EnvSnapshots
from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.objects.declared import Declared
from sb3_ttpo.snapshots.objects.tables import is_large

_DATA = (Iterator, int, float, str, list, dict, set, tuple, np.ndarray, np.generic)


class Witness:
    """A `probe.Subject` that watches another one. It is slow, so it is used only to explain a failure."""

    def __init__(self, subject: Subject, snapshots: EnvSnapshots) -> None:
        self.subject = subject
        self.snapshots = snapshots
        self.not_restored: dict[str, set[str]] = {}  # attribute paths, by layer
        self.diverged: set[int] = set()  # depths of the layers whose output differed
        self._outputs: list[dict[int, Any]] = []  # of each step since the last save, by depth
        self._position = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self.subject, name)

    def save(self) -> Any:
        self._outputs, self._position = [], 0
        return self.subject.save(), dict(self._values())

    def drew_since(self, point: Any) -> bool:
        return self.subject.drew_since(point[0])

    def restore(self, point: Any, rewind_rng: bool) -> None:
        self.subject.restore(point[0], rewind_rng)
        self._position = 0
        self.diverged.clear()
        for (layer, path), value in dict(self._values()).items():
            if value != point[1].get((layer, path)):
                self.not_restored.setdefault(layer, set()).add(path)

    def step(self, action: Any) -> tuple[dict[str, Any], bool]:
        outputs: dict[int, Any] = {}

        def noting(depth: int) -> Any:
            def step(method: Any, action: Any) -> Any:
                given = copy.deepcopy(action)
                result = method(action)
                outputs[depth] = given, copy.deepcopy(result[:4])
                return result

            return step

        hooks = [Hook(layer, "step", noting(depth)) for depth, layer in enumerate(self.snapshots.layers)]
        try:
            result = self.subject.step(action)
        finally:
            for hook in hooks:
                hook.remove()
        if self._position == len(self._outputs):
            self._outputs.append(outputs)
        elif not self.diverged:
            first = self._outputs[self._position]
            # A layer that was given another action is not to blame for its other output.
            pairs = {depth: (first[depth], outputs[depth]) for depth in outputs.keys() & first.keys()}
            self.diverged = {depth for depth, (a, b) in pairs.items() if equal(a[0], b[0]) and not equal(a[1], b[1])}
        self._position += 1
        return result

    def _values(self) -> Iterator[tuple[tuple[str, str], Any]]:
        """A digest of each value that snapshots do not hold, by layer and path."""
        for node in self.snapshots.survey():
            if id(node.obj) in self.snapshots.shared:
                yield (node.layer, f"`{node.path}` (shared with other envs)"), self._digest(node.obj)
            elif isinstance(node.obj, io.IOBase):
                with contextlib.suppress(OSError, ValueError):
                    yield (node.layer, f"`{node.path}` (an open file)"), node.obj.readable() and node.obj.tell()
        for layer in self.snapshots.layers:
            cls, name = type(layer), type(layer).__name__
            if isinstance(self.snapshots.graph.kind(cls), Declared):
                skipped = self.snapshots.catalogue.declaration_of(cls).ignore | {"env", "step", "reset", "_np_random"}
                for attribute in vars(layer).keys() - skipped:
                    yield (
                        (name, f"`{name}.{attribute}` (missed by its two methods)"),
                        self._digest(vars(layer)[attribute]),
                    )
            places: list[Any] = [(f"`{base.__name__}.{{}}` (a class attribute)", vars(base)) for base in cls.__mro__]
            for label, namespace in places + [("`{}` (a global)", each) for each in namespaces_of([cls])]:
                for key, value in list(namespace.items()):
                    if issubclass(type(value), _DATA) and not key.startswith("__"):
                        yield (name, label.format(key)), self._digest(value)

    def _digest(self, value: Any) -> int | None:
        try:
            return None if is_large(self.snapshots.catalogue, value) else hash(pickle.dumps(value))
        except Exception:  # pickling fails with errors of every type
            return None


def explain(witness: Witness, mismatch: str) -> tuple[str, str]:
    """The layer to blame, and the problem in words."""
    layers = witness.snapshots.layers
    layer = type(layers[max(witness.diverged, default=-1)]).__name__
    paths = sorted(witness.not_restored.get(layer, ()))
    if paths:
        return layer, f"{mismatch}. A restore does not put back {', '.join(paths[:5])}"
    return layer, (
        f"{mismatch}. We could not find the cause. Look for state in a C library, another process or an object that "
        "is only referred to, and for noise from the clock or an unseeded generator, which should come from "
        "`self.np_random` instead"
    )
