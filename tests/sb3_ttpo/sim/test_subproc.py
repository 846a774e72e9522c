"""Envs in worker processes."""

import os
import signal
import time

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack

from sb3_ttpo.sim.workers import pipes
from sb3_ttpo.snapshots import (
    SnapshotError,
    SnapshotSubprocVecEnv,
    VecSnapshot,
    check_snapshots,
    register_snapshot,
)

from .helpers import Walk, assert_vec_detours_change_nothing, walk
from .test_own_methods import Scripted, get_script, set_script
from .test_vec import Smoothing

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")
BOTH = pytest.mark.parametrize("cls", [SubprocVecEnv, SnapshotSubprocVecEnv])
ONES = np.array([1, 1])


@pytest.fixture
def workers():
    """Builds VecEnvs of two workers, forked because that is quick, and ends whatever a test leaves of them."""
    built = []

    def build(env=Walk, cls=SubprocVecEnv, start_method="fork", **kwargs):
        built.append(make_vec_env(env, 2, 0, vec_env_cls=cls, vec_env_kwargs={"start_method": start_method}, **kwargs))
        return built[-1]

    yield build
    for process in (process for venv in built for process in venv.processes):
        process.kill()
        process.join()


@BOTH
@pytest.mark.parametrize("env_id", ["CartPole-v1", pytest.param("LunarLander-v3", marks=pytest.mark.slow)])
def test_the_trunk_goes_on_and_the_other_env_is_untouched(workers, cls, env_id):
    assert_vec_detours_change_nothing(
        lambda: VecFrameStack(workers(env_id, cls, env_kwargs={"max_episode_steps": 14}), 2)
    )


@pytest.mark.slow
def test_an_unknown_vec_wrapper_over_workers(workers):
    assert_vec_detours_change_nothing(lambda: Smoothing(workers()))


@pytest.mark.slow
def test_fresh_workers_get_the_registry(workers):
    cls = type("Foreign", (Scripted,), {})
    venv = workers(cls, start_method="forkserver")
    venv.reset()
    with pytest.raises(SnapshotError, match=r"Foreign\.script"), VecSnapshot(venv) as snapshots:
        snapshots.restore(0, snapshots.save(0))
    register_snapshot(cls, get_script, set_script)
    report = check_snapshots(venv)
    assert not report.deterministic
    assert "replaying its episode" not in report.reason
    venv.close()


def test_monitors_in_workers_count_trunk_steps_only(workers):
    venv = workers()
    with VecSnapshot(venv) as snapshots:
        venv.reset()
        for _ in range(24):
            trunk = snapshots.save(0)
            snapshots.set_in_branch(0, True)
            venv.step(ONES)
            snapshots.restore(0, trunk)
            snapshots.set_in_branch(0, False)
            venv.step(ONES)
    assert venv.env_method("get_total_steps") == [24, 48]
    assert venv.env_method("get_episode_lengths") == [[12] * 2, [12] * 4]


def test_saving_and_freeing_send_no_message_of_their_own(workers):
    venv = workers()
    connection = venv.remotes[0]
    with VecSnapshot(venv) as snapshots:
        venv.reset()
        sent, send = [], connection.send
        connection.send = lambda message: (sent.append(message[0]), send(message))
        kept = []
        for _ in range(20):
            kept = [*kept[-2:], snapshots.save(0)]
            venv.step(ONES)
        assert sent == ["step"] * 20
        assert snapshots._stack.hosts[0].request("kept.__len__") == 3
    assert venv.remotes[0] is connection


def test_a_save_comes_before_any_later_message(workers):
    venv = workers()
    with VecSnapshot(venv) as snapshots:
        venv.reset()
        venv.step(ONES)
        start = snapshots.save(0)
        venv.reset()
        snapshots.restore(0, start)
    assert venv.get_attr("t") == [1, 0]


def test_a_save_that_fails_is_reported_at_its_restore(workers):
    venv = workers(walk(lambda self, _: setattr(self, "script", iter([])) or 0))
    with VecSnapshot(venv) as snapshots:
        venv.reset()
        venv.step(ONES)
        broken = snapshots.save(0)
        venv.step(ONES)
        with pytest.raises(SnapshotError, match=r"Custom\.script"):
            snapshots.restore(0, broken)


@BOTH
def test_an_interrupted_step_leaves_the_trunk_within_reach(workers, cls):
    venv = workers(cls=cls)
    with VecSnapshot(venv) as snapshots:
        venv.reset()
        trunk = snapshots.save(0)
        snapshots.set_in_branch(0, True)
        venv.step_async(ONES)  # and no step_wait
        snapshots.restore(0, trunk)
    assert venv.get_attr("t") == [0, 1]
    assert venv.step(ONES)[0][:, 0].tolist() == [1, 2]
    venv.close()


@BOTH
@pytest.mark.parametrize("victim", [0, 1])
def test_a_dead_worker_gives_an_error_and_the_other_leaves_its_branch(workers, cls, victim):
    venv, other = workers(cls=cls), 1 - victim
    with VecSnapshot(venv) as snapshots:
        venv.reset()
        trunk = snapshots.save(other)
        snapshots.set_in_branch(0, True), snapshots.set_in_branch(1, True)
        venv.processes[victim].kill()
        with pytest.raises(EOFError, match=f"worker of env {victim} has died"):
            venv.step(ONES)
        snapshots.restore(other, trunk)
    venv.env_method("step", 1, indices=[other])
    assert venv.env_method("get_total_steps", indices=[other]) == [1]
    if cls is SnapshotSubprocVecEnv:
        venv.close()
        assert venv.processes[other].exitcode == 0


def test_an_interrupt_in_the_middle_of_a_message(workers):
    venv = workers(cls=SnapshotSubprocVecEnv)
    venv.reset()
    connection = venv.remotes[0].connection

    def read_the_length_only():
        del connection.recv_bytes
        os.read(connection.fileno(), 4)
        raise KeyboardInterrupt

    connection.recv_bytes = read_the_length_only
    with pytest.raises(KeyboardInterrupt):
        venv.step(ONES)
    assert venv.get_attr("t") == [1, 1]


def test_workers_outlive_ctrl_c(workers):
    venv = workers(cls=SnapshotSubprocVecEnv)
    venv.reset()
    os.kill(venv.processes[0].pid, signal.SIGINT)
    assert [venv.step(ONES)[0][0, 0] for _ in range(3)] == [1, 2, 3]


def test_closing_does_not_wait_for_a_stuck_worker(workers, monkeypatch):
    monkeypatch.setattr(pipes, "CLOSE_SECONDS", 0.05)
    venv = workers(walk(lambda self, _: time.sleep(20)), SnapshotSubprocVecEnv)
    with VecSnapshot(venv):
        venv.reset()
        venv.step_async(ONES)
    venv.close()
    assert [process.exitcode for process in venv.processes] == [-signal.SIGKILL] * 2
