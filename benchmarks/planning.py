"""What `Planner` gains over its policy. ``run`` adds to results/planning.json, and ``report`` rewrites the docs."""

import argparse
import json
import random
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize, sync_envs_normalization

from benchmarks import statistics
from benchmarks.control.noisy_envs import Battery, Seats
from benchmarks.files import locked, replacing
from benchmarks.machine import DOCS, RESULTS, commit
from benchmarks.markdown import publish, table
from benchmarks.planning_tasks import Servers, Tour
from examples.inventory import Inventory
from examples.job_shop import JobShop
from sb3_ttpo import TTPO, MaskableTTPO, Planner
from sb3_ttpo.planning.solver import RULES

SOLVE_BUDGETS = (8, 16, 32, 64)  # in episodes
PREDICT_SEED, SOLVE_SEED = 2, 3  # of the models. The planner's settings were chosen without these.


class Task(NamedTuple):
    make: Callable[[], gym.Env]
    training_steps: int
    episodes: int
    budgets: tuple[int, ...] = ()
    """Of `Planner.predict`. A task without any is for `Planner.solve`."""
    length: int = 0


def _game() -> gym.Env:
    game = gym.make("gymnasium_2048:gymnasium_2048/TwentyFortyEight-v0")
    # A move that changes nothing is allowed, so a deterministic policy may repeat it for ever.
    return gym.wrappers.TimeLimit(gym.wrappers.FlattenObservation(game), 2000)


def _asterix() -> gym.Env:
    game = import_module("minatar.gym").BaseEnv("asterix", use_minimal_action_set=True)
    return gym.wrappers.TimeLimit(gym.wrappers.FlattenObservation(game), 500)


TASKS = {
    "2048": Task(_game, 100_000, 8, (16, 64, 200)),
    "Asterix": Task(_asterix, 100_000, 10, (16, 64)),
    "servers": Task(Servers, 50_000, 12, (16, 64)),
    "battery": Task(Battery, 50_000, 12, (64, 200)),
    "inventory": Task(Inventory, 50_000, 6, (16, 64)),
    "seats": Task(Seats, 50_000, 16, (16, 64)),
    "Hopper-v5": Task(partial(gym.make, "Hopper-v5"), 100_000, 4, (64,)),
    "LunarLander-v3": Task(partial(gym.make, "LunarLander-v3", max_episode_steps=300), 100_000, 4, (16,)),
    "job shop, 10 x 10": Task(JobShop, 200_000, 50, length=100),
    "tour of 30 cities": Task(Tour, 100_000, 12, length=29),
}


def train(task: Task, seed: int) -> tuple[Any, VecNormalize]:
    """A model without search, and an env to score it in."""
    training, scoring = (
        VecNormalize(make_vec_env(task.make, n, seed), norm_obs=task.make not in (_game, _asterix)) for n in (4, 1)
    )
    algorithm: Any = MaskableTTPO if task.length else TTPO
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
        observations, _, _, infos = env.step(actor.predict(observations, deterministic=deterministic)[0])
    return float(infos[0]["episode"]["r"])


def measure(task: Task, seed: int) -> dict[str, Any]:
    """The return in each episode, for each way to act. For `solve`, one at each of `SOLVE_BUDGETS`."""
    model, env = train(task, seed)
    seeds = range(1000 * (seed + 1), 1000 * (seed + 1) + task.episodes)
    if task.budgets:
        actors = {"sampled": model, "deterministic": model} | {str(b): Planner(model, env, b) for b in task.budgets}
        return {name: [play(actor, env, s, name != "sampled") for s in seeds] for name, actor in actors.items()}
    results: dict[str, Any] = {}
    for rule in RULES:
        solutions = [
            Planner(model, env).solve(s, SOLVE_BUDGETS[-1] * task.length, rule=rule, progress=False) for s in seeds
        ]
        results["deterministic"] = [solution.policy_reward for solution in solutions]
        results[rule] = [
            [max(best for steps, best in solution.progress if steps <= n * task.length) for n in SOLVE_BUDGETS]
            for solution in solutions
        ]
    return results


def _row(name: str, way: str, returns: Any, baseline: Any) -> list[str]:
    digits = ".0f" if abs(np.mean(returns)) > 50 else ".2f"
    gain = statistics.mean(np.subtract(returns, baseline))
    return [
        name,
        str(len(returns)),
        way,
        f"{np.mean(baseline):{digits}}",
        f"{np.mean(returns):{digits}}",
        f"{gain:+{digits}}",
    ]


def report(results: dict[str, Any]) -> None:
    from matplotlib.figure import Figure

    figure, acting, solving = Figure(figsize=(11, 5.2), layout="constrained"), [], []
    drawn = [name for name in results if len(TASKS[name].budgets) != 1]
    panels = {name: figure.add_subplot(2, 4, number) for number, name in enumerate(drawn, 1)}
    for name, task in ((name, task) for name, task in TASKS.items() if name in results):
        returns = results[name]["returns"]
        if task.budgets:
            better = max(("sampled", "deterministic"), key=lambda way: np.mean(returns[way]))
            acting += [_row(name, f"{b}, against {better}", returns[str(b)], returns[better]) for b in task.budgets]
            curves = {"predict": ([0, *task.budgets], [np.mean(returns[str(way)]) for way in (better, *task.budgets)])}
        else:
            at = {rule: np.array(returns[rule])[:, -1] for rule in RULES}
            solving += [_row(name, f"`{rule}`", at[rule], at["independent"]) for rule in RULES[:2]]
            curves = {
                rule: ([n * task.length for n in SOLVE_BUDGETS], np.mean(returns[rule], axis=0)) for rule in RULES
            }
        if name in panels:
            for label, curve in curves.items():
                panels[name].plot(*curve, marker="o", label=label)
            panels[name].set(title=name, xlabel="steps for each decision" if task.budgets else "steps", ylabel="return")
            if not task.budgets and not figure.legends:
                figure.legend(*panels[name].get_legend_handles_labels(), loc="outside lower left", ncols=len(RULES))
    figure.savefig(DOCS / "img" / "planning.png", dpi=90)
    gain = "gain, with its 95% interval"
    publish(DOCS / "planner.md", "predict", table(["task", "episodes", "budget", "policy", "planner", gain], acting))
    publish(
        DOCS / "planner.md",
        "solve",
        table(["task", "instances", "rule", "`independent`", "that rule", gain], solving),
    )


def _stored(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.planning", description=__doc__)
    parser.add_argument("command", choices=["run", "report"])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS), metavar="TASK")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of planning.json")
    arguments = parser.parse_args()
    path = arguments.results / "planning.json"
    warnings.simplefilter("ignore")
    for name in arguments.tasks if arguments.command == "run" else ():
        result = {
            "commit": commit(),
            "returns": measure(TASKS[name], seed=PREDICT_SEED if TASKS[name].budgets else SOLVE_SEED),
        }
        with locked(arguments.results), replacing(path) as file:
            file.write(json.dumps(_stored(path) | {name: result}) + "\n")
    if arguments.command == "report":
        report(_stored(path))


if __name__ == "__main__":
    main()
