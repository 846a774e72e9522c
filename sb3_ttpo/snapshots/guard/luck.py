"""Control of one env's luck, so that a branch can meet the same random numbers as the steps that it repeats."""

from collections.abc import Callable
from typing import Any

from sb3_ttpo.snapshots.env import EnvSnapshot, EnvSnapshots
from sb3_ttpo.snapshots.guard.tape import luck_of, reseed, set_luck
from sb3_ttpo.snapshots.objects.graph import records_in

States = list[tuple[Any, Any]]  # generators, each with a state


class Luck:
    """Gives an env a private stream of each global generator that it draws from, and keeps a rewind from lasting.

    Other envs and the policy draw from a global generator too, so rewinding it would not repeat one env's numbers.
    """

    def __init__(self, snapshots: EnvSnapshots) -> None:
        self.private: States = []
        """The env's own states of the global generators. The list is replaced, never changed, so a save can hold it."""
        self._snapshots = snapshots
        self._before_rewind: tuple[States, States] | None = None
        self._is_swapped_in = False

    def make_private(self, seed: int | None) -> None:
        """:param seed: of the private streams. None lets the env draw from the global ones again."""
        streams = self._snapshots.drawn_streams if seed is not None else []
        if [id(stream) for stream in streams] == [id(stream) for stream, _ in self.private]:
            return
        public = luck_of(streams)
        try:
            for number, stream in enumerate(streams):
                reseed(stream, seed or 0, number)
            self.private = luck_of(streams)
        finally:
            set_luck(public)

    def call(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call a method of the env with its private streams in the place of the global ones."""
        if self._is_swapped_in or not self.private or self._snapshots.undo:
            return method(*args, **kwargs)
        streams = [stream for stream, _ in self.private]
        public = luck_of(streams)
        try:
            self._is_swapped_in = True
            set_luck(self.private)
            result = method(*args, **kwargs)
            self.private = luck_of(streams)
            return result
        finally:
            self._is_swapped_in = False
            set_luck(public)

    def rewind(self, snapshot: EnvSnapshot, private: States) -> None:
        """Call it before a restore that rewinds the snapshot's own generators."""
        own = [obj for kind, obj, _ in records_in(snapshot.records) if kind.is_stream]
        self._before_rewind = luck_of(own), self.private
        if len(private) == len(self.private):  # The save may be older than the private streams.
            self.private = private

    def wind_forward(self) -> None:
        """Undo `rewind`. If its branch drew fewer numbers than it went back, the next steps would get used ones."""
        if self._before_rewind is not None:
            own, self.private = self._before_rewind
            set_luck(own)
            self._before_rewind = None
