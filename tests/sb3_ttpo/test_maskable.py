import inspect

import numpy as np
import pytest
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from sb3_contrib.common.envs import InvalidActionEnvDiscrete, InvalidActionEnvMultiBinary, InvalidActionEnvMultiDiscrete
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from stable_baselines3.common.env_util import make_vec_env

from sb3_ttpo import TTPO, MaskableTTPO, SnapshotSubprocVecEnv
from tests.sb3_ttpo.helpers import EAGER, SMALL, Hook, LedgerEnv, assert_same_weights


class MaskedLedger(LedgerEnv):
    """One action in three is forbidden, depending on the whole state. Taking it is an error."""

    action_space = spaces.Discrete(3)

    def action_masks(self):
        return np.arange(3) != int(self.state[1:].sum()) % 3

    def step(self, action):
        assert self.action_masks()[action]
        return super().step(action)


class MaskedDictLedger(MaskedLedger):
    observation_space = spaces.Dict(state=LedgerEnv.observation_space)

    def reset(self, **arguments):
        return {"state": super().reset(**arguments)[0]}, {}

    def step(self, action):
        state, *rest = super().step(action)
        return {"state": state}, *rest


@pytest.mark.parametrize(
    ("policy", "make_env", "use_masking"),
    [
        ("MlpPolicy", lambda: InvalidActionEnvDiscrete(10, 20, 3), True),
        ("MlpPolicy", lambda: InvalidActionEnvMultiDiscrete([3, 4], 20, 2), True),
        ("MlpPolicy", lambda: InvalidActionEnvMultiBinary(4, 20, 2), True),
        ("MultiInputPolicy", MaskedDictLedger, True),
        ("MlpPolicy", LedgerEnv, False),
    ],
)
def test_equals_maskable_ppo_without_search(policy, make_env, use_masking):
    def train(algorithm, **arguments):
        env = make_vec_env(make_env, 2, seed=0)
        for each in env.envs:
            each.action_space.seed(0)
        return algorithm(policy, env, ent_coef=0.01, **SMALL, **arguments).learn(384, use_masking=use_masking)

    theirs = train(MaskablePPO)
    for fast_mlp in (False, True):
        assert_same_weights(train(MaskableTTPO, max_searches=0, fast_mlp=fast_mlp), theirs)


@pytest.mark.parametrize("in_workers", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_masks_are_those_of_the_restored_state(in_workers):
    def check_masks(callback):
        buffer = callback.model.rollout_buffer
        assert buffer.in_branch.any()
        assert (buffer.action_masks.argmin(-1) == buffer.observations[..., 1:].sum(-1) % 3).all()
        assert callback.locals["action_masks"].shape == (2, 3)

    workers = {"vec_env_cls": SnapshotSubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}} if in_workers else {}
    env = make_vec_env(MaskedLedger, 2, **workers)
    evaluation = MaskableEvalCallback(make_vec_env(MaskedLedger), eval_freq=50, verbose=0)
    model = MaskableTTPO("MlpPolicy", env, **SMALL, **EAGER).learn(256, [Hook(rollout_end=check_masks), evaluation])
    env.close()
    assert model.rollout_buffer.weights.min() < 1


def test_zips_go_both_ways(tmp_path):
    model = MaskableTTPO("MultiInputPolicy", MaskedDictLedger(), **SMALL, **EAGER).learn(64)
    model.save(tmp_path / "ours")
    MaskablePPO.load(tmp_path / "ours", MaskedDictLedger()).save(tmp_path / "theirs")
    loaded = MaskableTTPO.load(tmp_path / "theirs", MaskedDictLedger())
    assert_same_weights(loaded, model, atol=0)
    assert loaded.learn(64).rollout_buffer.in_branch.any()


def test_an_env_without_masks_is_named():
    with pytest.raises(ValueError, match=r"action_masks.*ActionMasker"):
        MaskableTTPO("MlpPolicy", "CartPole-v1").learn(1)


def test_the_search_defaults_are_ttpos():
    def keyword_defaults(cls):
        return {p.name: p.default for p in inspect.signature(cls).parameters.values() if p.kind is p.KEYWORD_ONLY}

    assert keyword_defaults(MaskableTTPO) == keyword_defaults(TTPO)
