"""RecurrentTTPO is RecurrentPPO without search, and with search every step has the memory of its own past."""

from copy import deepcopy
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import torch as th
from sb3_contrib import RecurrentPPO
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ttpo import TTPO, Explore, Pairs
from sb3_ttpo.engines import CompiledEngine, Imitation
from sb3_ttpo.engines.base import Episodes
from sb3_ttpo.recurrent import RecurrentTTPO
from sb3_ttpo.recurrent.torch_path import RecurrentTorchEngine
from tests.sb3_ttpo.engines.test_gradient import OBJECTIVE, VARIATIONS
from tests.sb3_ttpo.helpers import (
    ACTION_SPACES,
    EAGER,
    OBSERVATION_SPACES,
    SMALL,
    Hook,
    assert_same_weights,
    noise_env,
    record_logs,
)

LSTMS = {
    "separate": {},
    "shared": {"shared_lstm": True, "enable_critic_lstm": False},
    "none_for_the_critic": {"enable_critic_lstm": False},
    "layers": {"n_lstm_layers": 3},
    "shared_layers_no_mlp": {"n_lstm_layers": 2, "shared_lstm": True, "enable_critic_lstm": False, "net_arch": []},
}


class LearnedStart(RecurrentActorCriticPolicy):
    """It needs the true ``episode_starts``."""

    @staticmethod
    def _process_sequence(features, lstm_states, episode_starts, lstm):
        features = features + episode_starts.reshape(-1, 1)
        return RecurrentActorCriticPolicy._process_sequence(features, lstm_states, episode_starts, lstm)


def build(cls, env, lstm=None, **options):
    sizes = {"lstm_hidden_size": 10, "net_arch": [8]} | (lstm or {})
    return cls(env=env, **{"policy": "MlpLstmPolicy", "policy_kwargs": sizes, **SMALL, **options})


CASES = {
    **{name: (lambda: noise_env(3), {"lstm": lstm, "ent_coef": 0.01}) for name, lstm in LSTMS.items()},
    "defaults": (lambda: "CartPole-v1", {"policy_kwargs": None}),
    "many_sequences": (lambda: noise_env(8), {"batch_size": None, "n_steps": 16}),
    "gsde": (lambda: VecNormalize(make_vec_env("Pendulum-v1", 2)), {"use_sde": True, "sde_sample_freq": 4}),
    "clips": (noise_env, {"clip_range_vf": 0.01, "target_kl": 1e-4, "learning_rate": 2e-3, "n_epochs": 6}),
    "ragged": (lambda: noise_env(action_space=ACTION_SPACES["multi_discrete"]), {"n_steps": 70}),
    "dict": (lambda: noise_env(2, observation_space=OBSERVATION_SPACES["dict"]), {"policy": "MultiInputLstmPolicy"}),
    "cnn": (lambda: noise_env(observation_space=OBSERVATION_SPACES["image"]), {"policy": "CnnLstmPolicy"}),
    "subclass": (noise_env, {"policy": LearnedStart}),
    "no_bias": (noise_env, {"lstm": {"lstm_kwargs": {"bias": False}}}),
}


@pytest.mark.parametrize("case", CASES)
def test_without_search_parameters_and_logs_equal_recurrent_ppos(case):
    def train(cls, **arguments):
        model = build(cls, CASES[case][0](), **CASES[case][1], **arguments)
        rows, steps = record_logs(model), model.n_steps * model.n_envs
        model.learn(2 * steps, Hook(lambda callback: callback.num_timesteps < 1.5 * steps))
        return model.learn(steps, reset_num_timesteps=False).learn(2 * steps), rows

    theirs, their_rows = train(RecurrentPPO)
    for fast_mlp in ("auto", False):
        ours, rows = train(RecurrentTTPO, search="off", fast_mlp=fast_mlp)
        assert (ours.torch_path_reason is None) == (fast_mlp and case not in ("cnn", "subclass", "no_bias"))
        assert_same_weights(ours, theirs)
        for row, expected in zip(rows, their_rows, strict=True):
            assert row.keys() == expected.keys()
            # sb3-contrib 2.4 also counts the epochs that target_kl has left out.
            miscounted = {"train/n_updates"} if sb3_contrib.__version__.startswith("2.4") and case == "clips" else set()
            for key in row.keys() - {"time/fps", "time/time_elapsed"} - miscounted:
                assert row[key] == pytest.approx(expected[key], rel=1e-3, abs=1e-5), key


