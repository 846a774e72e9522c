"""VecEnv stacks: one env is restored and muted through all layers, and the others are untouched."""

import copy
import gc
import pickle
import tracemalloc
import weakref
from collections import deque

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor, load_results
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecCheckNan,
    VecEnv,
    VecEnvWrapper,
    VecExtractDictObs,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
    VecVideoRecorder,
)

from sb3_ttpo.snapshots import SnapshotError, VecSnapshot, check_snapshots
from tests.sb3_ttpo.conftest import IS_OLDEST

from .helpers import AsDict, Walk, assert_vec_detours_change_nothing, vec_actions, vec_step, walk

pytestmark = pytest.mark.filterwarnings("ignore:.*already wrapped")


def base(env_id="CartPole-v1", **kwargs):
    return make_vec_env(env_id, 2, seed=0, env_kwargs={"max_episode_steps": 14}, **kwargs)


class Smoothing(VecEnvWrapper):
    """A user's wrapper with state for each env, in an array, a list and a queue of batches."""

    def reset(self):
        observations = self.venv.reset()
        self.mean, self.ages = observations.copy(), [0] * self.num_envs
        self.queue = deque([np.zeros(self.num_envs)] * 2, maxlen=2)
        return observations

    def step_wait(self):
        observations, rewards, dones, infos = self.venv.step_wait()
        self.mean += 0.5 * (observations - self.mean)
        self.ages = [0 if done else age + 1 for age, done in zip(self.ages, dones, strict=True)]
        self.queue.append(observations[:, 0].copy())
        return self.mean.copy(), rewards + self.ages + self.queue[0], dones, infos


STACKS = {
    "plain": base,
    "mujoco": lambda: VecNormalize(base("Ant-v5"), training=False),
    "monitor": lambda: VecCheckNan(VecMonitor(base())),
    "frames": lambda: VecFrameStack(base(), 3),
    "dict": lambda: VecFrameStack(VecNormalize(base(wrapper_class=AsDict), training=False), 3),
    "extract": lambda: VecExtractDictObs(base(wrapper_class=AsDict), "observation"),
    "box2d": lambda: base("LunarLander-v3"),
    "subclass": lambda: type("Frames", (VecFrameStack,), {})(base(), 3),
    "unknown": lambda: Smoothing(base()),
}


@pytest.mark.parametrize("name", STACKS)
def test_the_trunk_goes_on_and_the_other_env_is_untouched(name):
    infos = assert_vec_detours_change_nothing(STACKS[name])
    assert sum("episode" in info for info in infos) >= 4


def test_vec_normalize_keeps_its_statistics_and_rolls_back_one_return():
    venv = VecNormalize(base())
    snapshots = VecSnapshot(venv)
    venv.reset()
    venv.step(np.array([0, 1]))
    start, then = snapshots.save(0), (venv.returns[0], venv.get_original_obs()[0])
    venv.step(np.array([0, 1]))
    now = venv.returns[1], venv.get_original_obs()[1], venv.obs_rms.count, venv.ret_rms.var
    snapshots.restore(0, start)
    np.testing.assert_equal((venv.returns[0], venv.get_original_obs()[0]), then)
    np.testing.assert_equal((venv.returns[1], venv.get_original_obs()[1], venv.obs_rms.count, venv.ret_rms.var), now)


def test_a_restore_does_not_write_to_the_observations_that_were_handed_out():
    venv = VecFrameStack(base(), 3)
    snapshots = VecSnapshot(venv)
    venv.reset()
    start = snapshots.save(0)
    observations = venv.step(np.array([0, 1]))[0]
    before = observations.copy()
    snapshots.restore(0, start)
    assert np.array_equal(observations, before)


class Annealing(Smoothing):
    def step_wait(self):
        self.steps = getattr(self, "steps", 0) + 1
        observations, rewards, dones, infos = super().step_wait()
        return observations, rewards / self.steps, dones, infos


def test_a_wrapper_with_state_that_is_not_per_env_is_refused_until_it_says_so():
    def make(cls):
        venv = cls(base())
        venv.steps = 0
        return venv

    with pytest.raises(SnapshotError, match=r"(?s)Annealing\.steps.*get_snapshot_state\(self, index\).*max_searches=0"):
        check_snapshots(make(Annealing))
    venv = make(type("Declared", (Annealing,), {"snapshot_ignore": ("steps",)}))
    assert check_snapshots(venv).deterministic
    assert venv.steps == 0


