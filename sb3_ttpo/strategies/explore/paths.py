"""The paths that beat the policy: where to practise them, and which of their steps to imitate."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sb3_ttpo.strategies.base import Examples, Task
from sb3_ttpo.strategies.explore.features import feature_rows
from sb3_ttpo.strategies.explore.nodes import Node, Steps
from sb3_ttpo.strategies.returns import CLEAR_SHARE, RECENT_STEPS, Returns
from ttpo_core.discounting import discounted_sums

MAX_PATHS = 1000
MAX_PRACTISED = 20
HOLD = 100  # the horizon, in steps, over which a reward that can be held is judged


def _steps_that_lead_on(steps: Steps) -> np.ndarray:
    """A step whose observation comes again later only led in a circle.

    With continuous actions, features that only count time are ignored. They would hide that a path pushed against a
    wall, and imitating that is a trap for a narrow policy. With discrete ones, waiting may well be the task.
    """
    features = feature_rows(steps.inputs)
    if steps.actions.dtype.kind == "f" and len(features) > 2:
        changes = np.diff(features.astype(float), axis=0)
        is_clock = np.isclose(changes, changes[0], rtol=1e-3, atol=0).all(axis=0)
        features = features if is_clock.all() else features[:, ~is_clock]
    return np.array(sorted({hash(row.tobytes()): step for step, row in enumerate(features)}.values()))


@dataclass(eq=False)
class Path:
    """The best way found from one start of an episode."""

    steps: Steps
    total: float
    is_finished: bool
    starts: list[Node] = field(default_factory=list)
    """The saved states along it. Empty once it is only imitated."""
    reach: float = 4
    """How many steps before the goal practice starts."""
    difficulty: float = 1.0
    """From 1 down to nearly 0, as practice succeeds from the very start."""
    score: float = 0.0
    goal: int = 0
    """The step at which its stay in the goal begins, or else its length."""
    imitated_steps: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.imitated_steps = _steps_that_lead_on(self.steps)

    def __len__(self) -> int:
        return len(self.steps.rewards)

    @property
    def env(self) -> int | None:
        """The one env that can practise it."""
        return self.starts[0].checkpoint.env if self.starts and self.starts[0].checkpoint else None

    def state_dict(self) -> dict[str, Any]:
        return {"total": self.total, "is_finished": self.is_finished, **self.steps._asdict()}

    def draw_start(self, rng: np.random.Generator) -> tuple[Node, int]:
        """Where a practice starts, and how many steps it gets."""
        depth = self.goal - rng.uniform(self.reach / 2, self.reach)
        start = min(self.starts, key=lambda node: abs(node.depth - depth))
        return start, 20 + 2 * max(0, self.goal - start.depth) + min(len(self) - self.goal, HOLD)

    def note_practice(self, has_succeeded: bool) -> None:
        is_mastered = has_succeeded and self.reach >= self.goal
        self.difficulty += 0.3 * ((0.02 if is_mastered else 1) - self.difficulty)
        # With these strides, the start settles where about one try in five succeeds.
        stride = max(1.0, self.reach / 40) * (8 if has_succeeded else -2)
        self.reach = min(max(self.reach + stride, 2), max(self.goal, 2))


class Paths:
    """One path for each start, oldest first."""

    def __init__(self, returns: Returns):
        self.by_root: dict[object, Path] = {}
        self.ahead: list[Path] = []
        """Those that clearly beat the policy. The others wait, in case it falls back."""
        self.level: list[Path] = []
        """The latest of those that are at least as good as the policy."""
        self.can_hold = False
        """Whether their reward comes at step after step, as for balancing, rather than once."""
        self.lead = 1.0
        """How far they are ahead, as a share of all that they gain."""
        self._practised: list[Path] = []
        self._returns, self._bar = returns, -np.inf

    def __len__(self) -> int:
        return len(self.by_root)

    def judge(self, rewards: np.ndarray, is_finished: bool) -> tuple[float, int]:
        """An episode's score, and where its goal begins.

        The score is the return, as if nothing more happened in an unfinished episode. Where the reward can be held, it
        is the most that the episode goes on to earn from one step: the return would prefer spinning through the goal.
        """
        returns = self._returns
        if self.can_hold:
            to_come = discounted_sums(returns.gains(rewards), 1 - 1 / HOLD)
            return float(to_come.max()), int(to_come.argmax())
        steps_left = 0 if is_finished else max(0, returns.longest - len(rewards))
        return float(rewards.sum()) + min(returns.floor, 0) * steps_left, len(rewards)

    @property
    def _idle_score(self) -> float:
        """That of an episode in which nothing happens."""
        return 0.0 if self.can_hold else min(self._returns.floor, 0) * self._returns.longest

    def offer(self, leaf: Node, is_finished: bool, is_given: bool = False) -> bool:
        """Keep the way to a node if it clearly beats the policy, and the path kept for that start.

        :param is_given: a demonstration need only beat the policy, even if it gains nothing over doing nothing
        """
        root, *_ = lineage = leaf.lineage()
        (score, goal), old = self.judge(leaf.rewards(), is_finished), self.by_root.get(root)
        if score <= (self._bar if is_given else max(self._bar, self._idle_score)):
            return False
        if old is not None and (round(score - old.score, 9), old.goal) <= (0, goal):
            return False
        starts = [node for node in lineage[:-1] if node.checkpoint is not None and node.depth <= goal]
        path = Path(leaf.way_here(), leaf.total, is_finished, starts, score=score, goal=goal)
        if old is not None:
            path.reach, old.starts = old.reach, []
            del self.by_root[root]
        self.by_root[root if starts else object()] = path
        self._set_ahead([*(each for each in self.ahead if each is not old), path])
        return True

    def has_matched(self, path: Path, start: Node, leaf: Node, is_finished: bool) -> bool:
        """Whether a practice gained at least half of what its path gains from the same state."""
        rewards = leaf.rewards()
        if self.can_hold:
            return self.judge(rewards[start.depth :], is_finished)[0] >= path.score / 2
        at_start = self.judge(rewards[: start.depth], is_finished=False)[0]
        return self.judge(rewards, is_finished)[0] - at_start >= (path.score - at_start) / 2

    def review(self) -> None:
        """Drop the oldest paths beyond the limits, and see which of the others are still ahead of the policy."""
        self.by_root = dict(list(self.by_root.items())[-MAX_PATHS:])
        paths = list(self.by_root.values())
        paid = np.concatenate([[0], *(self._returns.gains(path.steps.rewards) for path in paths[-MAX_PRACTISED:])]) > 0
        self.can_hold = bool(np.sum(paid[1:] & paid[:-1]) > paid.sum() / 3)
        for path in paths:
            path.score, path.goal = self.judge(path.steps.rewards, path.is_finished)
        episodes, idle = self._returns.episodes, self._idle_score
        usual = float(np.mean([self.judge(each.rewards, True)[0] for each in episodes])) if episodes else idle
        best = max([usual, *(path.score for path in paths)])
        worth = best - min(idle, usual)
        self._bar = usual + CLEAR_SHARE * worth + 1e-9
        self._set_ahead([path for path in paths if path.score > max(self._bar, best - worth / 2)])
        self.level = [path for path in paths if path.score >= usual - CLEAR_SHARE**2 * worth][-MAX_PRACTISED:]
        self.lead = (best - usual) / worth if self.ahead else 0.0
        self.stop_practising(sorted(self.with_states(), key=lambda path: path.score * self.can_hold)[:-MAX_PRACTISED])

    def _set_ahead(self, paths: list[Path]) -> None:
        self.ahead, self._practised = paths, [path for path in paths if path.starts]

    def practised(self, env: int | None = None) -> list[Path]:
        return [path for path in self._practised if path.starts and env in (None, path.env)]

    def examples(self, paths: list[Path], task: Task, weight: float) -> Examples | None:
        """Steps of some paths. For a reward that is held, only those around the goal, at half weight."""
        pieces, count = [], 0
        for path in (paths[index] for index in task.rng.permutation(len(paths))):
            returns = discounted_sums(task.scale_rewards(path.steps.rewards).astype(float), task.gamma)
            rows = path.imitated_steps
            if self.can_hold:  # The critic learns shaped rewards there, so its values can't rule a step out.
                returns[:] = np.inf
                rows = rows[(rows >= path.goal - 2 * HOLD) & (rows < path.goal + HOLD // 4)]
            if task.is_recurrent and len(rows):  # It must see the steps between them too.
                returns[np.setdiff1d(np.arange(len(path)), rows)] = -np.inf
                rows = np.arange(rows[-1] + 1)
            pieces.append(path.steps._replace(rewards=returns).at(rows))
            if (count := count + len(rows)) >= min(RECENT_STEPS, 2 * task.n_steps * task.n_envs):
                break
        if not count:
            return None
        starts = np.concatenate([np.arange(len(each.rewards)) == 0 for each in pieces]) if task.is_recurrent else None
        return Examples(*Steps.joined(pieces), weight / (1 + self.can_hold), starts)

    def goal_states(self) -> np.ndarray:
        """The features of states in which the best paths hold the reward."""
        pieces = []
        for path in sorted(self.by_root.values(), key=lambda path: path.score)[-MAX_PRACTISED:]:
            # A step is paid for the state that it leads to.
            rows = path.goal + 1 + np.flatnonzero(self._returns.gains(path.steps.rewards[path.goal : -1][:HOLD]))
            pieces.append(path.steps.at(np.resize(rows, HOLD) if len(rows) else rows))  # Each path counts alike.
        steps = Steps.joined(pieces)
        return feature_rows(steps.inputs) if len(steps.rewards) else np.empty((0, 0))

    def with_states(self) -> list[Path]:
        return [path for path in self.by_root.values() if path.starts]

    def stop_practising(self, paths: list[Path]) -> None:
        for path in paths:
            path.starts = []
        # A root holds a saved state, so it can't stay as the key.
        self.by_root = {root if path.starts else object(): path for root, path in self.by_root.items()}

    def shrink(self) -> None:
        """Forget the worse half."""
        kept = set(sorted(self.by_root.values(), key=lambda path: path.score)[(len(self) + 1) // 2 :])
        self.by_root = {root: path for root, path in self.by_root.items() if path in kept}
        self.level = [path for path in self.level if path in kept]
        self._set_ahead([path for path in self.ahead if path in kept])

    def state_dict(self) -> list[dict[str, Any]]:
        return [path.state_dict() for path in self.by_root.values()]

    def load_state_dict(self, state: list[dict[str, Any]]) -> None:
        for each in state:
            steps = Steps(*(each[name] for name in Steps._fields))
            self.by_root[object()] = Path(steps, each["total"], each["is_finished"])
