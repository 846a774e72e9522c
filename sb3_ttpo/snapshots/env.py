"""Snapshots of one Gymnasium env with all its wrappers."""

import math
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from sb3_ttpo.snapshots import dispatch, recorders
from sb3_ttpo.snapshots.errors import OutOfReach, SnapshotError, refusal
from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.objects.declared import Declared
from sb3_ttpo.snapshots.objects.graph import Node, Saved, StateGraph
from sb3_ttpo.snapshots.objects.kinds import Catalogue, Sealed
from sb3_ttpo.snapshots.objects.tables import Table, TableWatch
from sb3_ttpo.snapshots.outside import LIBRARIES, package_of
from sb3_ttpo.snapshots.simulators import atari, mujoco_state, replay
from sb3_ttpo.snapshots.simulators.mujoco_state import Detail
from sb3_ttpo.snapshots.undo import Undo

_SAVES_PER_VISIT = 128


@dataclass(frozen=True)
class Findings:
    """What the self-check found out about an env. The env keeps it, so one check serves all its later snapshots."""

    mujoco_detail: Detail
    tables: Sequence[Table] = ()
    drawn_streams: Sequence[Any] = ()
    is_wary: bool = False

    def __reduce__(self) -> Any:
        return type(None), ()  # Tables are known by identity, so a copy of the env needs a check of its own.


class EnvSnapshot:
    """The state of one env at one time. It can be restored any number of times, into that env only."""

    __slots__ = ("__weakref__", "held_action", "owner", "records")

    def __init__(self, owner: "EnvSnapshots", records: Saved, held_action: Any) -> None:
        self.owner = owner
        self.records = records
        self.held_action = held_action

    def __reduce__(self) -> Any:
        raise TypeError("A snapshot refers to the live objects of its env, so it cannot be pickled or copied.")

    def __deepcopy__(self, memo: Any) -> "EnvSnapshot":
        return self


