"""The random numbers behind actions. They come from torch's generator, so a seed gives the same run on both paths."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th

from sb3_ttpo.engines.compiled import layout


def noise_source(distribution: Any, head: np.ndarray, rows: int) -> Callable[[], np.ndarray]:
    """A function that draws for one step of so many envs."""
    if head[layout.KIND] == layout.STATE_DEPENDENT:
        return lambda: _sde_matrices(distribution, rows)
    sizes = head[layout.FIRST_SIZE :].tolist() or [head[layout.ACTION_SIZE]]
    noise = np.zeros(rows * sum(sizes), np.float32)
    method = {layout.GAUSSIAN: "normal_", layout.CATEGORICAL: "exponential_", layout.BERNOULLI: "uniform_"}
    parts = np.split(noise, rows * np.cumsum(sizes)[:-1])
    fills = [getattr(th.from_numpy(part), method[head[layout.KIND]]) for part in parts]

    def draw() -> np.ndarray:
        for fill in fills:
            fill()
        return noise

    return draw


def _sde_matrices(distribution: Any, rows: int) -> np.ndarray:
    is_shared = rows == 1 or rows != len(distribution.exploration_matrices)
    return (distribution.exploration_mat if is_shared else distribution.exploration_matrices).detach().numpy().ravel()
