"""Sees every step and reset of an env in training. It tapes the steps, and keeps branches from using up episodes."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from sb3_ttpo.snapshots.env import EnvSnapshots, defines_masks
from sb3_ttpo.snapshots.guard.edits import Edits
from sb3_ttpo.snapshots.guard.luck import Luck
from sb3_ttpo.snapshots.guard.survivors import Survivors
from sb3_ttpo.snapshots.guard.tape import ASKED_FOR_MASKS, Stretch, luck_of, outcome_of
from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.recorders import first_stepped_layer
from sb3_ttpo.snapshots.simulators.replay import fingerprint

MAX_EVENTS = 2000  # in one stretch
MAX_FOREIGN_STEPS = 10_000  # Somebody who plays the env for longer than this has taken it over.


class Recorder:
    """It lets all calls pass unseen while the env has something to undo: during a check, an audit or a replay."""

    def __init__(self, snapshots: EnvSnapshots, edits: Edits) -> None:
        self.steps = self.edits_at_reset = 0
        self.stretch: Stretch | None = None
        """Where events are taped. Set it to start taping."""
        self.has_moved = True
        """Set at each call. Clear it to learn whether another has come."""
        self.spares_episodes = False
        """Whether to leave out the reset that a VecEnv makes when a branch reaches the end of its episode."""
        self.skips_next_reset = False
        self.survivors = Survivors(snapshots)
        self.masks: Callable[[], Any] | None = None
        self._snapshots, self._edits, self._undo = snapshots, edits, snapshots.undo
        self.is_closed = self.is_in_rollout = False
        self.foreign_steps = 0
        self._is_inside = False
        self._first_observation: Any = None
        edits.on_edit = self.cut
        layer = first_stepped_layer(snapshots.layers)
        if (earlier := Hook.find_watcher(layer, "step", Recorder)) is not None:  # of another model
            earlier.close()
        self._hooks = [Hook(layer, "step", self._on_step, self), Hook(layer, "reset", self._on_reset, self)]
        for layer in snapshots.layers:
            if defines_masks(layer):
                self._hooks.append(Hook(layer, "action_masks", self._on_masks, self))
                self.masks = self._hooks[-1].method
                break

    def use_luck(self, luck: Luck) -> None:
        """From now on, the env's calls draw from its private streams, and the tape holds those."""
        for hook in self._hooks:
            Hook(hook.owner, hook.name, luck.call, self)
        self._hooks = []

    def close(self) -> None:
        self._edits.on_edit, self.is_closed = None, True
        Hook.remove_tagged(self._snapshots.layers, self)

    def cut(self) -> None:
        """The env's state has changed in some other way than by a step."""
        self.stretch, self.has_moved, self._is_inside = None, True, False

    def _on_step(self, step: Callable[..., Any], action: Any) -> Any:
        if self._undo:
            return step(action)
        if self._edits.is_looking:
            self.foreign_steps += 1
            if self.foreign_steps > MAX_FOREIGN_STEPS and not self.is_in_rollout:
                self.close()
            return self._while_looking(step, action)
        self.steps, self.has_moved, stretch = self.steps + 1, True, self.stretch
        if stretch is None:
            result = step(action)
        else:
            streams = self._snapshots.drawn_streams
            before = action.copy() if type(action) is np.ndarray else action, luck_of(streams) if streams else ()
            self.stretch, self._is_inside = None, True  # If the step fails, the stretch is over.
            result = step(action)
            self._is_inside = False
            stretch.events.append((*before, outcome_of(result)))
            if len(stretch.events) < MAX_EVENTS:
                self.stretch = stretch
        if result[2] or result[3]:
            self.skips_next_reset = self.spares_episodes and self._snapshots.in_branch
        return result

    def _on_masks(self, masks: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self._undo or self._is_inside or self.stretch is None or args or kwargs:
            self.has_moved = True
            return masks(*args, **kwargs)
        luck, self.has_moved = luck_of(self._snapshots.drawn_streams), True
        result = masks()
        self.stretch.events.append((ASKED_FOR_MASKS, luck, (fingerprint(result),)))
        return result

    def _on_reset(self, reset: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self._undo:
            return reset(*args, **kwargs)
        self.cut()
        self._edits.is_stale = True
        if self.skips_next_reset:
            self.skips_next_reset = False
            return self.stand_in()
        if is_trunk := not self._snapshots.in_branch:
            self.survivors.before_reset()
        result = self._while_looking(reset, *args, **kwargs) if self._edits.is_looking else reset(*args, **kwargs)
        self.edits_at_reset = self._edits.count
        if is_trunk:
            self.survivors.after_reset()
        if self.spares_episodes or self._first_observation is None:
            self._first_observation = copy.deepcopy(result[0])
        return result

    def stand_in(self) -> tuple[Any, dict[str, Any]]:
        """What a reset that is left out returns. A restore follows, so no policy acts on it, but normalisers see it."""
        if self._first_observation is None:
            self._first_observation = self._snapshots.any_observation
        return copy.deepcopy(self._first_observation), {}

    def _while_looking(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Somebody else is playing the env, such as an evaluation. What the env does to itself is no edit."""
        self._edits.note_changes()
        self.cut()
        try:
            return method(*args, **kwargs)
        finally:
            self._edits.start_over()
