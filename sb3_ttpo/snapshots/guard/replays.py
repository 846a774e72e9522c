"""Playing taped steps again: to reach a state that has no snapshot of its own, or to audit a restore."""

from typing import Any

from sb3_ttpo.snapshots.check.env_check import surroundings_of
from sb3_ttpo.snapshots.check.surroundings import Mark, Surroundings
from sb3_ttpo.snapshots.env import EnvSnapshots
from sb3_ttpo.snapshots.guard.edits import Edits
from sb3_ttpo.snapshots.guard.points import Point
from sb3_ttpo.snapshots.guard.recorder import Recorder
from sb3_ttpo.snapshots.guard.tape import Event, count_steps, describe_difference, luck_of, play_again, set_luck
from sb3_ttpo.snapshots.objects.graph import records_in


class Unrepeated(Exception):
    """A replay differed from the tape.

    :param new_streams: generators that it drew from, and whose states the tape lacks
    :param was_needed: whether it was to reach a state, rather than an audit
    """

    def __init__(self, difference: str, new_streams: list[Any], was_needed: bool) -> None:
        super().__init__(difference)
        self.new_streams, self.was_needed = new_streams, was_needed


class Replays:
    """No replay is recorded by a monitor, or leaves a trace in the env's surroundings."""

    def __init__(self, snapshots: EnvSnapshots, recorder: Recorder, edits: Edits) -> None:
        self.steps = 0
        """All that were played again."""
        self._snapshots, self._recorder, self._edits = snapshots, recorder, edits
        self._surroundings: Surroundings | None = None
        self._earlier_mark: Mark | None = None

    @property
    def surroundings(self) -> Surroundings:
        if self._surroundings is None:
            self._surroundings = surroundings_of(self._snapshots, in_training=True)
        return self._surroundings

    def begin_rollout(self, look_anew: bool) -> None:
        """:param look_anew: for generators and ignored attributes that the env has gained"""
        if look_anew:
            self._surroundings = None
        self._earlier_mark = None
        if not self._snapshots.is_stock and self.surroundings.has_companions:
            self._earlier_mark = self.surroundings.mark()

    def _begin(self) -> Mark:
        snapshots, mark = self._snapshots, self.surroundings.mark()
        snapshots.undo.push(snapshots.set_in_branch, snapshots.in_branch)
        snapshots.undo.push(self.surroundings.rewind, mark)
        snapshots.set_in_branch(True)
        return mark

    def _play(self, point: Point, events: list[Event]) -> list[tuple[Any, ...]]:
        self._snapshots.restore(point.anchor.snapshot, True)
        outcomes = play_again(self._snapshots.env, self._recorder.masks, events)
        self.steps += count_steps(events[: len(outcomes)])
        return outcomes

    def _new_streams(self, mark: Mark) -> list[Any]:
        known = set(map(id, self._snapshots.drawn_streams))
        return [stream for stream in self.surroundings.drawn_since(mark) if id(stream) not in known]

    def reach(self, point: Point, same_luck: bool) -> None:
        """Restore a state by way of its anchor."""
        events, records = point.way_here, records_in(point.anchor.snapshot.records)
        own_luck = [] if same_luck else luck_of([obj for kind, obj, _ in records if kind.is_stream])
        with self._snapshots.undo.scope() as undo:
            mark = self._begin()
            undo.push(set_luck, own_luck)
            if difference := describe_difference(events, self._play(point, events)):
                raise Unrepeated(difference, self._new_streams(mark), was_needed=True)

    def audit(self, point: Point, length: int) -> None:
        """Raise `Unrepeated` unless a restore leads to what really followed that state. The env ends as it began.

        It plays twice, since the first replay disturbs whatever the restore does not put back.
        """
        snapshots, events = self._snapshots, point.way_here + point.sequel(length)
        with snapshots.undo.scope() as undo:
            mark = self._begin()
            undo.push(snapshots.restore, snapshots.save())
            first = self._play(point, events)
            new_streams = self._new_streams(mark)
            self.surroundings.rewind(mark)
            second = self._play(point, events)
            difference = describe_difference(events, first) or describe_difference(events, second)
            if difference and not (first == second and not new_streams and self._has_excuse(point, mark)):
                raise Unrepeated(difference, new_streams, was_needed=False)

    def _has_excuse(self, point: Point, mark: Mark) -> bool:
        """Whether something has changed since that a restore leaves alone on purpose, and that steps may depend on."""
        if self._edits.unsaved_count != point.unsaved_edits:
            return True
        if self._snapshots.is_stock:
            return self.surroundings.has_companions
        return self._earlier_mark is not None and self.surroundings.companions_differ(self._earlier_mark, mark)
