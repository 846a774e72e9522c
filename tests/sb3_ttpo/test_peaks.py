"""The default search, which retries from the peak of the critic's value."""

import warnings
from copy import deepcopy

import numpy as np
import pytest
import torch as th

from sb3_ttpo import TTPO, IdleSearchWarning
from sb3_ttpo.sim.simulator import Simulator
from sb3_ttpo.strategies.retry import Retry
from tests.sb3_ttpo.helpers import (
    EAGER,
    SMALL,
    Hook,
    LedgerEnv,
    assert_same_weights,
    branch_count,
    collect,
    noise_env,
    record_logs,
)


def peak_seeker(value_by_time, **options):
    """Its critic knows only the time, and doesn't learn."""
    options = {**SMALL, **EAGER, "branch_selection": "peak", "learning_rate": 0, "fast_mlp": False, **options}
    model = TTPO("MlpPolicy", LedgerEnv(), **options)
    table, critic = th.as_tensor(value_by_time, dtype=th.float32), model.policy.mlp_extractor
    critic.forward_critic = lambda features: table[features[:, 1].long(), None]
    model.policy.value_net = th.nn.Identity()
    return model


def test_every_branch_leaves_from_the_peak_of_the_critics_value():
    (buffer,) = collect(peak_seeker([1, 2, 3, 4, 9, 5, 0, 0], n_steps=256), 1)
    times = buffer.observations[buffer.in_branch & (buffer.episode_starts == 1)][:, 1]
    assert len(times) > 20 and set(times) == {4}


def test_only_states_that_may_be_a_peak_are_saved(monkeypatch):
    model = peak_seeker([1, 0, 3, 3, 9, 5, 0, 0], n_steps=256).learn(1)  # past the env's replay test
    times, save = set(), Simulator.save

    def noting_save(self, index, in_full=False):
        times.add(int(model.env.envs[index].unwrapped.state[1]))
        return save(self, index, in_full)

    monkeypatch.setattr(Simulator, "save", noting_save)
    model.learn(256)
    assert times == {0, 2, 4}


@pytest.mark.parametrize("backup", ["none", "max"])
@pytest.mark.parametrize("horizon", [None, 2, 3])
def test_saving_every_state_gives_the_same_run(monkeypatch, horizon, backup):
    def train():
        options = SMALL | {"branch_horizon": horizon, "backup": backup}
        model = TTPO("MlpPolicy", noise_env(3), **options)
        assert np.mean([buffer.in_branch for buffer in collect(model, 6)]) > 0.1
        return model

    sparing = train()
    monkeypatch.setattr(Retry, "_may_be_peak", lambda *_: True)
    assert_same_weights(sparing, train(), atol=0)


def test_a_callback_that_edits_values_does_not_move_the_peak_to_a_state_that_was_not_saved():
    def raise_late_values(callback):
        callback.locals["values"][callback.locals["obs_tensor"][:, 1] == 5] = 99

    model, buffers = peak_seeker([1, 2, 3, 4, 9, 5, 0, 0], n_steps=256), []
    model.learn(256, Hook(raise_late_values, rollout_end=lambda _: buffers.append(deepcopy(model.rollout_buffer))))
    (buffer,) = buffers
    assert buffer.values.max() == 99
    assert set(buffer.observations[buffer.in_branch & (buffer.episode_starts == 1)][:, 1]) == {4}


@pytest.mark.parametrize("values", [range(8), range(8, 0, -1)])
def test_episodes_without_a_peak_are_left_alone_and_the_warning_says_why(values):
    model = peak_seeker(list(values))
    rows = record_logs(model)
    with pytest.warns(IdleSearchWarning, match="rise to a peak"):
        model.learn(11 * 64)
    assert branch_count(rows) == 0


def test_a_pause_after_search_has_fired_draws_a_warning_only_when_it_lasts():
    values = th.tensor([1.0, 2, 3, 4, 9, 5, 0, 0])
    model = peak_seeker(values)
    rows = record_logs(model)
    model.learn(64)
    values.zero_()
    with warnings.catch_warnings():
        warnings.simplefilter("error", IdleSearchWarning)
        model.learn(49 * 64, reset_num_timesteps=False)
    assert branch_count(rows[:1]) == branch_count(rows) > 0
    with pytest.warns(IdleSearchWarning, match="for 50 updates"):
        model.learn(64, reset_num_timesteps=False)
