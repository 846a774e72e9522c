"""The self-check of one env. It also settles what snapshots may leave out, and how much of MuJoCo they need."""

import contextlib
import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from sb3_ttpo.snapshots.check.diagnosis import Witness, explain
from sb3_ttpo.snapshots.check.probe import ActionSampler, Mismatch, Plan, SnapshotReport, run_probe
from sb3_ttpo.snapshots.check.surroundings import Surroundings
from sb3_ttpo.snapshots.dispatch import name_of
from sb3_ttpo.snapshots.env import EnvSnapshot, EnvSnapshots
from sb3_ttpo.snapshots.errors import OutOfReach, SnapshotError, refusal
from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.objects.arrays import root_of
from sb3_ttpo.snapshots.objects.graph import StateGraph, records_in, streams_differ, write_back
from sb3_ttpo.snapshots.objects.kinds import Sealed
from sb3_ttpo.snapshots.objects.tables import Table, find_tables, make_read_only
from sb3_ttpo.snapshots.recorders import first_stepped_layer
from sb3_ttpo.snapshots.simulators import atari, replay
from sb3_ttpo.snapshots.simulators.mujoco_state import Detail, fullest_detail

# Single steps catch what an env reads before it acts; the long window catches what matters only late in an episode.
_THOROUGH = Plan(windows=(6, 1, 1, 12, 1, 1, 1, 40, 1, 1, 1, 400), noise_steps=1500)
_STOCK = Plan(windows=(4, 1, 24), noise_steps=600)  # library classes only, which our tests cover
_BRIEF = Plan(windows=(4, 12), noise_steps=64)  # a further env of a kind that has just been checked
_QUICK_LOOK_BYTES = 1 << 25
SURVEY_LIMIT = 200  # objects from each container, where a survey looks for classes rather than objects
_NOT_ASKED = object()


class _EnvSubject:
    """`probe.Subject` for one env."""

    def __init__(self, snapshots: EnvSnapshots, tables: Sequence[Table]) -> None:
        self.snapshots = snapshots
        self.env = snapshots.env
        self.tables = tables
        self.sampler = ActionSampler(self.env.action_space)
        self.masks = self.env.get_wrapper_attr("action_masks") if snapshots.has_masks() else None
        self.surroundings: Surroundings | None = None
        self._mask: Any = _NOT_ASKED

    def reset(self) -> None:
        self._look_at_tables()
        self.env.reset()
        if self.surroundings is None:  # some attributes exist only from the first reset on
            self.surroundings = surroundings_of(self.snapshots)

    def draw_action(self) -> Any:
        self._mask = self.masks and self.masks()
        return self.sampler.draw(self._mask)

    def step(self, action: Any) -> tuple[dict[str, Any], bool]:
        # A mask may be drawn at random, so it is asked for once before each step, as in training.
        mask, self._mask = (self.masks and self.masks()) if self._mask is _NOT_ASKED else self._mask, _NOT_ASKED
        outcome = {"action mask": copy.deepcopy(mask)}
        observation, reward, terminated, truncated, _ = self.env.step(action)
        outcome |= copy.deepcopy({"observation": observation, "reward": reward, "ending": (terminated, truncated)})
        return outcome, bool(terminated or truncated)

    def save(self) -> Any:
        assert self.surroundings is not None
        return self.snapshots.save(), self.surroundings.mark()

    def restore(self, point: Any, rewind_rng: bool) -> None:
        assert self.surroundings is not None
        self.snapshots.restore(point[0], rewind_rng)
        self.surroundings.rewind(point[1], rewind_rng)

    def drew_since(self, point: Any) -> bool:
        assert self.surroundings is not None
        for kind, obj, state in records_in(point[0].records):
            if isinstance(kind, Sealed):  # Loading raises if the object has changed. A reset could hide that.
                kind.load(obj, state, True)
        drawn, known = self.surroundings.drawn_since(point[1]), self.snapshots.drawn_streams
        known += [stream for stream in drawn if not any(stream is each for each in known)]
        return bool(drawn) or streams_differ(point[0].records, self.snapshots.save().records)

    def _look_at_tables(self) -> None:
        """Containers cannot be made read-only, so a reset could hide that they were written to."""
        if any(table.size < _QUICK_LOOK_BYTES and not table.views and table.has_changed() for table in self.tables):
            raise Mismatch("a large attribute changed")


