"""Gymnasium's vector envs, in each way of resetting."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ttpo import TTPO, MaskableTTPO, SnapshotWarning, to_vec_env

pytestmark = pytest.mark.skipif(not hasattr(gym.vector, "AutoresetMode"), reason="needs Gymnasium 1.1")
MODES = pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
SIZES = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0, "device": "cpu"}


class Counters(gym.vector.VectorEnv):
    """Each counts up from 0, by one more than its action. It ends at 6, or is cut off at 7. It reuses its arrays."""

    num_envs, single_action_space = 3, gym.spaces.Discrete(2)
    single_observation_space = gym.spaces.Box(0, 7, (1,))

    def __init__(self, mode):
        self.metadata = {"autoreset_mode": gym.vector.AutoresetMode(mode)}
        self.mode, self.counts = mode, np.zeros((3, 1), np.float32)

    def reset(self, seed=None, options=None):
        self.counts[(options or {}).get("reset_mask", slice(None))] = 0
        return self.counts, {}

    def step(self, actions):
        was_over = self.counts[:, 0] >= 6
        assert self.mode == "NextStep" or not was_over.any()
        self.counts[:, 0] = np.where(was_over, 0, self.counts[:, 0] + actions + 1)
        counts, infos = self.counts[:, 0].copy(), {}
        if self.mode == "SameStep":
            infos = {"final_obs": self.counts.copy(), "_final_obs": counts >= 6}
            self.counts[counts >= 6] = 0
        return self.counts, np.where(was_over, 0.0, -1.0), counts == 6, counts == 7, infos

    def action_masks(self):
        return np.array([[True, count != 2] for count in self.counts[:, 0]])


class SavedCounters(Counters):
    def get_snapshot_state(self, index):
        return self.counts[index]

    def set_snapshot_state(self, index, state):
        self.counts[index] = state


@MODES
@pytest.mark.parametrize("fast_mlp", [True, False])
def test_only_transitions_are_trained_on_and_each_has_its_own_target(mode, fast_mlp):
    options = SIZES | {"search": "off", "fast_mlp": fast_mlp, "gae_lambda": 0.0, "learning_rate": 0.0}
    model = TTPO("MlpPolicy", Counters(mode), **options).learn(96)
    buffer = model.rollout_buffer
    rows = buffer.shuffled_rows()
    before, actions, returns = (getattr(buffer, name)[rows, 0] for name in ("observations", "actions", "returns"))
    after = before + actions + 1
    values = model.policy.predict_values(model.policy.obs_to_tensor(after[:, None].astype("f"))[0]).detach().numpy()
    assert before.max() < 6 and {6, 7} <= set(after)
    assert returns == pytest.approx(-1 + 0.99 * values[:, 0] * (after != 6), abs=1e-5)
    assert 96 - len(rows) == np.count_nonzero(buffer.observations >= 6) and (len(rows) < 96) == (mode == "NextStep")
    assert all(3 <= each["l"] == -each["r"] <= 6 for each in model.ep_info_buffer) and len(model.ep_info_buffer) > 12
    assert not buffer.in_branch.any()


@MODES
def test_it_is_searched_if_it_has_the_two_methods(mode):
    model = TTPO("MlpPolicy", VecNormalize(to_vec_env(SavedCounters(mode)), norm_obs=False), search="paper", **SIZES)
    buffer = model.learn(192).rollout_buffer
    assert buffer.in_branch.any() and buffer.observations[buffer.shuffled_rows()].max() < 6
    with pytest.warns(SnapshotWarning, match="get_snapshot_state.* on Counters"):
        assert TTPO("MlpPolicy", Counters(mode), **SIZES).learn(96).active_search == "off"


@MODES
@pytest.mark.parametrize("search", ["off", "paper"])
def test_the_best_episode_holds_only_transitions(mode, search):
    sizes = SIZES | {"n_steps": 8, "batch_size": 24}
    best = TTPO("MlpPolicy", SavedCounters(mode), search=search, **sizes).learn(480).best_episode
    assert best.timestep > 12 and best.total_reward == -3
    assert best.actions.tolist() == [1, 1, 1] and best.observations[:, 0].tolist() == [0, 2, 4]


def test_masks_come_from_the_batch():
    buffer = MaskableTTPO("MlpPolicy", Counters("SameStep"), search="off", **SIZES).learn(96).rollout_buffer
    assert set(buffer.actions[buffer.observations == 2]) == {0}
    assert set(buffer.actions[buffer.observations == 1]) == {0, 1}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sb3_ttpo.SnapshotWarning")
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync", "async"])
def test_gymnasiums_own_cartpoles_are_learned_saved_and_loaded(kind, tmp_path):
    env = gym.make_vec("CartPole-v1", 2 if kind == "async" else 8, vectorization_mode=kind)
    model = TTPO("MlpPolicy", env, n_steps=1024 // env.num_envs, seed=0, device="cpu").learn(12_000)
    assert np.mean([each["r"] for each in model.ep_info_buffer]) > 60
    assert (model.active_search == "off") == (kind != "sync")
    model.save(tmp_path / "model")
    assert TTPO.load(tmp_path / "model", env).learn(1).num_timesteps == 1024
    env.close()
