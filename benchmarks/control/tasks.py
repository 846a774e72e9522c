"""The envs and the PPO settings that every variant gets on them: the paper's on MuJoCo and Atari, else the zoo's."""

from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
from stable_baselines3.common.env_util import make_atari_env, make_vec_env
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from benchmarks.control.bonus import CountBonus
from benchmarks.control.everyday_envs import EVERYDAY_TASKS, minatar
from benchmarks.control.noisy_envs import NOISY_TASKS
from benchmarks.control.sparse_envs import make_sparse_env
from ttpo_core.extras import require

_GAMES = """
    Alien Amidar Assault Asterix Asteroids Atlantis BankHeist BattleZone BeamRider Berzerk Bowling Boxing Breakout
    Centipede ChopperCommand CrazyClimber Defender DemonAttack DoubleDunk Enduro FishingDerby Freeway Frostbite Gopher
    Gravitar Hero IceHockey Jamesbond Kangaroo Krull KungFuMaster MontezumaRevenge MsPacman NameThisGame Phoenix
    Pitfall Pong PrivateEye Qbert Riverraid RoadRunner Robotank Seaquest Skiing Solaris SpaceInvaders StarGunner Tennis
    TimePilot Tutankham UpNDown Venture VideoPinball WizardOfWor YarsRevenge Zaxxon
"""
ATARI_TASKS = (*(f"{game}NoFrameskip-v4" for game in _GAMES.split()), "ALE/Surround-v5")
MINATAR_TASKS = tuple(f"MinAtar/{game}" for game in ("asterix", "breakout", "freeway", "seaquest", "space_invaders"))

_SHARED = {"gamma": 0.99, "gae_lambda": 0.95, "vf_coef": 0.25, "max_grad_norm": 0.5, "normalize_advantage": True}
MUJOCO_PPO = _SHARED | {
    "policy": "MlpPolicy",
    "learning_rate": LinearSchedule(3e-4, 0.0, 1.0),
    "n_steps": 2048,
    "batch_size": 64,
    "n_epochs": 10,
    "clip_range": 0.2,
    "clip_range_vf": 0.2,
    "ent_coef": 0.0,
}
ATARI_PPO = _SHARED | {
    "policy": "CnnPolicy",
    "learning_rate": LinearSchedule(2.5e-4, 0.0, 1.0),
    "n_steps": 128,
    "batch_size": 256,
    "n_epochs": 4,
    "clip_range": 0.1,
    "clip_range_vf": 0.1,
    "ent_coef": 0.01,
}


class Task(NamedTuple):
    ppo: dict[str, Any]
    n_envs: int
    normalize: bool = False


_MLP = {"policy": "MlpPolicy"}
ZOO_TASKS = {
    "Pendulum-v1": Task(
        _MLP | {"n_steps": 1024, "gamma": 0.9, "learning_rate": 1e-3, "use_sde": True, "sde_sample_freq": 4}, n_envs=4
    ),
    "Acrobot-v1": Task(_MLP | {"n_steps": 256, "gae_lambda": 0.94, "n_epochs": 4}, n_envs=16, normalize=True),
    "LunarLander-v3": Task(
        _MLP | {"n_steps": 1024, "gamma": 0.999, "gae_lambda": 0.98, "n_epochs": 4, "ent_coef": 0.01}, n_envs=16
    ),
    "BipedalWalker-v3": Task(_MLP | {"gamma": 0.999, "clip_range": 0.18}, n_envs=32, normalize=True),
}
BOX2D_TASKS = ("LunarLander-v3", "BipedalWalker-v3")

SPARSE_DEV_STEPS = {
    "DeepSea30": 150_000,
    "PointMaze_Medium-v3": 200_000,
    "PointMaze_Large-v3": 400_000,
    "MiniGrid-MultiRoom-N4-S5-v0": 300_000,
    "MiniGrid-KeyCorridorS3R3-v0": 600_000,
    "MiniGrid-ObstructedMaze-2Dlh-v0": 600_000,
}
SPARSE_TEST_TASKS = (
    "MiniGrid-MultiRoom-N6-v0",
    "MiniGrid-KeyCorridorS4R3-v0",
    "MiniGrid-DoorKey-16x16-v0",
    "MiniGrid-UnlockPickup-v0",
    "MiniGrid-BlockedUnlockPickup-v0",
    "DeepSea50",
)
ROBOT_DEV_TASKS = tuple(
    f"dm_control/{name}-v0"
    for name in ("cartpole-swingup_sparse", "pendulum-swingup", "ball_in_cup-catch", "reacher-hard", "finger-turn_hard")
)
ROBOT_TEST_STEPS = {
    **{f"dm_control/{name}-v0": 1_000_000 for name in ("acrobot-swingup_sparse", "finger-spin", "hopper-stand")},
    **dict.fromkeys(("AdroitHandDoorSparse-v1", "AdroitHandHammerSparse-v1"), 1_500_000),
}
SPARSE_CHECK_TASKS = ("MountainCarContinuous-v0", "MiniGrid-DoorKey-8x8-v0", "MiniGrid-ObstructedMaze-1Dlhb-v0")
SPARSE_TASKS = (*SPARSE_DEV_STEPS, *SPARSE_CHECK_TASKS, *SPARSE_TEST_TASKS, *ROBOT_DEV_TASKS, *ROBOT_TEST_STEPS)
# SB3's defaults. With discrete actions, an entropy bonus keeps the baselines exploring.
_SPARSE_DISCRETE = Task(_MLP | {"ent_coef": 0.01}, n_envs=1)
_SPARSE_CONTINUOUS = Task(_MLP, n_envs=1, normalize=True)
# These run as ``TTPO("MlpPolicy", name)`` would.
PLAIN_STEPS = {"CartPole-v1": 30_000, "MountainCar-v0": 150_000, "Acrobot-v1": 60_000, "FrozenLake8x8-v1": 150_000}
PLAIN_TASKS = {f"plain/{name}": steps for name, steps in PLAIN_STEPS.items()}