@pytest.mark.parametrize("batch_size", [20, 96])
@pytest.mark.parametrize("lstm", LSTMS)
def test_the_gradient_is_autograds_with_branches_and_imitation(lstm, batch_size):
    env = noise_env(2, action_space=ACTION_SPACES["box"])
    model = build(RecurrentTTPO, env, LSTMS[lstm], learning_rate=0, n_steps=48, **EAGER).learn(96)
    buffer, rng = model.rollout_buffer, np.random.default_rng(0)
    assert buffer.in_branch.any()
    buffer.log_probs += rng.normal(0, 0.3, buffer.log_probs.shape)
    memories = rng.normal(size=(4, *buffer.memories.shape[2:])).astype(np.float32)
    episodes = Episodes(np.isin(np.arange(30), [0, 7, 22]), rng.random(30) < 0.7, np.array([0, 7, 15, 22]), memories)
    imitation = Imitation(*(rng.normal(size=(30, n)).astype(np.float32) for n in (3, 2)), None, 0.7, episodes)
    for variation in [*VARIATIONS, {"imitation": imitation}]:
        objective, results = replace(OBJECTIVE, batch_size=batch_size, **variation), []
        for engine in (RecurrentTorchEngine, CompiledEngine):
            np.random.seed(0)
            epoch = engine(model.policy).train(buffer, objective)[0]
            results.append([*epoch[:5], *(each.grad.numpy().copy() for each in model.policy.parameters())])
        for expected, found in zip(*results, strict=True):
            np.testing.assert_allclose(found, expected, rtol=2e-4, atol=3e-6)


class Diary(gym.Env):
    """The observation holds the episode's tag and all its actions, so it tells what every earlier observation was."""

    observation_space, action_space = gym.spaces.Box(-1, 1, (10,)), gym.spaces.Discrete(2)

    def __init__(self, is_sparse=False):
        self.is_sparse = is_sparse

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.time = np.zeros(10, np.float32), 0
        self.state[0] = 1 if self.is_sparse else self.np_random.random()
        return self.state.copy(), {}

    def step(self, action):
        self.time += 1
        self.state[self.time] = 2 * action - 1
        reward = self.state.sum() == 10 if self.is_sparse else action - 1
        return self.state.copy(), float(reward), self.time == 9, False, {}


def from_scratch(policy, observation):
    """The actor's state before this observation of a `Diary`, by torch's LSTM on all those before it."""
    if not (time := np.count_nonzero(observation[1:])):
        return np.zeros((2, 1, 10))
    with th.no_grad():
        return th.stack(policy.lstm_actor(th.as_tensor(np.tril(np.tile(observation, (time, 1)))))[1]).numpy()


SEARCHES = {
    "paper": lambda: EAGER,
    "horizon": lambda: EAGER | {"branch_horizon": 2},
    "peak": lambda: {"search": "peak"},
    "pairs": lambda: {"search": Pairs(4)},
    "explore": lambda: {"search": Explore()},
}