def surroundings_of(snapshots: EnvSnapshots, in_training: bool = False) -> Surroundings:
    """The surroundings of an env as it is now."""
    spaces = [space for layer in snapshots.layers for space in (layer.action_space, layer.observation_space)]
    objects = [*(node.obj for node in snapshots.survey(SURVEY_LIMIT)), *spaces]
    shared = snapshots.shared.values() if in_training else ()
    return Surroundings(snapshots.catalogue, objects, shared=shared, skips_large=in_training)


def _save_in_full(snapshots: EnvSnapshots) -> EnvSnapshot:
    """Save all of MuJoCo, whatever the env is believed to read of it."""
    with snapshots.undo.scope() as undo:
        undo.push(snapshots.set_mujoco_detail, snapshots.mujoco_detail)
        snapshots.set_mujoco_detail(fullest_detail())
        return snapshots.save()


def leave_no_trace(snapshots: EnvSnapshots) -> None:
    """Whatever is done to the env from here on goes unrecorded, and is undone with ``snapshots.undo``."""
    base: Any = snapshots.layers[-1]
    undo, journal = snapshots.undo, snapshots.journal
    undo.push(snapshots.set_in_branch, snapshots.in_branch)
    surroundings = surroundings_of(snapshots)
    undo.push(surroundings.close, snapshots.drawn_streams)
    undo.push(surroundings.rewind, surroundings.mark())
    shared = Surroundings(snapshots.catalogue, (), shared=snapshots.shared.values())
    undo.push(shared.rewind, shared.mark())
    if is_replayed := isinstance(journal, replay.EpisodeJournal):
        undo.push(setattr, journal, "replayed_steps", journal.replayed_steps)
        undo.push(setattr, journal, "outside_streams", snapshots.drawn_streams)
        if not snapshots.is_stock:  # It is not known yet which of them the env draws from.
            journal.outside_streams = surroundings.streams()
    try:
        undo.push(snapshots.restore, start := _save_in_full(snapshots))
    except Exception as error:
        # An env that was never reset may be unable to save, and has only its plain data to return to.
        if isinstance(error, SnapshotError) and not snapshots.needs_reset:
            raise
        undo.push(write_back, StateGraph(snapshots.catalogue).save([base.np_random]))
        if is_replayed:
            undo.push(journal.put_back, *journal.plain_data())
    else:
        if snapshots.stand_in_reset is not None and not is_replayed:
            go_back_instead_of_resetting(snapshots, start)
    if vars(base).get("render_mode") == "human":
        undo.push(setattr, base, "render_mode", "human")
        base.render_mode = None
    snapshots.set_in_branch(True)


def go_back_instead_of_resetting(snapshots: EnvSnapshots, start: EnvSnapshot) -> None:
    """A reset may use up a day of data, so the check makes none. The audits in training see what it misses."""

    def go_back(reset: Any, **kwargs: Any) -> Any:
        snapshots.restore(start, rewind_rng=False)
        return snapshots.stand_in_reset and snapshots.stand_in_reset()

    layer = first_stepped_layer(snapshots.layers)
    snapshots.undo.push(Hook.remove_tagged, [layer], go_back)
    Hook(layer, "reset", go_back, go_back)


def check_env(snapshots: EnvSnapshots, brief: bool = False) -> SnapshotReport:
    """Raise `SnapshotError` unless the env restores exactly, and tell whether it is deterministic.

    An env that can only be restored by replay is left in need of a reset.
    """
    try:
        return _check_as_it_is(snapshots, brief)
    except (Mismatch, OutOfReach, SnapshotError) as error:
        failure = error
    refused = snapshots.explain(failure) if isinstance(failure, OutOfReach) else failure
    if (report := try_replay(snapshots)) is not None:
        return report
    refused = diagnose(snapshots, str(failure)) if isinstance(failure, Mismatch) else refused
    if snapshots.has_tried_replay:
        refused = SnapshotError(str(refused).replace("\n", " Replaying its episode from the reset failed too.\n", 1))
    raise refused from failure.__cause__


