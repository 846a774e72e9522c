"""What `Planner` gains. ``run`` adds what is missing to results/planning.json, and ``report`` rewrites the docs."""

import argparse
import random
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize, sync_envs_normalization

from benchmarks import statistics
from benchmarks.control.noisy_envs import NOISY_TEST, Battery, Seats
from benchmarks.files import add_result, read_results
from benchmarks.machine import DOCS, RESULTS, commit
from benchmarks.markdown import publish, table
from benchmarks.planning_tasks import ConnectFour, Servers, Tour
from examples.inventory import Inventory
from examples.job_shop import JobShop
from sb3_ttpo import TTPO, MaskableTTPO, Planner
from sb3_ttpo.planning.solver import RULES

SOLVE_BUDGET = 64  # in episodes
SEEDS = (2, 3, 4)  # of the models. The planner's settings were chosen without these.


class Task(NamedTuple):
    make: Callable[[], gym.Env]
    training_steps: int
    episodes: int
    """For each model."""
    budgets: tuple[int, ...] = ()
    """Of `Planner.predict`. A task without any is for `Planner.solve`."""
    length: int = 0
    sees_all: bool = False
    """Where the check can't tell that nothing is hidden."""


def _game() -> gym.Env:
    game = gym.make("gymnasium_2048:gymnasium_2048/TwentyFortyEight-v0")
    # A move that changes nothing is allowed, so a deterministic policy may repeat it for ever.
    return gym.wrappers.TimeLimit(gym.wrappers.FlattenObservation(game), 2000)


def _asterix() -> gym.Env:
    game = import_module("minatar.gym").BaseEnv("asterix", use_minimal_action_set=True)
    return gym.wrappers.TimeLimit(gym.wrappers.FlattenObservation(game), 500)


TASKS = {
    "2048": Task(_game, 100_000, 3, (16, 64), sees_all=True),  # The first tiles are drawn at reset, and shown.
    "Asterix": Task(_asterix, 100_000, 5, (64,)),
    "Connect Four": Task(ConnectFour, 100_000, 40, (64,)),
    "Blackjack": Task(NOISY_TEST["Blackjack"], 20_000, 300, (64,)),
    "servers": Task(Servers, 50_000, 8, (16, 64)),
    "battery": Task(Battery, 50_000, 4, (64,)),
    "inventory": Task(Inventory, 50_000, 4, (16, 64)),
    "seats": Task(Seats, 50_000, 8, (16, 64)),
    "Hopper-v5": Task(partial(gym.make, "Hopper-v5"), 100_000, 2, (32, 64)),
    "LunarLander-v3": Task(partial(gym.make, "LunarLander-v3", max_episode_steps=300), 100_000, 2, (16,)),
    "job shop, 10 x 10": Task(JobShop, 200_000, 8, length=100),
    "tour of 30 cities": Task(Tour, 100_000, 6, length=29),
}


def train(task: Task, seed: int) -> tuple[Any, VecNormalize]:
    """A model without search, and an env to score it in."""
    training, scoring = (
        VecNormalize(make_vec_env(task.make, n, seed), norm_obs=task.make not in (_game, _asterix)) for n in (4, 1)
    )
    algorithm: Any = MaskableTTPO if hasattr(task.make, "action_masks") else TTPO
    model = algorithm("MlpPolicy", training, n_steps=512, search="off", seed=seed, device="cpu")
    model.learn(task.training_steps)
    sync_envs_normalization(training, scoring)
    scoring.training = False
    return model, scoring


def play(actor: Any, env: Any, seed: int, deterministic: bool) -> float:
    env.seed(seed)
    random.seed(seed)  # for `Seats`
    observations, infos = env.reset(), [dict[str, Any]()]
    while "episode" not in infos[0]:
        masks = {"action_masks": np.array(env.env_method("action_masks"))} if env.has_attr("action_masks") else {}
        observations, _, _, infos = env.step(actor.predict(observations, deterministic=deterministic, **masks)[0])
    return float(infos[0]["episode"]["r"])


def measure(task: Task, seed: int) -> dict[str, Any]:
    """The return in each episode, for each way to act."""
    model, env = train(task, seed)
    seeds = range(1000 * (seed + 1), 1000 * (seed + 1) + task.episodes)
    if task.budgets:
        planners = {str(budget): Planner(model, env, budget, sees_all=task.sees_all) for budget in task.budgets}
        actors = {"sampled": model, "deterministic": model} | planners
        return {name: [play(actor, env, s, name != "sampled") for s in seeds] for name, actor in actors.items()}
    budget, planner = SOLVE_BUDGET * task.length, Planner(model, env)
    return {rule: [planner.solve(s, budget, rule=rule, progress=False).total_reward for s in seeds] for rule in RULES}


def _row(name: str, way: str, returns: Any, baseline: Any) -> list[str]:
    """Both are ``[models, episodes]``."""
    digits, gains = ".0f" if abs(np.mean(returns)) > 100 else ".2f", np.subtract(returns, baseline)
    means = [f"{np.mean(each):{digits}}" for each in (baseline, returns)]
    each_model = ", ".join(f"{gain:+{digits}}" for gain in gains.mean(axis=1))
    return [name, str(gains.size), way, *means, f"{statistics.mean(gains.ravel()):+{digits}}", each_model]


def report(results: dict[str, Any]) -> None:
    acting, solving = [], []
    for name, task in TASKS.items():
        runs = [results[key]["returns"] for seed in SEEDS if (key := f"{name} | {seed}") in results]
        returns = {way: np.array([run[way] for run in runs]) for way in (runs[0] if runs else ())}
        if runs and task.budgets:
            better = max(("sampled", "deterministic"), key=lambda way: np.mean(returns[way]))
            acting += [_row(name, f"{b}, against {better}", returns[str(b)], returns[better]) for b in task.budgets]
        elif runs:
            solving += [_row(name, f"`{rule}`", returns[rule], returns["independent"]) for rule in RULES[:2]]
    gain = ["gain, with its 95% interval", "for each model"]
    publish(DOCS / "planner.md", "predict", table(["task", "episodes", "budget", "policy", "planner", *gain], acting))
    publish(
        DOCS / "planner.md",
        "solve",
        table(["task", "instances", "rule", "`independent`", "that rule", *gain], solving),
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.planning", description=__doc__)
    parser.add_argument("command", choices=["run", "report"])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS), metavar="TASK")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of planning.json")
    arguments = parser.parse_args()
    path = arguments.results / "planning.json"
    warnings.simplefilter("ignore")
    if arguments.command == "report":
        return report(read_results(path))
    for seed, name in product(SEEDS, arguments.tasks):
        if (key := f"{name} | {seed}") not in read_results(path):
            add_result(path, key, {"commit": commit(), "returns": measure(TASKS[name], seed)})


if __name__ == "__main__":
    main()
