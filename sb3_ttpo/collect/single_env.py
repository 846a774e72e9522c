"""The collection loop for the commonest set-up, where Python's own overhead would be half of the time.

Most steps are *quiet*: no episode or segment ends, so all there is to do is act, step and normalise. Those write to
arrays that are made once for the rollout. Every other step goes through the same code as in `Collector`.
"""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_ttpo.collect.callbacks import is_empty
from sb3_ttpo.collect.finite import check_step
from sb3_ttpo.collect.loop import Collector
from sb3_ttpo.engines import CompiledEngine, Engine
from sb3_ttpo.sim.stepping import QuietNormalizer, is_one_lean_env

MAX_NUMBERS = 1 << 22  # in a rollout's observations, which it holds twice more


def fits_single_env_loop(model: Any, engine: Engine, env: Any, callback: Any) -> bool:
    """Whether `SingleEnvCollector` can do the work. Nothing may be watching the steps, or need to be asked at each."""
    if not (isinstance(engine, CompiledEngine) and is_empty(callback) and is_one_lean_env(env)):
        return False
    actions = model.action_space
    return (
        (isinstance(actions, spaces.Discrete) or (actions.dtype == np.float32 and len(actions.shape) == 1))
        and model.policy.features_dim == env.observation_space.shape[0]  # Compiled code checks no bounds.
        and not (model.use_sde or model._is_maskable)
        and getattr(model._update_info_buffer, "__func__", None) is BaseAlgorithm._update_info_buffer
        and model.n_steps * env.observation_space.shape[0] <= MAX_NUMBERS
    )


class SingleEnvCollector(Collector):
    """Gives the same buffer as `Collector`, to the bit."""

    engine: CompiledEngine

    def _fill_buffer(self, n_rollout_steps: int) -> bool:
        simulator = self.simulator
        space: Any = simulator.env.unwrapped.observation_space
        raw = np.empty((n_rollout_steps, 1, *space.shape), space.dtype)
        rewards = np.empty((2, n_rollout_steps), np.float32)
        normalizer = None if simulator.normalizer is None else QuietNormalizer(simulator.normalizer, raw, rewards)
        self.search.begin()
        try:
            self._back_up(*self._play(raw, rewards, normalizer))
        finally:
            if normalizer is not None:
                normalizer.hand_back()
        return True

    def _play(self, raw: np.ndarray, rewards: np.ndarray, normalizer: QuietNormalizer | None) -> tuple[Any, Any]:
        """Returns the last observations, and whether the last step ended an episode."""
        model, simulator, search, buffer = self.model, self.simulator, self.search, self.buffer
        actor = self.engine.actor_for_one_env(len(raw))
        (env,), act, stored = simulator.env.unwrapped.envs, actor.act, buffer.observations  # type: ignore[attr-defined]
        raw_rewards, is_searching, first = rewards[0], search.is_active, 0
        buffer.episode_starts[0] = search.episode_starts
        for row, observed in enumerate(raw):
            stored[row] = observations = simulator.observations
            value, actions = act(observations, row)
            if not math.isfinite(value):
                check_step("value", actor.values[row], model.num_timesteps, observations)
            if is_searching:
                search.save_states(actor.values[row])
                actions = search.overrule(actions, None)

            self._is_stepping = True
            observed[0], raw_rewards[row], terminated, truncated, info = result = env.step(actions[0])
            model.num_timesteps += 1
            reward = raw_rewards.item(row)
            is_quiet = not (terminated or truncated or "episode" in info) and math.isfinite(reward)
            if is_quiet and row + 1 < search.next_pause and row + 1 < len(raw):
                simulator.observations = observed if normalizer is None else normalizer.step(row, observed)
                search.note_quiet_step(actions, reward)
                self._is_stepping, buffer.pos = False, row + 1
                continue

            if normalizer is not None:
                normalizer.hand_back()
            new_obs, last_reward, dones, infos = outcome = simulator.step(actions, [result])
            search.note_step(actions, last_reward, dones)
            self._is_stepping = False
            check_step("reward", last_reward, model.num_timesteps)
            model._update_info_buffer(search.trunk_infos(infos), dones)
            self._bootstrap(ended := dones.nonzero()[0].tolist(), outcome)
            actor.store(buffer, slice(first, row + 1))
            buffer.rewards[first:row, 0], buffer.rewards[row] = rewards[int(bool(normalizer)), first:row], last_reward
            buffer.pos = first = row + 1
            buffer.full = first == len(raw)
            search.redirect(dones, ended, infos, self.engine.values)
            buffer.episode_starts[first : first + 1] = search.episode_starts
        actor.end_rollout()
        return new_obs, dones
