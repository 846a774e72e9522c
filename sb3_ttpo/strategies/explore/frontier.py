"""One env's tree of explored states, from one start of an episode."""

from collections.abc import Callable
from typing import Any

from sb3_ttpo.observations import Observations
from sb3_ttpo.strategies.explore.archives import Archive, CellArchive, Grid, OwnCells, PlaceArchive
from sb3_ttpo.strategies.explore.features import Survey, features_of
from sb3_ttpo.strategies.explore.nodes import Node

STALE_STEPS = 3000


class Frontier:
    """An archive of the kind that fits the observations, and how exploring from it has gone.

    :param seed: chooses the grid's pairs of features
    """

    def __init__(self, survey: Survey, cell: Callable[[Observations], Any] | None, seed: int):
        self._survey, self._seed = survey, seed
        survey.measure()
        self.archive: Archive
        if cell is not None:
            self.archive = CellArchive(OwnCells(cell))
        else:
            self.archive = PlaceArchive() if survey.is_countable() else CellArchive(Grid(survey, seed))
        self.root = Node()
        self.steps_since_find = self.steps_since_new_cell = 0
        self.chain = 0
        """How many steps in a row have each gone on from the place that the last one found."""
        self.has_replayed = False
        self.side_search: PlaceArchive | None = None
        """Searches around one state as if no place were known, since a state may look like one that it is not."""
        self.side_steps = 0
        """How many it has left."""
        self.is_on_the_side = False
        """Whether the running step belongs to it."""

    @property
    def is_stale(self) -> bool:
        return self.steps_since_new_cell > STALE_STEPS

    def offer(self, node: Node, observation: Observations) -> bool:
        """Take note of a state. Returns whether it must be saved."""
        features, cells_before = features_of(observation), self.archive.cell_count
        self._survey.add(features, is_start=node is self.root)
        self.steps_since_find += 1
        is_kept = self.archive.offer(node, observation, features)
        self.steps_since_new_cell = 0 if self.archive.cell_count > cells_before else self.steps_since_new_cell + 1
        if self.is_on_the_side and self.side_search is not None:
            is_kept |= self.side_search.offer(node, observation, features)
        return is_kept

    def begin_side_search(self, start: Node, steps: int) -> None:
        assert start.checkpoint is not None
        self.side_search, self.side_steps = PlaceArchive(), steps
        self.side_search.offer(start, None, features_of(start.checkpoint.observation))

    def refit(self) -> None:
        """Follow what the survey has learned since. Call it only between this env's segments."""
        survey, archive = self._survey, self.archive
        if isinstance(archive, PlaceArchive):
            if archive.cell_count > STALE_STEPS and not survey.is_countable():
                self.archive = CellArchive(Grid(survey, self._seed))
                for node in archive.nodes():
                    assert node.checkpoint is not None
                    self.archive.offer(node, None, features_of(node.checkpoint.observation))
        elif isinstance(archive.cells, Grid) and archive.cells.is_outgrown(survey):
            self.archive = archive.on(Grid(survey, self._seed))
