"""Real simulators: a restore followed by the same actions is bit-identical to a twin that was never restored."""

import runpy
from functools import partial

import ale_py
import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium.envs.box2d import bipedal_walker
from gymnasium.envs.registration import load_env_creator
from stable_baselines3.common.env_util import make_atari_env, make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecTransposeImage

from benchmarks.control.sparse_envs import make_robot
from sb3_ttpo.sim.restorer import layers_of
from sb3_ttpo.snapshots import SnapshotError, SnapshotWrapper, VecSnapshot, check_snapshots

from .helpers import actions_for, assert_detours_change_nothing, assert_vec_detours_change_nothing, play

gym.register_envs(ale_py)
pytestmark = pytest.mark.filterwarnings("ignore:.*out of date")
slow = partial(pytest.param, marks=pytest.mark.slow)

HalfCheetahEnv, HopperEnv = (load_env_creator(gym.spec(f"{name}-v5").entry_point) for name in ("HalfCheetah", "Hopper"))
PAPER = ["Ant", "HalfCheetah", "Hopper", "Humanoid", "Walker2d"]
OTHERS = ["HumanoidStandup", "InvertedDoublePendulum", "InvertedPendulum", "Pusher", "Reacher", "Swimmer"]
MUJOCO = [f"{name}-v5" for name in PAPER] + [slow(f"{n}-v5") for n in OTHERS] + [slow(f"{n}-v4") for n in PAPER]
CLASSIC = ["CartPole-v1", "Acrobot-v1", "MountainCar-v0", "MountainCarContinuous-v0", "Pendulum-v1"]


@pytest.mark.parametrize("env_id", CLASSIC + MUJOCO)
def test_control_envs_are_exact_across_a_time_limit(env_id):
    # Without the check, which would hide a gap in the smallest MuJoCo snapshot by moving to a larger one.
    _, env = assert_detours_change_nothing(partial(gym.make, env_id, max_episode_steps=17), check=False)
    assert env.check().deterministic


@pytest.mark.parametrize(
    ("name", "kwargs", "deterministic"),
    [
        ("FrozenLake", {}, False),
        ("FrozenLake", {"is_slippery": False}, True),
        ("Taxi", {}, True),
        ("Taxi", {"is_rainy": True}, False),
        ("CliffWalking", {}, True),
        ("Blackjack", {}, False),
    ],
)
def test_toy_text(name, kwargs, deterministic):
    env_id = max(key for key, spec in gym.registry.items() if spec.name == name and spec.namespace is None)
    report, _ = assert_detours_change_nothing(partial(gym.make, env_id, max_episode_steps=17, **kwargs))
    assert report.deterministic == deterministic


@pytest.mark.parametrize("task", ["cartpole-swingup_sparse", slow("finger-turn_hard"), slow("hopper-stand")])
def test_dm_control_is_exact_through_shimmy_without_copies_of_its_contacts(task, monkeypatch):
    pytest.importorskip("dm_control")
    _, env = assert_detours_change_nothing(partial(make_robot, f"dm_control/{task}-v0"), steps=80)
    assert env.check().deterministic
    copies = []
    monkeypatch.setattr(mujoco.MjData, "__copy__", copies.append)
    env.step(env.action_space.sample())
    env.restore(env.save())
    assert not copies


class RandomizedCheetah(HalfCheetahEnv):
    def reset_model(self):
        self.model.body_mass[1:] = self.np_random.uniform(0.5, 3, self.model.nbody - 1)
        self.model.geom_friction[:, 0] = self.np_random.uniform(0.2, 1)
        self.model.opt.gravity[2] = -self.np_random.uniform(5, 12)
        self.model.opt.timestep = self.np_random.uniform(0.005, 0.01)
        return super().reset_model()

    def step(self, action):
        self.model.dof_damping[3:] *= 1.01
        return super().step(action)


class RebuiltHopper(HopperEnv):
    def reset_model(self):
        self.model = mujoco.MjModel.from_xml_path(self.fullpath)
        self.model.body_mass[1:] *= self.np_random.uniform(0.5, 2)
        self.data = mujoco.MjData(self.model)
        return super().reset_model()


class ReadsVelocitiesFirst(HalfCheetahEnv):
    def step(self, action):
        before = self.data.cvel.sum() + self.data.geom_xpos.sum()
        observation, reward, *rest = super().step(action)
        return observation, reward + before, *rest


