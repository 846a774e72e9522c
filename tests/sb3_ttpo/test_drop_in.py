"""Whatever a PPO user does around ``learn`` works as it does with PPO, with search on."""

import os
import signal

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sb3_ttpo import TTPO, SnapshotSubprocVecEnv, TreeRolloutBuffer
from tests.sb3_ttpo.helpers import (
    EAGER,
    HORIZONS,
    SMALL,
    Hook,
    LedgerEnv,
    branch_count,
    record_logs,
    weights_of,
)


def make(env=None, **arguments):
    return TTPO("MlpPolicy", env or make_vec_env(LedgerEnv, 2), **{**SMALL, **EAGER, **arguments})


def assert_on_trunk(env, index):
    """A branch is only ever entered between two trunk episodes, and Monitor is silent inside one."""
    assert env.get_attr("state", index)[0][1] == 0
    infos = [env.env_method("step", 1, indices=index)[0][4] for _ in range(7)]
    assert infos[-1]["episode"]["r"] == 0
    assert infos[-1]["episode"]["l"] == 7


@pytest.mark.parametrize("fast_mlp", [True, False])
def test_callbacks_get_ppos_locals_and_in_branch(fast_mlp):
    def describe(model):
        seen = {}

        def note(moment):
            return lambda callback: seen.setdefault(moment, dict(callback.locals)) and None

        model.learn(1, Hook(step=note("step"), rollout_end=note("end")))
        return seen

    theirs, ours = describe(PPO("MlpPolicy", "Pendulum-v1", **SMALL)), describe(make("Pendulum-v1", fast_mlp=fast_mlp))
    for moment, variables in theirs.items():
        for name in variables.keys() - {"self", "rollout_buffer", "idx", "done"}:
            value, expected = ours[moment][name], variables[name]
            assert type(value) is type(expected), name
            if isinstance(expected, np.ndarray | th.Tensor):
                assert (value.shape, value.dtype) == (expected.shape, expected.dtype), name
                np.testing.assert_allclose(value, expected, atol=1e-4, err_msg=name)

    flags, model = [], make()
    model.learn(1, Hook(lambda callback: flags.append(callback.locals["in_branch"])))
    assert np.any(flags)
    np.testing.assert_array_equal(flags, model.rollout_buffer.in_branch)


def test_eval_and_checkpoint_callbacks_tensorboard_and_the_progress_bar(tmp_path):
    env = VecNormalize(make_vec_env(LedgerEnv, 2))
    model = make(env, tensorboard_log=str(tmp_path))
    evaluation = EvalCallback(VecNormalize(make_vec_env(LedgerEnv)), eval_freq=50, best_model_save_path=str(tmp_path))
    model.learn(256, [evaluation, CheckpointCallback(25, str(tmp_path), save_vecnormalize=True)], progress_bar=True)
    assert model.get_env() is model.get_vec_normalize_env() is env
    assert -7 <= evaluation.best_mean_reward <= 0
    assert TTPO.load(tmp_path / "best_model").max_searches == 3

    env = VecNormalize.load(tmp_path / "rl_model_vecnormalize_250_steps.pkl", make_vec_env(LedgerEnv, 2))
    assert env.ret_rms.count == pytest.approx(250, abs=0.01)
    resumed = TTPO.load(tmp_path / "rl_model_250_steps", env).learn(128, reset_num_timesteps=False)
    assert resumed.num_timesteps == 378
    assert resumed.rollout_buffer.in_branch.any()
    tags = EventAccumulator(str(tmp_path / "TTPO_1")).Reload().Tags()["scalars"]
    assert {"search/branch_share", "rollout/ep_rew_mean", "eval/mean_reward", "train/loss"} <= set(tags)


@pytest.mark.parametrize("reader", ["child", "subclass", "patch"])
def test_whatever_is_added_to_sb3s_own_callbacks_still_gets_each_steps_variables(reader):
    seen = []

    def note(callback):
        seen.append(callback.locals["n_steps"])
        return True

    cls = type("Own", (EvalCallback,), {"_on_step": note}) if reader == "subclass" else EvalCallback
    child = Hook(note) if reader == "child" else None
    evaluation = cls(make_vec_env(LedgerEnv), callback_after_eval=child, n_eval_episodes=1, eval_freq=1, verbose=0)
    if reader == "patch":
        evaluation._on_step = lambda: note(evaluation)
    model = make().learn(1, [evaluation])
    assert seen == list(range(model.n_steps))


@pytest.mark.parametrize("shared", ["vec_env", "monitor", "bare_env"])
@HORIZONS
def test_evaluating_on_the_training_env_neither_hangs_nor_fakes_a_transition(shared, horizon):
    """PPO tolerates this, and many scripts do it. A Monitor that is silent in a branch would never end an episode."""

    class Bounded(gym.Wrapper):
        snapshot_ignore, steps = ("steps",), 0

        def step(self, action):
            self.steps += 1
            assert self.steps < 3000, "the evaluation never ended"
            return self.env.step(action)

    def check_transitions(callback):
        buffer = model.rollout_buffer
        for rows in (buffer.in_branch, ~buffer.in_branch):
            goes_on = buffer.episode_starts[rows][1:] == 0
            assert (np.diff(buffer.observations[rows][:, :2], axis=0)[goes_on] == [0, 1]).all()
        has_branched.append(buffer.in_branch.any())

    monitor, has_branched = Monitor(Bounded(LedgerEnv())), []
    model = make(monitor, **horizon)
    env = {"vec_env": model.get_env(), "monitor": monitor, "bare_env": monitor.env}[shared]
    evaluation = EvalCallback(env, eval_freq=17, n_eval_episodes=1, verbose=0, warn=False)
    model.learn(256, [evaluation, Hook(rollout_end=check_transitions)])
    assert -7 <= evaluation.last_mean_reward <= 0
    assert any(has_branched)
    assert "reset" not in vars(monitor.unwrapped)


