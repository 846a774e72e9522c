"""A VecEnv whose envs can leave their episodes for a saved state, and come back."""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_ttpo.checkpoint import Checkpoint
from sb3_ttpo.collect.stepping import StepResult, make_stepper
from sb3_ttpo.compat import normalizes_last, original_observations, original_rewards, seed_next_reset
from sb3_ttpo.observations import Observations, take, with_row
from sb3_ttpo.snapshots import SnapshotReport
from sb3_ttpo.snapshots.check.probe import ActionSampler
from sb3_ttpo.snapshots.undo import Undo
from sb3_ttpo.snapshots.vec.training import TrainingSnapshots


class Simulator:
    """Steps, saves and restores the envs of a VecEnv. It knows no buffer and no strategy.

    An env's ordinary stream of episodes is its *trunk*. `start` puts the trunk aside and runs a *branch* from a saved
    state, which monitors and videos don't record. `resume` returns to the trunk.
    """

    def __init__(self, env: VecEnv):
        self.env = env
        self.observations: Observations = None
        """What the policy sees now."""
        self.in_branch = np.zeros(env.num_envs, dtype=bool)
        """Replaced, never changed in place, so callbacks may keep it."""
        self.normalizer = unwrap_vec_normalize(env)
        self.can_renormalize = normalizes_last(env)
        self._step: Callable[..., StepResult] = env.step
        self._snapshots: TrainingSnapshots | None = None
        self._report: SnapshotReport | None = None
        self._trunks: dict[int, Checkpoint] = {}
        self._undo = Undo()
        self._has_looked_around = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Snapshots can't be copied, so a copied model gets None and builds its own simulator.
        return type(None), ()

    @property
    def snapshots(self) -> TrainingSnapshots:
        """Built at first use, so that training without search works on any VecEnv."""
        if self._snapshots is None:
            self._snapshots = TrainingSnapshots(self.env, is_first=self._report is None)
        return self._snapshots

    def check(self) -> SnapshotReport:
        """The result of the env's self-check, which the first call runs. The env may then need a reset."""
        if not self._has_looked_around:
            sampler = ActionSampler(self.env.unwrapped.observation_space)
            for guard in self.snapshots.guards:
                guard.look_around(sampler.draw())
            self._has_looked_around = True
        if self._report is None:
            self._report = self.snapshots.check()
        return self._report

    def close(self) -> None:
        """Void all checkpoints, and leave nothing of ours in the VecEnv."""
        if self._snapshots is not None:
            self._snapshots.close()
        self._snapshots, self._has_looked_around = None, False

    def take_over(self, observations: Observations, may_compile: bool = False) -> None:
        """Go on from these observations. Others may have stepped, reset or patched the env since our last step."""
        self.observations, self._step = observations, make_stepper(self.env, may_compile)

    def step(self, actions: np.ndarray, *taken: Any) -> StepResult:
        """:param taken: the results of the envs' own ``step``, if the caller has made those calls"""
        result = self._step(actions, *taken)
        self.observations = result[0]
        return result

    def raw_observations(self) -> Observations:
        """The present observations, before ``VecNormalize``."""
        raw = None if self.normalizer is None else original_observations(self.normalizer)
        return self.observations if raw is None else raw

    def raw_rewards(self, rewards: np.ndarray) -> list[float]:
        """The rewards that the last step returned, before ``VecNormalize``."""
        return (rewards if self.normalizer is None else original_rewards(self.normalizer)).tolist()

    def normalize(self, inputs: Observations) -> Observations:
        """What the policy would now see of some ``Segment.inputs``."""
        return self.normalizer.normalize_obs(inputs) if self.normalizer and self.can_renormalize else inputs

    def scale_rewards(self, rewards: np.ndarray) -> np.ndarray:
        return rewards if self.normalizer is None else self.normalizer.normalize_reward(rewards)

    def save(self, index: int, in_full: bool = False) -> Checkpoint:
        """Call it before acting: a step that ends an episode also resets the env.

        :param in_full: so that a restore needs no replay
        """
        seen = take(self.observations, index)
        raw = seen if self.normalizer is None else take(self.raw_observations(), index)
        snapshots = self.snapshots
        return Checkpoint(index, raw, seen, snapshots.save_point(index, in_full), snapshots)

    def start(self, index: int, at: Checkpoint, *, same_luck: bool = False, renormalize: bool = True) -> None:
        """Begin a branch.

        :param same_luck: rewind the env's random generators too, for as long as the branch lasts
        :param renormalize: normalise the checkpoint's observation anew, rather than show what the policy saw then
        """
        self._leave_trunk(index)
        self.snapshots.start(at.snapshot, same_luck)
        seen = self.normalize(at.observation) if renormalize and self.can_renormalize else at.policy_input
        self.observations = with_row(self.observations, index, seen)

    def start_episode(self, index: int, seed: int | None) -> None:
        """Begin a branch with a reset. A VecEnv resets all its envs at once, so the others are put back afterwards."""
        self._leave_trunk(index)
        snapshots, self.observations = self.snapshots, take(self.observations, slice(None))  # A reset may write to it.
        with self._undo.scope() as undo:
            for other in set(range(self.env.num_envs)) - {index}:
                undo.push(snapshots.set_muted, other, bool(self.in_branch[other]))
                undo.push(snapshots.put_back, snapshots.save_point(other, in_full=True))
                snapshots.set_muted(other, True)
                if snapshots.guards:
                    snapshots.guards[other].skip_next_reset()
            undo.push(seed_next_reset, self.env, index, None)
            seed_next_reset(self.env, index, seed)
            observations = self.env.reset()
        self.observations = with_row(self.observations, index, take(observations, index))

    def resume(self, index: int) -> None:
        """End a branch, and go on with the trunk. After Ctrl-C it can be called again."""
        trunk = self._trunks[index]
        try:
            self.snapshots.resume(trunk.snapshot)
        except Exception:
            self._forget_trunk(index)
            self.snapshots.set_muted(index, False)
            raise
        self.observations = with_row(self.observations, index, trunk.policy_input)
        self._forget_trunk(index)

    def _forget_trunk(self, index: int) -> None:
        self.in_branch = with_row(self.in_branch, index, False)
        del self._trunks[index]

    def _leave_trunk(self, index: int) -> None:
        if index not in self._trunks:
            trunk = self.save(index, in_full=True)
            if self.snapshots.guards:
                self.snapshots.guards[index].begin_detour()
            self._trunks[index] = trunk
            self.in_branch = with_row(self.in_branch, index, True)
            self.snapshots.set_muted(index, True)

    def recover(self) -> None:
        """After an error or Ctrl-C at any moment, put every env back on its trunk. Raises the first failure."""
        if self._snapshots is None:
            return
        undo = Undo()  # It makes every call, so one dead worker does not leave the others in their branches.
        for index in self._trunks:
            undo.push(self.resume, index)
        undo.push(self._undo.unwind)
        undo.push(self._snapshots.finish_undoing)
        undo.unwind()
