"""The kernels are compiled once for all models, and a cache is welcome but not needed."""

import os
import subprocess
import sys

import pytest
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ttpo import TTPO
from sb3_ttpo.engines.compiled.network import kernels
from sb3_ttpo.recurrent import RecurrentTTPO
from tests.conftest import ROOT
from tests.sb3_ttpo.helpers import ACTION_SPACES, OBSERVATION_SPACES, SMALL, noise_env


def test_models_of_every_shape_share_one_compilation():
    for size, (observations, actions) in enumerate(
        zip(OBSERVATION_SPACES.values(), ACTION_SPACES.values(), strict=False), 1
    ):
        env = VecNormalize(noise_env(size, observation_space=observations, action_space=actions), norm_obs=False)
        TTPO("MlpPolicy", env, policy_kwargs={"net_arch": [size] * size}, fast_mlp=True, **SMALL).learn(1)
        sizes = {"lstm_hidden_size": size, "n_lstm_layers": size}
        RecurrentTTPO(
            "MlpLstmPolicy", noise_env(size, action_space=actions), policy_kwargs=sizes, fast_mlp=True, **SMALL
        ).learn(1)
    assert len(kernels("acting").act.signatures) == len(kernels("lstm").remember.signatures) == 1
    assert len(kernels("training").train.signatures) == 2  # with an LSTM, and without


@pytest.mark.slow
@pytest.mark.parametrize("can_write", [True, False])
def test_the_log_says_when_it_compiles_and_a_read_only_install_trains(can_write, tmp_path):
    # Numba tries each folder by making a temporary file there. Root may write anywhere, so that is what must fail.
    refuse = "import tempfile\ndef refuse(*a, **k): raise PermissionError\ntempfile.TemporaryFile = refuse\n"
    script = "from sb3_ttpo import TTPO\nTTPO('MlpPolicy', 'CartPole-v1', n_steps=64, verbose=1).learn(1)"
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", script if can_write else refuse + script]
    outputs = [subprocess.check_output(command, env=variables, text=True) for _ in range(1 + can_write)]
    assert ["compiles its fast path" in output for output in outputs] == [True, False][: 1 + can_write]
    assert any(tmp_path.rglob("*.nbc")) == can_write
