"""Finds the attributes that outlive a reset, such as a best-so-far record. A restore rolls those back too."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sb3_ttpo.snapshots.env import EnvSnapshots
from sb3_ttpo.snapshots.objects.arrays import SMALL_BYTES
from sb3_ttpo.snapshots.objects.kinds import SCALARS, Attributes
from sb3_ttpo.snapshots.outside import LIBRARIES, package_of

MIN_RESETS = 3  # One reset may put back the value that was there by chance.
_FIRST_RESETS, _LATER_RESETS = 32, 16  # It looks at each of the first, and then at one in so many.


class Survivors:
    """Tell it of the trunk's resets."""

    def __init__(self, snapshots: EnvSnapshots) -> None:
        kinds = [(layer, snapshots.graph.kind(type(layer))) for layer in snapshots.layers]
        self._layers = [
            (layer, kind.left_alone)
            for layer, kind in kinds
            if isinstance(kind, Attributes) and package_of(type(layer)) not in LIBRARIES
        ]
        self._resets = 0
        self._before: dict[str, Any] | None = None
        self._after: dict[str, Any] = {}
        self._changed_in_episodes: set[str] = set()
        self._changed_by_resets: set[str] = set()

    def before_reset(self) -> None:
        self._resets += 1
        is_due = self._layers and (self._resets <= _FIRST_RESETS or self._resets % _LATER_RESETS == 0)
        self._before = dict(self._looks()) if is_due else None

    def after_reset(self) -> None:
        if (before := self._before) is None:
            return
        earlier, self._after = self._after, dict(self._looks())
        self._changed_by_resets |= {name for name, look in before.items() if self._after.get(name) != look}
        if earlier:
            self._changed_in_episodes |= {name for name, look in before.items() if earlier.get(name) != look}

    def names(self, settings: set[str]) -> list[str]:
        """:param settings: the names of attributes that callbacks have changed, which are kept anyway"""
        found = self._changed_in_episodes - self._changed_by_resets if self._resets > MIN_RESETS else set()
        return sorted(name for name in found if name.partition(".")[2] not in settings)

    def _looks(self) -> Iterator[tuple[str, Any]]:
        for layer, ignored in self._layers:
            for name, value in vars(layer).items():
                if name not in ignored and not name.startswith("_np_random") and not callable(value):
                    yield f"{type(layer).__name__}.{name}", _look_of(value)


def _look_of(value: Any) -> Any:
    if type(value) in SCALARS:
        return repr(value)
    if isinstance(value, np.ndarray):
        return id(value), value.tobytes() if value.nbytes <= SMALL_BYTES else None
    return id(value), len(value) if isinstance(value, list | dict | set) else None
