"""The search of one whole episode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_ttpo.observations import Observations, map_arrays
from sb3_ttpo.planning.moves import Move, Moves, PaperSites, Plan
from sb3_ttpo.planning.policy import PlanningPolicy
from sb3_ttpo.sim.trial import States, Trial
from ttpo_core import Rollout, Tree

RULES = ("improve", "paper", "independent")
# With a horizon, a tree compares a new branch with its parent alone. Without, it would go through all the siblings.
_FAR = 2**40


@dataclass(frozen=True)
class Solution:
    """The best episode that `Planner.solve` found."""

    actions: np.ndarray
    """After ``reset(seed=seed)``, they earn ``total_reward``."""
    total_reward: float
    """Undiscounted, and before ``VecNormalize``."""
    policy_reward: float
    """The same of the deterministic policy's episode, from which the search started."""
    is_finished: bool
    """False if the budget ran out before even that episode had ended."""
    seed: int
    steps: int
    """All that the search took."""
    progress: list[tuple[int, float]]
    """The steps taken, and the best return, at each improvement."""
    tree: Tree
    """All tries, with rewards and values on the critic's scale. Rollout 0 is the deterministic policy's episode."""


class _Step(NamedTuple):
    state: States | None
    observation: Observations
    mask: np.ndarray | None
    memory: Any
    action: Any
    total: float
    """The return after it."""
    place: tuple[int, int]
    """In the tree."""


class Solver:
    """``best`` is replaced whole, so it is an episode that was really played whenever Ctrl-C comes."""

    def __init__(self, trial: Trial, policy: PlanningPolicy, model: Any, rule: str, rng: np.random.Generator):
        self._trial, self._policy, self._rule, self._moves = trial, policy, rule, Moves(rng)
        self._tree, self._paper = Tree(model.gamma, model.gae_lambda, "none"), PaperSites(model.gamma, model.gae_lambda)
        self._is_discrete = isinstance(model.action_space, spaces.Discrete)
        self._progress: list[tuple[int, float]] = []
        self._is_finished = False
        self.best: list[_Step] = []

    def run(self, seed: int, budget: int, report: Callable[[int, float], None]) -> None:
        """:param report: gets the steps so far and the best return, after each try"""
        trial = self._trial
        observation = trial.start_episode(seed)
        trial.spare_episodes()
        mask = trial.action_masks()
        root = _Step(trial.save(), observation, mask, self._policy.first_memory(1), None, 0.0, (0, 0))
        episode, self._is_finished = self._try([root], Move(0, 0, "deterministic"), budget)
        self._progress.append((trial.steps, episode[-1].total))
        self.best = episode
        while trial.steps < budget:
            report(trial.steps, self.best[-1].total)
            base, move = self._next_move(budget)
            episode, is_finished = self._try(base, move, budget)
            gain = episode[-1].total - self.best[-1].total if is_finished else -np.inf
            self._moves.note(move, (len(episode) - move.depth) / len(base), gain > 0)
            if gain >= 0:  # Taking a tie lets the search cross a plateau.
                self.best = episode
            if gain > 0:
                self._progress.append((trial.steps, episode[-1].total))
        report(trial.steps, self.best[-1].total)

    def _next_move(self, budget: int) -> tuple[list[_Step], Move]:
        if self._rule == "improve":
            return self.best, self._moves.draw(len(self.best), self._trial.steps / budget)
        if self._rule == "independent":
            return self.best, Move(0, 0, "sampled")
        episode, depth = self._paper.next_site() or (self.best, 0)
        return episode, Move(depth, 0, "sampled")

    def _try(self, base: list[_Step], move: Move, budget: int) -> tuple[list[_Step], bool]:
        """Play on from a state of an episode, and add that to the tree. Returns the episode, and whether it ended."""
        trial, number, episode = self._trial, len(self._tree), base[: move.depth]
        state, observation, mask, memory, _, _, origin = base[move.depth]
        assert state is not None
        trial.restore(state)
        plan = Plan([step.action for step in base[move.depth :]], self._is_discrete and mask is not None)
        total, rewards = episode[-1].total if episode else 0.0, list[float]()
        while True:
            tail = "sampled" if len(rewards) < move.sampled_steps else move.tail
            action = plan.next(None if mask is None else mask[0]) if tail == "plan" else None
            if action is None:
                action = self._policy.actions(observation, mask, memory, deterministic=tail != "sampled")[0]
            if move.tail == "plan":
                plan.strike(action)
            outcome = trial.step(np.array([action]))
            total += float(outcome.raw_rewards[0])
            episode.append(_Step(state, observation, mask, memory, action, total, (number, len(rewards))))
            rewards.append(float(outcome.rewards[0]))
            observation, memory = outcome.observations, self._policy.remember(observation, memory)
            if outcome.is_over[0] or trial.steps >= budget:
                break
            mask = trial.action_masks()
            state = None if self._rule == "independent" else trial.save()
        seen = [step.observation for step in episode[move.depth :]] + [observation]
        if memory is not None:
            memory = np.concatenate([*(step.memory for step in episode[move.depth :]), memory])
        *values, last_value = self._policy.values(map_arrays(lambda *arrays: np.concatenate(arrays), *seen), memory)
        goes_on = outcome.is_cut_off[0] or not outcome.is_over[0]
        self._tree.add(rewards, values, last_value * goes_on, origin if number else None, _FAR if number else None)
        if self._rule == "paper":
            self._paper.add(Rollout(rewards, values, last_value * goes_on), episode)
        return episode, bool(outcome.is_over[0])

    def solution(self, seed: int) -> Solution:
        actions, total = np.array([step.action for step in self.best]), self.best[-1].total
        steps, first = self._trial.steps, self._progress[0][1]
        return Solution(actions, total, first, self._is_finished, seed, steps, self._progress, self._tree)
