"""What one env is playing, from where it started until it stops. A rollout's end may cut it into several segments."""

from dataclasses import dataclass, field
from typing import Any

from sb3_ttpo.strategies.base import Segment
from sb3_ttpo.strategies.explore.frontier import Frontier
from sb3_ttpo.strategies.explore.paths import Path
from sb3_ttpo.strategies.explore.trails import Node, Steps


@dataclass(eq=False)
class Run:
    """Grows a chain of nodes as its steps come in."""

    kind: str
    """Whose share of the steps it spends."""
    start: Node
    steps: int = 0
    """How many it may take. 0 on the trunk."""
    act: Any = None
    frontier: Frontier | None = None
    """Where its states are offered, if it explores."""
    path: Path | None = None
    """What it practises."""
    saves_all: bool = False
    demonstration: int | None = None
    tip: Node = field(init=False)
    """Where its next segment begins."""
    _kept: dict[int, Node] = field(default_factory=dict)
    _step: int = -1
    _total: float = 0.0

    def __post_init__(self) -> None:
        self.tip = self.start

    @property
    def steps_left(self) -> int:
        return self.steps - (self.tip.depth - self.start.depth)

    def arrive(self, reward: float) -> Node:
        """The node of the segment's next state. Call `keep` if it is to be saved."""
        self._step += 1
        if not self._step:
            self._total = self.tip.total
            return self.tip
        self._total += reward
        return Node(self._total, self.tip.depth + self._step)

    def keep(self, node: Node) -> None:
        self._kept[self._step] = node

    def close(self, segment: Segment, last: Node) -> None:
        """Give the kept nodes their checkpoints, and join them up through to the segment's last state."""
        steps, parent, parent_step = Steps.of(segment), self.tip, 0
        for step, node in (self._kept | {len(segment): last}).items():
            node.checkpoint = segment.checkpoints.get(step, node.checkpoint)
            if step:
                node.parent = parent
                node.steps = steps if step - parent_step == len(segment) else steps.at(slice(parent_step, step))
            parent, parent_step = node, step
        self.tip, self._kept, self._step = last, {}, -1
