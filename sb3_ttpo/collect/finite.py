"""Stop at the first NaN or infinity, before it reaches the weights."""

import math

import numpy as np

from sb3_ttpo.observations import Observations

_REMEDIES = {
    "observation": "Fix the env; SB3's VecCheckNan shows the step that causes it",
    "reward": "Fix the env; SB3's VecCheckNan shows the step that causes it",
    "value": "The critic has diverged: go on from a checkpoint with a lower learning_rate",
}


def check_step(name: str, numbers: np.ndarray, timestep: int, observations: Observations = None) -> None:
    """Check one reward or value per env. Cheap enough for every step.

    :param observations: what the numbers were computed from, which gets the blame if it deserves it
    """
    # For a few numbers, Python is done before NumPy has begun.
    if not (math.isfinite(sum(numbers.tolist())) if len(numbers) < 100 else np.isfinite(numbers).all()):
        check_observations(observations, timestep)
        _check(name, numbers, timestep, env_axis=0)


def check_observations(observations: Observations, timestep: int, env_axis: int = 0) -> None:
    for part in observations.values() if isinstance(observations, dict) else [observations]:
        if part is not None and part.dtype.kind == "f":
            _check("observation", part, timestep, env_axis)


def _check(name: str, numbers: np.ndarray, timestep: int, env_axis: int) -> None:
    if math.isfinite(numbers.min(initial=0)) and math.isfinite(numbers.max(initial=0)):
        return
    where = tuple(np.argwhere(~np.isfinite(numbers))[0])
    raise ValueError(
        f"The {name} of env {where[env_axis]} has become {numbers[where]} by timestep {timestep}. A NaN or an infinity "
        f"would ruin the weights, so nothing was learned from this rollout. {_REMEDIES[name]}."
    )
