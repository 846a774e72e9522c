"""Argument checks whose messages name the value and what is allowed."""

import math
from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, NDArray


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not known. Use one of {', '.join(map(repr, choices))}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={value!r} is not a flag. Use True or False.")


def check_count(name: str, value: object, minimum: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, Integral)) or int(value) < minimum:
        raise ValueError(f"{name}={value!r} is not allowed. Use an integer of at least {minimum}.")


def is_number_in(value: object, low: float, high: float) -> bool:
    if isinstance(value, bool) or not isinstance(value, (float, int, Real)):  # Real alone is slow
        return False
    return math.isfinite(value) and low <= float(value) <= high


def check_fraction(name: str, value: object) -> None:
    if not is_number_in(value, 0, 1):
        raise ValueError(f"{name}={value!r} is not allowed. Use a number from 0 to 1.")


def as_steps(name: str, numbers: ArrayLike) -> tuple[NDArray[np.float64], float]:
    """Copy one finite number per step into a flat array. Returns it with its largest magnitude."""
    array = np.array(numbers, dtype=np.float64)
    if array.ndim != 1 or not len(array):
        raise ValueError(
            f"{name} has shape {array.shape}. Give a flat sequence with one number per step, at least one."
        )
    largest = float(np.abs(array).max())
    if not math.isfinite(largest):
        step = int(np.argmin(np.isfinite(array)))
        raise ValueError(
            f"{name}[{step}] is {array[step]}. A NaN or an infinity would spread to every advantage before it: "
            f"fix whatever computes the {name}."
        )
    return array, largest