class ReadsContactsFirst(HalfCheetahEnv):
    def step(self, action):
        before = self.data.contact.dist.sum() + self.data.efc_force.sum()
        observation, reward, *rest = super().step(action)
        return observation, reward + before, *rest


@pytest.mark.parametrize(
    "cls", [RandomizedCheetah, slow(RebuiltHopper), ReadsVelocitiesFirst, slow(ReadsContactsFirst)]
)
def test_custom_mujoco_envs(cls):
    assert_detours_change_nothing(lambda: gym.wrappers.TimeLimit(cls(), 30), steps=70, every=3, detour=4)


def test_what_the_check_learned_serves_later_snapshots():
    venv = make_vec_env(lambda: gym.wrappers.TimeLimit(ReadsContactsFirst(), 60), seed=0)
    venv.reset()
    check_snapshots(venv)
    env = venv.envs[0]
    while not env.unwrapped.data.ncon:
        env.step(np.zeros(6))
    with VecSnapshot(venv) as snapshots:
        start, expected = snapshots.save(0), play(env, [np.ones(6)])
        env.reset()
        snapshots.restore(0, start)
        assert play(env, [np.ones(6)]) == expected


def paper_stack(game, **env_kwargs):
    wrapper_kwargs = {"action_repeat_probability": 0.25}
    venv = make_atari_env(f"{game}NoFrameskip-v4", 2, seed=0, wrapper_kwargs=wrapper_kwargs, env_kwargs=env_kwargs)
    return VecTransposeImage(VecFrameStack(venv, 4))


@pytest.mark.slow
def test_atari_across_a_lost_life_and_a_time_limit():
    make = partial(paper_stack, "Breakout", max_num_frames_per_episode=400)
    infos = assert_vec_detours_change_nothing(make, steps=100, every=8, detour=4)
    ends = [info for info in infos if "terminal_observation" in info]
    assert any(info["TimeLimit.truncated"] for info in ends)
    assert any(not info["TimeLimit.truncated"] and 0 < info["lives"] < 5 for info in ends)


@pytest.mark.slow
@pytest.mark.parametrize("game", ["Pong", "Qbert", "Seaquest", "MsPacman"])
def test_other_atari_games(game):
    make = partial(paper_stack, game, max_num_frames_per_episode=600)
    infos = assert_vec_detours_change_nothing(make, steps=160, every=16, detour=4)
    assert any(info["TimeLimit.truncated"] for info in infos)


@pytest.mark.slow
@pytest.mark.parametrize("frameskip", [4, 1, (2, 5)])
def test_the_emulators_own_sticky_actions_are_exact(frameskip):
    make = partial(gym.make, "ALE/Breakout-v5", frameskip=frameskip, obs_type="ram", max_episode_steps=50)
    report, _ = assert_detours_change_nothing(make, steps=60, every=2, detour=2)
    assert not report.deterministic


@pytest.mark.slow
def test_the_emulators_stream_runs_on_unless_it_is_rewound():
    env = SnapshotWrapper(gym.make("ALE/Breakout-v5", obs_type="ram"))
    env.reset(seed=0)
    start, actions = env.save(), actions_for(env.action_space, 20)
    first = play(env, actions)
    env.restore(start, rewind_rng=False)
    assert play(env, actions) != first


@pytest.mark.slow
def test_atari_without_sticky_actions_is_deterministic():
    assert check_snapshots(make_atari_env("PongNoFrameskip-v4", seed=0)).deterministic


def watched(env_id, **kwargs):
    """The twin gets a new world at each reset too, which changes BipedalWalker's rounding."""
    return SnapshotWrapper(gym.make(env_id, **kwargs)).env


@pytest.mark.parametrize(
    ("make", "deterministic"),
    [
        (partial(gym.make, "LunarLander-v3"), False),
        slow(partial(gym.make, "LunarLander-v3", continuous=True, enable_wind=True, render_mode="rgb_array"), False),
        slow(partial(watched, "BipedalWalker-v3", max_episode_steps=60), True),
        slow(partial(watched, "BipedalWalkerHardcore-v3", max_episode_steps=60), True),
    ],
)
def test_box2d_is_replayed_exactly(make, deterministic):
    report, env = assert_detours_change_nothing(make, steps=200, every=25)
    assert report.deterministic == deterministic
    assert env.replayed_steps > 0


