"""The states that one env can return to: the best one of each cell, and how often each cell was visited."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from hashlib import blake2b
from itertools import combinations
from typing import Any

import numpy as np

from sb3_ttpo.observations import Observations
from sb3_ttpo.strategies.explore.features import Survey, features_of
from sb3_ttpo.strategies.explore.nodes import Node

BINS = 24
MARGIN = 4  # further bins on each side, for what lies beyond the range seen so far
MAX_FEATURES = 128
MAX_PAIRS = 128
# A cut is drawn by how often its draws have lately found a new cell of it, and at least this floor.
YIELD_RATE, YIELD_FLOOR = 0.1, 0.02
DRAW_VISITS = 5  # A draw counts as so many visits, or cells that are merely hard to hit would take them all.
MAX_CELLS = 200_000
# A place that is reached in this share of its steps is tried again, or all that lies beyond would keep the long way.
SHORTCUT = 0.8


def _draw_rare(visits: np.ndarray, rng: np.random.Generator) -> int:
    """An index, by the inverse square of its visits."""
    chances = np.cumsum(visits**-2.0)
    return min(int(chances.searchsorted(rng.random() * chances[-1])), len(visits) - 1)


def _grown(array: np.ndarray, size: int) -> np.ndarray:
    return array if size <= len(array) else np.concatenate([array, np.zeros(size, array.dtype)])


class Grid:
    """Cuts each feature, and each pair of features, into cells. An observation lies in one cell of each such cut.

    A grid over all features at once would have a new cell for every observation, given more than a few features.
    """

    def __init__(self, survey: Survey, seed: int):
        self.low, self.high, rng = survey.low, survey.high, np.random.default_rng(seed)
        self._width = (self.high - self.low) / BINS + 1e-9
        singles = np.sort(rng.permutation(len(self.low))[:MAX_FEATURES]).tolist()
        pairs = list(combinations(singles, 2))
        pairs = [pairs[index] for index in rng.permutation(len(pairs))[:MAX_PAIRS]]
        self._first, self._second = np.array([*zip(singles, singles, strict=True), *pairs]).T
        self._side = BINS + 2 * MARGIN
        self._offsets = np.arange(len(self._first)) * self._side**2
        self.cuts, self.size = len(self._first), len(self._first) * self._side**2

    def __call__(self, observation: Observations, features: np.ndarray) -> np.ndarray:
        bins = ((features - self.low) / self._width + MARGIN).clip(0, self._side - 1).astype(int)
        return self._offsets + bins[self._first] * self._side + bins[self._second]

    def is_outgrown(self, survey: Survey) -> bool:
        reach = MARGIN * self._width
        return bool((survey.low < self.low - reach).any() or (survey.high > self.high + reach).any())


class OwnCells:
    """Numbers the cells that the user's function names."""

    cuts, size = 1, MAX_CELLS

    def __init__(self, cell: Callable[[Observations], Any]):
        self._cell = cell
        self._numbers: dict[Hashable, int] = {}

    def __call__(self, observation: Observations, features: np.ndarray) -> np.ndarray:
        name = self._cell(observation)
        name = tuple(np.ravel(name).tolist()) if isinstance(name, np.ndarray | list) else name
        try:
            if name not in self._numbers and len(self._numbers) < self.size:
                self._numbers[name] = len(self._numbers)
        except TypeError:
            raise TypeError(
                f"Explore's cell function returned {name!r}, which can't name a cell. Return a number, a text, an "
                "array, or a tuple of numbers and texts."
            ) from None
        return np.array([self._numbers.get(name, self.size - 1)])


