"""The paths whose return beat the policy's: where to practise them, and which of their steps to imitate."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sb3_ttpo.observations import Observations, take
from sb3_ttpo.strategies.explore.features import features_of
from sb3_ttpo.strategies.explore.trails import Node, Steps
from sb3_ttpo.strategies.returns import Returns

CLEAR_GAIN = 0.1  # as a share of the best gain that is known
MAX_PATHS = 1000
MAX_PRACTISED = 50
FIRST_REACH = 4


class Episode(NamedTuple):
    """An episode from its first state, as far as it was played."""

    actions: np.ndarray
    total_reward: float
    observations: Observations
    """The state before each action."""
    seed: int | None
    """Of the reset, if the episode began as a demonstration. Otherwise its start was the env's own draw."""
    timestep: int
    """When it was found."""


@dataclass(eq=False)
class Path:
    """The best way found from one start of an episode."""

    steps: Steps
    total: float
    is_finished: bool
    starts: list[Node] = field(default_factory=list)
    """The saved states along it. Empty once it is only imitated."""
    reach: float = FIRST_REACH
    """How many steps before its end practice starts."""
    lessons: np.ndarray = field(init=False)
    """The steps to imitate. One whose observation comes again later only led in a circle."""

    def __post_init__(self) -> None:
        last_visits = {hash(features_of(take(self.steps.inputs, step)).tobytes()): step for step in range(len(self))}
        self.lessons = np.array(sorted(last_visits.values()))

    def __len__(self) -> int:
        return len(self.steps.rewards)

    def gain(self, returns: Returns) -> float:
        return returns.gain(self.total, len(self), self.is_finished)

    @property
    def env(self) -> int | None:
        """The one env that can practise it."""
        return self.starts[0].checkpoint.env if self.starts and self.starts[0].checkpoint else None

    def draw_start(self, rng: np.random.Generator) -> Node:
        depth = len(self) - rng.uniform(self.reach / 2, self.reach)
        return min(self.starts, key=lambda node: abs(node.depth - depth))

    def note_practice(self, has_succeeded: bool) -> None:
        """The start settles where about one try in five succeeds."""
        stride = max(1.0, self.reach / 40)
        self.reach = min(max(self.reach + (8 * stride if has_succeeded else -2 * stride), 2), len(self))


class Paths:
    """One path for each start, oldest first."""

    def __init__(self, returns: Returns):
        self.by_root: dict[object, Path] = {}
        self.ahead: list[Path] = []
        """Those that clearly beat the policy. The others wait, in case it falls back."""
        self.best_gain = 0.0
        self._returns = returns

    def __len__(self) -> int:
        return len(self.by_root)

    @property
    def _bar(self) -> float:
        returns = self._returns
        spread = max(self.best_gain, returns.best - returns.worst)
        return CLEAR_GAIN * spread + 1e-9

    def offer(self, leaf: Node, is_finished: bool) -> bool:
        """Keep the way to a node if it clearly beats the policy, and the path kept for that start."""
        gain = self._returns.gain(leaf.total, leaf.depth, is_finished)
        if gain <= self._bar:
            return False
        root, *_ = lineage = leaf.lineage()
        old = self.by_root.get(root)
        if old is not None and (old.gain(self._returns), -len(old)) >= (gain, -leaf.depth):
            return False
        steps = Steps.joined([node.steps for node in lineage if node.steps is not None])
        path = Path(steps, leaf.total, is_finished, [node for node in lineage[:-1] if node.checkpoint is not None])
        path.reach = min(len(path), FIRST_REACH if old is None else old.reach)
        self.best_gain = max(self.best_gain, gain)
        self.by_root.pop(root, None)
        self.by_root[root if path.starts else object()] = path
        self.ahead = [each for each in self.ahead if each is not old] + [path]
        return True

    def practised(self, env: int | None = None) -> list[Path]:
        return [path for path in self.ahead if path.starts and env in (None, path.env)]

    def review(self) -> None:
        """Drop the oldest paths beyond the limits, and see which of the others are still ahead of the policy."""
        self.by_root = dict(list(self.by_root.items())[-MAX_PATHS:])
        self.stop_practising(self.with_states()[:-MAX_PRACTISED])
        gains = {path: path.gain(self._returns) for path in self.by_root.values()}
        self.best_gain = max([0.0, *gains.values()])
        bar = self._bar
        self.ahead = [path for path, gain in gains.items() if gain > bar]

    def with_states(self) -> list[Path]:
        return [path for path in self.by_root.values() if path.starts]

    def stop_practising(self, paths: list[Path]) -> None:
        for path in paths:
            path.starts = []
        # A root holds a saved state, so it can't stay as the key.
        self.by_root = {root if path.starts else object(): path for root, path in self.by_root.items()}

    def shrink(self) -> None:
        """Forget the older half."""
        self.by_root = dict(list(self.by_root.items())[len(self) // 2 :])
        self.review()

    def state_dict(self) -> list[dict[str, Any]]:
        return [{"total": p.total, "is_finished": p.is_finished, **p.steps._asdict()} for p in self.by_root.values()]

    def load_state_dict(self, state: list[dict[str, Any]]) -> None:
        for each in state:
            self.by_root[object()] = Path(Steps(*map(each.get, Steps._fields)), each["total"], each["is_finished"])
