"""The states that one env can return to, and how to draw a seldom visited one."""

import heapq
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from hashlib import blake2b
from itertools import count
from typing import Any

import numpy as np

from sb3_ttpo.observations import Observations
from sb3_ttpo.strategies.explore.features import features_of
from sb3_ttpo.strategies.explore.nodes import Node

BINS = 24  # at most, along each side of a grid
CROWD = 8  # states for each cell, so that a rare cell stands out
GRIDS = 4  # that a draw looks through
RIVALS = 16  # that a draw of a place chooses from
TRAITS = 65_521  # counters, a prime number of them
# A place that is reached in this share of its steps is tried again, or all that lies beyond would keep the long way.
SHORTCUT = 0.8
SIDE_STEPS = 150


class Points:
    """For observations that seldom repeat. Each draw lays a few new grids over the states, each on two features.

    A grid over all features would have a cell for every state, and a lasting one would be outgrown.
    """

    def __init__(self, rng: np.random.Generator):
        self._rng = rng
        self.nodes: list[Node] = []
        self.cell_count = 0
        self._features: Any = None  # [feature, state], with room to grow
        self._visits = np.zeros(0)

    def __len__(self) -> int:
        return len(self.nodes)

    def add(self, node: Node) -> None:
        assert node.checkpoint is not None
        features, size = features_of(node.checkpoint.observation), len(self.nodes)
        if size == len(self._visits):
            room = np.zeros((len(features), size + 64), np.float32)
            self._features = np.hstack([self._features, room]) if size else room
            self._visits = np.concatenate([self._visits, room[0]])
        self._features[:, size], self._visits[size] = features, 1
        self.nodes.append(node)
        self.cell_count += 1

    def _cells(self, grids: int) -> np.ndarray:
        """``[grid, state]``: each state's cell in some random grids."""
        pairs = self._features[self._rng.integers(len(self._features), size=(grids, 2)), : len(self.nodes)]
        pairs -= pairs.min(axis=2, keepdims=True)
        side = min(BINS, 2 + int((len(self.nodes) / CROWD) ** 0.5))
        bins = (pairs * ((side - 0.01) / (pairs.max(axis=2, keepdims=True) + 1e-12))).astype(np.intp)
        return bins[:, 0] * BINS + bins[:, 1]

    def _best(self, rows: np.ndarray) -> int:
        return max(rows.tolist(), key=lambda row: self.nodes[row].rank)

    def draw(self) -> Node:
        """The best state of a cell, which is drawn by the inverse fourth power of its visits."""
        grids = self._cells(GRIDS)
        visits = np.concatenate([np.bincount(cells, self._visits[: len(cells)], BINS**2) for cells in grids])
        (visited,) = (visits > 0).nonzero()
        chances = (1 / np.maximum(visits[visited], 1) ** 4).cumsum()
        grid, cell = divmod(visited.item(chances.searchsorted(self._rng.random() * chances[-1], side="right")), BINS**2)
        row = self._best(np.flatnonzero(grids[grid] == cell))
        self._visits[row] += 1  # Otherwise a cell that is merely hard to hit would get every draw.
        return self.nodes[row]

    def shrink(self) -> None:
        """Forget half of the states, mostly those in common cells. Each leaves its visits to a neighbour."""
        size = len(self.nodes)
        grids, visits = self._cells(GRIDS**2), self._visits[:size]
        rarity = sum(1 / np.bincount(cells)[cells] for cells in grids)
        kept = np.sort(np.argsort(np.log(self._rng.random(size)) / rarity)[size - size // 2 :])
        totals, kept_totals = (np.bincount(grids[0][rows], visits[rows], BINS**2) for rows in (slice(None), kept))
        self._visits = visits[kept] * totals[grids[0][kept]] / kept_totals[grids[0][kept]]
        self._features, self.nodes = self._features[:, kept], [self.nodes[row] for row in kept]


@dataclass(eq=False, slots=True)
class Place:
    """One distinct observation, or one of the user's cells."""

    node: Node
    traits: np.ndarray
    visits: int = 0
    untried: list[Any] | None = None
    """None until the first action is chosen here, since only then is the action mask known."""


class Places:
    """For countable observations. Each distinct one is a cell, which keeps its best state, and tries each action once.

    A *trait* is one feature's value, such as "a key is straight ahead". The cell with the rarest trait goes first, so
    one with something new in it comes before the many that only rearrange what is known.

    :param cell: names an observation's cell instead
    """

    def __init__(self, rng: np.random.Generator, cell: Callable[[Observations], Any] | None = None):
        self._rng, self._cell = rng, cell
        self._by_name: dict[Hashable, Place] = {}
        self._places: list[Place] = []
        self._visits = np.zeros(TRAITS, np.int64)
        self._open: list[tuple[int, int, int, Place]] = []  # a heap, by rarity when it was last looked at, and depth
        self._order = count()
        self._side: Places | None = None
        self._side_steps = 0
        self.cell_count = 0

    @property
    def nodes(self) -> list[Node]:
        return [place.node for place in self._places]

    def _name(self, observation: Observations) -> Hashable:
        if self._cell is None:
            return blake2b(np.ascontiguousarray(features_of(observation)).data, digest_size=12).digest()
        name = self._cell(observation)
        name = tuple(np.ravel(name).tolist()) if isinstance(name, np.ndarray | list) else name
        try:
            hash(name)
        except TypeError:
            raise TypeError(
                f"Explore's cell function returned {name!r}, which can't name a cell. Return a number, a text, an "
                "array, or a tuple of numbers and texts."
            ) from None
        return name

    def _traits(self, observation: Observations) -> np.ndarray:
        if self._cell is not None:
            return np.array([self.cell_count % TRAITS])
        indices = np.flatnonzero(features := features_of(observation))
        return np.append((indices * 251 + features[indices].view(np.int32)) % TRAITS, 0)

    def _visit(self, place: Place) -> None:
        place.visits += 1
        self._visits[place.traits] += 1

    def wants(self, node: Node, observation: Observations) -> bool:
        """Count a visit. Returns whether the state would be the best of its cell."""
        is_wanted_aside = self._side is not None and self._side.wants(node, observation)
        if (place := self._by_name.get(self._name(observation))) is None:
            return True
        self._visit(place)
        return is_wanted_aside or node.rank > place.node.rank

    def add(self, node: Node) -> None:
        assert node.checkpoint is not None
        if self._side is not None:
            self._side.add(node)
        place = self._by_name.get(name := self._name(node.checkpoint.observation))
        if place is None:
            place = self._by_name[name] = Place(node, self._traits(node.checkpoint.observation), untried=[])
            self._places.append(place)
            self._visit(place)
            self.cell_count += 1
        elif node.rank <= place.node.rank:
            return
        old, place.node = place.node, node
        # More reward that is not just due to being sooner shows a find, so what lies ahead may differ too.
        if node.depth >= old.depth or node.depth + 2 < SHORTCUT * old.depth:
            if place.untried == []:
                heapq.heappush(self._open, (self._commonness(place), node.depth, next(self._order), place))
            place.untried = None

    def _commonness(self, place: Place) -> int:
        """It is coarse, so that the heap seldom needs mending."""
        return int(self._visits[place.traits].min()).bit_length()

    def next_place(self) -> Place | None:
        """The place that should try an action next, or None if it is time for a longer walk.

        A state may look like one that it is not. So once every action is tried, walks take turns with searches around
        one state as if no place were known.
        """
        if (place := self.first_open()) is not None:
            return place
        if self._side is None and self._places and self._rng.random() < 0.5:
            self._side, self._side_steps = Places(self._rng, self._cell), SIDE_STEPS
            self._side.add(self.draw())
        self._side_steps -= 1
        if self._side is None or self._side_steps < 0 or (place := self._side.first_open()) is None:
            self._side = None
        return place

    def first_open(self) -> Place | None:
        while self._open:
            commonness, depth, order, place = self._open[0]
            if place.untried == []:
                heapq.heappop(self._open)
            elif (now := self._commonness(place)) > commonness:
                heapq.heapreplace(self._open, (now, depth, order, place))
            else:
                return place
        return None

    def draw(self) -> Node:
        """The state of a seldom visited cell."""
        rivals = [self._places[index] for index in self._rng.integers(len(self._places), size=RIVALS)]
        place = min(rivals, key=lambda each: (self._commonness(each), each.visits))
        self._visit(place)
        return place.node

    def shrink(self) -> None:
        """Forget half of the cells: the exhausted ones first, and then those whose traits are all common."""
        ranked = sorted(self._places, key=lambda place: (place.untried == [], self._commonness(place)))
        self._places, self._side = ranked[: len(ranked) // 2], None
        kept = set(self._places)
        self._by_name = {name: place for name, place in self._by_name.items() if place in kept}
        self._open = sorted(entry for entry in self._open if entry[-1] in kept)

    def __len__(self) -> int:
        return len(self._places)


Archive = Points | Places
