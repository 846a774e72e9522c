"""The paths whose return beat the policy's: where to practise them, and which of their steps to imitate."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sb3_ttpo.observations import take
from sb3_ttpo.strategies.base import Examples, Task
from sb3_ttpo.strategies.explore.features import features_of
from sb3_ttpo.strategies.explore.nodes import Node, Steps
from sb3_ttpo.strategies.returns import Returns
from ttpo_core.discounting import discounted_sums

CLEAR_GAIN = 0.1  # as a share of the best gain that is known
MAX_PATHS = 1000
MAX_PRACTISED = 50
FIRST_REACH = 4
MAX_EXAMPLES = 4096


def _without_clocks(features: np.ndarray) -> np.ndarray:
    """Drop the features that only count time. They hide that a path stood still, such as by pushing against a wall.

    Imitating that is a trap for a narrow policy. With discrete actions, keeping one's place may well be the task.
    """
    changes = np.diff(features.astype(float), axis=0)
    is_clock = np.isclose(changes, changes[0], rtol=1e-3, atol=0).all(axis=0)
    return features if is_clock.all() else features[:, ~is_clock]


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
    difficulty: float = 1.0
    """From 1 down to nearly 0, as practice succeeds with the reach at its greatest."""
    imitated_steps: np.ndarray = field(init=False)
    """The steps to imitate. One whose observation comes again later only led in a circle."""

    def __post_init__(self) -> None:
        features = np.array([features_of(take(self.steps.inputs, step)) for step in range(len(self))])
        if self.steps.actions.dtype.kind == "f" and len(self) > 2:
            features = _without_clocks(features)
        last_visits = {hash(row.tobytes()): step for step, row in enumerate(features)}
        self.imitated_steps = np.array(sorted(last_visits.values()))

    def __len__(self) -> int:
        return len(self.steps.rewards)

    def gain(self, returns: Returns) -> float:
        return returns.gain(self.total, len(self), self.is_finished)

    @property
    def env(self) -> int | None:
        """The one env that can practise it."""
        return self.starts[0].checkpoint.env if self.starts and self.starts[0].checkpoint else None

    def state_dict(self) -> dict[str, Any]:
        return {"total": self.total, "is_finished": self.is_finished, **self.steps._asdict()}

    def draw_start(self, rng: np.random.Generator) -> Node:
        depth = len(self) - rng.uniform(self.reach / 2, self.reach)
        return min(self.starts, key=lambda node: abs(node.depth - depth))

    def note_practice(self, start: Node, end: Node, is_finished: bool, returns: Returns) -> bool:
        """Returns whether it succeeded, by gaining at least half of what the path gains from the same state."""
        at_start = returns.gain(start.total, start.depth, is_finished=False)
        gain = returns.gain(end.total, end.depth, is_finished)
        has_succeeded = gain - at_start >= (self.gain(returns) - at_start) / 2
        is_mastered = has_succeeded and self.reach >= len(self)
        self.difficulty += 0.3 * ((0.02 if is_mastered else 1) - self.difficulty)
        # With these strides, the start settles where about one try in five succeeds.
        stride = max(1.0, self.reach / 40) * (8 if has_succeeded else -2)
        self.reach = min(max(self.reach + stride, 2), len(self))
        return has_succeeded


class Paths:
    """One path for each start, oldest first."""

    def __init__(self, returns: Returns):
        self.by_root: dict[object, Path] = {}
        self.ahead: list[Path] = []
        """Those that clearly beat the policy. The others wait, in case it falls back."""
        self.level: list[Path] = []
        """Those that are at least as good as the policy."""
        self.best_gain = 0.0
        self._practised: list[Path] = []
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
        path = Path(
            leaf.way_here(), leaf.total, is_finished, [node for node in lineage[:-1] if node.checkpoint is not None]
        )
        path.reach = min(len(path), FIRST_REACH if old is None else old.reach)
        self.best_gain = max(self.best_gain, gain)
        if old is not None:
            del self.by_root[root]
            old.starts = []
        self.by_root[root if path.starts else object()] = path
        self.ahead = [each for each in self.ahead if each is not old] + [path]
        self._practised = [each for each in self.ahead if each.starts]
        return True

    def practised(self, env: int | None = None) -> list[Path]:
        return [path for path in self._practised if path.starts and env in (None, path.env)]

    def draw_for_practice(self, env: int, rng: np.random.Generator) -> Path:
        paths = self.practised(env)
        chances = np.cumsum([path.difficulty for path in paths])
        return paths[chances.searchsorted(rng.random() * chances[-1])]

    def best(self) -> Path:
        return max(self.ahead, key=lambda path: path.gain(self._returns))

    def examples(self, task: Task, weight: float) -> Examples | None:
        """Steps of the paths that are ahead. If none is, those that are level keep the policy from falling back."""
        paths, pieces, count = self.ahead or self.level, [], 0
        for path in (paths[index] for index in task.rng.permutation(len(paths))):
            returns = discounted_sums(task.scale_rewards(path.steps.rewards).astype(float), task.gamma)
            pieces.append(path.steps._replace(rewards=returns).at(path.imitated_steps))
            if (count := count + len(path.imitated_steps)) >= min(MAX_EXAMPLES, 2 * task.n_steps * task.n_envs):
                break
        return Examples(*Steps.joined(pieces), weight=weight) if pieces else None

    def review(self) -> None:
        """Drop the oldest paths beyond the limits, and see which of the others are still ahead of the policy."""
        self.by_root = dict(list(self.by_root.items())[-MAX_PATHS:])
        self.stop_practising(self.with_states()[:-MAX_PRACTISED])
        gains = {path: path.gain(self._returns) for path in self.by_root.values()}
        self.best_gain = max([0.0, *gains.values()])
        bar = self._bar
        self.ahead = [path for path, gain in gains.items() if gain > bar]
        self._practised = [path for path in self.ahead if path.starts]
        self.level = [path for path, gain in gains.items() if gain > -bar / 10]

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
        return [path.state_dict() for path in self.by_root.values()]

    def load_state_dict(self, state: list[dict[str, Any]]) -> None:
        for each in state:
            self.by_root[object()] = Path(
                Steps(*(each[name] for name in Steps._fields)), each["total"], each["is_finished"]
            )
