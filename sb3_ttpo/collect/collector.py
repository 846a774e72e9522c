"""The collection loop: PPO's, with branches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.collect.branches import Branches
from sb3_ttpo.collect.finite import check_observations, check_step
from sb3_ttpo.engines import Act, Engine
from sb3_ttpo.observations import Observations
from sb3_ttpo.sim.simulator import Simulator
from sb3_ttpo.sim.vector import GymnasiumVectorEnv


class Learner(NamedTuple):
    """All that the loop asks of a model, or tells it."""

    engine: Callable[[], Engine]
    """Asked again after a callback, which may have changed the policy."""
    count_steps: Callable[[int], int]
    """Adds to the steps taken, and returns their total."""
    note_infos: Callable[[Any, np.ndarray], None]
    before_step: Callable[[], None]
    """Comes before each step that `on_step` will see."""
    show_step: Callable[[dict[str, Any]], None] | None
    """Gets the variables of PPO's loop, before `on_step`."""
    on_step: Callable[[], bool] | None
    """Returns False to stop."""
    action_masks: Callable[[], np.ndarray] | None
    sde_sample_freq: int


class Rollout(NamedTuple):
    """The result of `Collector.collect`. The steps themselves are in the buffer."""

    is_full: bool
    """False if a callback has stopped it."""
    variables: dict[str, Any]
    """Those of PPO's loop, as they are at its end."""


class Collector:
    """Fills the buffer once, from the simulator's present observations."""

    def __init__(
        self, simulator: Simulator, branches: Branches, buffer: TreeRolloutBuffer, engine: Engine, learner: Learner
    ):
        self.simulator, self.branches, self.buffer, self.learner = simulator, branches, buffer, learner
        self.engine, self.timestep = engine, learner.count_steps(0)

    def collect(self) -> Rollout:
        """Unless it raises, every env is back on its trunk afterwards."""
        simulator, branches, buffer, learner = self.simulator, self.branches, self.buffer, self.learner
        vector_env = base if isinstance(base := simulator.env.unwrapped, GymnasiumVectorEnv) else None
        state = branches.policy_state
        branches.begin(self.engine)
        for n_steps in range(buffer.buffer_size):
            # Act, and save the states that a branch may start from.
            engine, observations, episode_starts = self.engine, simulator.observations, simulator.episode_starts
            if learner.sde_sample_freq > 0 and n_steps % learner.sde_sample_freq == 0:
                engine.policy.reset_noise(buffer.n_envs)
            if learner.on_step is not None:
                learner.before_step()
            masks = None if learner.action_masks is None else learner.action_masks()
            act = self._act(observations, masks, memory := state.memory)
            branches.before_step(act.values, masks)
            actions = branches.overrule(self._fit_to_action_space(act.actions), masks)

            # Step. Trunk and branch steps count alike.
            new_obs, rewards, dones, infos = outcome = simulator.step(actions)
            branches.after_step(actions, rewards, dones)
            state.remember(act.memory, dones if vector_env is None else dones | vector_env.was_idle)
            self.timestep = learner.count_steps(buffer.n_envs)
            was_reset = False
            if learner.on_step is not None:
                if learner.show_step is not None:
                    learner.show_step(self._variables(n_steps, observations, act, actions, outcome))
                if not learner.on_step():
                    branches.return_to_trunks()
                    if branches.strategy is None:  # PPO goes on from before this step. No snapshot would match that.
                        simulator.take_over(observations, episode_starts)
                        state.memory = memory
                    return Rollout(False, {})
                was_reset = branches.take_edit()
                self.engine = learner.engine()
            check_step("reward", rewards, self.timestep)
            learner.note_infos(branches.trunk_infos(infos), dones)

            # Store the step. Each env whose segment is over then starts a branch, or goes on with its trunk.
            ended = dones.nonzero()[0].tolist()
            self._bootstrap(ended, outcome, was_reset, act.memory)
            if vector_env is not None:
                buffer.trained[buffer.pos] = ~vector_env.was_idle
            engine.store(buffer, observations, act, rewards, episode_starts, memory)
            if was_reset:
                branches.reset_envs()
                new_obs, dones = simulator.observations, simulator.episode_starts
            else:
                branches.redirect(ended, infos, self.engine)

        variables = self._variables(buffer.buffer_size, observations, act, actions, (new_obs, rewards, dones, infos))
        return Rollout(True, variables | {"values": self._finish(new_obs, dones)})

    def _act(self, observations: Observations, masks: np.ndarray | None, memory: Any) -> Act:
        try:
            act = self.engine.act(observations, masks, memory)
        except (ValueError, RuntimeError):  # torch refuses a NaN too, but without saying where it came from
            check_observations(observations, self.timestep)
            raise
        check_step("value", act.values, self.timestep, observations)
        return act

    def _fit_to_action_space(self, actions: np.ndarray) -> np.ndarray:
        policy = self.engine.policy
        if not isinstance(space := policy.action_space, spaces.Box):
            return actions
        if policy.squash_output:
            return policy.unscale_action(actions)
        return np.minimum(np.maximum(actions, space.low), space.high)

    def _variables(
        self, n_steps: int, observations: Observations, act: Act, actions: np.ndarray, outcome: tuple[Any, ...]
    ) -> dict[str, Any]:
        """Callbacks read these by name."""
        new_obs, rewards, dones, infos = outcome
        return {
            "n_steps": n_steps,
            "actions": act.actions,
            "clipped_actions": actions,
            "new_obs": new_obs,
            "rewards": rewards,
            "dones": dones,
            "infos": infos,
            "in_branch": self.simulator.in_branch,
            **self.engine.step_locals(observations, act),
        }

    def _bootstrap(
        self, ended: list[int], outcome: tuple[Any, ...], was_reset: bool = False, memory: Any = None
    ) -> None:
        """Where an episode was cut off rather than finished, add the value of what was to come to its reward."""
        (new_obs, rewards, dones, infos), gamma = outcome, self.buffer.gamma
        for index in ended:
            last_observation = infos[index].get("terminal_observation")
            if last_observation is not None and infos[index].get("TimeLimit.truncated", False):
                own_memory = None if memory is None else memory[index : index + 1]
                rewards[index] += gamma * self.engine.terminal_value(last_observation, own_memory)
        if was_reset:  # A callback has reset the env, which cut off every running episode.
            rewards += gamma * ~dones * self.engine.values(new_obs, memory)

    def _finish(self, last_observations: Observations, dones: np.ndarray) -> th.Tensor:
        """Grow the trees, and back their advantages up. Returns the values of the last observations."""
        check_observations(self.buffer.observations, self.timestep, env_axis=1)
        last_values = self.engine.values(last_observations, self.branches.policy_state.memory)
        values = th.as_tensor(last_values[:, None], device=self.buffer.device)
        self.branches.return_to_trunks()
        self.buffer.compute_returns_and_advantage(last_values=values, dones=dones)
        return values
