"""The replay test, which is the second line of defence: play, disturb, restore, play again, compare."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

# The length of each stretch that is played twice. Single steps catch what an env reads before it acts.
WINDOWS, BRIEF_WINDOWS = (4, 1, 1, 24), (4,)
LOOK_STEPS = 200  # that are played once, to see whether the env draws random numbers later in its episode
NOISE_STEPS = 1000  # that are played twice at most, if it draws some and they seem to have no effect

DRAW_STEPS = 32  # at which to look for a draw that shows only later


@dataclass(frozen=True)
class SnapshotReport:
    """What is known of an env that can be restored.

    :param deterministic: whether the same state and action always led to the same transition. A random start state
        does not count against it
    :param reason: the evidence, as a phrase for a log
    """

    deterministic: bool
    reason: str


class Mismatch(Exception):
    """A replay differed from the first run."""


class Subject(Protocol):
    """An env or a VecEnv, on which nothing that is done leaves a trace."""

    action_space: gym.Space

    def reset(self) -> None: ...

    def masks(self) -> Sequence[Any]:
        """For each env, its action mask or None."""

    def play(self, actions: Sequence[Any]) -> tuple[int, bool]:
        """One step of each env. Returns a checksum of all that a learner would see, and whether an episode is over."""

    def mark(self) -> Any:
        """The present state, with all that a restore leaves alone."""

    def rewind(self, mark: Any, rewind_rng: bool) -> None: ...

    def drew_since(self, mark: Any) -> bool:
        """Whether random numbers were drawn."""


class ActionSampler:
    """Draws actions from a private copy of a space, so that the space's own stream stays where it is."""

    def __init__(self, space: gym.Space, seed: int = 0) -> None:
        self.space: Any = copy.deepcopy(space)
        self.space.seed(seed)

    def draw(self, mask: Any = None) -> Any:
        """One action, within ``mask`` as sb3-contrib lays it out."""
        space = self.space
        if mask is None or not isinstance(
            space, gym.spaces.Discrete | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary
        ):
            return space.sample()
        mask = np.asarray(mask, dtype=bool).ravel()
        if isinstance(space, gym.spaces.Discrete):
            return space.sample(mask.astype(np.int8))
        sizes = space.nvec.ravel() if isinstance(space, gym.spaces.MultiDiscrete) else [2] * int(np.prod(space.shape))
        allowed = [np.flatnonzero(part) for part in np.split(mask, np.cumsum(sizes)[:-1])]
        choices = [space.np_random.choice(options) if len(options) else 0 for options in allowed]
        return np.array(choices, dtype=space.dtype).reshape(space.shape) + getattr(space, "start", 0)


class _Player:
    def __init__(self, subject: Subject) -> None:
        self._subject, self._sampler = subject, ActionSampler(subject.action_space)
        self.is_over = False

    def play(self, steps: int) -> list[Any]:
        """Random actions, until an episode ends at the latest."""
        record, self.is_over = list[Any](), False
        while len(record) < steps and not self.is_over:
            masks = copy.deepcopy(self._subject.masks())
            actions = [self._sampler.draw(mask) for mask in masks]
            outcome, self.is_over = self._subject.play(copy.deepcopy(actions))
            record.append((masks, actions, outcome))
        return record

    def difference(self, record: list[Any]) -> str | None:
        for step, (masks, actions, outcome) in enumerate(record, start=1):
            if not all(map(np.array_equal, masks, self._subject.masks())):  # before an action that is now forbidden
                return f"another action mask at step {step}"
            if self._subject.play(copy.deepcopy(actions))[0] != outcome:
                return f"another outcome at step {step}"
        return None

    def go_on(self) -> None:
        if self.is_over:
            self._subject.reset()


def verify(subject: Subject, brief: bool = False, seeks_noise: bool = True) -> SnapshotReport:
    """Raise `Mismatch` unless every replay is exact, and tell whether random numbers affect transitions.

    :param brief: for an env that is built like one that has passed
    """
    player, drew, compared = _Player(subject), False, 0
    for length in BRIEF_WINDOWS if brief else WINDOWS:
        start = subject.mark()
        record, was_over = player.play(length), player.is_over
        drew |= subject.drew_since(start)
        if was_over or length > 1:
            subject.reset()
        player.play(2)
        subject.rewind(start, rewind_rng=True)
        if difference := player.difference(record):
            raise Mismatch(f"after a restore, the same actions gave {difference}")
        compared, player.is_over = compared + len(record), was_over
        player.go_on()
    if not drew and seeks_noise and not brief:
        start = subject.mark()
        player.play(LOOK_STEPS)
        drew = subject.drew_since(start)
        player.go_on()
    if not (drew and seeks_noise):
        return SnapshotReport(True, f"{compared} steps replayed exactly and drew no random number")

    # Drawing is not enough: FrozenLake draws at each step even when it is not slippery.
    compared, length = 0, 4
    while compared < (NOISE_STEPS // 16 if brief else NOISE_STEPS):
        start, record = subject.mark(), player.play(length)
        subject.rewind(start, rewind_rng=False)
        if difference := player.difference(record):
            return SnapshotReport(False, f"the same state and actions with other random numbers gave {difference}")
        compared, length = compared + len(record), min(2 * length, 256)
        player.go_on()
    return SnapshotReport(True, f"it draws random numbers, but they changed none of {compared} steps")


def hides_a_draw(subject: Subject, reseed: Callable[[int], None]) -> bool:
    """Whether a step can show the same with other random numbers, though what follows it then differs."""
    player = _Player(subject)
    for seed in range(0, 3 * DRAW_STEPS, 3):
        start = subject.mark()
        reseed(seed)
        first = player.play(1)
        reseed(seed + 1)
        later = [] if player.is_over else player.play(8)
        end = subject.mark()
        subject.rewind(start, rewind_rng=True)
        reseed(seed + 2)
        if player.difference(first) is None:
            reseed(seed + 1)
            if player.difference(later):
                return True
        subject.rewind(end, rewind_rng=True)
        player.go_on()
    return False
