"""TTPO in the RL Baselines3 Zoo: ``python -m sb3_ttpo.zoo train|enjoy``, or ``register()`` in your own launcher."""

from functools import wraps
from importlib.resources import files
from pathlib import Path
from typing import Any

from sb3_ttpo.presets import DEFAULT_SEARCH
from sb3_ttpo.ttpo import TTPO
from sb3_ttpo.zips import saved_attributes
from ttpo_core.extras import require

ALGO = "ttpo"
DEFAULT_CONFIG = "sb3_ttpo.zoo.defaults"


def _needs_the_zoos_entry(manager: Any) -> bool:
    """A MiniGrid model from PPO, or from before we had entries for MiniGrid, expects the zoo's own wrapper."""
    is_resumed_minigrid = manager.continue_training and manager.env_name.gym_id.startswith("MiniGrid")
    return bool(is_resumed_minigrid) and "search" not in saved_attributes(manager.trained_agent)


def register() -> None:
    """Make ``--algo ttpo`` known to the zoo: the class, its default hyperparameters and its Optuna search space.

    The zoo has no plug-in hook, so this adds to its tables. Other algorithms are unaffected.
    """
    require("zoo", "rl_zoo3")
    from rl_zoo3 import ALGOS
    from rl_zoo3.exp_manager import ExperimentManager
    from rl_zoo3.hyperparams_opt import HYPERPARAMS_CONVERTER, HYPERPARAMS_SAMPLER

    if ALGOS.get(ALGO) is TTPO:
        return
    ALGOS[ALGO] = TTPO
    HYPERPARAMS_CONVERTER[ALGO] = HYPERPARAMS_CONVERTER["ppo"]

    def sample(trial: Any, n_actions: int, n_envs: int, additional_args: dict) -> dict[str, Any]:
        search = {
            "max_searches": trial.suggest_int("max_searches", 1, 8),
            "length_penalty": trial.suggest_float("length_penalty", 0, 1),
        }
        return HYPERPARAMS_SAMPLER["ppo"](trial, n_actions, n_envs, additional_args) | search

    HYPERPARAMS_SAMPLER[ALGO] = sample

    read_hyperparameters = ExperimentManager.read_hyperparameters
    # Without -conf the zoo looks for this file, which it doesn't have.
    zoo_default = Path(str(files("rl_zoo3"))) / "hyperparams" / f"{ALGO}.yml"

    @wraps(read_hyperparameters)
    def read_with_our_default(manager: ExperimentManager) -> Any:
        if Path(manager.config) == zoo_default:
            manager.config = str(zoo_default.with_name("ppo.yml")) if _needs_the_zoos_entry(manager) else DEFAULT_CONFIG
        hyperparameters, saved = read_hyperparameters(manager)
        flags = manager.custom_hyperparams or {}
        if manager.algo == ALGO and "search" in flags:  # The file's settings belong to the search that it replaces.
            for name in DEFAULT_SEARCH.keys() - flags.keys():
                hyperparameters.pop(name, None)
                saved.pop(name, None)
        return hyperparameters, saved

    ExperimentManager.read_hyperparameters = read_with_our_default  # type: ignore[method-assign,assignment]