@pytest.mark.parametrize("fast_mlp", [True, False])
@pytest.mark.parametrize("search", SEARCHES)
def test_every_trained_step_has_the_memory_of_its_own_past(search, fast_mlp):
    """An episode that goes on from the last rollout keeps its memory, as in RecurrentPPO. A branch may not."""
    env = make_vec_env(lambda: Diary(search == "explore"), 2, seed=0)
    rate, counts = 0.01 * (search == "explore"), []
    model = build(RecurrentTTPO, env, learning_rate=rate, fast_mlp=fast_mlp, **SEARCHES[search]())

    def check(_):
        buffer = model.rollout_buffer
        for row, index in np.argwhere(buffer.trained & (buffer.in_branch | (rate == 0))):
            expected = from_scratch(model.policy, buffer.observations[row, index])
            np.testing.assert_allclose(buffer.memories[index, row, 0], expected, atol=1e-5)
        counts.append((buffer.trained & buffer.in_branch).sum())
        # With the weights that acted, the update's sequences give the very log-probabilities of the rollout.
        for engine in (RecurrentTorchEngine, CompiledEngine) if buffer.trained.any() else ():
            policy = deepcopy(model.policy)
            policy.optimizer.param_groups[0]["lr"] = 0
            epoch = engine(policy).train(deepcopy(buffer), replace(OBJECTIVE, clip_range=1e-5))[0]
            assert not epoch.clip_fraction.any()

    model.learn(128 * (20 if search == "explore" else 3), Hook(rollout_end=check))
    assert sum(counts) > 20
    assert (model._imitation is not None) == (search == "explore")


def test_after_an_error_in_a_branch_the_trunk_has_its_own_memory():
    def fail(callback):
        if callback.locals["in_branch"][0]:
            raise KeyboardInterrupt

    model = build(RecurrentTTPO, Diary(), search=Pairs(4))
    with pytest.raises(KeyboardInterrupt):
        model.learn(64, Hook(fail))
    assert np.count_nonzero(model._last_obs[0, 1:]) == 4
    found = th.stack(model._last_lstm_states.pi)[:, :, 0]
    np.testing.assert_allclose(found, from_scratch(model.policy, model._last_obs[0]), atol=1e-5)


@pytest.mark.skipif(gym.__version__ < "1.1", reason="It needs autoreset modes.")
def test_a_step_that_only_resets_a_vector_env_is_not_remembered():
    buffer = build(RecurrentTTPO, gym.make_vec("CartPole-v1", 2), search="off").learn(128).rollout_buffer
    follows_a_reset, is_empty = ~buffer.trained.T[:, :-1], ~buffer.memories[:, 1:].any(axis=(2, 3, 4, 5))
    assert follows_a_reset.any()
    np.testing.assert_array_equal(is_empty[buffer.trained.T[:, 1:]], follows_a_reset[buffer.trained.T[:, 1:]])


@pytest.mark.parametrize(("saver", "loader"), [(RecurrentTTPO, RecurrentPPO), (RecurrentPPO, RecurrentTTPO)])
def test_zips_go_both_ways_and_predict_keeps_its_state(saver, loader, tmp_path):
    model = build(saver, Diary(), LSTMS["layers"]).learn(128)
    model.save(tmp_path / "model")
    assert b"sb3_ttpo" not in (tmp_path / "model.zip").read_bytes()
    loaded, states = loader.load(tmp_path / "model", make_vec_env(Diary, 2)), [None, None]
    for step, observation in enumerate(np.random.default_rng(0).normal(size=(5, 10))):
        answers = [
            each.predict(observation, state, np.array([step == 3]), True)
            for each, state in zip((model, loaded), states, strict=True)
        ]
        np.testing.assert_equal(*answers)
        states = [state for _, state in answers]
    assert loaded.learn(128).num_timesteps == 128


def test_each_class_names_the_other_for_the_wrong_kind_of_policy(tmp_path):
    with pytest.raises(ValueError, match=r"'MlpPolicy' is not recurrent\. Use TTPO"):
        RecurrentTTPO("MlpPolicy", "CartPole-v1")
    build(RecurrentPPO, Diary()).save(tmp_path / "model")
    with pytest.raises(ValueError, match="Use RecurrentTTPO"):
        TTPO.load(tmp_path / "model")