def layers_of(env: gym.Env) -> list[gym.Env]:
    """The env's wrappers, outermost first, and then the env itself."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    return layers


def defines_masks(layer: gym.Env) -> bool:
    # The wrappers of Gymnasium 0.29 would pass the question on, with a warning.
    is_own = not isinstance(layer, gym.Wrapper) or "action_masks" in vars(layer) or hasattr(type(layer), "action_masks")
    return is_own and callable(getattr(layer, "action_masks", None))


class EnvSnapshots:
    """Saves, restores and mutes an env in place. `SnapshotWrapper` and `VecSnapshot` are its public faces."""

    def __init__(self, env: gym.Env, catalogue: Catalogue | None = None) -> None:
        self.env = env
        self.catalogue = catalogue or dispatch.TypeCatalogue()
        self.layers = layers_of(env)
        self.is_stock = all(package_of(type(layer)) in LIBRARIES for layer in self.layers)
        self.graph = StateGraph(self.catalogue, trust="strict")
        self.shared: dict[int, Any] = {}
        self.in_branch = self._is_switching = False
        self._recorders = [layer for layer in self.layers if isinstance(layer, recorders.RECORDERS)]
        self.undo = Undo()
        """What is left to undo of a check, an audit or a replay."""
        self.stand_in_reset: Callable[[], Any] | None = None
        """If set, the self-check makes no real reset, and this gives what one would return."""
        self.any_observation: Any = None
        self.has_tried_replay = False
        self._listeners = [layer for layer in self.layers if hasattr(type(layer), "on_branch")]
        self._watch: TableWatch | None = None
        self._saves = 0
        self._usual_findings = Findings(Detail.LEAN if self.is_stock else Detail.ARRAYS)
        self.set_mujoco_detail(self._findings.mujoco_detail)
        self.drawn_streams = list(self._findings.drawn_streams)
        """The generators that the env draws from, and that no snapshot holds."""
        self.is_wary = self._findings.is_wary
        """Whether a short cut has failed, so that none is taken any more."""
        self.accept_edits()
        for node in self.survey(limit=100):
            if isinstance(node.obj, gym.Env):  # an unseeded env makes its generator at first use, too late for a save
                getattr(node.obj, "np_random", None)
        self.journal = self._attach_journal()
        self._holds_action = isinstance(self.journal, atari.HeldActionJournal)
        self._replayed_before = self.journal.replayed_steps if self.journal else 0

    @property
    def _findings(self) -> Findings:
        return vars(self.env).get(dispatch.FINDINGS) or self._usual_findings

    def accept_edits(self) -> None:
        """Watch the env's large tables for changes from their present content."""
        self._use_tables([table.renewed() for table in self._findings.tables])

    def _attach_journal(self) -> Any:
        base = self.layers[-1]
        kind = self.graph.kind(type(base))
        was_replayed = isinstance(replay.Journal.of(base), replay.EpisodeJournal)
        if not isinstance(kind, Declared) and (was_replayed or replay.has_box2d_world(base)):
            kind = self.graph.kinds[type(base)] = replay.Replayed()
        if isinstance(kind, replay.Replayed):
            return replay.Journal.of(base) or replay.EpisodeJournal(base, self.catalogue)
        is_atari = "ale_py.AtariEnv" in dispatch.lineage(type(base)) and not isinstance(kind, Declared)
        if is_atari and atari.has_sticky_actions(vars(base)["ale"]):
            return replay.Journal.of(base) or atari.HeldActionJournal(base)
        return None

    def switch_to_replay(self) -> bool:
        """From the next reset on, restore the innermost env by replay. Returns False where that is no other way."""
        base = self.layers[-1]
        if self.journal is not None or isinstance(self.graph.kind(type(base)), Declared):
            return False
        self.graph.kinds[type(base)] = replay.Replayed()
        self.journal = replay.EpisodeJournal(base, self.catalogue, is_our_guess=True)
        self.journal.shared = self.shared
        return True

    def give_up_replay(self) -> None:
        """Undo `switch_to_replay`."""
        self.graph.kinds.pop(type(self.layers[-1]), None)
        Hook.remove_tagged(self.layers, self.journal)
        self.journal, self.has_tried_replay = None, True

    def is_noisy(self) -> bool:
        """Whether a layer is declared to have noise that no seed controls."""
        return any(self.catalogue.declaration_of(type(layer)).noisy for layer in self.layers)

    def holds_unsaved_state(self, objects: Sequence[Any]) -> bool:
        """Whether some of the objects that the env holds may have state that no snapshot has."""
        classes = {type(obj) for obj in objects if package_of(type(obj)) not in LIBRARIES}
        kinds = {cls: self.graph.kind(cls) for cls in classes}
        return bool(self.shared) or any(
            isinstance(kind, Declared | Sealed | replay.Replayed)
            or cls in self.catalogue.resources
            or self.catalogue.declaration_of(cls).ignore
            for cls, kind in kinds.items()
        )

    @property
    def needs_reset(self) -> bool:
        """Whether the running episode began before we could watch it, and so cannot be restored."""
        return self.journal is not None and self.journal.entry is None

    @property
    def replayed_steps(self) -> int:
        """Steps that restores have replayed."""
        return self.journal.replayed_steps - self._replayed_before if self.journal else 0

    def save(self) -> EnvSnapshot:
        """The present state of every layer."""
        try:
            if self._watch is not None:
                self._saves += 1
                if self._saves % _SAVES_PER_VISIT == 0:  # A restore alone would miss a change that each reset undoes.
                    self._watch.visit()
            return EnvSnapshot(self, self.graph.save(self.layers), self.journal.entry if self._holds_action else None)
        except OutOfReach as error:
            raise self.explain(error) from None

    def restore(self, snapshot: EnvSnapshot, rewind_rng: bool = True) -> None:
        """Go back to a saved state."""
        if not isinstance(snapshot, EnvSnapshot) or snapshot.owner is not self:
            raise ValueError(f"{snapshot!r} is not a snapshot of this env. Restore it into the env that it came from.")
        try:
            if self._watch is not None:
                self._watch.visit()
            if self._holds_action:
                self.journal.hold(snapshot.held_action)
            self.graph.load(snapshot.records, rewind_rng)
        except OutOfReach as error:
            raise self.explain(error) from None
        self._notify()  # The restore has rolled back whatever a layer noted in its `on_branch`.

    def set_in_branch(self, in_branch: bool) -> None:
        """Mute or un-mute the env's recorders."""
        if in_branch == self.in_branch and not self._is_switching:
            return
        self._is_switching = True  # If Ctrl-C comes now, the next call starts over.
        self.in_branch = in_branch
        recorders.unmute(self._recorders)
        for layer in self._recorders if in_branch else ():
            recorders.mute(layer)
        self._notify()
        self._is_switching = False

    def _notify(self) -> None:
        for layer in self._listeners:
            layer.on_branch(self.in_branch)  # type: ignore[attr-defined]

    def survey(self, limit: float = math.inf) -> list[Node]:
        """Every object that the env holds, or no more than so many from each container."""
        return self.graph.survey(self.layers, limit)

    def has_masks(self) -> bool:
        return any(map(defines_masks, self.layers))

    def explain(self, error: OutOfReach) -> SnapshotError:
        """The refusal for an object out of reach, with its layer and attribute."""
        return refusal(*self.graph.locate(self.layers, error))

    def set_mujoco_detail(self, detail: Detail) -> None:
        """Choose how much of each ``MjData`` later snapshots hold."""
        self.mujoco_detail = detail
        mujoco = sys.modules.get("mujoco")
        if mujoco is not None and isinstance(self.catalogue.kind_of(mujoco.MjData), mujoco_state.Data):
            self.graph.kinds[mujoco.MjData] = mujoco_state.Data(detail)

    def leave_out(self, tables: Sequence[Table]) -> None:
        """Keep these tables, and what is shared with other envs, out of later snapshots, and watch none."""
        self.graph.left_alone = self.shared | {id(obj): obj for table in tables for obj in table.objects}
        self._watch = None

    def keep_findings(self, tables: Sequence[Table]) -> None:
        """Use these tables, and all else that is now known of the env, for as long as it lives."""
        self._use_tables(tables)
        if isinstance(self.journal, replay.EpisodeJournal):
            self.journal.outside_streams = self.drawn_streams
        vars(self.env).pop(dispatch.FINDINGS, None)
        if (
            findings := Findings(self.mujoco_detail, tuple(tables), tuple(self.drawn_streams), self.is_wary)
        ) != self._usual_findings:
            vars(self.env)[dispatch.FINDINGS] = findings

    def _use_tables(self, tables: Sequence[Table]) -> None:
        self.tables = list(tables)
        self.leave_out(tables)
        for table in tables:
            table.backup = ()
        self._watch = TableWatch(tables) if tables else None


def leave_shared_objects_alone(envs: Sequence[EnvSnapshots]) -> None:
    """Keep objects that several envs hold out of their snapshots: restoring one env must not touch another."""
    if len(envs) < 2:
        return
    held = [{id(node.obj): node.obj for node in env.survey() if env.graph.kind(type(node.obj))} for env in envs]
    holders = Counter(key for objects in held for key in objects)
    for env, objects in zip(envs, held, strict=True):
        own = {id(layer) for layer in env.layers}
        env.shared |= {key: obj for key, obj in objects.items() if holders[key] > 1 and key not in own}
        env.graph.left_alone |= env.shared
