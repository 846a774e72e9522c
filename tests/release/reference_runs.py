"""Short runs that use only what ba3f051 released. `runs_ba3f051.json` holds what they gave at that commit.

Never record that file again. To pin a later release, run this with that release on the path, into a new file:

    python -m tests.release.reference_runs tests/release/runs_COMMIT.json
"""

import json
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

from sb3_ttpo import PAPER_SEARCH, TTPO, MaskableTTPO
from tests.sb3_ttpo.helpers import (
    ACTION_SPACES,
    EAGER,
    OBSERVATION_SPACES,
    SMALL,
    LedgerEnv,
    NoiseEnv,
    collect,
    noise_env,
    record_logs,
    weights_of,
)

ROLLOUTS = 3


class MaskedNoise(NoiseEnv):
    def action_masks(self):
        return np.arange(3) != self.time % 3


def short_pendulums(n_envs):
    return make_vec_env(lambda: gym.make("Pendulum-v1", max_episode_steps=10), n_envs)


def in_workers():
    return make_vec_env(NoiseEnv, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})


def mlp(env, **options):
    options = options if "backup" in options else {"search": "peak"} | options
    return TTPO("MlpPolicy", env, **SMALL | options)


RUNS = {
    "default": lambda: mlp(noise_env()),
    "peak, several envs": lambda: mlp(noise_env(3), max_searches=7),
    "peak, torch": lambda: mlp(noise_env(2), max_searches=2, fast_mlp=False),
    "peak, time limit only": lambda: mlp(short_pendulums(1), max_searches=7),
    "peak, horizon": lambda: mlp(noise_env(2), branch_horizon=3),
    "paper": lambda: mlp(LedgerEnv(), **PAPER_SEARCH),
    "paper, normalised": lambda: mlp(VecNormalize(noise_env(2, action_space=ACTION_SPACES["box"])), **PAPER_SEARCH),
    "paper, frame stack": lambda: mlp(VecFrameStack(VecNormalize(noise_env(2)), 3), **EAGER),
    "paper, horizon": lambda: mlp(make_vec_env(lambda: LedgerEnv(50), 2), **EAGER, branch_horizon=4),
    "random sites": lambda: mlp(LedgerEnv(8), **EAGER | {"branch_selection": "random"}, branch_horizon=3),
    "gSDE": lambda: mlp(short_pendulums(2), **EAGER, use_sde=True, sde_sample_freq=16),
    "masks": lambda: MaskableTTPO("MlpPolicy", make_vec_env(MaskedNoise, 2), **SMALL, search="peak"),
    "Dict": lambda: TTPO(
        "MultiInputPolicy", noise_env(2, observation_space=OBSERVATION_SPACES["dict"]), **SMALL, **EAGER
    ),
    "workers": lambda: mlp(VecNormalize(in_workers()), max_searches=7),
}


def record(model):
    """What the search chose, and what was learned. Floats are rounded, since their last digits vary by machine."""
    logs = record_logs(model)
    buffers = collect(model, ROLLOUTS)
    model.env.close()
    trees = [tree for buffer in buffers for tree in buffer.trees]
    floats = {
        "weights": [buffer.weights for buffer in buffers],
        "advantages": [buffer.advantages for buffer in buffers],
        "parameters": weights_of(model)[::97],
    }
    return {
        "sites": [[list(tree.origin(index)) for index in range(1, len(tree))] for tree in trees],
        "branch_rows": np.flatnonzero([buffer.in_branch for buffer in buffers]).tolist(),
        "episode_lengths": [episode["l"] for episode in model.ep_info_buffer],
        "floats": {name: np.ravel(values).astype(float).round(5).tolist() for name, values in floats.items()},
        "logs": [{key: value for key, value in row.items() if key.startswith("search/")} for row in logs],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = [f"{json.dumps(name)}: {json.dumps(record(make()), separators=(',', ':'))}" for name, make in RUNS.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
