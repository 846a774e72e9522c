"""How a state was reached: a chain of pieces of segments, which states with a common past share."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sb3_ttpo.checkpoint import Checkpoint
from sb3_ttpo.observations import Observations, bytes_in, map_arrays, take
from sb3_ttpo.strategies.base import Segment


class Steps(NamedTuple):
    """Consecutive steps. The fields are those of a `Segment`."""

    inputs: Observations
    actions: np.ndarray
    rewards: np.ndarray
    action_masks: np.ndarray | None

    @classmethod
    def of(cls, segment: Segment) -> "Steps":
        return cls(segment.inputs, segment.actions, segment.rewards, segment.action_masks)

    @classmethod
    def joined(cls, pieces: list["Steps"]) -> "Steps":
        def join(column: tuple) -> Observations:
            is_missing = any(part is None for part in column)
            return None if is_missing else map_arrays(lambda *arrays: np.concatenate(arrays), *column)

        return cls(*map(join, zip(*pieces, strict=True)))

    def at(self, rows: slice | np.ndarray) -> "Steps":
        """A copy of some of the steps."""
        masks = None if self.action_masks is None else take(self.action_masks, rows)
        return Steps(take(self.inputs, rows), take(self.actions, rows), take(self.rewards, rows), masks)

    @property
    def nbytes(self) -> int:
        return sum(bytes_in(column) for column in self if column is not None)


@dataclass(eq=False, slots=True)
class Node:
    """A state, and the way to it from the start of an episode."""

    total: float = 0.0
    """The return so far."""
    depth: int = 0
    parent: "Node | None" = None
    steps: Steps | None = None
    """From the parent to here. Like the checkpoint, they are filled in when the segment ends."""
    checkpoint: Checkpoint | None = None
    seed: int | None = field(default=None, repr=False)
    """Of the reset, for the first state of a demonstration."""

    def lineage(self) -> list["Node"]:
        """From the start of the episode to this node."""
        nodes = [self]
        while nodes[-1].parent is not None:
            nodes.append(nodes[-1].parent)
        return nodes[::-1]

    def rewards(self) -> np.ndarray:
        """Of the way here."""
        return np.concatenate([node.steps.rewards for node in self.lineage() if node.steps is not None])

    def way_here(self) -> Steps:
        return Steps.joined([node.steps for node in self.lineage() if node.steps is not None])

    @property
    def rank(self) -> tuple[float, int]:
        """The better return, and then the fewer steps."""
        return self.total, -self.depth

    def __reduce__(self) -> tuple:
        return Node, ()  # A copy of a model has no saved states, and a long chain would overflow the stack.
