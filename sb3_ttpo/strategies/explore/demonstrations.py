"""Checks of the episodes that a user gives as paths to practise."""

import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from gymnasium import spaces


def read_demonstrations(given: Iterable[Any], space: spaces.Space | None = None) -> list[tuple[int, np.ndarray]]:
    """Each as its seed and an array of actions.

    :param space: the env's action space, once it is known
    """
    demonstrations = []
    for number, each in enumerate(given):
        name = f"demonstrations[{number}]"
        try:
            seed, actions = (each.seed, each.actions) if hasattr(each, "actions") else each
            actions = np.array(actions, dtype=np.float64)
        except (TypeError, ValueError):
            raise ValueError(f"{name} is not a pair (seed, actions), with one numeric action for each step.") from None
        if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
            raise ValueError(f"{name} has the seed {seed!r}. Give the integer that its env.reset(seed=...) got.")
        if not actions.ndim or not len(actions):
            raise ValueError(f"{name} has no sequence of actions. Give one action for each step.")
        if space is not None:
            _check_actions(name, actions, space)
        demonstrations.append((int(seed), actions))
    return demonstrations


def _check_actions(name: str, actions: np.ndarray, space: spaces.Space) -> None:
    for step, action in enumerate(actions):
        is_exact = isinstance(space, spaces.Box) or (action == np.round(action)).all()
        if not (np.isfinite(action).all() and is_exact and space.contains(np.asarray(action).astype(space.dtype))):
            raise ValueError(f"{name} has the action {action} at step {step}. Give actions that lie in {space}.")


def check_played(number: int, actions_left: int, total: float, is_kept: bool) -> None:
    """Tell the user if a demonstration did not go as it must have when it was recorded."""
    if actions_left:
        problem = f"ended its episode with {actions_left} actions left, at a return of {total:g}"
    elif not is_kept:
        problem = f"returned {total:g}, which is not clearly above the policy's return, so it is not practised"
    else:
        return
    warnings.warn(
        f"demonstrations[{number}] {problem}. Check that it was recorded on this env with the same wrappers, and that "
        "the seed decides all of the env's luck."
    )
