"""On-policy parallel tree search (OPTS): which of an update's trees get the next rollouts."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ttpo_core.checks import check_choice, check_count, check_flag, check_fraction, is_number_in
from ttpo_core.selection import Selection, Site, check_selection, select_branch
from ttpo_core.tree import BACKUPS, GUIDANCES, State, Tree


def check_baseline(name: str, value: object) -> None:
    if not (value in ("zero", "mean") if isinstance(value, str) else is_number_in(value, 0, math.inf)):
        raise ValueError(f"{name}={value!r} is not allowed. Use 'zero', 'mean' or a number of at least 0.")


@dataclass(frozen=True, kw_only=True)
class SearchSettings:
    """The settings of OPTS.

    :param gamma: the discount
    :param gae_lambda: GAE's lambda
    :param backup: ``"max"``, ``"mean"`` or ``"none"``, see ``Tree``
    :param guidance: ``"reward"`` or ``"value"``, see ``Tree``
    :param max_searches: the most branches per tree, S_max
    :param length_penalty: the exponent xi, see ``select_branch``
    :param selection: the rule for the position, see ``select_branch``
    :param baseline: a tree is searched only if its score is strictly above this: ``"zero"``, a number, or
        ``"mean"``, which is ``max(0, mean of the trees' first scores)``
    :param max_search_fraction: distinct searched trees never exceed ``floor(max_search_fraction * trees so far)``
    :param horizon: the most steps in a branch, see ``Tree.steps_allowed``. None runs it to the episode's end.
    :param weighted: False gives every transition weight 1, see ``Tree``
    """

    gamma: float = 1.0
    gae_lambda: float = 0.999
    backup: str = "max"
    guidance: str = "reward"
    max_searches: int = 3
    length_penalty: float = 0.0
    selection: Selection = "performance_difference"
    baseline: str | float = "zero"
    max_search_fraction: float = 1.0
    horizon: int | None = None
    weighted: bool = True

    def __post_init__(self) -> None:
        for name in ("gamma", "gae_lambda", "length_penalty", "max_search_fraction"):
            check_fraction(name, getattr(self, name))
        check_choice("backup", self.backup, BACKUPS)
        check_choice("guidance", self.guidance, GUIDANCES)
        check_selection(self.selection)
        check_flag("weighted", self.weighted)
        check_count("max_searches", self.max_searches)
        check_baseline("baseline", self.baseline)
        if self.horizon is not None:
            check_count("horizon", self.horizon, minimum=1)


class Start(NamedTuple):
    """Where a rollout is to start."""

    tree: int
    """Trees are numbered in the order of their first rollouts."""
    branch_from: State | None = None
    """``(rollout, step)`` in that tree, or None for a new tree from a fresh initial state."""


class Rollout(NamedTuple):
    """What the policy did from a ``Start``. The first three fields are those of ``Tree.add``."""

    rewards: ArrayLike
    values: ArrayLike
    last_value: float = 0.0
    max_branch_depth: int | None = None
    """While the greedy path ends in this rollout, branch no more than this many steps from the root."""


class Forest:
    """The trees of one update, and the best site that each of them offers.

    :param settings: the settings of the search
    :param rng: needed for ``selection="random"``
    """

    def __init__(self, settings: SearchSettings, rng: np.random.Generator | None = None):
        self.settings = settings
        self.rng = rng
        self.trees: list[Tree] = []
        self.offers: dict[int, Site] = {}
        """The site of each tree that may still be searched."""
        self._groups: list[Hashable] = []
        self._queues: dict[Hashable, list[tuple[float, int]]] = defaultdict(list)  # heaps of (-score, tree)
        self._max_depths: dict[tuple[int, int], int | None] = {}
        self._searched: set[int] = set()
        self._sum_of_first_scores = 0.0

    @property
    def baseline(self) -> float:
        """The score that a tree must exceed now."""
        if self.settings.baseline == "mean":
            return max(0.0, self._sum_of_first_scores / max(1, len(self.trees)))
        return self._lowest_baseline

    @property
    def _lowest_baseline(self) -> float:
        return 0.0 if isinstance(self.settings.baseline, str) else float(self.settings.baseline)

    def add(self, start: Start, rollout: Rollout, group: Hashable = None) -> int:
        """Plant a new tree or attach a branch, and return the rollout's index in its tree.

        :param start: one of ``choose``'s or ``plan_round``'s, or ``Start(len(forest.trees))`` for a new tree
        :param rollout: what happened from there
        :param group: for a new tree, who can search it (an env, say). ``choose`` looks at one group.
        """
        settings = self.settings
        if start.branch_from is not None:
            tree = self.trees[start.tree]
        elif start.tree == len(self.trees):
            tree = Tree(settings.gamma, settings.gae_lambda, settings.backup, settings.guidance, settings.weighted)
        else:
            raise ValueError(
                f"The next new tree is number {len(self.trees)}, not {start.tree}. Add new trees in order."
            )
        horizon = None if start.branch_from is None else settings.horizon
        index = tree.add(rollout.rewards, rollout.values, rollout.last_value, start.branch_from, horizon)
        if index == 0:
            self.trees.append(tree)
            self._groups.append(group)
        else:
            self._searched.add(start.tree)
            self._withdraw_offer(start.tree)
        self._max_depths[start.tree, index] = rollout.max_branch_depth
        if index < settings.max_searches:
            self._make_offer(start.tree)
        return index

    def choose(self, slots: int, group: Hashable = None) -> list[Start]:
        """Take up to ``slots`` offers above the baseline, best first. The older tree wins a tie."""
        queue, baseline = self._queues[group], self.baseline
        # The small term keeps 0.29 * 100 from rounding down to 28.
        cap = math.floor(self.settings.max_search_fraction * len(self.trees) + 1e-9)
        starts: list[Start] = []
        over_cap = []
        while queue and len(starts) < slots and -queue[0][0] > baseline + self.trees[queue[0][1]].tolerance:
            entry = heapq.heappop(queue)
            tree = entry[1]
            if tree in self._searched or len(self._searched) < cap:
                self._searched.add(tree)
                site = self.offers.pop(tree)
                starts.append(Start(tree, (site.rollout, site.step)))
            else:
                over_cap.append(entry)
        for entry in over_cap:
            heapq.heappush(queue, entry)
        return starts

    def steps_allowed(self, start: Start) -> float:
        """How many steps a rollout from ``start`` may take. Infinite for a new tree, and without a horizon."""
        if start.branch_from is None:
            return math.inf
        return self.trees[start.tree].steps_allowed(start.branch_from, self.settings.horizon)

    def plan_round(self, slots: int) -> list[Start]:
        """Fill a round: the best offers first, then new trees."""
        branches = self.choose(slots)
        return branches + [Start(len(self.trees) + new) for new in range(slots - len(branches))]

    def _make_offer(self, index: int) -> None:
        tree, settings = self.trees[index], self.settings
        leaf = tree.greedy_path()[-1][0] if len(tree) > 1 else 0
        max_depth = self._max_depths[index, leaf]
        site = select_branch(tree, settings.length_penalty, settings.selection, self.rng, max_depth, settings.horizon)
        if len(tree) == 1:
            self._sum_of_first_scores += site.score
        if site.score > self._lowest_baseline:
            self.offers[index] = site
            # Twelve digits, so that rounding doesn't split a tie between trees.
            heapq.heappush(self._queues[self._groups[index]], (-float(f"{site.score:.12e}"), index))

    def _withdraw_offer(self, index: int) -> None:
        """Only a branch that didn't come from ``choose`` finds its tree's offer still standing."""
        if self.offers.pop(index, None) is not None:
            queue = self._queues[self._groups[index]]
            queue[:] = sorted(entry for entry in queue if entry[1] != index)


def search(
    roll_out: Callable[[list[Start]], Sequence[Rollout]],
    settings: SearchSettings,
    rollouts_per_round: int,
    rounds: int,
    rng: np.random.Generator | None = None,
) -> list[Tree]:
    """The paper's OPTS algorithm: exactly ``rounds * rollouts_per_round`` rollouts, in one batch per round.

    :param roll_out: runs the policy from each ``Start`` and returns one ``Rollout`` for each, in order. It is
        called in every round, even with no starts, so that it may take part in collective operations.
    :param settings: the settings of the search
    :param rollouts_per_round: the batch size B
    :param rounds: the number of batches R
    :param rng: needed for ``selection="random"``
    """
    check_count("rollouts_per_round", rollouts_per_round)
    check_count("rounds", rounds, minimum=1)
    forest = Forest(settings, rng)
    for _ in range(rounds):
        starts = forest.plan_round(rollouts_per_round)
        rollouts = roll_out(starts)
        if len(rollouts) != len(starts):
            raise ValueError(f"roll_out returned {len(rollouts)} rollouts for {len(starts)} starts. Return one each.")
        for start, rollout in zip(starts, rollouts, strict=True):
            forest.add(start, rollout)
    return forest.trees
