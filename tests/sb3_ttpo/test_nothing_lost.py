"""Ctrl-C, a kill and a full disk cost the user nothing."""

import os
import random
import resource
import signal
import sys
from traceback import walk_tb

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from sb3_ttpo import TTPO
from sb3_ttpo.sim.hooks import Hook as MethodHook
from tests.sb3_ttpo.helpers import EAGER, SMALL, Hook, LedgerEnv, assert_same_weights, weights_of


class Counting(LedgerEnv):
    snapshot_ignore = ("kept",)

    def __init__(self, costly=False):
        super().__init__()
        self.total, self.level, self.kept = 0, 0, "a connection"
        self.crowd = [[] for _ in range(100 * costly)]

    def step(self, action):
        self.total += 1
        return super().step(action)


def interrupt(run, at_line):
    """Raise KeyboardInterrupt at the so-manieth line of our own code, and return how many were reached."""
    lines = 0

    def trace(frame, event, argument):
        nonlocal lines
        package = frame.f_globals.get("__name__", "").split(".")[0]
        if package != "sb3_ttpo" or frame.f_code.co_name in ("__del__", "release"):
            return None
        lines += event == "line"
        if lines == at_line:
            sys.settrace(None)
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        run()
    finally:
        sys.settrace(None)
    return lines


SET_UPS = {
    "paper": (EAGER, False),
    "horizon, costly saves": (EAGER | {"branch_horizon": 2}, True),
    "explore": ({"search": "explore"}, False),
}


@pytest.mark.filterwarnings("ignore:The environment is already wrapped")
@pytest.mark.parametrize("name", SET_UPS)
@pytest.mark.parametrize("moments", [2, pytest.param(25, marks=pytest.mark.slow)])
def test_ctrl_c_at_any_moment(name, moments):
    def build():
        (search, costly), made = SET_UPS[name], []
        monitors = make_vec_env(lambda: Counting(costly), 2, seed=0)
        model = TTPO("MlpPolicy", VecNormalize(VecMonitor(monitors), norm_obs=False), **SMALL | search)
        if name != "paper":  # There the moments fall in the replay test too.
            model.learn(256)

        def promote(callback):
            made.append(len(made) + 1)
            monitors.envs[0].unwrapped.level = made[-1]

        return model, monitors.envs, made, lambda: model.learn(128, Hook(promote), reset_num_timesteps=False)

    lines = interrupt(build()[-1], at_line=-1)
    for line in random.Random(moments).sample(range(1, lines), moments):
        model, monitors, made, learn = build()
        with pytest.raises(KeyboardInterrupt) as caught:
            interrupt(learn, line)
        # As under PPO, a Monitor that is stopped inside its own step may not have counted it. Then the env is reset.
        inside = [frame.f_locals["self"] for frame, _ in walk_tb(caught.tb) if frame.f_code is Monitor.step.__code__]
        for monitor in monitors:
            may_miss_one = monitor in inside and model._last_obs is None
            assert 0 <= monitor.unwrapped.total - monitor.total_steps <= may_miss_one, line
            assert monitor.unwrapped.kept == "a connection", line
            assert name == "explore" or not any(isinstance(value, MethodHook) for value in vars(monitor).values()), line
        assert len(made) - 1 <= monitors[0].unwrapped.level <= len(made), line

        steps, weights = sum(monitor.total_steps for monitor in monitors), weights_of(model)
        buffer = model.learn(128, reset_num_timesteps=False).rollout_buffer
        assert sum(monitor.total_steps for monitor in monitors) == steps + (~buffer.in_branch).sum(), line
        assert {length for monitor in monitors for length in monitor.episode_lengths} <= {7}, line
        times = buffer.unflattened_observations()[..., 1]
        assert all((np.diff(times[rows, tree.env]) == 1).all() for tree in buffer.trees for rows in tree.rows), line
        assert np.isfinite(weights_of(model)).all()
        assert np.array_equal(weights_of(model), weights) != buffer.trained.any(), line


def test_a_full_disk_leaves_the_earlier_file_whole_and_no_other(tmp_path):
    model = TTPO("MlpPolicy", LedgerEnv(), **SMALL).learn(64)
    model.save(tmp_path / "model")
    earlier = (tmp_path / "model.zip").read_bytes()
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            model.learn(64).save(tmp_path / "model")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_leaves_the_earlier_file_whole(tmp_path):
    class Killer:
        def __reduce__(self):
            os.kill(os.getpid(), signal.SIGKILL)

    model = TTPO("MlpPolicy", LedgerEnv(), **SMALL)
    model.save(tmp_path / "model")
    if not (child := os.fork()):
        try:
            model.policy.state_dict = lambda: {"weights": Killer()}
            model.save(tmp_path / "model")
        finally:
            os._exit(0)
    assert os.WTERMSIG(os.waitpid(child, 0)[1]) == signal.SIGKILL
    assert_same_weights(TTPO.load(tmp_path / "model"), model)


def test_saving_goes_where_sb3s_goes(tmp_path):
    model = TTPO("MlpPolicy", LedgerEnv(), **SMALL)
    model.save(tmp_path / "new" / "run.v2")
    (tmp_path / "new" / "run.v2").chmod(0o600)
    (tmp_path / "latest.zip").symlink_to(tmp_path / "new" / "run.v2")
    model.learn(64).save(str(tmp_path / "latest"))
    assert (tmp_path / "latest.zip").is_symlink()
    assert (tmp_path / "new" / "run.v2").stat().st_mode & 0o777 == 0o600
    assert_same_weights(TTPO.load(tmp_path / "new" / "run.v2"), model)
