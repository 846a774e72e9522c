"""Schedule a job shop: train a policy on random instances, then search one instance and draw both plans."""

import argparse
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ttpo import MaskableTTPO, Planner


class JobShop(gym.Env):
    """Each job visits all machines in an order of its own. An action starts a job's next operation as early as it can.

    The rewards add up to minus the time at which the last operation ends, in hundreds.
    """

    def __init__(self, jobs: int = 10, machines: int = 10):
        self.jobs, self.machines = jobs, machines
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (3 * jobs,))
        self.action_space = gym.spaces.Discrete(jobs)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        self.routes = self.np_random.permuted(np.tile(np.arange(self.machines), (self.jobs, 1)), axis=1)
        self.durations = self.np_random.integers(1, 100, self.routes.shape)
        self.starts = np.zeros_like(self.routes)
        self.done, self.job_free = np.zeros((2, self.jobs), int)
        self.machine_free = np.zeros(self.machines, int)
        return self._observe(), {}

    def action_masks(self) -> np.ndarray:
        return self.done < self.machines

    def step(self, job: Any) -> Any:
        operation, makespan = self.done[job], self.machine_free.max()
        machine = self.routes[job, operation]
        start = self.starts[job, operation] = max(self.job_free[job], self.machine_free[machine])
        self.job_free[job] = self.machine_free[machine] = start + self.durations[job, operation]
        self.done[job] += 1
        reward = float(makespan - self.machine_free.max()) / 100
        return self._observe(), reward, not self.action_masks().any(), False, {}

    def _observe(self) -> np.ndarray:
        """For each job: how much later than the earliest one it could start, its next duration, and its work left."""
        following, is_open = (np.arange(self.jobs), np.minimum(self.done, self.machines - 1)), self.action_masks()
        earliest = np.maximum(self.job_free, self.machine_free[self.routes[following]])
        wait = earliest - earliest.min(where=is_open, initial=earliest.max())
        left = (self.durations * (np.arange(self.machines) >= self.done[:, None])).sum(axis=1)
        features = np.array([np.minimum(wait / 50, 3), self.durations[following] / 100, (left - left.mean()) / 100])
        return (features * is_open).astype(np.float32).ravel()


def draw_schedule(axes: Any, name: str, seed: int, actions: np.ndarray) -> None:
    shop = JobShop()
    shop.reset(seed=seed)
    for job in actions:
        shop.step(job)
    for job in range(shop.jobs):
        axes.barh(shop.routes[job], shop.durations[job], left=shop.starts[job], edgecolor="white")
    axes.axvline(makespan := shop.machine_free.max(), color="black", linestyle="--")
    axes.set(title=f"{name}: done at {makespan}", ylabel="machine", yticks=range(shop.machines))
    print(f"{name}: done at {makespan}")


def main() -> None:
    from matplotlib import pyplot

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200_000, help="of training")
    parser.add_argument("--budget", type=int, default=50_000, help="steps of search")
    arguments = parser.parse_args()
    model = MaskableTTPO("MlpPolicy", JobShop(), search="off", seed=0, device="cpu").learn(arguments.steps)
    planner = Planner(model, JobShop())
    before = planner.solve(seed=3, budget=100, progress=False)  # That is one episode: the policy's own.
    after = planner.solve(seed=3, budget=arguments.budget)

    figure, (top, bottom) = pyplot.subplots(2, sharex=True, figsize=(9, 5.5), layout="constrained")
    draw_schedule(top, "The policy's plan", 3, before.actions)
    draw_schedule(bottom, "After search", 3, after.actions)
    bottom.set(xlabel="time (each job has a colour)")
    Path("runs").mkdir(exist_ok=True)
    figure.savefig("runs/job_shop.png", dpi=90)


if __name__ == "__main__":
    main()
