"""The collection loop: PPO's, with branches."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.collect.callbacks import episode_counters, is_empty
from sb3_ttpo.collect.finite import check_observations, check_step
from sb3_ttpo.collect.search import NoSearch, Search
from sb3_ttpo.engines import Act, Engine
from sb3_ttpo.sim.host import Edit
from sb3_ttpo.sim.simulator import Simulator


class Collector:
    """Fills the buffer once.

    :param model: a ``TreeSearchAlgorithm``
    """

    def __init__(
        self,
        model: Any,
        engine: Engine,
        simulator: Simulator,
        search: Search,
        callback: BaseCallback,
        buffer: TreeRolloutBuffer,
    ):
        self.model, self.simulator, self.search, self.callback, self.buffer = model, simulator, search, callback, buffer
        self.engine = engine
        self.edit: Edit | None = None
        """What a callback did that ended this rollout's search."""
        self._edit: Edit | None = None  # in this step
        self._is_watched = not is_empty(callback)
        self._episode_counters = episode_counters(callback)
        self._is_stepping = False
        self._box = model.action_space if isinstance(model.action_space, spaces.Box) else None
        self._is_squashed = model.policy.squash_output

    def collect(self, n_rollout_steps: int) -> bool:
        """Returns False if a callback stopped training. However it ends, every env is back on its trunk."""
        try:
            is_full = self._fill_buffer(n_rollout_steps)
            self._return_to_trunks(is_full)
        except BaseException:
            self.model._last_obs = None
            with suppress(Exception):  # The error that ended the rollout is the one to report.
                self.simulator.recover()
                self._return_to_trunks(is_full=False)
            raise
        return is_full

    def _fill_buffer(self, n_rollout_steps: int) -> bool:
        model, simulator, search, buffer = self.model, self.simulator, self.search, self.buffer
        search.begin()
        for n_steps in range(n_rollout_steps):
            # Act, and save the states that a branch may start from.
            self._update_model()
            if model.use_sde and model.sde_sample_freq > 0 and n_steps % model.sde_sample_freq == 0:
                model.policy.reset_noise(buffer.n_envs)
            engine, masks = self.engine, model._action_masks()
            act = self._act(masks)
            search.save_states(act.values)
            actions = search.overrule(self._fit_to_action_space(act.actions), masks)

            # Step. Trunk and branch steps count alike.
            self._is_stepping = True
            new_obs, rewards, dones, infos = outcome = simulator.step(actions)
            search.note_step(actions, rewards, dones)
            self._is_stepping = False
            model.num_timesteps += buffer.n_envs
            if self._is_watched and not self._call_back(n_steps, act, actions, outcome):
                return False
            check_step("reward", rewards, model.num_timesteps)
            model._update_info_buffer(search.trunk_infos(infos), dones)

            # Store the step. Each env whose segment is over then starts a branch, or goes on with its trunk.
            ended = dones.nonzero()[0].tolist()
            was_reset = self._edit is not None and self._edit.was_reset
            if ended or was_reset:
                self._bootstrap(ended, outcome, was_reset)
            engine.store(buffer, model._last_obs, act, rewards, model._last_episode_starts)
            if self._edit is not None:
                search.cut_branches()
            if was_reset:
                search.start_afresh()
                new_obs, dones = simulator.observations, search.episode_starts
            else:
                search.redirect(dones, ended, infos, self.engine.values)

        values = self._back_up(new_obs, dones)
        variables = self._ppo_locals(n_rollout_steps, act, actions, (new_obs, rewards, dones, infos))
        self.callback.update_locals(variables | {"values": values})
        return True

    def _back_up(self, last_observations: Any, dones: np.ndarray) -> th.Tensor:
        """Grow the trees, and back their advantages up. Returns the values of the last observations."""
        check_observations(self.buffer.observations, self.model.num_timesteps, env_axis=1)
        values = th.as_tensor(self.engine.values(last_observations)[:, None], device=self.model.device)
        self.buffer.compute_returns_and_advantage(last_values=values, dones=dones)
        return values

    def _update_model(self) -> None:
        """SB3 keeps these two on the model, where callbacks read them and ``learn`` goes on from them."""
        self.model._last_obs, self.model._last_episode_starts = self.simulator.observations, self.search.episode_starts

    def _act(self, masks: np.ndarray | None) -> Act:
        observations, timestep = self.simulator.observations, self.model.num_timesteps
        try:
            act = self.engine.act(observations, masks)
        except (ValueError, RuntimeError):  # torch refuses a NaN too, but without saying where it came from
            check_observations(observations, timestep)
            raise
        check_step("value", act.values, timestep, observations)
        return act

    def _fit_to_action_space(self, actions: np.ndarray) -> np.ndarray:
        if (space := self._box) is None:
            return actions
        if self._is_squashed:
            return self.model.policy.unscale_action(actions)
        return np.minimum(np.maximum(actions, space.low), space.high)

    def _call_back(self, n_steps: int, act: Act, actions: np.ndarray, outcome: tuple[Any, ...]) -> bool:
        self.callback.update_locals(self._ppo_locals(n_steps, act, actions, outcome))
        for counter in self._episode_counters:
            counter.locals = counter.locals | {"dones": outcome[2] & ~self.simulator.in_branch}
        if self.search.is_active:
            goes_on, self._edit = self.simulator.call_back(self.callback.on_step)
        else:
            goes_on = self.callback.on_step()
        if self._edit is not None:
            self.edit = self.edit or self._edit
            self.search.stop()
        if not goes_on:
            # PPO goes on from the observation before this step. With search we can't: no snapshot would match it.
            if isinstance(self.search, NoSearch):
                self.simulator.observations = self.model._last_obs
            return False
        if not self.engine.serves(self.model.policy):
            self.engine = self.model._choose_engine()
        return True

    def _ppo_locals(self, n_steps: int, act: Act, actions: np.ndarray, outcome: tuple[Any, ...]) -> dict[str, Any]:
        """Callbacks read the variables of PPO's loop by name."""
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
            **self.engine.step_locals(self.model._last_obs, act),
        }

    def _bootstrap(self, ended: list[int], outcome: tuple[Any, ...], was_reset: bool = False) -> None:
        """Where an episode was cut off rather than finished, add the value of what was to come to its reward."""
        (new_obs, rewards, dones, infos), gamma = outcome, self.model.gamma
        for index in ended:
            last_observation = infos[index].get("terminal_observation")
            if last_observation is not None and infos[index].get("TimeLimit.truncated", False):
                rewards[index] += gamma * self.engine.terminal_value(last_observation)
        if was_reset:  # A callback has reset the env, which cut off every running episode.
            rewards += gamma * ~dones * self.engine.values(new_obs)

    def _return_to_trunks(self, is_full: bool) -> None:
        self.model._last_obs = None  # If the return fails, this makes the next learn() reset the env.
        if not is_full:
            self.search.strategy.abandon_segments()
        self.search.return_to_trunks()
        if not self._is_stepping:  # After half a step, nobody knows what the env would show.
            self._update_model()
