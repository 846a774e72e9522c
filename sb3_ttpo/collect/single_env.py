"""The collection loop for the commonest set-up, where `Collector` would take 15% to 60% longer.

Most steps are *quiet*: no episode or segment ends, so all there is to do is act, step and normalise. Those write to
arrays that are made once for the rollout. Every other step goes through the same code as in `Collector`.
"""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_ttpo.collect.collector import Collector, Learner, Rollout
from sb3_ttpo.collect.finite import check_step
from sb3_ttpo.engines import CompiledEngine, Engine
from sb3_ttpo.sim.stepping import QuietNormalizer, is_one_lean_env

MAX_NUMBERS = 1 << 22  # in a rollout's observations, which it holds twice more


def fits_single_env_loop(learner: Learner, engine: Engine, env: Any, n_steps: int) -> bool:
    """Whether `SingleEnvCollector` can do the work. Nothing may be watching the steps, or need to be asked at each."""
    if not (isinstance(engine, CompiledEngine) and learner.on_step is None and is_one_lean_env(env)):
        return False
    policy, actions = engine.policy, engine.policy.action_space
    return (
        (isinstance(actions, spaces.Discrete) or (actions.dtype == np.float32 and len(actions.shape) == 1))
        and policy.features_dim == env.observation_space.shape[0]  # Compiled code checks no bounds.
        and not (getattr(policy, "use_sde", False) or hasattr(policy, "lstm_actor"))
        and getattr(learner.note_infos, "__func__", None) is BaseAlgorithm._update_info_buffer
        and n_steps * env.observation_space.shape[0] <= MAX_NUMBERS
    )


class SingleEnvCollector(Collector):
    """Gives the same buffer as `Collector`, to the bit."""

    engine: CompiledEngine

    def collect(self) -> Rollout:
        simulator, n_steps = self.simulator, self.buffer.buffer_size
        space: Any = simulator.env.unwrapped.observation_space
        steps, rewards = self.branches.steps, np.empty((2, n_steps), np.float32)
        # What one step observes is the next one's state. After an ending, `note_observations` puts that right.
        raw = steps.observations[1:] if steps.is_normalized else np.empty((n_steps, 1, *space.shape), space.dtype)
        normalizer = None if simulator.normalizer is None else QuietNormalizer(simulator.normalizer, raw, rewards)
        try:
            return self._play(raw, rewards, normalizer)
        finally:
            if normalizer is not None:
                normalizer.hand_back()

    def _play(self, raw: np.ndarray, rewards: np.ndarray, normalizer: QuietNormalizer | None) -> Rollout:
        simulator, branches, buffer, count_steps = self.simulator, self.branches, self.buffer, self.learner.count_steps
        actor = self.engine.actor_for_one_env(len(raw))
        (env,), act, stored = simulator.env.unwrapped.envs, actor.act, buffer.observations  # type: ignore[attr-defined]
        raw_rewards, no_starts, first, masks = rewards[0], np.zeros(1, bool), 0, None
        actions, action_masks = actor.for_the_env, self.learner.action_masks
        branches.steps.actions, branches.steps.rewards = actions, raw_rewards[:, None]
        branches.begin(self.engine)
        buffer.episode_starts[0] = simulator.episode_starts
        for row, observed in enumerate(raw):
            stored[row] = observations = simulator.observations
            if action_masks is not None:
                buffer.action_masks[row] = masks = action_masks()  # type: ignore[attr-defined]
            if not math.isfinite(act(observations, row, masks)):
                check_step("value", actor.values[row], count_steps(0), observations)
            if branches.needs_each_step or masks is not None:
                branches.before_step(actor.values[row], masks)
                actions[row] = branches.overrule(actions[row], masks)

            simulator.observations = None
            observed[0], raw_rewards[row], terminated, truncated, info = result = env.step(actions[row, 0])
            self.timestep = count_steps(1)
            is_quiet = not (terminated or truncated or "episode" in info) and math.isfinite(raw_rewards.item(row))
            if is_quiet and row + 1 < branches.next_stop:
                simulator.episode_starts, buffer.pos = no_starts, row + 1
                simulator.observations = observed if normalizer is None else normalizer.step(row, observed)
                continue

            if normalizer is not None:
                normalizer.hand_back()
            _, last_reward, dones, infos = outcome = simulator.step(actions[row], [result])
            branches.after_step(actions[row], last_reward, dones)
            check_step("reward", last_reward, self.timestep)
            self.learner.note_infos(branches.trunk_infos(infos), dones)
            self._bootstrap(ended := dones.nonzero()[0].tolist(), outcome)
            actor.store(buffer, slice(first, row + 1))
            buffer.rewards[first:row, 0], buffer.rewards[row] = rewards[int(bool(normalizer)), first:row], last_reward
            buffer.pos = first = row + 1
            buffer.full = first == len(raw)
            branches.redirect(ended, infos, self.engine)
            branches.steps.note_observations(first)
            buffer.episode_starts[first : first + 1] = simulator.episode_starts
        actor.end_rollout()
        variables = self._variables(len(raw), observations, actor.last_act(masks), actions[-1], outcome)
        return Rollout(True, variables | {"values": self._finish(outcome[0], dones)})