def test_stopping_inside_a_branch_returns_to_the_trunk_and_training_goes_on():
    model = make()
    model.learn(1000, Hook(lambda callback: not callback.locals["in_branch"][0]))
    assert model.num_timesteps < 128
    np.testing.assert_array_equal(model._last_obs, model.get_env().get_attr("state"))
    assert model._last_episode_starts[0]
    model.learn(256, reset_num_timesteps=False)
    assert {episode["l"] for episode in model.ep_info_buffer} == {7}


@HORIZONS
def test_split_learn_calls_equal_one(horizon):
    split = make(**horizon).learn(128).learn(256, reset_num_timesteps=False)
    assert (weights_of(split) == weights_of(make(**horizon).learn(384))).all()


def test_set_env_searches_the_new_env_and_checks_it_again():
    class Noisy(LedgerEnv):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward + self.np_random.normal(), *rest

    model = make().learn(128)
    assert model.active_backup == "max"
    model.set_env(make_vec_env(Noisy, 2))
    rows = record_logs(model)
    model.learn(128, reset_num_timesteps=False)
    assert model.active_backup == "mean"
    assert branch_count(rows) > 0


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("source", ["callback", "env"])
def test_an_exception_inside_a_branch_leaves_the_env_on_its_trunk(tmp_path, error, source):
    def sabotage(callback):
        if callback.locals["in_branch"][0] and not callback.locals["dones"][0]:
            if source == "callback":
                raise error
            Fragile.is_broken = True

    class Fragile(LedgerEnv):
        snapshot_ignore, is_broken = ("is_broken",), False

        def step(self, action):
            if self.is_broken:
                raise error
            return super().step(action)

    model = make(make_vec_env(Fragile, 2))
    with pytest.raises(error):
        model.learn(1000, Hook(sabotage))
    Fragile.is_broken = False
    model.save(tmp_path / "model")
    assert_on_trunk(model.get_env(), 0)


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_a_dead_worker_ends_learn_and_the_others_return_to_their_trunks(tmp_path, victim):
    env = make_vec_env(LedgerEnv, 2, vec_env_cls=SnapshotSubprocVecEnv, vec_env_kwargs={"start_method": "fork"})

    def kill(callback):
        if callback.locals["in_branch"].all() and not callback.locals["dones"].any():
            os.kill(env.processes[victim].pid, signal.SIGKILL)
            env.processes[victim].join()

    model = make(env)
    try:
        with pytest.raises((EOFError, OSError, RuntimeError)):
            model.learn(2000, Hook(kill))
        model.save(tmp_path / "model")
        assert_on_trunk(env, 1 - victim)
    finally:
        for process in env.processes:
            process.kill()


@pytest.mark.slow
def test_workers_give_the_run_that_one_process_gives():
    env = make_vec_env(LedgerEnv, 2, vec_env_cls=SnapshotSubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    model = make(VecNormalize(env)).learn(384)
    env.close()
    assert model.rollout_buffer.in_branch.any()
    assert (weights_of(model) == weights_of(make(VecNormalize(make_vec_env(LedgerEnv, 2))).learn(384))).all()


def test_a_callback_may_recompute_the_advantages_from_edited_rewards():
    def double_rewards(callback):
        buffer = callback.locals["rollout_buffer"]
        before = buffer.advantages.copy()
        buffer.rewards *= 2
        buffer.values *= 2
        buffer.compute_returns_and_advantage(2 * callback.locals["values"], callback.locals["dones"])
        np.testing.assert_allclose(buffer.advantages, 2 * before, atol=1e-5)

    assert make().learn(256, Hook(rollout_end=double_rewards)).rollout_buffer.in_branch.any()


def test_custom_buffers():
    class Counting(RolloutBuffer):
        added = 0

        def add(self, *arguments):
            self.added += 1
            super().add(*arguments)

    class OwnAdvantages(RolloutBuffer):
        def compute_returns_and_advantage(self, last_values, dones):
            self.advantages[:] = self.returns[:] = self.rewards

    class OwnTreeAdvantages(TreeRolloutBuffer):
        def compute_returns_and_advantage(self, last_values, dones):
            super().compute_returns_and_advantage(last_values, dones)
            self.advantages[:] = 0

    buffer = make(rollout_buffer_class=Counting).learn(1).rollout_buffer
    assert buffer.added == 64
    assert buffer.weights.min() < 1
    assert not make(rollout_buffer_class=OwnTreeAdvantages).learn(1).rollout_buffer.advantages.any()
    with pytest.raises(TypeError, match=r"OwnAdvantages overrides compute_returns_and_advantage.*TreeRolloutBuffer"):
        make(rollout_buffer_class=OwnAdvantages)
    plain = weights_of(make(rollout_buffer_class=OwnAdvantages, max_searches=0).learn(128))
    ppo = PPO("MlpPolicy", make_vec_env(LedgerEnv, 2), rollout_buffer_class=OwnAdvantages, **SMALL).learn(128)
    np.testing.assert_allclose(plain, weights_of(ppo), atol=1e-5)
