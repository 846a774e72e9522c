"""Model zips: ours open in PPO, PPO's open here, and those of earlier releases keep opening."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import PPO

from sb3_ttpo import PAPER_SEARCH, TTPO, TreeRolloutBuffer
from tests.sb3_ttpo.helpers import EAGER, SMALL, Hook, LedgerEnv, assert_same_weights, weights_of
from tests.sb3_ttpo.sparse_envs import Lock, play

FIXTURES = Path(__file__).parent / "fixtures"
SETTINGS = {
    "max_searches": 2,
    "branch_horizon": 4,
    "length_penalty": 0.3,
    "backup": "mean",
    "search_baseline": 0.01,
    "branch_selection": "midpoint",
    "branch_weighting": False,
    "pessimistic_vf_clip": True,
    "fast_mlp": True,
}


def test_save_and_load_keep_settings_weights_and_optimiser_and_training_goes_on(tmp_path):
    model = TTPO("MlpPolicy", LedgerEnv(), **SMALL, **SETTINGS).learn(128)
    model.save(tmp_path / "model")
    loaded = TTPO.load(tmp_path / "model", LedgerEnv())
    assert {name: getattr(loaded, name) for name in SETTINGS} == SETTINGS
    assert_same_weights(loaded, model, atol=0)
    loaded.learn(64, reset_num_timesteps=False)
    assert loaded.num_timesteps == 192
    assert loaded.policy.optimizer.state_dict()["state"][0]["step"] == 12
    assert loaded.rollout_buffer.in_branch.any()


def test_a_ppo_zip_opens_and_trains_on_with_search(tmp_path):
    ppo = PPO("MlpPolicy", LedgerEnv(), **SMALL).learn(64)
    ppo.save(tmp_path / "ppo")
    model = TTPO.load(tmp_path / "ppo", LedgerEnv(), **EAGER)
    assert_same_weights(model, ppo, atol=0)
    assert model.learn(64, reset_num_timesteps=False).rollout_buffer.in_branch.any()
    assert (weights_of(model) != weights_of(ppo)).any()


@pytest.mark.slow
def test_a_zip_saved_inside_a_branch_opens_in_ppo_without_our_package(tmp_path):
    def save_in_branch(callback):
        if callback.locals["in_branch"].any():
            callback.model.save(tmp_path / "ttpo")
            return False

    model = TTPO("MlpPolicy", "CartPole-v1", rollout_buffer_class=TreeRolloutBuffer, **SMALL, **EAGER).learn(64)
    model.policy.value_net.bias.data += 20
    model.learn(1000, Hook(save_in_branch))
    PPO("MlpPolicy", "CartPole-v1", **SMALL).learn(64).save(tmp_path / "ppo")
    ours, theirs = (zipfile.ZipFile(tmp_path / f"{name}.zip") for name in ("ttpo", "ppo"))
    added = {"search", "zip_format", "snapshot_allowance", "max_snapshot_megabytes", *SETTINGS}
    assert json.loads(ours.read("data")).keys() - json.loads(theirs.read("data")).keys() == added
    assert (tmp_path / "ttpo.zip").stat().st_size < 1.05 * (tmp_path / "ppo.zip").stat().st_size
    script = """
import sys, gymnasium, stable_baselines3
sys.modules["sb3_ttpo"] = sys.modules["ttpo_core"] = None
model = stable_baselines3.PPO.load("ttpo", gymnasium.make("CartPole-v1"))
print(model.policy.value_net.bias.item())
model.learn(64)
"""
    output = subprocess.check_output([sys.executable, "-W", "error::UserWarning", "-c", script], cwd=tmp_path)
    assert float(output) == model.policy.value_net.bias.item()


def test_the_zip_of_format_1_opens_whole():
    expected = json.loads((FIXTURES / "format_1.json").read_text())
    model = TTPO.load(FIXTURES / "format_1.zip", LedgerEnv())
    assert {name: getattr(model, name) for name in SETTINGS} == SETTINGS | {"branch_horizon": None}
    observations = model.policy.obs_to_tensor(np.array(expected["observations"], dtype=np.float32))[0]
    assert model.policy.predict_values(observations).flatten().tolist() == pytest.approx(expected["values"], abs=1e-6)
    model.learn(64, reset_num_timesteps=False)
    assert model.num_timesteps == expected["num_timesteps"] + 64
    assert model.policy.optimizer.state_dict()["state"][0]["step"] == expected["adam_steps"] + 4


def test_the_zip_of_format_2_opens_with_its_search_and_its_paths():
    expected = json.loads((FIXTURES / "format_2.json").read_text())
    model = TTPO.load(FIXTURES / "format_2.zip", Lock())
    assert model.search == "explore"
    assert (model.strategy.share, model.strategy.steps) == (0.7, 40)
    best = model.strategy.best_episode
    assert (best.actions.tolist(), best.timestep) == (expected["actions"], expected["found_at"])
    assert play(Lock(), best.actions)[0] == best.total_reward == 1
    assert len(model.strategy.paths) == expected["paths"]
    observations = model.policy.obs_to_tensor(best.observations)[0]
    assert model.policy.predict_values(observations).flatten().tolist() == pytest.approx(expected["values"], abs=1e-6)
    assert model.learn(512, reset_num_timesteps=False).num_timesteps == expected["num_timesteps"] + 512


@pytest.mark.parametrize("name", ["format_2_auto", "format_3"])
def test_a_zip_that_was_saved_under_auto_opens_whole_and_trains_on_with_the_papers_settings(name):
    expected = json.loads((FIXTURES / f"{name}.json").read_text())
    model = TTPO.load(FIXTURES / f"{name}.zip", Lock())
    assert model.search == "auto"
    assert {key: getattr(model, key) for key in PAPER_SEARCH} == PAPER_SEARCH | expected["named"]
    assert model.best_episode.actions.tolist() == expected["actions"]
    observations = model.policy.obs_to_tensor(model.best_episode.observations)[0]
    assert model.policy.predict_values(observations).flatten().tolist() == pytest.approx(expected["values"], abs=1e-6)
    assert model.learn(2048, reset_num_timesteps=False).num_timesteps == expected["num_timesteps"] + 2048
    assert model.best_episode.total_reward == 1
