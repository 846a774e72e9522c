"""Where each env explores next, and when it leaves its tree for a new episode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_ttpo.observations import Observations
from sb3_ttpo.strategies.explore.actors import Actors
from sb3_ttpo.strategies.explore.archives import Archive, Places, Points
from sb3_ttpo.strategies.explore.features import Survey
from sb3_ttpo.strategies.explore.nodes import Node
from sb3_ttpo.strategies.explore.runs import SAVE_EVERY, Run

PATIENCE = 5000  # steps without a find, after which another start is first tried
LONG_WAIT = 100_000  # for a find, where nothing shows how long one takes


@dataclass(eq=False)
class Tree:
    """The explored states from one start of an episode."""

    archive: Archive
    steps: int = 0
    steps_at_last_cell: int = 0
    cell_count: int = 0


class Trees:
    """Holds one tree for each env.

    :param steps: the length of the longest exploring branch
    """

    def __init__(
        self,
        survey: Survey,
        actors: Actors,
        rng: np.random.Generator,
        cell: Callable[[Observations], Any] | None,
        steps: int,
    ):
        self.by_env: dict[int, Tree] = {}
        self._survey, self._actors, self._rng, self._cell, self._steps = survey, actors, rng, cell, steps
        self._patience = float(PATIENCE)
        self._finds = self._steps_spent = self._steps_since_find = 0
        self._has_seen_all = False
        self.starts_vary = False

    def promise(self, is_way_known: bool) -> float:
        """From 1 down to 0, as the next find becomes overdue.

        :param is_way_known: whether one find serves for all episodes
        """
        usual_wait = (self._steps_spent - self._steps_since_find) / max(self._finds, 1)
        wait = max(usual_wait, PATIENCE if is_way_known or self._has_seen_all else LONG_WAIT)
        return float(np.interp(self._steps_since_find / wait, (1, 4), (1, 0.1), right=0))

    def next_run(self, env: int, kind: str) -> Run:
        """:param kind: ``"random"`` for actions of its own, or ``"policy"``"""
        tree = self.by_env.get(env)
        if tree is None or not tree.archive or self._should_move_on(tree):
            has_cells = self._cell is not None or self._survey.is_countable()
            tree = self.by_env[env] = Tree(Places(self._rng, self._cell) if has_cells else Points(self._rng))
        archive, is_random = tree.archive, kind == "random"
        if isinstance(archive, Places) and is_random and (place := archive.next_place()):
            # One step at a time, so that no path holds a wasted step.
            return Run(kind, place.node, 1, self._actors.untried(place), archive, saves_every=0)
        start, steps = (archive.draw(), int(self._rng.integers(self._steps)) + 1) if archive else (Node(), 1)
        act = self._actors.holding() if is_random else None
        saves_every = min(SAVE_EVERY, self._steps) if isinstance(archive, Points) else 0
        return Run(kind, start, steps, act, archive, saves_every=saves_every)

    def _should_move_on(self, tree: Tree) -> bool:
        """Where episodes start alike, one tree serves while it grows. Where they don't, another start may be easier."""
        if self.starts_vary and tree.steps > self._patience:
            self._patience *= 1.5
            return True
        is_stale = tree.steps - tree.steps_at_last_cell > PATIENCE / 2
        self._has_seen_all |= is_stale and not self.starts_vary
        return is_stale

    def note_steps(self, env: int, steps: int) -> None:
        self._steps_spent += steps
        self._steps_since_find += steps
        if (tree := self.by_env.get(env)) is not None:
            tree.steps += steps
            if tree.archive.cell_count > tree.cell_count:
                tree.cell_count, tree.steps_at_last_cell = tree.archive.cell_count, tree.steps

    def note_find(self, env: int, has_reached_goal: bool) -> None:
        self._finds, self._steps_since_find, self._has_seen_all = self._finds + 1, 0, False
        if self.starts_vary and has_reached_goal and (tree := self.by_env.pop(env, None)):
            self._patience = max(PATIENCE / 2, 0.8 * self._patience + 0.2 * 3 * tree.steps)  # thrice a find's cost
