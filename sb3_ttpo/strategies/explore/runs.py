"""What one env is playing, from where it started until it stops. A rollout's end may cut it into several segments."""

from dataclasses import dataclass, field
from typing import Any

from sb3_ttpo.observations import take
from sb3_ttpo.strategies.base import Segment, Step
from sb3_ttpo.strategies.explore.frontier import Frontier
from sb3_ttpo.strategies.explore.nodes import Node, Steps
from sb3_ttpo.strategies.explore.paths import Path


@dataclass(eq=False)
class Run:
    """Grows a chain of nodes as its steps come in."""

    kind: str
    """Whose share of the steps it spends, see `Shares`."""
    start: Node
    steps: int = 0
    """How many it may take. 0 on the trunk."""
    act: Any = None
    frontier: Frontier | None = None
    """Where its states are offered, if it explores."""
    path: Path | None = None
    """What it practises."""
    saves_every: int = 0
    """How many steps apart it saves states, besides those that the frontier wants. 0 for never."""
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

    def arrive(self, step: Step, env: int) -> bool:
        """The env is about to act in the segment's next state. Returns whether to save that state."""
        if self.frontier is None and not self.saves_every:
            return False
        self._step += 1
        self._total = self._total + step.rewards[env] if self._step else self.tip.total
        node = Node(self._total, self.tip.depth + self._step) if self._step else self.tip
        if node.checkpoint is not None:  # The segment starts from here.
            return False
        is_filed = self.frontier is not None and self.frontier.offer(node, take(step.observations, env))
        is_due = bool(self.saves_every) and node.depth % self.saves_every == 0
        if is_kept := is_filed or is_due or not node.depth:
            self._kept[self._step] = node
        return is_kept

    def close(self, segment: Segment) -> bool:
        """Give the kept nodes their checkpoints and join them up. Returns whether a branch has further to go."""
        total = self.tip.total
        for reward in segment.rewards.tolist():  # In the order of `arrive`, so that equal returns round alike.
            total += reward
        last, is_paused = Node(total, self.tip.depth + len(segment)), segment.ending == "paused"
        is_filed = is_paused and self.frontier is not None and self.frontier.offer(last, segment.last_observation)
        goes_on = is_paused and len(segment) < self.steps_left
        if goes_on or is_filed:
            last.checkpoint = segment.save_last_state()

        steps, parent, parent_step = Steps.of(segment), self.tip, 0
        for step, node in (self._kept | {len(segment): last}).items():
            node.checkpoint = segment.checkpoints.get(step, node.checkpoint)
            if step:
                node.parent = parent
                node.steps = steps if step - parent_step == len(segment) else steps.at(slice(parent_step, step))
            parent, parent_step = node, step
        self.tip, self._kept, self._step = last, {}, -1
        return goes_on
