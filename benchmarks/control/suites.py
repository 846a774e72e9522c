"""Which runs each suite holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from benchmarks.control.everyday_envs import EVERYDAY_TASKS
from benchmarks.control.noisy_envs import NOISY_DEV, NOISY_TEST
from benchmarks.control.tasks import (
    ATARI_TASKS,
    MINATAR_TASKS,
    PLAIN_TASKS,
    ROBOT_DEV_TASKS,
    ROBOT_TEST_STEPS,
    SPARSE_CHECK_TASKS,
    SPARSE_DEV_STEPS,
    SPARSE_TEST_TASKS,
)
from benchmarks.control.variants import (
    BONUSES,
    DEFAULT,
    GRID,
    HORIZONS,
    NOISY,
    PARTS,
    ROBOT_PARTS,
    ROBOTS,
    SPARSE,
    VARIANTS,
)

MUJOCO_TASKS = ("Hopper-v4", "Walker2d-v4", "HalfCheetah-v4", "Ant-v4", "Humanoid-v4")
GRID_TASKS = ("Hopper-v4", "Humanoid-v4")
DEV_STEPS = dict.fromkeys(("Hopper-v5", "Walker2d-v5", "Humanoid-v5"), 300_000)
DEV_STEPS |= dict.fromkeys(("Pendulum-v1", "Acrobot-v1"), 100_000)
EVERYDAY_STEPS = {name: task.steps for name, task in EVERYDAY_TASKS.items()}
CONFIRM_TASKS = (
    "Ant-v5",
    "HalfCheetah-v5",
    "Swimmer-v5",
    "InvertedDoublePendulum-v5",
    "LunarLander-v3",
    "BipedalWalker-v3",
)


@dataclass(frozen=True)
class Run:
    """One training run. ``search`` holds TTPO's own arguments; None means SB3's PPO class."""

    suite: str
    env: str
    variant: str
    seed: int
    steps: int
    search: dict[str, Any] | None = field(compare=False)

    @property
    def key(self) -> tuple[str, ...]:
        return self.suite, self.env, self.variant, str(self.seed), str(self.steps)


@dataclass(frozen=True)
class Suite:
    envs: tuple[str, ...]
    variants: dict[str, Any]
    seeds: int
    steps: int | Mapping[str, int] = 1_000_000
    first_seed: int = 0

    def budgets(self, steps: int | Mapping[str, int] | None = None) -> Mapping[str, int]:
        """The steps on each env: the given ones, or else the suite's own."""
        steps = steps or self.steps
        return dict.fromkeys(self.envs, steps) if isinstance(steps, int) else steps


def _named(*names: str) -> dict[str, Any]:
    return {name: VARIANTS[name] for name in names}


SUITES = {
    "paper": Suite(MUJOCO_TASKS, _named("ppo", "paper"), seeds=10),
    "sb3": Suite(("Hopper-v4",), {"sb3_ppo": None}, seeds=5),
    "ablation": Suite(MUJOCO_TASKS, _named("random_mean", "guided_mean", "guided_max_unweighted"), seeds=10),
    "grid": Suite(GRID_TASKS, GRID, seeds=10),
    "atari": Suite(ATARI_TASKS, _named("ppo", "guided_mean", "guided_max"), seeds=3, steps=10_000_000),
    "minatar": Suite(MINATAR_TASKS, _named("ppo", "guided_mean"), seeds=5, steps=200_000),
    "dev": Suite(tuple(DEV_STEPS), _named("ppo", "paper", "restarts_peaks"), seeds=6, steps=DEV_STEPS),
    "pilot": Suite(CONFIRM_TASKS, _named("ppo"), seeds=2, steps=500_000, first_seed=100),
    "confirm": Suite(CONFIRM_TASKS, _named("ppo") | {"default": DEFAULT}, seeds=10, steps={}),  # see budgets.py
    "bonus_tuning": Suite(tuple(SPARSE_DEV_STEPS), BONUSES, seeds=2, steps=SPARSE_DEV_STEPS, first_seed=100),
    "sparse_dev": Suite(tuple(SPARSE_DEV_STEPS), SPARSE, seeds=3, steps=SPARSE_DEV_STEPS),
    "sparse_check": Suite(SPARSE_CHECK_TASKS, SPARSE, seeds=5, steps=100_000),
    "sparse_plain": Suite(tuple(PLAIN_TASKS), {name: SPARSE[name] for name in ("default", "ppo")}, 5, PLAIN_TASKS),
    "sparse_parts": Suite(("PointMaze_Medium-v3", "MiniGrid-KeyCorridorS3R3-v0"), PARTS, seeds=3, steps=60_000),
    "sparse_test": Suite(SPARSE_TEST_TASKS, SPARSE, seeds=5, steps=1_500_000),
    "robots_dev": Suite(ROBOT_DEV_TASKS, ROBOTS, seeds=3, steps=300_000),
    "robots_parts": Suite(ROBOT_DEV_TASKS[:1], ROBOT_PARTS, seeds=3, steps=300_000),
    "robots_test": Suite(tuple(ROBOT_TEST_STEPS), NOISY, seeds=5, steps=ROBOT_TEST_STEPS),
    "everyday": Suite(tuple(EVERYDAY_STEPS), NOISY, seeds=10, steps=EVERYDAY_STEPS),
    "noisy_tuning": Suite(tuple(NOISY_DEV), NOISY | HORIZONS, seeds=3, steps=200_000, first_seed=100),
    "noisy": Suite(tuple(NOISY_TEST), NOISY, seeds=10, steps=200_000),
}


def runs_of(
    name: str,
    envs: list[str] | None = None,
    variants: list[str] | None = None,
    seeds: int | None = None,
    steps: int | Mapping[str, int] | None = None,
) -> list[Run]:
    """A suite's runs, or part of them. They go seed by seed, so a suite that is cut short is still balanced."""
    suite = SUITES[name]
    for option, chosen, known in (("--envs", envs, suite.envs), ("--variants", variants, suite.variants)):
        if unknown := [item for item in chosen or () if item not in known]:
            raise ValueError(f"{option} {unknown[0]} is not in the suite {name!r}. Choose from: {' '.join(known)}")
    budgets = suite.budgets(steps)
    if unplanned := [env for env in envs or suite.envs if env not in budgets]:
        raise ValueError(
            f"{unplanned[0]} has no budget in the suite {name!r}, for its pilot runs are not finished. "
            "First run: python -m benchmarks.control run pilot"
        )
    return [
        Run(name, env, variant, seed, budgets[env], suite.variants[variant])
        for seed in range(suite.first_seed, suite.first_seed + (seeds or suite.seeds))
        for env in envs or suite.envs
        for variant in variants or suite.variants
    ]
