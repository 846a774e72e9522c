"""The experiment behind the self-check: play, disturb, restore, play again, compare."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import gymnasium as gym
import numpy as np


@dataclass(frozen=True)
class SnapshotReport:
    """The result of a self-check that passed.

    :param deterministic: whether the same state and action always led to the same transition. A random start state
        does not count against it
    :param reason: the evidence, as a phrase for a log
    """

    deterministic: bool
    reason: str


@dataclass(frozen=True)
class Plan:
    """How long to play. Counts, not seconds, so that the verdict does not depend on the machine.

    :param windows: the length of each stretch that is played twice; an episode's end cuts it short
    :param noise_steps: how far to look for an effect of random numbers that the env is seen to draw
    """

    windows: tuple[int, ...]
    noise_steps: int


class Mismatch(Exception):
    """A replay differed from the first run."""


class Subject(Protocol):
    """An env or a VecEnv, together with its surroundings."""

    def reset(self) -> None:
        """Start a new episode."""

    def draw_action(self) -> Any:
        """A random action that is allowed now."""

    def step(self, action: Any) -> tuple[dict[str, Any], bool]:
        """A copy of all that a learner would see, and whether the episode is over."""

    def save(self) -> Any:
        """A snapshot, and a mark of the surroundings."""

    def restore(self, point: Any, rewind_rng: bool) -> None:
        """Go back to what `save` returned."""

    def drew_since(self, point: Any) -> bool:
        """Whether random numbers may have been drawn."""


def equal(first: Any, second: Any) -> bool:
    """Whether two observations, rewards or masks are the same, bit for bit."""
    if isinstance(first, dict):
        return (
            isinstance(second, dict)
            and first.keys() == second.keys()
            and all(equal(first[k], second[k]) for k in first)
        )
    if isinstance(first, (tuple, list)):
        return isinstance(second, (tuple, list)) and len(first) == len(second) and all(map(equal, first, second))
    first, second = np.asarray(first), np.asarray(second)
    return np.array_equal(first, second, equal_nan=first.dtype.kind == second.dtype.kind == "f")


class ActionSampler:
    """Draws actions from a private copy of a space, so that the space's own stream stays where it is."""

    def __init__(self, space: gym.Space, seed: int = 0) -> None:
        self.space: Any = copy.deepcopy(space)
        self.space.seed(seed)

    def draw(self, mask: Any = None) -> Any:
        """One action, within ``mask`` as sb3-contrib lays it out."""
        space = self.space
        if mask is None or not isinstance(
            space, (gym.spaces.Discrete, gym.spaces.MultiDiscrete, gym.spaces.MultiBinary)
        ):
            return space.sample()
        mask = np.asarray(mask, dtype=bool).ravel()
        if isinstance(space, gym.spaces.Discrete):
            return space.sample(mask.astype(np.int8))
        sizes = space.nvec.ravel() if isinstance(space, gym.spaces.MultiDiscrete) else [2] * int(np.prod(space.shape))
        allowed = [np.flatnonzero(part) for part in np.split(mask, np.cumsum(sizes)[:-1])]
        choices = [space.np_random.choice(options) if len(options) else 0 for options in allowed]
        return np.array(choices, dtype=space.dtype).reshape(space.shape) + getattr(space, "start", 0)


def _play(subject: Subject, steps: int) -> tuple[list[Any], list[dict[str, Any]], bool]:
    actions: list[Any] = []
    outcomes, over = [], False
    while len(actions) < steps and not over:
        actions.append(subject.draw_action())
        outcome, over = subject.step(copy.deepcopy(actions[-1]))
        outcomes.append(outcome)
    return actions, outcomes, over


def _difference(subject: Subject, actions: Sequence[Any], outcomes: Sequence[dict[str, Any]]) -> str | None:
    for step, (action, expected) in enumerate(zip(actions, outcomes, strict=True), start=1):
        outcome, _ = subject.step(copy.deepcopy(action))
        for name, value in expected.items():
            if not equal(value, outcome[name]):
                return f"another {name} at step {step}"
    return None


def _disturb(subject: Subject, over: bool, past_reset: bool) -> None:
    if not over:
        over = _play(subject, 2)[2]
    if past_reset or over:
        subject.reset()
        _play(subject, 2)


def run_probe(subject: Subject, plan: Plan) -> SnapshotReport:
    """Raise `Mismatch` unless every replay is exact; then tell whether random numbers affect transitions."""
    subject.reset()
    drew, compared = False, 0
    for number, length in enumerate(plan.windows):
        start = subject.save()
        actions, outcomes, over = _play(subject, length)
        drew |= subject.drew_since(start)
        # The first snapshot is restored twice, as in a tree with several branches from one state.
        for past_reset in (False, True) if number == 0 else (length > 1,):
            _disturb(subject, over, past_reset)
            subject.restore(start, True)
            if difference := _difference(subject, actions, outcomes):
                raise Mismatch(f"after a restore, the same actions gave {difference}")
        compared += len(actions)
        if over:
            subject.reset()
    if not drew:
        return SnapshotReport(True, f"{compared} steps replayed exactly and drew no random number")
    return _look_for_noise(subject, plan.noise_steps)


def _look_for_noise(subject: Subject, steps: int) -> SnapshotReport:
    """Drawing is not enough: FrozenLake draws at each step even when it is not slippery."""
    compared, length = 0, 8
    while compared < steps:
        start = subject.save()
        actions, outcomes, over = _play(subject, min(length, steps - compared))
        subject.restore(start, False)
        if difference := _difference(subject, actions, outcomes):
            return SnapshotReport(False, f"the same state and actions with other random numbers gave {difference}")
        compared, length = compared + len(actions), min(2 * length, 256)
        if over:
            subject.reset()
    return SnapshotReport(True, f"it draws random numbers, but they changed none of {compared} steps")
