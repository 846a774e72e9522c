"""A tree of on-policy rollouts, with TreeGAE advantages and branch weights."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ttpo_core.checks import as_steps, check_choice, check_count, check_fraction
from ttpo_core.discounting import Floats, discounted_sums, powers

BACKUPS = ("max", "mean", "none")
GUIDANCES = ("reward", "value")
# Differences below this share of the largest reward or value are rounding, and count as ties.
TIE_TOLERANCE = 1e-10
_SHOWN_ROLLOUTS = 8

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
    limit: float  # the depth at which it was to be cut off, whether or not it got that far
    chain_advantages: Floats  # plain GAE, as if nothing had branched from this rollout
    advantages: Floats
    forks: dict[int, list[int]] = field(default_factory=dict)  # step -> the rollouts that start there, oldest first
    longest_horizon: float = 0  # among those rollouts


class Tree:
    """A few rollouts, each a flat array. All but the first start at a state of an earlier one.

    With ``delta_x = r_x + gamma * V(s_x+) - V(s_x)``, TreeGAE is
    ``A_x = delta_x + gamma * lambda * backup(A_c for each child c of x)``.

    :param gamma: the discount
    :param gae_lambda: GAE's lambda
    :param backup: ``"max"`` follows the best child (for deterministic dynamics); ``"mean"`` averages the children;
        ``"none"``, which is not the paper's, follows the step's own rollout, so each rollout has its plain GAE
    :param guidance: ``"reward"`` gives full advantages. ``"value"`` gives the truncated ones of value-guided
        search: each rollout's last TD residual is 0, so its last reward is never used.
    :param weighted: False, which is not the paper's, gives every transition weight 1
    """

    def __init__(
        self,
        gamma: float = 0.99,
        gae_lambda: float = 0.95,
        backup: str = "max",
        guidance: str = "reward",
        weighted: bool = True,
    ):
        check_fraction("gamma", gamma)
        check_fraction("gae_lambda", gae_lambda)
        check_choice("backup", backup, BACKUPS)
        check_choice("guidance", guidance, GUIDANCES)
        self.gamma = float(gamma)
        self.gae_lambda = float(gae_lambda)
        self.backup = backup
        self.guidance = guidance
        self.weighted = weighted
        self.tolerance = 0.0
        """Advantages or scores closer than this are tied."""
        self.branch_won: list[bool] = []
        """For each branch: did its discounted return beat that of the greedy suffix that it retried?

        A branch with a horizon is compared with the rollout that it left, over that horizon.
        """
        self.branch_position: list[float] = []
        """For each branch: how far along the retried path it started, from 0 (the root) to below 1."""
        self._rollouts: list[_Rollout] = []
        self._stale: set[int] = set()  # rollouts that have gained descendants since their last backup

    def __len__(self) -> int:
        """The number of rollouts."""
        return len(self._rollouts)

    def __repr__(self) -> str:
        parts = [
            f"{len(record.rewards)} steps{f' from {record.origin}' if record.origin else ''} "
            f"earning {record.rewards.sum():.3g}"
            for record in self._rollouts[:_SHOWN_ROLLOUTS]
        ]
        more = [f"{len(self) - len(parts)} more"] if len(self) > len(parts) else []
        return f"{type(self).__name__}(backup={self.backup!r}, rollouts: {'; '.join(parts + more) or 'none'})"

    def add(
        self,
        rewards: ArrayLike,
        values: ArrayLike,
        last_value: float = 0.0,
        branch_from: State | None = None,
        horizon: int | None = None,
    ) -> int:
        """Add a rollout and return its index.

        :param rewards: one reward per step
        :param values: ``values[t] = V(s_t)``, the state before step ``t``
        :param last_value: the value after the last step: 0 if the episode ended
        :param branch_from: ``(rollout, step)``, the state at which this rollout drew a new action. None for the first.
        :param horizon: the most steps that this rollout was allowed, even if its episode ended sooner. A branch
            also stops where the rollout that it leaves was to stop: see ``steps_allowed``.
        """
        origin = self._origin_for(branch_from)
        reward_array, largest_reward = as_steps("rewards", rewards)
        value_array, largest_value = as_steps("values", values)
        if len(reward_array) != len(value_array):
            raise ValueError(
                f"Got {len(reward_array)} rewards and {len(value_array)} values. Give one of each per step, "
                "and the value after the last step as last_value."
            )
        if len(reward_array) > (allowed := self.steps_allowed(origin, horizon)):
            raise ValueError(
                f"Got {len(reward_array)} steps, but the horizon allows {allowed} from {branch_from}. Stop the rollout "
                "after steps_allowed() steps, and give the value of the next state as last_value."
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
        self._rollouts.append(
            _Rollout(reward_array, value_array, last_value, origin, depth, depth + allowed, advantages, advantages)
        )
        if origin is not None:
            self._compare_with_retried(index, origin)
            parent = self._rollouts[origin[0]]
            parent.forks.setdefault(origin[1], []).append(index)
            parent.longest_horizon = max(parent.longest_horizon, allowed)
        while origin is not None and self.backup != "none":
            self._stale.add(origin[0])
            origin = self._rollouts[origin[0]].origin
        return index

    def steps_allowed(self, branch_from: State | None, horizon: int | None = None) -> float:
        """How long a rollout from a state may be: ``horizon``, or less where the rollout that it leaves stops first."""
        if horizon is not None:
            check_count("horizon", horizon, minimum=1)
        origin = None if branch_from is None else self._origin_for(branch_from)
        inherited = math.inf if origin is None else self._get(origin[0]).limit - self.depth(*origin)
        return min(inherited, horizon or math.inf)

    def advantages(self, rollout: int) -> Floats:
        """TreeGAE for each transition of a rollout (read-only)."""
        self._refresh()
        return self._get(rollout).advantages

    def returns(self, rollout: int) -> Floats:
        """The critic's targets, ``A_x + V(s_x)``."""
        return self.advantages(rollout) + self.values(rollout)

    def weights(self, rollout: int) -> Floats:
        """``W(x)`` for each transition of a rollout: 1 at the root, divided equally among siblings at each fork.

        At each depth, only the siblings whose horizon reaches it take a share. So the trunk has its whole weight again
        beyond a branch's horizon, and no sooner if the branch's episode ended early.
        """
        record = self._get(rollout)
        weights = np.ones(len(record.rewards))
        for depth, branches in self._forks_above(record) if self.weighted else ():
            first = max(0, depth - record.depth)
            limits = [self._rollouts[branch].limit - record.depth for branch in branches]
            stop = int(min(len(weights), max(first, *limits)))
            if min(limits) >= stop:
                weights[first:stop] /= 1 + len(branches)
            else:
                weights[first:stop] /= 1 + np.greater.outer(limits, np.arange(first, stop)).sum(axis=0)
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
        self._refresh()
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

    def _refresh(self) -> None:
        for rollout in sorted(self._stale, reverse=True):  # branches come after the rollouts that they leave
            self._back_up(self._rollouts[rollout])
        self._stale.clear()

    def _back_up(self, record: _Rollout) -> None:
        """TreeGAE is linear between forks, so each fork shifts the advantages before it by a decaying amount."""
        advantages = record.chain_advantages.copy()
        for step, earlier_fork in pairwise([*sorted(record.forks, reverse=True), 0]):
            siblings = [advantages[step], *(self._rollouts[branch].advantages[0] for branch in record.forks[step])]
            backed_up = max(siblings) if self.backup == "max" else sum(siblings) / len(siblings)
            decay = powers(self.gamma * self.gae_lambda, step - earlier_fork + 1)[:0:-1]
            advantages[earlier_fork:step] += (backed_up - record.chain_advantages[step]) * decay
        advantages.flags.writeable = False
        record.advantages = advantages

    def _forks_above(self, record: _Rollout) -> Iterator[tuple[int, list[int]]]:
        """The depth and branches of each fork on the way to a rollout's end.

        A fork may be left out if its branches all reach their horizon before this rollout starts: they share no weight.
        """
        yield from ((record.depth + step, branches) for step, branches in record.forks.items())
        while record.origin is not None:
            parent, left_at = record.origin
            record = self._rollouts[parent]
            steps: Iterable[int] = record.forks
            if record.longest_horizon < len(record.forks):  # a long trunk with many short branches
                steps = range(left_at - int(record.longest_horizon), left_at + 1)
            yield from ((record.depth + s, record.forks[s]) for s in steps if s <= left_at and s in record.forks)

    def _compare_with_retried(self, branch: int, origin: State) -> None:
        record, (parent, step) = self._rollouts[branch], origin
        if math.isinf(record.limit):
            retried = self._greedy_from(parent, step)
        else:
            retried = [(parent, step, min(len(self.rewards(parent)), int(record.limit) - self.depth(parent)))]
        leaf = retried[-1][0]
        self.branch_won.append(self._beats([(branch, 0, len(record.rewards))], retried))
        self.branch_position.append(record.depth / self.depth(leaf, len(self.rewards(leaf))))

    def _beats(self, branch: Path, retried: Path) -> bool:
        return self._discounted_return(branch) - self._discounted_return(retried) > self.tolerance

    def _discounted_return(self, path: Path) -> float:
        terms = [self._rollouts[rollout].rewards[start:stop] for rollout, start, stop in path]
        leaf, stop = self._rollouts[path[-1][0]], path[-1][2]
        if self.guidance == "reward":
            terms.append(np.array([leaf.values[stop] if stop < len(leaf.values) else leaf.last_value]))
        else:
            terms[-1] = np.append(terms[-1][:-1], leaf.values[stop - 1])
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