class CellArchive:
    """For observations that seldom repeat. A state is kept while it is the best of at least one cell."""

    def __init__(self, cells: Grid | OwnCells):
        self.cells = cells
        self._visits, self._totals = np.zeros(cells.size, np.float32), np.full(cells.size, -np.inf)
        self._depths, self._best = np.zeros(cells.size, np.int32), np.full(cells.size, None)
        self._yields = np.ones(cells.cuts)  # for each cut, how often a draw from it has lately found one of its cells
        self._last_cut: int | None = None
        self.cell_count = 0

    def offer(self, node: Node, observation: Observations, features: np.ndarray) -> bool:
        """Count a visit. Returns whether the node is now the best of a cell, and so must be saved."""
        cells = self.cells(observation, features)
        totals, depths = self._totals[cells], self._depths[cells]
        is_better = (node.total > totals) | ((node.total == totals) & (node.depth < depths))
        if is_kept := bool(is_better.any()):
            is_new = self._visits[cells] == 0
            self.cell_count += int(is_new.sum())
            if self._last_cut is not None and is_new[self._last_cut]:
                self._yields[self._last_cut] += YIELD_RATE
                self._last_cut = None
            has_earned_more = (node.total > totals) & (node.depth >= depths) & np.isfinite(totals)
            self._visits[cells[has_earned_more]] = 0  # see `Node.earned_more_than`
            won = cells[is_better]
            self._totals[won], self._depths[won], self._best[won] = node.total, node.depth, node
        self._visits[cells] += 1
        return is_kept

    def draw(self, rng: np.random.Generator) -> Node | None:
        """The best state of a seldom visited cell."""
        is_occupied = (self._totals > -np.inf).reshape(self.cells.cuts, -1)
        chances = np.cumsum(is_occupied.any(axis=1) * (self._yields + YIELD_FLOOR))
        if not chances[-1]:
            return None
        cut = self._last_cut = int(chances.searchsorted(rng.random() * chances[-1], side="right"))
        self._yields[cut] *= 1 - YIELD_RATE
        cells = cut * is_occupied.shape[1] + np.flatnonzero(is_occupied[cut])
        cell = cells[_draw_rare(self._visits[cells], rng)]
        self._visits[cell] += DRAW_VISITS
        return self._best[cell]

    def _occupied(self) -> np.ndarray:
        return np.flatnonzero(self._totals > -np.inf)

    def nodes(self) -> list[Node]:
        return list(dict.fromkeys(self._best[self._occupied()]))

    def shrink(self) -> None:
        """Forget the states of the more visited half of the cells."""
        cells = self._occupied()
        dropped = cells[np.argsort(self._visits[cells], kind="stable")[len(cells) // 2 :]]
        self._totals[dropped], self._best[dropped] = -np.inf, None

    def drop_unsaved(self) -> None:
        """Forget the states whose segment was abandoned before their checkpoints arrived."""
        unsaved = [cell for cell in self._occupied() if self._best[cell].checkpoint is None]
        self._totals[unsaved], self._best[unsaved] = -np.inf, None

    def on(self, grid: Grid) -> "CellArchive":
        """The same states and visits, on a wider grid."""
        wider, new_cells = CellArchive(grid), {}
        for node in self.nodes():
            assert node.checkpoint is not None
            features = features_of(node.checkpoint.observation)
            wider.offer(node, None, features)
            new_cells[node] = grid(None, features)
        cells_in_a_cut = grid.size // grid.cuts
        carried = np.zeros(grid.size, np.float32)
        for cell in self._occupied():
            carried[new_cells[self._best[cell]][cell // cells_in_a_cut]] += self._visits[cell]
        wider.raise_visits(carried)
        return wider

    def raise_visits(self, visits: np.ndarray) -> None:
        self._visits = np.maximum(self._visits, visits)


@dataclass(eq=False, slots=True)
class Place:
    """One distinct observation."""

    node: Node
    traits: np.ndarray
    visits: int = 0
    untried: list[Any] | None = None
    """None until the first action is chosen here, since only then is the action mask known."""
    is_open: bool = False


class PlaceArchive:
    """For countable observations. Each distinct one is a cell, whose actions are each tried once.

    A *trait* is one feature's value, such as "a key is straight ahead". Cells are drawn through their rarest traits, so
    a cell with something new in it comes before the many that only rearrange what is known.
    """

    def __init__(self) -> None:
        self._places: dict[bytes, Place] = {}
        self._traits: dict[Hashable, int] = {None: 0}  # Every place has trait 0.
        self._visits, self._open_counts = np.zeros(1), np.zeros(1)
        self._members: list[list[Place]] = [[]]
        self._open_members: list[list[Place]] = [[]]  # A closed place stays in these lists until it is drawn.
        self.cell_count = 0
        self.newest: Place | None = None
        """The place that the last offer found or improved."""

    @property
    def is_exhausted(self) -> bool:
        return not self._open_counts[0]

    def offer(self, node: Node, observation: Observations, features: np.ndarray) -> bool:
        """Count a visit. Returns whether the node is now the best of its cell, and so must be saved."""
        place = self._places.get(key := _digest(features))
        is_kept = place is None or node.beats(place.node)
        if place is None:
            place = self._places[key] = Place(node, self._traits_of(features))
            self.cell_count += 1
            for trait in place.traits.tolist():
                self._members[trait].append(place)
            self._open(place)
        elif is_kept:
            if node.earned_more_than(place.node) or node.depth + 2 < SHORTCUT * place.node.depth:
                self._open(place)
            place.node = node
        self.newest = place if is_kept else None
        self._count_visit(place)
        return is_kept

    def _traits_of(self, features: np.ndarray) -> np.ndarray:
        indices = np.flatnonzero(features)
        names = zip(indices.tolist(), features[indices].tolist(), strict=True)
        traits = [0, *(self._traits.setdefault(name, len(self._traits)) for name in names)]
        for lists in (self._members, self._open_members):
            lists.extend([] for _ in range(len(self._traits) - len(lists)))
        self._visits, self._open_counts = (_grown(a, len(self._traits)) for a in (self._visits, self._open_counts))
        return np.array(traits)

    def _count_visit(self, place: Place) -> None:
        place.visits += 1
        self._visits[place.traits] += 1

    def _open(self, place: Place) -> None:
        place.untried = None
        if not place.is_open:
            place.is_open = True
            self._open_counts[place.traits] += 1
            for trait in place.traits.tolist():
                self._open_members[trait].append(place)

    def close(self, place: Place) -> None:
        """Every action of this place has been tried."""
        if place.is_open:
            place.is_open = False
            self._open_counts[place.traits] -= 1

    def draw_open(self, rng: np.random.Generator) -> Place:
        """A place that has an untried action. There must be one."""
        traits = np.flatnonzero(self._open_counts)
        members = self._open_members[traits[_draw_rare(self._visits[traits], rng)]]
        while not members[index := int(rng.random() * len(members))].is_open:
            members[index] = members[-1]
            members.pop()
        return members[index]

    def oldest_open(self) -> Place:
        """Of the places that have an untried action, the first found. Taking these in turn searches breadth first."""
        return next(place for place in self._open_members[0] if place.is_open)

    def draw(self, rng: np.random.Generator) -> Node | None:
        """The best state of a seldom visited cell."""
        if not self._places:
            return None
        traits = np.flatnonzero(self._visits)
        members = self._members[traits[_draw_rare(self._visits[traits], rng)]]
        place = min((members[index] for index in rng.integers(len(members), size=8)), key=lambda each: each.visits)
        self._count_visit(place)
        return place.node

    def nodes(self) -> list[Node]:
        return [place.node for place in self._places.values()]

    def shrink(self) -> None:
        """Forget half of the cells: the exhausted ones first, and then those whose traits are all common."""
        ranked = sorted(self._places.values(), key=lambda p: (not p.is_open, self._visits[p.traits].min()))
        self._keep_only(ranked[: len(ranked) // 2])

    def drop_unsaved(self) -> None:
        """Forget the states whose segment was abandoned before their checkpoints arrived."""
        if len(saved := [p for p in self._places.values() if p.node.checkpoint is not None]) < len(self._places):
            self._keep_only(saved)

    def _keep_only(self, places: list[Place]) -> None:
        cell_count = self.cell_count
        PlaceArchive.__init__(self)
        for old in places:
            assert old.node.checkpoint is not None
            self.offer(old.node, None, features_of(old.node.checkpoint.observation))
            assert self.newest is not None
            self.newest.untried = old.untried
            if not old.is_open:
                self.close(self.newest)
        self.cell_count, self.newest = cell_count, None


def _digest(features: np.ndarray) -> bytes:
    return blake2b(np.ascontiguousarray(features).data, digest_size=12).digest()


Archive = CellArchive | PlaceArchive
