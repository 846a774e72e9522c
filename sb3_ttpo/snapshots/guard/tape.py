"""A record of an env's latest steps, with their luck and their outcomes, from which they can be played again."""

import copy
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ttpo.snapshots.dispatch import STREAM
from sb3_ttpo.snapshots.objects.kinds import Todo
from sb3_ttpo.snapshots.simulators.replay import fingerprint

ASKED_FOR_MASKS = object()  # Stands in for an action, since a mask may be drawn at random.
_OUTCOMES = ("observation", "reward", "ending")

# The action, the state of each generator outside the env that it draws from, and the outcome.
Event = tuple[Any, Sequence[tuple[Any, Any]], tuple[Any, ...]]


@dataclass(eq=False, slots=True)
class Stretch:
    """Events with no reset, restore or edit between them."""

    events: list[Event] = field(default_factory=list)
    is_this_rollout: bool = True
    is_needed: bool = False
    """Whether a saved state can only be reached by replaying some of it."""


def luck_of(streams: Sequence[Any]) -> list[tuple[Any, Any]]:
    return [(stream, STREAM.save(stream, Todo(), None)) for stream in streams]


def set_luck(luck: Sequence[tuple[Any, Any]]) -> None:
    for stream, state in luck:
        STREAM.load(stream, state, True)


def reseed(stream: Any, seed: int, number: int) -> None:
    """Put a generator, in place, in a state that depends on these two numbers alone."""
    bits = stream.bit_generator if isinstance(stream, np.random.Generator) else stream
    if isinstance(bits, np.random.BitGenerator):
        bits.state = type(bits)([seed, number]).state
    elif isinstance(stream, np.random.RandomState):
        stream.seed([seed, number])
    else:
        (stream.seed if isinstance(stream, random.Random) else stream.manual_seed)(seed + (number << 32))


def outcome_of(result: tuple[Any, ...]) -> tuple[Any, ...]:
    reward = result[1]
    is_number = type(reward) is int or (type(reward) is float and reward == reward)
    return fingerprint(result[0]), reward if is_number else fingerprint(reward), (bool(result[2]), bool(result[3]))


def play_again(env: gym.Env, masks: Callable[[], Any] | None, events: Sequence[Event]) -> list[tuple[Any, ...]]:
    """The outcomes of the same actions with the same luck, up to the first that differs from the record."""
    outcomes: list[tuple[Any, ...]] = []
    for action, luck, expected in events:
        set_luck(luck)
        try:
            if action is ASKED_FOR_MASKS and masks is not None:
                outcomes.append((fingerprint(masks()),))
            else:
                outcomes.append(outcome_of(env.step(copy.copy(action))))
        except Exception as error:  # The env took this action before, so it is in another state now.
            outcomes.append((repr(error), None))
        if outcomes[-1] != expected:
            break
    return outcomes


def describe_difference(events: Sequence[Event], outcomes: Sequence[tuple[Any, ...]]) -> str | None:
    """How a replay differed from the record, or None."""
    if not outcomes or outcomes[-1] == (expected := events[len(outcomes) - 1][2]):
        return None
    if len(outcomes[-1]) == 2:
        what = f"the error {outcomes[-1][0]}"
    elif len(expected) == 1:
        what = "another action mask"
    else:
        what = "another " + next(name for name, a, b in zip(_OUTCOMES, expected, outcomes[-1], strict=True) if a != b)
    return f"after a restore, the same actions gave {what} at step {count_steps(events[: len(outcomes)]) or 1}"


def count_steps(events: Sequence[Event]) -> int:
    return sum(event[0] is not ASKED_FOR_MASKS for event in events)
