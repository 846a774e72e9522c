"""Saves and restores one env for training, within a budget and under audit."""

import math
from time import perf_counter
from typing import NamedTuple, NoReturn

from sb3_ttpo.snapshots.check.env_check import SURVEY_LIMIT
from sb3_ttpo.snapshots.env import EnvSnapshots
from sb3_ttpo.snapshots.errors import OutOfReach, SnapshotError
from sb3_ttpo.snapshots.guard.audits import AuditPlan
from sb3_ttpo.snapshots.guard.budget import CHEAP_WORK, SIMULATOR_STEP_WORK, STEP_WORK, Budget, dearest_part
from sb3_ttpo.snapshots.guard.changes import place_of_item
from sb3_ttpo.snapshots.guard.edits import Edits
from sb3_ttpo.snapshots.guard.luck import Luck
from sb3_ttpo.snapshots.guard.points import Anchor, Point
from sb3_ttpo.snapshots.guard.recorder import Recorder
from sb3_ttpo.snapshots.guard.remedies import apply_remedy, choose_remedy
from sb3_ttpo.snapshots.guard.replays import Replays, Unrepeated
from sb3_ttpo.snapshots.guard.tape import Stretch
from sb3_ttpo.snapshots.objects.graph import records_in
from sb3_ttpo.snapshots.objects.histories import History
from sb3_ttpo.snapshots.outside import Outside
from sb3_ttpo.snapshots.simulators.replay import EpisodeJournal

TRUSTED_HISTORY = 1024
INSPECTED_PER_STEP = 8  # old items of each history, before each update


class Costs(NamedTuple):
    """Of one rollout."""

    seconds: float
    peak_bytes: int
    audits: int
    audit_steps: int
    replayed_steps: int
    lacked: str | None
    survivors: list[str]
    sees_all_edits: bool


