"""Keeps what a callback does to an env, which a restore would undo.

The env is compared before and after the callback. What was changed during a branch is changed again once the trunk is
back. A *setting* is something that callbacks change and steps do not. Its present value is also put into each older
state that a branch starts from.
"""

from collections.abc import Callable, Container, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

from sb3_ttpo.snapshots.check.env_check import surroundings_of
from sb3_ttpo.snapshots.env import EnvSnapshots
from sb3_ttpo.snapshots.guard.changes import Change, changes_since
from sb3_ttpo.snapshots.guard.watched import Watched
from sb3_ttpo.snapshots.objects.graph import records_in
from sb3_ttpo.snapshots.objects.kinds import Attributes
from sb3_ttpo.snapshots.objects.shadow import Members, Shadow
from sb3_ttpo.snapshots.outside import Place

_LOOKS_PER_SURVEY = 128
_MAX_SETTINGS = 10_000


class Call(NamedTuple):
    """A call of one of the env's methods."""

    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    seems_to_set: bool
    """By its name or result. It counts only where the env is too large to compare in full."""


@dataclass(slots=True)
class _Setting:
    first: Change
    first_number: int
    last: Change
    last_number: int
    is_steady: bool = True
    """Whether each change found what the one before had left."""


class Edits:
    """Call `look` before code that may edit the env, and `compare` after it. Such pairs can be nested."""

    def __init__(self, snapshots: EnvSnapshots) -> None:
        self.count = 0
        self.unsaved_count = 0
        """Of changes to what no restore puts back: the ``places``, random generators and weights."""
        self.places: list[Place] = []
        self.sees_all = True
        self.is_stale = True
        """Set it when the env may have come to hold other objects."""
        self.on_edit: Callable[[], None] | None = None
        self._snapshots = snapshots
        self._depth = self._looks = 0
        self._shadows: Any = None, None
        self._values: list[Any] = []
        self._settings: dict[Hashable, _Setting] = {}
        self._in_detour: list[tuple[list[Change], Call | None]] = []
        self._is_in_detour = False
        self._ever_undone: set[Hashable] = set()

    @property
    def is_looking(self) -> bool:
        return self._depth > 0

    def look(self) -> None:
        if self._depth:
            self.note_changes()
        self.start_over()
        self._depth += 1

    def compare(self, call: Call | None = None) -> None:
        """:param call: what made the changes, if it can be made again"""
        if self._depth:
            self._depth -= 1
            if self.note_changes(call) and self._depth:
                self.start_over()

    def stop_looking(self) -> None:
        self._depth = min(self._depth, 1)
        self.compare()

    def start_over(self) -> None:
        """Take the env as it is now for the state to compare with."""
        self._looks += 1
        if self.is_stale or self._looks % _LOOKS_PER_SURVEY == 0:
            self._survey()
        self._shadows = Shadow(self._saved, self._shadows[0]), Shadow(self._unsaved, self._shadows[1])
        self._values = self._outside_values()

    def _survey(self) -> None:
        graph = self._snapshots.graph
        inside, outside = Watched(graph, self._snapshots.layers), Watched(graph, self._outside_values())
        parts: Any = zip(inside.unsaved, outside.members, outside.unsaved, strict=True)
        self._saved, self._unsaved = inside.members, Members(*([*a, *b, *c] for a, b, c in parts))
        self._shadows, self.is_stale = (None, None), False
        self.sees_all &= inside.is_complete

    def _outside_values(self) -> list[Any]:
        return [namespace.get(name) for namespace, name in self.places]

    def note_changes(self, call: Call | None = None) -> bool:
        """Returns whether there were any."""
        saved, unsaved = self._shadows
        if saved is None:  # Ctrl-C came in the middle of a survey.
            return False
        is_outside = unsaved.has_changed() or any(
            a is not b for a, b in zip(self._values, self._outside_values(), strict=False)
        )
        self.unsaved_count += is_outside
        changes = list(changes_since(saved)) if saved.has_changed() else []
        if not changes and not (call is not None and call.seems_to_set and not self.sees_all):
            return is_outside
        self.count, self.is_stale = self.count + 1, True
        if self._is_in_detour:
            self._in_detour.append((changes, call))
        for change in changes:
            self._note_setting(change)
        if self.on_edit is not None:
            self.on_edit()
        return True

    def _note_setting(self, change: Change) -> None:
        setting = self._settings.pop(change.place, None)
        if setting is None:
            setting = _Setting(change, self.count, change, self.count)
        else:
            setting.is_steady &= change.follows(setting.last)
            setting.last, setting.last_number = change, self.count
        self._settings[change.place] = setting
        if len(self._settings) > _MAX_SETTINGS:
            del self._settings[next(iter(self._settings))]

    def edited_names(self) -> set[str]:
        """Of the env's attributes that were changed, or whose list or set was."""
        places: Any = self._settings.keys()
        targets, keys = {place[0] for place in places}, {place[-1] for place in places}
        attributes = [item for layer in self._snapshots.layers for item in vars(layer).items()] if places else []
        return {name for name, value in attributes if name in keys or id(value) in targets}

    def bring_up_to_date(self, count: int, but_for: Container[Hashable] = ()) -> None:
        """Give the present settings to a state that was saved after so many edits.

        :param but_for: places to leave as they are
        """
        newer = []
        places: Any = reversed(self._settings.items())
        for place, setting in places:
            if setting.last_number <= count:
                break
            newer += [] if place in but_for else [setting]
        for setting in reversed(newer):
            if setting.is_steady and (count >= setting.first_number or setting.first.is_as_found()):
                setting.last.impose()

    def begin_detour(self) -> None:
        self._in_detour, self._is_in_detour = [], True

    def end_detour(self, restore_trunk: Callable[[], None] | None = None) -> None:
        """:param restore_trunk: None if that has been done"""
        self._is_in_detour = False
        if not self._in_detour:
            return restore_trunk() if restore_trunk else None
        latest = {change.place: change for changes, _ in self._in_detour for change in changes}
        if restore_trunk is None:
            undone = [change for change in latest.values() if not change.is_in_effect()]
        else:
            self._survey()
            before = Shadow(self._saved)
            restore_trunk()
            undone = list(changes_since(before))
        was_undone = self._judge_of_restores(undone)
        for changes, call in self._in_detour:
            lost = [change for change in changes if was_undone(change)]
            # If steps have changed the same things, only the method knows what it would make of the trunk's values.
            if call is not None and not (changes and all(change.is_as_found() for change in lost)):
                self._call_again(call)
            else:
                for change in lost:
                    change.repeat()

    def _judge_of_restores(self, undone: list[Change]) -> Callable[[Change], bool]:
        """Tells whether the restore covered a change. Values alone can't tell: the trunk's may be the same by chance.

        :param undone: changes of places that it is known to have written to
        """
        left_alone: dict[int, frozenset[str]] = {}
        for kind, obj, _ in records_in(self._snapshots.graph.last):
            if isinstance(kind, Attributes):
                left_alone[id(vars(obj))] = kind.left_alone
            else:
                left_alone[id(obj)] = frozenset()

        def whole(change: Any) -> Hashable:
            return change.place if isinstance(change.target, dict) else id(change.target)

        def was_undone(change: Any) -> bool:
            if id(change.target) in left_alone:
                return change.place[-1] not in left_alone[id(change.target)]
            return whole(change) in self._ever_undone  # It is up to the env's own methods, or to its replay.

        if len(self._ever_undone) > _MAX_SETTINGS:
            self._ever_undone.clear()
        self._ever_undone.update(map(whole, undone))
        return was_undone

    def _call_again(self, call: Call) -> None:
        with self._snapshots.undo.scope() as undo:  # What the restore did not undo has had its call already.
            surroundings = surroundings_of(self._snapshots)
            undo.push(surroundings.close)
            undo.push(surroundings.rewind, surroundings.mark())
            self._snapshots.env.get_wrapper_attr(call.name)(*call.args, **call.kwargs)