def task_of(env: str) -> Task:
    if env in SPARSE_TASKS:
        return _SPARSE_DISCRETE if env.startswith(("DeepSea", "MiniGrid")) else _SPARSE_CONTINUOUS
    if env in (*PLAIN_TASKS, *MINATAR_TASKS):
        return Task(_MLP, n_envs=1)
    if env in EVERYDAY_TASKS:
        return Task(_MLP, n_envs=1, normalize=EVERYDAY_TASKS[env].normalize)
    if env in NOISY_TASKS:
        return Task(_MLP, n_envs=1, normalize=True)
    if env in ATARI_TASKS:
        return Task(ATARI_PPO, n_envs=8)
    return ZOO_TASKS.get(env, Task(MUJOCO_PPO, n_envs=1, normalize=True))


class ReturnFromRoot(gym.Wrapper):
    """Reports the return of every episode, a branch's with its prefix: the total is restored like any other state."""

    def reset(self, **kwargs: Any) -> Any:
        self.total = 0.0
        return self.env.reset(**kwargs)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.total += float(reward)
        if terminated or truncated:
            info["return_from_root"] = self.total
        return observation, reward, terminated, truncated, info


def make_env(name: str, n_envs: int, seed: int, layout_seed: int = 0, bonus: dict[str, Any] | None = None) -> VecEnv:
    """``layout_seed`` and ``bonus``, which holds the arguments of ``CountBonus``, apply to the sparse tasks."""
    if name in SPARSE_TASKS:
        wrapper = ReturnFromRoot if bonus is None else lambda env: CountBonus(ReturnFromRoot(env), **bonus)
        env = make_vec_env(partial(make_sparse_env, name, layout_seed), n_envs, seed, wrapper_class=wrapper)
        # dm_control pays at every step in the goal, so its values need scaling. The other tasks keep their rewards.
        return VecNormalize(env, norm_reward=name.startswith("dm_control")) if task_of(name).normalize else env
    if name in EVERYDAY_TASKS:
        env = make_vec_env(EVERYDAY_TASKS[name].make, n_envs, seed, wrapper_class=ReturnFromRoot)
        return VecNormalize(env) if task_of(name).normalize else env
    if name in MINATAR_TASKS:
        return make_vec_env(partial(minatar, name.removeprefix("MinAtar/")), n_envs, seed)
    if name in PLAIN_TASKS:
        return make_vec_env(name.removeprefix("plain/"), n_envs, seed, wrapper_class=ReturnFromRoot)
    if name in NOISY_TASKS:
        return VecNormalize(make_vec_env(NOISY_TASKS[name], n_envs, seed, wrapper_class=ReturnFromRoot))
    if name in ATARI_TASKS:
        return _make_game(name, n_envs, seed)
    if name in BOX2D_TASKS:
        require("box2d", "Box2D")
    elif name not in ZOO_TASKS:
        require("mujoco", "mujoco")
    task, env = task_of(name), make_vec_env(name, n_envs, seed, wrapper_class=ReturnFromRoot)
    return VecNormalize(env, gamma=task.ppo.get("gamma", 0.99)) if task.normalize else env


def _make_game(name: str, n_envs: int, seed: int) -> VecEnv:
    require("atari", "ale_py", "cv2")
    import ale_py

    gym.register_envs(ale_py)
    # Surround has only a v5 id, whose own frame skip and sticky actions would come on top of the wrapper's.
    env_kwargs = {"frameskip": 1, "repeat_action_probability": 0.0}
    wrapper_kwargs = {"action_repeat_probability": 0.25}
    return VecFrameStack(make_atari_env(name, n_envs, seed, env_kwargs=env_kwargs, wrapper_kwargs=wrapper_kwargs), 4)