@pytest.mark.slow
def test_a_users_own_box2d_env_with_a_level_counter():
    class Levels(runpy.run_path(bipedal_walker.__file__)["BipedalWalker"]):  # no relation of Gymnasium's class
        def reset(self, **kwargs):
            self.levels = [*getattr(self, "levels", []), 1]
            self.hardcore = len(self.levels) % 2 == 0
            return super().reset(**kwargs)

    def make():
        env = Levels()
        env.levels = []
        return SnapshotWrapper(gym.wrappers.TimeLimit(env, 40)).env

    assert_detours_change_nothing(make, steps=130, every=25, check=False)


@pytest.mark.slow
def test_car_racing():
    make = partial(watched, "CarRacing-v3", max_episode_steps=8)
    assert_detours_change_nothing(make, steps=10, every=5, detour=2, check=False)


def test_a_box2d_branch_with_new_noise_can_itself_be_restored():
    env = SnapshotWrapper(gym.make("LunarLander-v3"))
    env.reset(seed=0)
    fire = [2] * 10
    play(env, fire)
    fork, first = env.save(), play(env, fire)
    env.restore(fork, rewind_rng=False)
    assert play(env, fire) != first
    play(env, fire)
    in_branch, expected = env.save(), play(env, fire)
    env.reset()
    env.restore(in_branch)
    assert play(env, fire) == expected
    assert env.replayed_steps == 10 + 30


def test_box2d_needs_a_reset_and_keeps_no_hook():
    venv = make_vec_env("LunarLander-v3", seed=0)
    venv.reset()
    with VecSnapshot(venv) as snapshots:
        assert snapshots.needs_reset
        with pytest.raises(SnapshotError, match="must be reset"):
            snapshots.save(0)
        venv.reset()
        snapshots.check()
        assert snapshots.replayed_steps == 0
    venv.step(np.array([1]))
    assert not any({"step", "reset", "_destroy"} & vars(each).keys() for each in layers_of(venv.envs[0]))


def test_a_replay_that_goes_astray_is_caught_at_the_restore():
    env = SnapshotWrapper(gym.make("LunarLander-v3"))
    env.reset(seed=0)
    env.unwrapped.lander.ApplyForceToCenter((500, 0), True)
    env.step(0)
    with pytest.raises(SnapshotError, match=r"LunarLander.*another state"):
        env.restore(env.save())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ALE/Qbert-v5", "QbertNoFrameskip-v4", "AmidarNoFrameskip-v4", "ALE/Tetris-v5"])
def test_games_that_are_half_drawn_after_a_reset(name):
    assert_detours_change_nothing(lambda: gym.make(name), steps=12, every=1, detour=5)


class Sleepy(gym.Env):
    """A ball pushes a box, which MuJoCo puts to sleep whenever it has come to rest."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (8,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,))
    scene = """<mujoco><option timestep="0.004"><flag sleep="enable"/></option><worldbody>
        <geom type="plane" size="5 5 1"/>
        <body pos="0 0 0.13"><joint name="rail" type="slide" axis="0 1 0" damping="4"/><geom size="0.12"/></body>
        <body pos="0 2.5 0.1"><freejoint/><geom type="box" size="0.1 0.1 0.1" mass="0.2"/></body>
        </worldbody><actuator><motor joint="rail" gear="9"/></actuator></mujoco>"""

    def __init__(self):
        self.data = mujoco.MjData(mujoco.MjModel.from_xml_string(self.scene))

    def reset(self, *, seed=None, options=None):
        mujoco.mj_resetData(self.data.model, self.data)
        return self.data.qpos.copy(), {}

    def step(self, action):
        self.data.ctrl = action
        mujoco.mj_step(self.data.model, self.data, 5)
        return self.data.qpos.copy(), 0.0, False, False, {}


def test_mujoco_bodies_wake_as_they_were():
    env, push, pull = SnapshotWrapper(Sleepy()), np.ones((1, 1)), -np.ones((1, 1))
    env.reset(), env.check()
    while env.unwrapped.data.qpos[2] < 2.55:
        play(env, push)
    start, awake, expected = env.save(), env.unwrapped.data.nv_awake, play(env, push.repeat(20, 0))
    play(env, pull.repeat(200, 0))
    assert env.unwrapped.data.nv_awake < awake
    env.restore(start)
    assert env.unwrapped.data.nv_awake == awake
    assert play(env, push.repeat(20, 0)) == expected