def try_replay(snapshots: EnvSnapshots) -> SnapshotReport | None:
    """Restore the env by replay from now on, if that passes the check. Either way, it then needs a reset."""
    if snapshots.is_noisy() or not snapshots.switch_to_replay():
        return None
    try:
        report = _check_as_it_is(snapshots, brief=False)
    except Exception:  # An env that does not repeat itself may fail in any way.
        snapshots.give_up_replay()
        return None
    snapshots.journal.entry = None
    return SnapshotReport(report.deterministic, f"{report.reason}; it is restored by replaying its episode")


def _check_as_it_is(snapshots: EnvSnapshots, brief: bool) -> SnapshotReport:
    snapshots.leave_out([])
    nodes = [] if snapshots.is_wary else snapshots.survey()
    tables = find_tables(snapshots.catalogue, nodes, set(snapshots.shared))
    plan = _BRIEF if brief and not tables else _STOCK if snapshots.is_stock else _THOROUGH
    while True:
        snapshots.leave_out(tables)
        try:
            with snapshots.undo.scope() as undo:
                make_read_only(tables, undo)
                leave_no_trace(snapshots)
                report = _probe(snapshots, tables, plan)
                nodes = snapshots.survey() if tables else []
                held = {id(root_of(n.obj) if isinstance(n.obj, np.ndarray) else n.obj) for n in nodes}
            if not any(table.has_changed() for table in tables):
                break
            failure: Exception = Mismatch("a large attribute changed")
        except Exception as error:
            failure = error
        if (fewer := _without_written(snapshots, tables, failure)) is not None:
            tables = fewer
        elif isinstance(failure, Mismatch) and can_save_more_of_mujoco(snapshots):
            snapshots.set_mujoco_detail(Detail(snapshots.mujoco_detail + 1))
        else:
            snapshots.leave_out([])
            raise failure

    # A table that a reset has since replaced was not shown to stay unchanged, so it is saved like any other state.
    snapshots.keep_findings([table for table in tables if held.issuperset(map(id, table.objects))])
    return report


def _probe(snapshots: EnvSnapshots, tables: Sequence[Table], plan: Plan) -> SnapshotReport:
    for layer in snapshots.layers:
        if snapshots.catalogue.declaration_of(type(layer)).noisy:
            return SnapshotReport(False, f"{type(layer).__name__} is declared noisy, so no replay was compared")
    if layer_name := _sticky_layer(snapshots):
        run_probe(_EnvSubject(snapshots, tables), Plan(plan.windows, noise_steps=0))
        return SnapshotReport(False, f"{layer_name} has sticky actions")
    return run_probe(_EnvSubject(snapshots, tables), plan)


def _sticky_layer(snapshots: EnvSnapshots) -> str | None:
    """Asked outright, because many games ignore the player at first for longer than a probe lasts."""
    if isinstance(snapshots.journal, atari.HeldActionJournal):
        return "the emulator"
    for layer in snapshots.layers:
        if any(vars(layer).get(name, 0) for name in ("action_repeat_probability", "repeat_action_probability")):
            return type(layer).__name__
    return None


def _without_written(snapshots: EnvSnapshots, tables: list[Table], failure: Exception) -> list[Table] | None:
    """The tables to try next, or None if none of them can be the cause of the failure."""
    changed = [table for table in tables if table.has_changed()]
    for table in changed:
        write_back(table.backup)
    if not changed and not isinstance(failure, (Mismatch, OutOfReach, SnapshotError)):
        changed = [table for table in tables if table.views][:1]  # NumPy's error does not say which one it was
    if not changed and isinstance(failure, Mismatch):
        changed = [table for table in tables if not table.views][:1]  # it may have been changed and changed back
    return [table for table in tables if table not in changed] if changed else None


def can_save_more_of_mujoco(snapshots: EnvSnapshots) -> bool:
    uses_mujoco = any(name_of(type(node.obj)) == "mujoco.MjData" for node in snapshots.survey())
    return uses_mujoco and snapshots.mujoco_detail < fullest_detail()


def diagnose(snapshots: EnvSnapshots, difference: str) -> SnapshotError:
    """The refusal of an env whose replay has differed, with the likely causes."""
    witness: Any = Witness(_EnvSubject(snapshots, ()), snapshots)
    with contextlib.suppress(Mismatch, SnapshotError), snapshots.undo.scope():
        leave_no_trace(snapshots)
        run_probe(witness, _THOROUGH)
    return refusal(*explain(witness, difference))
