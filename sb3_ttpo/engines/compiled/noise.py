"""The random numbers behind actions. They come from torch's generator, so a seed gives the same run on both paths."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch as th

from sb3_ttpo.engines.compiled import layout

_METHODS = {layout.GAUSSIAN: "normal_", layout.CATEGORICAL: "exponential_", layout.BERNOULLI: "uniform_"}
MAX_DRAWN_AHEAD = 1 << 18


def noise_source(distribution: Any, head: np.ndarray, rows: int) -> Callable[[], np.ndarray]:
    """A function that draws for one step of so many envs."""
    if head[layout.KIND] == layout.STATE_DEPENDENT:
        return lambda: _sde_matrices(distribution, rows)
    sizes = head[layout.FIRST_SIZE :].tolist() or [head[layout.ACTION_SIZE]]
    noise = np.zeros(rows * sum(sizes), np.float32)
    parts = np.split(noise, rows * np.cumsum(sizes)[:-1])
    fills = [getattr(th.from_numpy(part), _METHODS[head[layout.KIND]]) for part in parts]

    def draw() -> np.ndarray:
        for fill in fills:
            fill()
        return noise

    return draw


class RolloutNoise:
    """The noise of one env. A call to torch at each step slows the whole step, so this draws a rollout's at once.

    It does so only after a rollout in which that would have given the very same numbers. It would not if the env also
    draws from torch's generator, or if torch fills a long tensor in another way than a short one.
    """

    def __init__(self, distribution: Any, head: np.ndarray):
        self._draw, self._method = noise_source(distribution, head, 1), _METHODS[head[layout.KIND]]
        self._size = int(sum(head[layout.FIRST_SIZE :]) or head[layout.ACTION_SIZE])
        self._draws_ahead = False
        self._expected_state: Any = None

    def begin(self, steps: int) -> Callable[[], np.ndarray]:
        """A function that gives each step's noise in turn."""
        if steps * self._size > MAX_DRAWN_AHEAD:
            self._expected_state = None
            return self._draw
        generator = th.Generator().set_state(th.get_rng_state())
        # Into a tensor with gaps, torch draws one number after the other.
        numbers = getattr(th.empty(2 * steps * self._size, dtype=th.float32, device="cpu")[::2], self._method)
        self._ahead = numbers(generator=generator).contiguous().numpy().reshape(steps, -1)
        self._expected_state = generator.get_state()
        if self._draws_ahead:
            th.set_rng_state(self._expected_state)
        rows = iter(self._ahead) if self._draws_ahead else self._drawn_one_by_one(steps)
        return rows.__next__

    def _drawn_one_by_one(self, steps: int) -> Iterator[np.ndarray]:
        if not np.array_equal(first := self._draw(), self._ahead[0]):
            self._expected_state = None
        yield first
        for _ in range(steps - 1):
            yield self._draw()

    def end(self) -> None:
        self._draws_ahead = self._expected_state is not None and th.equal(th.get_rng_state(), self._expected_state)


def _sde_matrices(distribution: Any, rows: int) -> np.ndarray:
    is_shared = rows == 1 or rows != len(distribution.exploration_matrices)
    return (distribution.exploration_mat if is_shared else distribution.exploration_matrices).detach().numpy().ravel()