class Batched(VecEnv):
    """A VecEnv with no Gymnasium envs inside."""

    def __init__(self):
        self.x, self.rng = np.zeros(2), np.random.default_rng(0)
        super().__init__(2, gym.spaces.Box(-np.inf, np.inf, (1,), np.float64), gym.spaces.Discrete(3))

    def reset(self):
        self.x[:] = 0
        return self.x[:, None].copy()

    def step_async(self, actions):
        self.x += actions

    def step_wait(self):
        dones = self.x > 8
        infos = [{"TimeLimit.truncated": False} for _ in dones]
        self.x[dones] = 0
        return self.x[:, None].copy(), self.x.copy(), dones, infos

    def get_attr(self, attr_name, indices=None):
        return [None, None]

    close = set_attr = env_method = lambda self, *args, **kwargs: None
    env_is_wrapped = get_attr


class BatchedWithMethods(Batched):
    def get_snapshot_state(self, index):
        return self.x[index]

    def set_snapshot_state(self, index, state):
        self.x[index] = state


def test_a_natively_vectorised_env_needs_the_two_methods():
    with pytest.raises(SnapshotError, match="neither a DummyVecEnv"):
        VecSnapshot(Batched())
    assert_vec_detours_change_nothing(lambda: VecMonitor(BatchedWithMethods()))


def sharing(advance, **members):
    shared = {"steps": 0}
    return make_vec_env(walk(advance, lambda self: setattr(self, "shared", shared), **members), 2, seed=0), shared


def count_steps(self, action):
    self.shared["steps"] += 1
    return self.position


def test_an_object_shared_between_envs_must_not_change_unless_it_is_declared_no_state():
    with pytest.raises(SnapshotError, match=r"Custom\.shared`, which no env has to itself, has changed"):
        check_snapshots(sharing(count_steps)[0])
    assert check_snapshots(sharing(Walk.advance)[0]).deterministic
    venv, shared = sharing(count_steps, snapshot_ignore=("shared",))
    with VecSnapshot(venv) as snapshots:
        venv.reset()
        snapshots.check()
        start = snapshots.save(0)
        venv.step(np.array([0, 0]))
        snapshots.restore(0, start)
    assert shared == {"steps": 2}


def run_with_detours(venv, steps, detours, index=0):
    """``steps`` trunk steps of env ``index``, with a detour past an episode's end at every fifth."""
    with VecSnapshot(venv) as snapshots:
        venv.reset()
        snapshots.check()
        for number, actions in enumerate(vec_actions(venv, steps)):
            if detours and number % 5 == 4:
                trunk = snapshots.save(index)
                snapshots.set_in_branch(index, True)
                while not venv.step(np.full(venv.num_envs, 2))[2][index]:
                    pass
                venv.step(np.full(venv.num_envs, 2))
                snapshots.restore(index, trunk)
                snapshots.set_in_branch(index, False)
            venv.step(actions)


def test_statistics_hold_trunk_episodes_only(tmp_path):
    runs = []
    for detours in (False, True):
        folder = tmp_path / str(detours)
        wrapper = lambda env: gym.wrappers.RecordEpisodeStatistics(env, stats_key="own")  # noqa: E731
        venv = VecMonitor(make_vec_env(Walk, seed=0, monitor_dir=str(folder), wrapper_class=wrapper), f"{folder}/vec")
        run_with_detours(venv, 40, detours)
        records = [venv.get_attr(name) for name in ("return_queue", "episode_count", "total_steps", "episode_times")]
        records[3] = len(records[3][0])
        runs.append([load_results(str(folder))[["r", "l"]].to_numpy().tolist(), records, venv.episode_count])
    assert runs[0] == runs[1]
    assert len(runs[0][0]) == 2 * 3


def test_gymnasiums_statistics_under_their_usual_key_hold_trunk_episodes_only():
    recorders = [gym.wrappers.RecordEpisodeStatistics(Walk()) for _ in range(2)]
    for detours, recorder in enumerate(recorders):
        venv = DummyVecEnv([lambda recorder=recorder: recorder])
        venv.seed(0)
        run_with_detours(venv, 40, detours)
    assert [int(each.episode_count) for each in recorders] == [3, 3]
    assert np.array_equal(*(each.return_queue for each in recorders))


class Painted(Walk):
    render_mode = "rgb_array"

    def render(self):
        return np.full((16, 16, 3), [self.t, self.position, 1], np.uint8)


def frames_of(recorder):
    recorder = vars(recorder).get("video_recorder", recorder)  # as Gymnasium 0.29 keeps them
    frames = np.array(recorder.recorded_frames)
    recorder.recorded_frames = []  # nothing to encode
    recorder.recording = False
    return frames


