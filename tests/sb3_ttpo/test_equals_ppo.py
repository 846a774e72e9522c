"""With max_searches=0, TTPO is SB3's PPO, on both paths."""

import inspect

import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticCnnPolicy
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ttpo import TTPO
from tests.sb3_ttpo.helpers import (
    ACTION_SPACES,
    OBSERVATION_SPACES,
    SMALL,
    Hook,
    assert_same_weights,
    noise_env,
    record_logs,
)


class Negative(ActorCriticCnnPolicy):
    def extract_features(self, obs, features_extractor=None):
        return super().extract_features(255 - obs, features_extractor)


def cnn_case(space=OBSERVATION_SPACES["image"], policy="CnnPolicy", **policy_kwargs):
    return lambda: noise_env(observation_space=space), {"policy": policy, "n_steps": 32, "policy_kwargs": policy_kwargs}


CASES = {
    "cartpole": (lambda: "CartPole-v1", {}),
    "several_envs": (lambda: make_vec_env("CartPole-v1", 3), {"ent_coef": 0.05}),
    "value_clipping": (lambda: VecNormalize(make_vec_env("Pendulum-v1")), {"clip_range_vf": 0.01, "ent_coef": 0.01}),
    "hopper": (lambda: VecNormalize(make_vec_env("Hopper-v5", 8)), {"batch_size": 128}),
    "gsde": (lambda: make_vec_env("Pendulum-v1", 2), {"use_sde": True, "sde_sample_freq": 4}),
    "gsde_squashed": (lambda: "Pendulum-v1", {"use_sde": True, "policy_kwargs": {"squash_output": True}}),
    "schedules": (noise_env, {"learning_rate": lambda left: 1e-3 * left, "clip_range": lambda left: 0.01 * left}),
    "target_kl": (noise_env, {"target_kl": 2e-4, "learning_rate": 1e-3, "n_epochs": 8}),
    "ragged_minibatch": (noise_env, {"n_steps": 65}),
    "no_whitening": (noise_env, {"normalize_advantage": False, "policy_kwargs": {"activation_fn": th.nn.ReLU}}),
    "cnn": cnn_case(),
    "cnn_unscaled": cnn_case(normalize_images=False),
    "cnn_floats": cnn_case(spaces.Box(0, 1, (1, 36, 36)), features_extractor_kwargs={"normalized_image": True}),
    "cnn_subclass": cnn_case(policy=Negative),
    **{
        f"{name}_actions": (lambda space=space: noise_env(2, action_space=space), {"ent_coef": 0.01})
        for name, space in ACTION_SPACES.items()
    },
    **{
        f"{name}_observations": (
            lambda space=space: noise_env(2, observation_space=space),
            {"policy": "MultiInputPolicy"} if name == "dict" else {},
        )
        for name, space in OBSERVATION_SPACES.items()
    },
}


def train(algorithm, case, **arguments):
    make_env, options = CASES[case]
    model = algorithm(env=make_env(), **{"policy": "MlpPolicy", **SMALL, **options, **arguments})
    rows = record_logs(model)
    return model.learn(4 * model.n_steps * model.n_envs), rows


@pytest.mark.filterwarnings("ignore:You have specified a mini-batch size")
@pytest.mark.parametrize("case", CASES)
def test_parameters_and_logs_equal_ppos(case):
    ppo, ppo_rows = train(PPO, case)
    for fast_mlp in ("auto", False):
        ttpo, rows = train(TTPO, case, max_searches=0, fast_mlp=fast_mlp)
        assert (ttpo.torch_path_reason is None) == (fast_mlp == "auto" and not case.startswith("cnn"))
        assert_same_weights(ttpo, ppo)
        assert ttpo._n_updates == ppo._n_updates
        for row, expected in zip(rows, ppo_rows, strict=True):
            assert row.keys() == expected.keys()
            for key in row.keys() - {"time/fps", "time/time_elapsed"}:
                assert row[key] == pytest.approx(expected[key], rel=1e-3, abs=1e-5), key


def test_the_target_kl_case_really_stops_early():
    assert train(TTPO, "target_kl", max_searches=0)[0]._n_updates < 4 * 8


@pytest.mark.parametrize("fast_mlp", [True, False])
def test_callbacks_that_edit_rewards_or_stop_training_act_as_with_ppo(fast_mlp):
    def shape_and_stop(callback):
        callback.locals["rewards"] += 0.1 * callback.locals["values"].numpy().ravel()
        return callback.num_timesteps != 100

    def run(model):
        return model.learn(256, Hook(shape_and_stop)).learn(128, Hook(shape_and_stop), reset_num_timesteps=False)

    ppo = run(PPO("MlpPolicy", "CartPole-v1", **SMALL))
    assert_same_weights(run(TTPO("MlpPolicy", "CartPole-v1", max_searches=0, fast_mlp=fast_mlp, **SMALL)), ppo)


def test_the_signature_starts_with_ppos():
    ours, theirs = (list(inspect.signature(cls).parameters.values()) for cls in (TTPO, PPO))
    assert [(p.name, p.default) for p in ours[: len(theirs)]] == [(p.name, p.default) for p in theirs]
    assert issubclass(TTPO, OnPolicyAlgorithm)
