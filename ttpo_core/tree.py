"""A tree of on-policy rollouts, with TreeGAE advantages and branch weights."""

import math
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ttpo_core.checks import as_steps, check_choice, check_fraction
from ttpo_core.discounting import Floats, discounted_sums, powers

BACKUPS = ("max", "mean")
GUIDANCES = ("reward", "value")
# Differences below this share of the largest reward or value are rounding, and count as ties.
TIE_TOLERANCE = 1e-10

State = tuple[int, int]
"""``(rollout, step)``: the state in which that rollout took that step."""
Path = list[tuple[int, int, int]]
"""Consecutive pieces ``(rollout, start, stop)``."""


@dataclass(slots=True)
class _Rollout:
    rewards: Floats
    values: Floats
    last_value: float
    origin: State | None
    depth: int
    chain_advantages: Floats  # plain GAE, as if nothing had branched from this rollout
    advantages: Floats
    forks: dict[int, list[int]] = field(default_factory=dict)  # step -> the rollouts that start there, oldest first


class Tree:
    """A few rollouts, each a flat array. All but the first start at a state of an earlier one.

    With ``delta_x = r_x + gamma * V(s_x+) - V(s_x)``, TreeGAE is
    ``A_x = delta_x + gamma * lambda * backup(A_c for each child c of x)``.

    :param gamma: the discount
    :param gae_lambda: GAE's lambda
    :param backup: ``"max"`` follows the best child (for deterministic dynamics); ``"mean"`` averages the children
    :param guidance: ``"reward"`` gives full advantages. ``"value"`` gives the truncated ones of value-guided
        search: each rollout's last TD residual is 0, so its last reward is never used.
    """

    def __init__(self, gamma: float = 0.99, gae_lambda: float = 0.95, backup: str = "max", guidance: str = "reward"):
        check_fraction("gamma", gamma)
        check_fraction("gae_lambda", gae_lambda)
        check_choice("backup", backup, BACKUPS)
        check_choice("guidance", guidance, GUIDANCES)
        self.gamma = float(gamma)
        self.gae_lambda = float(gae_lambda)
        self.backup = backup
        self.guidance = guidance
        self.tolerance = 0.0
        """Advantages or scores closer than this are tied."""
        self.branch_won: list[bool] = []
        """For each branch: did its discounted return beat that of the greedy suffix that it retried?"""
        self.branch_position: list[float] = []
        """For each branch: how far along the retried path it started, from 0 (the root) to below 1."""
        self._rollouts: list[_Rollout] = []

    def __len__(self) -> int:
        """The number of rollouts."""
        return len(self._rollouts)

    def add(
        self, rewards: ArrayLike, values: ArrayLike, last_value: float = 0.0, branch_from: State | None = None
    ) -> int:
        """Add a rollout, back its advantages up to the root, and return its index.

        :param rewards: one reward per step
        :param values: ``values[t] = V(s_t)``, the state before step ``t``
        :param last_value: the value after the last step: 0 if the episode ended
        :param branch_from: ``(rollout, step)``, the state at which this rollout drew a new action. None for the first.
        """
        origin = self._origin_for(branch_from)
        reward_array, largest_reward = as_steps("rewards", rewards)
        value_array, largest_value = as_steps("values", values)
        if len(reward_array) != len(value_array):
            raise ValueError(
                f"Got {len(reward_array)} rewards and {len(value_array)} values. Give one of each per step, "
                "and the value after the last step as last_value."
            )
        last_value = float(last_value)
        if not math.isfinite(last_value):
            raise ValueError(f"last_value is {last_value}. Give a finite value, or 0 if the episode ended.")

        deltas = reward_array - value_array
        deltas[:-1] += self.gamma * value_array[1:]
        if self.guidance == "reward":
            deltas[-1] += self.gamma * last_value
            largest_value = max(largest_value, largest_reward, abs(last_value))
        else:
            deltas[-1] = 0.0
        self.tolerance = max(self.tolerance, TIE_TOLERANCE * largest_value)
        advantages = discounted_sums(deltas, self.gamma * self.gae_lambda)
        advantages.flags.writeable = reward_array.flags.writeable = value_array.flags.writeable = False

        index = len(self._rollouts)
        depth = 0 if origin is None else self.depth(*origin)
        self._rollouts.append(_Rollout(reward_array, value_array, last_value, origin, depth, advantages, advantages))
        if origin is not None:
            self._compare_with_retried(index, origin)
            self._rollouts[origin[0]].forks.setdefault(origin[1], []).append(index)
        while origin is not None:
            ancestor = self._rollouts[origin[0]]
            self._back_up(ancestor)
            origin = ancestor.origin
        return index

    def advantages(self, rollout: int) -> Floats:
        """TreeGAE for each transition of a rollout (read-only)."""
        return self._get(rollout).advantages

    def returns(self, rollout: int) -> Floats:
        """The critic's targets, ``A_x + V(s_x)``."""
        return self.advantages(rollout) + self.values(rollout)

    def weights(self, rollout: int) -> Floats:
        """``W(x)`` for each transition of a rollout: 1 at the root, divided equally among siblings at each fork."""
        record = self._get(rollout)
        weights = np.full(len(record.rewards), self._first_weight(record))
        for step, branches in record.forks.items():
            weights[step:] /= len(branches) + 1
        return weights

    def rewards(self, rollout: int) -> Floats:
        """The rewards that a rollout was added with (read-only)."""
        return self._get(rollout).rewards

    def values(self, rollout: int) -> Floats:
        """The values that a rollout was added with (read-only)."""
        return self._get(rollout).values

    def origin(self, rollout: int) -> State | None:
        """The state that a rollout left from, named by the oldest rollout through it. None for the first rollout."""
        return self._get(rollout).origin

    def depth(self, rollout: int, step: int = 0) -> int:
        """The number of transitions from the root to a state."""
        return self._get(rollout).depth + step

    def path_to(self, rollout: int) -> Path:
        """The pieces ``(rollout, start, stop)`` from the root to the end of a rollout."""
        path = [(rollout, 0, len(self._get(rollout).rewards))]
        while (origin := self._rollouts[rollout].origin) is not None:
            rollout, stop = origin
            if stop:
                path.append((rollout, 0, stop))
        return path[::-1]

    def greedy_path(self) -> Path:
        """The pieces ``(rollout, start, stop)`` met by taking the child with the highest advantage at every fork."""
        self._get(0)
        return self._greedy_from(0, 0)

    def _greedy_from(self, rollout: int, start: int) -> Path:
        path: Path = []
        while (turn := self._first_better_branch(self._rollouts[rollout], start)) is not None:
            step, branch = turn
            if step > start:
                path.append((rollout, start, step))
            rollout, start = branch, 0
        return [*path, (rollout, start, len(self._rollouts[rollout].rewards))]

    def _first_better_branch(self, record: _Rollout, start: int) -> tuple[int, int] | None:
        for step in sorted(record.forks):
            if step < start:
                continue
            best, winner = record.advantages[step], None
            for branch in record.forks[step]:
                advantage = self._rollouts[branch].advantages[0]
                if advantage > best + self.tolerance:
                    best, winner = advantage, branch
            if winner is not None:
                return step, winner
        return None

    def _back_up(self, record: _Rollout) -> None:
        """TreeGAE is linear between forks, so each fork shifts the advantages before it by a decaying amount."""
        advantages = record.chain_advantages.copy()
        for step in sorted(record.forks, reverse=True):
            siblings = [advantages[step], *(self._rollouts[branch].advantages[0] for branch in record.forks[step])]
            backed_up = max(siblings) if self.backup == "max" else sum(siblings) / len(siblings)
            decay = powers(self.gamma * self.gae_lambda, step + 1)[:0:-1]
            advantages[:step] += (backed_up - siblings[0]) * decay
        advantages.flags.writeable = False
        record.advantages = advantages

    def _first_weight(self, record: _Rollout) -> float:
        weight = 1.0
        while record.origin is not None:
            parent, left_at = record.origin
            record = self._rollouts[parent]
            weight /= math.prod(len(branches) + 1 for step, branches in record.forks.items() if step <= left_at)
        return weight

    def _compare_with_retried(self, branch: int, origin: State) -> None:
        record = self._rollouts[branch]
        retried = self._greedy_from(*origin)
        gain = self._discounted_return([(branch, 0, len(record.rewards))]) - self._discounted_return(retried)
        leaf, _, stop = retried[-1]
        self.branch_won.append(gain > self.tolerance)
        self.branch_position.append(record.depth / self.depth(leaf, stop))

    def _discounted_return(self, path: Path) -> float:
        terms = [self._rollouts[rollout].rewards[start:stop] for rollout, start, stop in path]
        leaf = self._rollouts[path[-1][0]]
        if self.guidance == "reward":
            terms.append(np.array([leaf.last_value]))
        else:
            terms[-1] = np.append(terms[-1][:-1], leaf.values[-1])
        flat = np.concatenate(terms)
        return float((flat * powers(self.gamma, len(flat))).sum())

    def _origin_for(self, branch_from: State | None) -> State | None:
        if branch_from is None:
            if self._rollouts:
                raise ValueError(
                    "This tree has its first rollout. Give branch_from=(rollout, step), or make a new Tree."
                )
            return None
        rollout, step = branch_from
        record = self._get(rollout)
        if not isinstance(step, Integral) or not 0 <= step < len(record.rewards):
            raise ValueError(
                f"branch_from={branch_from!r} is not a state of rollout {rollout}. "
                f"Use a step from 0 to {len(record.rewards) - 1}."
            )
        # Step 0 of a branch is the state that it left from, so a new branch there is its sibling.
        return record.origin if step == 0 and record.origin is not None else (int(rollout), int(step))

    def _get(self, rollout: int) -> _Rollout:
        if not 0 <= rollout < len(self._rollouts):
            raise ValueError(
                f"There is no rollout {rollout!r} in this tree of {len(self._rollouts)} rollouts. "
                "Use an index that add() returned; the first rollout takes no branch_from."
            )
        return self._rollouts[rollout]
