import warnings

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticCnnPolicy
from stable_baselines3.common.env_util import make_vec_env

from sb3_ttpo import TTPO, MaskableTTPO
from tests.sb3_ttpo.helpers import SMALL, Hook, LedgerEnv, weights_of


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("max_searches", -1),
        ("max_searches", 1.5),
        ("max_searches", True),
        ("length_penalty", 1.1),
        ("length_penalty", float("nan")),
        ("backup", "best"),
        ("search_baseline", -0.5),
        ("search_baseline", "median"),
        ("search_baseline", None),
        ("branch_selection", "greedy"),
        ("branch_weighting", "no"),
        ("pessimistic_vf_clip", 2),
        ("fast_mlp", "yes"),
        ("gamma", 99),
        ("n_epochs", 0),
        ("ent_coef", "auto"),
    ],
)
def test_a_bad_argument_is_named_with_its_value(name, value):
    with pytest.raises(ValueError, match=f"{name}={value!r}.* Use "):
        TTPO("MlpPolicy", "CartPole-v1", **{name: value})


def test_a_bad_value_given_to_load_or_set_later_is_named(tmp_path):
    model = TTPO("MlpPolicy", "CartPole-v1")
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="backup='min'"):
        TTPO.load(tmp_path / "model", backup="min")
    model.max_searches = -2
    with pytest.raises(ValueError, match="max_searches=-2"):
        model.learn(1)


@pytest.mark.parametrize("algorithm", [TTPO, MaskableTTPO])
def test_a_length_penalty_that_the_search_ignores_is_pointed_out(algorithm):
    with pytest.warns(UserWarning, match=r"length_penalty=0\.3 has no effect"):
        algorithm("MlpPolicy", "CartPole-v1", search="peak", length_penalty=0.3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for options in ({}, {"length_penalty": 0.3}, {"search": "peak", "length_penalty": 0.3, "max_searches": 0}):
            algorithm("MlpPolicy", "CartPole-v1", **options)


@pytest.mark.parametrize("algorithm", [TTPO, MaskableTTPO])
@pytest.mark.parametrize("policy", ["MlpLstmPolicy", RecurrentActorCriticCnnPolicy])
def test_recurrent_policies_are_refused(algorithm, policy):
    with pytest.raises(ValueError, match=r"recurrent.*RecurrentTTPO"):
        algorithm(policy, "CartPole-v1")


@pytest.mark.parametrize("fast_mlp", [True, False])
@pytest.mark.parametrize("max_searches", [0, 1])
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
@pytest.mark.parametrize("what", ["reward", "value", "observation"])
def test_a_number_that_is_not_finite_is_named_and_nothing_is_learned_from_it(
    what, bad, max_searches, fast_mlp, monkeypatch
):
    # Importing some packages turns this check of torch's off, and torch then raises another error.
    monkeypatch.setattr("torch.distributions.Distribution._validate_args", bool(max_searches))

    class Spoiling(gym.Wrapper):
        is_on = False

        def step(self, action):
            observation, reward, *rest = self.env.step(action)
            if Spoiling.is_on and what != "value":
                observation, reward = (observation, bad) if what == "reward" else (observation * 0 + bad, reward)
            return observation, reward, *rest

    def spoil(callback):
        Spoiling.is_on = True
        if what == "value":
            model.policy.value_net.bias.data.fill_(bad)

    env = make_vec_env(LedgerEnv, wrapper_class=Spoiling)
    model = TTPO("MlpPolicy", env, max_searches=max_searches, fast_mlp=fast_mlp, **SMALL)
    before = weights_of(model)
    with np.errstate(invalid="ignore"), pytest.raises(ValueError, match=f"The {what} of env 0 .*{bad}"):
        model.learn(64, Hook(spoil))
    assert (weights_of(model) == before)[:-1].all()


def test_a_nan_reward_is_found_among_many_envs():
    env = make_vec_env("CartPole-v1", 120, seed=0)
    env.envs[117] = gym.wrappers.TransformReward(env.envs[117], lambda reward: np.nan)
    with pytest.raises(ValueError, match="The reward of env 117 has become nan by timestep 120"):
        TTPO("MlpPolicy", env, search="off", **SMALL).learn(1)
