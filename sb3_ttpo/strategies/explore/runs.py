"""What one env is playing, from where it started until it stops. A rollout's end may cut it into several segments."""

from dataclasses import dataclass, field
from typing import Any

from sb3_ttpo.observations import take
from sb3_ttpo.strategies.base import Segment, Step
from sb3_ttpo.strategies.explore.archives import Archive, Places
from sb3_ttpo.strategies.explore.nodes import Node, Steps
from sb3_ttpo.strategies.explore.paths import Path

SAVE_EVERY = 8


@dataclass(eq=False)
class Run:
    """Grows a chain of nodes as its steps come in."""

    kind: str
    """Whose share of the steps it spends: ``"trunk"``, ``"practice"``, ``"policy"`` or ``"random"``."""
    start: Node
    steps: int = 0
    """How many it may take. 0 on the trunk."""
    act: Any = None
    archive: Archive | None = None
    """Where its states go, if it explores."""
    path: Path | None = None
    """What it practises."""
    saves_every: int = SAVE_EVERY
    """How many steps apart it saves states, besides those that the archive wants. 0 for never."""
    demonstration: int | None = None
    has_succeeded: bool = False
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

    def _is_due(self, depth: int) -> bool:
        return bool(self.saves_every) and depth % self.saves_every == 0

    def _wants(self, node: Node, observations: Any, row: int | None = None) -> bool:
        if not isinstance(self.archive, Places):
            return self._is_due(node.depth)
        is_best = self.archive.wants(node, observations if row is None else take(observations, row))
        return is_best or self._is_due(node.depth)

    def arrive(self, step: Step, env: int) -> bool:
        """The env is about to act in the segment's next state. Returns whether to save that state."""
        self._step += 1
        self._total = self._total + step.rewards[env] if self._step else self.tip.total
        if not (self._is_due(depth := self.tip.depth + self._step) or isinstance(self.archive, Places)):
            return False
        node = Node(self._total, depth) if self._step else self.tip
        if is_kept := node.checkpoint is None and self._wants(node, step.observations, env):
            self._kept[self._step] = node
        return is_kept

    def close(self, segment: Segment, steps: Steps) -> None:
        """Give the kept nodes their checkpoints and their part of the segment's steps, join them up, and file them."""
        total = self.tip.total
        for reward in steps.rewards.tolist():  # In the order of `arrive`, so that equal returns round alike.
            total += reward
        last = Node(total, self.tip.depth + len(segment))
        if segment.ending == "paused" and segment.restart is not None:
            is_wanted = self.archive is not None and self._wants(last, segment.last_observation)
            last.checkpoint = segment.save_last_state() if is_wanted or len(segment) < self.steps_left else None

        parent, parent_step = self.tip, 0
        for step, node in (self._kept | {len(segment): last}).items():
            node.checkpoint = segment.checkpoints.get(step, node.checkpoint)
            if step:
                node.parent = parent
                node.steps = steps if step - parent_step == len(segment) else steps.at(slice(parent_step, step))
            if node.checkpoint is not None and self.archive is not None:
                self.archive.add(node)
            parent, parent_step = node, step
        self.tip, self._kept, self._step = last, {}, -1