@pytest.mark.parametrize("vectorized", [False, True])
def test_videos_hold_trunk_frames_only(tmp_path, vectorized):
    runs = []
    for detours in (False, True):
        folder = str(tmp_path / str(detours))
        if vectorized:
            venv = recorder = VecVideoRecorder(make_vec_env(Painted, seed=0), folder, lambda step: step == 3, 1000)
        else:
            recorder = gym.wrappers.RecordVideo(
                Painted(), folder, step_trigger=lambda step: step == 3, video_length=1000
            )
            venv = make_vec_env(lambda recorder=recorder: recorder, seed=0)
        run_with_detours(venv, 30, detours)
        runs.append(frames_of(recorder))
    assert len(runs[0]) > (5 if IS_OLDEST else 25)  # There, a video ends with its episode.
    assert np.array_equal(*runs)


def test_the_tile_of_an_env_in_a_branch_stands_still(tmp_path):
    venv = VecVideoRecorder(make_vec_env(Painted, 2, seed=0), str(tmp_path), lambda step: step == 0, 1000)
    with VecSnapshot(venv) as snapshots:
        venv.reset()
        venv.step(np.array([1, 1]))
        snapshots.set_in_branch(0, True)
        venv.step(np.array([1, 1])), venv.step(np.array([1, 1]))
    times = frames_of(venv)[:, ::16, 0, 0]
    assert times.tolist() == [[0, 0], [1, 1], [1, 2], [1, 3]]


def test_a_users_recorder_is_told_of_branches():
    class Recorder(gym.Wrapper):
        snapshot_ignore = ("rewards",)

        def __init__(self, env):
            super().__init__(env)
            self.rewards, self.muted = [], False

        def on_branch(self, in_branch):
            self.muted = in_branch

        def step(self, action):
            result = self.env.step(action)
            self.rewards += [] if self.muted else [result[1]]
            return result

    venv = make_vec_env(Walk, wrapper_class=Recorder)
    run_with_detours(venv, 20, detours=True)
    assert len(venv.get_attr("rewards")[0]) == 20


def test_a_setting_made_during_a_branch_reaches_the_trunk():
    cls = walk(Walk.advance, level=0, harder=lambda self: setattr(self, "level", self.level + 1), speed=1)
    venv = DummyVecEnv([cls, cls])
    with VecSnapshot(venv) as snapshots:
        venv.reset()
        trunk = snapshots.save(0)
        snapshots.set_in_branch(0, True)
        venv.env_method("harder")
        venv.set_attr("speed", 5, [0])
        venv.env_method("set_wrapper_attr" if hasattr(gym.Env, "set_wrapper_attr") else "__setattr__", "length", 3)
        snapshots.restore(0, trunk)
        snapshots.set_in_branch(0, False)
    assert [venv.get_attr(name) for name in ("level", "speed", "length")] == [[1, 1], [5, 1], [3, 3]]


def test_copies_made_in_a_branch_work_and_record(tmp_path):
    inner = base()
    venv = VecNormalize(VecMonitor(inner))
    snapshots = VecSnapshot(venv)
    venv.reset()
    snapshots.set_in_branch(0, True)
    venv.save(tmp_path / "stats.pkl")
    VecNormalize.load(tmp_path / "stats.pkl", base()).reset()
    copies = [copy.deepcopy(inner), pickle.loads(pickle.dumps(inner))]
    snapshots.close(), snapshots.close()
    for each in [*copies, inner]:
        for actions in vec_actions(each, 14):
            vec_step(each, actions)
        assert each.env_method("get_total_steps") == [14, 14]
    assert not {"step", "reset", "step_wait", "env_method"} & {*vars(inner), *vars(inner.envs[0]), *vars(venv.venv)}


def test_a_snapshot_is_small_however_long_the_episode_and_is_freed_when_dropped():
    venv = VecNormalize(DummyVecEnv([lambda: Monitor(gym.make("Pendulum-v1", max_episode_steps=10**6))]))
    snapshots = VecSnapshot(venv)
    venv.reset()
    venv.venv.envs[0].rewards += [0.0] * 100_000
    snapshots.save(0)
    tracemalloc.start()
    kept = [snapshots.save(0) for _ in range(100)]
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert size < 100 * 4000
    gc.disable()
    try:
        venv.step(np.zeros((1, 1)))
        reference = weakref.ref(kept[0].snapshot[0].snapshot.new_shares[0])
        del kept[0]
        assert reference() is None
    finally:
        gc.enable()


def test_misuse_is_named():
    snapshots = VecSnapshot(base())
    with pytest.raises(ValueError, match="of env 0"):
        snapshots.restore(1, snapshots.save(0))
    with pytest.raises(ValueError, match="not saved by this"):
        VecSnapshot(base()).restore(0, snapshots.save(0))
    snapshots.close()
    with pytest.raises(RuntimeError, match="closed"):
        snapshots.save(0)
    with pytest.raises(TypeError, match="SnapshotWrapper"):
        VecSnapshot(Walk())
