"""Random generators and running statistics. A replay winds them back, and a branch lets them run on."""

import copy
import random
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from sb3_ttpo.sim.objects.kinds import Kind, Role

RNG_TYPES = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random, torch.Generator)
PYTHON_RNG, NUMPY_RNG = (function.__self__ for function in (random.random, np.random.rand))  # type: ignore[attr-defined]

RngStates = list[tuple[Any, Any]]
"""Generators, each with a state."""


def torch_rngs() -> list[Any]:
    return [torch.default_generator, *(torch.cuda.default_generators if torch.cuda.is_initialized() else ())]


def global_rngs() -> list[Any]:
    """The generators behind the functions of ``random``, ``np.random`` and torch."""
    return [PYTHON_RNG, NUMPY_RNG, *torch_rngs()]


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return all(_equal(value, second[key]) for key, value in first.items())
    return np.array_equal(first, second) if isinstance(first, np.ndarray) else bool(first == second)


class Rng(Kind):
    """A generator of NumPy, of Python or of torch."""

    def role(self, obj: Any) -> Role:
        return "rng"

    def nbytes(self, obj: Any) -> int:
        return 500 if type(obj) is np.random.Generator else 5000

    def read(self, obj: Any) -> Any:
        if isinstance(bits := getattr(obj, "bit_generator", obj), np.random.BitGenerator):
            return bits.state
        if isinstance(obj, np.random.RandomState):
            return obj.get_state(legacy=False)
        if isinstance(obj, random.Random):
            version, words, gauss = obj.getstate()
            return version, array("I", words), gauss  # a tenth of the size of 625 Python ints
        return obj.get_state().numpy()

    def matches(self, obj: Any, state: Any) -> bool:
        return False  # Comparing takes longer than copying.

    def has_changed(self, obj: Any, state: Any) -> bool:
        return not _equal(state, self.read(obj))

    def write(self, obj: Any, state: Any) -> None:
        if isinstance(bits := getattr(obj, "bit_generator", obj), np.random.BitGenerator):
            bits.state = state
        elif isinstance(obj, np.random.RandomState):
            obj.set_state(state)
        elif isinstance(obj, random.Random):
            obj.setstate((state[0], tuple(state[1]), state[2]))
        else:
            obj.set_state(torch.from_numpy(state))


class Statistics(Rng):
    """The ``RunningMeanStd`` of a normaliser."""

    def role(self, obj: Any) -> Role:
        return "statistics"

    def read(self, obj: Any) -> Any:
        return {name: copy.copy(value) for name, value in vars(obj).items()}

    def write(self, obj: Any, state: Any) -> None:
        vars(obj).update(copy.deepcopy(state))


RNG, STATISTICS = Rng(), Statistics()


def is_statistics(obj: Any) -> bool:
    return not isinstance(obj, RNG_TYPES)


def read_rngs(rngs: Iterable[Any]) -> RngStates:
    """It takes running statistics too."""
    return [(each, (RNG if isinstance(each, RNG_TYPES) else STATISTICS).read(each)) for each in rngs]


def write_rngs(states: Iterable[tuple[Any, Any]]) -> None:
    for each, state in states:
        (RNG if isinstance(each, RNG_TYPES) else STATISTICS).write(each, state)


def reseed(rngs: Iterable[Any], seed: int) -> None:
    """Put generators, in place, in states that depend on the seed and their order alone."""
    for number, rng in enumerate(rngs):
        bits = getattr(rng, "bit_generator", rng)
        if isinstance(bits, np.random.BitGenerator):
            bits.state = type(bits)([seed, number]).state
        elif isinstance(rng, np.random.RandomState):
            rng.seed([seed, number])
        else:
            (rng.seed if isinstance(rng, random.Random) else rng.manual_seed)(seed + (number << 32))