class Guard:
    """Its methods raise `SnapshotError` on any fault. `choose_remedy` and `apply_remedy` then say how to go on."""

    def __init__(self, snapshots: EnvSnapshots, edits: Edits, is_first: bool) -> None:
        """:param is_first: False where an earlier ``learn`` call has had the first audits"""
        self._snapshots, self._edits = snapshots, edits
        self._luck = Luck(snapshots)
        self._recorder = Recorder(snapshots, edits)
        self._replays = Replays(snapshots, self._recorder, edits)
        self._budget = Budget()
        self._is_noisy = snapshots.is_noisy()
        self._plan = AuditPlan(snapshots.is_stock, is_first)
        self._fault: Exception | None = None
        self._rollouts = 0
        self._stretches: list[Stretch] = []
        self._start_counting()
        snapshots.catalogue.trusted_history = math.inf if snapshots.is_wary else TRUSTED_HISTORY

    def close(self) -> None:
        self._recorder.close()
        self._snapshots.stand_in_reset = None

    def _start_counting(self) -> None:
        for stretch in self._stretches:
            stretch.is_this_rollout = False
            if not stretch.is_needed:
                stretch.events.clear()
        self._recorder.cut()
        self._stretches = []
        self._here: Point | None = None  # the latest save, where the env still is unless it has moved
        self._plan.begin_rollout()
        self._has_restored = False
        self._seconds, self._audits, self._audit_steps = 0.0, 0, 0
        self._steps_before, self._replayed_before = self._recorder.steps, self._replayed_steps
        self._budget.peak_bytes, self._budget.lacked = self._budget.held_bytes, None

    @property
    def _replayed_steps(self) -> int:
        return self._replays.steps + self._snapshots.replayed_steps

    def look_around(self, any_observation: object) -> None:
        """Find out whether a reset may use something up that no restore gives back. Call it before the self-check."""
        snapshots = self._snapshots
        snapshots.any_observation = any_observation
        if snapshots.is_stock:
            return
        objects = [node.obj for node in snapshots.survey(SURVEY_LIMIT)]
        outside = Outside(snapshots.catalogue, objects)
        self._edits.places, self._edits.is_stale = outside.places, True
        self._recorder.spares_episodes = outside.is_reached or snapshots.holds_unsaved_state(objects)
        snapshots.stand_in_reset = self._recorder.stand_in if self._recorder.spares_episodes else None

    def begin_rollout(self, allowance: float, max_bytes: float, luck_seed: int | None) -> None:
        """Start counting anew.

        :param allowance: the work that each step earns
        :param luck_seed: for `Luck.make_private`
        """
        self._luck.make_private(luck_seed)
        if self._luck.private:
            self._recorder.use_luck(self._luck)
        self._edits.stop_looking()
        self._recorder.foreign_steps, self._recorder.is_in_rollout = 0, True
        self._rollouts += 1
        look_anew = self._rollouts.bit_count() == 1
        if look_anew and self._rollouts > 1:
            self.look_around(self._snapshots.any_observation)
        self._replays.begin_rollout(look_anew and not self._snapshots.is_stock)
        self._budget.allowance, self._budget.max_bytes = allowance, max_bytes
        self._start_counting()

    def stand_by(self) -> None:
        """Between rollouts, whatever changes the env other than its own steps is an edit."""
        self._recorder.is_in_rollout = False
        self._edits.look()

    def is_closed(self) -> bool:
        """Also true once another model or a long evaluation has taken the env over."""
        return self._recorder.is_closed

    def has_time(self) -> bool:
        return self._budget.has_time(self._recorder.steps)

    def can_save(self) -> bool:
        return self.has_time() and self._budget.has_memory()

    def memory_share(self) -> float:
        return self._budget.held_bytes / self._budget.max_bytes

    def skip_next_reset(self) -> None:
        self._recorder.skips_next_reset = True

    def save(self, in_full: bool = False) -> Point:
        """:param in_full: so that no replay is needed to restore it"""
        started, recorder, last = perf_counter(), self._recorder, self._here
        stretch = recorder.stretch
        if (
            stretch is None
            and not self._is_noisy
            and (not self._snapshots.is_stock or self._plan.is_due(recorder.steps))
        ):
            stretch = recorder.stretch = Stretch()
            self._stretches.append(stretch)
        position = len(stretch.events) if stretch else 0
        self._plan.note_saved(last)
        if stretch and last and last.stretch is stretch and not in_full and self._is_near(last.anchor, position):
            anchor, stretch.is_needed = last.anchor, True
        else:
            anchor = self._anchor(position)
        edits = self._edits.count, self._edits.unsaved_count, recorder.edits_at_reset
        self._here = Point(anchor, stretch, position, self._luck.private, *edits)
        recorder.has_moved = False
        self._seconds += perf_counter() - started
        return self._here

    def _is_near(self, anchor: Anchor, position: int) -> bool:
        """Whether to replay from this anchor rather than save. The gap makes the two cost about the same in all."""
        snapshots, budget = self._snapshots, self._budget
        is_cheap = anchor.work <= CHEAP_WORK or anchor.work <= budget.allowance / 4
        is_full = budget.held_bytes >= budget.max_bytes
        if (is_cheap and not is_full) or snapshots.is_stock or snapshots.is_wary or snapshots.journal is not None:
            return False
        is_near = is_full or (position - anchor.position) ** 2 < 2 * anchor.work
        return is_near and not self._replays.surroundings.has_statistics

    def _anchor(self, position: int) -> Anchor:
        try:
            snapshot = self._snapshots.save()
        except SnapshotError as error:
            self._fail(error)
        walk = self._snapshots.graph.last_walk
        work, size = walk.work, walk.size
        self._budget.spend(work)
        self._budget.hold(size, walk)
        return Anchor(snapshot, work, size, self._budget, position)

    def begin_detour(self) -> None:
        self._edits.begin_detour()

    def start(self, point: Point, same_luck: bool) -> None:
        """Go to a saved state for a branch, which runs under the present settings."""
        if point is self._here and not self._recorder.has_moved:
            return
        if point.can_be_audited and self._plan.is_due(self._recorder.steps):
            self._plan.charge(point, self._audit(point, self._plan.length))
        self._plan.note_restored(point)
        self._restore(point, same_luck)
        self._edits.bring_up_to_date(point.edits)

    def resume(self, trunk: Point) -> None:
        """Go back to the trunk, with all that callbacks have done since it was left."""
        self._edits.end_detour(lambda: self.put_back(trunk))

    def put_back(self, point: Point) -> None:
        self._restore(point, same_luck=False)

    def _restore(self, point: Point, same_luck: bool) -> None:
        started, replayed, snapshots = perf_counter(), self._replayed_steps, self._snapshots
        self._recorder.cut()
        self._recorder.skips_next_reset, self._edits.is_stale, self._has_restored = False, True, True
        self._luck.wind_forward()
        if same_luck:
            self._luck.rewind(point.anchor.snapshot, point.private_luck)
        try:
            if point.position > point.anchor.position:
                self._replays.reach(point, same_luck)
            else:
                snapshots.restore(point.anchor.snapshot, same_luck)
        except (SnapshotError, Unrepeated) as error:
            self._fail(error)
        self._recorder.edits_at_reset = point.edits_at_reset
        self._repeat_edits_after_replay()
        step_work = STEP_WORK if snapshots.journal is None else SIMULATOR_STEP_WORK
        self._budget.spend(point.anchor.work + step_work * (self._replayed_steps - replayed))
        self._seconds += perf_counter() - started

    def _repeat_edits_after_replay(self) -> None:
        """A replay of the episode starts from the containers as they were at its reset."""
        if isinstance(journal := self._snapshots.journal, EpisodeJournal):
            restored = {place_of_item(vars(journal.env), name) for name in journal.scalars()}
            self._edits.bring_up_to_date(self._recorder.edits_at_reset, but_for=restored)

    def _audit(self, point: Point, length: int) -> int:
        """Returns the steps that it took."""
        started, replayed = perf_counter(), self._replayed_steps
        try:
            self._replays.audit(point, length)
        except (SnapshotError, Unrepeated) as error:
            self._fail(error)
        self._repeat_edits_after_replay()
        steps = self._replayed_steps - replayed
        self._audits, self._audit_steps = self._audits + 1, self._audit_steps + steps
        self._seconds += perf_counter() - started
        return steps

    def end_rollout(self) -> Costs:
        """Audit the latest restore, so that a fault which began in this rollout does not reach its update."""
        steps = self._recorder.steps - self._steps_before
        if self._fault is not None:  # In a worker, nobody waits to hear that a save has failed.
            self._fail(self._fault)
        if self._has_restored:
            self._inspect_unsaved(steps)
            self._plan.note_saved(self._here)
            if (last_audit := self._plan.last_audit(steps)) is not None:
                self._audit(*last_audit)
        costs = Costs(
            self._seconds,
            self._budget.peak_bytes,
            self._audits,
            self._audit_steps,
            self._replayed_steps - self._replayed_before - self._audit_steps,
            self._budget.lacked,
            self._recorder.survivors.names(self._edits.edited_names()) if self._has_restored else [],
            self._edits.sees_all,
        )
        self._start_counting()
        return costs

    def _inspect_unsaved(self, steps: int) -> None:
        try:
            for _, obj, state in records_in(self._snapshots.graph.last):
                if type(state) is History and state.ledger.is_trusted and state.ledger.has_ends_in_place(obj):
                    state.ledger.inspect(obj, INSPECTED_PER_STEP * steps)
        except OutOfReach as error:
            self._fail(self._snapshots.explain(error))

    def dearest_part(self, lacked: str) -> str:
        return dearest_part(self._snapshots, lacked)

    def _fail(self, fault: Exception) -> NoReturn:
        self._fault = self._fault or fault
        if isinstance(fault, SnapshotError):
            raise fault
        raise SnapshotError(f"Cannot snapshot {type(self._snapshots.layers[-1]).__name__} exactly: {fault}.") from None

    def choose_remedy(self) -> str | None:
        """None if this env has shown no fault."""
        return None if self._fault is None else choose_remedy(self._snapshots, self._fault)

    def apply_remedy(self, remedy: str) -> None:
        """Void all saved states. The env must be reset next."""
        fault, self._fault = self._fault, None
        self._start_counting()
        apply_remedy(self._snapshots, remedy, fault)
        self._plan.start_over(self._recorder.steps)
        if self._snapshots.is_wary:
            self._snapshots.catalogue.trusted_history = math.inf
