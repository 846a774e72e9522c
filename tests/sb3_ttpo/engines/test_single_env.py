"""The loop for a single env gives what the general one gives, which a callback that watches steps selects."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from sb3_ttpo import TTPO, MaskableTTPO, Pairs
from sb3_ttpo.collect.single_env import SingleEnvCollector
from sb3_ttpo.engines.compiled.noise import RolloutNoise
from tests.sb3_ttpo.conftest import IS_OLDEST
from tests.sb3_ttpo.helpers import ACTION_SPACES, EAGER, SMALL, Hook, NoiseEnv, assert_same_weights, noise_env

SEARCHES = {
    "off": lambda: {"search": "off"},
    "auto": dict,
    "paper": lambda: EAGER,
    "horizon": lambda: EAGER | {"branch_horizon": 2},
    "pairs": lambda: {"search": Pairs(5)},
    "explore": lambda: {"search": "explore"},
}
DOUBLES = gym.spaces.Box(-3, 3, (2,), np.float64)
ENVS = {
    "discrete": lambda: noise_env(),
    "doubles": lambda: noise_env(observation_space=DOUBLES, action_space=ACTION_SPACES["box"]),
    "normalised": lambda: VecNormalize(noise_env(observation_space=DOUBLES), clip_obs=1.2, clip_reward=0.5),
    "rewards only": lambda: VecNormalize(noise_env(action_space=ACTION_SPACES["box"]), norm_obs=False),
    "observations only": lambda: VecNormalize(make_vec_env("Pendulum-v1", seed=0), norm_reward=False),
    "frozen": lambda: VecNormalize(noise_env(), training=False),
}


@pytest.fixture
def lean_rollouts(monkeypatch):
    calls, play = [], SingleEnvCollector._play
    monkeypatch.setattr(SingleEnvCollector, "_play", lambda *args: calls.append(1) or play(*args))
    return calls


@pytest.mark.parametrize("env", ENVS)
@pytest.mark.parametrize("search", SEARCHES)
def test_both_loops_train_alike_to_the_bit(env, search, lean_rollouts):
    lean, general = (
        TTPO("MlpPolicy", ENVS[env](), **SMALL | SEARCHES[search]()).learn(384, callback) for callback in (None, Hook())
    )
    assert len(lean_rollouts) == 6 or (IS_OLDEST and lean.get_vec_normalize_env())  # SB3 2.4's is left to step itself.
    assert_same_weights(lean, general, atol=0)
    assert [each["r"] for each in lean.ep_info_buffer] == [each["r"] for each in general.ep_info_buffer]
    assert (lean._last_obs == general._last_obs).all() and lean._last_episode_starts == general._last_episode_starts
    for name in ("obs_rms", "ret_rms"):
        if name in vars(lean.env):
            np.testing.assert_equal(vars(vars(lean.env)[name]), vars(vars(general.env)[name]))


class Masked(gym.Wrapper):
    def action_masks(self):
        return [True, round(1e5 * self.unwrapped.state[2]) % 3 > 0]


@pytest.mark.parametrize("use_masking", [True, False])
@pytest.mark.parametrize("search", SEARCHES)
def test_both_loops_train_alike_with_masks(search, use_masking, lean_rollouts):
    def train(callback):
        model = MaskableTTPO("MlpPolicy", Masked(gym.make("CartPole-v1")), **SMALL | SEARCHES[search]())
        return model.learn(384, callback, use_masking=use_masking)

    lean, general = train(None), train(Hook())
    assert len(lean_rollouts) == 6 and lean.rollout_buffer.action_masks.all() != use_masking
    assert_same_weights(lean, general, atol=0)


class TorchLuck(NoiseEnv):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + torch.rand(1).item(), *rest


@pytest.mark.parametrize(
    ("make_env", "draws_ahead"),
    [
        (noise_env, True),
        (ENVS["doubles"], True),
        (lambda: make_vec_env(TorchLuck, seed=0), False),
        (lambda: noise_env(action_space=gym.spaces.Box(-1, 1, (17,))), False),
    ],
)
def test_noise_is_drawn_ahead_only_where_it_stays_the_same(make_env, draws_ahead, monkeypatch):
    singly, draw = [], RolloutNoise._drawn_one_by_one
    monkeypatch.setattr(RolloutNoise, "_drawn_one_by_one", lambda *args: singly.append(1) or draw(*args))
    lean, general = (TTPO("MlpPolicy", make_env(), search="off", **SMALL).learn(192, each) for each in (None, Hook()))
    assert_same_weights(lean, general, atol=0)
    assert len(singly) == (1 if draws_ahead else 3) or IS_OLDEST  # Its torch may fill tensors otherwise.


def test_whatever_might_watch_a_step_keeps_the_general_loop(lean_rollouts):
    class Watching(TTPO):
        def _update_info_buffer(self, *args):
            super()._update_info_buffer(*args)

    Watching("MlpPolicy", noise_env(), **SMALL).learn(64)
    TTPO("MlpPolicy", VecFrameStack(noise_env(), 2), **SMALL).learn(64)
    TTPO("MlpPolicy", noise_env(2), **SMALL).learn(64)
    assert not lean_rollouts


@pytest.mark.parametrize("env", ["discrete", "doubles"])
def test_a_callback_that_ignores_steps_keeps_the_short_loop_and_sees_what_it_would_have(env, lean_rollouts):
    class AtTheEnd(BaseCallback):
        def _on_step(self):
            """Nothing to do here."""
            return True

        def _on_rollout_end(self):
            names = [
                "actions",
                "clipped_actions",
                "new_obs",
                "rewards",
                "dones",
                "obs_tensor",
                "values",
                "log_probs",
            ]
            seen.append(
                [
                    self.n_calls,
                    self.num_timesteps,
                    self.locals["n_steps"],
                    *(self.locals[name].tolist() for name in names),
                ]
            )

    seen = []
    for other in (ConvertCallback(lambda *_: True), Hook()):
        TTPO("MlpPolicy", ENVS[env](), **SMALL).learn(192, [AtTheEnd(), other])
    assert len(lean_rollouts) == 3
    assert seen[:3] == seen[3:]


@pytest.mark.parametrize("part", [0, 1])
def test_a_nan_is_named(part):
    class Broken(NoiseEnv):
        def step(self, action):
            result = list(super().step(action))
            result[part] *= np.nan if self.time == 3 else 1
            return tuple(result)

    with pytest.raises(ValueError, match=f"The {['observation', 'reward'][part]} of env 0 has become nan"):
        TTPO("MlpPolicy", Broken(), search="off", **SMALL).learn(64)
