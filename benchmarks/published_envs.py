"""Which published envs the default searches. It rewrites the table in docs/snapshots.md.

Each env trains briefly under the default, whose warning shows a fallback, and then under a search that restores often.
Packages that are not installed are left out, and so are envs that PPO can't train here, such as for want of OpenGL.
"""

import argparse
import os
import re
import warnings
from collections import defaultdict
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from benchmarks.machine import DOCS, commit
from benchmarks.markdown import publish, table
from sb3_ttpo import TTPO, SnapshotWarning, check_snapshots
from sb3_ttpo.snapshots import SnapshotError

# By the module that registers its envs: the distribution's name, and the start of their entry points.
PACKAGES = {
    "gymnasium": ("gymnasium", "gymnasium.envs"),
    "ale_py": ("ale-py", "ale_py"),
    "minigrid": ("minigrid", "minigrid"),
    "gymnasium_robotics": ("gymnasium-robotics", "gymnasium_robotics"),
    "shimmy": ("shimmy", "shimmy"),
    "highway_env": ("highway-env", "highway_env"),
    "panda_gym": ("panda-gym", "panda_gym"),
    "minatar.gym": ("minatar", "minatar"),
    "mo_gymnasium": ("mo-gymnasium", "mo_gymnasium"),
    "gym_anytrading": ("gym-anytrading", "gym_anytrading"),
    "flappy_bird_gymnasium": ("flappy-bird-gymnasium", "flappy_bird_gymnasium"),
}
SMALL: dict[str, Any] = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0, "policy_kwargs": {"net_arch": []}}


def ids_of(module: str) -> list[str]:
    """One for each class of env, or each game or domain, in its latest version."""
    getattr(import_module(module), "register_envs", lambda *_: None)(*[gym] * (module == "gymnasium"))
    chosen = {}
    for name, spec in gym.registry.items():
        maker: Any = spec.entry_point
        where = maker if isinstance(maker, str) else getattr(maker, "func", maker).__module__
        if where.startswith(PACKAGES[module][1]):
            variant = spec.kwargs.get("game") or (re.split("-|_[0-9]", name)[0] if module == "shimmy" else None)
            chosen[where, variant] = name
    return list(chosen.values())


def make(name: str) -> gym.Env:
    """With the wrappers that SB3 needs, and short episodes."""
    options: dict[str, Any] = {"obs_type": "ram"} if name.startswith("ALE/") else {}
    env = gym.make(name, max_episode_steps=12, **options)
    if hasattr(env.unwrapped, "reward_space"):
        env = gym.wrappers.TransformReward(env, lambda rewards: np.asarray(rewards).sum())
    if isinstance(env.observation_space, spaces.Dict) and "mission" in env.observation_space.spaces:
        env = gym.wrappers.FilterObservation(env, ["image"])
    env = gym.wrappers.FlattenObservation(env)
    is_continuous = isinstance(env.action_space, spaces.Box)
    return gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1)) if is_continuous else env


def verdict(name: str) -> tuple[str, str]:
    """How the env is restored, and why not where it is not."""
    try:
        TTPO("MlpPolicy", make(name), search="off", **SMALL).learn(32)
    except Exception as error:
        return "PPO fails", repr(error)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SnapshotWarning)
        TTPO("MlpPolicy", make(name), **SMALL).learn(96)
    if said := [str(each.message) for each in caught if "without search" in str(each.message)]:
        return "not searched", said[0].partition("\n")[0].partition("search. ")[2]
    model = TTPO("MlpPolicy", make(name), search="pairs", snapshot_allowance=np.inf, **SMALL)
    try:
        model.learn(96)
    except SnapshotError as error:
        return "not searched", str(error).partition("\n")[0]
    if not model.rollout_buffer.in_branch.any():
        return "not searched", "no branch was played"
    return ("by replay" if "replaying" in check_snapshots(make(name)).reason else "copied"), ""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.published_envs", description=__doc__)
    parser.add_argument("modules", nargs="*", help="only these, which leaves the table as it is")
    only = parser.parse_args().modules
    os.environ.update(MUJOCO_GL="disable", SDL_VIDEODRIVER="dummy")
    warnings.simplefilter("ignore")
    rows, kinds = [], ("copied", "by replay", "not searched")
    for module in only or [each for each in PACKAGES if find_spec(each.partition(".")[0])]:
        found = defaultdict(list)
        for name in ids_of(module):
            kind, why = verdict(name)
            found[kind].append(name)
            print(name, kind, why, flush=True)
        package = PACKAGES[module][0]
        rows.append([f"{package} {version(package)}", *(str(len(found[kind])) for kind in kinds)])
    if not only:
        publish(DOCS / "snapshots.md", "published_envs", f"{table(['package', *kinds], rows)}\n\nAt commit {commit()}.")


if __name__ == "__main__":
    main()
