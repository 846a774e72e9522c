"""How `Solver` changes its best episode: where it starts again, and how it goes on from there."""

from typing import Any, NamedTuple

import numpy as np

from ttpo_core import Forest, Rollout, SearchSettings, Start

TAILS = ("plan", "deterministic", "sampled")
"""After a move's sampled actions: the best episode's remaining actions, or those of the policy."""
FIRST_GAINS = {"plan": 1.0, "deterministic": 1.0, "sampled": 2.5}  # A sampled tail gains rarely, but by more.
MAX_DEVIATION = 16
FIRST_SHARE = 0.2  # of the budget, for whole episodes that are sampled from the start
PAPER_SEARCHES = 7  # in each tree


class Move(NamedTuple):
    depth: int
    sampled_steps: int
    tail: str


class Moves:
    """Starts from a random state of the best episode, and favours the tail that has gained most often for its steps."""

    def __init__(self, rng: np.random.Generator):
        self._rng = rng
        self._gains, self._lengths = dict(FIRST_GAINS), dict.fromkeys(TAILS, 1.0)

    def draw(self, length: int, spent_share: float) -> Move:
        if spent_share < FIRST_SHARE:
            return Move(0, 0, "sampled")
        rates = np.array([self._gains[tail] / self._lengths[tail] for tail in TAILS]) ** 2
        tail = TAILS[self._rng.choice(len(TAILS), p=rates / rates.sum())]
        return Move(int(self._rng.integers(length)), int(MAX_DEVIATION ** self._rng.random()), tail)

    def note(self, move: Move, share_of_an_episode: float, has_gained: bool) -> None:
        if move.sampled_steps:
            self._gains[move.tail] += has_gained
            self._lengths[move.tail] += share_of_an_episode / 10


class PaperSites:
    """The paper's search, one try at a time: a tree is retried while it offers a site, and then a new one is begun."""

    def __init__(self, gamma: float, gae_lambda: float):
        self._settings = SearchSettings(gamma=gamma, gae_lambda=gae_lambda, max_searches=PAPER_SEARCHES)
        self._begin_tree()

    def _begin_tree(self) -> None:
        self._forest, self._start, self._episodes = Forest(self._settings), Start(0), list[Any]()

    def add(self, rollout: Rollout, episode: Any) -> None:
        """:param episode: whatever `next_site` is to give back for this try"""
        self._forest.add(self._start, rollout)
        self._episodes.append(episode)

    def next_site(self) -> tuple[Any, int] | None:
        """An earlier try and a depth in its episode, or None for a new tree."""
        chosen = self._forest.choose(1)
        if not chosen or (site := chosen[0].branch_from) is None:
            self._begin_tree()
            return None
        self._start = chosen[0]
        return self._episodes[site[0]], self._forest.trees[0].depth(*site)


class Plan:
    """The actions that the best episode took from some state on.

    With action masks, a task is usually one of ordering, such as of jobs or cities. So an action that a move has taken
    early is struck from the plan, and one that is forbidden for now waits its turn.
    """

    def __init__(self, actions: list[Any], is_ordering: bool):
        self._actions, self._is_ordering = list(actions), is_ordering

    def next(self, mask: np.ndarray | None) -> Any:
        """None if it has nothing to offer."""
        if self._is_ordering and mask is not None:
            return next((action for action in self._actions if mask[action]), None)
        return self._actions[0] if self._actions and mask is None else None

    def strike(self, action: Any) -> None:
        if not self._is_ordering:
            del self._actions[:1]
        elif action in self._actions:
            self._actions.remove(action)
