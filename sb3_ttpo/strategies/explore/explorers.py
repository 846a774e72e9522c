"""Where each env explores next, and when it leaves its tree for a new episode."""

from collections.abc import Callable
from typing import Any

from sb3_ttpo.observations import Observations
from sb3_ttpo.strategies.base import Task
from sb3_ttpo.strategies.explore.actors import Actors
from sb3_ttpo.strategies.explore.archives import PlaceArchive
from sb3_ttpo.strategies.explore.features import Survey
from sb3_ttpo.strategies.explore.frontier import Frontier
from sb3_ttpo.strategies.explore.paths import Path
from sb3_ttpo.strategies.explore.runs import Run

FIRST_PATIENCE = 5000  # steps without a find, after which another start is tried
PLACE_STEPS = 50  # the longest branch where observations are countable, since each step there gets somewhere
HOLD = 8  # the shortest hold of an action where they are not
# Once every place has been tried, side searches of so many steps take turns with walks.
SIDE_STEPS, SIDE_CHANCE = 150, 0.5


class Explorers:
    """Holds each env's frontier.

    :param steps: the length of an exploring branch
    """

    def __init__(self, task: Task, cell: Callable[[Observations], Any] | None, steps: int):
        self.survey, self.actors = Survey(task.observation_space), Actors(task.action_space, task.rng)
        self.frontiers: dict[int, Frontier] = {}
        self.has_seen_all = False
        """Whether episodes start alike, and a whole tree has been explored since the last find."""
        self._rng, self._cell, self._steps = task.rng, cell, steps
        self._patience = float(FIRST_PATIENCE)

    def next_run(self, env: int, kind: str) -> Run:
        frontier = self.frontiers.get(env)
        run = None if frontier is None or self._should_move_on(frontier) else self._run_from(frontier, kind)
        if run is None:
            frontier = self.frontiers[env] = Frontier(self.survey, self._cell, int(self._rng.integers(2**31)))
            run = Run(kind, frontier.root, 1, self.actors.holding(1) if kind == "own" else None, frontier)
        return run

    def _run_from(self, frontier: Frontier, kind: str) -> Run | None:
        frontier.refit()
        archive, steps, hold, frontier.is_on_the_side = frontier.archive, self._steps, HOLD, False
        if isinstance(archive, PlaceArchive):
            if kind == "own" and not archive.is_exhausted:
                return self._try_an_action(frontier, archive)
            # Different states may look the same. A side search or a longer walk gets past them.
            if kind == "own" and (run := self._search_on_the_side(frontier)):
                return run
            steps, hold = min(steps, PLACE_STEPS), 1
        if (start := archive.draw(self._rng)) is None:
            return None
        return Run(kind, start, steps, self.actors.holding(hold) if kind == "own" else None, frontier)

    def _try_an_action(self, frontier: Frontier, archive: PlaceArchive) -> Run:
        """One step at a time, so that no path holds a wasted step. A place that was just found goes first."""
        place, archive.newest = archive.newest, None
        frontier.chain += 1
        if place is None or not place.is_open or frontier.chain > PLACE_STEPS:
            place, frontier.chain = archive.draw_open(self._rng), 0
        return Run("own", place.node, 1, self.actors.untried(archive, place), frontier)

    def _search_on_the_side(self, frontier: Frontier) -> Run | None:
        if frontier.side_search is None or frontier.side_search.is_exhausted or not frontier.side_steps:
            frontier.side_search = None
            if self._rng.random() >= SIDE_CHANCE or (start := frontier.archive.draw(self._rng)) is None:
                return None
            frontier.begin_side_search(start, SIDE_STEPS)
        assert frontier.side_search is not None
        place, frontier.is_on_the_side = frontier.side_search.oldest_open(), True
        frontier.side_steps -= 1
        return Run("own", place.node, 1, self.actors.untried(frontier.side_search, place), frontier)

    def _should_move_on(self, frontier: Frontier) -> bool:
        """Where episodes start alike, one tree serves while it grows. Where they don't, another start may be easier."""
        if not (frontier.is_stale or frontier.steps_since_find > self._patience):
            return False
        if self.survey.starts_vary():
            self._patience *= 1.0 if frontier.is_stale else 1.5
            return True
        self.has_seen_all, frontier.steps_since_find = frontier.is_stale, 0
        return frontier.is_stale

    def replay(self, env: int, path: Path) -> Run | None:
        """A path from another env or a saved model has no states here. If starts are alike, its actions give some."""
        frontier = self.frontiers.get(env)
        if frontier is None or frontier.has_replayed:
            return None
        frontier.has_replayed = True
        if self.survey.starts_vary():
            return None
        return Run("own", frontier.root, len(path), self.actors.replaying(path.steps.actions), frontier, saves_every=1)

    def note_find(self, env: int, has_reached_a_goal: bool) -> None:
        frontier, self.has_seen_all = self.frontiers[env], False
        steps, frontier.steps_since_find = frontier.steps_since_find, 0
        if has_reached_a_goal and self.survey.starts_vary():
            # Patience follows three times the usual cost of a find.
            self._patience = max(FIRST_PATIENCE / 2, 0.8 * self._patience + 0.2 * 3 * steps)
            del self.frontiers[env]

    def drop_unsaved(self, env: int) -> None:
        """This env's segment was abandoned, so the checkpoints of the states that it filed will never arrive."""
        self.frontiers[env].archive.drop_unsaved()
        self.frontiers[env].side_search = None
        if self.frontiers[env].root.checkpoint is None:
            del self.frontiers[env]
