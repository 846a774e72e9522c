"""Callbacks that borrow the training env, as ``EvalCallback(training_env)`` does."""

from collections.abc import Callable
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.vec.training import TrainingSnapshots


class BorrowWatch:
    """Notices a reset during a callback, and un-mutes the env at once: an evaluation waits for Monitor's episodes.

    :param snapshots: None without search. Then nothing is watched, as in PPO.
    """

    def __init__(self, snapshots: TrainingSnapshots | None):
        self.was_borrowed = False
        """Whether the last callback reset the env."""
        self._snapshots = snapshots
        self._hooked: list[Any] = []
        self._in_callback = False

    def on_step(self, callback: BaseCallback, may_edit: bool) -> bool:
        """``callback.on_step()``, watched.

        :param may_edit: also keep what it changes in the envs
        """
        if self._snapshots is not None and not self._hooked:
            base = self._snapshots.venv.unwrapped
            # EvalCallback puts a VecEnv of its own around a Gymnasium env, so hook the innermost env that we can reach.
            self._hooked = [env.unwrapped for env in base.envs] if isinstance(base, DummyVecEnv) else [base]
            for owner in self._hooked:
                Hook(owner, "reset", self._on_reset, self)
        self.was_borrowed, self._in_callback = False, True
        try:
            if may_edit and self._snapshots is not None:
                return self._snapshots.watching_for_edits(callback.on_step)
            return callback.on_step()
        finally:
            self._in_callback = False

    def _on_reset(self, reset: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self._snapshots is not None and self._in_callback and not self.was_borrowed:
            self.was_borrowed = True
            for index in range(self._snapshots.venv.num_envs):
                self._snapshots.set_muted(index, False)
        return reset(*args, **kwargs)

    def close(self) -> None:
        Hook.remove_tagged(self._hooked, self)
